"""Scalars that a job computes for itself, exit tests that end it, and outputs from its tiles."""

import math
import operator
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from language import TILED, assert_same, compare, outcome, standard
from scipy.sparse.linalg import cg

from sparsetile import sparse_tile
from sparsetile.executors.program import Exited, Program
from sparsetile.inspectors.checking.checker import Checker, ScheduleError

TIERS = pytest.mark.parametrize("options", [TILED, {"strict": True}], ids=["packed", "in place"])


@pytest.fixture
def jobs(monkeypatch):
    """For each job, whether it ended at an exit."""
    exits, run = [], Program.run

    def noted(*args):
        exits.append(False)
        try:
            run(*args)
        except Exited:
            exits[-1] = True
            raise

    monkeypatch.setattr(Program, "run", noted)
    return exits


def descent(S, b, x, log, tolerance=0.0, most=12):
    for step in range(most):  # noqa: B007
        r = b - S @ x
        squared = r @ r
        if math.sqrt(squared) < tolerance:
            break
        alpha = squared / (r @ (S @ r))
        x += alpha * r
        log.append(squared)
    return step, r, alpha


def arguments(*more):
    return [standard("S"), standard("b"), standard("x"), [], *more]


def test_every_executor_computes_the_scalars():
    compare(descent)


@TIERS
def test_a_solve_ends_at_its_exit_and_repeats_nothing(jobs, options):
    tiled, (_, (*_, squares, _, _), _) = (
        sparse_tile(descent, **options),
        outcome(descent, arguments(0, 24)),
    )
    early = 0
    for squared in squares[1:]:
        args, jobs[:] = arguments(1.001 * math.sqrt(squared), 99), []
        assert_same(outcome(tiled, args), outcome(descent, args))
        assert len(jobs) <= 4
        assert not any(jobs[:-2])  # only the write-back follows
        early += jobs[-2]
    assert early == len(squares) - 1


@TIERS
def test_scipy_s_cg_takes_few_jobs_and_repeats_its_bits(jobs, options):
    tiled, args = sparse_tile(cg, **options), (standard("S"), standard("b"))
    first, _ = tiled(*args, rtol=0, maxiter=24)
    assert len(jobs) <= 6
    assert_same(first, cg(*args, rtol=0, maxiter=24)[0])
    assert (tiled(*args, rtol=0, maxiter=24)[0] == first).all()


def test_a_start_that_is_the_solution_runs_no_iteration(jobs):
    S, x = standard("S"), standard("x")
    found, info = sparse_tile(cg, **TILED)(S, S @ x, x)
    assert info == 0 and (found == x).all() and len(jobs) <= 3


@TIERS
@pytest.mark.parametrize("bad", [0, 3, 20])
def test_a_division_by_zero_is_raised_where_python_raises_it(options, bad):
    def divide(S, b, x, log, bad):
        try:
            for step in range(30):
                r = b - S @ x
                x += 0.1 * r
                alpha = 1e-9 / (float(r @ r) * (step - bad))
                x += alpha * r
                if not r @ r < math.inf or alpha > 1e300:
                    break
                log.append(step)
        except ZeroDivisionError:
            return step, r

    tiled = sparse_tile(
        divide, **options | {"strict": False, "executor": options.get("executor", "auto")}
    )
    assert_same(outcome(tiled, arguments(bad)), outcome(divide, arguments(bad)))


@sparse_tile(executor="serial")
def filled(S, x, first, second, kinds, function, out):
    for _ in range(1):
        x[:] = S @ x
        result = function(kinds[0](first.max()), kinds[1](second.sum()))
        out[:] = result
    return result


BINARY = operator.add, operator.sub, operator.mul, operator.truediv, max, min, np.maximum
REALS = st.floats() | st.floats(-4, 4)


@settings(max_examples=250, deadline=None, derandomize=True)
@given(REALS, REALS, st.tuples(*[st.sampled_from([float, np.float64, np.float32])] * 2), st.data())
def test_a_kernel_gets_the_very_scalar_that_python_finds(a, b, kinds, data):
    function = data.draw(st.sampled_from([*BINARY, np.minimum, mixed, powered, guarded]))
    x, second = standard("x"), np.zeros(len(standard("x")))
    second[7] = b
    args = standard("S"), x, np.full(len(x), a), second, kinds, function, np.zeros(len(x))
    try:
        expected, *_ = outcome(filled.py_func, args)
    except (ArithmeticError, ValueError) as error:
        with pytest.raises(type(error)):
            outcome(filled, args)
        return
    found, (*_, out), _ = outcome(filled, args)
    assert type(found) is type(expected)
    np.testing.assert_array_equal([found, out[0]], float(expected))


def mixed(a, b):
    return -np.sqrt(abs(a) + 0.1) / 3 + math.sqrt(b) * np.float32(0.3)


def powered(a, b):
    return abs(a) ** 0.5 + b**2 - a**-3


def guarded(a, b):
    return np.float32(0.3) * min(a, 0.1) / max(b, 1) + a * np.isinf(b) - b * math.isfinite(a)


def spelled_otherwise(S, b, x, log, tolerance, most):
    step, size = 0, math.inf
    while size > tolerance and step < most:
        r = b - S @ x
        squared = np.linalg.norm(r) ** 2
        alpha = squared / max(r @ (S @ r), 1e-300)
        if not np.isfinite(alpha) or math.isnan(squared):
            break
        x += alpha * r
        step, size = step + 1, squared**0.5
    return step, size, alpha


@TIERS
@pytest.mark.parametrize(("tolerance", "most", "scale"), [(0.1, 99, 1), (0, 14, 1), (0, 9, np.nan)])
def test_powers_guards_and_compound_tests_stay_in_the_job(jobs, options, tolerance, most, scale):
    args = arguments(tolerance, most)
    args[1] *= scale
    expected = outcome(spelled_otherwise, args)
    assert_same(outcome(sparse_tile(spelled_otherwise, **options), args), expected)
    assert len(jobs) <= 4 and (expected[0][0] > 8 or scale != 1)


@pytest.mark.parametrize("damage", ["dropped", "early", "inside a pass"])
def test_the_checker_follows_scalars(damage):
    plan = sparse_tile(descent, **TILED).plan(*arguments())
    launch = next(each for each in plan._log.launches if any(s.evaluation for s in each.steps))
    steps, passes, scheduler = [*launch.steps], launch.program.passes, launch.scheduler
    Checker(scheduler.inspection).check_passes(passes, steps)
    at = max(k for k, step in enumerate(steps) if step.evaluation and step.evaluation.arguments)
    if damage == "inside a pass":
        passes = scheduler.passes(steps, launch.program.choice)
    else:
        if damage == "early":
            steps[0] = replace(steps[0], evaluation=steps[at].evaluation)
        steps[at] = replace(steps[at], evaluation=None)
    with pytest.raises(ScheduleError, match=r"reduction|scalars"):
        Checker(scheduler.inspection).check_passes(passes, steps)


def powers(A, V, x, log):
    for k in range(len(V) - 1):
        V[k + 1] = A @ V[k]
        log.append(A @ (log[-1] if k else x))


def test_powers_are_stored_from_inside_the_tiles():
    compare(powers, depth=5)
    args = [standard(name) for name in ("A", "V", "x", "log")]
    (launch,) = sparse_tile(powers, **TILED).plan(*args)._traced().launches
    operations = [operation for step in launch.steps for operation in step.operations]
    assert sum(operation.output is not None for operation in operations) == 10
    assert len({slot for operation in operations for slot in operation.slots}) < 10


def test_a_long_list_of_powers_needs_no_more_buffers():
    def listed(A, x):
        found = [x]
        for _ in range(64):
            found.append(A @ found[-1])
        return found

    tiled, args = sparse_tile(listed, **TILED), [standard("A"), standard("x")]
    assert_same(outcome(tiled, args), outcome(listed, args))
    (launch,) = tiled.plan(*args)._traced().launches
    assert len({slot for step in launch.steps for op in step.operations for slot in op.slots}) < 5
    assert tiled.report().depth == 32


def test_but_not_where_a_loop_may_fail():
    def checked(A, V, x):
        for k in range(len(V) - 1):
            V[k + 1] = A @ V[k]
            for i in range(len(x)):
                x[i] = math.sqrt(2 - k + x[i] * 0)

    ours, theirs = ([standard(name) for name in "AVx"] for _ in range(2))
    for function, args in ((sparse_tile(checked, **TILED), ours), (checked, theirs)):
        with pytest.raises(ValueError, match=r"domain|nonnegative"):
            function(*args)
    assert_same(ours, theirs)
