"""Multilevel partitioning and repartitioning by Scotch."""

import threading
from contextlib import ExitStack

import numpy as np

from sparsetile.inspectors.balancers import greedy
from sparsetile.inspectors.balancers.integers import integer_loads, integer_weights
from sparsetile.inspectors.balancers.problem import TOLERANCE, Problem
from sparsetile.kernels.support.extras import require

# Scotch's random generator is global.
_LOCK = threading.Lock()


def scotch_parts(problem: Problem, migration: float) -> np.ndarray:
    """Scotch's answer: afresh if `migration` is zero, and otherwise near `problem.previous`."""
    scotch = require("scotchpy", "scotch", 'balancing by "graph" or "repartition"')
    if problem.is_packing:
        return greedy.assign(problem)
    shared = integer_weights(problem.shared)
    owner = np.zeros(problem.size, np.int64)
    with _LOCK, ExitStack() as cleanup:
        graph, context, bound = scotch.Graph(), scotch.Context(), scotch.Graph()
        strategy = scotch.Strat()
        for handle in graph, context, bound, strategy:
            cleanup.callback(handle.exit)
        graph.build(
            verttab=problem.indptr,
            edgetab=problem.indices,
            velotab=integer_loads(problem),
            edlotab=shared,
        )
        # Left alone, Scotch pins a thread to each core and answers differently on each call.
        context.thread_spawn(1, None)
        scotch.common.random_seed(1)
        scotch.common.random_reset()
        context.bind_graph(graph, bound)
        bound._vertnbr = problem.size  # `bind_graph` omits this, and `part` reads it
        # Our levelling cuts less than STRATBALANCE does, which is also slow on dense graphs.
        if migration:
            flags = scotch.STRATQUALITY | scotch.STRATREMAP
            strategy.graph_map_build(flags, problem.parts, TOLERANCE)
            cost = migration / problem.shared.sum() * shared.sum()
            costs = np.full(problem.size, max(round(cost), 1))
            bound.repart(problem.parts, problem.previous, 1.0, costs, strategy, owner)
        else:
            strategy.graph_map_build(scotch.STRATQUALITY, problem.parts, TOLERANCE)
            bound.part(problem.parts, strategy, owner)
    if owner.min() < 0 or owner.max() >= problem.parts:
        raise RuntimeError("Scotch left a task without a part")
    return owner
