"""Win back the communication that levelling lost, by simulated annealing on moves and swaps.

With a handful of tasks a part, nearly every single move breaks the limit, which stalls a search
that only goes downhill. Here a part may pass the limit for a while, at a rising price.
"""

import numpy as np

from sparsetile.inspectors.balancers.levelling import levelled
from sparsetile.inspectors.balancers.moves import (
    Adjacency,
    cut_change,
    excess_change,
    migration_change,
)
from sparsetile.inspectors.balancers.problem import Problem
from sparsetile.kernels.backend.jit import compiled, inlined

_STAGES = 32
_TRIALS_PER_TASK = 1000
# Bounds the time on large or dense graphs.
_MOST_EDGE_VISITS = 20_000_000
# First and last values, in bytes of the mean edge; the price is for one mean task of overload.
_TEMPERATURES = 0.6, 0.1
_OVERLOAD_PRICES = 8.0, 60.0


def annealed(problem: Problem, start: np.ndarray, migration: float) -> np.ndarray:
    """A cheaper or better balanced assignment, or else `start`."""
    edges = len(problem.indices)
    if edges == 0 or problem.parts == 1:
        return start
    trials = problem.size * min(_TRIALS_PER_TASK, _MOST_EDGE_VISITS / max(edges, problem.size))
    temperatures = problem.shared.mean() * np.geomspace(*_TEMPERATURES, _STAGES)
    temperatures[-2:] = 0.0
    prices = problem.shared.mean() / problem.loads.mean() * np.geomspace(*_OVERLOAD_PRICES, _STAGES)
    owner, origins, limit = start.copy(), problem.origins(start), problem.peak(start)
    # A generator of its own keeps the answer the same on every call and every rank.
    random_state = np.ones(1, np.uint64)
    for temperature, price in zip(temperatures, prices, strict=True):
        _run_stage(
            problem.adjacency,
            problem.loads,
            origins,
            owner,
            problem.part_loads(owner),
            (limit, migration, price, temperature),
            int(trials / _STAGES),
            random_state,
        )
    return problem.best(start, [levelled(problem, owner, migration)], migration)


@compiled
def _run_stage(
    adjacency: Adjacency,
    loads: np.ndarray,
    origins: np.ndarray,
    owner: np.ndarray,
    totals: np.ndarray,
    terms: tuple[float, float, float, float],
    trials: int,
    random_state: np.ndarray,
) -> None:
    limit, migration, price, temperature = terms
    for _ in range(trials):
        task = int(_uniform(random_state) * len(loads))
        partner = _random_neighbour(adjacency, task, random_state)
        source, target = owner[task], owner[partner]
        if source == target:
            continue
        swap = _uniform(random_state) < 0.5
        if swap:
            # Trading with the neighbour itself would leave their edge cut.
            partner = _random_neighbour(adjacency, partner, random_state)
            if owner[partner] != target:
                continue
        amount = loads[task] - (loads[partner] if swap else 0.0)
        cost = price * excess_change(totals[source], totals[target], amount, limit)
        cost += cut_change(adjacency, owner, task, target)
        cost += migration * migration_change(origins[task], source, target)
        owner[task] = target
        if swap:
            cost += cut_change(adjacency, owner, partner, source)
            cost += migration * migration_change(origins[partner], target, source)
        if cost <= 0.0 or _uniform(random_state) < np.exp(-cost / temperature):
            totals[source] -= amount
            totals[target] += amount
            if swap:
                owner[partner] = source
        else:
            owner[task] = source


@inlined
def _random_neighbour(adjacency: Adjacency, task: int, random_state: np.ndarray) -> int:
    """The task itself, if it has no neighbour."""
    indptr, indices, _ = adjacency
    degree = indptr[task + 1] - indptr[task]
    return indices[indptr[task] + int(_uniform(random_state) * degree)] if degree else task


@inlined
def _uniform(state: np.ndarray) -> float:
    """A number in [0, 1), from the top bits of a 64-bit linear congruential generator."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(24)) * 2.0**-40
