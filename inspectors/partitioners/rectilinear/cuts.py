"""Cut vectors: even ones, completed ones, and the search for the lightest bound that has one."""

from collections.abc import Callable

import numpy as np

from sparsetile.inspectors.partitioners.folding import halvings
from sparsetile.inspectors.partitioners.rectilinear.loads import Entries


def even_cuts(size: int, parts: int) -> np.ndarray:
    return np.arange(parts + 1) * size // parts


def completed(cuts: np.ndarray, parts: int, entries: Entries) -> np.ndarray:
    """Halve the fullest bands of rows until there are `parts`. That makes no block heavier."""
    if len(cuts) == parts + 1:
        return cuts
    before = entries.indptr + np.arange(len(entries.indptr))  # an empty row counts a little
    # As floats, or each search for a midpoint would convert them all.
    halves = halvings(cuts, np.diff(before[cuts]), before.astype(float))
    return np.sort([*cuts, *(next(halves).start for _ in range(parts + 1 - len(cuts)))])


def lightest(
    probe: Callable[[int], np.ndarray | None],
    low: int,
    high: int,
    fallback: np.ndarray,
    precision: float = 0.0,
) -> np.ndarray:
    """The cuts of the lowest bound that `probe` meets. `fallback` is known to meet `high`."""
    best = fallback
    while high - low > precision * high:
        # While the two are far apart, their geometric mean finds the magnitude sooner.
        bound = int((max(low, 1) * high) ** 0.5) if high > 4 * low + 4 else (low + high) // 2
        cuts = probe(bound)
        if cuts is None:
            low = bound + 1
        else:
            best, high = cuts, bound
    return best
