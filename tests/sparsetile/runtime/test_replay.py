"""A repeated call skips the interpreter, and never at the price of a stale answer."""

import types

import numpy as np
import pytest
import sample_loops
from sample_loops import assert_as_plain, assert_close, fresh, mesh, richardson, system

from sparsetile import sparse_tile

WEIGHT = 0.1


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize("name", ["jacobi", "textbook_jacobi", "gauss_seidel", "diffuse"])
def test_later_calls_are_replayed_on_new_vectors(counts, name, planned):
    function = fresh(getattr(sample_loops, name))
    make = mesh if name == "diffuse" else system
    structure, *vectors = make(8)
    call = function.plan(structure, *vectors, 3) if planned else function
    call(structure, *vectors, 3)
    counts.clear()
    for seed in (1, 2):
        assert_as_plain(function, structure, *make(8, seed)[1:], 3, through=call)
    assert not counts


def test_a_long_loop_is_replayed_in_segments(counts):
    assert_as_plain(fresh(richardson), *system(8), 3000, 1e-4)
    assert counts["interpret"] == 2


def test_changed_scalars(counts):
    function, args = fresh(richardson, executor="doall"), system()
    for sweeps, omega in [(3, 0.1), (3, 0.2), (4, 0.2), (0, 0.2), (3, 0.1), (3, np.float64(0.05))]:
        assert_as_plain(function, *args, sweeps, omega)
    assert counts["inspect"] == 1


def test_the_two_zeros_differ():
    @sparse_tile
    def scale(A, x, factor):
        for _ in range(1):
            x[:] = factor * (A @ x)

    A = system()[0]
    for factor in (0.0, -0.0, 0.0):
        scale(A, x := np.ones(400), factor)
        assert (np.signbit(x) == np.signbit(factor)).all()


def test_scalars_inside_containers():
    @sparse_tile
    def weighted(A, b, x, pair, listed, named, holder, array):
        for _ in range(2):
            omega = max(pair) * listed[0] * named["w"] * holder.w * array[1]
            x += omega * (b - A @ x)

    args = system()
    listed, named, holder, array = [0.5], {"w": 0.5}, types.SimpleNamespace(w=0.5), np.ones(3)
    for pair, change in [
        ((0.5, 0.25), lambda: None),
        ((0.5, 0.75), lambda: None),
        ((0.5, 0.75), lambda: listed.insert(0, 0.3)),
        ((0.5, 0.75), lambda: named.update(w=0.2)),
        ((0.5, 0.75), lambda: setattr(holder, "w", 0.9)),
        ((0.5, 0.75), lambda: array.fill(0.7)),
    ]:
        change()
        assert_as_plain(weighted, *args, pair, listed, named, holder, array)


def weighed(value):
    return WEIGHT * value


def test_changed_globals_and_closures(monkeypatch):
    factor, function = 1.0, np.abs

    @sparse_tile
    def relax(A, b, x):
        for _ in range(2):
            x += WEIGHT * factor * function(b - A @ x)

    @sparse_tile
    def through_helper(A, x, y):
        for i in range(A.shape[0]):
            total = 0.0
            for k in range(A.indptr[i], A.indptr[i + 1]):
                total += A.data[k] * x[A.indices[k]]
            y[i] = weighed(total)

    args = system()
    for weight, factor, function in [  # noqa: B007
        (0.1, 1.0, np.abs),
        (0.2, 1.0, np.abs),
        (0.2, 0.5, np.abs),
        (0.2, 0.5, np.negative),
    ]:
        monkeypatch.setitem(globals(), "WEIGHT", weight)
        assert_as_plain(relax, *args)
        assert_as_plain(through_helper, *args)


class Damper:
    def __init__(self):
        self.omega = 0.1

    def damped(self, r):
        return self.omega * r


def residual(A, b, x, share=1.0):
    return WEIGHT * share * (b - A @ x)


def with_a_sum_of_matrices(A, B, b, x, mask, damper):
    for _ in range(2):
        x += 0.01 * (b - (A + B) @ x)


def with_a_transpose_and_a_diagonal(A, B, b, x, mask, damper):
    for _ in range(2):
        x += (b - A.T @ x) / B.diagonal()


def with_a_mask(A, B, b, x, mask, damper):
    for _ in range(2):
        x += 0.1 * (b - A @ x)
        x[mask] = damper.omega


def with_functions(A, B, b, x, mask, damper):
    for _ in range(2):
        x += damper.damped(residual(A, b, x))


def with_elements(A, B, b, x, mask, damper):
    for _ in range(2):
        x += (0.01 * b[3] * B.data[0] * mask[0]) * (b - A @ x)


def with_a_table(A, B, b, x, mask, damper):
    for _ in range(2):
        for i in range(len(x)):
            x[i] += b[int(abs(x[i])) % 5] * mask[i]


@pytest.mark.parametrize(
    "plain",
    [
        *(with_a_sum_of_matrices, with_a_transpose_and_a_diagonal, with_a_mask),
        *(with_functions, with_elements, with_a_table),
    ],
)
def test_each_input_changed_in_turn(monkeypatch, plain):
    function, (A, b, x), B = sparse_tile(plain), system(8), system(8, 1)[0]
    mask, damper = np.arange(64) % 3 == 0, Damper()
    for change in [
        lambda: None,
        lambda: np.multiply(A.data, 0.9, out=A.data),
        lambda: np.multiply(B.data, 1.1, out=B.data),
        lambda: np.add(b, 0.1, out=b),
        lambda: monkeypatch.setitem(globals(), "WEIGHT", 0.3),
        lambda: monkeypatch.setattr(residual, "__defaults__", (0.5,)),
        lambda: setattr(damper, "omega", 0.2),
        lambda: monkeypatch.setattr(Damper, "damped", lambda self, r: -r),
        lambda: np.logical_not(mask, out=mask),
    ]:
        change()
        assert_as_plain(function, A, B, b, x, mask, damper)


VIEWS = {
    "apart": lambda z: (z[:64], z[64:128]),
    "one object": lambda z: (z[:64],) * 2,
    "two views": lambda z: (z[:64], z[:64]),
    "read-only twin": lambda z: (np.broadcast_to(z[:64], 64), z[:64]),
    "shifted": lambda z: (z[:64], z[1:65]),
    "reversed": lambda z: (z[63::-1], z[:64]),
    "interleaved": lambda z: (z[0:128:2], z[1:128:2]),
}


@pytest.mark.parametrize("first", VIEWS)
def test_aliasing_may_change_between_calls(first):
    A = system(8)[0]
    for second in VIEWS:
        function = fresh(richardson)
        for name in (first, second):
            ours = np.random.default_rng(0).random(128)
            plain = ours.copy()
            function(A, *VIEWS[name](ours), 3)
            function.py_func(A, *VIEWS[name](plain), 3)
            assert_close(ours, plain)


def test_two_views_that_are_only_read_may_become_two_arrays():
    @sparse_tile
    def combine(A, b, c, x):
        for _ in range(2):
            x[:] = b + 2 * c - 0.1 * (A @ x)

    A, b, x = system()
    assert_as_plain(combine, A, b, b[:], x)
    assert_as_plain(combine, A, b, b + 1, x)


def test_an_array_that_has_become_read_only_or_unaligned():
    function, (A, b, x) = fresh(richardson), system()
    function(A, b, x, 3)
    unaligned = np.zeros(x.nbytes + 1, np.uint8)[1:].view(float)
    assert_as_plain(function, A, b, unaligned, 3)
    assert_as_plain(function, A, unaligned, x, 3)
    x.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        function(A, b, x, 3)


def test_a_vector_that_is_the_matrix_s_own_values():
    function, A = fresh(richardson), system()[0]
    b, x = np.ones(400), np.ones(400)
    function(A, b, x, 3)
    plain = A.copy()
    function(A, b, A.data[:400], 3)
    function.py_func(plain, b, plain.data[:400], 3)
    assert_close(A.data, plain.data)


def test_each_call_returns_arrays_of_its_own(counts):
    @sparse_tile
    def power(A, x):
        for _ in range(3):
            x = A @ x
        return x

    A, b, x = system()
    first, second = power(A, b), power(A, x)
    assert counts["interpret"] == 1
    assert_close([first, second], [A @ (A @ (A @ v)) for v in (b, x)])
