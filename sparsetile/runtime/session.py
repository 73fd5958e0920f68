"""One run of a region: its loops are queued, and run together when something needs their result.

Scalars that depend on a reduction wait in the queue too. So does a test that would leave the loop:
the loop runs ahead as if it were false, and comes back if it was not. It does the same with a
scalar operation that may raise.
"""

import cmath
import math
import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import CellType
from typing import Any

import numpy as np

from sparsetile.kernels.chain import Call, Sequence, Value
from sparsetile.runtime.context import Context
from sparsetile.runtime.engine import Engine, Output
from sparsetile.runtime.operands import Operands, Vector, overlap
from sparsetile.runtime.pacing import Forecast, is_open_ended
from sparsetile.runtime.signals import Abort, Interrupts, Rollback, TrialOver

UNBOUND = object()
# In matrix entries. To queue a statement takes longer than NumPy needs for less than this.
_COST_WORTH_INTERPRETING = 150_000

_MOST_CALLS = 4096
_MOST_HOMES = 128
# A loop runs ahead of its test by as many iterations as it has done, within these bounds.
_RUN_AHEAD = 8, 32
_COMPARISONS = {operator.lt, operator.le, operator.gt, operator.ge}
_MAY_RAISE = {
    *(operator.truediv, operator.floordiv, operator.mod, operator.pow, pow, divmod, int, round),
    *(f for module in (math, cmath) for f in vars(module).values() if callable(f)),
}


class Pending:
    """A scalar that is known once the queue has run."""

    __slots__ = ("known", "value")

    def __init__(self) -> None:
        self.known = False
        self.value: Any = None


@dataclass(eq=False, slots=True)
class _Guard:
    test: Any
    """What to do if it was wrong: an exit of the front end's, or an error to raise."""
    calls: int
    variables: list[Any]
    values: dict[Vector, Value]


def contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return UNBOUND


def fill(cell: CellType, value: Any) -> None:
    cell.cell_contents = value
    if value is UNBOUND:
        del cell.cell_contents


def resolved(value: Any) -> Any:
    return value.value if type(value) is Pending and value.known else value


def _failed(guard: _Guard, where: str, result: Pending, function: Any, *args: Any) -> bool:
    """Compute the result. A dry run, whose scalars are made up, goes on after an error."""
    result.known, result.value = True, math.nan
    try:
        result.value = function(*args)
    except Exception as error:
        error.add_note(f"in the statement at {where}")
        guard.test = error.with_traceback(None)
    return guard.test is not None


class Session:
    operands_type = Operands

    def __init__(
        self,
        context: Context,
        cells: list[CellType],
        interrupts: Interrupts,
        prints: dict[int, tuple[np.ndarray, Hashable]],
    ) -> None:
        self.context, self.cells, self.interrupts = context, cells, interrupts
        self.dry = context.log is not None and context.log.dry
        self.engine: Engine = (context.engine_type or Engine)(context, interrupts)
        self.operands = self.operands_type(context, prints)
        self.sizes: set[int] = set()
        """The lengths of the sets that loops run over. Other arrays stay with NumPy."""
        self.temporaries: list[Vector] = []
        """What the statement at hand has made, and no variable holds yet."""
        self.read_in_place: dict[int, np.ndarray] = {}
        """The arrays that single elements have lately been read from."""
        self.where = ""
        self.iteration = 0
        self.emitted = 0
        self._costliest = 0.0
        self.is_pure = True
        """Whether all that happened so far is one chain, which could be replayed."""
        self.outputs: dict[Vector, np.ndarray] = {}
        self._calls: list[Call] = []
        self._deferred: list[tuple[Any, Callable[..., Any], tuple[Any, ...]]] = []
        self._guards: list[_Guard] = []
        self._changing: dict[Hashable, Any] = {}
        self._cost, self._is_open_ended, self._stretch_start = 0.0, False, 0
        self._forecast = Forecast()
        self._before: list[Any] | None = None
        """The variables that go with the arrays as the user has them."""

    def outside(self, value: Any) -> Any:
        """What the interpreter takes a value from a variable, attribute or item for."""
        return value

    def new_home(self, value: Value) -> Any:
        return np.empty(value.shape, value.dtype)

    def vector(self, array: np.ndarray) -> Vector:
        found = self.operands.known(array)
        if found is None:
            self.await_effects(array)
            found = self.operands.admit(array)
        return found

    def will_read(self, array: np.ndarray) -> None:
        self.await_effects(array)
        self.operands.check_current(array)
        self.read_in_place[id(array)] = array

    def will_write(self, vector: Vector) -> None:
        if not vector.is_ahead:
            self.operands.check_unshared(vector.home, vector)  # type: ignore[arg-type]

    def emit(self, call: Call) -> None:
        call.iteration = self.iteration
        self._calls.append(call)
        self.emitted += 1
        self._cost += (cost := call.cost)
        self._costliest = max(self._costliest, cost if call.kernel.elementwise else math.inf)
        self._is_open_ended |= is_open_ended(call.kernel)
        if call.sequence == Sequence.EXCLUSIVE:
            self.context.store.pace.scatters = True
        if self._before is None:
            self._before = [*map(contents, self.cells)]

    def is_slower_than_numpy(self) -> bool:
        """Whether "auto" should give up: the statements are small, and cannot be replayed."""
        is_free = self.context.tiling.executor == "auto" and self.context.session_type is None
        is_small = not self.is_pure and 0 < self._costliest < _COST_WORTH_INTERPRETING
        return is_free and is_small and self.context.snapshot_is_current()

    def compute(self, function: Callable[..., Any], *args: Any) -> Any:
        """The result of a pure function of scalars, now if they are known."""
        for arg in args:
            if type(arg) is Pending:
                args = tuple(map(resolved, args))
                if Pending in map(type, args):
                    return self.later(function, *args)
                break
        return function(*args)

    def later(self, function: Callable[..., Any], *args: Any) -> Pending:
        result, self.is_pure = Pending(), False
        if function in _COMPARISONS:
            self._forecast.note(self.where, self.iteration, *args)
        if function in _MAY_RAISE:
            guard = self._guard(None)
            self._deferred.append((guard, _failed, (guard, self.where, result, function, *args)))
        else:
            self._deferred.append((result, function, args))
        return result

    def effect(self, key: Hashable, target: Any, function: Callable[..., Any], *args: Any) -> None:
        """Change `target` once it is certain that the plain loop would have come this far."""
        self.is_pure = False
        if self.dry or (key is print and self.context.log):
            return
        self.interrupts.has_begun = True
        if self._deferred:
            self._changing[key] = target
            self._deferred.append((Pending(), function, args))
        else:
            function(*map(resolved, args))

    def await_effects(self, target: Any, key: Hashable = None) -> None:
        if not self._changing:
            return
        if type(target) is np.ndarray:
            arrays = (other for other in self._changing.values() if type(other) is np.ndarray)
            if any(overlap(target, other) for other in arrays):
                self.settle()
        elif (key or id(target)) in self._changing:
            self.settle()

    def force(self, value: Any) -> Any:
        if type(value) is not Pending:
            return value
        if not value.known:
            self.settle()
        return value.value

    def assume_false(self, condition: Pending, test: Any) -> None:
        self._deferred.append((self._guard(test), bool, (condition,)))
        if self.iteration >= self._forecast.iteration:
            self.settle()

    def end_iteration(self) -> bool:
        """Run the queue if it is long enough. True if a dry run has seen enough of this loop."""
        self.iteration += 1
        self.read_in_place.clear()
        if (log := self.context.log) and log.limit and log.limit.is_reached():
            self.sync()
            raise TrialOver
        if self.interrupts.pending or len(self.operands.homes) > _MOST_HOMES:
            self.is_pure = False
            self.sync()
            self.interrupts.deliver()
        elif self._stretch_is_full():
            self.settle()
            return self.dry
        return False

    def settle(self) -> None:
        if self._calls or self._deferred:
            self._run([])

    def settle_guards(self) -> None:
        if self._guards:
            self.settle()

    def sync(self) -> None:
        """Bring every array and variable up to date, so that any Python may run."""
        self.settle_guards()
        self.outputs = {
            vector: self.new_home(vector.value) if vector.home is None else vector.home
            for vector in dict.fromkeys(self._vectors(temporaries=False))
            if vector.is_ahead
        }
        self._run([(vector.value, array) for vector, array in self.outputs.items()])
        for vector, array in self.outputs.items():
            vector.home = array
        self._before = None
        self.abandon()

    def abandon(self) -> None:
        """Forget what is queued, and leave only plain Python values in the variables."""
        for cell, value in zip(self.cells, self._before or (), strict=False):
            fill(cell, value)
        for cell in self.cells:
            value = contents(cell)
            if type(value) is Vector:
                fill(cell, UNBOUND if value.home is None else value.home)
            elif type(value) is Pending:
                fill(cell, value.value if value.known else UNBOUND)
        self._clear()
        self.temporaries.clear()
        self.engine.forget()
        self.operands = self.operands_type(self.context, {})
        self.operands.trusts_snapshot = False
        self._before = None

    def _guard(self, test: Any) -> _Guard:
        variables = [*map(contents, self.cells)]
        values = {vector: vector.value for vector in self._vectors(variables)}
        self._guards.append(guard := _Guard(test, len(self._calls), variables, values))
        return guard

    def _stretch_is_full(self) -> bool:
        queued, depth = self.iteration - self._stretch_start, self.context.tiling.depth
        if depth and queued % depth and len(self._calls) < _MOST_CALLS * 16:
            return False
        if self._guards and (
            depth or queued >= min(max(self._stretch_start, _RUN_AHEAD[0]), _RUN_AHEAD[1])
        ):
            return True
        if max(len(self._calls), len(self._deferred)) >= _MOST_CALLS:
            return True
        pace = self.context.store.pace
        if self.dry and not pace.scatters and queued < 2 * _RUN_AHEAD[1]:
            return False
        return pace.is_enough(self._cost, self._is_open_ended)

    def _vectors(self, variables: Any = None, temporaries: bool = True) -> list[Vector]:
        """Some more than once, but always in the same order, so that programs can be reused."""
        found = [v for v in variables or map(contents, self.cells) if type(v) is Vector]
        found += self.operands.homes.values()
        return found + self.temporaries if temporaries else found

    def _clear(self) -> None:
        self._calls, self._deferred, self._guards, self._changing = [], [], [], {}
        self._cost, self._is_open_ended, self._stretch_start = 0.0, False, self.iteration

    def _run(self, outputs: list[Output]) -> None:
        self.engine.anchors = self.operands.anchors
        try:
            guard = self._run_queue(outputs)
        except BaseException as error:
            raise Abort(error) from None
        self.interrupts.has_begun |= bool(self._calls) and not self.dry
        if self._guards and self._stretch_start < self.iteration and not self.dry:
            self._forecast.update(resolved)
        self._clear()
        if guard is not None:
            for cell, value in zip(self.cells, guard.variables, strict=True):
                fill(cell, value)
            for vector, value in guard.values.items():
                vector.value = value
            self.operands.keep_only(guard.values)
            self.temporaries.clear()
            self._forecast = Forecast()
            if isinstance(guard.test, Exception):
                self.sync()
                raise Abort(guard.test)
            raise Rollback(guard.test)

    def _run_queue(self, outputs: list[Output]) -> _Guard | None:
        """Returns the first guard that was wrong, with the buffers as they were at it."""
        engine, calls, guards = self.engine, self._calls, self._guards
        live = {vector.value for vector in self._vectors()}
        for guard in guards:
            if guard.calls == len(calls):
                live.update(guard.values.values())
        ran_ahead = bool(guards) and guards[0].calls < len(calls)
        try:
            engine.run(calls, live, outputs, ran_ahead)
        except Exception:
            # The plain loop may have stopped before it came to the error.
            for guard in guards if ran_ahead else ():
                self._run_up_to(guard)
                if self._resolve(guard):
                    engine.commit(set(guard.values.values()))
                    return guard
            raise
        wrong = self._resolve(None)
        if wrong is not None and wrong.calls < len(calls):
            self._run_up_to(wrong)
            live = set(wrong.values.values())
        engine.commit(live)
        return wrong

    def _run_up_to(self, guard: _Guard) -> None:
        self.engine.discard()
        self.engine.run(self._calls[: guard.calls], set(guard.values.values()), undoable=True)

    def _resolve(self, last: _Guard | None) -> _Guard | None:
        """Work off the deferred scalars, effects and guards, up to `last` or a wrong guard."""
        for done, (result, function, args) in enumerate(self._deferred, 1):
            value = function(*map(resolved, args))
            if type(result) is Pending:
                result.known, result.value = True, value
            elif value and not self.dry:
                return result
            elif result is last:
                del self._deferred[:done]
                break
        return None
