"""Whether a file's matrix can be solved with, and the arguments for timing and inspecting it."""

import numpy as np
import scipy.sparse as sp

from sparsetile.readers import Problem
from sparsetile.solvers.diagonals import without_zeros


def _check_square(problem: Problem, method: str = "Jacobi") -> None:
    rows, columns = problem.A.shape
    if rows != columns:
        raise ValueError(
            f"{problem.name} is {rows:,} x {columns:,}: {method} needs a square matrix"
        )
    if not rows:
        raise ValueError(f"{problem.name} has no rows")


def check_solvable(problem: Problem, method: str) -> None:
    """Errors count rows from 1, as the files do."""
    A, name = problem.A, problem.name
    _check_square(problem, method)
    if not (finite := np.isfinite(A.data)).all():
        row = np.searchsorted(A.indptr, finite.argmin(), side="right")
        raise ValueError(f"{name} has a NaN or an infinity in row {row} (counting from 1)")


def check_diagonal(problem: Problem, method: str, remedy: str) -> None:
    A, name = problem.A, problem.name

    def explain(zeros: np.ndarray) -> str:
        if len(zeros) == A.shape[0]:
            return (
                f"{name} has no diagonal, as a graph or a mesh has none, and {method} divides by "
                f"it; bench, inspect and partition take it as it is. To solve with it, {remedy}"
            )
        others = f" and {len(zeros) - 1:,} more" if len(zeros) > 1 else ""
        return (
            f"{name} has a zero on the diagonal, which {method} divides by, "
            f"in row {zeros[0] + 1} (counting from 1){others}; {remedy}"
        )

    without_zeros(A.diagonal(), explain)


def stable_arguments(problem: Problem) -> tuple[sp.csr_array, np.ndarray, np.ndarray, np.ndarray]:
    """`A, x, b, dinv` for timing and inspecting, where only the pattern matters.

    Every square matrix gets a loop that stays finite, so that results can be compared: each row is
    divided by the sum of its magnitudes, which lets an error at most double in a sweep.
    """
    A = problem.A
    _check_square(problem)
    sums = abs(A).sum(axis=1)
    with np.errstate(all="ignore"):
        dinv = np.nan_to_num(np.where(A.diagonal().real < 0, -1, 1) / sums, posinf=0, neginf=0)
    b = np.random.default_rng(0).uniform(0.5, 1.5, A.shape[0]).astype(A.dtype)
    return A, np.zeros_like(b), b, dinv.astype(A.dtype)
