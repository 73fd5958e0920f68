"""A square sparse matrix whose rows are spread over the ranks."""

from abc import ABC, ABCMeta
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.executors.mpi.exchange import Exchange, Links
from sparsetile.executors.mpi.matrices import MatrixShare, Rows, index_type, offsets
from sparsetile.executors.mpi.team import Route, Team
from sparsetile.kernels.formats import patterns
from sparsetile.kernels.formats.matrices import DIAGONAL, LOWER, UPPER
from sparsetile.kernels.formats.validation import checked_arrays
from sparsetile.mpi.base import Distributed, out_of_scope
from sparsetile.mpi.vectors import DistributedVector, wrapped


class DistributedMatrix(Distributed, MatrixShare):
    """A square sparse matrix whose rows are spread over the ranks. Collective.

    It holds a copy of each rank's own rows. It cannot be changed, so nothing that is made from it
    can go stale.

    Parameters
    ----------
    local : SciPy sparse matrix
        This rank's rows, which have the columns of the whole matrix. A rank may have none.
    rows : array_like of int, optional
        Their numbers, rising. By default, each rank's follow those of the rank before.
    comm : mpi4py.MPI.Comm, optional
        By default, `MPI.COMM_WORLD`.

    Attributes
    ----------
    shape, dtype, nnz
        Those of the whole matrix.
    rows : ndarray
        The numbers of this rank's rows.
    local : csr_array
        A copy of this rank's rows.

    Examples
    --------
    Here each rank takes every `size`-th row. A real program would make only its own.

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import mpi
    >>> whole = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100)).tocsr()
    >>> from mpi4py import MPI
    >>> rows = np.arange(MPI.COMM_WORLD.rank, 100, MPI.COMM_WORLD.size)
    >>> A = mpi.DistributedMatrix(whole[rows], rows)
    >>> A.shape, A.nnz
    ((100, 100), 298)
    >>> float(A.diagonal().sum())
    400.0
    """

    __array_ufunc__ = None
    _is_sparse_matrix = True
    """For the interpreter: before SciPy 1.16, `sp.issparse` only accepts its own classes."""
    ndim = 2

    def __init__(self, local: Any, rows: Any = None, *, comm: Any = None) -> None:
        team = Team.of(comm)
        with team.together("builds a matrix"):
            own = checked_rows(local)
            count, size = local.shape
            rows = None if rows is None else _checked_numbers(rows, count, size)
        given = team.from_all((count, size, own.data.dtype))
        counts, sizes, dtypes = zip(*given, strict=True)
        if {*sizes} != {sum(counts)} or not size:
            raise ValueError(
                f"the matrix must be square and not empty, but the ranks give {sum(counts)} rows "
                f"in all, with {' or '.join(map(str, sorted({*sizes})))} columns"
            )
        rows = sum(counts[: team.rank]) + np.arange(count) if rows is None else rows
        dtype = np.result_type(*(dtype for dtype, n in zip(dtypes, counts, strict=True) if n))
        distribution = Distribution(team, rows, size)
        with team.in_lockstep():
            data = own.data.astype(dtype) if count else np.empty(0, dtype)
            self._take(own._replace(data=data), distribution)

    @property
    def local(self) -> sp.csr_array:
        """A copy of this rank's rows."""
        indptr, indices, data = self._with_numbers(self._own)
        return sp.csr_array((data.copy(), indices, indptr.copy()), (len(self.rows), self.shape[1]))

    shape: Any = property(lambda self: (self._distribution.size,) * 2)
    dtype: Any = property(lambda self: self._own.data.dtype)
    nnz: Any = property(lambda self: self._entries)
    indptr: Any = property(lambda self: CsrArray(self, "indptr"))
    indices: Any = property(lambda self: CsrArray(self, "indices"))
    data: Any = property(lambda self: CsrArray(self, "data"))

    @property
    def format(self) -> str:
        """Only a function that was not handed a distributed argument asks for this."""
        raise AttributeError("a distributed matrix is only tiled as an argument of the function")

    def statistics(self) -> dict[str, Any]:
        """This rank's latest halo, and its messages and seconds since the matrix was built.

        Returns
        -------
        dict
            `depth`, `ghost_rows`, `ghost_entries` and `neighbours` of the latest halo; totals of
            `exchanges`, `messages`, `bytes_sent`, `compute_seconds` and `wait_seconds`.
        """
        return dict(vars(self._statistics))

    def diagonal(self) -> DistributedVector:
        """The main diagonal.

        Returns
        -------
        DistributedVector
            A new vector, with its rows on the same ranks as the matrix.
        """
        return self._diagonal(summed=True)[0].copy()

    def transpose(self) -> "DistributedMatrix":
        """The transpose, also known as `T`. Collective the first time, when it is built.

        Returns
        -------
        DistributedMatrix
            It has its rows on the same ranks as this matrix.
        """
        if "transpose" not in self._derived:
            distribution, (indptr, indices, data) = self._distribution, self._own
            distribution.team.meet("transposes a matrix")
            with distribution.team.in_lockstep():
                here = np.full(len(self.rows), distribution.team.rank, np.int32)
                owners = np.concatenate([here, distribution.owners(self._ghosts)])
                route = Route(distribution.team, owners[indices])
                places = distribution.places(route.send(self._with_numbers(self._own).indices))
                columns = route.send(np.repeat(self.rows, np.diff(indptr)))
                order = np.lexsort((columns, places))
                starts = offsets(np.bincount(places, minlength=len(self.rows)))
                rows = Rows(starts, columns[order], route.send(data)[order])
                self._derived["transpose"] = self._relative(rows)
        return self._derived["transpose"]

    T: Any = property(transpose)

    def __matmul__(self, x: Any) -> DistributedVector:
        """The product `A @ x`, or `A.dot(x)`. Collective.

        Outside the tiles, each product has an exchange of its own.

        Parameters
        ----------
        x : DistributedVector or array_like
            A vector or a block of vectors. A plain array must be the whole, and the same on every
            rank.

        Returns
        -------
        DistributedVector
            The product, with its rows on the same ranks as the matrix.
        """
        if is_sparse(x):
            raise out_of_scope("it multiplies two matrices", "apply them in turn: A @ (B @ x)")
        if np.ndim(x) not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(f"a matrix of shape {self.shape} cannot multiply shape {np.shape(x)}")
        if isinstance(x, DistributedVector):
            self._check_alike(x)
        own = x.local if isinstance(x, DistributedVector) else np.asarray(x)[self.rows]
        self._distribution.team.meet(f"multiplies {np.shape(x)} of {own.dtype} by a matrix")
        with self._distribution.team.in_lockstep():
            extended = self._with_ghosts(own)
        indptr, indices, data = self._own
        arrays = data, indices, indptr.astype(index_type(len(data)))
        return wrapped(
            sp.csr_array(arrays, (len(own), len(extended))) @ extended, self._distribution
        )

    dot = __matmul__

    def __rmatmul__(self, x: Any) -> DistributedVector:
        if np.ndim(x) != 1:
            raise out_of_scope("it multiplies a block by a matrix", "write A.T @ x")
        return self.T @ x

    def __mul__(self, factor: Any) -> "DistributedMatrix":
        if not np.isscalar(factor):
            raise out_of_scope("it multiplies a matrix elementwise", "write A @ x for a product")
        scaled = object.__new__(DistributedMatrix)
        scaled.__dict__ = {**vars(self), "_own": self._own._replace(data=self._own.data * factor)}
        scaled._start_afresh()
        return scaled

    __rmul__ = __mul__

    def __neg__(self) -> "DistributedMatrix":
        return self * -1

    def _refuse(self, *_: Any) -> NoReturn:
        remedy = "work on this rank's rows, `.local`, and build a DistributedMatrix from the result"
        raise out_of_scope("it indexes, changes or adds to a distributed matrix", remedy)

    __getitem__ = __setitem__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse

    def __repr__(self) -> str:
        return f"<DistributedMatrix {self.shape} of {self.dtype}, {len(self.rows)} rows here>"

    def _replica(self, *_: Any) -> "DistributedMatrix":
        return self

    __copy__ = __deepcopy__ = _replica

    def _with_ghosts(self, own: np.ndarray) -> np.ndarray:
        """Collective. The values of the stored columns."""
        if "links" not in self._derived:
            levels = np.ones(len(self._ghosts), np.uint8)
            self._derived["links"] = Links.of(self._distribution, self._ghosts, levels)
        extended = np.empty((len(own) + len(self._ghosts), *own.shape[1:]), own.dtype)
        extended[: len(own)] = own
        self._statistics.count(exchange := Exchange(self._derived["links"], [(extended, 1)]))
        exchange.receive()
        exchange.close()
        return extended

    def _diagonal(self, summed: bool) -> tuple[DistributedVector, ...]:
        if ("diagonal", summed) not in self._derived:
            found = patterns.diagonal(*self._own, summed, self._default_threads)
            self._derived["diagonal", summed] = tuple(wrapped(v, self._distribution) for v in found)
        return self._derived["diagonal", summed]

    def _part(self, kept: int) -> "DistributedMatrix":
        """Collective. The entries below, on or above the diagonal, as `kept` says."""
        if ("part", kept) not in self._derived:
            self._distribution.team.meet("takes a triangle of a matrix")
            with self._distribution.team.in_lockstep():
                own = self._with_numbers(self._own)
                side = np.sign(own.indices - np.repeat(self.rows, np.diff(own.indptr)))
                keep = np.array([LOWER, DIAGONAL, UPPER])[side + 1] & kept > 0
                self._derived["part", kept] = self._relative(own.filtered(keep))
        return self._derived["part", kept]

    def _relative(self, own: Rows) -> "DistributedMatrix":
        matrix = assembled(own, self._distribution)
        matrix._statistics = self._statistics
        return matrix


# Where `sp.issparse` asks for an abstract class, at the root of SciPy's own, it accepts ours too.
for _root in [b for b in sp.csr_array.__mro__ if isinstance(b, ABCMeta) and b is not ABC][-1:]:
    _root.register(DistributedMatrix)


@dataclass(frozen=True)
class CsrArray:
    """The indptr, indices or data of a whole matrix. Only a compiled loop can read it."""

    matrix: DistributedMatrix
    name: str

    def __len__(self) -> int:
        return self.matrix.shape[0] + 1 if self.name == "indptr" else self.matrix.nnz

    shape = property(lambda self: (len(self),))
    size = property(len)

    @property
    def dtype(self) -> np.dtype[Any]:
        if self.name == "data":
            return self.matrix.dtype
        return np.dtype(np.int64 if self.name == "indptr" else index_type(self.matrix.shape[0]))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise out_of_scope(
            f"it uses the {self.name} of a distributed matrix other than to gather along rows",
            "write `for k in range(A.indptr[i], A.indptr[i + 1])` in a loop over rows i, in a "
            "decorated function that takes A; or use this rank's rows, `A.local`",
        )

    __getitem__ = __setitem__ = __iter__ = __array__ = __imul__ = __iadd__ = _refuse


def assembled(own: Rows, distribution: Distribution) -> DistributedMatrix:
    """Collective. A matrix that takes over rows that are known to be sound."""
    matrix = object.__new__(DistributedMatrix)
    matrix._take(own, distribution)
    return matrix


def is_sparse(value: Any) -> bool:
    return isinstance(value, DistributedMatrix) or sp.issparse(value)


def checked_rows(matrix: Any) -> Rows:
    if not sp.issparse(matrix) or isinstance(matrix, Distributed) or matrix.ndim != 2:
        raise TypeError(f"the rows must be a SciPy sparse matrix, not {type(matrix).__name__}")
    csr = matrix.tocsr()
    return Rows(*checked_arrays(csr.indptr, csr.indices, csr.data, csr.shape))


def _checked_numbers(rows: Any, count: int, size: int) -> np.ndarray:
    rows = np.asarray(rows)
    if rows.shape != (count,) or (count and rows.dtype.kind not in "iu"):
        raise ValueError(f"rows must be {count} integers, not {rows.dtype} of shape {rows.shape}")
    if count and (rows[0] < 0 or rows[-1] >= size or (rows[1:] <= rows[:-1]).any()):
        raise ValueError(f"rows must rise, from 0 or more to less than {size}")
    return rows
