"""Scatters through 3D neighbour lists run in parallel, and true hubs are told from them."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree
from topologies import one_cache, running_on

from sparsetile import sparse_tile
from sparsetile.inspectors import sharing


@pytest.fixture(autouse=True)
def known_cache():
    with running_on(one_cache(32 << 20)):
        yield


def by_pairs(pairs, u, flux):
    for _ in range(16):
        for p in range(len(pairs)):
            i, j = pairs[p, 0], pairs[p, 1]
            flux[i] += u[j] - u[i]
            flux[j] -= u[j] - u[i]
        u += 0.001 * flux


def by_rows(starts, others, u, flux):
    for _ in range(16):
        for i in range(len(u)):
            for k in range(starts[i], starts[i + 1]):
                j = others[k]
                flux[i] += u[j] - u[i]
                flux[j] -= u[j] - u[i]
        u += 0.001 * flux


def by_padded_rows(others, u, flux):
    for _ in range(16):
        for i in range(len(u)):
            for k in range(others.shape[1]):
                j = others[i, k]
                if j >= 0:
                    flux[i] += u[j] - u[i]
                    flux[j] -= u[j] - u[i]
        u += 0.001 * flux


def neighbours(count=16384, cutoff=2.9, periodic=True):
    side = 26 * (count / 16384) ** (1 / 3)
    points = np.random.default_rng(0).uniform(0, side, (count, 3))
    tree = KDTree(points, boxsize=side if periodic else None)
    return tree.query_pairs(cutoff, output_type="ndarray")


def checked_report(function, pairs, count=16384):
    """Of a plan with default options, which is proved, and compared with NumPy."""
    A = sp.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    lists = [pairs] if function is by_pairs else [A.indptr, A.indices]
    if function is by_padded_rows:
        lengths = np.diff(A.indptr)
        lists = [np.full((count, lengths.max()), -1)]
        lists[0][np.arange(lengths.max()) < lengths[:, None]] = A.indices
    u, flux = np.cos(np.arange(count)), np.zeros(count)
    expected, total, both = u.copy(), 0, A + A.T
    for _ in range(16):
        total += both @ expected - both.sum(axis=1) * expected
        expected += 0.001 * total
    plan = sparse_tile(function, threads=2).plan(*lists, u, flux)
    assert plan.check()
    plan(*lists, u, flux)
    np.testing.assert_allclose(u, expected, rtol=1e-8, atol=1e-10)
    return plan.report()


@pytest.mark.parametrize("periodic", [True, False])
def test_pairs_run_in_parallel_tiles(periodic):
    report = checked_report(by_pairs, neighbours(periodic=periodic))
    assert (report.executor, report.threads) == ("tiled", 2)
    assert report.parallelism > 3


@pytest.mark.parametrize(
    ("function", "count", "cutoff"),
    [
        (by_pairs, 4096, 2.9),
        (by_pairs, 16384, 4),
        (by_rows, 16384, 2.9),
        (by_padded_rows, 16384, 2),
    ],
)
def test_other_lists_run_in_parallel(function, count, cutoff):
    report = checked_report(function, neighbours(count, cutoff), count)
    assert report.threads == 2 and report.parallelism > 1.5


def test_a_true_hub_is_named():
    pairs = neighbours(cutoff=2)
    pairs[:, 0] = 0
    report = sparse_tile(by_pairs, threads=2).plan(pairs, *np.ones((2, 16384))).report()
    assert report.executor == "serial"
    assert f"{len(pairs):,} of the {len(pairs):,} writes" in report.reason


def test_too_many_conflicts_are_not_blamed_on_a_hub(monkeypatch):
    monkeypatch.setattr(sharing, "_MOST_EDGES", 100)
    monkeypatch.setattr(sharing, "_MOST_EDGES_PER_BLOCK", 1)
    report = checked_report(by_pairs, neighbours(cutoff=2))
    assert report.executor == "serial" and "too many blocks" in report.reason


def test_a_graph_made_in_parts_is_whole():
    rng = np.random.default_rng(0)
    writes = sp.csr_array(rng.random((300, 300)) < 0.5)
    reaches = sp.csr_array(rng.random((300, 300)) < 0.3)
    assert writes.sum(axis=0) @ reaches.sum(axis=0) > sharing._MOST_EDGES
    assert (sharing._meetings(writes, reaches, 10**6) != writes @ reaches.T).nnz == 0
