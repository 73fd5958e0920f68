"""The seed partition: the parts of the sharing graph from which tiles grow.

The default seed, "levels", needs none. It is one part, which `windows.py` cuts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.inspection import Inspection
from sparsetile.inspectors.ordering.blocking import Blocking
from sparsetile.inspectors.ordering.sorting import ranks
from sparsetile.inspectors.partitioners.dispatch import partition_graph
from sparsetile.inspectors.tiling.windows import Windows

Partitioner = str | Callable[[sp.csr_array, int], Any]

_CELLS_PER_PART = 3


def partition_seeds(
    inspection: Inspection, partitioner: Partitioner, part_bytes: int, coords: Any, threads: int
) -> np.ndarray:
    """A part for each block.

    The partitioner sees the blocks band by band, so that a range of them is compact. Its parts are
    numbered in that order too. Growth then moves them all one way, and they keep their shapes.
    """
    blocking, graph, sizes = inspection.blocking, inspection.graph, inspection.block_bytes
    assert graph is not None
    parts = min(-(-inspection.total_bytes // part_bytes), blocking.blocks)
    windows = Windows(blocking.coordinates, graph, sizes)
    order = np.argsort(windows.bands(part_bytes), kind="stable")
    graph = graph[order][:, order]
    graph.sort_indices()
    if callable(partitioner):
        labels = np.asarray(partitioner(graph.astype(float), parts))
        if labels.shape != (blocking.blocks,) or labels.dtype.kind not in "iu":
            raise ValueError(
                f"the partitioner must return {blocking.blocks} integers, one for each row of the "
                f"matrix that it was given, not {labels.dtype} of shape {labels.shape}"
            )
    else:
        points = None if coords is None else _points(blocking, coords, sizes, part_bytes)[order]
        blocks = Graph(graph.indptr, graph.indices, sizes[order], points)
        labels = partition_graph(blocks, parts, partitioner, threads=threads)
    _, labels = np.unique(labels, return_inverse=True)
    mean_place = np.bincount(labels, np.arange(blocking.blocks)) / np.bincount(labels)
    return np.argsort(np.argsort(mean_place, kind="stable"))[labels][np.argsort(order)]


def _points(
    blocking: Blocking, coords: np.ndarray, block_bytes: np.ndarray, part_bytes: int
) -> np.ndarray:
    """The centre of each block's cell, or its own if the cell fills a good share of a part.

    Growth undoes a cut through a thin cell within a few steps, and that wastes the cached data.
    """
    centres, cell = _centres(blocking, coords), ranks(*blocking.coordinates)
    sums = np.stack([np.bincount(cell, axis) for axis in centres.T], axis=1)
    is_thin = _CELLS_PER_PART * np.bincount(cell, block_bytes) <= part_bytes
    return np.where(is_thin[cell, None], (sums / np.bincount(cell)[:, None])[cell], centres)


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
