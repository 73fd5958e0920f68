"""The solvers as users call them. Each call looks for changes in the matrix."""

from typing import Any

import numpy as np

from sparsetile.solvers import arguments, loops, smoothers


def jacobi(
    A: Any, x: np.ndarray, b: Any, iterations: int = 1, omega: complex = 1.0, **options: Any
) -> None:
    """Weighted Jacobi sweeps on `A x = b`, in place: `x += omega * (b - A @ x) / A.diagonal()`."""
    smoothers.jacobi(A, iterations, omega).run(x, b, options)


def gauss_seidel(
    A: Any,
    x: np.ndarray,
    b: Any,
    iterations: int = 1,
    sweep: str = "forward",
    omega: complex = 1.0,
    **options: Any,
) -> None:
    """Gauss-Seidel sweeps on `A x = b`, in place: "forward", "backward" or "symmetric" (both).

    The rows go in exactly their order, unless `reorder=True` allows a more parallel one.
    """
    smoothers.gauss_seidel(A, iterations, sweep, omega).run(x, b, options)


def sor(
    A: Any,
    x: np.ndarray,
    b: Any,
    omega: complex,
    iterations: int = 1,
    sweep: str = "forward",
    **options: Any,
) -> None:
    """Successive over-relaxation, in place: Gauss-Seidel with each correction times `omega`."""
    smoothers.sor(A, omega, iterations, sweep).run(x, b, options)


def block_jacobi(
    A: Any,
    x: np.ndarray,
    b: Any,
    Dinv: Any = None,
    blocksize: int = 1,
    iterations: int = 1,
    omega: complex = 1.0,
    **options: Any,
) -> None:
    """Block Jacobi sweeps, in place: `x += omega * Dinv @ (b - A @ x)`.

    `Dinv` has the inverse diagonal blocks, in shape `(n // blocksize, blocksize, blocksize)`.
    Without it, each call computes them.
    """
    smoothers.block_jacobi(A, Dinv, blocksize, iterations, omega).run(x, b, options)


def polynomial(
    A: Any, x: np.ndarray, b: Any, coefficients: Any, iterations: int = 1, **options: Any
) -> None:
    """`x += p(A) @ (b - A @ x)`, in place. The coefficients of `p` start at the highest power."""
    smoothers.polynomial(A, coefficients, iterations).run(x, b, options)


def chebyshev(
    A: Any,
    x: np.ndarray,
    b: Any,
    bounds: tuple[float, float],
    degree: int = 3,
    iterations: int = 1,
    scaled: bool = False,
    **options: Any,
) -> None:
    """Chebyshev iteration, in place, by the three-term recurrence, which is stable at any degree.

    Each iteration takes `degree` products, and damps the error at the eigenvalues between `bounds`.
    With `scaled`, these are the eigenvalues of `A` with each row divided by its diagonal entry.
    """
    smoothers.chebyshev(A, bounds, degree, iterations, scaled).run(x, b, options)


@smoothers.ignoring_float_errors
def matrix_powers(
    A: Any, x: Any, k: int, out: np.ndarray | None = None, **options: Any
) -> np.ndarray:
    """The Krylov basis `x, A @ x, ..., A^k @ x`, as the `k + 1` rows of `out` or of a new array."""
    A, k = smoothers.multiplier(A), arguments.count("k", k)
    x, loop = arguments.vector("x", x, A), smoothers.loop_for(A, loops.matrix_powers, options)
    shape, dtype = (k + 1, *x.shape), np.result_type(A.dtype, x.dtype)
    if out is None:
        out = np.empty(shape, dtype)
    elif not isinstance(out, np.ndarray) or out.shape != shape or not out.flags.writeable:
        raise ValueError(f"out must be a writable array of shape {shape}")
    elif not np.can_cast(dtype, out.dtype, "same_kind"):
        raise TypeError(f"the products are {dtype}, which an out of {out.dtype} cannot hold")
    if out.size:
        loop(A, np.asarray(out), x.copy() if np.may_share_memory(x, out[1:]) else x, k)
    return out
