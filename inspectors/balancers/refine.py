"""The "refine" method: few moves off overloaded parts."""

import numpy as np

from sparsetile.inspectors.balancers.levelling import levelled
from sparsetile.inspectors.balancers.problem import Problem

# The cost of a move, in units of all that a task shares: so high that bytes only break ties.
_MIGRATION = 4.0


def assign(problem: Problem) -> np.ndarray:
    if problem.parts == 1:
        return np.zeros(problem.size, np.int64)
    if problem.previous is None:
        return levelled(problem, _consecutive_runs(problem), 0.0)
    return levelled(problem, problem.previous, _MIGRATION * problem.bytes_per_task)


def _consecutive_runs(problem: Problem) -> np.ndarray:
    """Runs of about equal load. Tasks with close numbers are usually neighbours."""
    ends = np.cumsum(problem.loads)
    middles = (ends - problem.loads / 2) / ends[-1]
    return np.minimum((middles * problem.parts).astype(np.int64), problem.parts - 1)
