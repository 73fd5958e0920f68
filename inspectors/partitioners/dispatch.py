"""Check a request for a partition, and call the partitioner that it names."""

import importlib
from typing import Any

import numpy as np

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.partitioners import NEED_COORDS, PARTITIONERS, whole_number
from sparsetile.kernels.support.limits import default_threads

_MOST_DIMENSIONS = 16


def partition_graph(
    graph: Graph, parts: int, method: str, *, seed: int = 0, threads: int | None = None
) -> np.ndarray:
    """The part of each vertex, as int32. Each of the `parts` parts gets at least one vertex."""
    graph, parts, seed, threads = checked_request(graph, parts, method, seed, threads)
    if parts in (1, graph.size):
        return np.arange(graph.size, dtype=np.int32) % np.int32(parts)
    entry = PARTITIONERS[method]
    partitioner = getattr(importlib.import_module(f"{__package__}.{entry.module}"), entry.function)
    return partitioner(graph, parts, seed, threads).astype(np.int32, copy=False)


def checked_request(
    graph: Graph, parts: int, method: str, seed: int, threads: int | None
) -> tuple[Graph, int, int, int]:
    """The arguments of a partitioner. Weights and coordinates become float64, and are finite."""
    if not isinstance(method, str) or method not in PARTITIONERS:
        raise ValueError(f"unknown partitioner {method!r}: choose from {', '.join(PARTITIONERS)}")
    parts = whole_number("parts", parts, least=1)
    if parts > graph.size:
        raise ValueError(f"cannot cut {graph.size} vertices into {parts} non-empty parts")
    coords = _checked_coords(graph, method) if method in NEED_COORDS else graph.coords
    return (
        Graph(graph.indptr, graph.indices, _checked_weights(graph), coords),
        parts,
        whole_number("seed", seed, least=0) % 2**31,
        default_threads() if threads is None else whole_number("threads", threads, least=1),
    )


def _checked_weights(graph: Graph) -> np.ndarray | None:
    if graph.weights is None:
        return None
    weights = _finite("weights", graph.weights)
    if weights.shape != (graph.size,):
        raise ValueError(f"weights must have shape ({graph.size},), not {weights.shape}")
    if weights.min() < 0:
        raise ValueError(f"weights must not be negative, but weight {weights.argmin()} is")
    # Scaling by a power of two is exact, and keeps sums and products in range.
    return np.ldexp(weights, -np.frexp(weights.max())[1]) if weights.any() else None


def _checked_coords(graph: Graph, method: str) -> np.ndarray:
    if graph.coords is None:
        raise ValueError(
            f"the {method!r} partitioner needs coordinates: give coords, a point for each row, "
            "or use 'parcubed', which needs none"
        )
    coords = _finite("coords", graph.coords)
    if coords.ndim == 1:
        coords = coords[:, None]
    if coords.ndim != 2 or len(coords) != graph.size or not 0 < coords.shape[1] <= _MOST_DIMENSIONS:
        raise ValueError(
            f"coords must have shape ({graph.size}, d) with d from 1 to {_MOST_DIMENSIONS}, "
            f"not {np.shape(graph.coords)}"
        )
    return np.ldexp(coords, -np.frexp(np.abs(coords).max())[1])


def _finite(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, not {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but hold NaN or infinity")
    return array.astype(np.float64, order="C", copy=False)
