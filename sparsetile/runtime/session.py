"""One run of a region, as the interpreter sees it: it queues calls, and waits for results."""

import math
import operator
import weakref
from collections.abc import Callable
from types import CellType
from typing import Any

import numpy as np

from sparsetile.executors.log import TrialOver
from sparsetile.executors.target import Target
from sparsetile.kernels.chain import Call, Value
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.cells import UNBOUND, contents, fill
from sparsetile.runtime.changes import ChangeDetector
from sparsetile.runtime.memory import UserMemory
from sparsetile.runtime.operands import Operands
from sparsetile.runtime.pacing import Stretch
from sparsetile.runtime.queue import CallQueue
from sparsetile.runtime.speculation import Pending, attempted, resolved

# In matrix entries. To queue a statement takes longer than NumPy needs for less than this.
_COST_WORTH_INTERPRETING = 150_000
_MOST_VECTORS = 128
_COMPARISONS = {operator.lt, operator.le, operator.gt, operator.ge}


class Session:
    memory_type = UserMemory
    operands_type = Operands

    def __init__(
        self,
        target: Target,
        changes: ChangeDetector,
        cells: list[CellType],
        stretch: Stretch | None = None,
    ) -> None:
        self.target, self.cells, self.interrupts = target, cells, target.interrupts
        self.context = context = target.environment
        self.dry = context.is_dry
        stretch = stretch or Stretch(context.inspections.pace, context.tiling.depth)
        self._queue = queue = CallQueue(target, cells, stretch)
        # Weakly, for a cycle would keep the user's arrays alive after the call.
        self.memory = self.memory_type(context, changes, queue.speculation, weakref.proxy(queue))
        queue.memory, self.temporaries, self.settle = self.memory, queue.temporaries, queue.settle
        self._forget_operands()
        self.sizes: set[int] = set()
        """The lengths of the sets that loops run over. Other arrays stay with NumPy."""
        self.statement: Any = None
        self.rounds: Any = None
        """The interpreter's position: the statement at hand, and the loops round it."""
        self.where = ""
        self.emitted = 0
        self.rounds_as_numpy = True
        """Whether plain Python would have given every element the same bits so far."""
        self.outputs: dict[Vector, np.ndarray] = {}
        self._costliest = 0.0

    def begin(self, statement: Any, where: str) -> None:
        self.statement, self.where, self._queue.bet = statement, where, None
        self.temporaries.clear()

    def emit(self, call: Call) -> None:
        """The statement at hand must not have changed a variable or a vector yet."""
        cost = self._queue.add(call, (self.statement, self.rounds))
        self.emitted += 1
        self._costliest = max(self._costliest, cost if call.kernel.elementwise else math.inf)
        self.rounds_as_numpy &= call.kernel.rounds_as_numpy

    def is_slower_than_numpy(self) -> bool:
        """Whether "auto" should give up: the statements are small, and cannot be replayed."""
        is_free = self.context.tiling.executor == "auto"
        is_small = 0 < self._costliest < _COST_WORTH_INTERPRETING
        is_unchanged = self.rounds_as_numpy and not self.memory.reads.is_complete
        return is_free and is_small and is_unchanged and self.memory.changes.plan_is_current()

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
        if function in _COMPARISONS:
            queue.forecast.note(self.where, queue.stretch.iteration, *args)
        if may_raise and queue.bet is None:
            queue.bet = queue.checkpoint((self.statement, self.rounds))
        return queue.speculation.later(queue.bet if may_raise else None, function, args)

    def force(self, value: Any) -> Any:
        if type(value) is not Pending:
            return value
        if not value.known:
            self.settle()
        return value.value

    def assume_false(self, condition: Pending) -> None:
        queue = self._queue
        queue.speculation.guess_false(queue.checkpoint((self.statement, self.rounds)), condition)
        if queue.stretch.iteration >= queue.forecast.iteration:
            self.settle()

    def end_iteration(self) -> bool:
        """Run the queue if it is long enough. True if a dry run has seen enough of this loop."""
        self._queue.stretch.end_iteration()
        self.memory.read_in_place.clear()
        if (log := self.context.log) and log.limit and log.limit.is_reached():
            self.sync()
            raise TrialOver
        if self.interrupts.pending or len(self.memory.vectors) > _MOST_VECTORS:
            self.memory.reads.is_complete = False
            self.sync()
            self.interrupts.deliver()
        elif self._queue.is_full():
            self.settle()
            return self.dry
        return False

    def settle_guesses(self) -> None:
        if self._queue.speculation.has_guesses:
            self.settle()

    def sync(self) -> None:
        """Bring every array and variable up to date."""
        if self._queue.speculation.deferred:
            self.settle()
        self.outputs = {
            vector: self._new_array(vector.value) if vector.backing is None else vector.backing
            for vector in self._written_back()
            if vector.is_ahead
        }
        self._queue.run([(vector.value, array) for vector, array in self.outputs.items()])
        for vector, array in self.outputs.items():
            vector.backing = array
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
        for cell in self.cells:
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

    def _forget_operands(self) -> None:
        self.operands = self.operands_type(self.memory)
        self.target.anchors = self.operands.anchors

    def _written_back(self) -> list[Vector]:
        return [*dict.fromkeys(self._queue.vectors())]

    def _new_array(self, value: Value) -> Any:
        return np.empty(value.shape, value.dtype)
