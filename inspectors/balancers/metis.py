"""The "metis" method, for comparison: recursive bisection by METIS, with no repair."""

import numpy as np

from sparsetile.inspectors.balancers import greedy
from sparsetile.inspectors.balancers.integers import integer_loads, integer_weights
from sparsetile.inspectors.balancers.problem import Problem
from sparsetile.kernels.support.extras import require


def assign(problem: Problem) -> np.ndarray:
    pymetis = require("pymetis", "metis", 'balancing by "metis"')
    if problem.is_packing:
        return greedy.assign(problem)
    _, owner = pymetis.part_graph(
        problem.parts,
        pymetis.CSRAdjacency(problem.indptr, problem.indices),
        vweights=integer_loads(problem),
        eweights=integer_weights(problem.shared),
        recursive=True,
        options=pymetis.Options(seed=1),
    )
    return np.array(owner, np.int64)
