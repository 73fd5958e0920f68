"""A call in an explicit loop means what it means in the plain function."""

import math
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from language import N, arguments_of, assert_same, compare, outcome, program, standard
from programs import function_of

from sparsetile import sparse_tile
from sparsetile.errors import UntiledWarning
from sparsetile.kernels.backend import modules

NOW, TABLE, SETTINGS = 0.0, np.arange(4.0), SimpleNamespace(gain=2.0, named={"shift": 1})


def on_edges(helper, edges, values, out):
    for e in range(len(edges)):
        out[e] = helper(values[edges[e, 0]], values[edges[e, 1]])


@numba.njit
def midpoint(a, b):
    return (a + b) // 2


@numba.njit
def mean(a, b):
    return (a + b) / 2


@numba.njit("float32(float32, float32)")
def narrow(a, b):
    return a / 3 + b


@numba.njit("int8(int64, int64)")
def wrapped(a, b):
    return a * b


@numba.njit
def nested(a, b):
    return midpoint(a, b) * 100_000 if a > b else math.sqrt(a - 300.0)


@pytest.mark.parametrize("helper", [midpoint, mean, narrow, wrapped, nested])
@pytest.mark.parametrize("dtype", [np.uint8, np.int32])
def test_numba_widens_and_converts_as_it_always_does(helper, dtype):
    values = (np.iinfo(dtype).max - np.arange(N) % 100).astype(dtype)
    args = helper, standard("edges"), values, np.zeros(len(standard("edges")))
    with np.errstate(all="ignore"):
        expected, found = (outcome(f, args)[1][-1] for f in (on_edges, sparse_tile(on_edges)))
    np.testing.assert_array_equal(found, expected)
    assert not sparse_tile(on_edges).plan(*args).report().notes


@numba.njit
def pair_sum(values, edges, e):
    return values[edges[e, 0]] + values[edges[e, 1]]


@numba.njit
def following(i, n):
    return (i + 1) % n


@program(small=np.full(N, 200, np.uint8))
def test_numba_s_types_hold_where_it_is_written_out(edges, small, w, y):
    for e in range(len(edges)):
        w[e] = pair_sum(small, edges, e) * 1000
    for i in range(len(y)):
        y[following(i, len(y))] += 1


@pytest.mark.parametrize("takes_array", [False, True])
def test_numba_s_globals_stay_frozen(monkeypatch, takes_array):
    of_number, of_array = numba.njit(lambda v: v + NOW), numba.njit(plus_now)

    def shifted(order, x, y):
        for i in range(len(x)):
            y[i] = of_array(x, order[i]) if takes_array else of_number(x[order[i]])

    args = arguments_of(shifted)
    expected = outcome(shifted, args)
    monkeypatch.setattr(sys.modules[__name__], "NOW", 5.0)
    assert_same(outcome(sparse_tile(shifted), args), expected)


def plus_now(x, j):
    return x[j] + NOW


def test_numba_s_errors_are_raised():
    divide = numba.njit(lambda a, b: a / (b - b))
    with pytest.raises(ZeroDivisionError):
        sparse_tile(on_edges)(divide, standard("edges"), standard("x"), standard("w"))


def forcing(v, by=1.0):
    return by * np.sin(NOW) * v * SETTINGS.gain + SETTINGS.named["shift"] + TABLE[1]


def test_a_helper_sees_new_values_and_nothing_is_compiled(monkeypatch):
    scale = 1.0

    def scaled(v):
        if v > 1:
            return scale * v + NOW
        return v

    def step(order, x, y):
        for i in range(len(x)):
            y[i] += forcing(x[order[i]]) + scaled(x[i])

    tiled, args = sparse_tile(step), arguments_of(step)
    outcome(tiled, args)
    monkeypatch.delattr(modules, "compile_source")
    changes = [
        (sys.modules[__name__], "NOW", 0.3),
        (sys.modules[__name__], "TABLE", -TABLE),
        (SETTINGS, "gain", 3.0),
        (SETTINGS, "named", {"shift": 2}),
        (forcing, "__defaults__", (0.5,)),
    ]
    for change in changes:
        monkeypatch.setattr(*change)
        scale += 1
        assert_same(outcome(tiled, args), outcome(step, args))


@program
def test_a_helper_sees_the_variables_of_the_loops(order, edges, x, y):
    def forced(v):
        return v + i * step

    def weighted(v):
        if v > 1:
            return v * j
        return v

    for step in range(3):  # noqa: B007
        for i in range(len(x)):
            y[i] = forced(x[order[i]])
        for k, j in edges:
            x[k] += 1e-4 * weighted(y[j])


def test_replaced_code_is_noticed():
    def helper(v):
        return 2 * v

    def edited(v):
        return 3 * v

    def both(A, order, x, y):
        for i in range(len(x)):
            y[i] = helper(x[order[i]])
        x[:] = helper(A @ y)

    def other(A, order, x, y):
        for _ in range(2):
            x[:] = helper(A @ x)

    tiled, args = sparse_tile(both), arguments_of(both)
    plan = tiled.plan(*args)
    for function, new in ((helper, helper), (helper, edited), (both, other)):
        function.__code__ = new.__code__
        for _ in range(2):
            assert_same(outcome(tiled, args), outcome(both, args))
            assert_same(outcome(plan, args), outcome(both, args))


@program
def test_and_and_or_guard_their_indices(order, x, y, u, n):
    for i in range(n):
        y[i] = x[order[i + 1] if i + 1 < n and order[i + 1] >= 9 else i]
        u[i] = x[i if i + 2 >= n or order[i + 2] < 9 else order[i + 2]]


def padded(order, x, y):
    for i in range(len(x)):
        if x[i] > 0.6:
            y[i] = x[order[i]]


def marked(order, x, y):
    for i in range(len(x)):
        j = order[i]
        if j < 0:
            continue
        y[j] += x[i]


def test_any_number_of_negative_indices_count_from_the_end():
    compare(padded, order=standard("order") - N)


def test_no_neighbour_ties_no_tiles_together():
    few, many = np.arange(N), np.arange(N)
    few[::100], many[::2] = -1, -1
    for order in (few, many):
        assert compare(marked, order=order).parallelism > 4


@program(small=np.arange(N, dtype=np.uint8), label=np.arange(N, dtype=np.int32))
def test_python_s_numbers_are_not_narrowed(indptr, indices, label, small, order, x, y, u, b):
    single = x.astype(np.float32)
    for i in range(len(x)):
        best = sys.maxsize
        for k in range(indptr[i] + 3, indptr[i + 1]):
            best = min(best, label[indices[k]])
        y[i] = best % 1009
        u[i] = (small[order[i]] if i % 2 else -1) * 2
        b[i] = ((0.1 if i % 2 else single[order[i]]) - 0.1) * 1e9 // 1000 + 2 ** -int(i % 4)


def test_a_nan_is_no_index():
    @sparse_tile
    def cells(order, x, whole):
        for i in range(len(x)):
            whole[i] = 10 * x[order[i]]

    with pytest.raises(ValueError, match="NaN"):
        cells(standard("order"), np.full(N, np.nan), np.zeros(N, int))


@pytest.mark.parametrize(("first", "last"), [(-2, N), (0, N + 5), (0, -1)])
def test_a_slice_that_hangs_over_is_clipped(first, last):
    def windows(ends, x, y):
        for i in range(len(y)):
            y[i] = x[ends[i] : ends[i + 1]].sum() + len(x[ends[i] : ends[i + 1]])

    args = np.array([first, *range(1, N), last]), standard("x"), standard("y")
    assert_same(outcome(sparse_tile(windows), args), outcome(windows, args))


def test_a_nan_in_a_reversed_max_is_dropped_as_python_drops_it():
    def largest(order, x):
        m = 0.0
        for i in range(len(x)):
            m = max(x[order[i]], m)
        return m

    order, x = standard("order"), standard("x")
    x[order[-3]] = np.nan
    with pytest.warns(UntiledWarning):
        assert sparse_tile(largest)(order, x) == largest(order, x)


def repeated(line):
    return lambda count: "".join(f"        {line}\n" for _ in range(count))


def nested_call(text):
    return lambda count: f"        v = {text[0] * count}v{text[1] * count}\n"


def nested_loops(count):
    heads = "".join(f"{'    ' * (2 + k)}for k{k} in range(3):\n" for k in range(count))
    return f"{heads}{'    ' * (2 + count)}v += 0.5\n"


GROWING = {
    "bisection": repeated("j = j // 2 if order[j] < i else (j + i) // 2"),
    "index arithmetic": repeated("j = (j * j + j) % 97"),
    "math": nested_call(("math.sin(", ")")),
    "max": nested_call(("max(0.1, ", ")")),
    "floor division": nested_call(("(", " // 0.7)")),
    "rows": lambda count: f"        v = (pos[j]{' @ np.outer(pos[i], pos[j])' * count})[0]\n",
    "literal loops": nested_loops,
}


@pytest.mark.parametrize("kind", GROWING)
def test_generated_code_grows_no_faster_than_its_source(kind, monkeypatch):
    monkeypatch.setattr(modules, "compile_source", lambda source: 0)
    sizes = []
    for count in (7, 14):
        head = "def program(order, pos, x, y):\n    for i in range(len(y)):\n"
        body = f"        j = int(order[i])\n        v = x[j]\n{GROWING[kind](count)}"
        plain = function_of(f"{head}{body}        y[i] = v + x[j]\n")
        sizes.append(len(sparse_tile(plain).plan(*arguments_of(plain)).source))
    assert 0 < sizes[1] < 3 * sizes[0]


@numba.njit
def inverted(values, i):
    return (~values[i] >> 4) + (-values[i]) % 1000


@numba.njit
def added(values, i):
    return sum(values[i])


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.uint32])
@pytest.mark.parametrize(("helper", "shape"), [(inverted, N), (added, (N, 3))])
def test_numba_widens_after_unary_operations_and_before_sums(helper, shape, dtype):
    def gather(helper, order, values, y):
        for i in range(len(y)):
            y[i] = helper(values, order[i])

    values = np.random.default_rng(0).integers(100, 200, shape).astype(dtype)
    compare(gather, [helper, standard("order"), values, np.zeros(N)], untiled=None)
