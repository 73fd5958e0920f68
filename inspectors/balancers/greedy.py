"""The "greedy" method: the heaviest task goes to the lightest part, whatever it shares."""

import heapq

import numpy as np

from sparsetile.inspectors.balancers.problem import Problem


def greedy(problem: Problem) -> np.ndarray:
    order = problem.heaviest_first
    # Among equally loaded parts, the one with fewest tasks goes first.
    lightest = [(0.0, 0, part) for part in range(problem.parts)]
    chosen = []
    for load in problem.loads[order].tolist():
        total, count, part = lightest[0]
        heapq.heapreplace(lightest, (total + load, count + 1, part))
        chosen.append(part)
    owner = np.empty(problem.size, np.int64)
    owner[order] = chosen
    return owner
