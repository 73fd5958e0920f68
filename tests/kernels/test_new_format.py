"""A format that is written from the protocol alone works everywhere."""

from dataclasses import dataclass

import numpy as np
import patterns
import pytest
import scipy.sparse as sp
from pyamg.relaxation import relaxation

from sparsetile import solvers, sparse_tile
from sparsetile.kernels.formats.base import MatrixFormat
from sparsetile.kernels.formats.numbering import Touches
from sparsetile.kernels.formats.own_group import kept_entries
from sparsetile.kernels.formats.storage import FORMATS

BODY = """\
    out, first = pointer(sums, np.float64), pointer(first_rows, np.int64)
    for row in range(first[batch + 1] - first[batch]):
        out[row] = 0
    ends = pointer(first_entries, np.int64)
    for k in range(ends[batch], ends[batch + 1]):
        term = pointer(x, np.float64)[pointer(columns, np.int32)[k]]
        out[pointer(rows, np.int64)[k] - first[batch]] += pointer(values, np.float64)[k] * term
"""


@dataclass(frozen=True, eq=False)
class Coo(MatrixFormat):
    indices: dict
    places: np.ndarray
    touches: Touches

    @staticmethod
    def takes(kind):
        return kind.width == 1 and kind.value == kind.x == np.float64

    @staticmethod
    def build(pattern, rows, columns, skipped, threads):
        indptr, places = kept_entries(pattern, rows, skipped)
        indices = {
            "first_rows": rows.batch_starts,
            "first_entries": indptr[rows.batch_starts],
            "rows": np.repeat(np.arange(pattern.rows), np.diff(indptr)),
            "columns": columns.position[pattern.indices[places]],
        }
        touches = Touches.of(indices["first_entries"], indices["columns"], pattern.columns)
        return Coo(indices, places, touches)

    def pack(self, pattern, data, dtype, threads, spare):
        return data[self.places].astype(dtype)

    def arrays(self):
        return self.indices

    def source(self, kind):
        return "", BODY

    def bytes_before(self, value_bytes):
        return self.indices["first_entries"] * (value_bytes + 12)

    def entries(self):
        return self.indices["rows"], self.indices["columns"]

    def describe(self):
        return "coordinates"


OPTIONS = {"executor": "tiled", "tile_bytes": 6000, "threads": 2}


@pytest.fixture(autouse=True)
def registered():
    FORMATS.insert(0, Coo)
    yield
    FORMATS.remove(Coo)


def jacobi(A, x):
    for _ in range(4):
        x -= 0.01 * (A @ x)


def test_products_have_the_bits_of_the_other_formats():
    A, (ours, usual, plain) = patterns.cloud(400), np.tile(np.cos(np.arange(400)), (3, 1))
    plan = sparse_tile(jacobi, **OPTIONS).plan(A, ours)
    assert plan.report().layouts == ["coordinates"]
    assert plan.check()
    plan(A, ours)
    jacobi(A, plain)
    np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-14)
    FORMATS.append(FORMATS.pop(0))
    sparse_tile(jacobi, **OPTIONS)(A, usual)
    np.testing.assert_array_equal(ours, usual)


def test_ordered_sweeps_skip_the_entries_within_a_node():
    A = patterns.nodes(200, 2)
    A = sp.csr_array((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)))
    b, (ours, theirs) = np.cos(np.arange(400)), np.ones((2, 400))
    sweeps = sparse_tile(solvers.loops.gauss_seidel.py_func, **OPTIONS)
    plan = sweeps.plan(A, ours, b, 2, True, True, 1.0)
    assert set(plan.report().layouts) == {"coordinates"}
    assert plan.check()
    plan(A, ours, b, 2, True, True, 1.0)
    relaxation.gauss_seidel(A, theirs, b, 2, "symmetric")
    np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14)
