"""What the readers return."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sparsetile.readers.assembly import Matrix, to_dense, to_sparse
from sparsetile.readers.errors import ContentError


@dataclass(frozen=True, eq=False)
class Problem:
    """A matrix, with what its file says about it.

    `b` holds the right-hand sides: one-dimensional if there is one, else one in each column.
    `coords` has one row for each row of `A`. Either is None if the file has none.
    """

    A: csr_array
    b: np.ndarray | None = None
    coords: np.ndarray | None = None
    name: str = ""


@dataclass(frozen=True, eq=False)
class Contents:
    """The arrays of a file, each as sparse or dense as it was stored."""

    A: Matrix
    b: Matrix | None = None
    coords: Matrix | None = None

    def to_problem(self, name: str) -> Problem:
        A = to_sparse(self.A)
        b, coords = (_one_row_each(array, A.shape[0]) for array in (self.b, self.coords))
        if b is None and self.b is not None and 0 not in self.b.shape:
            raise ContentError(
                f"the right-hand side has {self.b.shape[0]} rows, but the matrix has {A.shape[0]}"
            )
        if b is not None and b.shape[1] == 1:
            b = b[:, 0]
        return Problem(A, b, coords, name)


def _one_row_each(array: Matrix | None, rows: int) -> np.ndarray | None:
    if array is None or rows not in array.shape or 0 in array.shape:
        return None
    return to_dense(array if array.shape[0] == rows else array.T)
