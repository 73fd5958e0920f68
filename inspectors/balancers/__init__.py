"""Give tasks to parts by their measured loads and the bytes that they share."""

import importlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsetile.inspectors.balancers.arguments import checked_problem
from sparsetile.inspectors.balancers.renaming import renamed_to_stay

# Each method is the function `assign` of a module here, imported on first use.
METHODS = {
    "greedy": "greedy",
    "refine": "refine",
    "graph": "multilevel",
    "repartition": "repartition",
    "metis": "metis",
    "mtkahypar": "mtkahypar",
}


def balance(
    graph: Any,
    loads: ArrayLike,
    parts: int,
    *,
    previous: ArrayLike | None = None,
    method: str = "refine",
) -> np.ndarray:
    """The part of each task, such that the parts' loads are even.

    `graph[i, j]` is the bytes that task `i` shares with task `j`, as a SciPy sparse matrix; the
    two directions add up. `loads[i]` is the cost of task `i`, in any unit. `previous` is the part
    that each task is in now. `method` is one of:

    - "refine": few moves off overloaded parts, starting from `previous` or from consecutive runs.
    - "greedy": the heaviest task to the lightest part, whatever the communication.
    - "graph": little communication, and parts within 5% of the mean load (needs Scotch).
    - "repartition": the same, with a cost for each task that leaves its `previous` part.
    - "metis", "mtkahypar": those libraries' own answers, for comparison.
    """
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"unknown balancing method {method!r}: choose from {', '.join(METHODS)}")
    problem, part_names = checked_problem(graph, loads, parts, previous)
    owner = importlib.import_module(f"{__name__}.{METHODS[method]}").assign(problem)
    return part_names[renamed_to_stay(problem, owner)]
