"""Ctrl-C ends a long call, and leaves the arrays as they were after some whole iteration."""

import os
import signal
import threading

import numpy as np
import pytest
from sample_loops import TINY_TILES, assert_as_plain, assert_close, fresh, jacobi, system

from sparsetile import sparse_tile
from sparsetile.executors import inspections, thread_pool
from sparsetile.executors.interrupts import Interrupts
from sparsetile.executors.pace import Pace
from sparsetile.executors.program import Program
from sparsetile.kernels.backend import convention

FOR_EVER = 10**15


@pytest.fixture(autouse=True)
def default_handler():
    """A shell's background jobs start with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press():
    signal.raise_signal(signal.SIGINT)


def press_during(monkeypatch, owner, name, number=1):
    """Ctrl-C as this function is called for the `number`th time. Returns the list of its calls."""
    original, calls = getattr(owner, name), []

    def pressed(*args, **keywords):
        calls.append(args)
        if len(calls) == number:
            press()
        return original(*args, **keywords)

    monkeypatch.setattr(owner, name, pressed)
    return calls


@sparse_tile
def repeated(A, b, x, count, sweeps):
    for _ in range(sweeps):
        count += 1.0
        x += 1e-5 * (b - A @ x)


@sparse_tile
def watched(A, b, x, count, sweeps):
    for _ in range(sweeps):
        count += 1.0
        if np.linalg.norm(x) < 0:
            break
        x += 1e-5 * (b - A @ x)


@sparse_tile
def with_plain_python(A, b, x, count, sweeps):
    for _ in range(sweeps):
        count += 1.0
        os.getpid()
        x += 1e-5 * (b - A @ x)


def assert_whole_iterations(function, A, b, start, x, count):
    assert (count == count[0]).all()
    function.py_func(A, b, start, np.zeros_like(count), int(count[0]))
    assert_close(x, start)


@pytest.mark.parametrize("launch", [1, 2, 3, 4])
@pytest.mark.parametrize("function", [repeated, watched, with_plain_python])
def test_it_waits_for_the_end_of_an_iteration(monkeypatch, function, launch):
    (A, b, x), count = system(), np.zeros(400)
    start = x.copy()
    launches = press_during(monkeypatch, Program, "run", launch)
    with pytest.raises(KeyboardInterrupt):
        fresh(function, **TINY_TILES)(A, b, x, count, FOR_EVER)
    assert len(launches) <= launch + 2
    assert count[0] > 0
    assert_whole_iterations(function, A, b, start, x, count)


@pytest.mark.parametrize("function", [repeated, watched])
def test_a_signal_at_any_moment(function):
    function = function.with_options(**TINY_TILES)
    for delay in (0.001, 0.01, 0.03, 0.05):
        (A, b, x), count = system(), np.zeros(400)
        function(A, b, x.copy(), count.copy(), 600)
        start, timer = x.copy(), threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            function(A, b, x, count, FOR_EVER)
        timer.join()
        assert_whole_iterations(function, A, b, start, x, count)


def test_an_inspection_is_abandoned_at_once(monkeypatch):
    function, (A, b, x) = fresh(jacobi, **TINY_TILES), system()
    start = x.copy()
    press_during(monkeypatch, inspections, "inspect")
    with pytest.raises(KeyboardInterrupt):
        function(A, b, x, 5)
    assert (x == start).all()
    assert_as_plain(function, A, b, x, 5)


def test_but_not_in_the_middle_of_an_iteration(monkeypatch):
    (A, b, x), count = system(), np.zeros(400)
    start = x.copy()
    press_during(monkeypatch, inspections, "inspect", 2)
    with pytest.raises(KeyboardInterrupt):
        fresh(with_plain_python, **TINY_TILES)(A, b, x, count, FOR_EVER)
    assert_whole_iterations(with_plain_python, A, b, start, x, count)


def test_a_second_press_does_not_wait():
    reached = []
    with pytest.raises(KeyboardInterrupt), Interrupts():
        press()
        reached.append(1)
        press()
        reached.append(2)
    assert reached == [1]


def test_it_is_not_lost_in_code_that_swallows_it():
    def swallow():
        with pytest.raises(KeyboardInterrupt):
            press()

    with Interrupts() as interrupts, pytest.raises(KeyboardInterrupt), interrupts.abandonable():
        swallow()


def test_a_handler_of_the_user_s_may_let_the_call_go_on(monkeypatch):
    handled = []
    press_during(monkeypatch, Program, "run")
    signal.signal(signal.SIGINT, lambda *_: handled.append(True))
    try:
        assert_as_plain(fresh(watched), *system(), np.zeros(400), 50)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    assert handled == [True]


def test_stretches_follow_the_measured_speed():
    pace = Pace()
    for seconds_per_cost in (1e-8, 1e-10):
        pace.note(1e8, 1e8 * seconds_per_cost, open_ended=False)
        assert pace.is_enough(0.5 / seconds_per_cost, open_ended=False)
        assert not pace.is_enough(0.1 / seconds_per_cost, open_ended=False)


@pytest.fixture
def slow(monkeypatch):
    """As on a huge matrix, one iteration is more than Ctrl-C can wait for."""
    monkeypatch.setattr(Pace, "is_enough", lambda self, cost, open_ended: cost > 0)


def test_slow_iterations_still_have_deep_tiles(slow):
    function = fresh(jacobi, **TINY_TILES)
    assert_as_plain(function, *system(), 64)
    assert function.report().depth == 32


@pytest.mark.parametrize("options", [TINY_TILES, {"threads": 2}], ids=["packed", "in place"])
@pytest.mark.parametrize(("launch", "done"), [(1, 0), (2, 96), (3, 128)])
def test_a_long_stretch_is_dropped(monkeypatch, slow, options, launch, done):
    def stopped(self, run, stop):
        if len(launches) == launch:
            self._postponed, self.pending = KeyboardInterrupt(), True
            stop()
        run()

    (A, b, x), count = system(), np.zeros(400)
    start, launches = x.copy(), press_during(monkeypatch, Program, "run", None)
    monkeypatch.setattr(Interrupts, "supervise", stopped)
    with pytest.raises(KeyboardInterrupt):
        fresh(repeated, **options)(A, b, x, count, 150)
    assert count[0] == done
    assert_whole_iterations(repeated, A, b, start, x, count)


@pytest.mark.parametrize("options", [TINY_TILES, {"threads": 2}], ids=["packed", "in place"])
def test_no_pass_that_may_be_stopped_writes_the_user_s_arrays(monkeypatch, slow, options):
    def run_in_two(job, threads):
        first = job.copy()
        job[convention.PASSES] = job[convention.STOPPABLE]
        run(job, threads)
        untouched.append((x == start).all() and not count.any())
        job[:] = first
        run(job, threads)

    (A, b, x), count, untouched, run = system(), np.zeros(400), [], thread_pool.run
    start = x.copy()
    monkeypatch.setattr(thread_pool, "run", run_in_two)
    fresh(repeated, **options)(A, b, x, count, 5)
    assert untouched == [True] and count[0] == 5
    assert_whole_iterations(repeated, A, b, start, x, count)


def test_a_body_of_unknown_length_is_timed_on_one_iteration_first(monkeypatch):
    @sparse_tile
    def slow(A, x, y, count, rounds):
        for _ in range(FOR_EVER):
            count += 1.0
            for i in range(A.shape[0]):
                total = 0.0
                for k in range(A.indptr[i], A.indptr[i + 1]):
                    total += A.data[k] * x[A.indices[k]]
                done = 0
                while done < rounds:
                    total, done = 0.5 * total + 1, done + 1
                y[i] = total

    count = np.zeros(400)
    press_during(monkeypatch, Program, "run")
    with pytest.raises(KeyboardInterrupt):
        slow(*system(), count, 10)
    assert 1 <= count[0] <= 2


@sparse_tile(**TINY_TILES)
def newton(A, u, y, log, most):
    for step in range(100):
        u += 3e3 * (A @ u)
        if np.abs(u).max() > most:
            return step
        for i in range(len(u)):
            z = 0.0
            while not abs(z + z * z * z - u[A.indices[i]]) <= 1e-6:
                z -= (z + z * z * z - u[A.indices[i]]) / (1 + 3 * z * z)
            y[i] = z
        log.append(step)


def test_running_ahead_enters_no_while_that_the_plain_loop_never_reaches():
    assert_as_plain(newton, *system(), [], 1e6)


@pytest.mark.parametrize("threads", [1, 3])
def test_it_ends_a_kernel_that_loops_for_ever(threads):
    function, (A, u, y), log = newton.with_options(threads=threads), system(), []
    function(A, u.copy(), y.copy(), [], 1e6)
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        function(A, u, y, log, np.inf)
    timer.join()
    assert log == list(range(len(log))) and len(log) < 9
    assert_as_plain(function, *system(), [], 1e6)
