"""The Jacobi loop that solve, bench and inspect run, and its arguments from a file's matrix.

`solvers.jacobi` cannot stand in for it. That one is an explicit loop over one column's entries,
and rounds as pyamg does. This is the array statement of a SciPy user: undecorated it is the
baseline of `bench`, and it takes all the right-hand sides in one product.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.decorator import sparse_tile
from sparsetile.readers import Problem


@sparse_tile
def jacobi(A: Any, dinv: np.ndarray, b: np.ndarray, x: np.ndarray, sweeps: int) -> None:
    for _ in range(sweeps):
        x += dinv * (b - A @ x)


def _check_square(problem: Problem) -> None:
    rows, columns = problem.A.shape
    if rows != columns:
        raise ValueError(f"{problem.name} is {rows:,} x {columns:,}: Jacobi needs a square matrix")
    if not rows:
        raise ValueError(f"{problem.name} has no rows")


def inverse_diagonal(problem: Problem, omega: float) -> np.ndarray:
    """Errors count rows from 1, as the files do."""
    A, name = problem.A, problem.name
    _check_square(problem)
    if not (finite := np.isfinite(A.data)).all():
        row = np.searchsorted(A.indptr, finite.argmin(), side="right")
        raise ValueError(f"{name} has a NaN or an infinity in row {row} (counting from 1)")
    diagonal = A.diagonal()
    zeros = np.flatnonzero(diagonal == 0)
    if len(zeros) == len(diagonal):
        raise ValueError(
            f"{name} has no diagonal, as a graph or a mesh has none, and Jacobi divides by it; "
            "bench, inspect and partition take it as it is"
        )
    if len(zeros):
        others = f" and {len(zeros) - 1:,} more" if len(zeros) > 1 else ""
        raise ValueError(
            f"{name} has a zero on the diagonal, which Jacobi divides by, "
            f"in row {zeros[0] + 1} (counting from 1){others}"
        )
    with np.errstate(over="ignore"):
        return omega / diagonal


def stable_arguments(problem: Problem) -> tuple[sp.csr_array, np.ndarray, np.ndarray, np.ndarray]:
    """`A, dinv, b, x` for timing and inspecting, where only the pattern matters.

    Every square matrix gets a loop that stays finite, so that results can be compared: each row is
    divided by the sum of its magnitudes, which lets an error at most double in a sweep.
    """
    A = problem.A
    _check_square(problem)
    sums = abs(A).sum(axis=1)
    with np.errstate(all="ignore"):
        dinv = np.nan_to_num(np.where(A.diagonal().real < 0, -1, 1) / sums, posinf=0, neginf=0)
    b = np.random.default_rng(0).uniform(0.5, 1.5, A.shape[0]).astype(A.dtype)
    return A, dinv.astype(A.dtype), b, np.zeros_like(b)
