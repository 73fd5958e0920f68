"""How much to run at a time. Ctrl-C waits for the workers, so each stretch must be short."""

import functools

from sparsetile.kernels import ir
from sparsetile.kernels.chain import Kernel

_STRETCH_SECONDS = 0.3
_SHORTEST_TIMED_RUN = 0.01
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
        elif seconds > _SHORTEST_TIMED_RUN:
            self._affordable = affordable
