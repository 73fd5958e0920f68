"""The solvers' loops. Their arguments are already checked.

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
