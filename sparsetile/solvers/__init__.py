"""Smoothers with the signatures of `pyamg.relaxation.relaxation`, written with `@sparse_tile`.

They update `x` in place, and take the decorator's options as further keywords.
"""

from sparsetile.solvers.multigrid import accelerate
from sparsetile.solvers.operators import as_operator
from sparsetile.solvers.relaxation import (
    block_jacobi,
    chebyshev,
    gauss_seidel,
    jacobi,
    matrix_powers,
    polynomial,
    sor,
)

__all__ = [
    "accelerate",
    "as_operator",
    "block_jacobi",
    "chebyshev",
    "gauss_seidel",
    "jacobi",
    "matrix_powers",
    "polynomial",
    "sor",
]
