"""The methods that start from a multilevel partition or repartition by Scotch."""

import threading
from contextlib import ExitStack

import numpy as np

from sparsetile.inspectors.balancers.annealing import annealed
from sparsetile.inspectors.balancers.greedy import greedy
from sparsetile.inspectors.balancers.levelling import levelled
from sparsetile.inspectors.balancers.problem import TOLERANCE, Problem, integer_weights
from sparsetile.kernels.support.extras import require

# The cost of a move, in units of all that the mean task shares.
_MIGRATION = 0.5

# Scotch's random generator is global.
_LOCK = threading.Lock()


def graph(problem: Problem) -> np.ndarray:
    """Scotch cuts the graph, then the parts are levelled and their cut reduced."""
    return annealed(problem, levelled(problem, _scotch_parts(problem, 0.0), 0.0), 0.0)


def repartition(problem: Problem) -> np.ndarray:
    """As "graph", with a cost for each task that leaves its part."""
    if problem.previous is None:
        raise ValueError('method "repartition" needs previous, the part that each task is in now')
    migration = _MIGRATION * problem.bytes_per_task
    proposal = problem.renamed_to_stay(_scotch_parts(problem, migration))
    # Scotch evens out parts that are already under the limit, so after a small drift the old
    # assignment is often the better start.
    old, new = (levelled(problem, start, migration) for start in (problem.previous, proposal))
    return annealed(problem, problem.best(old, [new], migration), migration)


def _scotch_parts(problem: Problem, migration: float) -> np.ndarray:
    """Scotch's answer: afresh if `migration` is zero, and otherwise near `problem.previous`."""
    scotch = require("scotchpy", "scotch", 'balancing by "graph" or "repartition"')
    if problem.is_packing:
        return greedy(problem)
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
            velotab=problem.integer_loads(),
            edlotab=shared,
        )
        # Left alone, Scotch pins a thread to each core and answers differently on each call.
        context.thread_spawn(1, None)
        scotch.common.random_seed(1)
        scotch.common.random_reset()
        context.bind_graph(graph, bound)
        bound._vertnbr = problem.size  # `bind_graph` omits this, and `part` reads it
        # Our levelling cuts less than STRATBALANCE does, which is also slow on dense graphs.
        flags = scotch.STRATQUALITY | (scotch.STRATREMAP if migration else 0)
        strategy.graph_map_build(flags, problem.parts, TOLERANCE)
        if migration:
            cost = migration / problem.shared.sum() * shared.sum()
            costs = np.full(problem.size, max(round(cost), 1))
            bound.repart(problem.parts, problem.previous, 1.0, costs, strategy, owner)
        else:
            bound.part(problem.parts, strategy, owner)
    if owner.min() < 0 or owner.max() >= problem.parts:
        raise RuntimeError("Scotch left a task without a part")
    return owner
