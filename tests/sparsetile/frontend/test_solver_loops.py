"""Solver loops as they are found in textbooks and scripts, with their tests and bookkeeping."""

# ruff: noqa: B007  (these loops hand their last index back, as solvers do)
import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from language import TILED, arguments_of, compare, outcome, program, standard
from numpy.linalg import norm

from sparsetile import sparse_tile


def to_tolerance(A, b, x, d, log, tol=1e-3):
    for k in range(200):
        r = b - A @ x
        log.append(norm(r))
        if log[-1] < tol:
            break
        x += r / d
    else:
        k = None
    return k, r


@pytest.mark.parametrize("tol", [1e3, 9.0, 1.0, 0.3, 1e-3, 1e-6])
def test_a_loop_stops_where_the_plain_one_does(tol):
    compare(to_tolerance, tol=tol, depth=4)


@program(depth=4)
def test_while_on_a_norm(A, b, x, d):
    r, steps = b - A @ x, 0
    while norm(r) / norm(b) > 1e-4 and steps < 100:
        x += r / d
        r = b - A @ x
        steps += 1
    return steps


@program(depth=4)
def test_while_with_a_flag(A, b, x, d):
    converged, steps = False, 0
    while not converged:
        new = x + (b - A @ x) / d
        if np.max(np.abs(new - x)) < 1e-4:
            converged = True
        x = new
        steps += 1
    return x, steps


@program(depth=4)
def test_a_flag_that_does_not_end_the_loop(A, b, x, d):
    small, steps = False, 0
    while not small or steps < 30:
        x += (b - A @ x) / d
        if norm(b - A @ x) < 0.5:
            small = True
        steps += 1
    return steps


@program(depth=4)
def test_walrus_and_else_break(A, b, x, d):
    for k in itertools.count():
        r = b - A @ x
        if (size := math.sqrt(r @ r)) > 1e-3:
            x += r / d
        else:
            break
    return k, size


@program(depth=4)
def test_return_from_the_loop(A, b, x, d):
    residuals = np.zeros(100)
    for k in range(100):
        x = x + (b - A @ x) / d
        residuals[k] = norm(b - A @ x)
        assert residuals[k] < 1e9, "diverged"
        if residuals[k] < 1e-3 or not np.isfinite(residuals[k]):
            return x, residuals[: k + 1]
    return None


@program(depth=4)
def test_a_test_that_guards_a_division(A, x):
    for _ in range(6):
        x = A @ x
        zero = float(norm(0 * x))
        if zero != 0 and 1 / zero > 1:
            break
    return x


def test_raising_from_the_loop():
    def diverge(A, x):
        for k in range(100):
            x[:] = A @ x
            if norm(x) > 1e9:
                raise ArithmeticError(k)

    found = []
    for function in (diverge, sparse_tile(diverge, **TILED)):
        with pytest.raises(ArithmeticError) as caught:
            function(standard("A"), x := standard("x"))
        found.append((caught.value.args, x))
    assert found[0][0] == found[1][0]
    np.testing.assert_allclose(found[0][1], found[1][1])


@program
def test_nested_tests(A, b, x, d, log):
    for outer in range(9):
        for inner in range(20):
            x += (b - A @ x) / d
            if norm(b - A @ x) < 0.3**outer:
                break
            if inner % 2:
                continue
            log.append((outer, inner))
        if norm(b - A @ x) < 1e-2:
            break
    return outer, inner


@program(layout="vector")
def test_preconditioned_cg(S, b, x, d):
    r = b - S @ x
    p = z = r / d
    rz = r @ z
    for k in range(12):
        q = S @ p
        alpha = rz / np.dot(p, q)
        x += alpha * p
        r -= alpha * q
        if norm(r) < 1e-2:
            break
        z = r / d
        rz, old = r @ z, rz
        p = z + rz / old * p
    return k, p


@program(layout="vector")
def test_bicgstab(A, b, x):
    r = b - A @ x
    shadow, rho, alpha, omega = r.copy(), 1.0, 1.0, 1.0
    v = p = np.zeros_like(b)
    for _ in range(4):
        rho, old = shadow.dot(r), rho
        if rho == 0:
            raise RuntimeError("breakdown")
        p = r + (rho / old) * (alpha / omega) * (p - omega * v)
        v = A @ p
        alpha = rho / shadow.dot(v)
        s = r - alpha * v
        t = A @ s
        omega = (t @ s) / (t @ t)
        x += alpha * p + omega * s
        r = s - omega * t
    return r


@program
def test_lanczos(S, x):
    v, before, beta, alphas, betas = x / norm(x), np.zeros(len(x)), 0, [], []
    for _ in range(6):
        w = S @ v - beta * before
        alphas.append(w @ v)
        w -= alphas[-1] * v
        beta = norm(w)
        betas.append(beta)
        before, v = v, w / beta
    return alphas, betas


@program
def test_arnoldi(A, V):
    H = np.zeros((6, 5))
    for j in range(5):
        w = A @ V[j]
        for i in range(j + 1):
            H[i, j] = np.dot(V[i], w) / np.dot(V[i], V[i])
            w = w - H[i, j] * V[i]
        H[j + 1, j] = norm(w)
        V[j + 1] = w / H[j + 1, j]
    return H


@program(stretches="part of an array")
def test_classical_gram_schmidt(A, V):
    for j in range(3):
        w = A @ V[j]
        w -= V[: j + 1].T @ (V[: j + 1] @ w) / 200
        V[j + 1] = w / norm(w)
        V[0, 0] += V[j + 1, 0]


@program
def test_power_iteration(A, x):
    for _ in range(5):
        y = A @ x
        value = x @ y / (x @ x)
        x = y / norm(y)
    return value, x


@program
def test_pagerank(A, mask, n):
    links = abs(A)
    degree, rank = links.sum(axis=1), np.full(n, 1 / n)
    for _ in range(50):
        old = rank
        rank = 0.5 * (links.T @ (rank / degree)) + (0.5 + 0.1 * (rank * mask).sum()) / n
        if np.abs(rank - old).sum() < 1e-4:
            break
    return rank


@program
def test_v_cycles_over_lists(A, P, b, x):
    matrices, xs, bs = [A, (P.T @ A @ P).tocsr()], [x, None], [b, None]
    for _ in range(2):
        xs[0] += 0.1 * (bs[0] - matrices[0] @ xs[0])
        bs[1] = P.T @ (bs[0] - matrices[0] @ xs[0])
        xs[1] = np.zeros_like(bs[1])
        for level in reversed(range(2)):
            for _ in range(2):
                xs[level] += 0.05 * (bs[level] - matrices[level] @ xs[level])
            if level:
                xs[level - 1] += P @ xs[level]
    return xs, bs


def test_state_in_an_object():
    def step(state):
        for _ in range(100):
            state.x += 0.2 * (state.b - state.A @ state.x)
            state.size = norm(state.b - state.A @ state.x)
            state.steps += 1
            if state.size < 1e-2:
                break

    A, b, x = map(standard, "Abx")
    compare(step, [SimpleNamespace(A=A, b=b, x=x, steps=0)], depth=4)


def test_rebinding_and_swapping_attributes():
    def leapfrog(state, A, log):
        for _ in range(20):
            state.old, state.new = state.new, 2 * state.new - state.old - 0.1 * (A @ state.new)
            log.append(state.new.copy())

    state = SimpleNamespace(old=standard("x"), new=standard("y"))
    compare(leapfrog, state=state, stretches=None, depth=2)


def test_a_callback_every_tenth_iteration_sees_and_changes_the_data():
    def with_callback(A, b, x, d, log):
        def callback():
            log.insert(0, (k, x.copy(), r.copy()))
            b[k] += 1

        for k in range(25):
            r = b - A @ x
            x += r / d
            if k % 10 == 9:
                callback()

    compare(with_callback, untiled="it calls log.insert", depth=4)


def test_a_closure_sees_the_variable_of_a_long_loop():
    def long(A, x, log):
        def note():
            log.append(k)

        for k in range(600):
            x[:] = 0.1 * (A @ x) + 1
            note()

    args = arguments_of(long)
    assert outcome(sparse_tile(long), args)[1][2] == list(range(600))


@program(untiled=None, stretches=None)
def test_python_that_changes_the_matrix(A, x):
    for k in range(3):
        x[:] = A @ x
        A.data[k::2] *= 0.5
        A.indices[:2] = A.indices[1::-1].copy()


@program(stretches="iterator")
def test_a_progress_bar(A, x, log):
    def progress(items):
        for item in items:
            yield item
            log.append(x[0])

    bar = progress(range(4))
    for _ in bar:
        x -= 0.1 * (A @ x)


@program(untiled="ZeroDivisionError")
def test_try_and_with(A, x):
    with np.errstate(all="ignore"):
        for k in range(5):
            x -= 0.1 * (A @ x)
            try:
                x /= 1 // (k - 2) + 3
            except ZeroDivisionError:
                break
    return k


def test_prints_come_in_order_and_stop_with_the_loop(capsys):
    def chatty(A, b, x, d):
        for k in range(100):
            x += (b - A @ x) / d
            size = norm(b - A @ x)
            print(f"{k:3d}: {size:.3e}", "%.2f" % size, sep=" | ")  # noqa: UP031
            if size < 0.1:
                print("done")
                break

    texts = []
    for function in (chatty, sparse_tile(chatty, **TILED)):
        outcome(function, arguments_of(chatty))
        texts.append(capsys.readouterr().out)
    assert texts[0] == texts[1] and texts[0].count("\n") > 10
    report = compare(chatty, depth=4)
    assert any("print" in note["source"] for note in report.notes)


@program(untiled="no product")
def test_a_long_loop_with_nothing_to_tile_goes_back_to_python(A, x, log):
    for k in range(200):
        log.append(A.shape[0] * k)
        if k == 150:
            break
    else:
        log.append("not reached")
    while k > 0:
        k -= A.ndim
    else:
        log.append(k)


def weight(k, base=0.1):
    """A scalar that changes with the iteration."""
    share = 1 / (k + 2)
    return base + 0.1 * share


@program(depth=4)
def test_small_functions_are_part_of_the_tiles(A, b, x):
    def residual(v):
        return b - A @ v

    def same(v):
        return v

    for k in range(6):
        b = b * 0.5
        alias = same(x)
        alias += weight(k) * residual(v=x)


def test_a_function_with_side_effects_runs_once_for_each_call():
    def counted(A, x, log):
        def product(v):
            size = log.append(1)
            return A @ v + (size or 0)

        for _ in range(3):
            x[:] = product(x)

    compare(counted, untiled="it calls log.append")


@program(depth=2)
def test_steps_that_an_index_array_picks(A, L, U, V, x, c):
    schedule, matrices = np.array([0, 2, 1, 2]), [A, L, U]
    for step in range(4):
        V[step + 1] = matrices[schedule[step]] @ V[step]
    for k in schedule:
        x += c[k] * V[k]
