"""Krylov methods with SciPy's signatures, and smoothers with pyamg's, written with `@sparse_tile`.

All take the decorator's options as further keywords.
"""

from sparsetile.solvers.krylov import bicgstab, cg, gmres
from sparsetile.solvers.multigrid import accelerate
from sparsetile.solvers.operators import as_operator
from sparsetile.solvers.preconditioners import polynomial_preconditioner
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
    "bicgstab",
    "block_jacobi",
    "cg",
    "chebyshev",
    "gauss_seidel",
    "gmres",
    "jacobi",
    "matrix_powers",
    "polynomial",
    "polynomial_preconditioner",
    "sor",
]
