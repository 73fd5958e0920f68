"""The rectilinear methods, against dense sums and brute force."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, needs_data

from sparsetile.inspectors.graph import unsigned
from sparsetile.inspectors.partitioners.rectilinear import METHODS
from sparsetile.inspectors.partitioners.rectilinear.loads import Entries
from sparsetile.inspectors.partitioners.rectilinear.prefix_sums import corner_load, prefix_sums
from sparsetile.inspectors.partitioners.rectilinear.refining import best_rows
from sparsetile.partitioning import rectilinear
from sparsetile.readers import read_matrix

quick = settings(derandomize=True, deadline=None, max_examples=60)


@st.composite
def matrices(draw, square=True):
    height = draw(st.integers(1, 10))
    shape = height, height if square else draw(st.integers(1, 10))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    density = draw(st.sampled_from([0, 0.1, 0.4, 1]))
    return rng.integers(1, 9, shape) * (rng.random(shape) < density)


def entries_of(dense):
    A = sp.csr_array(dense)
    return Entries(unsigned(A.indptr), unsigned(A.indices), A.data, A.shape, 1)


def heaviest(dense, rows, cols):
    return np.add.reduceat(np.add.reduceat(dense, rows[:-1], 0), cols[:-1], 1).max()


def all_cuts(size, parts):
    return [(0, *inner, size) for inner in combinations(range(1, size), parts - 1)]


def assert_describes(blocks, dense):
    for cuts, size in zip((blocks.rows, blocks.cols), dense.shape, strict=True):
        assert (cuts[0], cuts[-1]) == (0, size)
        assert np.all(np.diff(cuts) > 0)
    assert blocks.max_load == pytest.approx(heaviest(dense, blocks.rows, blocks.cols))
    mean = dense.sum() / (len(blocks.rows) - 1) / (len(blocks.cols) - 1)
    assert blocks.imbalance == pytest.approx(blocks.max_load / mean if mean else 1)


@quick
@given(matrices(square=False))
def test_prefix_sums_match_dense_ones(dense):
    tree = prefix_sums(entries_of(dense))
    for height, width in np.ndindex(dense.shape[0] + 1, dense.shape[1] + 1):
        assert corner_load(*tree, height, width) == dense[:height, :width].sum()


@quick
@given(matrices(square=False), st.integers(1, 4), st.integers(1, 3))
def test_refinement_finds_the_optimal_rows(dense, parts, col_parts):
    dense = np.tile(dense, (2, 8))  # long rows, so that the saved sums come into play
    parts, cols = min(parts, len(dense)), np.arange(col_parts + 1) * dense.shape[1] // col_parts
    optimum = min(heaviest(dense, rows, cols) for rows in all_cuts(len(dense), parts))
    assert heaviest(dense, best_rows(entries_of(dense), cols, parts), cols) == optimum


@pytest.mark.parametrize("method", METHODS)
@quick
@given(matrices(), st.integers(1, 10), st.booleans(), st.sampled_from([None, 0.5]))
def test_a_given_number_of_parts(method, dense, parts, weighted, sample):
    parts = min(parts, len(dense))
    blocks = rectilinear(dense / -7, parts, method=method, weighted=weighted, sample=sample)
    assert_describes(blocks, dense / 7 if weighted else np.sign(dense))
    assert len(blocks.rows) == len(blocks.cols) == parts + 1
    assert method == "nicol" or np.array_equal(blocks.rows, blocks.cols)


@pytest.mark.parametrize("method", METHODS)
@quick
@given(matrices(), st.integers(0, 40))
def test_a_load_bound_is_met_whenever_it_can_be(method, dense, bound):
    if bound < dense.max():
        with pytest.raises(ValueError, match=f"a single entry has a load of {dense.max()}"):
            rectilinear(dense, max_load=bound, method=method, weighted=True)
    else:
        blocks = rectilinear(dense, max_load=bound, method=method, weighted=True)
        assert_describes(blocks, dense)
        assert blocks.max_load <= bound


@quick
@given(matrices(), st.integers(1, 10), st.floats(3, 20))
def test_pal_and_opal_agree(dense, parts, bound):
    for goal in {"parts": min(parts, len(dense))}, {"max_load": bound}:
        pal, opal = (
            rectilinear(dense / 3, method=m, weighted=True, **goal) for m in ("pal", "opal")
        )
        assert np.array_equal(pal.rows, opal.rows)


@pytest.mark.parametrize(("method", "mean_excess"), [("opal", 1.02), ("rac", 1.1), ("nicol", 1.1)])
def test_heaviest_block_is_near_the_optimum(method, mean_excess):
    rng, ratios, cuts = np.random.default_rng(0), [], all_cuts(10, 3)
    for _ in range(25):
        dense = (rng.random((10, 10)) < np.outer(*rng.random((2, 10))) + 0.15).astype(int)
        grids = [(r, c) for r in cuts for c in (cuts if method == "nicol" else [r])]
        optimum = min(heaviest(dense, *grid) for grid in grids)
        ratios.append(rectilinear(dense, 3, method=method).max_load / optimum)
    assert 1 <= min(ratios) <= max(ratios) <= 1.5
    assert np.mean(ratios) <= mean_excess


def test_number_of_parts_is_near_the_optimum():
    rng, excess = np.random.default_rng(0), []
    for _ in range(25):
        dense = (rng.random((9, 9)) < 0.4).astype(int)
        fewest = next(
            p for p in range(1, 10) if any(heaviest(dense, c, c) <= 5 for c in all_cuts(9, p))
        )
        excess.append(len(rectilinear(dense, max_load=5).rows) - 1 - fewest)
    assert set(excess) <= {0, 1}
    assert np.mean(excess) <= 0.3


def test_a_late_full_row_does_not_trap_the_probe():
    dense = np.zeros((12, 12), int)
    dense[-1] = 1
    assert rectilinear(dense, max_load=3).rows.tolist() == [0, 3, 6, 9, 12]
    assert rectilinear(dense, 3).max_load == 4


@quick
@given(matrices(square=False), st.sampled_from(["nicol", "uniform"]))
def test_rectangular_matrices(dense, method):
    grid = min(2, dense.shape[0]), min(3, dense.shape[1])
    blocks = rectilinear(dense, grid, method=method, weighted=True)
    assert_describes(blocks, dense)
    assert (len(blocks.rows) - 1, len(blocks.cols) - 1) == grid
    assert rectilinear(dense, max_load=2, method=method).max_load <= 2


def test_sampling_moves_the_imbalance_by_about_the_tolerance():
    ends = (20_000 * np.random.default_rng(0).random((2, 600_000)) ** 2).astype(int)
    A = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(20_000, 20_000))
    exact = rectilinear(A, 4)
    for seed in range(3):
        sampled = rectilinear(A, 4, tolerance=0.02, seed=seed)
        assert not np.array_equal(sampled.rows, exact.rows)
        assert sampled.imbalance == pytest.approx(exact.imbalance, rel=0.02)


@needs_data
@pytest.mark.parametrize(
    ("method", "parts", "published"),
    [("pal", 4, 1953), ("opal", 4, 1953), ("nicol", 4, 1923), ("nicol", 8, 543)],
)
def test_no_worse_than_sarma(method, parts, published):
    A = read_matrix(DATA / "graphs" / "email-Eu-core.mtx")
    blocks = rectilinear(A, parts, method=method)
    assert_describes(blocks, (A.toarray() != 0).astype(int))
    assert blocks.max_load <= published
