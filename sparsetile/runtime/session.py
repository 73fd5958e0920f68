"""One run of a region: its loops are queued, and run together when something needs their result."""

import math
import operator
import weakref
from collections.abc import Callable
from types import CellType
from typing import Any, NoReturn

import numpy as np

from sparsetile.executors.engine import Engine, Output
from sparsetile.executors.program import Fault, Stopped
from sparsetile.kernels.chain import Call, Value
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.context import Context
from sparsetile.runtime.memory import UserMemory
from sparsetile.runtime.operands import Operands
from sparsetile.runtime.pacing import Forecast, Stretch
from sparsetile.runtime.signals import Abort, Interrupts, Rollback, TrialOver
from sparsetile.runtime.speculation import Checkpoint, Pending, Speculation, attempted, resolved

UNBOUND = object()
# In matrix entries. To queue a statement takes longer than NumPy needs for less than this.
_COST_WORTH_INTERPRETING = 150_000
_MOST_VECTORS = 128
_COMPARISONS = {operator.lt, operator.le, operator.gt, operator.ge}


def contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return UNBOUND


def fill(cell: CellType, value: Any) -> None:
    cell.cell_contents = value
    if value is UNBOUND:
        del cell.cell_contents


class Session:
    memory_type = UserMemory
    operands_type = Operands

    def __init__(self, context: Context, cells: list[CellType], interrupts: Interrupts) -> None:
        self.context, self.cells, self.interrupts = context, cells, interrupts
        self.dry = context.log is not None and context.log.dry
        self.engine: Engine = (context.engine_type or Engine)(context, interrupts)
        self.speculation = Speculation()
        # Weakly, for a cycle would keep the user's arrays alive after the call.
        self.memory = self.memory_type(context, self.speculation, weakref.proxy(self))
        self.operands = self.operands_type(self.memory)
        self.stretch = Stretch(context.store.pace, context.tiling.depth)
        self.sizes: set[int] = set()
        """The lengths of the sets that loops run over. Other arrays stay with NumPy."""
        self.temporaries: list[Vector] = []
        """What the statement at hand has made, and no variable holds yet."""
        self.statement: Any = None
        self.rounds: Any = None
        """The interpreter's position: the statement at hand, and the loops round it."""
        self.where = ""
        self.emitted = 0
        self.rounds_as_numpy = True
        """Whether plain Python would have given every element the same bits so far."""
        self.outputs: dict[Vector, np.ndarray] = {}
        self._calls: list[Call] = []
        self._costliest = 0.0
        self._forecast = Forecast()
        self._bet: Checkpoint | None = None

    def new_backing(self, value: Value) -> Any:
        return np.empty(value.shape, value.dtype)

    def begin(self, statement: Any, where: str) -> None:
        self.statement, self.where, self._bet = statement, where, None
        self.temporaries.clear()

    def emit(self, call: Call) -> None:
        """The statement at hand must not have changed a variable or a vector yet."""
        kernel, speculation = call.kernel, self.speculation
        if (kernel.may_spin_on_guess and speculation.bets) or self.stretch.must_end_before(call):
            self.settle()
        # An explicit loop's reductions are finished in Python, which may raise.
        folds = bool(kernel.loop.reductions) and not kernel.elementwise
        if kernel.may_fail or folds or not self._calls:
            speculation.stops.append(self._checkpoint())
            if kernel.may_fail or folds:
                speculation.bets.append(speculation.stops[-1])
        call.iteration = self.stretch.iteration
        self._calls.append(call)
        self.emitted += 1
        self._bet = speculation.stops[-1] if folds else None
        cost = self.stretch.add(call)
        self._costliest = max(self._costliest, cost if kernel.elementwise else math.inf)
        self.rounds_as_numpy &= kernel.rounds_as_numpy

    def is_slower_than_numpy(self) -> bool:
        """Whether "auto" should give up: the statements are small, and cannot be replayed."""
        is_free = self.context.tiling.executor == "auto" and self.context.session_type is None
        is_small = 0 < self._costliest < _COST_WORTH_INTERPRETING
        is_unchanged = self.rounds_as_numpy and not self.memory.reads.is_complete
        return is_free and is_small and is_unchanged and self.context.snapshot_is_current()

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
        self.memory.reads.is_complete = False
        if function in _COMPARISONS:
            self._forecast.note(self.where, self.stretch.iteration, *args)
        if may_raise and self._bet is None:
            self._bet = self._checkpoint()
        return self.speculation.later(self._bet if may_raise else None, function, args)

    def force(self, value: Any) -> Any:
        if type(value) is not Pending:
            return value
        if not value.known:
            self.settle()
        return value.value

    def assume_false(self, condition: Pending) -> None:
        self.speculation.guess_false(self._checkpoint(), condition)
        if self.stretch.iteration >= self._forecast.iteration:
            self.settle()

    def end_iteration(self) -> bool:
        """Run the queue if it is long enough. True if a dry run has seen enough of this loop."""
        self.stretch.end_iteration()
        self.memory.read_in_place.clear()
        if (log := self.context.log) and log.limit and log.limit.is_reached():
            self.sync()
            raise TrialOver
        if self.interrupts.pending or len(self.memory.vectors) > _MOST_VECTORS:
            self.memory.reads.is_complete = False
            self.sync()
            self.interrupts.deliver()
        elif self._stretch_is_full():
            self.settle()
            return self.dry
        return False

    def settle(self) -> None:
        if self._calls:
            self._run([])

    def settle_guesses(self) -> None:
        if self.speculation.has_guesses:
            self.settle()

    def sync(self) -> None:
        """Bring every array and variable up to date."""
        if self.speculation.deferred:
            self.settle()
        self.outputs = {
            vector: self.new_backing(vector.value) if vector.backing is None else vector.backing
            for vector in dict.fromkeys(self._vectors([*map(contents, self.cells)]))
            if vector.is_ahead
        }
        self._run([(vector.value, array) for vector, array in self.outputs.items()])
        for vector, array in self.outputs.items():
            vector.backing = array
        self.close()

    def give_up(self) -> None:
        """After an error: drop what has not run, and leave all as it was before that."""
        try:
            if not (self.dry or self.engine.is_spoiled):
                if self._calls:
                    self.engine.discard()
                    self._go_back(self.speculation.stops[0])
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
        self._clear()
        self.temporaries.clear()
        self.engine.forget()
        self.memory.let_go()
        self.operands = self.operands_type(self.memory)

    def _checkpoint(self) -> Checkpoint:
        variables = [*map(contents, self.cells)]
        values = {vector: vector.value for vector in self._vectors(variables)}
        position = self.statement, self.rounds
        return self.speculation.checkpoint(position, variables, values, len(self._calls))

    def _stretch_is_full(self) -> bool:
        length = max(len(self._calls), len(self.speculation.deferred))
        return self.stretch.is_full(length, self.speculation.has_guesses, self.dry)

    def _vectors(self, variables: list[Any]) -> list[Vector]:
        """Some more than once, but always in the same order, so that programs can be reused."""
        return [*(v for v in variables if type(v) is Vector), *self.memory.vectors.values()]

    def _clear(self) -> None:
        self._calls, self._bet = [], None
        self.speculation.clear()
        self.memory.settled()
        self.stretch.restart()

    def _run(self, outputs: list[Output]) -> None:
        engine, speculation, count = self.engine, self.speculation, len(self._calls)
        engine.anchors = self.operands.anchors
        self.interrupts.has_begun |= speculation.has_acted
        vectors = self._vectors([*map(contents, self.cells)]) + self.temporaries
        live = {vector.value for vector in vectors}

        def is_at_end(bet: Checkpoint) -> bool:
            return bet.calls == count and live.issuperset(bet.values.values())

        undoable = self.stretch.may_not_end or not all(map(is_at_end, speculation.bets))
        try:
            engine.run(self._calls, live, outputs, undoable)
        except Exception as error:
            self._recover(error)
        self.interrupts.has_begun |= bool(count) and not self.dry
        if lost := speculation.resolve(len(speculation.deferred), self.dry):
            self._roll_back(*lost, has_run=is_at_end(lost[0]))
        engine.commit(live)
        if speculation.has_guesses and self.stretch.iterations and not self.dry:
            self._forecast.update(resolved)
        failure = speculation.output_error
        self._clear()
        if failure is not None:
            raise Abort(failure)

    def _recover(self, error: Exception) -> NoReturn:
        """Find how far the queue gets. The plain loop may have left before it came to the error."""
        stops = self.speculation.stops
        if not stops or self.engine.is_spoiled or isinstance(error, Stopped):
            raise Abort(self.interrupts.postponed() or error) from None
        good, bad = 0, len(stops)
        while bad - good > 1:
            try:
                self._run_up_to(stops[middle := (good + bad) // 2])
                good = middle
            except Stopped as stopped:
                self._recover(stopped)
            except Exception as earlier:
                bad, error = middle, earlier
        stop = stops[good]
        is_rerun = isinstance(error, Fault) and self._may_rerun(self._calls[stop.calls])
        if not (is_rerun or any(earlier.is_guess for earlier in stops[: good + 1])):
            raise Abort(error) from None
        self._run_up_to(stop)
        if lost := self.speculation.resolve(stop.deferred, self.dry):
            self._roll_back(*lost, has_run=lost[0] is stop)
        self.engine.commit(set(stop.values.values()))
        self._go_back(stop)
        if not is_rerun:
            raise Abort(error) from None
        self.stretch.grow_wary()
        raise Rollback(stop.position, error) from None  # type: ignore[arg-type]

    def _may_rerun(self, call: Call) -> bool:
        """Whether plain Python can run the statement of a call that has failed."""
        return True

    def _roll_back(self, bet: Checkpoint, error: Exception | None, has_run: bool) -> NoReturn:
        if not has_run:
            self._run_up_to(bet)
        self.engine.commit(set(bet.values.values()))
        self._go_back(bet)
        if error is not None:
            self.stretch.grow_wary()
        fault = error if isinstance(error, Fault) else None
        raise Rollback(bet.position, fault, holds=error is None) from None

    def _run_up_to(self, checkpoint: Checkpoint) -> None:
        self.engine.discard()
        calls, live = self._calls[: checkpoint.calls], set(checkpoint.values.values())
        self.engine.run(calls, live, undoable=True)

    def _go_back(self, checkpoint: Checkpoint) -> None:
        self.speculation.undo_stores(checkpoint)
        for cell, value in zip(self.cells, checkpoint.variables, strict=True):
            fill(cell, value)
        for vector, value in checkpoint.values.items():
            vector.value = value
        self.memory.keep_only(checkpoint.values)
        self.memory.reads.is_complete = False
        self.temporaries.clear()
        self._forecast = Forecast()
        self._clear()
