"""The calls that wait to run, and the way back when the interpreter has run ahead in vain."""

from collections.abc import Container
from typing import Any, NoReturn

from sparsetile.executors.engine import Engine
from sparsetile.executors.interrupts import Abort
from sparsetile.executors.program import Exited, Fault, Stopped
from sparsetile.executors.target import Output, Target, Work
from sparsetile.kernels.chain import Call
from sparsetile.kernels.ir.refusals import NeedsPython
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.cells import Variables, contents_of
from sparsetile.runtime.memory import UserMemory
from sparsetile.runtime.pacing import Forecast, Stretch
from sparsetile.runtime.speculation import Checkpoint, Pending, Rollback, Speculation, resolved


class CallQueue:
    memory: UserMemory
    """The session sets it, for the memory needs the queue too."""

    def __init__(self, target: Target, variables: Variables, stretch: Stretch) -> None:
        self.target, self.variables, self.stretch = target, variables, stretch
        self.interrupts, self.dry = target.interrupts, target.environment.is_dry
        self.engine, self.speculation, self.forecast = Engine(target), Speculation(), Forecast()
        self.calls: list[Call] = []
        self.temporaries: list[Vector] = []
        """What the statement at hand has made, and no variable holds yet."""
        self.bet: Checkpoint | None = None
        """The checkpoint of the statement at hand, once it has one."""

    def add(self, call: Call, position: Any) -> float:
        """Returns the call's cost."""
        kernel, speculation = call.kernel, self.speculation
        if (kernel.may_spin_on_guess and speculation.bets) or self.stretch.must_end_before(call):
            self.settle()
        # An explicit loop's reductions are finished in Python, which may raise.
        folds = bool(kernel.loop.reductions) and not kernel.elementwise
        if kernel.may_fail or folds or not self.calls:
            speculation.stops.append(self.checkpoint(position))
            if kernel.may_fail or folds:
                speculation.bets.append(speculation.stops[-1])
        call.iteration, computed = self.stretch.iteration, {}
        for number, scalar in enumerate(call.scalars):
            if type(scalar) is Pending and scalar.known:
                call.scalars[number] = scalar.value
            elif type(scalar) is Pending:
                computed[number] = scalar.formula
        if computed or speculation.exits:
            speculation.formulas.add_call(len(self.calls), call, computed)
        self.calls.append(call)
        self.bet = speculation.stops[-1] if folds else None
        return self.stretch.add(call, is_first=len(self.calls) == 1)

    def checkpoint(self, position: Any) -> Checkpoint:
        saved = self.variables.saved()
        held = [v for values in saved.values for v in values if type(v) is Vector]
        values = {vector: vector.value for vector in (*held, *self.memory.vectors.values())}
        return self.speculation.checkpoint(position, saved, values, len(self.calls))

    def vectors(self) -> list[Vector]:
        """Some more than once, but always in the same order, so that programs can be reused."""
        held = [v for v in contents_of(self.variables.cells()) if type(v) is Vector]
        return [*held, *self.memory.vectors.values()]

    def is_full(self) -> bool:
        return self.stretch.is_full(len(self.calls), self.speculation, self.dry)

    def settle(self) -> None:
        """Run the calls. Their results stay in the engine's buffers."""
        if self.calls:
            self.run([])

    def drop(self) -> None:
        """Leave all as it was before the first call."""
        if self.calls:
            self.engine.discard()
            self._go_back(self.speculation.stops[0])

    def clear(self) -> None:
        self.calls, self.bet = [], None
        self.speculation.clear()
        self.memory.settled()
        self.stretch.restart()

    def run(self, outputs: list[Output], new_arrays: Container[int] = ()) -> None:
        engine, speculation, count = self.engine, self.speculation, len(self.calls)
        self.interrupts.has_begun |= speculation.has_acted
        self.memory.drop_unseen()
        vectors = self.vectors() + self.temporaries
        live = {vector.value for vector in vectors}

        may_fail = any(call.kernel.may_fail for call in self.calls)

        def outlasts(bet: Checkpoint) -> bool:
            """Whether the run leaves all that is needed to go back there."""
            return (bet.calls == count or not may_fail) and live.issuperset(bet.values.values())

        is_long = self.stretch.is_long
        undoable = is_long or self.stretch.may_not_end or bool(speculation.exits)
        undoable = undoable or not all(map(outlasts, speculation.bets))
        formulas = speculation.formulas if speculation.formulas.barriers else None
        try:
            engine.run(Work(self.calls, live, outputs, undoable, new_arrays, formulas, is_long))
        except Exited as exited:
            self._take_exit(speculation.exits[exited.number])
        except Exception as error:
            self._recover(error)
        self.interrupts.has_begun |= bool(count) and not self.dry
        if lost := speculation.resolve(len(speculation.deferred), self.dry):
            self._roll_back(*lost, has_run=outlasts(lost[0]))
        engine.commit(live)
        if speculation.has_blind_guesses and self.stretch.iterations and not self.dry:
            self.forecast.update(resolved)
        failure = speculation.output_error
        self.clear()
        if failure is not None:
            raise Abort(failure)

    def _take_exit(self, bet: Checkpoint) -> NoReturn:
        """Python has the last word: an earlier bet may be lost, such as that on a division."""
        self.interrupts.has_begun = True
        lost = self.speculation.resolve(bet.deferred, self.dry)
        lost = lost or (bet, NeedsPython("Python finds the test false"))
        self._roll_back(*lost, has_run=lost[0] is bet)

    def _recover(self, error: Exception) -> NoReturn:
        """Find how far the queue gets. The plain loop may have left before it came to the error."""
        stops = self.speculation.stops
        if not stops or self.target.is_spoiled or isinstance(error, Stopped):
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
        is_rerun = isinstance(error, Fault) and self.target.may_rerun(self.calls[stop.calls])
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
        calls, live = self.calls[: checkpoint.calls], set(checkpoint.values.values())
        formulas = self.speculation.formulas.up_to(len(calls))
        work = Work(calls, live, undoable=True, formulas=formulas if formulas.barriers else None)
        self.engine.run(work)

    def _go_back(self, checkpoint: Checkpoint) -> None:
        self.speculation.undo_stores(checkpoint)
        self.variables.restore(checkpoint.variables)
        for vector, value in checkpoint.values.items():
            vector.value = value
        self.memory.keep_only(checkpoint.values)
        self.memory.reads.is_complete = False
        self.temporaries.clear()
        self.forecast, self.stretch.is_mid_iteration = Forecast(), True
        self.clear()
