import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path
from support import ROOT


@pytest.fixture(scope="module")
def ssca2():
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "ssca2.py")))


def test_kernels_agree_with_plain_python(ssca2):
    edges, cliques = ssca2.generate(8, np.random.default_rng(1))
    arcs = list(zip(edges.tails.tolist(), edges.heads.tolist(), strict=True))
    links = set(map(frozenset, arcs))
    sizes = np.bincount(cliques)
    assert sizes.max() == 6
    assert sum(cliques[a] == cliques[b] for a, b in links) == (sizes * (sizes - 1) // 2).sum()

    graph = ssca2.build(edges)
    assert len(graph.links.indices) == 2 * len(links)

    sought = max(edges.strings)
    heaviest, matched = ssca2.classify(graph, sought)
    for found, wanted in (
        (heaviest, edges.numbers == edges.numbers.max()),
        (matched, edges.strings == sought),
    ):
        assert sorted(map(tuple, found)) == sorted(arcs[e] for e in np.flatnonzero(wanted))

    for (tail, head), subgraph in zip(heaviest, ssca2.extract(graph, heaviest, 3), strict=True):
        reached = {head}
        for _ in range(2):
            reached |= {b for a, b in arcs if a in reached}
        assert sorted(subgraph) == sorted(reached | {tail})


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), min_size=1, max_size=30),
    st.integers(0, 4),
)
def test_bounded_search_matches_shortest_paths(ssca2, edges, depth):
    tails, heads = np.array(edges).T
    indptr, indices, order = ssca2.adjacency_of(tails, heads)
    assert np.array_equal(order, tails.argsort(kind="stable"))
    size = len(indptr) - 1
    dense = np.zeros((8, 8))
    dense[tails, heads] = 1
    distances = shortest_path(dense, unweighted=True)
    for source, found in enumerate(ssca2.neighbourhoods(indptr, indices, np.arange(size), depth)):
        assert sorted(found) == list(np.flatnonzero(distances[source] <= depth))


def test_benchmark_validates(ssca2):
    figures, seconds = ssca2.run(12)
    assert list(seconds) == ["build", "classify", "extract", "cluster"]
    assert figures["vertices"] == 4096
    assert figures["cliques"] == pytest.approx(4096 / 8.5, rel=0.1)
    assert figures["largest cluster"] <= 16
    assert figures["inter-cluster links"] <= figures["inter-clique links"]
    assert figures["valid"]
