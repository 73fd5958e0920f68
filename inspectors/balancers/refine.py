"""The "refine" method: few moves off overloaded parts."""

import numpy as np

from sparsetile.inspectors.balancers.levelling import levelled
from sparsetile.inspectors.balancers.problem import Problem
from sparsetile.inspectors.balancers.shedding import FEW_TASKS

# The cost of a move, in units of all that the mean task shares. In small parts every task is on
# the boundary, so bytes only break ties. In large parts, that would pick the heaviest tasks from
# the interior, which saves few moves and multiplies the cut.
_MIGRATION_IN_SMALL_PARTS = 4.0
_MIGRATION_IN_LARGE_PARTS = 0.1


def assign(problem: Problem) -> np.ndarray:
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
