"""The solvers as users call them. Each call looks for changes in the matrix."""

from typing import Any

import numpy as np

from sparsetile.solvers import arguments, loops, smoothers


def jacobi(
    A: Any, x: np.ndarray, b: Any, iterations: int = 1, omega: complex = 1.0, **options: Any
) -> None:
    """Weighted Jacobi sweeps on `A x = b`, in place: `x += omega * (b - A @ x) / A.diagonal()`.

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        In any of SciPy's formats.
    x : ndarray, shape (n,) or (n, m)
        The first guess, which is overwritten. Real or complex, in single or double precision.
    b : array_like, the shape of `x`
        The right-hand sides.
    iterations : int, default 1
        How many times to apply the method.
    omega : float or complex, default 1.0
        The factor on each correction.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    None
        The result is in `x`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> x, b = np.zeros(2), np.ones(2)
    >>> solvers.jacobi(A, x, b, iterations=2)
    >>> x.round(4).tolist()
    [0.75, 0.75]
    """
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
    """Gauss-Seidel sweeps on `A x = b`, in place.

    The rows go in exactly their order, unless `reorder=True` allows a more parallel one.

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        In any of SciPy's formats.
    x : ndarray, shape (n,) or (n, m)
        The first guess, which is overwritten. Real or complex, in single or double precision.
    b : array_like, the shape of `x`
        The right-hand sides.
    iterations : int, default 1
        How many times to apply the method.
    sweep : {"forward", "backward", "symmetric"}, default "forward"
        The order of the rows. A symmetric iteration is a forward sweep, then a backward one.
    omega : float or complex, default 1.0
        The factor on each correction.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    None
        The result is in `x`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> x, b = np.zeros(2), np.ones(2)
    >>> solvers.gauss_seidel(A, x, b, sweep="backward")
    >>> x.round(4).tolist()
    [0.75, 0.5]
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
    """Successive over-relaxation, in place: Gauss-Seidel with each correction times `omega`.

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        In any of SciPy's formats.
    x : ndarray, shape (n,) or (n, m)
        The first guess, which is overwritten. Real or complex, in single or double precision.
    b : array_like, the shape of `x`
        The right-hand sides.
    omega : float or complex
        The factor on each correction.
    iterations : int, default 1
        How many times to apply the method.
    sweep : {"forward", "backward", "symmetric"}, default "forward"
        The order of the rows. A symmetric iteration is a forward sweep, then a backward one.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    None
        The result is in `x`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> x, b = np.zeros(2), np.ones(2)
    >>> solvers.sor(A, x, b, omega=1.5)
    >>> x.round(4).tolist()
    [0.75, 1.3125]
    """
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

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        In any of SciPy's formats.
    x : ndarray, shape (n,) or (n, m)
        The first guess, which is overwritten. Real or complex, in single or double precision.
    b : array_like, the shape of `x`
        The right-hand sides.
    Dinv : array_like, shape (n // blocksize, blocksize, blocksize), optional
        The inverses of the diagonal blocks. Without it, each call computes them.
    blocksize : int, default 1
        The rows of a block. It must divide n.
    iterations : int, default 1
        How many times to apply the method.
    omega : float or complex, default 1.0
        The factor on each correction.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    None
        The result is in `x`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> x, b = np.zeros(2), np.ones(2)
    >>> solvers.block_jacobi(A, x, b, blocksize=2)
    >>> x.round(4).tolist()
    [1.0, 1.0]
    """
    smoothers.block_jacobi(A, Dinv, blocksize, iterations, omega).run(x, b, options)


def polynomial(
    A: Any, x: np.ndarray, b: Any, coefficients: Any, iterations: int = 1, **options: Any
) -> None:
    """A polynomial smoother, in place: `x += p(A) @ (b - A @ x)`.

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        In any of SciPy's formats.
    x : ndarray, shape (n,) or (n, m)
        The first guess, which is overwritten. Real or complex, in single or double precision.
    b : array_like, the shape of `x`
        The right-hand sides.
    coefficients : sequence of numbers
        Those of `p`, starting at the highest power.
    iterations : int, default 1
        How many times to apply the method.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    None
        The result is in `x`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> x, b = np.zeros(2), np.ones(2)
    >>> solvers.polynomial(A, x, b, [-0.25, 1.0])
    >>> x.round(4).tolist()
    [0.75, 0.75]
    """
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

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        In any of SciPy's formats.
    x : ndarray, shape (n,) or (n, m)
        The first guess, which is overwritten. Real or complex, in single or double precision.
    b : array_like, the shape of `x`
        The right-hand sides.
    bounds : (float, float)
        The lowest and the highest eigenvalue at which to damp the error. They have one sign.
    degree : int, default 3
        The products with `A` in each iteration.
    iterations : int, default 1
        How many times to apply the method.
    scaled : bool, default False
        Whether to divide each row by its diagonal entry. `bounds` are then of the scaled matrix.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    None
        The result is in `x`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> x, b = np.zeros(2), np.ones(2)
    >>> solvers.chebyshev(A, x, b, bounds=(1, 3), degree=2)
    >>> x.round(4).tolist()
    [0.8571, 0.8571]
    """
    smoothers.chebyshev(A, bounds, degree, iterations, scaled).run(x, b, options)


@smoothers.ignoring_float_errors
def matrix_powers(
    A: Any, x: Any, k: int, out: np.ndarray | None = None, **options: Any
) -> np.ndarray:
    """The Krylov basis `x, A @ x, ..., A^k @ x`.

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        In any of SciPy's formats.
    x : array_like, shape (n,) or (n, m)
        The starting vectors.
    k : int
        The highest power.
    out : ndarray, shape (k + 1, *x.shape), optional
        Where to write the basis.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    ndarray, shape (k + 1, *x.shape)
        `out`, or a new array. Row j is `A^j @ x`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> solvers.matrix_powers(A, np.array([1.0, 0.0]), 2).tolist()
    [[1.0, 0.0], [2.0, -1.0], [5.0, -4.0]]
    """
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
