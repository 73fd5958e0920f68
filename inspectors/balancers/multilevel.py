"""The "graph" method: Scotch cuts the graph, then the parts are levelled and their cut reduced."""

import numpy as np

from sparsetile.inspectors.balancers.annealing import annealed
from sparsetile.inspectors.balancers.levelling import levelled
from sparsetile.inspectors.balancers.problem import Problem
from sparsetile.inspectors.balancers.scotch import scotch_parts


def assign(problem: Problem) -> np.ndarray:
    owner = scotch_parts(problem, 0.0)
    if problem.parts == 1:
        return owner
    return annealed(problem, levelled(problem, owner, 0.0), 0.0)
