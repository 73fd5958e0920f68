"""What every partitioner promises, and how well each one cuts."""

import importlib.util

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, needs_data

from sparsetile.inspectors.graph import Graph, edge_cut, graph_of, imbalance, unsigned
from sparsetile.inspectors.partitioners import PARTITIONERS
from sparsetile.inspectors.partitioners.cluster import greedy_clusters
from sparsetile.inspectors.partitioners.coarsening import coarsen, level_of
from sparsetile.inspectors.partitioners.dispatch import partition_graph
from sparsetile.inspectors.partitioners.folding import fold_by_adjacency, fold_by_size
from sparsetile.inspectors.partitioners.parcubed import refine
from sparsetile.inspectors.partitioners.parcubed_paper import Forest, join, phases
from sparsetile.kernels.support.threads import on_threads
from sparsetile.readers import read_problem

HAS_METIS = importlib.util.find_spec("pymetis") is not None
needs_metis = pytest.mark.skipif(not HAS_METIS, reason="pymetis is not installed")
METHODS = [name for name in PARTITIONERS if HAS_METIS or name != "metis"]
quick = settings(derandomize=True, deadline=None, max_examples=40)


def grid(height, width, weights=None):
    paths = (sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n)) for n in (width, height))
    coords = np.indices((height, width)).reshape(2, -1).T
    return graph_of(sp.kronsum(*paths), weights=weights, coords=coords)


def ring_of_cliques(sizes):
    """The graph, shuffled, and the clique of each vertex."""
    cliques = np.arange(len(sizes)).repeat(sizes)
    dense = cliques[:, None] == cliques
    starts = np.cumsum([0, *sizes[:-1]])
    dense[starts, starts - 1] = True
    order = np.random.default_rng(0).permutation(len(cliques))
    return graph_of(dense[order][:, order]), cliques[order]


@st.composite
def awkward_graphs(draw):
    """With components, isolated vertices, a hub, coinciding points, and zero or huge weights."""
    size = draw(st.sampled_from([1, 2, 3, 7, 20, 150, 400]))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    dense = rng.random((size, size)) < draw(st.sampled_from([0, 1, 4, 30])) / size
    dense[0] |= draw(st.booleans())
    weights = [None, rng.integers(0, 3, size), rng.random(size) ** 20 * 1e300, np.eye(size)[0]]
    shape = size, draw(st.integers(1, 3))
    coords = rng.integers(0, draw(st.sampled_from([1, 2, 1000])), shape) * 1e200
    graph = graph_of(dense, weights=weights[draw(st.integers(0, 3))], coords=coords)
    return graph, min(size, draw(st.sampled_from([1, 2, 3, 5, 19, 149])))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@quick
@given(awkward_graphs())
def test_exactly_the_parts_asked_for_and_repeatably(method, case):
    graph, parts = case
    labels = partition_graph(graph, parts, method, seed=3)
    assert labels.dtype == np.int32
    assert labels.shape == (graph.size,)
    assert set(labels.tolist()) == set(range(parts))
    assert np.array_equal(labels, partition_graph(graph, parts, method, seed=3))


@quick
@given(awkward_graphs())
def test_parcubed_keeps_its_balance_unless_one_vertex_forbids(case):
    graph, parts = case
    weights = np.ones(graph.size) if graph.weights is None else graph.weights
    loads = np.bincount(partition_graph(graph, parts, "parcubed"), weights)
    assert loads.max() <= max(1.15 * loads.mean(), loads.mean() + weights.max()) * (1 + 1e-12)


@pytest.mark.parametrize("method", ["parcubed", "geometric", "rrb", "hilbert", "rectilinear"])
def test_threads_do_not_change_the_parts(method):
    graph = grid(300, 250)
    one, three = (partition_graph(graph, 13, method, threads=count) for count in (1, 3))
    assert np.array_equal(one, three)


# method: the most it may cut, over the 480 edges of 16 squares, and its worst balance
ON_A_GRID = {
    "parcubed": (1.3, 1.15),
    "parcubed-paper": (2.2, 1.5),
    "gpart": (4.5, 1.6),
    "geometric": (1.15, 1.01),
    "orb": (1.0, 1.01),
    "rrb": (1.35, 1.01),
    "morton": (1.0, 1.01),
    "hilbert": (1.0, 1.01),
    "spectral": (1.4, 1.01),
    "cluster": (2.0, 1.15),
}


@pytest.mark.parametrize("method", ON_A_GRID)
def test_cut_and_weighted_balance_on_a_grid(method):
    most_cut, worst_balance = ON_A_GRID[method]
    graph = grid(80, 80)
    assert edge_cut(graph, partition_graph(graph, 16, method)) <= most_cut * 480
    graph = grid(80, 80, weights=np.linspace(1, 3, 6400) ** 2)
    assert imbalance(graph, partition_graph(graph, 11, method), 11) <= worst_balance


def test_rectilinear_parts_are_ranges_that_follow_the_weights():
    labels = partition_graph(grid(200, 2, weights=np.repeat([3, 1], [100, 300])), 2, "rectilinear")
    assert np.all(np.diff(labels) >= 0)
    assert abs(np.count_nonzero(labels == 0) - 100) <= 1


def test_paper_phases_on_paths():
    """Pieces stop at 6 vertices. The leftovers do not touch, so only the fold unites them."""
    path = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(9, 9))
    found = phases(graph_of(sp.block_diag([path, path])), 3, seed=0, threads=1)
    assert found.counts == {"inflate": 4, "join": 4, "fold": 3}
    assert sorted(np.bincount(found.labels)) == [6, 6, 6]


def test_gpart_merges_whole_cliques():
    graph = graph_of(np.kron(np.eye(6), np.ones((10, 10))))
    labels = partition_graph(graph, 6, "gpart")
    assert edge_cut(graph, labels) == 0


def test_racing_threads_account_for_every_vertex():
    graph = grid(400, 300)
    for seed in range(5):
        found = phases(graph, 500, seed, threads=4)
        assert found.counts["inflate"] >= found.counts["join"] >= 500
        sizes = np.bincount(found.labels)
        assert len(sizes) == 500
        assert sizes.min() > 0
        assert sizes.max() <= 240 * -(-found.counts["join"] // 500)


def test_racing_joins_keep_the_forest_and_its_loads_in_step():
    graph = grid(400, 300)
    order = np.random.default_rng(0).permutation(graph.size)  # so that the threads collide
    A = sp.csr_array((np.ones(len(graph.indices)), graph.indices, graph.indptr))[order][:, order]
    parents, loads = np.arange(graph.size, dtype=np.uint32), np.ones(graph.size, np.int64)
    forest = Forest(unsigned(A.indptr), unsigned(A.indices), parents, loads)
    merges = on_threads(4, join, forest, 900, 0)
    for _ in range(20):
        parents = parents[parents]
    roots, sizes = np.unique(parents, return_counts=True)
    assert len(roots) == graph.size - sum(merges) < graph.size / 10
    assert np.array_equal(loads[roots], sizes)
    assert sizes.max() <= 900


def test_fold_by_size_pairs_the_heaviest_orphan_with_the_lightest_adopter():
    loads = np.array([9, 1, 7, 3, 8, 2, 1])
    labels = fold_by_size(np.arange(7), loads, loads, 3)
    assert labels.tolist() == [0, 1, 1, 1, 2, 2, 0]


def test_fold_by_adjacency_prefers_a_neighbour_to_a_lighter_part():
    pieces = np.repeat([0, 1, 2], [9, 10, 1])
    path = level_of(graph_of(sp.diags_array([1.0], offsets=[1], shape=(20, 20))))
    assert fold_by_adjacency(path, pieces, 2, limit=11.5)[-1] == 1
    assert fold_by_adjacency(path, pieces, 2, limit=10.5)[-1] == 0


@quick
@given(awkward_graphs())
def test_coarsening_is_a_galerkin_product_and_refinement_never_hurts(case):
    graph, parts = Graph(case[0].indptr, case[0].indices), case[1]
    level, size = level_of(graph), graph.size
    coarse, clumps = coarsen(level, 4.0, threads=1)
    assert np.array_equal(coarse.weights, np.bincount(clumps))
    assert coarse.weights.max() <= 4
    A = sp.csr_array((np.ones(len(graph.indices)), graph.indices, graph.indptr), shape=(size, size))
    P = np.eye(coarse.size)[clumps]
    expected = P.T @ A @ P * (1 - np.eye(coarse.size))
    found = sp.csr_array((coarse.strengths, coarse.indices, coarse.indptr), shape=expected.shape)
    assert np.array_equal(found.toarray(), expected)

    labels = np.arange(size, dtype=np.uint32) % np.uint32(parts)
    before = edge_cut(graph, labels)
    loads = np.bincount(labels).astype(float)
    refine(level, labels, loads, size / parts + 2, threads=1)
    assert np.array_equal(loads, np.bincount(labels))
    assert 0 < loads.min() <= loads.max() <= size / parts + 2
    assert edge_cut(graph, labels) <= before


def test_clustering_recovers_cliques():
    graph, cliques = ring_of_cliques([9, 12, 7, 10, 12, 8, 11])
    clusters = greedy_clusters(graph, 12)
    assert np.array_equal(clusters[:, None] == clusters, cliques[:, None] == cliques)
    graph, _ = ring_of_cliques([10] * 8)
    assert edge_cut(graph, partition_graph(graph, 8, "cluster")) == 8


@needs_data
@needs_metis
@pytest.mark.parametrize(
    "name",
    [
        "graphs/4elt.graph",
        "graphs/fe_body.graph.gz",
        "graphs/memplus.graph.gz",
        "matrices/Oregon-2.mat",
    ],
)
def test_parcubed_is_near_metis_on_real_graphs(name):
    graph = graph_of(read_problem(DATA / name).A)
    labels = partition_graph(graph, 64, "parcubed")
    assert edge_cut(graph, labels) <= 1.27 * edge_cut(graph, partition_graph(graph, 64, "metis"))
    assert imbalance(graph, labels, 64) <= 1.15
    for method in "parcubed-paper", "gpart", "cluster", "rectilinear":
        assert len(np.unique(partition_graph(graph, 64, method))) == 64


@needs_data
@needs_metis
@pytest.mark.parametrize("name", ["3elt.mat", "crack.mat", "wheelset.vtk.gz"])
def test_spheres_beat_planes_on_real_meshes(name):
    problem = read_problem(DATA / "meshes" / name)
    graph = graph_of(problem.A, coords=problem.coords)
    spheres, planes, metis = (
        edge_cut(graph, partition_graph(graph, 64, method))
        for method in ("geometric", "orb", "metis")
    )
    assert spheres < planes
    assert spheres <= 1.3 * metis
