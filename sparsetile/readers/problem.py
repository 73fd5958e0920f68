"""What the readers return, and which of a file's arrays go into it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sparsetile.readers.assembly import Matrix, is_wide_and_sparse, to_dense, to_sparse
from sparsetile.readers.errors import ContentError


@dataclass(frozen=True, eq=False)
class Problem:
    """A matrix, with what its file says about it, as `read_problem` returns it.

    Attributes
    ----------
    A : csr_array, shape (m, n)
        The matrix.
    b : ndarray, shape (m,) or (m, k), or csr_array or None
        The right-hand side, or one in each column, if the file has any. Sparse only if the file
        stores many long columns that are mostly zeros.
    coords : ndarray, shape (m, d), or None
        A point for each row, if the file has them.
    name : str
        The matrix's name in the collection or the file, or else the file's name without suffixes.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from sparsetile import read_problem
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/heat.npz", A=np.eye(2), b=[1, 2])
    ...     problem = read_problem(f"{folder}/heat.npz")
    >>> problem.name, problem.A.shape, problem.b.tolist(), problem.coords
    ('heat', (2, 2), [1.0, 2.0], None)
    """

    A: csr_array
    b: np.ndarray | csr_array | None = None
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
        return Problem(A, b, coords if isinstance(coords, np.ndarray) else None, name)


def _one_row_each(array: Matrix | None, rows: int) -> np.ndarray | csr_array | None:
    if array is None or rows not in array.shape or 0 in array.shape:
        return None
    array = array if array.shape[0] == rows else array.T
    return to_sparse(array) if is_wide_and_sparse(array) else to_dense(array)


@dataclass(frozen=True)
class Variable:
    """A two-dimensional array of numbers, not yet read. Fields of structs have dotted names."""

    shape: tuple[int, ...]
    sparse: bool
    load: Callable[[], Matrix]


def choose(variables: dict[str, Variable], wanted: str | None, rhs: bool = True) -> Contents:
    """Find the problem among the named arrays of a MAT, NumPy or PETSc file."""
    name = _matrix_name(variables, wanted)
    scope = name[: name.rfind(".") + 1]
    rows = variables[name].shape[0]
    coords = [
        other
        for other, variable in variables.items()
        if other.startswith(scope)
        and other.lower().endswith(("coord", "coords", "xy", "xyz"))
        and variable.shape[0] == rows
    ]
    if f"{scope}aux.coord" in variables:
        coords = [f"{scope}aux.coord"]
    b = variables.get(f"{scope}b") if rhs else None
    if b and wanted and rows not in b.shape:
        b = None  # it belongs to another matrix of the file
    return Contents(
        variables[name].load(),
        b.load() if b else None,
        variables[coords[0]].load() if len(coords) == 1 else None,
    )


def _matrix_name(variables: dict[str, Variable], wanted: str | None) -> str:
    for name in (wanted, f"{wanted}.A") if wanted else ("Problem.A", "A"):
        if name in variables:
            return name
    matrices = [name for name, variable in variables.items() if variable.sparse]
    matrices = matrices or [name for name, found in variables.items() if min(found.shape) > 1]
    if not matrices:
        raise ContentError("it holds no matrix")
    listed = ", ".join(map(repr, matrices[:20]))
    if wanted:
        raise ContentError(f"it holds no matrix named {wanted!r}, only {listed}")
    if len(matrices) > 1:
        raise ContentError(f"it holds several matrices ({listed}); choose one with FILE:NAME")
    return matrices[0]
