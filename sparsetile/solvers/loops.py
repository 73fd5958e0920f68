"""The solvers' loops. Their arguments are already checked.

`A.diagonal()` stands inside them because it runs on threads there. A caller that keeps a plan hands
in `weights`, the factor on each row's residual, which it has computed once.
"""

from typing import Any

import numpy as np

from sparsetile.decorator import sparse_tile
from sparsetile.solvers.diagonals import row_weights


@sparse_tile
def jacobi(A: Any, x: Any, b: Any, iterations: int, omega: Any, weights: Any = None) -> None:
    if weights is None:
        weights = row_weights(A.diagonal(), omega, x.dtype)
    if x.ndim == 2:
        weights = weights[:, None]
    for _ in range(iterations):
        x += weights * (b - A @ x)


@sparse_tile
def gauss_seidel(
    A: Any,
    x: Any,
    b: Any,
    iterations: int,
    forward: bool,
    backward: bool,
    omega: Any,
    weights: Any = None,
) -> None:
    if weights is None:
        weights = row_weights(A.diagonal(), omega, x.dtype)
    rows = len(x)
    for _ in range(iterations):
        if forward:
            for i in range(rows):
                residual = b[i]
                for k in range(A.indptr[i], A.indptr[i + 1]):
                    residual -= A.data[k] * x[A.indices[k]]
                x[i] += weights[i] * residual
        if backward:
            for i in range(rows - 1, -1, -1):
                residual = b[i]
                for k in range(A.indptr[i], A.indptr[i + 1]):
                    residual -= A.data[k] * x[A.indices[k]]
                x[i] += weights[i] * residual


@sparse_tile
def block_jacobi(A: Any, x: Any, b: Any, iterations: int, omega: Any, inverse: Any) -> None:
    for _ in range(iterations):
        x += omega * (inverse @ (b - A @ x))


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
    weights: Any = None,
) -> None:
    if weights is None:
        weights = row_weights(A.diagonal(), 1.0, x.dtype) if scaled else 1.0
    if scaled and x.ndim == 2:
        weights = weights[:, None]
    centre, radius = (upper + lower) / 2, (upper - lower) / 2
    for _ in range(iterations):
        rho = radius / centre
        step = (1 / centre) * weights * (b - A @ x)
        x += step
        for _ in range(1, degree):
            gain = 1 / (2 * centre - radius * rho)
            step = (gain * radius * rho) * step + (2 * gain) * weights * (b - A @ x)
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
