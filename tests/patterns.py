"""Matrices that lead to each layout."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree


def with_values(pattern, seed=0):
    """Random entries on the pattern, and a dominant diagonal."""
    A = sp.csr_array(pattern, dtype=float)
    A.data = np.random.default_rng(seed).uniform(-1, 1, A.nnz)
    A = sp.csr_array(A + sp.diags_array(1 + 2 * abs(A).sum(axis=1)))
    A.sort_indices()
    return A


def grid(*sides):
    """A full stencil, numbered line by line."""
    pattern = sp.eye_array(1)
    for side in sides:
        pattern = sp.kron(pattern, sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(side,) * 2))
    pattern = sp.csr_array(pattern)
    pattern.eliminate_zeros()
    return with_values(pattern)


def cloud(count, dimensions=2, neighbours=6, seed=0):
    """Random points, each joined to its nearest."""
    points = np.random.default_rng(seed).random((count, dimensions))
    _, near = KDTree(points).query(points, neighbours + 1)
    rows = np.arange(count).repeat(neighbours + 1)
    pattern = sp.csr_array((np.ones(len(rows)), (rows, near.ravel())), shape=(count, count))
    return with_values(pattern + pattern.T, seed)


def nodes(count, unknowns, dropped=0.0, holes=0.0, seed=0):
    """Several unknowns a node, less a share of the unknowns and a share of the entries."""
    rng = np.random.default_rng(seed)
    pattern = sp.csr_array(sp.kron(cloud(count, seed=seed), np.ones((unknowns, unknowns))))
    pattern.data[rng.random(pattern.nnz) < holes] = 0
    pattern.eliminate_zeros()
    kept = rng.random(pattern.shape[0]) >= dropped
    return with_values(pattern[kept][:, kept], seed)


def hubs(count, seed=0):
    ends = (count * np.random.default_rng(seed).random((2, 4 * count)) ** 4).astype(int)
    pattern = sp.csr_array((np.ones(4 * count), tuple(ends)), shape=(count, count))
    return with_values(pattern + pattern.T, seed)
