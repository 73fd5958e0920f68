"""One run of a region, as the interpreter sees it: it queues calls, and waits for results."""

import operator
import weakref
from collections.abc import Callable
from types import CellType
from typing import Any

import numpy as np

from sparsetile.executors.log import TrialOver
from sparsetile.executors.target import Target
from sparsetile.kernels.chain import Call, Value
from sparsetile.runtime import arithmetic, balance
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.cells import UNBOUND, Variables, contents, contents_of, fill
from sparsetile.runtime.changes import ChangeDetector
from sparsetile.runtime.memory import UserMemory
from sparsetile.runtime.operands import Operands
from sparsetile.runtime.pacing import Stretch
from sparsetile.runtime.queue import CallQueue
from sparsetile.runtime.speculation import Pending, attempted, resolved

_MOST_VECTORS = 128
# An exposed array keeps a buffer out of use, unless the job that makes it can also write it. That
# is only so in a sync, and if no scalar waits for the queue.
_MOST_NEWLY_EXPOSED, _MOST_EXPOSED = 16, 64
_COMPARISONS = {operator.lt, operator.le, operator.gt, operator.ge}


class StrictBreak(BaseException):
    """Carries the error of `strict=True` past the handlers of the function and its callees."""


class Session:
    has_all_rows = True
    """Whether a vector stands for an `ndarray`, and not for a distributed one."""
    memory_type = UserMemory
    operands_type = Operands

    def __init__(
        self,
        target: Target,
        changes: ChangeDetector,
        cells: list[CellType],
        stretch: Stretch | None = None,
    ) -> None:
        self.target, self.interrupts, self.variables = target, target.interrupts, Variables(cells)
        context: Any = target.environment
        self.context = context
        self.dry = context.is_dry
        stretch = stretch or Stretch(context.inspections.pace, context.tiling.depth)
        self._queue = queue = CallQueue(target, self.variables, stretch)
        # Weakly, for a cycle would keep the user's arrays alive after the call.
        parts = queue.speculation, weakref.proxy(queue), self.variables.attributes
        self.memory = self.memory_type(context, changes, *parts)
        queue.memory, self.temporaries = self.memory, queue.temporaries
        self._forget_operands()
        self.sizes: set[int] = set()
        """The lengths of the sets that loops run over. Other arrays stay with NumPy."""
        self.statement: Any = None
        self.rounds: Any = None
        self.frame: Any = None
        """The interpreter's position: the statement at hand, the loops round it, and its call."""
        self.is_trapping = False
        """Whether `np.errstate` leaves all statements to NumPy."""
        self.refusals: dict[Any, tuple[int, Any]] = {}
        """For a statement: how often in a row it has run as plain Python, and why."""
        self.selections: dict[Any, set[Any]] = {}
        """The index maps that each statement has used."""
        self.balance = balance.Balance(context.tiling.threads)
        self.where = ""
        self.emitted = self.loops_begun = self.loops_at_clock = 0
        self.rounds_as_numpy = True
        """Whether plain Python would have given every element the same bits so far."""
        self.has_waited_for_sums = False
        self.depends_on_sums = False
        """Whether a reduction has fed an array or a test, so that its order may change any bit."""
        self.outputs: dict[Vector, np.ndarray] = {}
        self._exposed_before = 0

    def begin(self, statement: Any, where: str) -> None:
        self.statement, self.where, self._queue.bet = statement, where, None
        self.temporaries.clear()
        self.memory.read_in_place.clear()
        self.balance.statements += 1

    def settle(self) -> None:
        if self._queue.calls:
            self.balance.spent += balance.RUN
            self._queue.settle()
            cells = self.variables.cells()
            for cell, value in zip(cells, contents_of(cells), strict=True):
                if type(value) is Pending and value.known:
                    cell.cell_contents = value.value
            self.memory.drop_unseen()
            self._exposed_before = len(self.memory.exposed)

    def emit(self, call: Call) -> None:
        """The statement at hand must not have changed a variable or a vector yet."""
        if self.rounds is None:
            self.begin_iteration()
        cost = self._queue.add(call, (self.statement, self.rounds, self.frame))
        self.emitted += 1
        self.balance.add(call, cost)
        self.rounds_as_numpy &= call.kernel.rounds_as_numpy

    def compute(self, function: Callable[..., Any], *args: Any) -> Any:
        """The result of a pure function of constants, now if they are known."""
        for arg in args:
            if type(arg) is Pending:
                args = tuple(map(resolved, args))
                if Pending in map(type, args):
                    return self.later(function, *args)
                break
        return attempted(function, *args)

    def later(self, function: Callable[..., Any], *args: Any, may_raise: bool = True) -> Pending:
        """Call it once the queue has run. If it raises, the statement runs as plain Python."""
        queue, self.memory.reads.is_complete = self._queue, False
        if function in _COMPARISONS and not queue.stretch.is_shallow:
            queue.forecast.note(self.statement, queue.stretch.iteration, *args)
        if may_raise and queue.bet is None:
            position = self.statement, self.rounds, self.frame
            queue.bet = queue.speculation.open_bet(len(queue.calls)) or queue.checkpoint(position)
        result = queue.speculation.later(queue.bet if may_raise else None, function, args)
        arithmetic.give_formula(queue.speculation.formulas, result, function, args)
        return result

    def total(self, kind: str, dtype: np.dtype[Any], function: Callable[[], Any]) -> Pending:
        """The one reduction of the latest call, which `function` finds from its partials."""
        result, queue = self.later(function, may_raise=False), self._queue
        if dtype.kind == "f" and self.target.evaluates_formulas:
            formulas, result.kind = queue.speculation.formulas, dtype.type
            result.formula = formulas.total(kind, len(queue.calls) - 1, dtype.itemsize)
        return result

    def operand(self, value: Pending) -> Any:
        """For an array statement: the value, unless the job can compute it as a real number."""
        queue = self._queue
        queue.stretch.last_barrier = queue.stretch.iteration
        # Past a test that the job cannot see, a solver would go on with nothing left to solve.
        if value.known or value.kind not in arithmetic.REALS or queue.speculation.has_blind_guesses:
            return self.force(value)
        self.has_waited_for_sums = self.depends_on_sums = True
        return value

    def force(self, value: Any) -> Any:
        if type(value) is not Pending:
            return value
        self.has_waited_for_sums = self.depends_on_sums = True
        if not value.known:
            self.settle()
        return value.value

    def assume_false(self, condition: Pending) -> None:
        queue, self.depends_on_sums = self._queue, True
        bet = queue.checkpoint((self.statement, self.rounds, self.frame))
        is_exit = condition.kind is not None and queue.stretch.is_shallow
        queue.speculation.guess_false(bet, condition, is_exit)
        if not is_exit and queue.stretch.iteration >= queue.forecast.iteration:
            self.settle()

    def begin_iteration(self) -> None:
        self._queue.stretch.is_mid_iteration = False

    def end_iteration(self) -> bool:
        """Run the queue if it is long enough. True if a dry run has seen enough of this loop."""
        self._queue.stretch.end_iteration()
        self.balance.rounds += 1
        memory = self.memory
        memory.drop_unseen()
        if (log := self.context.log) and log.limit and log.limit.is_reached():
            self.sync()
            raise TrialOver
        is_crowded = len(memory.vectors) + len(self.variables.borrowed) > _MOST_VECTORS
        if self.interrupts.pending or is_crowded or self._exposed_before > _MOST_EXPOSED:
            memory.reads.is_complete = False
            self.sync()
            self.interrupts.deliver()
        elif self._queue.is_full():
            self.settle()
            return self.dry
        elif len(memory.exposed) > self._exposed_before + _MOST_NEWLY_EXPOSED and (
            self._queue.speculation.deferred or not self.has_all_rows
        ):
            self.settle()
        return False

    def settle_guesses(self) -> None:
        if self._queue.speculation.has_guesses:
            self.settle()

    def sync(self) -> None:
        """Bring every array and variable up to date."""
        if self._queue.speculation.deferred:
            self.settle()
        self.memory.drop_unseen()
        self.outputs = {
            vector: self._new_array(vector.value) if vector.backing is None else vector.backing
            for vector in self._written_back()
            if vector.is_ahead
        }
        outputs = self.outputs.items()
        new = {id(a) for v, a in outputs if v.backing is None or v in self.memory.exposed}
        self.balance.spent += balance.RUN * bool(outputs)
        self._queue.run([(vector.value, array) for vector, array in outputs], new)
        for vector, array in self.outputs.items():
            vector.backing = array
        self._queue.stretch.is_mid_iteration |= self.rounds is not None
        self.close()

    def give_up(self) -> None:
        """After an error: drop what has not run, and leave all as it was before that."""
        try:
            if not (self.dry or self.target.is_spoiled):
                self._queue.drop()
                self.sync()
        finally:
            self.close()

    def close(self) -> None:
        """Leave only plain Python values in the variables, and hold on to nothing."""
        for cell in self.variables.cells():
            value = contents(cell)
            if type(value) is Vector:
                fill(cell, UNBOUND if value.backing is None else value.backing)
            elif type(value) is Pending:
                fill(cell, value.value if value.known else UNBOUND)
        self._queue.clear()
        self.temporaries.clear()
        self._queue.engine.forget()
        self.memory.let_go()
        self._forget_operands()
        self._exposed_before = 0
        for base, name, cell in self.variables.give_back():
            if (value := contents(cell)) is not UNBOUND:
                self.memory.set_attribute(base, name, value)

    def _forget_operands(self) -> None:
        self.operands = self.operands_type(self.memory)
        self.target.anchors = self.operands.anchors

    def _written_back(self) -> list[Vector]:
        return [*dict.fromkeys(self._queue.vectors())]

    def _new_array(self, value: Value) -> Any:
        return np.empty(value.shape, value.dtype)
