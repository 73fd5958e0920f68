"""Reads and writes of the user's memory keep the plain function's order, also after an error."""

import contextlib
import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from language import EXECUTORS, N, arguments_of, assert_same, compare, outcome, program, standard
from programs import function_of

from sparsetile import sparse_tile
from sparsetile.errors import CompilerBugWarning, UntiledWarning
from sparsetile.frontend.interpreter import terms
from sparsetile.frontend.loops import compiler, statements

WRITES = []


def writes(function):
    WRITES.append(function)


@writes
def values_before_the_first_product(A, S, x, t):
    d = A.diagonal()
    for k in range(2):
        A.data[:] = (1 + 0.1 * (t + k)) * S.data
        x += 0.1 * (A @ x) / d


@writes
def an_entry_behind_a_reduction(A, x, t):
    for _ in range(3):
        A.data[0] = t + x.mean()
        x[:] = 0.2 * (A @ x)


@writes
def an_index_behind_a_reduction(order, x, y, t):
    for _ in range(3):
        order[3] = int(100 * x.mean() + t) % 50
        for i in range(len(x)):
            y[i] = x[order[i]]
        x[:] = 0.9 * y


@writes
def only_in_a_later_call(A, x, t):
    for k in range(3):
        if t == 2 and k == 0:
            A.data *= 0.5
        x[:] = 0.2 * (A @ x)


@writes
def after_the_last_product(A, x, t):
    for k in range(3):
        x[:] = 0.2 * (A @ x)
        if t == 1 and k == 2:
            for entry in range(len(A.data)):
                A.data[entry] *= 0.5


@writes
def before_the_loops(A, x, t):
    if t == 2:
        A.data[::2] = 1
    d = A.diagonal()
    for _ in range(3):
        x[:] = 0.2 * (A @ x) / d


@writes
def after_the_loops(A, x, t):
    for _ in range(3):
        x[:] = 0.2 * (A @ x)
    if t == 1:
        np.negative(A.data, A.data)


@writes
def late_and_behind_a_reduction(A, S, x, t):
    for _ in range(3):
        if t == 1:
            A.data[0] = 10 * x.mean()
        x[:] = 0.2 * (S @ x)
        x[:] = 0.2 * (A @ x)


@pytest.mark.parametrize("is_planned", [False, True])
@pytest.mark.parametrize("function", WRITES)
def test_a_function_that_writes_its_matrix(function, is_planned):
    ours, theirs = ([standard(name) for name in names(function)] for _ in range(2))
    tiled = sparse_tile(function, executor="tiled")
    tiled = tiled.plan(*ours, 0) if is_planned else tiled
    for t in (0, 0, 1, 0, 2, 0):
        tiled(*ours, t)
        function(*theirs, t)
        assert_same(ours, theirs)


class Assembler:
    def __init__(self):
        self.A = standard("A")

    @property
    def load(self):
        self.A.data *= 0.9
        return 1.0

    def __getitem__(self, _):
        return self.load

    __radd__ = append = __getitem__


@pytest.mark.parametrize("is_planned", [False, True])
@pytest.mark.parametrize("use", ["m.load", "m[0]", "1 + m", "m.append(0)", "held[0].load"])
@pytest.mark.parametrize("is_before", [False, True])
def test_an_operand_that_runs_code_outside_the_loops(use, is_before, is_planned):
    lines = ["for _ in range(3): x = 0.1 * (A @ x) / d", f"b = {use}"][:: -1 if is_before else 1]
    lines = ["def program(m, held, A, x):", "d = A.diagonal()", *lines, "return x"]
    function, x = function_of("\n    ".join(lines) + "\n"), standard("x")
    ours, theirs = ((m, [m], m.A, x) for m in (Assembler(), Assembler()))
    tiled = sparse_tile(function).plan(*ours) if is_planned else sparse_tile(function)
    for _ in range(3):
        assert_same(tiled(*ours), function(*theirs))


@program(untiled=None, stretches=None)
def test_an_attribute_is_an_item_of_its_dictionary(A, x, log):
    state = SimpleNamespace(r=0.0)
    names = vars(state)
    for _ in range(2):
        x = 0.2 * (A @ x)
        state.r = x @ x
        log.append(names["r"])
        names["r"] = x.sum()
        log.append(state.r)


@program(untiled=None, stretches=None)
def test_a_pending_value_may_be_none_or_an_array(A, x, log):
    for _ in range(2):
        x = 0.2 * (A @ x)
        log.append((x @ x > 1e9 or None) is None)
        roots = same = np.sqrt((x @ x, 4.0))
        same *= 2
    return roots


@program(untiled=None, stretches=None)
def test_the_lists_of_a_lil_matrix(A, x):
    A = A.tolil()
    for _ in range(3):
        A.data[0][0] += 1.0
        x = 0.2 * (A @ x)
    return x


@program(untiled="out")
def test_an_out_that_is_a_tuple(A, x):
    for _ in range(2):
        np.abs(0.2 * (A @ x), out=(x,))


def names(function):
    return function.__code__.co_varnames[: function.__code__.co_argcount - 1]


@pytest.mark.parametrize("dtype", [bool, int])
def test_a_plan_reads_a_mask_anew(dtype):
    def chosen(order, mask, x, y):
        for i in range(len(x)):
            y[i] = x[order[i] if mask[i] else i]

    order, mask, x, y = (standard(name) for name in ("order", "mask", "x", "y"))
    plan = sparse_tile(chosen).plan(order, mask := mask.astype(dtype), x, y)
    for _ in range(3):
        mask[:] = np.roll(mask, 1)
        plan(order, mask, x, y)
        assert (y == np.where(mask, x[order], x)).all()


def march(A, state, order, y, log, last):
    for step in range(9):
        state.u = state.u + 0.1 * (A @ state.u)
        state.time += 0.5
        log.append(step)
        print(step)
        for i in range(len(y)):
            y[i] = math.sqrt(state.u[order[i]] * (last - step - i / N) * state.sign[order[i]])
        log.append(-step)


@pytest.mark.parametrize("options", EXECUTORS)
@pytest.mark.parametrize("last", [0.5, 4.5])
def test_an_error_in_a_loop_leaves_what_plain_python_leaves(options, last, capsys):
    found = []
    for function in (march, sparse_tile(march, **options)):
        state = SimpleNamespace(u=np.ones(N), time=0.0, sign=np.ones(N))
        args = sp.eye_array(N, format="csr"), state, standard("order"), np.ones(N), [], last
        with pytest.raises(ValueError, match="math domain"):
            function(*args)
        found.append((args, capsys.readouterr().out))
    assert_same(*found)


def test_the_error_is_the_first_with_its_own_message():
    @sparse_tile(**EXECUTORS[0])
    def validate(order, x):
        for i in range(len(x)):
            if x[order[i]] > 1:
                raise ValueError(f"row {i} is too large")

    order, x = standard("order"), standard("x")
    with pytest.raises(ValueError, match=f"row {np.argmax(x[order] > 1)} is too"):
        validate(order, x)


def test_a_broken_matrix_leaves_no_step_in_the_log():
    @sparse_tile
    def logged(A, state, log):
        for step in range(3):
            state.u = A @ state.u
            log.append(step)

    A, state, log = standard("A"), SimpleNamespace(u=(start := np.ones(N))), []
    A.indices[7] = N
    with pytest.raises(IndexError):
        logged(A, state, log)
    assert state.u is start and log == []


def test_the_outer_loops_go_on_after_a_loop_has_run_as_plain_python():
    def hashed(A, order, x, whole, log):
        for k, weight in enumerate([0.1, 0.2, 0.3, 0.4]):
            for inner in range(2):
                x[:] = weight * (A @ x)
                for i in range(len(x)):
                    whole[i] = int(order[i]) * 2 ** (40 + 20 * (k == 1)) % 1009 + whole[i]
                log.append((k, inner, x.sum()))
            else:
                log.append("done")

    args = arguments_of(hashed, whole=np.zeros(N, int))
    with pytest.warns(UntiledWarning, match="more bits"):
        assert_same(outcome(sparse_tile(hashed, **EXECUTORS[0]), args), outcome(hashed, args))


def test_formatting_sees_the_array_as_it_is():
    def formatted(A, x, log):
        for _ in range(2):
            x[:] = np.rint(A @ x)
            log.append("%s %g" % (x, x @ x))  # noqa: UP031

    compare(formatted, untiled=None, stretches=None)


def test_an_error_behind_or_comes_at_its_time():
    def guarded(A, x):
        with contextlib.suppress(ValueError):
            for _ in range(9):
                x[:] = 1e-60 * (A @ x)
                if x.max() > 9 or math.log(x.max()) > 9:
                    break
        return x.any()

    compare(guarded)


@pytest.mark.parametrize("is_planned", [False, True])
def test_an_error_state_that_raises_is_obeyed(is_planned):
    def explode(A, order, x, y):
        for _ in range(9):
            x *= 1e100
            for i in range(len(x)):
                y[i] = 1e-90 * x[order[i]]

    args, tiled = arguments_of(explode), sparse_tile(explode)
    tiled = tiled.plan(*args) if is_planned else tiled
    outcome(tiled, args)
    found = []
    for function in (explode, tiled):
        found.append([arg.copy() for arg in args])
        with np.errstate(over="raise"), pytest.raises(FloatingPointError):
            function(*found[-1])
    assert_same(*found)
    with np.errstate(over="raise"):
        assert "errstate" in str(sparse_tile(explode).plan(*args))


class Shifted(sp.csr_array):
    def __matmul__(self, x):
        return super().__matmul__(x) + 0.5 * x


class Doubled(sp.csr_array):
    def _matmul_vector(self, x):
        return 2 * super()._matmul_vector(x)


class Labelled(sp.csr_array):
    def label(self):
        return "mine"


def power(A, x):
    for _ in range(3):
        x = 0.1 * (A @ x + A.dot(x))
    return x


@pytest.mark.parametrize("kind", [Shifted, Doubled, Labelled])
def test_a_subclass_has_its_own_product(kind):
    A, x = kind(standard("A")), standard("x")
    assert_same(sparse_tile(power)(A, x), power(A, x))
    assert (sparse_tile(power).plan(A, x).report().executor == "python") == (kind is not Labelled)


def test_one_row_of_a_coo_array():
    def readings(A, sensor, x, log):
        for _ in range(3):
            x = 0.1 * (A @ x)
            log.append(sensor @ x)

    compare(readings, sensor=sp.coo_array(np.ones((1, N))), untiled=None)


def test_each_run_of_a_plan_has_the_same_bits():
    @sparse_tile(executor="tiled", tile_bytes=4096)
    def restarted(A, B, x):
        history = []
        for _ in range(30):
            x = 0.05 * (A @ x)
            history.append(x @ x)
            if history[-1] < 1e-3:
                x = B @ x + 1
        return history

    B = sp.random_array((N, N), density=0.01, rng=0, format="csr")
    plan = restarted.plan(*(args := (standard("A"), B, standard("x"))))
    first = plan(*args)
    restarted(*args)
    assert plan(*args) == first == plan(*args)


@pytest.mark.parametrize("late", [-1, 5])
def test_auto_has_the_bits_of_the_other_executors(late):
    @sparse_tile
    def bratu(A, x, log, late):
        for k in range(12):
            x = x - 0.05 * (A @ x)
            if k > late:
                x = x - 0.05 * np.exp(x)
            log.append(k)
        return x

    args = standard("A"), standard("x"), [], late
    assert (bratu(*args) == bratu.with_options(executor="serial")(*args)).all()


@pytest.mark.parametrize("error", [AttributeError, TypeError, IndexError, KeyError])
@pytest.mark.parametrize(
    ("owner", "name"),
    [(terms, "_call"), (statements, "_statement"), (compiler, "without_dead_code")],
)
def test_a_bug_in_the_compiler_is_not_taken_for_a_refusal(monkeypatch, owner, name, error):
    def both(A, order, x, y):
        for _ in range(2):
            x[:] = 0.1 * (A @ x)
            for i in range(len(x)):
                if order[i]:
                    y[i] = x[order[i]]

    def bug(*args):
        raise error("planted")

    monkeypatch.setattr(owner, name, bug)
    args = arguments_of(both)
    for call in (sparse_tile(both), sparse_tile(both).plan):
        with pytest.warns(CompilerBugWarning, match="planted"):
            outcome(call, args)
    with pytest.warns(CompilerBugWarning):
        assert_same(outcome(sparse_tile(both), args), outcome(both, args))
