"""How much to run at a time: not so much that Ctrl-C waits long, nor far past a loop's exit."""

import functools
import math
from collections import deque
from collections.abc import Callable
from typing import Any

from sparsetile.kernels import ir
from sparsetile.kernels.chain import Kernel

_STRETCH_SECONDS = 0.4
# A shorter run is mostly overhead, and a slower one was held up by something else.
_SHORTEST_TIMED_RUN = 0.01
_LEAST_STRETCH_COST = 2e7
# Where stretches end decides the order of scattered increments, so it must not depend on timing.
_SCATTER_STRETCH_COST = 6e8


@functools.lru_cache(1024)
def is_open_ended(kernel: Kernel) -> bool:
    """Whether it has an inner loop whose length its cost does not count."""
    counted = {found.level for found in kernel.accesses.maps}
    bodies = (node for helper in kernel.loop.helpers for node in helper.body)
    return any(isinstance(node, ir.While | ir.For) for node in ir.walk(*bodies)) or any(
        isinstance(node, ir.While)
        or (
            isinstance(node, ir.For)
            and node.level not in counted
            and not (isinstance(node.stop, ir.Constant) and abs(node.stop.value) <= 16)
        )
        for node in ir.walk(*kernel.loop.body)
    )


class Pace:
    """What one function's runs have shown of their speed. Costs are in matrix entries."""

    def __init__(self) -> None:
        self.scatters = False
        self._affordable = _STRETCH_SECONDS / 1e-9
        self._affordable_if_open_ended = 0.0  # one iteration first, to time it

    def is_enough(self, cost: float, open_ended: bool) -> bool:
        if self.scatters:
            return cost >= _SCATTER_STRETCH_COST
        return cost >= (self._affordable_if_open_ended if open_ended else self._affordable)

    def note(self, cost: float, seconds: float, open_ended: bool) -> None:
        affordable = _STRETCH_SECONDS * max(cost, 1) / max(seconds, 1e-6)
        if open_ended:
            self._affordable_if_open_ended = affordable
        elif seconds > _SHORTEST_TIMED_RUN or affordable > self._affordable:
            self._affordable = max(affordable, _LEAST_STRETCH_COST)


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
