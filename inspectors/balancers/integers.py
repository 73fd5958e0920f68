"""Weights as the partitioning libraries need them: positive integers whose sums fit in 32 bits."""

import numpy as np

from sparsetile.inspectors.balancers.problem import Problem

_TOTAL = 2**24


def integer_weights(values: np.ndarray) -> np.ndarray:
    return np.maximum(np.rint(values / values.sum() * _TOTAL), 1).astype(np.int64)


def integer_loads(problem: Problem) -> np.ndarray:
    """The loads, with none above a part's share, which would leave a bisection without tasks.

    A task that heavy gets a part to itself whatever its load, so the others share the rest.
    """
    loads = integer_weights(problem.loads)
    descending = loads[problem.heaviest_first]
    rest = np.cumsum(descending[::-1])[::-1][: problem.parts]
    share = np.min(rest / np.arange(problem.parts, 0, -1))
    return np.minimum(loads, max(int(share), 1))
