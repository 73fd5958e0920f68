"""Other libraries' own answers, for comparison."""

import functools
import threading
from types import ModuleType
from typing import Any

import numpy as np

from sparsetile.inspectors.balancers.greedy import greedy
from sparsetile.inspectors.balancers.problem import TOLERANCE, Problem, integer_weights
from sparsetile.inspectors.partitioners.metis import part_graph
from sparsetile.kernels.support.extras import require

# Mt-KaHyPar's seed and memory pool are global.
_LOCK = threading.Lock()


def metis(problem: Problem) -> np.ndarray:
    """Recursive bisection by METIS, with no repair."""
    pymetis = require("pymetis", "metis", 'balancing by "metis"')
    if problem.is_packing:
        return greedy(problem)
    owner = part_graph(
        pymetis,
        problem.parts,
        problem.indptr,
        problem.indices,
        vweights=problem.integer_loads(),
        eweights=integer_weights(problem.shared),
        recursive=True,
        options=pymetis.Options(seed=1),
    )
    return np.array(owner, np.int64)


def mtkahypar(problem: Problem) -> np.ndarray:
    """The hypergraph model, with no repair.

    Each task's data is one net, which joins it to its neighbours, and is paid for once for each
    other part that reads it.
    """
    library = require("mtkahypar", "mtkahypar", 'balancing by "mtkahypar"')
    if problem.is_packing:
        return greedy(problem)
    degrees = np.diff(problem.indptr)
    senders = np.flatnonzero(degrees)
    neighbours = np.split(problem.indices, problem.indptr[1:-1])
    nets = [[task, *neighbours[task].tolist()] for task in senders.tolist()]
    mean_bytes = np.add.reduceat(problem.shared, problem.indptr[senders]) / degrees[senders]
    # A net counts once for each part that it reaches, and that sum too must fit in 32 bits.
    reach = np.minimum(degrees[senders], problem.parts)
    weights = np.maximum(integer_weights(mean_bytes * reach) // reach, 1)
    loads = problem.integer_loads()
    with _LOCK:
        runtime = _runtime(library)
        context = runtime.context_from_preset(library.PresetType.DETERMINISTIC)
        context.set_partitioning_parameters(problem.parts, TOLERANCE, library.Objective.KM1)
        context.logging = False
        hypergraph = runtime.create_hypergraph(
            context, problem.size, len(nets), nets, loads.tolist(), weights.tolist()
        )
        return np.array(hypergraph.partition(context).get_partition(), np.int64)


@functools.cache
def _runtime(library: ModuleType) -> Any:
    """One thread, and no warnings. A process may initialise the library only once."""
    return library.initialize(1, False)
