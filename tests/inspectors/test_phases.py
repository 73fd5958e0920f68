"""A split schedule must keep every dependence that the ranks' results rest on."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparsetile.inspectors.distributed.phases import hops_from, phases_of, restricted
from sparsetile.inspectors.tiling.schedule import grown, schedule_of


def ancestors(schedule):
    found = []
    for task in range(len(schedule.task_step)):
        found.append({a for p in schedule.predecessors(task) for a in (p, *found[p])})
    return found


def tasks_of(schedule):
    return {
        (schedule.task_step[task], block): task
        for task in range(len(schedule.task_step))
        for first, last in schedule.ranges[slice(*schedule.task_ranges[task : task + 2])]
        for block in range(first, last)
    }


@pytest.mark.parametrize("seed", range(8))
def test_phases_keep_all_dependences(seed):
    rng, blocks, steps = np.random.default_rng(seed), 40, 5
    near = abs(np.subtract.outer(*[np.arange(blocks)] * 2))
    links = (near <= 1) | ((near <= 3) & (rng.random(near.shape) < 0.2))
    graph = sp.csr_array(links := links | links.T)
    graph.indptr = graph.indptr.astype(np.int64)
    kinds = np.zeros(steps, np.int64)
    seeds = np.tile(rng.permutation(8)[np.arange(blocks) // 5], (steps, 1))
    whole = schedule_of(grown(seeds, graph, kinds), graph, kinds, None)
    nearest = np.maximum(0, np.arange(blocks) - 34)
    reaches = tuple(rng.integers(0, 4, steps))

    early, late = phases_of(reaches, nearest, hops_from(graph, nearest > 0))
    assert early.any() and not (early & late).any()
    assert (early | late)[nearest <= np.array(reaches)[:, None]].all()
    assert not (early | late)[:, nearest > 3].any()
    assert not (early @ links)[:, nearest > 0].any()

    for kept, follows in ((early, late), (late, np.zeros_like(late))):
        schedule = restricted(whole, kept, graph)
        task, before = tasks_of(schedule), ancestors(schedule)
        assert set(task) == set(map(tuple, np.argwhere(kept)))
        for step, block in task:
            assert not follows[:step, links[block]].any()
            for other in np.argwhere(kept[:step] & links[block]):
                assert task[tuple(other)] in before[task[step, block]]
