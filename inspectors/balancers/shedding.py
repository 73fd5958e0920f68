"""Move and swap tasks off the heaviest part, at the lowest cost for each unit of overload removed.

Every step lowers the load above the limit and leaves both parts lighter than the heavier was, so
the search ends and never makes the balance worse.
"""

from typing import NamedTuple

import numpy as np

from sparsetile.inspectors.balancers.moves import (
    Adjacency,
    cut_change,
    excess_change,
    migration_change,
)
from sparsetile.inspectors.balancers.problem import Problem
from sparsetile.kernels.backend.jit import compiled, inlined

_NOBODY = -1
# Swaps cost the square of a part's size to search, and parts of many tasks do well without them.
FEW_TASKS = 32
# Besides its neighbours' parts, a task considers this many of the lightest.
_LIGHT_PARTS = 16
# A scan of a large part yields a batch of steps, or the work would be quadratic.
_TASKS_PER_STEP = 256


class _Search(NamedTuple):
    loads: np.ndarray
    origins: np.ndarray
    owner: np.ndarray
    totals: np.ndarray
    # The tasks of each part, as doubly linked lists.
    first: np.ndarray
    after: np.ndarray
    before: np.ndarray
    # Scratch: the bytes that one task shares with each part. All zero between uses.
    bond: np.ndarray
    limit: float
    migration: float
    # Charged for each step, so that one useful step beats many free ones that do little.
    toll: float


def shed(problem: Problem, start: np.ndarray, migration: float) -> np.ndarray:
    search = _Search(
        loads=problem.loads,
        origins=problem.origins(start),
        owner=start.copy(),
        totals=np.zeros(problem.parts),
        first=np.full(problem.parts, _NOBODY),
        after=np.full(problem.size, _NOBODY),
        before=np.full(problem.size, _NOBODY),
        bond=np.zeros(problem.parts),
        limit=problem.limit,
        migration=migration,
        toll=problem.bytes_per_task / 2,
    )
    _enrol_all(search)
    totals, buffer = search.totals, np.empty(problem.size, np.int64)
    few = min(_LIGHT_PARTS, problem.parts)
    while totals[source := totals.argmax()] > problem.limit:
        tasks = buffer[: _list_members(search, source, buffer)]
        lightest = np.sort(np.argpartition(totals, few - 1)[:few])
        if not (
            _relieve(problem.adjacency, search, tasks, lightest, len(tasks) <= FEW_TASKS)
            or _relieve(problem.adjacency, search, tasks, np.arange(problem.parts), True)
        ):
            break
    return search.owner


def _relieve(
    adjacency: Adjacency, search: _Search, tasks: np.ndarray, far_parts: np.ndarray, swaps: bool
) -> bool:
    """Take the cheapest steps off the part that holds `tasks`. False if there is none."""
    prices, steps = np.full(len(tasks), np.inf), np.full((len(tasks), 2), _NOBODY)
    _price_steps(adjacency, search, tasks, far_parts, swaps, prices, steps)
    cheapest = np.argsort(prices, kind="stable")[: 1 + len(tasks) // _TASKS_PER_STEP]
    cheapest = cheapest[np.isfinite(prices[cheapest])]
    return _take_steps(search, tasks[cheapest], steps[cheapest])


@compiled
def _price_steps(
    adjacency: Adjacency,
    search: _Search,
    tasks: np.ndarray,
    far_parts: np.ndarray,
    swaps: bool,
    prices: np.ndarray,
    steps: np.ndarray,
) -> None:
    """For each task, its cheapest step: the part that it goes to, and who comes back, if anyone."""
    indptr, indices, shared = adjacency
    loads, origins, owner, totals, first, after, _, bond, limit, migration, toll = search
    for i, task in enumerate(tasks):
        source, begin, end = owner[task], indptr[task], indptr[task + 1]
        for k in range(begin, end):
            bond[owner[indices[k]]] += shared[k]
        inside = bond[source]
        for k in range(begin, end + len(far_parts)):
            if k < end:
                target = owner[indices[k]]
                if bond[target] == 0.0:
                    continue
            else:
                target = far_parts[k - end]
            leaving = toll + inside - bond[target]
            leaving += migration * migration_change(origins[task], source, target)
            bond[target] = 0.0
            if totals[target] >= limit:
                continue
            partner = _NOBODY
            while True:
                amount = loads[task] - (0.0 if partner == _NOBODY else loads[partner])
                relief = _relief(totals[source], totals[target], amount, limit)
                if relief > 0.0:
                    cost = leaving
                    if partner != _NOBODY:
                        owner[task] = target
                        cost += cut_change(adjacency, owner, partner, source)
                        cost += migration * migration_change(origins[partner], target, source)
                        owner[task] = source
                    price = cost / relief if cost > 0.0 else cost * relief
                    if price < prices[i]:
                        prices[i], steps[i, 0], steps[i, 1] = price, target, partner
                partner = first[target] if partner == _NOBODY else after[partner]
                if partner == _NOBODY or not swaps:
                    break


@compiled
def _take_steps(search: _Search, tasks: np.ndarray, steps: np.ndarray) -> bool:
    """Take those steps that still help when their turn comes."""
    taken = False
    for i, task in enumerate(tasks):
        source, target, partner = search.owner[task], steps[i, 0], steps[i, 1]
        amount = search.loads[task] - (0.0 if partner == _NOBODY else search.loads[partner])
        if _relief(search.totals[source], search.totals[target], amount, search.limit) > 0.0:
            _move(search, task, target)
            if partner != _NOBODY:
                _move(search, partner, source)
            taken = True
    return taken


@inlined
def _relief(source_load: float, target_load: float, amount: float, limit: float) -> float:
    """The overload that a step removes; zero if that could be mere rounding."""
    relief = -excess_change(source_load, target_load, amount, limit)
    return relief if relief > 1e-12 * source_load else 0.0


@inlined
def _move(search: _Search, task: int, target: int) -> None:
    source, before, after = search.owner[task], search.before[task], search.after[task]
    if before == _NOBODY:
        search.first[source] = after
    else:
        search.after[before] = after
    if after != _NOBODY:
        search.before[after] = before
    search.totals[source] -= search.loads[task]
    _enrol(search, task, target)


@inlined
def _enrol(search: _Search, task: int, part: int) -> None:
    head = search.first[part]
    if head != _NOBODY:
        search.before[head] = task
    search.first[part], search.before[task], search.after[task] = task, _NOBODY, head
    search.owner[task] = part
    search.totals[part] += search.loads[task]


@compiled
def _enrol_all(search: _Search) -> None:
    for task, part in enumerate(search.owner):
        _enrol(search, task, part)


@compiled
def _list_members(search: _Search, part: int, members: np.ndarray) -> int:
    count, task = 0, search.first[part]
    while task != _NOBODY:
        members[count] = task
        count, task = count + 1, search.after[task]
    return count
