"""How much work fits between two looks at Ctrl-C."""

_STRETCH_SECONDS = 0.4
# A shorter run is mostly overhead, and a slower one was held up by something else.
_SHORTEST_TIMED_RUN = 0.01
LEAST_STRETCH_COST = 2e7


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
            self._affordable = max(affordable, LEAST_STRETCH_COST)
