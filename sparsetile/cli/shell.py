"""The matrix that `bench` makes when it is given none: a stand-in for a finite-element shell."""

import math

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.support.machine import last_level_cache
from sparsetile.readers import Problem
from sparsetile.readers.errors import in_file
from sparsetile.readers.memory import check_bytes

_NAME = "generated shell"
_UNKNOWNS = 6  # three displacements and three rotations
_NODE_BYTES = 7 * _UNKNOWNS**2 * 12  # in CSR, with the six neighbours that a node has on average
_TIMES_THE_CACHE = 5
_COPIES = 4  # the matrix, a packed copy for the sweeps, and one for each timed inspection
_FEWEST_BYTES, _MOST_BYTES = 100 * 10**6, 800 * 10**6


def default_bytes() -> int:
    return min(max(_TIMES_THE_CACHE * last_level_cache(), _FEWEST_BYTES), _MOST_BYTES)


def shell(csr_bytes: int) -> Problem:
    """A square of triangles, numbered line by line, symmetric, random and diagonally dominant."""
    with in_file(_NAME):
        check_bytes(_COPIES * csr_bytes, "timing it")
    rng, side = np.random.default_rng(0), max(2, math.isqrt(csr_bytes // _NODE_BYTES))
    graph = _triangulated_square(side, rng)
    blocks = rng.uniform(-0.75, -0.25, (graph.nnz, _UNKNOWNS, _UNKNOWNS))
    mirror = sp.csr_array((np.arange(graph.nnz), graph.indices, graph.indptr)).T.tocsr().data
    blocks += blocks[mirror].transpose(0, 2, 1)
    A = sp.bsr_array((blocks, graph.indices, graph.indptr)).tocsr()
    A.setdiag(1.01 * (A.diagonal() - A.sum(axis=1)))
    points = np.column_stack(np.divmod(np.arange(A.shape[0]) // _UNKNOWNS, side))
    return Problem(A, None, points.astype(float), _NAME)


def _triangulated_square(side: int, rng: np.random.Generator) -> sp.csr_array:
    """Each cell of a grid is cut along either diagonal, so nodes have four to eight neighbours."""
    node = np.arange(side**2, dtype=np.int32).reshape(side, side)
    rising = rng.random((side - 1, side - 1)) < 0.5
    heads = node, node[:-1], node[:, :-1], np.where(rising, node[:-1, :-1], node[:-1, 1:])
    tails = node, node[1:], node[:, 1:], np.where(rising, node[1:, 1:], node[1:, :-1])
    ends = tuple(np.concatenate(each, axis=None) for each in (heads, tails))
    one_way = sp.csr_array((np.ones(len(ends[0]), bool), ends))
    return one_way + one_way.T
