"""`fastmath=True`, and the symmetric format, against SciPy."""

import pickle
from dataclasses import replace

import numpy as np
import patterns
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsetile import sparse_tile
from sparsetile.inspectors.checking.checker import Checker, ScheduleError
from sparsetile.kernels.formats import symmetry
from sparsetile.kernels.formats.mirrored import Mirrored
from sparsetile.kernels.formats.patterns import Pattern, frozen
from sparsetile.options import Options


@sparse_tile(fastmath=True, executor="tiled", threads=2, tile_bytes=30_000)
def jacobi(A, b, x, d, sweeps):
    for _ in range(sweeps):
        x += d * (b - A @ x)
    return x


def symmetric(count=300, unknowns=3, dropped=0.0, holes=0.0, seed=0, phase=1):
    upper = sp.triu(patterns.nodes(count, unknowns, dropped, holes, seed), 1) * phase
    A = sp.csr_array(upper + upper.T.conj() + 30 * sp.eye_array(upper.shape[0]))
    A.sort_indices()
    return A


def arguments(A, sweeps=9):
    b = np.cos(np.arange(A.shape[0])).astype(A.dtype)
    return A, b, b[::-1].copy(), np.full_like(b, 0.02), sweeps


def assert_right(A, is_mirrored=True, **options):
    plan, close = jacobi.with_options(**options).plan(*arguments(A)), 100 * np.finfo(A.dtype).eps
    found, expected = plan(*arguments(A)), jacobi.py_func(*arguments(A))
    np.testing.assert_allclose(found, expected, rtol=close, atol=close)
    np.testing.assert_array_equal(plan(*arguments(A)), found)
    assert plan.check()
    assert is_mirrored is None or ("symmetric" in plan.report().layouts[0]) == is_mirrored
    return found


CASES = {
    "3 a node": symmetric,
    "6 a node, uneven, with holes": lambda: symmetric(200, 6, 0.02, 0.005),
    "float32": lambda: symmetric().astype(np.float32),
    "Hermitian": lambda: symmetric(phase=1 + 1j),
    "complex symmetric": lambda: symmetric() * (1 + 0.1j),
    "BSR": lambda: sp.bsr_array(symmetric(), blocksize=(3, 3)),
}


@pytest.mark.parametrize("case", CASES)
def test_half_is_stored_and_no_schedule_changes_a_bit(case):
    A = CASES[case]()
    found = assert_right(A)
    for options in {"executor": "doall"}, {"executor": "serial"}, {"partitioner": "parcubed"}:
        np.testing.assert_array_equal(assert_right(A, **options), found)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(8, 200), st.sampled_from([0, 0.03]), st.sampled_from([0, 0.01]), st.integers(0, 99)
)
def test_random_meshes(count, dropped, holes, seed):
    A = symmetric(count, 3, dropped, holes, seed)
    assert_right(A, None, tile_bytes=int(np.random.default_rng(seed).choice([3000, 30_000, 10**6])))


def test_one_changed_bit_ends_the_symmetry():
    A = symmetric()
    for is_symmetric in True, False:
        np.testing.assert_allclose(jacobi(*arguments(A)), jacobi.py_func(*arguments(A)), atol=1e-14)
        assert ("symmetric" in jacobi.report().layouts[0]) == is_symmetric
        A.data[1] = np.nextafter(A.data[1], 9)


@pytest.mark.parametrize("case", ["3 a node", "6 a node, uneven, with holes"])
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_nan_and_infinity_reach_the_rows_that_they_should(case, poison):
    A = CASES[case]()
    row, column = 50, A.indices[A.indptr[51] - 1]
    A[row, column] = A[column, row] = 0  # a stored zero is an entry
    A[7, 8] = A[8, 7] = poison
    ours, plain = arguments(A, 1), arguments(A, 1)
    ours[2][::53] = plain[2][::53] = ours[2][column] = plain[2][column] = poison
    with np.errstate(invalid="ignore"):
        expected = jacobi.py_func(*plain)
    assert np.isnan(expected[row]) and np.isfinite(expected).any()
    np.testing.assert_allclose(jacobi(*ours), expected, atol=1e-14)
    assert "symmetric" in jacobi.report().layouts[0]


def test_two_products_in_one_step_and_a_krylov_loop():
    def coupled(A, u, v):
        for _ in range(6):
            u, v = u - 0.01 * (A @ v) + 0.01 * (A @ u), v / np.sqrt(np.dot(v, v))
        return u + v

    A, u, v, *_ = arguments(symmetric())
    plan = sparse_tile(coupled, fastmath=True, executor="tiled", tile_bytes=9000).plan(A, u, v)
    np.testing.assert_allclose(plan(A, u, v), coupled(A, u, v), rtol=1e-12, atol=1e-14)
    assert plan.check() and "symmetric" in plan.report().layouts[0]


def test_the_checker_finds_a_scatter_that_nobody_waits_for(monkeypatch):
    build = Mirrored.build

    def forgetful(pattern, rows, *others):
        """It sends against the direction of the tiles, and does not say so."""
        made = build(pattern, replace(rows, coordinates=0 * rows.coordinates), *others)
        return replace(made, senders=replace(made.senders, starts=0 * made.senders.starts))

    monkeypatch.setattr(Mirrored, "build", staticmethod(forgetful))
    scrambled = jacobi.with_options(partitioner=lambda graph, parts: np.arange(graph.shape[0]) % 5)
    with pytest.raises(ScheduleError, match="flow dependence"):
        scrambled.plan(*arguments(symmetric(seed=5))).check()


def test_two_patterns_share_no_outbox_of_one_length():
    def alternating(A, B, x):
        for _ in range(9):
            x = x - 0.02 * (A @ x)
            A, B = B, A
        return x

    def band(has_far_link):
        upper = sp.diags_array([1.0, 1, 1, has_far_link], offsets=[1, 2, 3, 5], shape=(600, 600))
        links = sp.csr_array(upper + upper.T + 9 * sp.eye_array(600))
        return sp.kron(links, np.ones((3, 3)), format="csr")

    far = 1.0 * (np.arange(595) < 200)
    given = band(far), band(far[::-1]), np.cos(np.arange(1800))
    options = {"fastmath": True, "executor": "tiled", "threads": 1, "tile_bytes": 9000}
    plan = sparse_tile(alternating, **options).plan(*given)
    first, second = (matrix.outbox for matrix in plan._stored())
    assert first == second is not None
    np.testing.assert_allclose(plan(*given), alternating(*given), atol=1e-14)
    assert plan.check()

    steps = plan._log.launches[0].steps
    scatters = [step.operations[0] for step in steps if step.scatters]
    checker = Checker(plan._log.launches[0].scheduler.inspection)
    scatters[1].slots[1] = scatters[0].slots[1]
    with pytest.raises(ScheduleError, match="two patterns scatter"):
        checker.check_outboxes_keep_their_parts(steps)


def test_other_matrices_only_fuse():
    assert_right(patterns.nodes(100, 3), False)
    mesh = patterns.cloud(300)
    assert_right(sp.csr_array(mesh + mesh.T), False)


def test_the_default_keeps_its_bits_beside_it():
    A = symmetric()
    jacobi(*arguments(A))
    exact = jacobi.with_options(fastmath=False)
    np.testing.assert_array_equal(exact(*arguments(A)), jacobi.py_func(*arguments(A)))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(0, 2**32))
def test_symmetry_against_the_dense_matrix(size, seed):
    rng = np.random.default_rng(seed)
    dense = rng.choice([0, 1, 2, 1j, -1j], (size, size))
    dense = np.triu(dense) + [np.triu(dense, 1).T, np.triu(dense, 1).T.conj()][seed % 2]
    dense[tuple(rng.integers(size, size=2))] *= rng.choice([1, 1, -1, 0])
    A, off = sp.csr_array(dense), dense - np.diag(dense.diagonal())
    expected = symmetry.HERMITIAN if (off == off.T.conj()).all() else symmetry.GENERAL
    expected = symmetry.SYMMETRIC if (off == off.T).all() else expected
    assert symmetry.symmetry_of(Pattern.of(A), A.data, 1) == expected


def test_changes_of_sign_do_not_cancel_in_the_hash():
    """If two were to, a Hermitian matrix with few complex entries would pass for symmetric."""
    A, keys = sp.csr_array([[0, 1j], [-1j, 0]]), np.random.default_rng(0).bytes(16 * 5000)
    pattern, data = Pattern.of(A), frozen(A.data)
    found = {
        symmetry._differences(0, 1, pattern.indptr, pattern.indices, data, pair)[0]
        for pair in np.frombuffer(keys, np.uint64).reshape(-1, 2)
    }
    assert len(found) == 5000


def test_a_matrix_of_booleans():
    A = symmetric().astype(bool)
    _, b, x, d, _ = arguments(symmetric())
    expected = jacobi.py_func(A, b, x.copy(), d, 9)
    np.testing.assert_allclose(jacobi(A, b, x, d, 9), expected, atol=1e-14)
    assert "symmetric" in jacobi.report().layouts[0]


def test_option_is_checked_and_older_pickles_lack_it():
    with pytest.raises(TypeError, match="fastmath must be True or False"):
        sparse_tile(fastmath="yes")
    older = Options()
    del vars(older)["fastmath"]
    assert pickle.loads(pickle.dumps(older)).fastmath is False
