"""Running ahead and coming back, inspecting again in mid-call, reusing programs, and errors."""

import copy
import dataclasses
import math

import numpy as np
import pytest
import scipy.sparse as sp
from language import standard
from programs import function_of
from sample_loops import (
    TINY_TILES,
    assert_as_plain,
    assert_close,
    conjugate_gradients,
    converge,
    fresh,
    system,
)

from sparsetile import sparse_tile
from sparsetile.executors.engine import Engine
from sparsetile.kernels.chain import Call


@pytest.mark.parametrize("options", [{}, TINY_TILES, TINY_TILES | {"depth": 3}])
def test_a_loop_stops_at_whichever_iteration_its_test_says(options):
    function, (A, b, x) = fresh(converge, **options), system()
    _, norms, _ = converge.py_func(A, b, x.copy(), 0.0, 36)
    for norm in norms:
        assert_as_plain(function, A, b, x.copy(), 1.01 * norm)


def test_a_steady_loop_does_not_run_past_its_exit(monkeypatch):
    queued, run = [], Engine.run
    monkeypatch.setattr(
        Engine, "run", lambda *args, **kw: (queued.extend(args[1].calls), run(*args, **kw))
    )
    step, _, _ = fresh(converge).with_options(executor="serial")(*system(), 1e-9)
    assert step > 40
    assert max(call.iteration for call in queued) == step
    assert len(set(queued)) == len(queued)


@pytest.mark.parametrize("stop", [0.0, 1e-4, 1e-2, 1.0])
def test_a_second_matrix_turns_up_in_mid_call(counts, stop):
    @sparse_tile(**TINY_TILES)
    def late(A, B, b, x, stop):
        previous = x.copy()
        for step in range(40):
            r = b - A @ x
            if np.linalg.norm(r) < stop:
                break
            previous[:] = x
            x += 0.1 * r
            if step >= 12:
                x += 1e-9 * (B @ previous)
        return step, previous

    A, b, x = system()
    B = sp.random_array((400, 400), density=0.01, format="csr", rng=0)
    for _ in range(3):
        assert_as_plain(late, A, B, b, x.copy(), stop)
    assert counts["inspect"] <= 2


def test_queues_of_one_structure_share_a_program(counts):
    function, (A, b, x) = fresh(conjugate_gradients, **TINY_TILES), system()
    assert_as_plain(function, A, b, x.copy(), 23)
    assert counts.pop("link") < 10
    assert_as_plain(function, A, 2 * b, x, 15)
    assert counts["link"] == 0


def test_the_structure_of_a_queue_covers_every_field_of_a_call():
    """A new field must enter `structure_of`, or be given anew at each run."""
    assert {field.name for field in dataclasses.fields(Call)} == {
        *("kernel", "size", "inputs", "outputs", "matrices", "where", "maps", "iteration_order"),
        *("iteration", "scalars", "tables", "partials", "stands_alone"),
    }


def test_a_shared_program_takes_scalars_of_every_kind():
    @sparse_tile
    def mixed(A, x, whole, real, both):
        for _ in range(2):
            x[:] = whole * x + real * (A @ x) + both

    A, b, _ = system()
    for scalars in [(1, 0.5, 1j), (-(2**40), -0.25, 2 - 3j), (0, math.inf, 0j)]:
        with np.errstate(all="ignore"):
            assert_as_plain(mixed, A, b + 1j, *scalars)


def test_a_scalar_that_raises_leaves_what_plain_python_leaves():
    @sparse_tile(**TINY_TILES)
    def until_error(A, b, x, floor):
        try:
            for step in range(100):  # noqa: B007
                r = b - A @ x
                x += 0.1 * r
                digits = math.log(np.linalg.norm(r) - floor)
                x += 0.01 * r
        except ValueError:
            return step, digits, r

    for floor in (1e-1, 1e-3, 1e-5):
        assert_as_plain(until_error, *system(), floor)


@sparse_tile
def checked(A, x, y, limit, sweeps, tolerance=-1.0):
    for _ in range(sweeps):
        if np.linalg.norm(x) > tolerance > 0:
            break
        for i in range(A.shape[0]):
            total = 0.0
            for k in range(A.indptr[i], A.indptr[i + 1]):
                total += A.data[k] * x[A.indices[k]]
            if total > limit:
                raise OverflowError("it has blown up")
            y[i] = total
        x[:] = y


@pytest.mark.parametrize("threads", [1, 2, 8])
@pytest.mark.parametrize("executor", ["tiled", "doall"])
def test_an_error_in_a_loop_body_reaches_the_caller(executor, threads):
    function = checked.with_options(executor=executor, threads=threads, tile_bytes=2000)
    A, x, y = system()
    before, expected = copy.deepcopy([(x, y), (x.copy(), y.copy())])
    with pytest.raises(OverflowError):
        checked.py_func(A, *expected, 1e6, 30)
    assert function.plan(A, x, y, 1e6, 30).report().executor == executor
    for _ in range(20):
        x[:], y[:] = before
        with pytest.raises(OverflowError, match="it has blown up") as caught:
            function(A, x, y, 1e6, 30)
        assert_close((x, y), expected)
    assert "test_session.py" in caught.value.__notes__[0]
    assert_as_plain(function, A, *before, 1e6, 2)


def test_an_error_beyond_the_loop_s_exit_never_happened():
    assert_as_plain(checked.with_options(**TINY_TILES), *system(), 1e4, 30, 1e3)


def test_variables_go_back_with_the_arrays():
    @sparse_tile
    def survive(A, x):
        done = 0
        try:
            for _ in range(5):
                x = A @ x
                done += 1
        except IndexError:
            return done, x

    A, b, _ = system()
    A.indices[5] = 400
    done, x = survive(A, b)
    assert done == 0
    assert x is b


@pytest.mark.parametrize(("executor", "is_left"), [("auto", True), ("serial", False)])
def test_only_auto_leaves_a_small_loop_with_a_test_to_numpy(executor, is_left):
    function = fresh(converge).with_options(executor=executor)
    assert ("NumPy is faster" in str(function.plan(*system(), 1e-9))) == is_left
    assert_as_plain(function, *system(), 1e-9)


@pytest.mark.parametrize(
    ("items", "statement"),
    [
        ("(2, 2, 3, 1.7)", "x = abs(x) ** k"),
        ("(np.abs, np.abs, np.exp, np.tanh)", "x = k(x)"),
        ("range(9)", "if k > 3: x = x - (0.3 * A).dot(x)"),
        ("range(9)", "if k > 3: x = x * (1 + 0.1j)"),
    ],
)
def test_auto_keeps_its_bits_when_later_iterations_differ(items, statement):
    body = "\n        ".join(
        [f"for k in {items}:", "x = x - 0.05 * (A @ x)", "log.append(0)", statement]
    )
    function = function_of(f"def program(A, x, log):\n    {body}\n    return x\n")
    args = standard("A"), standard("x"), []
    auto, serial = (sparse_tile(function, executor=name)(*args) for name in ("auto", "serial"))
    assert (auto == serial).all()
