"""Seeds: the tile that is proposed for each block at each step, before growth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.inspection import Inspection
from sparsetile.inspectors.ordering.blocking import Blocking
from sparsetile.inspectors.partitioners.dispatch import partition_graph

Partitioner = str | Callable[[sp.csr_array, int], Any]


def level_seeds(inspection: Inspection, steps: int, tile_bytes: int, backward: bool) -> np.ndarray:
    """Windows that slide down the levels as fast as the dependences make them.

    Their size then stays the same for any number of steps. With a second coordinate they come in
    bands, and are about as wide as long. The result has the shape (steps, blocks).
    """
    blocking, graph, block_bytes = inspection.blocking, inspection.graph, inspection.block_bytes
    step = np.arange(steps, dtype=np.int32)[:, None]
    first = blocking.first.max() - blocking.first if backward else blocking.first
    first_rate = _rate(first, graph)
    cell = first + first_rate * step
    span = int(cell.max()) + 1
    if blocking.second is not None:
        second_rate = _rate(blocking.second, graph)
        cell_bytes = _typical_cell(first // first_rate, blocking.second // second_rate, block_bytes)
        side = min(np.sqrt(tile_bytes / cell_bytes), tile_bytes / cell_bytes)
        width = max(1, round(side * second_rate))
        if width < blocking.second.max():
            cell = cell + span * ((blocking.second + second_rate * step) // width)
    heaviest = np.zeros((int(cell.max()) // span + 1) * span)
    for cells in cell:
        np.maximum(heaviest, np.bincount(cells, block_bytes, len(heaviest)), out=heaviest)
    bands = heaviest.reshape(-1, span)
    totals = bands.sum(axis=1, keepdims=True)
    counts = np.maximum(1, np.round(totals / tile_bytes))
    middles = np.cumsum(bands, axis=1) - bands / 2
    within = np.minimum(middles * counts // np.maximum(totals, 1), counts - 1)
    return (within + np.cumsum(counts, axis=0) - counts).astype(np.int32).ravel()[cell]


def partition_seeds(
    inspection: Inspection, partitioner: Partitioner, parts: int, coords: Any, threads: int
) -> np.ndarray:
    """A part for each block. Parts are numbered along the levels, so neighbours run together."""
    blocking, graph = inspection.blocking, inspection.graph
    assert graph is not None
    if callable(partitioner):
        labels = np.asarray(partitioner(graph.astype(float), parts))
        if labels.shape != (blocking.blocks,) or labels.dtype.kind not in "iu":
            raise ValueError(
                f"the partitioner must return {blocking.blocks} integers, one for each row of the "
                f"matrix that it was given, not {labels.dtype} of shape {labels.shape}"
            )
    else:
        centres = None if coords is None else _centres(blocking, coords)
        blocks = Graph(graph.indptr, graph.indices, inspection.block_bytes, centres)
        labels = partition_graph(blocks, parts, partitioner, threads=threads)
    _, labels = np.unique(labels, return_inverse=True)
    mean_block = np.bincount(labels, np.arange(blocking.blocks)) / np.bincount(labels)
    return np.argsort(np.argsort(mean_block, kind="stable"))[labels]


def _rate(coordinate: np.ndarray, graph: sp.csr_array) -> int:
    """How far a dependence usually reaches in this coordinate. Growth mends the exceptions."""
    furthest = np.maximum.reduceat(coordinate[graph.indices], graph.indptr[:-1])
    return max(1, int(np.quantile(furthest - coordinate, 0.9)))


def _typical_cell(first: np.ndarray, second: np.ndarray, block_bytes: np.ndarray) -> float:
    _, cell = np.unique(first.astype(np.int64) << 32 | second, return_inverse=True)
    sizes = np.bincount(cell, block_bytes)
    return float(sizes @ sizes / sizes.sum())


def _centres(blocking: Blocking, coords: np.ndarray) -> np.ndarray:
    if len(coords) not in blocking.numberings:
        sizes = " or ".join(map(str, blocking.numberings))
        raise ValueError(f"coords has {len(coords)} points, but the loops run over {sizes}")
    points = coords.reshape(len(coords), -1)[blocking.numberings[len(coords)].order]
    starts = blocking.block_starts(len(coords))
    # A block with no point of its own takes the next one, which is near it in the levels.
    first = np.minimum(starts[:-1], len(points) - 1)
    last = np.maximum(starts[1:], first + 1)
    before = np.concatenate([np.zeros_like(points[:1], float), np.cumsum(points, 0, dtype=float)])
    return (before[last] - before[first]) / (last - first)[:, None]
