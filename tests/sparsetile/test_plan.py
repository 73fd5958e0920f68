import copy
import functools
import math
import pickle
import types
from collections import defaultdict, deque
from dataclasses import replace

import numpy as np
import pytest
import sample_loops
from sample_loops import (
    TINY_TILES,
    assert_as_plain,
    assert_close,
    diffuse,
    fresh,
    gauss_seidel,
    jacobi,
    mesh,
    richardson,
    system,
)

from sparsetile import sparse_tile
from sparsetile.executors import inspections
from sparsetile.executors.log import Launch
from sparsetile.executors.program import Program
from sparsetile.plan import Plan
from sparsetile.runtime import changes

SHARED = np.zeros(400)
CALLS = 0

TRIES = {
    "plan": lambda plan: None,
    "tune": lambda plan: plan.tune(0.05),
    "rebalance": lambda plan: plan.rebalance(),
}


@pytest.mark.parametrize("attempt", TRIES)
def test_trying_a_function_changes_nothing_that_it_can_reach(attempt, capsys):
    total, kept, seen = 0.0, np.zeros(400), []

    @sparse_tile(**TINY_TILES)
    def busy(A, b, x, state, callback, append, random, notes=[]):  # noqa: B006
        global CALLS
        nonlocal total
        CALLS += 1
        callback(x)
        append(random.random())
        notes.append(len(notes))
        A.data *= 0.5
        for step in range(3):
            x += 0.1 * (b - A @ x)
            total += np.linalg.norm(x)
            print(step)
            SHARED[:] = b
            kept[:] = x
            state.named["x"][:] = b
            state.queue[0][:] = x
            callback(x)

    args, random = system(), np.random.default_rng(0)
    named, queue = defaultdict(list, x=np.zeros(400)), deque([np.zeros(400)])
    state = types.SimpleNamespace(named=named, queue=queue)
    state.itself = state
    plan = busy.plan(*args, state, lambda x: seen.append(x), seen.append, random)
    TRIES[attempt](plan)
    assert plan.report().executor != "python"
    assert_close(args, system())
    assert (CALLS, total, seen, busy.py_func.__defaults__) == (0, 0.0, [], ([],))
    assert not np.any([SHARED, kept, named["x"], queue[0]])
    assert random.random() == np.random.default_rng(0).random()
    assert capsys.readouterr().out == ""


def test_planning_takes_no_item_from_a_generator():
    @sparse_tile
    def weighted(A, b, x, weights):
        for weight in weights:
            x += weight * (b - A @ x)

    weights = (0.1 for _ in range(3))
    weighted.plan(*system(), weights)
    assert len(list(weights)) == 3


def test_planning_runs_no_loop_and_calling_inspects_nothing(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(Program, "run")
        plan = fresh(jacobi, **TINY_TILES).plan(*(args := system()), 5)
    monkeypatch.delattr(inspections, "inspect")
    monkeypatch.delattr(changes, "fingerprint")
    for sweeps in (5, 5, 0, 1, 70):
        assert_as_plain(jacobi, *args, sweeps, through=plan)


def test_made_up_scalars_do_not_stop_the_planning():
    @sparse_tile
    def logged(A, b, x):
        for _ in range(3):
            x += 0.1 * (b - A @ x)
            x *= 1 + 1e-3 * math.log(np.sum(x * x) - 60)

    args = system()
    args[2][:] += 10
    plan = logged.plan(*args)
    assert plan.report().executor != "python"
    assert_as_plain(logged, *args, through=plan)


@pytest.mark.parametrize("name", ["jacobi", "textbook_jacobi", "converge"])
def test_a_plan_keeps_its_snapshot_and_the_function_does_not(name):
    function, (A, b, x) = fresh(getattr(sample_loops, name)), system()
    plan, expected = function.plan(A, b, x, 3), function.py_func(A, b, x.copy(), 3)
    A.data *= 0.9
    A.indices[1] = 7
    for _ in range(2):
        assert_close(plan(A, b, x.copy(), 3), expected)
        assert_as_plain(function, A, b, x.copy(), 3)


def test_other_matrices_are_checked_as_usual():
    plan = fresh(jacobi).plan(*(own := system()), 3)
    for A, b, x in (system(seed=1), system(9), copy.deepcopy(own)):
        for _ in range(2):
            assert_as_plain(jacobi, A, b, x, 3, through=plan)
            A.data[0] += 1
        assert_as_plain(jacobi, *own, 3, through=plan)
    own[0].data = 2 * own[0].data
    assert_as_plain(jacobi, *own, 3, through=plan)


def test_a_changed_matrix_is_not_mixed_into_a_snapshot():
    A, b, x = system()
    plan = fresh(richardson).plan(A, b, x, 3)
    A.data *= 2
    with pytest.raises(ValueError, match="make a new plan"):
        plan(A, b + 0j, x + 0j, 3)


def test_a_change_that_planning_could_not_foresee():
    @sparse_tile
    def rescaled(A, b, x, when):
        for step in range(6):
            x += 0.1 * (b - A @ x)
            if step == when:
                A.data *= 0.5

    plan = rescaled.plan(*(args := system()), -1)
    for when in (-1, 2, -1, 3):
        assert_as_plain(rescaled, *args, when, through=plan)


def test_a_loop_that_writes_the_matrix_is_planned_on_a_copy():
    @sparse_tile
    def scale_rows(A, d):
        for i in range(A.shape[0]):
            for k in range(A.indptr[i], A.indptr[i + 1]):
                A.data[k] /= d[i]

    A, d, _ = system()
    plan = scale_rows.plan(A, d)
    assert plan.report().notes == []
    assert_close(A, system()[0])
    for _ in range(2):
        assert_as_plain(scale_rows, A, d, through=plan)


def test_bad_indices_raise_at_planning():
    A, b, x = system()
    A.indices[3] = 400
    with pytest.raises(IndexError, match="400"):
        jacobi.plan(A, b, x, 3)
    with pytest.raises(TypeError, match="sweeps"):
        jacobi.plan(A, b, x)


def test_source_is_python_with_each_kernel_and_product():
    source = jacobi.plan(*system(), 3).source
    compile(source, "<plan>", "exec")
    assert source.count("# ---- the loop at sample_loops.py") == 1
    assert source.count("# ---- a product") == 1


def test_order_is_that_in_which_the_rows_were_relaxed():
    A, b, x = system()
    assert jacobi.plan(A, b, x, 2).order is None
    for reorder in (False, True):
        plan = gauss_seidel.with_options(reorder=reorder, **TINY_TILES).plan(A, b, x, 2)
        order = plan.order
        assert sorted(order) == list(range(400))
        expected = gauss_seidel.py_func(A[order][:, order], b[order], x[order], 2)
        assert_close(plan(A, b, x.copy(), 2)[order], expected)


@pytest.mark.parametrize("executor", ["serial", "doall", "tiled"])
def test_check_accepts_real_schedules(executor):
    options = TINY_TILES | {"executor": executor}
    assert jacobi.with_options(**options).plan(*system(), 5).check()
    assert diffuse.with_options(**options).plan(*mesh(), 3).check()


def test_check_rejects_damaged_ones():
    plan = fresh(jacobi, **TINY_TILES).plan(*system(), 5)
    passes = plan._log.launches[0].program.passes
    schedule = passes[0].schedule
    passes[0] = passes[0]._replace(schedule=replace(schedule, task_waits=0 * schedule.task_waits))
    with pytest.raises(AssertionError):
        plan.check()
    passes.clear()
    with pytest.raises(AssertionError, match="no pass runs step 0"):
        plan.check()


def test_tune_adopts_what_measures_best(monkeypatch):
    def seconds_with(plan, limit, options):
        return 1 - 0.3 * (options.depth == 4) - 0.3 * (options.partitioner == "rectilinear")

    monkeypatch.setattr(Plan, "_seconds_with", seconds_with)
    plan = jacobi.with_options(**TINY_TILES).plan(*(args := system()), 12)
    best = plan.tune()
    assert (best["depth"], best["partitioner"]) == (4, "rectilinear")
    assert (plan.report().depth, plan.report().partitioner) == (4, "rectilinear")
    assert jacobi.with_options(**best).plan(*args, 12).report().depth == 4
    assert_as_plain(jacobi, *args, 12, through=plan)


def test_tune_ends_although_the_loop_would_not():
    plan = jacobi.with_options(**TINY_TILES).plan(*(args := system()), 10**15)
    assert plan.tune(0.2).keys() == {"executor", "partitioner", "tile_bytes", "depth"}
    assert_as_plain(jacobi, *args, 5, through=plan)


@pytest.mark.parametrize("seconds", [0, -1, np.nan, np.inf])
def test_tune_needs_a_budget(seconds):
    with pytest.raises(ValueError, match="seconds must be positive"):
        jacobi.plan(*system(), 3).tune(seconds)


@pytest.mark.parametrize("method", ["refine", "greedy"])
def test_rebalance_evens_out_the_measured_times(monkeypatch, method):
    def skewed(schedule):
        return np.where(schedule.task_tile % 3 == 0, 5.0, 1.0)

    def task_seconds(launch):
        return ((schedule, skewed(schedule)) for schedule, _ in launch.traces())

    plan = fresh(jacobi, **TINY_TILES).plan(*(args := system(40)), 4)
    plan(*args, 4)
    monkeypatch.setattr(Launch, "task_seconds", task_seconds)
    plan.rebalance(method)
    programs, run = [], Program.run
    monkeypatch.setattr(Program, "run", lambda *args: (programs.append(args[0]), run(*args)))
    assert_as_plain(jacobi, *args, 4, through=plan)
    (schedule,) = (each.schedule for program in programs for each in program.passes)
    loads = np.bincount(schedule.affinity[schedule.task_tile], skewed(schedule), minlength=3)
    assert loads.max() < 1.15 * loads.mean()


@pytest.mark.parametrize("executor", ["serial", "doall", "tiled"])
def test_rebalance_keeps_the_bits(executor):
    args = (*mesh(), 4)
    plan = diffuse.with_options(**TINY_TILES | {"executor": executor}).plan(*args)
    before = plan(*copy.deepcopy(args))
    for _ in range(2):
        plan.rebalance()
        assert (plan(*copy.deepcopy(args)) == before).all()
    with pytest.raises(ValueError, match="choose from"):
        plan.rebalance("best")


def test_a_plan_with_nothing_to_tile():
    A, b, x = system()
    plan = richardson.plan(A, b, x, 0)
    assert (plan.report().executor, plan.source, plan.order) == ("python", "", None)
    plan.tune(1)
    plan.rebalance()
    assert plan.check()
    assert_as_plain(richardson, A, b, x, 3, through=plan)


def test_a_plan_pickles_with_its_arguments():
    plan = jacobi.with_options(**TINY_TILES).plan(*(args := system()), sweeps=3)
    twin, args = pickle.loads(pickle.dumps((plan, args)))
    assert twin.report().tiles == plan.report().tiles
    assert_as_plain(jacobi, *args, 3, through=twin)


def test_a_plan_may_be_an_argument_of_another():
    @sparse_tile
    def smoothed(A, b, x, smooth):
        for _ in range(2):
            x += 0.1 * (b - A @ x)
            x[:] = smooth(A, b, x.copy())

    args = system()
    smooth = functools.partial(jacobi.plan(*args, 2), sweeps=2)
    plan = smoothed.plan(*args, smooth)
    plan.rebalance()
    assert_as_plain(smoothed, *args, smooth, through=plan)
