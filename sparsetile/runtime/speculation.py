"""What the interpreter does ahead of the queue, and how to take it back.

It goes on as if no queued loop failed, no scalar raised, and no test on a reduction left its loop.
Each such bet has a *checkpoint*. If it is lost, all state goes back there, and the interpreter
resumes with that statement.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.executors.program import Fault
from sparsetile.kernels.chain import Value
from sparsetile.kernels.formulas import Exit, Formulas
from sparsetile.kernels.ir.refusals import NeedsPython
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.cells import Saved


class Rollback(BaseException):
    """All state is back at a statement that the interpreter had run ahead of.

    It is a test that `holds` after all; or else it must run as plain Python, perhaps for a `fault`.
    """

    def __init__(self, position: Any, fault: Fault | None = None, holds: bool = False) -> None:
        self.position, self.fault, self.holds = position, fault, holds


class Pending:
    """A scalar that is known once the queue has run."""

    __slots__ = ("formula", "kind", "known", "value")
    formula: int

    def __init__(self) -> None:
        self.known = False
        self.value: Any = None
        self.kind: Any = None
        """If it has a `formula` among those of the queue: its type, or a set of possible types."""


def resolved(value: Any) -> Any:
    return value.value if type(value) is Pending and value.known else value


def attempted(function: Callable[..., Any], *args: Any) -> Any:
    """An operation that the user wrote. If it raises, plain Python must raise it."""
    try:
        return function(*args)
    except Exception as error:
        raise NeedsPython(f"it raises {type(error).__name__}: {error}") from None


@dataclass(eq=False, slots=True)
class Checkpoint:
    position: Any
    """Where the interpreter is."""
    variables: Saved
    values: dict[Vector, Value]
    calls: int
    deferred: int
    stores: int
    """How many calls, deferred steps and undoable stores come before it."""
    is_guess: bool = False
    """Whether it is at a test that was taken to be false."""


class Speculation:
    """Of one stretch of the queue."""

    def __init__(self) -> None:
        self.has_acted = False
        """Whether anything of the user's has changed, in this stretch or before."""
        self.clear()

    def clear(self) -> None:
        self.stops: list[Checkpoint] = []
        """At the first call, at each call that may fail, and at each guess."""
        self.bets: list[Checkpoint] = []
        """All that may have to be gone back to."""
        self.deferred: list[tuple[Pending | None, Checkpoint | None, Any, tuple[Any, ...]]] = []
        self.formulas = Formulas()
        self.exits: list[Checkpoint] = []
        """The guesses that the job tests for itself, and ends at."""
        self.has_guesses = False
        self.has_blind_guesses = False
        """Whether some guess is not among the `exits`, so that the job runs on past it."""
        self.output_error: Exception | None = None
        self._undo: list[tuple[Any, ...]] = []
        self._holds_stores = self._has_output = False
        self._done = 0

    @property
    def is_open(self) -> bool:
        """Whether anything is queued."""
        return bool(self.stops)

    def checkpoint(self, position: Any, variables: Any, values: Any, calls: int) -> Checkpoint:
        return Checkpoint(position, variables, values, calls, len(self.deferred), len(self._undo))

    def open_bet(self, calls: int) -> Checkpoint | None:
        """The last bet, if only scalars have been computed since. It can serve for the next too."""
        bet = self.deferred[-1][1] if self.deferred else None
        return bet if bet and bet.calls == calls and not bet.is_guess else None

    def later(self, bet: Checkpoint | None, function: Any, args: tuple[Any, ...]) -> Pending:
        """Without a bet, the function must be unable to raise."""
        self.deferred.append((result := Pending(), bet, function, args))
        self._holds_stores = True
        if bet is not None and self.bets[-1:] != [bet]:
            self.bets.append(bet)
        return result

    def guess_false(self, bet: Checkpoint, condition: Pending, is_exit: bool) -> None:
        self.later(bet, bool, (condition,))
        bet.deferred += 1
        bet.is_guess = self.has_guesses = True
        self.stops.append(bet)
        if is_exit:
            self.exits.append(bet)
            self.formulas.exits.append(Exit(condition.formula, bet.calls, bet.values.values()))
        else:
            self.has_blind_guesses = True

    def store(self, call: tuple[Any, ...], undo: tuple[Any, ...], is_apart: bool) -> bool:
        """Make a store now, or else in its turn. Returns whether it is done.

        It `is_apart` if its value is known, and no waiting store is to the same object.
        """
        if self._has_output or (self._holds_stores and not is_apart):
            self.has_acted = True
            self.deferred.append((None, None, call[0], call[1:]))
            return False
        self.note_store(undo)
        call[0](*map(resolved, call[1:]))
        return True

    def note_store(self, undo: tuple[Any, ...]) -> None:
        self.has_acted = True
        if self.is_open:
            self._undo.append(undo)

    def output(self, function: Any, args: tuple[Any, ...]) -> None:
        self.has_acted = True
        if self.is_open:
            self.deferred.append((None, None, function, args))
            self._has_output = True  # a handler of logs may use what they change
        else:
            attempted(function, *map(resolved, args))

    def resolve(self, count: int, is_dry: bool) -> tuple[Checkpoint, Exception | None] | None:
        """Work off the first `count` deferred steps. Returns the first lost bet, and its error.

        A dry run, whose scalars are made up, loses none.
        """
        for result, bet, function, args in self.deferred[self._done : count]:
            self._done += 1
            try:
                value = function(*map(resolved, args))
                if type(value) is np.ndarray and bet is not None:  # as a ufunc makes of a tuple
                    raise TypeError("a pending value has passed for a constant")
            except Exception as error:
                if bet is None:
                    self.output_error = self.output_error or error
                elif not is_dry:
                    return bet, error.with_traceback(None)
                value = math.nan
            if result is not None:
                result.known, result.value = True, value
            if bet is not None and bet.is_guess and value and not is_dry:
                return bet, None
        return None

    def undo_stores(self, checkpoint: Checkpoint) -> None:
        while len(self._undo) > checkpoint.stores:
            function, *args = self._undo.pop()
            function(*args)
