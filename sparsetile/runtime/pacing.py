"""How much to run at a time: not so much that Ctrl-C waits long, nor far past a loop's exit."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

from sparsetile.kernels.chain import Call, IterationOrder

_STRETCH_SECONDS = 0.4
# A shorter run is mostly overhead, and a slower one was held up by something else.
_SHORTEST_TIMED_RUN = 0.01
_LEAST_STRETCH_COST = 2e7
# Where stretches end decides the order of sums, so those with sums end by counted work.
_SCATTER_STRETCH_COST, _REDUCTION_STRETCH_COST = 6e8, 1.5e9
MOST_CALLS = 4096
# A loop runs ahead of its test by as many iterations as it has done, within these bounds.
RUN_AHEAD = 8, 32


class Pace:
    """What one function's runs have shown of their speed. Costs are in matrix entries."""

    def __init__(self) -> None:
        self._affordable = _STRETCH_SECONDS / 1e-9
        self._affordable_if_open_ended = 0.0  # one iteration first, to time it

    def is_enough(self, cost: float, open_ended: bool) -> bool:
        return cost >= (self._affordable_if_open_ended if open_ended else self._affordable)

    def note(self, cost: float, seconds: float, open_ended: bool) -> None:
        affordable = _STRETCH_SECONDS * max(cost, 1) / max(seconds, 1e-6)
        if open_ended:
            self._affordable_if_open_ended = affordable
        elif seconds > _SHORTEST_TIMED_RUN or affordable > self._affordable:
            self._affordable = max(affordable, _LEAST_STRETCH_COST)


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
        self.restart()

    def restart(self) -> None:
        self.first, self.cost, self.may_not_end = self.iteration, 0.0, False

    @property
    def iterations(self) -> int:
        return self.iteration - self.first

    def must_end_before(self, call: Call) -> bool:
        """The first call with a sum must start at the same place of a stretch in every run."""
        was_free = self._most_cost == math.inf
        if call.iteration_order == IterationOrder.EXCLUSIVE:
            self._most_cost = _SCATTER_STRETCH_COST
        elif call.kernel.loop.reductions and was_free:
            self._most_cost = _REDUCTION_STRETCH_COST
        return was_free and self._most_cost < math.inf and self._may_be_timed

    def add(self, call: Call) -> float:
        self.cost += (cost := call.cost)
        self._total_cost += cost
        self.may_not_end |= call.kernel.may_not_end
        return cost

    def end_iteration(self) -> None:
        self.iteration += 1
        self._may_be_timed |= self.may_not_end or self._total_cost >= _LEAST_STRETCH_COST

    def grow_wary(self) -> None:
        """After a statement has gone back to plain Python, stretches start short, and double."""
        self._wary_since = self.iteration

    def is_full(self, length: int, has_guesses: bool, is_dry: bool) -> bool:
        queued, depth = self.iterations, self.depth
        if self._wary_since is not None and queued >= self.first - self._wary_since:
            return True
        if depth and queued % depth and length < MOST_CALLS * 16:
            return False
        ahead = min(max(self.first, RUN_AHEAD[0]), RUN_AHEAD[1])
        if length >= MOST_CALLS or (has_guesses and (depth or queued >= ahead)):
            return True
        if is_dry and self._most_cost != _SCATTER_STRETCH_COST and queued < 2 * RUN_AHEAD[1]:
            return False
        if self._most_cost < math.inf:
            return self.cost >= self._most_cost
        return self.pace.is_enough(self.cost, self.may_not_end)


class Forecast:
    """When a convergence test will hold, if its two sides keep closing in geometrically.

    A loop that runs past its exit must do its last stretch twice. One that stops there need not.
    """

    def __init__(self) -> None:
        self.iteration = math.inf
        self._sides: dict[str, deque[tuple[int, Any, Any]]] = {}

    def note(self, place: str, iteration: int, left: Any, right: Any) -> None:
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
