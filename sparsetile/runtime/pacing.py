"""How much to run at a time: enough for deep tiles, but not for long, nor far past an exit."""

import math
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any

from sparsetile.executors.pace import LEAST_STRETCH_COST, Pace
from sparsetile.kernels.chain import Call, IterationOrder
from sparsetile.runtime.speculation import Speculation

# A stretch's length affects the order of its sums. To keep their bits, count work and not time.
_SCATTER_STRETCH_COST, _REDUCTION_STRETCH_COST = 6e8, 1.5e9
MOST_CALLS = 4096
# However slow they are, a stretch may hold the iterations of the deepest tiles. The first may hold
# enough to show that an inspection will be repaid.
_DEEP_ITERATIONS, _FIRST_ITERATIONS = 32, 96
# A loop runs ahead of its test by as many iterations as it has done, within these bounds.
RUN_AHEAD = 8, 32
# No tile spans a barrier, so a longer stretch would only take longer to link, and recur less often.
_ENOUGH_BARRIERS = 16


class Stretch:
    """The iterations that are in the queue, and when they are enough."""

    def __init__(self, pace: Pace, depth: int | None) -> None:
        self.pace, self.depth = pace, depth
        self.iteration = 0
        self._total_cost = 0.0
        self._most_cost = math.inf
        """Finite once the order of sums matters."""
        self._may_be_timed = False
        """Whether the clock may have ended a stretch."""
        self._wary_since: int | None = None
        self.last_barrier = -math.inf
        """The latest iteration in which a reduction has fed an array statement."""
        self.is_mid_iteration = False
        """Whether the iteration at hand may have changed an array."""
        self.restart()

    def restart(self) -> None:
        self.first, self.cost, self.may_not_end = self.iteration, 0.0, False
        self.may_be_dropped = False
        """Whether its first call begins an iteration, so that Ctrl-C can go back there."""

    @property
    def iterations(self) -> int:
        return self.iteration - self.first

    @property
    def ahead(self) -> int:
        """How many iterations may be queued past a test that is still pending."""
        return min(max(self.first, RUN_AHEAD[0]), RUN_AHEAD[1])

    @property
    def is_long(self) -> bool:
        """Whether Ctrl-C should drop it, and not wait for its end."""
        return self.may_be_dropped and self._is_enough(self.cost / 2)

    @property
    def is_shallow(self) -> bool:
        """Whether the tiles are cut about here anyway, so that one more barrier costs little."""
        return self.iteration <= self.last_barrier + 1

    def must_end_before(self, call: Call) -> bool:
        """The first call with a sum must start at the same place of a stretch in every run."""
        was_free = self._most_cost == math.inf
        if call.iteration_order == IterationOrder.EXCLUSIVE:
            self._most_cost = _SCATTER_STRETCH_COST
        elif call.kernel.loop.reductions and was_free:
            self._most_cost = _REDUCTION_STRETCH_COST
        return was_free and self._most_cost < math.inf and self._may_be_timed

    def add(self, call: Call, is_first: bool) -> float:
        if is_first:
            self.may_be_dropped = not self.is_mid_iteration
        self.is_mid_iteration = True
        self.cost += (cost := call.cost)
        self._total_cost += cost
        self.may_not_end |= call.kernel.may_not_end
        return cost

    def end_iteration(self) -> None:
        self.iteration += 1
        self._may_be_timed |= self.may_not_end or self._total_cost >= LEAST_STRETCH_COST

    def grow_wary(self) -> None:
        """After a statement has gone back to plain Python, stretches start short, and double."""
        self._wary_since = self.iteration

    def is_full(self, calls: int, speculation: Speculation, is_dry: bool) -> bool:
        queued, depth = self.iterations, self.depth
        length = max(calls, len(speculation.deferred))
        if self._wary_since is not None and queued >= self.first - self._wary_since:
            return True
        if depth and queued % depth and length < MOST_CALLS * 16:
            return False
        if length >= MOST_CALLS:
            return True
        if speculation.has_blind_guesses and (depth or queued >= self.ahead):
            return True
        if len(speculation.formulas.barriers) >= _ENOUGH_BARRIERS and self.is_shallow:
            return True
        if is_dry and self._most_cost != _SCATTER_STRETCH_COST and queued < 2 * RUN_AHEAD[1]:
            return False
        is_cut_short = queued % _DEEP_ITERATIONS or self.iteration < _FIRST_ITERATIONS
        if is_cut_short and self.may_be_dropped and not (depth or self.may_not_end):
            return False
        return self._is_enough(self.cost)

    def _is_enough(self, cost: float) -> bool:
        if self._most_cost < math.inf:
            return cost >= self._most_cost
        return self.pace.is_enough(cost, self.may_not_end)


class Forecast:
    """When a convergence test will hold, if its two sides keep closing in geometrically.

    A loop that runs past its exit must do its last stretch twice. One that stops there need not.
    """

    def __init__(self) -> None:
        self.iteration = math.inf
        self._sides: dict[Hashable, deque[tuple[int, Any, Any]]] = {}

    def note(self, place: Hashable, iteration: int, left: Any, right: Any) -> None:
        # Two iterations apart, because many methods gain more in every other one.
        self._sides.setdefault(place, deque(maxlen=3)).append((iteration, left, right))

    def update(self, value_of: Callable[[Any], Any]) -> None:
        self.iteration = math.inf
        for sides in self._sides.values():
            (first, *earlier), (last, *later) = sides[0], sides[-1]
            try:
                before, now = (
                    math.log(value_of(left)) - math.log(value_of(right))
                    for left, right in (earlier, later)
                )
            except (TypeError, ValueError):  # not positive numbers
                continue
            if last > first and before * now > 0 and abs(now) < abs(before):
                self.iteration = min(self.iteration, last + (last - first) * now / (before - now))
