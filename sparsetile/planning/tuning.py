"""Search for better options by measuring, one option at a time."""

import statistics
import time
from collections.abc import Callable
from typing import Any

from sparsetile.options import Options

_ROUNDS = 3
# Timings are noisy, so a challenger must win clearly.
_MARGIN = 0.92


def tuned(
    start: Options, tile_bytes: int, measure: Callable[[Options], float], seconds: float
) -> Options:
    """The best options found in about this time."""
    deadline, best = time.monotonic() + seconds, start
    tiled = {"executor": "tiled"}
    changes: list[dict[str, Any]] = [
        {"executor": "doall"},
        *(tiled | {"tile_bytes": max(1, int(tile_bytes * k))} for k in (0.5, 1.5, 0.25)),
        *(tiled | {"depth": depth} for depth in (64, 16, 8, 4)),
        *(tiled | {"partitioner": name} for name in ("levels", "parcubed", "rectilinear")),
        {"executor": "serial"},
    ]

    def wins(challenger: Options, holder: Options, rounds: int) -> bool:
        """In turns, so that both see the same machine. A clear loser gets one round."""
        ratios = []
        for _ in range(rounds):
            # Runs that stop before their loops take no time, and must come out equal.
            ratios.append(max(measure(challenger), 1e-9) / max(measure(holder), 1e-9))
            if min(ratios) > 1.25 or time.monotonic() > deadline:
                break
        return statistics.median(ratios) < _MARGIN

    for change in changes:
        if time.monotonic() > deadline:
            break
        is_new = any(getattr(best, name) != value for name, value in change.items())
        if is_new and wins(challenger := best.updated(change), best, _ROUNDS):
            best = challenger
    # The winner was picked for its lucky times, so its gain is measured afresh.
    return best if best is not start and wins(best, start, 3 * _ROUNDS) else start
