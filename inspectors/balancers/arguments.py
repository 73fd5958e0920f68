"""Check the arguments of `balance`, and put them in the form that every method expects."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsetile.inspectors.balancers.problem import Problem
from sparsetile.kernels.formats.validation import checked_matrix


def checked_problem(
    graph: Any, loads: ArrayLike, parts: int, previous: ArrayLike | None
) -> tuple[Problem, np.ndarray]:
    """The problem, and the caller's number for each of its parts."""
    if isinstance(parts, bool) or not isinstance(parts, Integral):
        raise TypeError(f"parts must be an integer, not {type(parts).__name__}")
    if not 1 <= parts < 2**63:
        raise ValueError(f"parts must be at least 1 and fit in 64 bits, not {parts}")
    shared = _undirected(graph)
    size = shared.shape[0]
    weights = _scaled(_one_per_task(loads, "loads", size), "loads")
    if not weights.any():
        weights = np.ones(size)

    # Spare parts stay empty, so methods never see more parts than tasks.
    names = np.arange(max(1, min(int(parts), size)), dtype=np.int64)
    origins = None
    if previous is not None:
        origins = _checked_previous(previous, size, parts)
        used = np.unique(origins)
        names = np.union1d(used, np.setdiff1d(names, used)[: len(names) - len(used)])
        origins = np.searchsorted(names, origins)
    indptr, indices = shared.indptr.astype(np.int64), shared.indices.astype(np.int64)
    return Problem(indptr, indices, shared.data, weights, len(names), origins), names


def _undirected(graph: Any) -> sp.csr_array:
    if not sp.issparse(graph):
        raise TypeError(f"graph must be a SciPy sparse matrix, not {type(graph).__name__}")
    if graph.ndim != 2 or graph.shape[0] != graph.shape[1]:
        raise ValueError(f"graph must be square, but its shape is {graph.shape}")
    try:
        entries = checked_matrix(graph.copy()).tocoo()
    except ValueError as error:
        raise ValueError(f"graph is not a valid sparse matrix: {error}") from error
    between = entries.row != entries.col
    values = _scaled(entries.data[between], "the bytes in graph")
    directed = sp.csr_array((values, (entries.row[between], entries.col[between])), graph.shape)
    shared = (directed + directed.T).tocsr()
    shared.eliminate_zeros()
    shared.sort_indices()
    return shared


def _one_per_task(values: ArrayLike, name: str, size: int) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != (size,):
        raise ValueError(
            f"{name} must have one entry for each of the {size} tasks, "
            f"but its shape is {array.shape}"
        )
    return array


def _scaled(values: np.ndarray, name: str) -> np.ndarray:
    """`values` as floats below 1. Scaling by a power of two keeps ties and exact sums."""
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, not {values.dtype}")
    values = values.astype(np.float64)
    bad = ~np.isfinite(values) | (values < 0)
    if bad.any():
        raise ValueError(f"{name} must be finite and not negative, but one is {values[bad][0]}")
    with np.errstate(under="ignore"):
        return np.ldexp(values, -np.frexp(values.max(initial=0.0))[1])


def _checked_previous(previous: ArrayLike, size: int, parts: int) -> np.ndarray:
    origins = _one_per_task(previous, "previous", size)
    if size and origins.dtype.kind not in "iu":
        raise TypeError(f"previous must hold integers, not {origins.dtype}")
    outside = np.flatnonzero((origins < 0) | (origins >= parts))
    if len(outside):
        task = outside[0]
        raise ValueError(f"previous[{task}] is {origins[task]}, but the parts are 0 to {parts - 1}")
    return origins.astype(np.int64)
