"""From one rank that has the whole to all ranks, and back. Both are collective."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.executors.mpi.matrices import Rows, index_type
from sparsetile.executors.mpi.team import Route, Team
from sparsetile.mpi.base import Distributed
from sparsetile.mpi.matrices import DistributedMatrix, assembled, checked_rows, is_sparse
from sparsetile.mpi.migration import even_parts
from sparsetile.mpi.vectors import DistributedVector, checked_values, wrapped


def scatter(
    value: Any,
    like: Distributed | None = None,
    *,
    owners: Any = None,
    root: int = 0,
    comm: Any = None,
) -> Any:
    """Share out the root's sparse matrix or array. Collective.

    Parameters
    ----------
    value : SciPy sparse matrix or array_like
        On the root, a square matrix, or an array if `like` is given. What other ranks pass is
        ignored.
    like : DistributedMatrix or DistributedVector, optional
        Rows go where those of `like` are.
    owners : array_like of int, optional
        On the root, in place of `like`: a rank for each row of a matrix. With neither, rows go to
        parts that are even within 5% and have few entries between them.
    root : int, default 0
        The rank that has the value.
    comm : mpi4py.MPI.Comm, optional
        By default, `MPI.COMM_WORLD`. With `like`, the communicator of `like` is used.

    Returns
    -------
    DistributedMatrix or DistributedVector
        A matrix for a sparse matrix, and a vector for an array.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import mpi
    >>> whole = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100)).tocsr()
    >>> A = mpi.scatter(whole)
    >>> x = mpi.scatter(np.ones(100), like=A)
    >>> float((A @ x).sum())
    202.0
    """
    if like is not None and not isinstance(like, Distributed):
        raise TypeError(f"like must be a distributed matrix or vector, not {type(like).__name__}")
    team = Team.of(comm) if like is None else like._distribution.team
    source: Any = None
    with team.together(
        f"scatters from rank {root}, {'with' if like is not None else 'without'} like"
    ):
        if team.rank == _checked_root(root, team):
            source = _checked_source(value, like, owners)
            if like is None:
                owners = even_parts(sp.csr_array(value), team.size) if owners is None else owners
                _check_owners(owners := np.asarray(owners), value.shape[0], team.size)
    with team.in_lockstep():
        size, blank = team.from_root(None if source is None else _blank(source), root)
        source = blank if source is None else source
        if like is None:
            owners = owners.astype(np.int64) if team.rank == root else np.zeros(0, np.int64)
            distribution = Distribution(
                team, Route(team, owners).send(np.arange(len(owners))), size
            )
        else:
            distribution = like._distribution
        route = Route(team, np.full(len(distribution.rows), root))
        wanted = route.send(distribution.rows)
        if isinstance(source, Rows):
            own = source.chosen(wanted).delivered(team, route.counts_in, route.counts_out)
            return assembled(own, distribution)
        return wrapped(route.answer(source[wanted]), distribution)


def gather(value: Distributed, root: int | None = 0) -> Any:
    """Collect the whole of a distributed matrix or vector. Collective.

    Parameters
    ----------
    value : DistributedMatrix or DistributedVector
        What to collect.
    root : int or None, default 0
        The rank that gets it. With None, all do.

    Returns
    -------
    csr_array, ndarray or None
        The whole matrix or array on the root, and None elsewhere.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import mpi
    >>> whole = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100)).tocsr()
    >>> A = mpi.scatter(whole)
    >>> mpi.gather(A.diagonal(), root=None)[:3]
    array([4., 4., 4.])
    """
    if not isinstance(value, DistributedMatrix | DistributedVector):
        raise TypeError(f"gather takes a distributed matrix or vector, not {type(value).__name__}")
    team = value._distribution.team
    if root is None:
        if isinstance(value, DistributedVector):
            return value._distribution.gathered(value.local)
        return [gather(value, rank) for rank in range(team.size)][team.rank]
    with team.together(f"gathers {value.shape} of {value.dtype} on rank {root}"):
        _checked_root(root, team)
    with team.in_lockstep():
        route = Route(team, np.full(len(value.rows), root))
        order = np.argsort(route.send(value.rows))
        if isinstance(value, DistributedVector):
            result = route.send(value.local)[order]
            return result if team.rank == root else None
        own = value._with_numbers(value._own)
        rows = own.delivered(team, route.counts_out, route.counts_in).chosen(order)
    return sp.csr_array(rows[::-1], value.shape) if team.rank == root else None


def _checked_root(root: Any, team: Team) -> int:
    if not isinstance(root, int | np.integer) or not 0 <= root < team.size:
        raise ValueError(f"root must be a rank, from 0 to {team.size - 1}, not {root!r}")
    return int(root)


def _checked_source(value: Any, like: Any, owners: Any) -> Rows | np.ndarray:
    if like is not None and owners is not None:
        raise TypeError("give like or owners, not both")
    if is_sparse(value):
        rows = checked_rows(value)
        if value.shape[0] != value.shape[1] or not value.shape[0]:
            raise ValueError(f"the matrix must be square and not empty, not of shape {value.shape}")
        indices = rows.indices.astype(index_type(value.shape[0]), copy=False)
        source: Any = rows._replace(indices=indices)
    elif like is None:
        kind = type(value).__name__
        raise TypeError(f"the root must give a sparse matrix, or an array and `like`: not {kind}")
    else:
        value = source = checked_values(np.asarray(value))
    if like is not None and value.shape[0] != like.shape[0]:
        raise ValueError(f"it has {value.shape[0]} rows, but like has {like.shape[0]}")
    return source


def _check_owners(owners: np.ndarray, rows: int, ranks: int) -> None:
    if owners.shape != (rows,) or owners.dtype.kind not in "iu":
        raise ValueError(f"owners must be {rows} integers, not {owners.dtype} of {owners.shape}")
    if owners.min() < 0 or owners.max() >= ranks:
        raise ValueError(f"owners must be ranks, from 0 to {ranks - 1}")


def _blank(source: Rows | np.ndarray) -> tuple[int, Any]:
    """The number of rows, and the same kind of thing with none."""
    if isinstance(source, Rows):
        return len(source.indptr) - 1, source.chosen(np.zeros(0, np.int64))
    return len(source), source[:0]
