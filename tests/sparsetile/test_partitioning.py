"""What `partition` and `rectilinear` accept, and what they say to the rest."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp

from sparsetile.partitioning import partition, rectilinear

PATH = sp.diags_array([1.0, 2.0], offsets=[0, 1], shape=(6, 6), format="csr")


def wide_indices(A):
    A = A.copy()
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


def read_only(A):
    A = A.copy()
    A.indices.flags.writeable = A.indptr.flags.writeable = False
    return A


FORMS = sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_array, wide_indices, read_only


@pytest.mark.parametrize("form", [*FORMS, lambda A: A.toarray().tolist(), lambda A: A * 1j])
def test_any_form_of_a_matrix(form):
    assert partition(form(PATH), 2).tolist() == [0, 0, 0, 1, 1, 1]
    blocks = rectilinear(form(PATH), 2, weighted=True)
    assert (blocks.rows.tolist(), blocks.max_load) == ([0, 3, 6], 7)


def test_weights_and_coordinates_may_be_lists():
    found = partition(PATH, 2, "orb", weights=[1, 1, 1, 1, 2, 2], coords=[5, 4, 3, 2, 1, 0])
    assert found.tolist() == [1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"parts": 7}, ValueError, "cannot cut 6 vertices into 7"),
        ({"parts": 0}, ValueError, "parts must be at least 1"),
        ({"parts": 2.0}, TypeError, "parts must be an integer"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"method": "best"}, ValueError, "unknown partitioner 'best': choose from parcubed"),
        ({"method": "geometric", "parts": 1}, ValueError, "needs coordinates"),
        ({"method": "orb", "coords": np.ones((2, 6))}, ValueError, r"shape \(6, d\)"),
        ({"method": "hilbert", "coords": np.full(6, np.nan)}, ValueError, "coords must be finite"),
        ({"weights": np.ones(5)}, ValueError, r"shape \(6,\)"),
        ({"weights": -np.ones(6)}, ValueError, "must not be negative"),
        ({"weights": "heavy"}, TypeError, "real numbers"),
        ({"A": np.ones((2, 3))}, ValueError, "square"),
        ({"A": "file.mtx"}, TypeError, "expected a sparse matrix"),
    ],
)
def test_partition_names_the_mistake(arguments, error, message):
    with pytest.raises(error, match=message):
        partition(**{"A": PATH, "parts": 2, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either parts or max_load"),
        ({"parts": 2, "max_load": 3}, "either parts or max_load"),
        ({"parts": 7}, "into 7 x 7 blocks"),
        ({"parts": (2, 3)}, "use 'nicol'"),
        ({"parts": 2, "A": np.ones((2, 3))}, "use 'nicol'"),
        ({"parts": 2, "method": "best"}, "unknown rectilinear method"),
        ({"parts": 2, "sample": 0}, "sample must be above 0"),
        ({"parts": 2, "sample": 0.5, "tolerance": 0.1}, "not both"),
        ({"parts": 2, "weighted": True, "A": PATH * np.inf}, "must be finite"),
        ({"max_load": 0.5}, "a single entry has a load of 1"),
        ({"max_load": np.nan}, "max_load must be a number"),
        ({"max_load": 3, "tolerance": 0.1}, "cannot promise max_load"),
        ({"max_load": 3, "A": np.ones((0, 0))}, "nothing to cut"),
    ],
)
def test_rectilinear_names_the_mistake(arguments, message):
    with pytest.raises(ValueError, match=message):
        rectilinear(**{"A": PATH, **arguments})


def test_missing_metis_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    with pytest.raises(ImportError, match=r"\[metis\]"):
        partition(PATH, 2, "metis")
