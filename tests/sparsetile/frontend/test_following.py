"""The interpreter steps into calls, and what it finds there means what it does in plain Python."""

import functools
import logging
import math
import time
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import scipy
import scipy.sparse as sp
from language import TILED, N, arguments_of, assert_same, compare, outcome, program, standard
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from sparsetile import TilingError, sparse_tile
from sparsetile.executors.program import Program


def size_of(v, kind="sum"):
    if kind == "sum":
        return np.abs(v).sum()
    return np.abs(v).max()


def smooth(A, b, x, sweeps=2):
    for _ in range(sweeps):
        x += 0.1 * (b - A @ x)
    return x


def v_cycle(levels, b, x):
    (A, P), coarser = levels[0], levels[1:]
    smooth(A, b, x)
    if coarser:
        residual = P.T @ (b - A @ x)
        x += 0.1 * (P @ v_cycle(coarser, residual, np.zeros_like(residual)))
    return smooth(A, b, x, sweeps=1)


@program(depth=4)
def test_a_helper_with_a_branch_in_an_exit_test(A, b, x):
    for k in range(30):
        x = b + 0.1 * (A @ x)
        if k > 2 and size_of(b + 0.1 * (A @ x) - x, "max") < 1e-3:
            break
    return k, x


def test_recursion():
    def solve(levels, b, x):
        for _ in range(3):
            v_cycle(levels, b, x)

    A, P = standard("A"), standard("P")
    compare(solve, levels=[(A, P), (sp.csr_array(P.T @ A @ P), None)], depth=2)


@program
def test_what_is_evaluated_before_a_call_does_not_see_it(A, b, x, y):
    for _ in range(3):
        y = 2 * x + smooth(A, b, x) - x
        y[:] += smooth(A, b, y) if y.sum() > 0 else smooth(A, x, b)
        x *= 0.1 * (x.max() or size_of(smooth(A, b, x)))
    return y


@program
def test_closures_lambdas_and_partials(A, b, x):
    count, last = 0, None

    def rate(v, *more, scale=1.0, **unused):
        nonlocal count, last
        count, last = count + 1, scale * (A @ v) - sum(w for w in more)
        return last

    halved = functools.partial(rate, scale=0.5, ignored=3)
    for _ in range(3):
        x = x - 0.1 * halved(x, b, x) + (lambda v: 0.01 * count * v)(last)
    return x, count, last


class Heat(SimpleNamespace):
    @property
    def flux(self):
        return self.A @ self.u

    @staticmethod
    def limited(u):
        return np.minimum(u, 1.2)

    def advance(self, dt):
        self.u = self.limited(self.u - dt * self.flux)
        self.time += dt

    def __matmul__(self, v):
        return self.A @ v + self.time * v

    def __call__(self, v):
        return -(self @ v)


def test_methods_properties_and_operators():
    def run(heat, x):
        for heat.step in range(40):
            heat.advance(0.1)
            x += 0.01 * heat(heat.u)
        return heat.u

    heat = Heat(A=standard("A"), u=standard("u"), time=0.0)
    compare(run, heat=heat, depth=16)


def test_a_vector_that_a_closure_keeps():
    def keeper(v):
        kept = 2 * v
        return lambda: kept

    def run(A, x, log):
        for _ in range(3):
            x = A @ x
            log.append(keeper(x))
        return [get() for get in log]

    args = arguments_of(run)
    assert_same(outcome(sparse_tile(run, **TILED), args)[0], outcome(run, args)[0])


@program
def test_vectors_in_lists_and_tuples(A, x):
    def pair(v):
        return v, A @ v

    kept = [x]
    for _ in range(5):
        same, new = pair(kept[-1])
        kept.append(0.1 * new)
        same += 1
        kept = kept[-2:]
        x = sum(0.5 * v for v in kept) + [2 * v for v in kept][0]  # noqa: RUF015
    return kept, x


class Oven(SimpleNamespace):
    def cool(self, v):
        self.T, self.dot = self.T / 2, self.cool
        return v

    @property
    def heat(self):
        return self.stored

    @heat.setter
    def heat(self, v):
        self.stored = 2 * v

    def __mul__(self, other):
        self.T += 1
        return NotImplemented


class Mirror:
    def __rmul__(self, other):
        return other.T


def test_no_operand_is_read_after_a_call_that_follows_it():
    def run(A, x, oven):
        def reused(c):
            x[:] = 0.1 * c * (A @ x)
            return x

        oven.dot = np.negative
        for _ in range(3):
            x[:] = oven.T * oven.cool(A @ x) / 8
            oven.heat = oven.dot(oven.cool(x)) + sum([reused(c) for c in (1, 2)])
            x += oven.heat * (oven * mirror) / 50

    mirror = Mirror()
    compare(run, oven=Oven(T=4.0))


def test_a_proxy_sees_the_vector_that_its_object_was_given():
    def run(A, x):
        proxy = weakref.proxy(holder := Oven(x=x))
        for _ in range(3):
            holder.x = 0.1 * (A @ proxy.x) + isinstance(proxy, Oven)
        return holder.x

    compare(run, untiled=None)


def test_a_helper_s_late_branch_keeps_the_bits_of_the_kernels():
    def rate(A, v, k):
        return (0.37 * A) @ v + v**1.7 if k > 4 else A @ v

    def run(A, x, log):
        for k in range(8):
            x = abs(x - 0.05 * rate(A, x, k))
            log.append(k)
        return x

    tiled, args = sparse_tile(run), arguments_of(run, log=[])
    assert np.array_equal(tiled(*args), tiled.with_options(executor="serial")(*args))


def test_a_clock_round_an_inner_loop_waits_for_it(monkeypatch):
    def run(A, x, log):
        for _ in range(2):
            for _ in range(3):
                x = A @ x
            log.append(time.perf_counter())

    ends, run_job = [], Program.run
    monkeypatch.setattr(Program, "run", lambda *a: (run_job(*a), ends.append(time.perf_counter())))
    sparse_tile(run, **TILED)(standard("A"), standard("x"), log := [])
    assert ends[0] < log[0] < ends[1] < log[1]


def checked_log(value):
    try:
        return math.log(value)
    except ValueError:
        return -1.0


@program(untiled=None)
def test_an_error_that_a_callee_catches(A, x, log):
    for k in range(6):
        x = 0.2 * (A @ x)
        log.append(checked_log(x @ x - k))


@pytest.mark.parametrize("options", [TILED, {}])
def test_an_error_in_a_callee_leaves_what_plain_python_leaves(options):
    def guarded(x, log):
        x *= 2
        log.append(len(log))
        if x @ x > 1e5:
            raise OverflowError("too large")

    def run(A, x, log):
        for _ in range(50):
            x += 0.01 * (A @ x)
            guarded(x, log)

    states = []
    for function in (run, sparse_tile(run, **options)):
        states.append(args := [standard("A"), standard("x"), []])
        with pytest.raises(OverflowError, match="too large"):
            function(*args)
    assert_same(*states)


def operators_of(A, U):
    op, upper = aslinearoperator(A), aslinearoperator(U)
    of_functions = LinearOperator(A.shape, lambda v: U @ v, lambda v: U.T @ v, dtype=float)
    return [op, of_functions, op + upper, op @ of_functions, 0.5 * op, upper**2, upper.T, upper.H]


@pytest.mark.parametrize("number", range(8))
def test_linear_operators_lead_to_their_matrices(number):
    def run(A, U, x, X):
        op = operators_of(A, U)[number]
        for _ in range(3):
            x = 0.1 * (op @ x) + 0.01 * op.rmatvec(x) + 0.01 * op.T.dot(x) - 0.01 * (-op)(x)
            x += 0.01 * (op * x.reshape(-1, 1))[:, 0]
        return x

    # Since SciPy 1.18, a power starts with a copy that only plain Python can make.
    is_partly_plain = number == 5 and np.lib.NumpyVersion(scipy.__version__) >= "1.18.0"
    compare(run, untiled=None if is_partly_plain else False)


@program(depth=3)
def test_calls_that_touch_no_array(A, b, x):
    for k in range(3):
        began = time.perf_counter()
        weight = 0.1 / np.linalg.norm([1.0, k]) * np.finfo(x.dtype).eps ** 0
        if isinstance(x, np.ndarray) and not callable(A) and sp.issparse(A) and began > 0:
            x = b + getattr(A, "missing", weight) * (A @ x)
    return x


def test_log_records_come_in_order_with_their_lines(caplog):
    logger = logging.getLogger("solver")

    def run(A, x):
        for k in range(4):
            x = 0.1 * (A @ x)
            logger.info("step %d: %.3f", k, x @ x)
            logger.debug("not shown: %s", x)

    records = []
    for function in (run, sparse_tile(run, **TILED, strict=True)):
        with caplog.at_level(logging.INFO, "solver"):
            function(standard("A"), standard("x"))
        records.append([(r.getMessage(), r.lineno, r.funcName) for r in caplog.records])
        caplog.clear()
    assert records[0] == records[1] and len(records[0]) == 4


def test_a_progress_bar_ends_nothing():
    tqdm = pytest.importorskip("tqdm")

    def run_with(A, x, bar):
        for _ in bar:
            x = 0.1 * (A @ x)
            bar.set_description("busy")
        return x

    def until_full(A, x, bar):
        while bar.n < 5:
            x = 0.1 * (A @ x)
            bar.update(1)
        return x

    args = standard("A"), standard("x")
    found = sparse_tile(until_full, **TILED)(*args, tqdm.tqdm(total=5))
    assert_same(found, until_full(*args, tqdm.tqdm(total=5)))
    A, x, tiled = standard("A"), standard("x"), sparse_tile(run_with, **TILED, strict=True)
    assert_same(tiled(A, x, tqdm.trange(5)), run_with(A, x, tqdm.trange(5)))
    assert tiled.report().depth == 5


def wrapped(function):
    @functools.wraps(function)
    def wrapper(*args, **keywords):
        with np.errstate(over="ignore"):
            return function(*args, **keywords)

    return wrapper


@pytest.mark.parametrize("inner", [smooth, wrapped(smooth), sparse_tile(smooth)])
def test_the_loop_may_stand_in_a_callee(inner):
    def outer(A, b):
        x = inner(A, b, np.zeros(N), sweeps=6)
        return x / np.linalg.norm(x)

    args, tiled = arguments_of(outer), sparse_tile(outer, **TILED)
    assert_same(tiled(*args), outer(*args))
    assert tiled.report().depth == tiled.plan(*args).report().depth == 6


def watched(A, x, watch):
    for k in range(6):
        x = 0.1 * (A @ x)
        if k % 2:
            watch(x)
    return x


def test_the_report_counts_each_break_and_a_plan_agrees():
    tiled, args = sparse_tile(watched, **TILED), (standard("A"), standard("x"), np.sort)
    assert "not been called" in tiled.report().reason
    tiled(*args)
    report = tiled.report()
    (note,) = report.notes
    assert (report.tier, note["source"], note["count"]) == ("packed", "watch(x)", 3)
    assert note["place"] == f"test_following.py:{watched.__code__.co_firstlineno + 4}"
    assert note["remedy"] in " ".join(str(report).split())


def test_a_plan_sees_past_plain_python_that_makes_its_arrays():
    def run(A, b, steps):
        if steps > 0:
            half = sp.csr_array(A / 2)
            x = half @ b
            for _ in range(steps):
                x = np.sort(half @ x) + b
            return x

    tiled, args = sparse_tile(run, **TILED), (standard("A"), standard("b"), 4)
    planned = tiled.plan(*args).report()
    tiled(*args)
    assert planned.executor == "tiled"
    assert planned.notes == tiled.report().notes != []


def test_a_plan_that_must_run_some_iterations_writes_no_file(tmp_path):
    def run(A, x, folder):
        for k in range(3):
            y = np.sort(x)
            x = A @ y
            np.save(f"{folder}/{k}", x)
        np.save(f"{folder}/last", x)

    report = sparse_tile(run, **TILED).plan(standard("A"), standard("x"), str(tmp_path)).report()
    assert report.executor == "tiled" and not [*tmp_path.iterdir()]


def test_a_plan_of_scipy_s_own_solver():
    tiled, args = sparse_tile(cg, **TILED), (standard("S"), standard("b"))
    plan = tiled.plan(*args)
    assert plan.report().tier == "packed" and plan.check()
    assert_same(plan(*args), cg(*args))


def test_no_handler_swallows_the_error_of_strict():
    def forgiving(A, x):
        try:
            return watched(A, x, np.sort)
        except Exception:
            return None

    with pytest.raises(TilingError):
        sparse_tile(forgiving, strict=True)(standard("A"), standard("x"))


def test_strict_raises_at_the_first_break():
    A, x = standard("A"), standard("x")
    with pytest.raises(TilingError, match="it calls watch") as raised:
        sparse_tile(watched, strict=True)(A, x, np.sort)
    assert raised.value.source == "watch(x)"
    assert_same(sparse_tile(watched, strict=True)(A, x, size_of), watched(A, x, size_of))
