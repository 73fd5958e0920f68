"""SciPy's incomplete LU factorization, as a preconditioner for `sparsetile solve`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow
from scipy.sparse.linalg import spilu

FILL_FACTOR = 20
_DROP_TOLERANCE = 1e-8


def incomplete_lu(A: Any, dtype: np.dtype[Any]) -> Callable[[np.ndarray], np.ndarray] | None:
    """A solve with the factors, or None if they are singular."""
    A = A.astype(dtype).tocsc()
    A.eliminate_zeros()
    if not has_transversal(A):  # SuperLU is not safe on such a pattern
        return None
    try:
        return spilu(A, drop_tol=_DROP_TOLERANCE, fill_factor=FILL_FACTOR).solve
    except RuntimeError:
        return None


def has_transversal(A: Any) -> bool:
    """Whether some order of the rows leaves no zero on the diagonal.

    It is asked as a flow from a source through rows and columns to a sink, because SciPy's
    `structural_rank` takes minutes on some meshes.
    """
    if A.diagonal().all():
        return True
    size, (rows, columns) = A.shape[0], A.nonzero()
    each, source, sink = np.arange(size), 2 * size, 2 * size + 1
    tails = np.concatenate([np.full(size, source), rows, size + each], dtype=np.int32)
    heads = np.concatenate([each, size + columns, np.full(size, sink)], dtype=np.int32)
    network = sp.csr_array((np.ones_like(tails), (tails, heads)), shape=(sink + 1, sink + 1))
    return bool(maximum_flow(network, source, sink).flow_value == size)
