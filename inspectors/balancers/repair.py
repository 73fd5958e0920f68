"""The greedy repair for skewed loads (Menon, Bhatele, Fourestier, Kale and Pellegrini, 2014).

Single moves cannot separate heavy tasks that sit together, because no part has room for one. So
all tasks are seated again, heaviest first: a heavy task may then take the room of lighter ones,
which look for a seat later.
"""

import numpy as np

from sparsetile.inspectors.balancers.moves import Adjacency
from sparsetile.inspectors.balancers.problem import Problem
from sparsetile.kernels.backend.jit import compiled


def repaired(problem: Problem, start: np.ndarray) -> np.ndarray:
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
