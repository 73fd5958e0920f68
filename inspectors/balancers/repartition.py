"""The "repartition" method: as "graph", with a cost for each task that leaves its part."""

import numpy as np

from sparsetile.inspectors.balancers.annealing import annealed
from sparsetile.inspectors.balancers.levelling import levelled
from sparsetile.inspectors.balancers.problem import Problem
from sparsetile.inspectors.balancers.renaming import renamed_to_stay
from sparsetile.inspectors.balancers.scotch import scotch_parts

# The cost of a move, in units of all that the mean task shares.
_MIGRATION = 0.5


def assign(problem: Problem) -> np.ndarray:
    if problem.previous is None:
        raise ValueError('method "repartition" needs previous, the part that each task is in now')
    migration = _MIGRATION * problem.bytes_per_task
    proposal = renamed_to_stay(problem, scotch_parts(problem, migration))
    if problem.parts == 1:
        return proposal
    # Scotch evens out parts that are already under the limit, so after a small drift the old
    # assignment is often the better start.
    old, new = (levelled(problem, start, migration) for start in (problem.previous, proposal))
    return annealed(problem, problem.best(old, [new], migration), migration)
