"""Bring every part under the limit, by the gentlest means that works."""

import numpy as np

from sparsetile.inspectors.balancers import greedy
from sparsetile.inspectors.balancers.problem import TOLERANCE, Problem
from sparsetile.inspectors.balancers.renaming import renamed_to_stay
from sparsetile.inspectors.balancers.repair import repaired
from sparsetile.inspectors.balancers.shedding import shed


def levelled(problem: Problem, start: np.ndarray, migration: float) -> np.ndarray:
    """An assignment near `start`, no heavier than it, and within the tolerance of greedy's."""
    if problem.peak(start) <= problem.limit:
        return start
    candidates = [
        start,
        shed(problem, start, migration),
        shed(problem, repaired(problem, start), migration),
    ]
    best = min(candidates, key=lambda owner: problem.score(owner, migration))
    if problem.peak(best) > problem.limit:
        # Packing afresh loses all locality, which only a clearly better balance is worth.
        packed = greedy.assign(problem)
        if problem.peak(best) > (1 + TOLERANCE) * problem.part_loads(packed).max():
            return renamed_to_stay(problem, packed)
    return best
