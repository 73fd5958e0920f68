"""Parts as runs of equal weight in an order: breadth first, or along a space-filling curve."""

from functools import partial

import numpy as np

from sparsetile.inspectors.graph import Graph, share_of
from sparsetile.inspectors.ordering.levels import wavefronts
from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.formats.patterns import Pattern
from sparsetile.kernels.support.threads import on_threads, threads_for


def breadth_first_slabs(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    """`partition(method="levels")`: cut a breadth-first order into slabs.

    The decorator's `partitioner="levels"` does not come here. It is `Windows` in
    `tiling/seeds.py`, whose tiles move from step to step.
    """
    order = wavefronts(Pattern.trusted(graph.indptr, graph.indices, graph.size))[0]
    return _equal_runs(graph, order, parts)


def curve_keys(points: np.ndarray, hilbert: bool, threads: int) -> np.ndarray:
    """How far along the curve each point lies. The curve fills the cube around the points."""
    bits = min(31, 63 // points.shape[1])
    offsets = points - np.array([axis.min() for axis in points.T])
    cells = (offsets / (offsets.max() or 1.0) * (2**bits - 1)).astype(np.int64)
    keys = np.empty(len(points), np.int64)
    on_threads(threads_for(bits * len(keys), threads), _interleave, cells, bits, hilbert, keys)
    return keys


def _along_curve(graph: Graph, parts: int, seed: int, threads: int, hilbert: bool) -> np.ndarray:
    assert graph.coords is not None
    order = curve_keys(graph.coords, hilbert, threads).argsort(kind="stable")
    return _equal_runs(graph, order, parts)


morton = partial(_along_curve, hilbert=False)
hilbert = partial(_along_curve, hilbert=True)


def _equal_runs(graph: Graph, order: np.ndarray, parts: int) -> np.ndarray:
    """The part of each vertex, if `order` is cut into runs of equal weight."""
    weights = np.ones(graph.size) if graph.weights is None else graph.weights[order]
    ranks = np.arange(parts)
    starts = (weights.cumsum() - weights / 2).searchsorted(ranks * (weights.sum() / parts))
    # Heavy vertices must not leave a part empty.
    starts = np.maximum.accumulate(starts - ranks).clip(max=graph.size - parts) + ranks
    labels = np.empty(graph.size, np.int32)
    labels[order] = ranks.repeat(np.diff(starts, append=graph.size))
    return labels


@compiled
def _interleave(
    thread: int, threads: int, cells: np.ndarray, bits: int, hilbert: bool, keys: np.ndarray
) -> None:
    for point in share_of(thread, threads, len(keys)):
        key, cell = 0, cells[point]
        for bit in range(bits - 1, -1, -1):
            for axis in range(len(cell)):
                key = key << 1 | cell[axis] >> bit & 1
            if hilbert:
                _turn(cell, bit)
        if hilbert:  # the turned cell spells a Gray code
            for shift in 1, 2, 4, 8, 16, 32:
                key ^= key >> shift
        keys[point] = key


@inlined
def _turn(cell: np.ndarray, bit: int) -> None:
    """Skilling's step: reflect and swap the lower bits into the frame of the sub-cube at `bit`."""
    lower, first = (1 << bit) - 1, cell[0]
    first ^= lower & -(first >> bit & 1)
    for axis in range(1, len(cell)):
        is_set = -(cell[axis] >> bit & 1)
        swapped = (first ^ cell[axis]) & lower & ~is_set
        first ^= swapped | lower & is_set
        cell[axis] ^= swapped
    cell[0] = first
