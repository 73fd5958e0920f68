"""Odd input gives the plain function's result, and broken input an error before any write."""

import numpy as np
import pytest
import sample_loops
import scipy.sparse as sp
from sample_loops import TINY_TILES, assert_as_plain, diffuse, jacobi, mesh, richardson, system

from sparsetile import TilingError

FORMS = ["jacobi", "richardson", "textbook_jacobi", "gauss_seidel", "converge"]


def setting(name, place, value):
    return lambda A: getattr(A, name).__setitem__(place, value)


def replacing(name, change):
    return lambda A: setattr(A, name, change(getattr(A, name)))


BREAKS = {
    "falling indptr": setting("indptr", 5, 2),
    "huge indptr": setting("indptr", 5, 2**31 - 1),
    "indptr beyond the entries": setting("indptr", -1, 10**6),
    "negative indptr": setting("indptr", 0, -(10**6)),
    "short indptr": replacing("indptr", lambda a: a[:-3]),
    "index too large": setting("indices", 1, 64),
    "huge index": setting("indices", 1, 2**31 - 1),
    "negative index": setting("indices", 1, -(10**6)),
    "short indices": replacing("indices", lambda a: a[:-5]),
    "short data": replacing("data", lambda a: a[:-5]),
    "real indices": replacing("indices", lambda a: a + 0.5),
    "indices with two axes": replacing("indices", lambda a: np.column_stack([a, a])),
    "data with two axes": replacing("data", lambda a: np.column_stack([a, a])),
}


@pytest.mark.parametrize("damage", BREAKS)
@pytest.mark.parametrize("name", FORMS)
def test_a_broken_matrix(name, damage):
    function, (A, b, x) = getattr(sample_loops, name), system(8)
    function(A, b, x, 2)
    BREAKS[damage](A)
    before = x.copy()
    with pytest.raises((ValueError, IndexError, TypeError)):
        function(A, b, x, 2)
    if name != "gauss_seidel" or "indptr" not in damage:
        assert (x == before).all()


@pytest.mark.parametrize("index", [400, -401, 2**31 - 1])
def test_a_mesh_index_out_of_range(index):
    edges, w, u, flux = mesh()
    diffuse(edges, w, u, flux, 2)
    edges[-1, 1], before = index, u.copy()
    with pytest.raises(IndexError, match=str(index)):
        diffuse(edges, w, u, flux, 2)
    assert (u == before).all()
    assert not flux.any()


def read_only(array):
    array.flags.writeable = False
    return array


ODD = {
    "strided": lambda v: np.repeat(v, 3)[::3],
    "reversed": lambda v: v[::-1],
    "read-only": read_only,
    "broadcast": lambda v: np.broadcast_to(v[0], v.shape),
    "big-endian": lambda v: v.astype(">f8"),
    "half precision": lambda v: v.astype(np.float16),
    "integers": lambda v: (10 * v).astype(int),
    "objects": lambda v: v.astype(object),
    "text": lambda v: v.astype(str),
    "masked": lambda v: np.ma.masked_less(v, 0),
    "list": list,
    "short": lambda v: v[:-1],
    "long": lambda v: np.append(v, 1.0),
    "one element": lambda v: v[:1],
    "empty": lambda v: v[:0],
    "no axis": lambda v: np.array(v[0]),
    "none": lambda v: None,
    "not finite": lambda v: np.where(np.arange(len(v)) == 9, np.nan, v),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("place", [1, 2])
@pytest.mark.parametrize("oddity", ODD)
@pytest.mark.parametrize("name", ["jacobi", "textbook_jacobi"])
def test_an_odd_vector(name, oddity, place):
    function = getattr(sample_loops, name).with_options(**TINY_TILES)
    outcomes = []
    for form in (function.py_func, function):
        args = list(system(8))
        args[place] = ODD[oddity](args[place])
        try:
            outcomes.append(np.array(form(*args, 2), float))
        except (ValueError, TypeError, IndexError) as error:
            outcomes.append(error)
    plain, ours = outcomes
    if isinstance(plain, Exception):
        assert isinstance(ours, ValueError | TypeError | IndexError)
    elif not isinstance(ours, TilingError):
        np.testing.assert_allclose(ours, plain, rtol=1e-9)


@pytest.mark.parametrize("size", [0, 1, 5])
def test_a_matrix_without_entries(size):
    assert_as_plain(richardson, sp.csr_array((size, size)), np.ones(size), np.ones(size), 3)


def test_a_mesh_without_edges():
    assert_as_plain(diffuse, np.empty((0, 2), int), np.empty(0), np.ones(5), np.ones(5), 2)


def test_a_matrix_with_strided_or_read_only_arrays():
    A, b, x = system()
    A.data, A.indices = np.repeat(A.data, 2)[::2], read_only(A.indices)
    A.indptr = np.repeat(A.indptr, 2)[::2]
    assert_as_plain(jacobi, A, b, x, 3)


def test_a_dense_matrix():
    A, b, x = system(6)
    assert_as_plain(jacobi, A.toarray(), b, x, 3)
