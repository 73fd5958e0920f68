"""Move rows from ranks that took long to ranks that did not.

Each rank clumps its rows into tasks, which share its measured time by their entries. The graph of
all tasks is small, so one rank balances it.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.executors.mpi.team import Route
from sparsetile.inspectors.balancers import balance
from sparsetile.mpi.base import Distributed
from sparsetile.mpi.matrices import DistributedMatrix, assembled
from sparsetile.mpi.vectors import DistributedVector, wrapped
from sparsetile.partitioning import partition

_TASKS_PER_RANK = 64
_TASKS_PER_NEW_PART = 16
# What a row's vectors cost, in matrix entries.
_ROW_COST = 3


def rebalance(
    A: DistributedMatrix, *others: Distributed, seconds: float | None = None, tolerance: float = 0.1
) -> tuple[Any, ...]:
    """Move rows so that the ranks take equally long. Collective.

    Parameters
    ----------
    A : DistributedMatrix
        The matrix whose work is to be evened out.
    *others : DistributedMatrix or DistributedVector
        All that is used with `A`, and so must keep its rows on the same ranks.
    seconds : float, optional
        This rank's time. By default, what its tiles have taken with `A` since the last call,
        without the time spent waiting.
    tolerance : float, default 0.1
        If the slowest rank is within this fraction of the mean, nothing moves.

    Returns
    -------
    tuple
        `A` and the others: new objects if any row has moved, and else the arguments themselves.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import mpi
    >>> whole = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100)).tocsr()
    >>> A = mpi.scatter(whole)
    >>> x = mpi.scatter(np.ones(100), like=A)
    >>> A, x = mpi.rebalance(A, x)
    >>> float((A @ x).sum())
    202.0
    """
    if not isinstance(A, DistributedMatrix):
        raise TypeError(f"the first argument must be a DistributedMatrix, not {type(A).__name__}")
    team = A._distribution.team
    kinds = [(getattr(each, "shape", None), getattr(each, "dtype", None)) for each in others]
    with team.together(f"rebalances a matrix and {kinds}, with tolerance={tolerance}"):
        for other in others:
            if not isinstance(other, Distributed):
                raise TypeError(f"rebalance moves distributed data, not {type(other).__name__}")
            A._check_alike(other)
        measured = A._statistics.compute_seconds
        seconds = float(measured - A._seconds_weighed if seconds is None else seconds)
        if not (0 <= seconds < math.inf and tolerance >= 0):
            raise ValueError(f"seconds and tolerance must be 0 or more: not {seconds}, {tolerance}")
    A._seconds_weighed = measured
    times = team.stacked(seconds if len(A.rows) else 0.0)
    if times.max() <= (1 + tolerance) * times.mean():
        return A, *others
    destinations = _destinations(A, seconds)
    with team.in_lockstep():
        if not team.stacked((destinations != team.rank).any()).any():
            return A, *others
        route = Route(team, destinations)
        order = np.argsort(rows := route.send(A.rows))
        distribution = Distribution(team, rows[order], A.shape[0])
        moved = {id(each): _moved(each, route, order, distribution) for each in (A, *others)}
    return tuple(moved[id(each)] for each in (A, *others))


def even_parts(matrix: sp.csr_array, parts: int) -> np.ndarray:
    """A part for each row. Clumps are balanced after the partitioner, whose tolerance is wider."""
    if parts == 1 or matrix.shape[0] <= parts:
        return np.arange(matrix.shape[0]) % parts
    costs = np.diff(matrix.indptr) + _ROW_COST
    task = _tasks(matrix, costs, _TASKS_PER_NEW_PART * parts)
    graph = _between(task, matrix.indptr, matrix.indices, task.max() + 1)
    loads = np.bincount(task, costs)
    first = partition(graph, parts, weights=loads)
    return _balanced(graph, loads, parts, first, "graph")[task]


def _destinations(A: DistributedMatrix, seconds: float) -> np.ndarray:
    team, count, (indptr, indices, _) = A._distribution.team, len(A.rows), A._own
    costs = np.diff(indptr) + _ROW_COST
    with team.together("clumps its rows"):
        pattern = np.ones(len(indices), bool), indices, indptr
        own = sp.csr_array(pattern, (count, count + len(A._ghosts)))[:, :count]
        task = _tasks(own, costs, _TASKS_PER_RANK)
        loads = np.bincount(task, costs) * seconds / max(1, costs.sum())
    with team.in_lockstep():
        counts = team.stacked(len(loads))
        task_of_columns = A._with_ghosts(task + (first := counts[: team.rank].sum()))
        shared = _between(task_of_columns, indptr, indices, counts.sum())
        everything = team.swap({0: (shared[first : first + len(loads)], loads)})
    shares = []
    with team.together("balances the tasks"):
        if team.rank == 0:
            graphs, all_loads = zip(*everything.values(), strict=True)
            previous = np.repeat(np.arange(team.size), counts)
            problem = sp.vstack(graphs), np.concatenate(all_loads), team.size, previous
            shares = np.split(_balanced(*problem, "repartition"), np.cumsum(counts)[:-1])
    with team.in_lockstep():
        return team.swap(dict(enumerate(shares)))[0][task]


def _balanced(graph: Any, loads: np.ndarray, parts: int, previous: Any, method: str) -> np.ndarray:
    try:
        return balance(graph, loads, parts, previous=previous, method=method)
    except ImportError:  # no Scotch
        return balance(graph, loads, parts, previous=previous, method="refine")


def _tasks(matrix: sp.csr_array, costs: np.ndarray, most: int) -> np.ndarray:
    if len(costs) <= most:
        return np.arange(len(costs))
    return partition(matrix, most, weights=costs).astype(np.int64)


def _between(task: np.ndarray, indptr: Any, indices: Any, tasks: int) -> sp.csr_array:
    """How many entries join each two tasks. `task` is by column, and the rows come first."""
    task = task.astype(np.int32)
    heads = np.repeat(task[: len(indptr) - 1], np.diff(indptr))
    tails = task[indices[indptr[0] : indptr[-1]]]
    cut = heads != tails
    return sp.csr_array((np.ones(cut.sum()), (heads[cut], tails[cut])), (tasks, tasks))


def _moved(value: Any, route: Route, order: np.ndarray, distribution: Distribution) -> Any:
    if isinstance(value, DistributedVector):
        return wrapped(route.send(value.local)[order], distribution)
    leaving = value._with_numbers(value._own.chosen(route.order))
    arrived = leaving.delivered(route.team, route.counts_out, route.counts_in)
    return assembled(arrived.chosen(order), distribution)
