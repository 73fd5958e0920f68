"""A smoother as a preconditioner for SciPy's Krylov methods."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsetile.decorator import TiledFunction
from sparsetile.options import Options
from sparsetile.solvers import arguments, relaxation, smoothers

_BUILDERS: dict[Any, Callable[..., smoothers.Smoother]] = {
    relaxation.jacobi: smoothers.jacobi,
    relaxation.gauss_seidel: smoothers.gauss_seidel,
    relaxation.sor: smoothers.sor,
    relaxation.block_jacobi: smoothers.block_jacobi,
    relaxation.polynomial: smoothers.polynomial,
    relaxation.chebyshev: smoothers.chebyshev,
}
_OPTION_NAMES = {option.name for option in dataclasses.fields(Options)}


def as_operator(
    smoother: Callable[..., Any], A: Any, /, *args: Any, **keywords: Any
) -> LinearOperator:
    """A smoother as a preconditioner for SciPy's Krylov methods.

    Parameters
    ----------
    smoother : callable
        One of this package, a decorated function, or any function that updates `x` in place. For
        the first two the operator holds a plan, and so a snapshot of `A`: make a new operator
        after changing the matrix.
    A : sparse matrix, shape (n, n)
        The smoother's matrix.
    *args, **keywords
        The smoother's arguments after `A, x, b`.

    Returns
    -------
    LinearOperator
        The map from `b` to what `smoother(A, x, b, *args, **keywords)` makes of `x = 0`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> M = solvers.as_operator(solvers.jacobi, A, iterations=2)
    >>> (M @ np.ones(2)).tolist()
    [0.75, 0.75]
    """
    if not callable(smoother) or smoother is relaxation.matrix_powers:
        raise TypeError(f"the first argument must be a smoother, such as jacobi, not {smoother!r}")
    if any(smoother is ours for ours in _BUILDERS):
        options = {name: keywords.pop(name) for name in keywords.keys() & _OPTION_NAMES}
        built = _BUILDERS[smoother](A, *args, **keywords)
        dtype = built.dtype
        smooth = built.planned(dtype, options)
    else:
        dtype = np.result_type(arguments.square_csr(A).dtype, 1.0)
        if isinstance(smoother, TiledFunction):
            x, b = (np.zeros(A.shape[0], dtype) for _ in range(2))
            A = copy.copy(A)  # so that the snapshot outlasts `A.data = ...`
            smoother = smoother.plan(A, x, b, *args, **keywords)

        def smooth(x: np.ndarray, b: np.ndarray, /) -> None:
            smoother(A, x, b, *args, **keywords)

    def apply(b: np.ndarray) -> np.ndarray:
        b = np.asarray(b, np.result_type(dtype, b.dtype)).ravel()
        x = np.zeros_like(b)
        smooth(x, b)
        return x

    return LinearOperator(A.shape, apply, dtype=dtype)
