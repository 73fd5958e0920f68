"""Checks that every rank runs: `mpiexec -n 3 python on_ranks.py [NAME ...]`.

Each rank can afford the whole of these small problems, and compares with the undecorated function
on SciPy's and NumPy's own types.
"""

import functools
import gc
import math
import os
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

from sparsetile import TilingError, mpi, sparse_tile
from sparsetile.executors.mpi import target, team
from sparsetile.inspectors.checking.checker import ScheduleError
from sparsetile.inspectors.distributed import phases, supersteps

WORLD = MPI.COMM_WORLD
RANK, RANKS = WORLD.rank, WORLD.size
CHECKS = {}
SMALL_TILES = {"executor": "tiled", "tile_bytes": 2000}


def check(function):
    CHECKS[function.__name__] = function
    return function


def banded(n=900, seed=0, reach=12):
    """Unsymmetric in pattern and values, and diagonally dominant."""
    rng = np.random.default_rng(seed)
    rows = np.arange(n).repeat(4)
    columns = np.clip(rows + rng.integers(-reach // 3, reach, len(rows)), 0, n - 1)
    couplings = sp.csr_array((rng.uniform(-1, 1, len(rows)), (rows, columns)), (n, n))
    return sp.csr_array(couplings + sp.diags_array(1 + 1.5 * abs(couplings).sum(axis=1)))


def random(*shape, seed=1):
    return np.random.default_rng(seed).uniform(0.5, 1.5, shape)


def in_runs(n):
    return np.arange(n) * RANKS // n


def with_empty_rank(n):
    """Rank 0 has nothing, unless it is alone."""
    return np.minimum(1 + np.arange(n) * (RANKS - 1) // n, RANKS - 1)


def in_stripes(n):
    return np.arange(n) // 70 % RANKS


SPLITS = (in_runs, with_empty_rank, in_stripes) if RANKS > 1 else (in_runs,)  # else all are alike


def spread(args, split):
    """Each rank builds the distributed arguments from its own rows."""
    rows = np.flatnonzero(split(args[0].shape[0]) == RANK)
    A = mpi.DistributedMatrix(args[0][rows], rows)

    def one(value):
        if sp.issparse(value):
            return mpi.DistributedMatrix(value[rows], rows)
        return mpi.DistributedVector(value[rows], A) if isinstance(value, np.ndarray) else value

    return A, *map(one, args[1:])


def gathered(value):
    if isinstance(value, tuple | list):
        return [gathered(each) for each in value]
    return mpi.gather(value, None) if isinstance(value, mpi.DistributedVector) else value


def assert_close(found, expected):
    if isinstance(expected, tuple | list):
        assert len(found) == len(expected)
        for pair in zip(found, expected, strict=True):
            assert_close(*pair)
    elif isinstance(expected, np.ndarray | np.generic | float | int | complex):
        assert np.shape(found) == np.shape(expected)
        assert np.asarray(found).dtype == np.asarray(expected).dtype
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    elif sp.issparse(expected):
        whole = mpi.gather(found, None) if isinstance(found, mpi.DistributedMatrix) else found
        assert whole.shape == expected.shape and (whole != expected).nnz == 0
    else:
        assert type(found) is type(expected) and found == expected, (found, expected)


def copies(args):
    return [arg.copy() if isinstance(arg, np.ndarray) else arg for arg in args]


def compare(function, *args, splits=SPLITS, untiled=False, **options):
    """Results and arguments must match the plain function's, and all loops must be tiled."""
    changed = copies(args)
    expected = function.py_func(*changed)
    function = function.with_options(**{"depth": 3, **SMALL_TILES, **options})
    for split in splits:
        parts = spread(args, split)
        assert_close(gathered(function(*parts)), expected)
        assert_close(gathered(parts), changed)
        plan = function.plan(*spread(args, split))
        assert plan.check()
        if split is splits[0]:
            notes = plan.report().notes
            assert untiled == any("untiled" in note["remark"] for note in notes), notes


@sparse_tile
def jacobi(A, b, x, sweeps, omega=0.9):
    dinv = omega / A.diagonal()
    for _ in range(sweeps):
        x += dinv * (b - A @ x)
    return x


@check
def sweeps_have_the_bits_of_one_process():
    args = banded(3000), random(3000), random(3000, seed=2), 13
    expected = jacobi(*copies(args))
    assert_close(expected, jacobi.py_func(*copies(args)))
    variants = [{}, {"depth": 1}, {"depth": 300}, {"executor": "serial", "depth": 5}]
    variants += [{**SMALL_TILES, "depth": d, "threads": t} for d, t in ((4, 1), (6, 2), (None, 3))]
    variants += [{"executor": "doall", "threads": 2, "depth": 4, "tile_bytes": 2000}]
    for split in SPLITS:
        A, b, x, sweeps = spread(args, split)
        for options in variants:
            found = jacobi.with_options(**options)(A, b, x.copy(), sweeps)
            np.testing.assert_array_equal(gathered(found), expected)
            assert jacobi.with_options(**options).plan(A, b, x, sweeps).check()
        assert_close(gathered(jacobi.py_func(A, b, x, sweeps)), expected)


@check
def one_message_for_depth_sweeps():
    args = banded(), random(900), random(900), 24
    sent = {}
    for depth in (1, 4, 8):
        A, *rest = spread(args, in_runs)
        jacobi.with_options(depth=depth)(A, *rest)
        sent[depth] = found = A.statistics()
        assert found["depth"] == depth
        assert found["neighbours"] == (RANK > 0) + (RANK < RANKS - 1)
        # By brute force: the rows within `depth` hops.
        reached = in_runs(900) == RANK
        for _ in range(depth):
            reached = reached | (abs(args[0]).T @ reached > 0)
        assert found["ghost_rows"] == reached.sum() - len(A.rows)
        readers = sum(theirs[A.rows].any() for theirs in WORLD.allgather(reached)) - 1
        assert found["messages"] == readers * 24 // depth
    # b and dinv travel once, so all but the first exchange carry x alone.
    ghosts, volume = (WORLD.allreduce(sent[4][name]) for name in ("ghost_rows", "bytes_sent"))
    assert 8 * 6 * ghosts <= volume <= 8 * (6 + 2) * ghosts


@sparse_tile
def until_converged(A, b, x, tolerance):
    dinv, history = 1 / A.diagonal(), []
    for iteration in range(500):  # noqa: B007
        r = b - A @ x
        history.append(np.linalg.norm(r))
        if np.abs(r).max() < tolerance:
            break
        x += dinv * r
    return iteration, history, r.mean(), len(r)


@sparse_tile
def conjugate_gradients(A, b, steps):
    x, r = np.zeros_like(b), b.copy()
    p, size = r.copy(), r @ r
    for _ in range(steps):
        q = A @ p
        step = size / np.dot(p, q)
        x += step * p
        r -= step * q
        size, before = r @ r, size
        p = r + size / before * p
    return x, size


@check
def reductions_and_convergence_tests():
    A = banded()
    compare(until_converged, A, random(900), random(900, seed=2), 1e-5)
    compare(until_converged, A, random(900), random(900, seed=2), 1e-5, depth=None)
    compare(conjugate_gradients, sp.csr_array(A + A.T), random(900), 6)


@sparse_tile
def two_matrices(A, B, x, y):
    for k in range(7):
        scale = np.abs(x).max() if k == 0 else 1.0
        y = y * (1 / scale)
        if k >= 2:
            y = 0.1 * (B @ (A.T @ x)) / 50 + y.mean()
        x[:] = 0.1 * (A @ y) - np.ones(len(x))
    return y


@sparse_tile
def with_plain_arrays(A, b, sweeps):
    x, total = np.zeros(A.shape[0]), np.zeros(A.shape[0])
    for _ in range(sweeps):
        x += 0.1 * (b - A @ x)
        total += x
    return x, total


def on_the_first_rank(x):
    if MPI.COMM_WORLD.rank == 0:
        os.getpid()  # a graph break on this rank alone, if the call were followed
    return 0.5


@sparse_tile
def with_a_monitor(A, x, y):
    for _ in range(3):
        weight = on_the_first_rank(x)
        x[:] = weight * (A @ y)


@sparse_tile
def with_a_callback(A, x, y, callback):
    seen = []
    for _ in range(3):
        x[:] = 0.1 * (A @ y)
        seen.append(callback(x))
    return seen


@sparse_tile
def blocks(A, X, d):
    for _ in range(5):
        X -= 0.1 * d[:, None] * (A @ X)
    return np.linalg.norm(X, axis=0)


@check
def other_chains():
    A, x = banded(), random(900)
    compare(two_matrices, A, banded(seed=5, reach=30), x, random(900, seed=2))
    compare(with_plain_arrays, A, x, 7)
    compare(with_a_callback, A, x, random(900, seed=2), lambda v: (v * v).sum(), untiled=True)
    compare(with_a_monitor, A, x, random(900, seed=2), untiled=True)
    compare(blocks, A, random(900, 3) * (1 + 1j), x)
    expected = with_a_callback.py_func(A, *[x.copy()] * 2, np.sum)
    A, x = spread((A, x), with_empty_rank)
    assert_close(with_a_callback(A, x, x[:], np.sum), expected)


@sparse_tile
def with_a_log(A, x, is_chatty):
    lines = []
    for k in range(1000):
        x -= 1e-4 * (A @ x)
        size = np.linalg.norm(x)
        if is_chatty:
            lines.append(f"{k}: {size / 2:.4f}")
    return lines


@sparse_tile
def through_its_part(A, x, part):
    sums = []
    for _ in range(3):
        x -= 0.1 * (A @ x)
        sums.append(part.sum())
    return sum(sums)


@sparse_tile
def from_a_list(operands):
    A, x = operands
    for _ in range(3):
        x -= 0.1 * (A @ x)


@check
def what_differs_between_ranks():
    matrix, whole = banded(200), random(200)
    A, x = spread((matrix, whole), in_runs)
    expected = with_a_log.py_func(matrix, whole, True)
    assert with_a_log(A, x, RANK == 0) == expected * (RANK == 0)
    expected = through_its_part.py_func(matrix, whole, whole)
    assert_close(WORLD.allreduce(through_its_part(A, x, x.local)), expected)
    from_a_list.py_func([matrix, whole])
    from_a_list([A, x])
    assert_close(gathered(x), whole)
    assert "untiled" in from_a_list.plan([A, x]).report().notes[0]["remark"]


@sparse_tile
def updates_its_part(A, x, part, held):
    for k in range(3):
        x -= 0.1 * (A @ x)
        part *= 0.5
        x -= 0.1 * (A @ x)
        part[:] = part + k
        x -= 0.1 * (A @ x)
        np.multiply(held.part, 2, out=held.part)
        x -= 0.1 * (A @ x)
        held.total += part.sum()


@sparse_tile
def keeps_its_own_arrays(A, x, held):
    for _ in range(3):
        x -= 0.1 * (A @ x)
        held.mine[:] += 1


@sparse_tile
def pins_its_first_row(A, x, part):
    for _ in range(3):
        x -= 0.1 * (A @ x)
        if len(part):
            part[0] = 0


@check
def saved_parts():
    matrix = banded(20_000)
    for split in SPLITS:
        A, x = spread((matrix, whole := random(20_000)), split)
        ours, theirs = (SimpleNamespace(part=part[:], total=0.0) for part in (x.local, whole))
        updates_its_part(A, x, x.local, ours)
        updates_its_part.py_func(matrix, whole, whole, theirs)
        assert_close((gathered(x), WORLD.allreduce(ours.total)), (whole, theirs.total))
        ours.mine, theirs.mine = 1.0 * A.rows, np.arange(20_000.0)
        keeps_its_own_arrays(A, x, ours)
        keeps_its_own_arrays.py_func(matrix, whole, theirs)
        assert_close((gathered(x), ours.mine), (whole, theirs.mine[A.rows]))
        expected = x.copy()
        pins_its_first_row(A, x, x.local)
        pins_its_first_row.py_func(A, expected, expected.local)
        assert_close(x.local, expected.local)


@sparse_tile
def explicit_jacobi(A, f, u, v, sweeps):
    indptr, indices, data = A.indptr, A.indices, A.data
    for _ in range(sweeps):
        change = 0.0
        for i in range(A.shape[0]):
            s, d = f[i], 1.0
            for k in range(indptr[i], indptr[i + 1]):
                if indices[k] == i:
                    d = data[k]
                else:
                    s -= data[k] * u[indices[k]]
            v[i] = s / d
            change += (v[i] - u[i]) ** 2
        for i in range(1, len(u) - 1):
            u[i] = v[i] + 1e-3 * (i % 7)
    return change


@sparse_tile
def triangles(A, u, v):
    for _ in range(4):
        for i in range(len(u)):
            s = 0.0
            for k in range(A.indptr[i], A.indptr[i + 1]):
                if A.indices[k] < i:
                    s += A.data[k] * u[A.indices[k]]
            v[i] = s
        u += 0.2 * v


@sparse_tile
def largest_neighbour(A, u, v):
    for _ in range(5):
        for i in range(len(u)):
            most = 0.0
            for k in range(A.indptr[i], A.indptr[i + 1]):
                j = A.indices[k]
                if j != i + 1:
                    most = max(most, abs(A.data[k]) * u[j] + 1e-3 * j)
            # A ghost with no entries, or with old values, would fail here.
            v[i] = math.log(most) / (A.indptr[i + 1] - A.indptr[i])
        u[:] = 1 + np.abs(v)
    total = 0.0
    for i in range(len(u) - 5):
        total += u[i]
    return total


@check
def explicit_gather_loops():
    A, u, v = banded(400), random(400), random(400, seed=2)
    compare(explicit_jacobi, A, random(400, seed=3), u, v, 7)
    compare(triangles, A, u, v)
    compare(largest_neighbour, A, u, v)


@sparse_tile
def gauss_seidel(A, b, x):
    for i in range(A.shape[0]):
        s = b[i]
        for k in range(A.indptr[i], A.indptr[i + 1]):
            s -= A.data[k] * x[A.indices[k]]
        x[i] += 0.1 * s


@sparse_tile
def scatters(A, b, x):
    for i in range(A.shape[0]):
        for k in range(A.indptr[i], A.indptr[i + 1]):
            x[A.indices[k]] += A.data[k] * b[i]


@sparse_tile
def stencil(A, b, x):
    for i in range(1, len(x)):
        x[i] = b[i - 1]


@sparse_tile
def entry_numbers(A, b, x):
    for i in range(len(x)):
        for k in range(A.indptr[i], A.indptr[i + 1]):
            x[i] += k * b[A.indices[k]]


@sparse_tile
def one_element(A, b, x):
    for _ in range(2):
        x += b[3] * (A @ b)


@sparse_tile
def matrix_values(A, b, x):
    for _ in range(2):
        x += A.data[:5].sum() * (A @ b)


@sparse_tile
def running_sum(A, b, x):
    for _ in range(2):
        x += np.cumsum(A @ b)


@check
def what_is_out_of_scope_raises_on_all_ranks():
    A, b, x = spread((banded(), random(900), np.zeros(900)), with_empty_rank)
    reasons = {
        gauss_seidel: "waits for others",
        scatters: "writes to other rows",
        stencil: "reads other rows",
        entry_numbers: "position of an entry",
        one_element: "picks elements",
        matrix_values: "data of a distributed matrix",
        running_sum: "cumsum",
    }
    for function, reason in reasons.items():
        with pytest.raises(TilingError, match=reason) as caught:
            function(A, b, x)
        assert caught.value.file == __file__ and caught.value.source
        assert not x.any()
    with pytest.raises(TilingError, match="trial runs"):
        jacobi.plan(*spread((banded(), random(900), random(900), 4), in_runs)).tune()


@sparse_tile
def roots(A, u, v):
    for _ in range(9):
        u += 0.01 * (A @ v)
        for i in range(len(u)):
            v[i] = math.sqrt(u[i])


def fail_on_last_rank(_):
    if RANK == RANKS - 1:
        raise KeyError("only here")


@check
def an_error_on_one_rank_is_raised_on_all():
    matrix, values = banded(), random(900)
    values[-1] = -100
    A, u, v = spread((matrix, values, random(900)), in_runs)
    with pytest.raises(ValueError, match="math domain"):
        roots.with_options(depth=2)(A, u, v)
    np.testing.assert_array_equal(gathered(u), values)
    with pytest.raises(KeyError, match="only here"):
        with_a_callback(A, u, v, fail_on_last_rank)
    if RANKS > 1:
        for arguments in ((4 + RANK,), (0 if RANK else 4,)):
            with pytest.raises(RuntimeError, match="all ranks must do the same"):
                jacobi(A, u, v, *arguments)
        with pytest.raises(RuntimeError, match="all ranks must do the same"):
            u.sum() if RANK else mpi.gather(u)
    assert_close(gathered(A @ v), matrix @ gathered(v))  # and they are still in step


@check
def bad_input_on_one_rank_is_raised_on_all():
    matrix, is_last = banded(), RANK == RANKS - 1
    rows = np.flatnonzero(in_runs(900) == RANK)
    A, x = spread((matrix, random(900)), in_runs)
    broken = matrix[rows]
    broken.indices[0] += 900 * is_last
    build, scatter = mpi.DistributedMatrix, functools.partial(mpi.scatter, root=RANKS - 1)
    cases = [
        (IndexError, "outside 0 to 899", lambda: build(broken)),
        (TypeError, "SciPy sparse", lambda: build(None if is_last else matrix[rows])),
        (ValueError, "must be square", lambda: build(matrix[rows[is_last:]])),
        (ValueError, "must rise", lambda: build(matrix[rows], rows[::-1] if is_last else rows)),
        (ValueError, "but gives", lambda: mpi.DistributedVector(x.local[is_last:], A)),
        (ValueError, "numbers", lambda: mpi.DistributedVector(x.local.astype(str), A)),
        (ValueError, "must be square", lambda: scatter(matrix[:5])),
        (ValueError, "must be ranks", lambda: scatter(matrix, owners=np.full(900, RANKS))),
        (ValueError, "has 5 rows", lambda: scatter(np.ones(5), A)),
        (TypeError, "and `like`", lambda: scatter(np.ones(900))),
        (ValueError, "root must be", lambda: mpi.gather(x, RANKS)),
        (ValueError, "0 or more", lambda: mpi.rebalance(A, seconds=-1 if is_last else 1)),
    ]
    if RANKS > 1:
        other = spread((matrix, random(900)), in_stripes)[1]
        cases += [
            (ValueError, "owners", lambda: build(matrix[rows], rows - is_last)),
            (ValueError, "different ranks", lambda: jacobi(A, x, other, 2)),
            (ValueError, "do not match", lambda: x + x.local),
        ]
    for kind, message, call in cases:
        with pytest.raises(kind, match=message):
            call()


@check
def plain_python_matches_numpy():
    matrix, whole, block = banded(), random(900) - 1, random(900, 2)
    expressions = [
        lambda A, x, X: 2 * x - np.exp(x) / 3 + whole,
        lambda A, x, X: np.where(x > 0, x, 1).clip(0.1, 0.4),
        lambda A, x, X: (x.sum(), x.mean(), x.max(), np.min(x), x.argmin(), np.argmax(x), x @ x),
        lambda A, x, X: ((x > 0).sum(), (x > 0).any(), np.all(x > 0), np.allclose(x, whole)),
        lambda A, x, X: [np.linalg.norm(x, order) for order in (None, 1, np.inf)],
        lambda A, x, X: (X.sum(axis=0), X.max(axis=1), np.linalg.norm(X), X @ np.ones(2)),
        lambda A, x, X: (np.vdot(1j * x, x), (1j * x).imag, X[:, 1], x[:, None] * X),
        lambda A, x, X: (A @ x, A @ X, A.T @ x, x @ A, (-2 * A) @ whole, A.diagonal(), A.nnz),
        lambda A, x, X: (np.add(x, 1, out=np.zeros(900)), np.full_like(x, 2), np.divmod(x, 0.3)),
    ]
    for split in SPLITS:
        parts = spread((matrix, whole, block), split)
        for expression in expressions:
            assert_close(gathered(expression(*parts)), expression(matrix, whole, block))
    x = parts[1]
    x[x < 0] = 0
    assert_close(gathered(x), np.maximum(whole, 0))
    for refused in (np.asarray, list, np.sort, lambda x: x[1:], lambda x: x[:, None] + x):
        with pytest.raises(TilingError):
            refused(x)


@check
def scatter_and_gather():
    matrix, whole, root = banded(), random(900, 2), RANKS - 1
    for owners in (None, in_stripes(900), with_empty_rank(900)):
        A = mpi.scatter(matrix if root == RANK else None, owners=owners, root=root)
        if owners is None:
            assert WORLD.allreduce(A.local.nnz, MPI.MAX) <= 1.1 * matrix.nnz / RANKS
        else:
            np.testing.assert_array_equal(A.rows, np.flatnonzero(owners == RANK))
        x = mpi.scatter(whole if RANK == 0 else None, A)
        assert (A.local != matrix[A.rows]).nnz == 0
        np.testing.assert_array_equal(x.local, whole[A.rows])
        assert (mpi.gather(A, None) != matrix).nnz == 0
        found = mpi.gather(x, root)
        assert np.array_equal(found, whole) if root == RANK else found is None


@check
def few_rows_and_no_entries():
    one = sp.csr_array([[2.0]])
    compare(jacobi, one, np.ones(1), np.zeros(1), 3, splits=[in_runs])
    gappy = sp.csr_array(sp.diags_array([1.0 * (np.arange(60) < 15)], offsets=[0]) @ banded(60))
    gappy.eliminate_zeros()
    compare(with_plain_arrays, gappy, random(60), 4)


@check
def migration():
    args = banded(3000), random(3000), random(3000, seed=2)
    expected = jacobi(*copies(args), 12)
    for split in (in_runs, with_empty_rank):
        A, b, x = spread(args, split)
        jacobi(A, b, x, 6)
        before = len(A.rows)
        if split is in_runs:
            assert mpi.rebalance(A, b, seconds=1 + 0.01 * RANK)[0] is A
            # The last rank's rows cost twice as much.
            cost = (np.diff(args[0].indptr) + 3) * np.where(in_runs(3000) == RANKS - 1, 2, 1)
            moved = mpi.rebalance(A, b, x, seconds=cost[A.rows].sum())
            assert cost[moved[0].rows].sum() <= 1.06 * cost.sum() / RANKS
            stayed = WORLD.allreduce(len(np.intersect1d(A.rows, moved[0].rows)))
            assert stayed >= 0.65 * 3000
        else:  # by the measured times
            assert (A.statistics()["compute_seconds"] > 0) == (before > 0)
            with pytest.MonkeyPatch.context() as patch:
                patch.setitem(sys.modules, "scotchpy", None)  # and without Scotch
                moved = mpi.rebalance(A, b, x)
            assert len(moved[0].rows) > 0
        assert (mpi.gather(moved[0], None) != args[0]).nnz == 0
        np.testing.assert_array_equal(gathered(jacobi(*moved, 6)), expected)


@check
def plans():
    args = banded(), random(900), random(900, seed=2), 8
    A, b, x, sweeps = spread(args, in_runs)
    plan = jacobi.with_options(depth=4, **SMALL_TILES).plan(A, b, x, sweeps)
    np.testing.assert_array_equal(gathered(x), args[2])
    report = plan.report()
    assert (report.executor, report.depth) == ("tiled", 4) and report.tiles > 1
    assert report.sets == [len(A.rows) + A.statistics()["ghost_rows"]]
    assert plan.check() and A.statistics()["messages"] == 0
    assert_close(gathered(plan(A, b, x, sweeps)), jacobi.py_func(*copies(args)))


@check
def a_call_is_reported():
    args, tiled = (
        (banded(), random(900), random(900, seed=2), 8),
        jacobi.with_options(depth=4, **SMALL_TILES),
    )
    for split in (in_runs, with_empty_rank):
        tiled(*(given := spread(args, split)))
        report = tiled.report()
        if len(given[0].rows):
            assert (report.tier, report.executor, report.depth) == ("packed", "tiled", 4)
            assert report.sets == [len(given[0].rows) + given[0].statistics()["ghost_rows"]]
        else:
            assert report.reason == "this rank has no rows"


def no_waits(schedule):
    return replace(schedule, task_waits=0 * schedule.task_waits)


def last_step_only(kept):
    return kept & (np.arange(len(kept)) == len(kept) - 1)[:, None]


def shallower(superstep):
    return superstep._replace(stale={slot: depth - 1 for slot, depth in superstep.stale.items()})


def on_both(change):
    return phases, "phases_of", lambda found: change(*found)


# The function to damage, what to do to its result, and what the checker then says.
FAULTS = [
    (*on_both(lambda early, late: (early | late, late & False)), "before the halo arrives"),
    (*on_both(lambda early, late: (late, early)), "before the halo arrives"),
    (*on_both(lambda early, late: (early, early | late)), "runs 2 times"),
    (*on_both(lambda early, late: (early & False, late)), "never runs"),
    (*on_both(lambda early, late: (early, late & ~last_step_only(late))), "never runs"),
    (*on_both(lambda e, late: (last_step_only(e), late | e & ~last_step_only(e))), "is broken"),
    (phases, "hops_from", lambda hops: hops + 2, "before the halo arrives"),
    (phases, "restricted", no_waits, "is broken"),
    (target, "supersteps_of", lambda found: map(shallower, found), "out of date"),
    (
        supersteps,
        "_needs",
        lambda found: (found[0], [[0] * len(r) for r in found[1]]),
        "out of date",
    ),
]


def damaged(function, change):
    return lambda *args: change(function(*args))


@check
def the_checker_finds_faults_in_what_really_runs():
    def plan():  # of a new matrix, for schedules are kept with it
        args = spread((banded(3000), random(3000), random(3000), 8), in_runs)
        return jacobi.with_options(depth=4, threads=2, **SMALL_TILES).plan(*args)

    assert plan().check()
    if RANKS == 1:
        return
    for module, name, change, message in FAULTS:
        with pytest.MonkeyPatch.context() as patch:
            if RANK == 0 or module is not phases:  # one rank's fault is raised on all
                patch.setattr(module, name, damaged(getattr(module, name), change))
            with pytest.raises(ScheduleError, match=message):
                plan().check()
    real = phases.phases_of
    with pytest.MonkeyPatch.context() as patch:  # blocks of ghosts drop out too soon
        patch.setattr(phases, "phases_of", lambda reach, *rest: real((0,) * len(reach), *rest))
        with pytest.raises(ScheduleError, match="never runs"):
            plan().check()


@check
def communicators_of_ones_own():
    half, matrix, b = WORLD.Split(RANK % 2), banded(seed=RANK % 2), random(900)
    A = mpi.DistributedMatrix(
        matrix[np.array_split(np.arange(900), half.size)[half.rank]], comm=half
    )
    sweeps = 3 + RANK % 2
    found = jacobi(A, mpi.scatter(b, A), mpi.scatter(0 * b, A), sweeps)
    assert_close(gathered(found), jacobi.py_func(matrix, b, 0 * b, sweeps))
    half.Free()
    assert_close(found.sum(), jacobi.py_func(matrix, b, 0 * b, sweeps).sum())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(team, "_MOST_ORPHANS", 0)
        team._free_ended(math.inf, awaited=A._distribution.team)
    for use in (found.sum, lambda: jacobi(A, found, found.copy(), 2), lambda: mpi.gather(A)):
        with pytest.raises(RuntimeError, match="has freed the communicator"):
            use()
    assert len(found.local) == len(A.rows)
    with pytest.raises(TypeError, match="is freed"):
        mpi.scatter(matrix, comm=half)


@check
def a_freed_communicator_takes_ours_along():
    for is_late in (False, RANK == 0):
        ours = team.Team.of(comm := WORLD.Dup()).comm
        held = [mpi.scatter(sp.eye_array(5, format="csr"), comm=comm)]
        if not is_late:
            comm.Free()
        WORLD.Barrier()  # so the others cannot wait for it to come
        if is_late:
            comm.Free()
        WORLD.Barrier()
        assert held.pop().diagonal().sum() == 5
        gc.collect()
        while ours != MPI.COMM_NULL:
            team._free_ended(seconds=0)
    assert team._teams == [team.Team.of(None)]


class Narrow:
    """A communicator that only takes buffers, and of no more than so many bytes."""

    def __init__(self, comm, most_bytes):
        self.comm, self.most_bytes, self.used = comm, most_bytes, set()

    def __getattr__(self, name):
        def call(*args):
            sizes = [arg.nbytes for arg in args if isinstance(arg, np.ndarray)]
            assert name[0] == "I" and max(sizes) <= self.most_bytes, (name, sizes)
            self.used.add(name)
            return getattr(self.comm, name)(*args)

        return call


@check
def long_messages_go_in_pieces():
    everyone = team.Team.of(None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(team, "_MOST_BYTES", 101)  # which cuts numbers in two
        patch.setattr(everyone, "comm", narrow := Narrow(everyone.comm, 101))
        scatter_and_gather()
        migration()
        plain_python_matches_numpy()
        an_error_on_one_rank_is_raised_on_all()
        compare(until_converged, banded(), random(900), random(900), 1e-5, splits=[in_stripes])
    assert narrow.used >= {"Isend", "Irecv", "Ibcast", "Iallgather"}


if __name__ == "__main__":
    gc.freeze()
    for name in sys.argv[1:] or CHECKS:
        CHECKS[name]()
        team.wait([WORLD.Ibarrier()], patient=True)  # `Barrier` would hold on to a core
        if RANK == 0:
            print("passed", name, flush=True)
    if RANK == 0:
        print("all passed")
