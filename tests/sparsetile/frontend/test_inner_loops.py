"""Inner loops that go round no times, add up to nothing, or would never end."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from language import EXECUTORS, N, compare, standard
from programs import function_of

from sparsetile import sparse_tile


def program_of(*lines):
    head = "def program(A, x, w, y):\n    for i in range(len(y)):"
    return function_of("\n        ".join([head, *lines]) + "\n")


ROW = "for k in range(A.indptr[i], A.indptr[i + 1]):"


@pytest.mark.parametrize("start", ["-1", "1.5", "i", "math.inf"])
@pytest.mark.parametrize(
    "loop",
    [
        f"{ROW} v = x[A.indices[k]]",
        f"{ROW} v *= x[A.indices[k]]",
        f"{ROW} v += A.data[k] * x[A.indices[k]]",
        f"{ROW} v = np.minimum(v, w[A.indices[k]])",
        "while v < 0: v = v + x[i]",
    ],
)
def test_a_variable_outlives_an_empty_inner_loop(start, loop):
    A = sp.csr_array(standard("A").multiply(standard("mask")[:, None]))
    A.eliminate_zeros()
    function = program_of(f"v = {start}", loop, "y[i] = v")
    compare(function, [A, standard("x"), standard("u").astype(np.float32), np.zeros(N)])


@pytest.mark.parametrize(("start", "factor"), [(2, np.int8(100)), (1e30, np.float32(1e30))])
def test_a_row_that_cancels_is_not_empty(start, factor):
    A = sp.csr_array((np.tile([1.0, -1.0], N), np.arange(2 * N) % N, 2 * np.arange(N + 1)))
    function = program_of(
        f"s = {start}", f"{ROW} s += A.data[k] * x[A.indices[k]]", "y[i] = s * w[i]"
    )
    compare(function, [A, np.ones(N), np.full(N, factor), np.zeros(N)])


@pytest.mark.parametrize("options", EXECUTORS[:2])
def test_an_error_is_not_hidden_by_a_later_endless_iteration(options):
    def halve(order, u, y):
        for i in range(len(y) - 1, -1, -1):
            c = math.sqrt(u[order[i]])
            while c > 1:
                c = c / 2
            y[i] = c

    order, u = standard("order"), np.full(N, np.inf)
    u[order[-1]] = -1
    with pytest.raises(ValueError, match=r"domain|nonnegative"):
        sparse_tile(halve, **options)(order, u, np.zeros(N))


def test_many_branches():
    branches = [f"elif i == {k}: y[i] = x[A.indices[i]] + {k}" for k in range(110)]
    function, args = program_of("if i < 0: pass", *branches), (standard("A"), standard("x"), None)
    sparse_tile(function)(*args, found := np.zeros(N))
    function(*args, expected := np.zeros(N))
    assert (found == expected).all()
