"""The mathematics beneath the geometric and spectral partitioners."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparsetile.inspectors.graph import edge_cut, graph_of
from sparsetile.inspectors.partitioners.dispatch import partition_graph
from sparsetile.inspectors.partitioners.geometric import centerpoint, lift, recentre
from sparsetile.inspectors.partitioners.orders import curve_keys
from sparsetile.inspectors.partitioners.spectral import fiedler_vector


def test_radon_point_of_four_points():
    crossing_diagonals = np.array([[0.0, 0], [4, 4], [0, 2], [2, 0]])
    assert centerpoint(crossing_diagonals) == pytest.approx([1, 1])
    one_inside = np.array([[0.0, 0], [9, 0], [1, 2], [0, 9]])
    assert centerpoint(one_inside) == pytest.approx([1, 2])
    assert centerpoint(np.full((16, 2), 5.0)) == pytest.approx([5, 5])


def test_every_great_circle_splits_a_skewed_cloud_fairly():
    rng = np.random.default_rng(0)
    lifted = lift(rng.lognormal(1, 1, (3125, 2)))
    assert np.linalg.norm(lifted, axis=1) == pytest.approx(1)
    normals = rng.standard_normal((3, 500))
    assert (lifted @ normals > 0).mean(axis=0).max() > 0.95
    recentre(lifted, centerpoint(lifted))
    assert np.linalg.norm(lifted, axis=1) == pytest.approx(1)
    assert (lifted @ normals > 0).mean(axis=0).max() < 3 / 4


def test_a_sphere_cuts_a_tube_that_is_drawn_as_rings():
    """Any line through the middle cuts each ring twice. A circle cuts each spoke once."""
    rings, spokes = 60, 16
    path = sp.diags_array([1.0], offsets=[1], shape=(rings, rings))
    cycle = sp.csr_array(np.roll(np.eye(spokes), 1, axis=0))
    points = np.outer(1.05 ** np.arange(rings), np.exp(2j * np.pi * np.arange(spokes) / spokes))
    graph = graph_of(sp.kronsum(cycle, path), coords=points.view(float).reshape(-1, 2))
    assert edge_cut(graph, partition_graph(graph, 2, "orb")) >= 2 * rings
    assert edge_cut(graph, partition_graph(graph, 2, "geometric")) <= 2 * spokes


@pytest.mark.parametrize("dimensions", [1, 2, 3, 4])
def test_hilbert_curve_steps_to_a_neighbouring_cell(dimensions):
    cells = np.indices((8,) * dimensions).reshape(dimensions, -1).T.astype(float, order="C")
    steps = np.diff(cells[curve_keys(cells, hilbert=True, threads=1).argsort()], axis=0)
    assert np.all(np.abs(steps).sum(axis=1) == 1)


def test_morton_curve_interleaves_bits():
    cells = [(x, y) for x in range(8) for y in range(8)]
    expected = [2 * int(f"{x:b}", 4) + int(f"{y:b}", 4) for x, y in cells]
    keys = curve_keys(np.array(cells, float), hilbert=False, threads=1)
    assert np.array_equal(keys.argsort(), np.argsort(expected))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("size", [50, 3000])
def test_fiedler_vector_of_a_path_is_half_a_cosine(size):
    path = sp.diags_array([1, 1], offsets=[-1, 1], shape=(size, size), format="csr", dtype=np.int32)
    found = fiedler_vector(path, np.ones(size), np.random.default_rng(0))
    cosine = np.cos(np.pi * (np.arange(size) + 0.5) / size)
    assert abs(np.corrcoef(found, cosine)[0, 1]) > 0.999
