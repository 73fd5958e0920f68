"""The smoothers' loops, and all that the solvers call within a loop: of sparsetile's own modules,
the decorator steps only into this one. The arguments are already checked.

`A.diagonal()` stands inside them because it runs on threads there. A caller that keeps a plan hands
in the `diagonal`, because any call before the loops makes a plan hash its matrix again.

Jacobi and Gauss-Seidel leave the diagonal out of a row's sum. Adding a correction to `x[i]` instead
would lose the answer to the rounding of a large first guess. A row whose given `diagonal` is zero
stays as it is.
"""

from typing import Any

import numpy as np

from sparsetile.decorator import sparse_tile
from sparsetile.solvers.diagonals import without_zeros

_CANCELLED = 0.3


@sparse_tile
def jacobi(A: Any, x: Any, b: Any, iterations: int, omega: Any, diagonal: Any = None) -> None:
    if diagonal is None:
        diagonal = without_zeros(A.diagonal())
    rows, rest = len(x), 1 - omega
    for _ in range(iterations):
        old = x.copy()
        for i in range(rows):
            total = b[i]
            for k in range(A.indptr[i], A.indptr[i + 1]):
                if A.indices[k] != i:
                    total -= A.data[k] * old[A.indices[k]]
            x[i] = rest * old[i] + omega * (total / diagonal[i]) if diagonal[i] != 0 else old[i]


@sparse_tile
def gauss_seidel(
    A: Any,
    x: Any,
    b: Any,
    iterations: int,
    forward: bool,
    backward: bool,
    omega: Any,
    diagonal: Any = None,
) -> None:
    if diagonal is None:
        diagonal = without_zeros(A.diagonal())
    rows, rest = len(x), 1 - omega
    for _ in range(iterations):
        if forward:
            for i in range(rows):
                total = b[i]
                for k in range(A.indptr[i], A.indptr[i + 1]):
                    if A.indices[k] != i:
                        total -= A.data[k] * x[A.indices[k]]
                x[i] = _relaxed(x[i], total, diagonal[i], omega, rest)
        if backward:
            for i in range(rows - 1, -1, -1):
                total = b[i]
                for k in range(A.indptr[i], A.indptr[i + 1]):
                    if A.indices[k] != i:
                        total -= A.data[k] * x[A.indices[k]]
                x[i] = _relaxed(x[i], total, diagonal[i], omega, rest)


def _relaxed(old: Any, total: Any, diagonal: Any, omega: Any, rest: Any) -> Any:
    if diagonal == 0:
        return old
    new = total / diagonal
    return new if rest == 0 else omega * new + rest * old  # 0 * inf would be NaN


@sparse_tile
def block_jacobi(R: Any, x: Any, b: Any, iterations: int, omega: Any, inverse: Any) -> None:
    """`R` is the matrix without its diagonal blocks."""
    rest = 1 - omega
    for _ in range(iterations):
        x[:] = rest * x + omega * (inverse @ (b - R @ x))


@sparse_tile
def richardson(
    A: Any, x: Any, b: Any, inverse: Any, iterations: int, by_blocks: bool = False
) -> None:
    """Jacobi by corrections. `inverse` stands for the damping over the diagonal, exactly or not.

    It is an array that broadcasts to `x` or, with `by_blocks`, a sparse matrix. Undecorated, this
    is the baseline of `sparsetile bench`, so it must stay what a SciPy user would write.
    """
    for _ in range(iterations):
        if by_blocks:
            x += inverse @ (b - A @ x)
        else:
            x += inverse * (b - A @ x)


@sparse_tile
def polynomial(A: Any, x: Any, b: Any, iterations: int, coefficients: tuple[Any, ...]) -> None:
    terms = len(coefficients)
    for _ in range(iterations):
        residual = b - A @ x
        correction = coefficients[0] * residual
        for k in range(1, terms):
            correction = coefficients[k] * residual + A @ correction
        x += correction


@sparse_tile
def chebyshev(
    A: Any,
    x: Any,
    b: Any,
    iterations: int,
    degree: int,
    lower: float,
    upper: float,
    scaled: bool,
    diagonal: Any = None,
) -> None:
    if scaled and diagonal is None:
        diagonal = without_zeros(A.diagonal())
    if not scaled:
        diagonal = 1.0
    elif x.ndim == 2:
        diagonal = diagonal[:, None]
    centre, radius = (upper + lower) / 2, (upper - lower) / 2
    for _ in range(iterations):
        rho = radius / centre
        step = (1 / centre) * ((b - A @ x) / diagonal)
        x += step
        for _ in range(1, degree):
            gain = 1 / (2 * centre - radius * rho)
            step = (gain * radius * rho) * step + (2 * gain) * ((b - A @ x) / diagonal)
            x += step
            rho = gain * radius


@sparse_tile
def matrix_powers(A: Any, basis: np.ndarray, x: Any, powers: int) -> None:
    for k in range(powers):
        basis[k + 1] = A @ (basis[k] if k else x)
    basis[0] = x  # last, so that a damaged matrix leaves the basis untouched


@sparse_tile
def product(A: Any, x: Any) -> Any:
    return A @ x


@sparse_tile
def chebyshev_from_zero(
    A: Any, inverse: Any, first: float, weights: tuple[tuple[float, float], ...], r: Any
) -> Any:
    z, old = first * (inverse * r), np.zeros_like(r)
    for momentum, gain in weights:
        z, old = z + momentum * (z - old) + gain * (inverse * (r - A @ z)), z
    return z


def identity(r: Any) -> Any:
    return r


def scaled(factors: Any, r: Any) -> Any:
    return factors * r


def in_single_precision(M: Any, r: Any) -> Any:
    return M(r.astype(np.float32)).astype(np.float64)


def real_dot(u: Any, v: Any) -> Any:
    return np.vdot(u, v).real


def arnoldi_step(basis: np.ndarray, k: int, w: Any, is_delicate: bool) -> tuple[np.ndarray, Any]:
    """Make `basis[k]` from `w`, and return the new column of the Hessenberg matrix, in two parts.

    Classical Gram-Schmidt takes two passes whatever `k` is. It is repeated if much has cancelled.
    """
    column = _components(basis, k, w)
    w = w - column @ basis[:k]
    height = np.linalg.norm(w)
    if is_delicate or height < _CANCELLED * np.linalg.norm(column):
        rest = _components(basis, k, w)
        w = w - rest @ basis[:k]
        column, height = column + rest, np.linalg.norm(w)
    basis[k] = w / height
    return column, height


def _components(basis: np.ndarray, k: int, w: Any) -> np.ndarray:
    if basis.dtype.kind == "c":
        return (basis[:k] @ w.conj()).conj()
    return basis[:k] @ w


def least_squares(H: np.ndarray) -> np.ndarray:
    """The `y` that brings `H y` closest to the first unit vector."""
    Q, R = np.linalg.qr(H)
    if R[-1, -1] == 0:  # only the last column of an Arnoldi process can depend on the others
        return np.linalg.pinv(H)[:, 0]
    return np.linalg.solve(R, Q[0].conj())


def cycle(
    operands: tuple[Any, ...], level: tuple[Any, ...], x: Any, b: Any, kind: str, repeats: int
) -> None:
    """One of pyamg's V, W and F cycles.

    `level` is a constant, with numbers in place of the matrices and arrays in `operands`. Thus a
    call reaches each of them by one path only, and can be replayed. The last operand solves on the
    coarsest level.
    """
    A, P, R, presmoother, postsmoother, coarser = level
    _smooth(operands, presmoother, x, b)
    coarse_b = operands[R] @ (b - operands[A] @ x)
    if coarser is not None:
        coarse_x = np.zeros_like(coarse_b)
        cycle(operands, coarser, coarse_x, coarse_b, kind, repeats)
        for _ in range(repeats):
            cycle(operands, coarser, coarse_x, coarse_b, kind, 1 if kind == "W" else 0)
    else:
        coarse_x = operands[-1] @ coarse_b
    x += operands[P] @ coarse_x
    _smooth(operands, postsmoother, x, b)


def _smooth(operands: tuple[Any, ...], sweeps: tuple[Any, ...] | None, x: Any, b: Any) -> None:
    if sweeps is not None:
        name, parameters, A, diagonal, divider = sweeps
        if divider is not None:
            b = operands[divider] @ b
        if diagonal is None:
            _UNDECORATED[name](operands[A], x, b, *parameters)
        else:
            _UNDECORATED[name](operands[A], x, b, *parameters, operands[diagonal])


_UNDECORATED = {loop.py_func.__name__: loop.py_func for loop in (jacobi, gauss_seidel, polynomial)}
