"""Give tasks to parts by their measured loads and the bytes that they share."""

import importlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsetile.inspectors.balancers.arguments import checked_problem

# Each method is the function of its name in a module here, imported on first use.
METHODS = {
    "greedy": "greedy",
    "refine": "levelling",
    "graph": "scotch",
    "repartition": "scotch",
    "metis": "baselines",
    "mtkahypar": "baselines",
}


def balance(
    graph: Any,
    loads: ArrayLike,
    parts: int,
    *,
    previous: ArrayLike | None = None,
    method: str = "refine",
) -> np.ndarray:
    """Give each task to a part, so that the parts' loads are even.

    Parameters
    ----------
    graph : sparse matrix, shape (n, n)
        `graph[i, j]` is the bytes that task i shares with task j. The two directions add up.
    loads : array_like, shape (n,)
        The cost of each task, in any unit: finite and not negative.
    parts : int
        The number of parts. With more parts than tasks, some stay empty.
    previous : array_like of int, shape (n,), optional
        The part that each task is in now. Parts are then numbered so that the most tasks stay.
    method : str, default "refine"
        - "refine": few moves off overloaded parts, from `previous` or from consecutive runs.
        - "greedy": the heaviest task to the lightest part, whatever the communication.
        - "graph": little communication, and parts within 5% of the mean load (needs Scotch).
        - "repartition": the same, with a cost for each task that leaves its `previous` part.
        - "metis", "mtkahypar": those libraries' own answers, for comparison.

    Returns
    -------
    ndarray of int64, shape (n,)
        The part of each task.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from sparsetile import balance
    >>> chain = sp.eye_array(4, k=1)
    >>> balance(chain, [3, 1, 1, 1], 2, previous=[0, 0, 1, 1]).tolist()
    [0, 1, 1, 1]
    """
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"unknown balancing method {method!r}: choose from {', '.join(METHODS)}")
    problem, part_names = checked_problem(graph, loads, parts, previous)
    owner = getattr(importlib.import_module(f"{__name__}.{METHODS[method]}"), method)(problem)
    return part_names[problem.renamed_to_stay(owner)]
