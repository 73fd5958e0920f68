"""Rectilinear partitioning: cut rows and columns, in their order, into a grid of even blocks.

The methods are those of Yasar, Balin, An, Sancak and Catalyurek, "On symmetric rectilinear matrix
partitioning". Each solves one of the two problems, and the other by bisection around it.
"""

import numpy as np

from sparsetile.inspectors.graph import Graph, unsigned
from sparsetile.inspectors.partitioners.rectilinear import probing, refining
from sparsetile.inspectors.partitioners.rectilinear.cuts import completed, even_cuts, lightest
from sparsetile.inspectors.partitioners.rectilinear.loads import (
    UNWEIGHTED,
    Entries,
    interval_of,
    whole_loads,
)

METHODS = "opal", "pal", "rac", "nicol", "uniform"
SYMMETRIC = "opal", "pal", "rac"
_SWEEPS = {"opal": probing.opal, "pal": probing.pal}
_PILOT_DEVIATION = 0.1
_DEVIATIONS = 3  # many blocks are nearly the heaviest, and the unluckiest of them decides

Cuts = tuple[np.ndarray, np.ndarray]


def cut_into(entries: Entries, grid: tuple[int, int], method: str, precision: float = 0.0) -> Cuts:
    """Row and column cuts for a grid of blocks, with as light a heaviest block as `method` finds.

    The search for a bound on the load stops within `precision` of it.
    """
    even = even_cuts(entries.shape[0], grid[0]), even_cuts(entries.shape[1], grid[1])
    if method == "uniform" or entries.total == 0 or grid == entries.shape:
        return even
    if method == "nicol":
        return refining.nicol(entries, *grid)
    parts = grid[0]
    if method == "rac":
        cuts = refining.rac(entries, parts)
    else:
        sweep = _SWEEPS[method](entries)
        bounds = entries.total // parts**2, entries.heaviest_block(*even)
        cuts = lightest(
            lambda bound: probing.probe(entries, sweep, bound, parts), *bounds, even[0], precision
        )
        cuts = completed(cuts, parts, entries)
    return cuts, cuts.copy()


def sampling_factor(
    entries: Entries, grid: tuple[int, int], method: str, tolerance: float, seed: int
) -> float:
    """The fraction of the entries that it takes to find the heaviest block within `tolerance`.

    The heavier that block, the fewer it takes, so a small pilot sample estimates it first.
    """
    pilot = entries.sample(entries.factor_for(_PILOT_DEVIATION, grid[0] * grid[1]), seed)
    if pilot.total == 0 or 4 * len(pilot.indices) > len(entries.indices):
        return 1.0
    heaviest = pilot.heaviest_block(*cut_into(pilot, grid, method, precision=_PILOT_DEVIATION))
    return entries.factor_for(tolerance / _DEVIATIONS, pilot.total / heaviest)


def cut_within(entries: Entries, bound: int, method: str) -> Cuts | None:
    """As few cuts as `method` finds that keep each block within `bound`. None if no cuts can."""
    height, width = entries.shape
    best = np.arange(height + 1), np.arange(width + 1)
    if entries.heaviest_block(*best) > bound:
        return None
    if method in _SWEEPS:
        cuts = probing.probe(entries, _SWEEPS[method](entries), bound, height)
        return None if cuts is None else (cuts, cuts.copy())
    low, high = 1, max(height, width)
    while low < high:
        # Fine grids are slow to cut, so approach from below.
        parts = min(2 * low - 1, (low + high) // 2)
        found = cut_into(entries, (min(parts, height), min(parts, width)), method)
        if entries.heaviest_block(*found) <= bound:
            best, high = found, parts
        else:
            low = parts + 1
    return best


def contiguous_parts(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    """The intervals of a symmetric grid as parts. A vertex spreads its weight over its entries."""
    loads = UNWEIGHTED
    if graph.weights is not None:
        degrees = np.diff(graph.indptr)
        loads, _ = whole_loads((graph.weights / degrees.clip(1)).repeat(degrees))
    pattern = unsigned(graph.indptr), unsigned(graph.indices)
    entries = Entries(*pattern, loads, (graph.size, graph.size), threads)
    return interval_of(cut_into(entries, (parts, parts), "opal", precision=1e-3)[0])
