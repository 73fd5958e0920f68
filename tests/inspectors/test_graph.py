import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, needs_data

from sparsetile.inspectors.graph import edge_cut, graph_of
from sparsetile.readers import read_matrix

quick = settings(derandomize=True, deadline=None, max_examples=60)
edge_lists = st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), min_size=1, max_size=30)


def raw_matrix(edges):
    """CSR that keeps the repeats and the order of `edges`."""
    tails, heads = np.array(sorted(edges, key=lambda edge: edge[0])).T
    return sp.csr_array(
        (np.ones(len(heads)), heads, tails.searchsorted(np.arange(9))), shape=(8, 8)
    )


@quick
@given(edge_lists, st.booleans(), st.booleans())
def test_graph_has_each_edge_once_in_each_direction(edges, mirrored, tidy):
    both_ways = edges + [(b, a) for a, b in edges]
    stored = both_ways if mirrored else edges
    A = raw_matrix(sorted(set(stored)) if tidy else stored)
    before = A.indices.copy()
    graph = graph_of(A)
    found = [(v, u) for v in range(8) for u in graph.indices[graph.indptr[v] : graph.indptr[v + 1]]]
    assert sorted(found) == sorted(set(both_ways))
    assert np.array_equal(A.indices, before)
    labels = np.arange(8) % 3
    assert edge_cut(graph, labels) == sum(a < b and a % 3 != b % 3 for a, b in set(both_ways))


def test_one_unmirrored_entry_is_noticed_by_any_thread():
    A = sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(90_000, 90_000), format="csr")
    assert np.shares_memory(graph_of(A, threads=2).indices, A.indices)
    for entry in (3, 80_000), (80_000, 3):
        extra = sp.csr_array(([1.0], ([entry[0]], [entry[1]])), shape=A.shape)
        assert len(graph_of(A + extra, threads=2).indices) == A.nnz + 2


@pytest.mark.parametrize("kind", ["csr", "csc", "coo"])
@pytest.mark.parametrize("index", [-1, 4])
def test_damaged_indices_are_refused(kind, index):
    A = sp.eye_array(4, format=kind)
    (A.row if kind == "coo" else A.indices)[2] = index
    with pytest.raises(ValueError, match=r"ind|column"):
        graph_of(A)


@needs_data
def test_cut_of_a_published_bisection():
    graph = graph_of(read_matrix(DATA / "graphs" / "4elt.graph"))
    assert edge_cut(graph, np.loadtxt(DATA / "graphs" / "4elt.2.ptn", int, comments="%")) == 137
