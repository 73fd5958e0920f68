"""Load levelling: bring every part under the limit, by the gentlest means that works."""

import numpy as np

from sparsetile.inspectors.balancers.greedy import greedy
from sparsetile.inspectors.balancers.moves import Adjacency
from sparsetile.inspectors.balancers.problem import TOLERANCE, Problem
from sparsetile.inspectors.balancers.shedding import FEW_TASKS, shed
from sparsetile.kernels.backend.jit import compiled

# The cost of a move, in units of all that the mean task shares. In small parts every task is on
# the boundary, so bytes only break ties. In large parts, that would pick the heaviest tasks from
# the interior, which saves few moves and multiplies the cut.
_MIGRATION_IN_SMALL_PARTS = 4.0
_MIGRATION_IN_LARGE_PARTS = 0.1

# Shedding scans a part again for each part that it fills, which is too slow beyond this.
_GROSS_OVERLOAD = 4


def refine(problem: Problem) -> np.ndarray:
    """Few moves off overloaded parts."""
    if problem.parts == 1:
        return np.zeros(problem.size, np.int64)
    if problem.previous is None:
        return levelled(problem, _consecutive_runs(problem), 0.0)
    small = problem.size <= FEW_TASKS * problem.parts
    migration = _MIGRATION_IN_SMALL_PARTS if small else _MIGRATION_IN_LARGE_PARTS
    return levelled(problem, problem.previous, migration * problem.bytes_per_task)


def _consecutive_runs(problem: Problem) -> np.ndarray:
    """Runs of about equal load. Tasks with close numbers are usually neighbours."""
    ends = np.cumsum(problem.loads)
    middles = (ends - problem.loads / 2) / ends[-1]
    return np.minimum((middles * problem.parts).astype(np.int64), problem.parts - 1)


def levelled(problem: Problem, start: np.ndarray, migration: float) -> np.ndarray:
    """An assignment near `start`, no heavier than it, and within the tolerance of greedy's."""
    if problem.peak(start) <= problem.limit:
        return start
    rivals = [shed(problem, repaired(problem, start), migration)]
    if problem.peak(start) <= _GROSS_OVERLOAD * problem.limit:
        rivals.append(shed(problem, start, migration))
    best = problem.best(start, rivals, migration)
    if problem.peak(best) > problem.limit:
        # Packing afresh loses all locality, which only a clearly better balance is worth.
        packed = greedy(problem)
        if problem.peak(best) > (1 + TOLERANCE) * problem.part_loads(packed).max():
            return problem.renamed_to_stay(packed)
    return best


def repaired(problem: Problem, start: np.ndarray) -> np.ndarray:
    """The greedy repair for skewed loads (Menon, Bhatele, Fourestier, Kale and Pellegrini, 2014).

    Single moves cannot separate heavy tasks that sit together, because no part has room for one. So
    all tasks are seated again, heaviest first: a heavy task may then take the room of lighter ones,
    which look for a seat later.
    """
    owner = start.copy()
    state = owner, problem.part_loads(owner), np.zeros(problem.parts), np.zeros(problem.parts)
    _reseat(problem.adjacency, problem.loads, problem.heaviest_first, problem.limit, *state)
    return owner


@compiled
def _reseat(
    adjacency: Adjacency,
    loads: np.ndarray,
    heaviest_first: np.ndarray,
    limit: float,
    owner: np.ndarray,
    claimed: np.ndarray,
    seated: np.ndarray,
    bond: np.ndarray,
) -> None:
    """`seated` is each part's load so far; `claimed` adds its tasks that still wait their turn."""
    indptr, indices, shared = adjacency
    for task in heaviest_first:
        load, origin = loads[task], owner[task]
        if seated[origin] + load > limit:
            for k in range(indptr[task], indptr[task + 1]):
                bond[owner[indices[k]]] += shared[k]
            claimed[origin] -= load
            owner[task] = _best_seat(limit - load, claimed, seated, bond)
            claimed[owner[task]] += load
            for k in range(indptr[task], indptr[task + 1]):
                bond[owner[indices[k]]] = 0.0
        seated[owner[task]] += load


@compiled
def _best_seat(most: float, claimed: np.ndarray, seated: np.ndarray, bond: np.ndarray) -> int:
    """Of the parts with at most `most` seated: one that evicts nobody, then the best connected.

    If there is no such part, the one with the least seated.
    """
    best, best_rank = 0, (np.inf, 0.0, 0.0)
    for part in range(len(seated)):
        if seated[part] > most:
            rank = (2.0, seated[part], claimed[part])
        else:
            rank = (1.0 if claimed[part] > most else 0.0, -bond[part], claimed[part])
        if rank < best_rank:
            best, best_rank = part, rank
    return best
