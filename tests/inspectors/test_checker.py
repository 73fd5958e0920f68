"""The checker accepts what the inspector makes, and rejects it once it is damaged."""

from dataclasses import replace

import numpy as np
import patterns
import pytest
import scipy.sparse as sp

from sparsetile import solvers, sparse_tile
from sparsetile.inspectors import inspection as inspecting
from sparsetile.inspectors.checking.checker import Checker, ScheduleError
from sparsetile.inspectors.ordering.blocking import Blocking
from sparsetile.inspectors.tiling.schedule import schedule_of
from sparsetile.inspectors.tiling.steps import Step
from sparsetile.kernels.chain import IterationOrder
from sparsetile.kernels.formats.rowwise import Rowwise
from sparsetile.kernels.formats.sliced import Sliced
from sparsetile.kernels.maps import Tables

OPTIONS = {"executor": "tiled", "tile_bytes": 6000, "threads": 2, "depth": 4}


@sparse_tile(**OPTIONS)
def jacobi(A, x):
    for _ in range(4):
        x -= 0.01 * (A @ x)


@sparse_tile(**OPTIONS)
def diffuse(edges, u, flux):
    for _ in range(2):
        for e in range(len(edges)):
            flux[edges[e, 0]] += u[edges[e, 1]]
            flux[edges[e, 1]] += u[edges[e, 0]]
        u += 0.1 * flux


def plan_of(kind):
    A = patterns.cloud(400)
    x = np.ones(400)
    if kind == "gather":
        return jacobi.plan(A, x)
    if kind == "scatter":
        return diffuse.plan(np.column_stack(sp.triu(A, 1).nonzero()), x, 0 * x)
    A = patterns.nodes(200, 2) if kind == "nodes" else A
    sweeps = solvers.loops.gauss_seidel.with_options(**OPTIONS)
    return sweeps.plan(A, x, 2 * x, 3, kind != "backward", kind == "backward", 1.0)


def parts_of(kind):
    plan = plan_of(kind)
    assert plan.check()
    launch = plan._log.launches[0]
    ((schedule, _, _),) = launch.program.passes
    assert schedule.tiles > 3
    return launch.scheduler.inspection, schedule, launch.steps


@pytest.fixture(params=["gather", "scatter", "forward", "backward", "nodes"], scope="module")
def parts(request):
    return parts_of(request.param)


def ancestors(schedule):
    found = []
    for task in range(len(schedule.task_step)):
        earlier = schedule.predecessors(task)
        found.append(set(earlier).union(*(found[other] for other in earlier)))
    return found


def without_wait(schedule, at):
    task_waits = schedule.task_waits - (schedule.task_waits > at)
    return replace(schedule, waits=np.delete(schedule.waits, at), task_waits=task_waits)


def test_no_waits_at_all(parts):
    inspection, schedule, steps = parts
    with pytest.raises(ScheduleError, match="dependence is broken"):
        Checker(inspection).check(replace(schedule, task_waits=0 * schedule.task_waits), steps)


def test_each_wait_is_missed_exactly_when_two_rows_then_race():
    """Against brute force on the user's own matrix."""
    inspection, schedule, steps = parts_of("gather")
    block = inspection.blocking.block_of_positions(400)[
        inspection.blocking.numberings[400].position
    ]
    task, (rows, columns) = schedule.task_of_blocks()[:, block], patterns.cloud(400).nonzero()
    needed = set(zip(task[:-1, columns].ravel(), task[1:, rows].ravel(), strict=True))
    checker, verdicts = Checker(inspection), []
    for at in range(len(schedule.waits)):
        damaged = without_wait(schedule, at)
        before = ancestors(damaged)
        verdicts.append(all(early in before[late] for early, late in needed))
        if verdicts[-1]:
            checker.check(damaged, steps)
        else:
            with pytest.raises(ScheduleError):
                checker.check(damaged, steps)
    assert not all(verdicts)


def test_tiles_that_did_not_grow(parts):
    inspection, _, steps = parts
    kinds = np.array([step.iteration_order for step in steps], np.int64)
    seeds = np.tile(np.arange(inspection.blocking.blocks) // 4, (len(steps), 1))
    with pytest.raises(ScheduleError, match="dependence is broken"):
        Checker(inspection).check(schedule_of(seeds, inspection.graph, kinds, None), steps)


@pytest.mark.parametrize(("change", "times"), [(-1, "0 times"), (1, "2 times")])
def test_a_block_left_out_or_run_twice(change, times):
    inspection, schedule, steps = parts_of("gather")
    ranges = schedule.ranges.copy()
    ranges[np.argmax((np.diff(ranges)[:, 0] > 1) & (ranges[:, 1] < ranges.max())), 1] += change
    with pytest.raises(ScheduleError, match=times):
        Checker(inspection).check(replace(schedule, ranges=ranges), steps)


def test_a_cycle(parts):
    inspection, schedule, steps = parts
    waits = np.full_like(schedule.waits, len(schedule.task_step) - 1)
    with pytest.raises(ScheduleError, match="for ever"):
        Checker(inspection).check(replace(schedule, waits=waits), steps)


def test_sweeps_fused_into_one_step():
    inspection, _, steps = parts_of("gather")
    fused = Step(0, steps[0].operations + steps[1].operations)
    serial = schedule_of(
        np.zeros((1, inspection.blocking.blocks), int), None, np.zeros(1, int), None
    )
    with pytest.raises(ScheduleError, match="dependence is broken"):
        Checker(inspection).check(serial, [fused])


@pytest.mark.parametrize("kind", ["forward", "nodes"])
def test_a_blocking_for_another_order(kind):
    inspection, schedule, steps = parts_of(kind)
    blocking = replace(inspection.blocking, sequences={400: np.arange(400)[::-1]})
    with pytest.raises(ScheduleError, match="their order"):
        Checker(replace(inspection, blocking=blocking)).check(schedule, steps)


def test_an_ordered_loop_taken_for_a_parallel_one():
    inspection, _, steps = parts_of("forward")
    with pytest.raises(ScheduleError, match="their order"):
        Checker(inspection).check_rows_keep_their_order(
            replace(steps[0].operations[0].call, iteration_order=IterationOrder.ANY)
        )


def new_plan(kind, executor="tiled"):
    """Of a new function, which has no inspections yet."""
    A, x = patterns.cloud(400), np.ones(400)
    # Unlike windows on the levels, these tiles are ordered by nothing but the sharing graph.
    options = OPTIONS | {"executor": executor, "partitioner": "rectilinear", "tile_bytes": 2000}
    if kind == "gather":
        return sparse_tile(jacobi.py_func, **options).plan(A, x)
    edges = np.column_stack(sp.triu(A, 1).nonzero())
    return sparse_tile(diffuse.py_func, **options).plan(edges, x, 0 * x)


LIES = {
    "nothing": lambda touches: replace(touches, offsets=np.full_like(touches.offsets, -32768)),
    "empty batches": lambda touches: replace(touches, starts=0 * touches.starts),
}


@pytest.mark.parametrize("layout", [Rowwise, Sliced])
@pytest.mark.parametrize("lie", LIES)
def test_a_layout_that_misreports_what_it_touches(layout, lie, monkeypatch):
    class Liar:
        takes = staticmethod(layout.takes)

        @staticmethod
        def build(*args):
            made = layout.build(*args)
            return replace(made, touches=LIES[lie](made.touches))

    monkeypatch.setattr(inspecting, "FORMATS", (layout,))
    assert new_plan("gather").check()
    monkeypatch.setattr(inspecting, "FORMATS", (Liar,))
    with pytest.raises(ScheduleError, match="dependence is broken"):
        new_plan("gather").check()


@pytest.mark.parametrize("lie", [LIES["nothing"], lambda touches: replace(touches, written=False)])
def test_tables_that_misreport_what_they_touch(lie, monkeypatch):
    real = Tables.touches
    monkeypatch.setattr(Tables, "touches", lambda *args: [*map(lie, real(*args))])
    with pytest.raises(ScheduleError, match="dependence is broken"):
        new_plan("scatter", "doall").check()


@pytest.mark.parametrize("kind", ["gather", "scatter"])
def test_positions_given_to_the_wrong_blocks(kind, monkeypatch):
    real = Blocking.block_of_positions
    monkeypatch.setattr(Blocking, "block_of_positions", lambda *args: real(*args) // 8 * 8)
    with pytest.raises(ScheduleError, match="dependence is broken"):
        new_plan(kind).check()


def test_an_entry_of_a_group_that_is_in_another_block():
    inspection, schedule, steps = parts_of("nodes")
    ((key, group),) = inspection.own_groups.items()
    strayed = replace(group, columns=np.append(np.int32(399), group.columns[1:]))
    with pytest.raises(ScheduleError, match="dependence is broken"):
        Checker(replace(inspection, own_groups={key: strayed})).check(schedule, steps)
