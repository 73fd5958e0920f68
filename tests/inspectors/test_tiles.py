"""Levels, growth and the choice of executor."""

import numpy as np
import patterns
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from topologies import one_cache, running_on

from sparsetile import solvers, sparse_tile
from sparsetile.inspectors.ordering.levels import levels_of, wavefronts
from sparsetile.inspectors.ordering.sorting import ranks
from sparsetile.inspectors.tiling.schedule import grown
from sparsetile.inspectors.tiling.windows import Windows
from sparsetile.kernels.chain import IterationOrder
from sparsetile.kernels.formats.patterns import Pattern

quick = settings(max_examples=50, deadline=None, derandomize=True)


@sparse_tile
def jacobi(A, x, sweeps):
    for _ in range(sweeps):
        x -= 0.01 * (A @ x)
    return x


def random_graph(size, seed, symmetric=True):
    dense = np.random.default_rng(seed).random((size, size)) < 1.5 / size
    graph = sp.csr_array((dense | dense.T if symmetric else dense) | np.eye(size, dtype=bool))
    return graph


@quick
@given(st.integers(1, 60), st.integers(0, 999), st.booleans())
def test_wavefronts_list_every_vertex_once(size, seed, symmetric):
    graph = random_graph(size, seed, symmetric)
    order, level, is_root = wavefronts(Pattern.of(graph))
    assert sorted(order) == list(range(size))
    assert (np.diff(level[order]) >= 0).all()
    if symmetric:
        assert abs(np.diff(level[np.array(graph.nonzero())], axis=0)).max() <= 1
        assert is_root.sum() == connected_components(graph)[0]


@pytest.mark.parametrize(("block_bytes", "count", "cells"), [(2000, 2, 50), (1, 3, 500)])
@pytest.mark.parametrize(
    "make", [lambda: patterns.cloud(8000, 3, 8), lambda: patterns.grid(*[20] * 3)]
)
def test_coordinates_cut_a_solid_into_thin_cells(make, block_bytes, count, cells):
    graph = sp.block_diag([patterns.cloud(30), make()], format="csr")
    graph.eliminate_zeros()
    levels = levels_of(Pattern.of(graph), 8000, 200, block_bytes, threads=2)
    assert len(levels.coordinates) == count
    for field in levels.coordinates:
        assert abs(np.diff(field[np.array(graph.nonzero())], axis=0)).max() == 1
    _, cell, sizes = np.unique(levels.coordinates, axis=1, return_inverse=True, return_counts=True)
    assert sizes @ sizes / sizes.sum() < 8000 / cells
    assert sorted(levels.order) == list(range(8030))
    assert (np.diff(cell.ravel()[levels.order]) >= 0).all()


@quick
@given(st.lists(st.sampled_from([1, 3, 40, 2**31]), min_size=1, max_size=4), st.integers(0, 999))
def test_ranks_number_tuples_in_order(bounds, seed):
    keys = np.random.default_rng(seed).integers(0, bounds, (30, len(bounds)))
    expected = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    np.testing.assert_array_equal(ranks(*keys.T), expected)


@quick
@given(
    st.integers(1, 25),
    st.lists(st.sampled_from(IterationOrder), min_size=1, max_size=4),
    st.integers(0, 999),
)
def test_growth_gives_the_earliest_tiles_that_keep_the_dependences(size, kinds, seed):
    graph = random_graph(size, seed)
    seeds = np.random.default_rng(seed).integers(0, 6, (len(kinds), size))
    expected = seeds.copy()
    for _ in range(size * len(kinds)):
        for step, kind in enumerate(kinds):
            for block, other in zip(*graph.nonzero(), strict=True):
                is_first = {
                    IterationOrder.FORWARD: other < block,
                    IterationOrder.BACKWARD: other > block,
                }
                needs = [expected[step - 1, other]] * (step > 0)
                needs += [expected[step, other]] * int(is_first.get(kind, False))
                expected[step, block] = max([expected[step, block], *needs])
    np.testing.assert_array_equal(grown(seeds, graph, np.array(kinds, np.int64)), expected)


@pytest.fixture
def small_cache():
    with running_on(one_cache(4 << 20)):
        yield


@pytest.mark.usefixtures("small_cache")
@pytest.mark.parametrize(
    ("make", "sweeps", "executor", "reason"),
    [
        (lambda: patterns.cloud(100), 64, "serial", "too little work"),
        (lambda: patterns.cloud(10_000), 64, "doall", "fits in the cache"),
        (lambda: patterns.cloud(80_000), 64, "tiled", "exceeds the cache"),
        (lambda: patterns.cloud(80_000), 1, "doall", "single step"),
        (lambda: patterns.hubs(80_000), 64, "doall", "few links apart"),
    ],
)
def test_auto_says_what_it_chose_and_why(make, sweeps, executor, reason):
    A = make()
    report = sparse_tile(jacobi.py_func, threads=2).plan(A, np.ones(A.shape[0]), sweeps).report()
    assert report.executor == executor
    assert reason in report.reason


@pytest.mark.usefixtures("small_cache")
def test_reasons_do_not_blame_the_data_for_the_options():
    def report(count, **options):
        return (
            sparse_tile(jacobi.py_func, **options)
            .plan(patterns.cloud(count), np.ones(count), 64)
            .report()
        )

    assert report(10_000, threads=1).reason == "the data fits in the cache"
    shallow = report(80_000, threads=2, depth=1)
    assert shallow.executor == "doall" and "at this depth" in shallow.reason


@pytest.mark.usefixtures("small_cache")
def test_one_thread_runs_nothing_side_by_side():
    sweeps = solvers.loops.gauss_seidel.with_options(threads=1)
    report = sweeps.plan(
        patterns.grid(400, 300), *np.ones((2, 120_000)), 4, True, False, 1.0
    ).report()
    assert (report.executor, report.threads) == ("serial", 1)
    assert "not expected to gain" in report.reason


@pytest.mark.usefixtures("small_cache")
@pytest.mark.parametrize("partitioner", ["levels", "parcubed", "rectilinear"])
@pytest.mark.parametrize(
    "make", [lambda: patterns.cloud(40_000, 3, 14), lambda: patterns.grid(*[36] * 3)]
)
def test_solids_are_tiled_in_bands_with_the_same_bits(make, partitioner):
    A = make()
    x = np.cos(np.arange(A.shape[0]))
    function = sparse_tile(jacobi.py_func, executor="tiled", threads=3, partitioner=partitioner)
    plan = function.plan(A, x, 9)
    assert len(plan._log.entries[0].inspection.blocking.coordinates) > 1
    assert plan.check()
    serial = function.with_options(executor="serial")(A, x.copy(), 9)
    np.testing.assert_array_equal(plan(A, x.copy(), 9), serial)
    np.testing.assert_allclose(serial, jacobi.py_func(A, x, 9), rtol=1e-11, atol=1e-14)


@pytest.fixture(scope="module")
def dense_solid():
    return patterns.cloud(16_000, 3, 110)


@pytest.fixture
def boxes(dense_solid):
    """A matrix and options under which pencils are too large for the cache."""
    with running_on(one_cache(2_400_000)):
        yield dense_solid, {"executor": "tiled", "threads": 2, "tile_bytes": 200_000}


@pytest.mark.parametrize("partitioner", ["levels", "parcubed", "orb"])
def test_three_coordinates_give_the_same_bits(boxes, partitioner):
    A, options = boxes
    x, points = np.cos(np.arange(16_000)), np.random.default_rng(0).random((16_000, 3))
    function = sparse_tile(jacobi.py_func, partitioner=partitioner, coords=points, **options)
    plan = function.plan(A, x, 7)
    assert len(plan._log.entries[0].inspection.blocking.coordinates) == 3
    assert plan.check()
    serial = function.with_options(executor="serial", tile_bytes=None)(A, x.copy(), 7)
    np.testing.assert_array_equal(plan(A, x.copy(), 7), serial)
    np.testing.assert_allclose(serial, jacobi.py_func(A, x, 7), rtol=1e-11, atol=1e-14)


def test_three_coordinates_keep_the_order_of_a_sweep(boxes):
    A, options = boxes
    sweeps = sparse_tile(solvers.loops.gauss_seidel.py_func, reorder=True, **options)
    assert sweeps.plan(A, *np.ones((2, 16_000)), 3, True, False, 1.0).check()


def test_rows_without_neighbours_share_blocks(small_cache):
    A = sp.block_diag([patterns.cloud(40_000, 3, 14), sp.eye_array(5000)], format="csr")
    plan = sparse_tile(jacobi.py_func, executor="tiled").plan(A, np.ones(45_000), 4)
    assert len(plan._log.entries[0].inspection.blocking.coordinates) > 1
    assert plan.report().blocks < 2500
    assert plan.check()


@pytest.mark.parametrize("partitioner", ["levels", "parcubed", "rectilinear"])
def test_tiles_keep_their_size_however_deep(partitioner):
    A = patterns.cloud(20_000)
    options = {"executor": "tiled", "tile_bytes": 100_000, "threads": 2, "depth": 60}
    function = jacobi.with_options(partitioner=partitioner, **options)
    report = function.plan(A, np.ones(20_000), 60).report()
    assert report.depth == 60
    assert 50_000 < report.bytes_per_tile < 150_000


@quick
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 40), st.integers(0, 999))
def test_windows_cut_only_swollen_parts_and_keep_their_order(shape, size, seed):
    coordinates = np.indices(shape).reshape(len(shape), -1)
    graph = sp.csr_array(abs(coordinates[:, None] - coordinates[:, :, None]).max(axis=0) <= 1)
    seeds = np.sort(np.random.default_rng(seed).integers(0, 5, graph.shape[0]))
    parts = grown(np.tile(seeds, (6, 1)), graph, np.zeros(6, np.int64))
    tiles = Windows(coordinates, graph, np.ones(len(seeds))).cut(parts, size)
    pairs = np.unique(np.c_[tiles.ravel(), parts.ravel()], axis=0)
    assert (np.diff(pairs[:, 0]) > 0).all() and (np.diff(pairs[:, 1]) >= 0).all()
    for part in np.unique(parts):
        if (parts == part).sum(axis=1).max() <= size:
            assert len(np.unique(tiles[parts == part])) == 1


def test_the_partitioner_decides_the_seed():
    def first_tiles(share):
        def uneven(graph, parts):
            return (np.arange(graph.shape[0]) > share * graph.shape[0]).astype(int)

        options = {"executor": "tiled", "tile_bytes": 10**7, "depth": 4}
        plan = jacobi.with_options(partitioner=uneven, **options).plan(A, np.ones(20_000), 4)
        schedule = plan._log.launches[0].program.passes[0].schedule
        return schedule.task_tile[schedule.task_of_blocks()[0]]

    A = patterns.cloud(20_000)
    for share in 0.3, 0.6:
        tiles = first_tiles(share)
        np.testing.assert_array_equal(tiles, np.arange(len(tiles)) > share * len(tiles))


@pytest.mark.parametrize("make", [lambda: patterns.grid(400, 300), lambda: patterns.nodes(9000, 2)])
@pytest.mark.parametrize("reorder", [False, True])
def test_a_single_ordered_sweep_has_parallelism(make, reorder):
    A = make()
    sweep = solvers.loops.gauss_seidel.with_options(
        executor="doall", tile_bytes=30_000, reorder=reorder
    )
    plan = sweep.plan(A, *np.ones((2, A.shape[0])), 1, True, False, 1.0)
    assert plan.check()
    assert plan.report().parallelism > 2


def test_iterations_that_all_write_one_element_stay_correct():
    @sparse_tile(executor="tiled", threads=3, tile_bytes=64)
    def count(which, totals):
        for i in range(len(which)):
            totals[which[i]] += 1

    totals = np.zeros(2000)  # a shorter one would be a reduction
    arguments = np.arange(50_000) % 2, totals
    assert "one place" in count.plan(*arguments).report().reason
    count(*arguments)
    assert totals.tolist() == [25_000, 25_000] + [0] * 1998
