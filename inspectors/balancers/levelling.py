"""Load levelling: bring every part under the limit, by the gentlest means that works."""

import numpy as np

from sparsetile.inspectors.balancers import greedy
from sparsetile.inspectors.balancers.problem import TOLERANCE, Problem
from sparsetile.inspectors.balancers.renaming import renamed_to_stay
from sparsetile.inspectors.balancers.repair import repaired
from sparsetile.inspectors.balancers.shedding import shed

# Shedding scans a part again for each part that it fills, which is too slow beyond this.
_GROSS_OVERLOAD = 4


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
        packed = greedy.assign(problem)
        if problem.peak(best) > (1 + TOLERANCE) * problem.part_loads(packed).max():
            return renamed_to_stay(problem, packed)
    return best
