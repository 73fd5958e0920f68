"""Cut vectors: even ones, completed ones, and the search for the lightest bound that has one."""

import heapq
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from sparsetile.inspectors.partitioners.rectilinear.loads import Entries


def even_cuts(size: int, parts: int) -> np.ndarray:
    return np.arange(parts + 1) * size // parts


def completed(cuts: np.ndarray, parts: int, entries: Entries) -> np.ndarray:
    """Halve the fullest bands of rows until there are `parts`. That makes no block heavier."""
    if len(cuts) == parts + 1:
        return cuts
    before = entries.indptr + np.arange(len(entries.indptr))  # an empty row counts a little
    found = cuts.tolist()
    bands = [(before[a] - before[b], a, b) for a, b in pairwise(found) if b - a > 1]
    heapq.heapify(bands)
    while len(found) <= parts:
        _, first, end = heapq.heappop(bands)
        middle = min(int(before.searchsorted((before[first] + before[end] + 1) // 2)), end - 1)
        found.append(middle)
        for a, b in (first, middle), (middle, end):
            if b - a > 1:
                heapq.heappush(bands, (before[a] - before[b], a, b))
    return np.sort(found)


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
