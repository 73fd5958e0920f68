"""The benchmark matrices: synthetic, out-of-cache stand-ins for large SuiteSparse matrices.

A `*_like` matrix has about the size and row length of its namesake. All are symmetric and strictly
diagonally dominant, with random values. They are kept in $SPARSETILE_BENCH_DIR (default: build/).
"""

import os
from pathlib import Path

import elements
import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay, KDTree

FOLDER = Path(os.environ.get("SPARSETILE_BENCH_DIR") or Path(__file__).parent.parent / "build")


def scattered_points(count, dimensions, rng, length=1.0):
    """Random points in a box, numbered coarse cell by coarse cell, as a mesh generator might."""
    points = rng.random((count, dimensions)) * np.r_[length, np.ones(dimensions - 1)]
    cells_per_unit = (count / 512 / length) ** (1 / dimensions)
    return points[np.lexsort((points * cells_per_unit).astype(np.int64).T[::-1])]


def from_edges(count, heads, tails):
    ends = heads.astype(np.int32), tails.astype(np.int32)
    one_way = sp.csr_array((np.ones(len(heads), bool), ends), shape=(count, count))
    return one_way + one_way.T + sp.eye_array(count, dtype=bool, format="csr")


def nearest(count, rng, dimensions, neighbours, length=1.0):
    points = scattered_points(count, dimensions, rng, length)
    _, found = KDTree(points).query(points, neighbours + 1, workers=-1)
    return from_edges(count, np.arange(count).repeat(neighbours + 1), found.ravel())


def triangulated(count, rng):
    corners = Delaunay(scattered_points(count, 2, rng)).simplices
    return from_edges(count, corners.ravel(), corners[:, [2, 0, 1]].ravel())


def cube(count, rng):
    side = round(count ** (1 / 3))
    path = sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(side, side), format="csr")
    return sp.kron(sp.kron(path, path, "csr"), path, "csr")


def shuffled(count, rng):
    mesh = nearest(count, rng, 3, 12)
    order = rng.permutation(count)
    return mesh[order][:, order]


def hubs(count, rng):
    return from_edges(count, *(count * rng.random((2, 6 * count)) ** 3).astype(np.int64))


# name: (nodes, unknowns a node, graph, its further arguments)
RECIPES = {
    "xenon2_like": (52_488, 3, nearest, (3, 6)),
    "thermal2_like": (1_228_045, 1, triangulated, ()),
    "pwtk_like": (36_320, 6, nearest, (2, 7, 8)),
    "nd24k_like": (24_000, 3, nearest, (3, 120)),
    "audikw_1_like": (314_565, 3, nearest, (3, 23)),
    "stencil27": (128**3, 1, cube, ()),
    "shuffled_mesh": (1_500_000, 1, shuffled, ()),
    "power_law": (1_000_000, 1, hubs, ()),
}
NAMES = list(RECIPES)
LIKE = [name for name in NAMES if name.endswith("_like")]


def generate(name, scale=1.0):
    nodes, unknowns, make_graph, arguments = RECIPES[name]
    rng = np.random.default_rng(0)
    graph = make_graph(int(nodes * scale), rng, *arguments).astype(np.int8)
    upper = sp.triu(sp.kron(graph, np.ones((unknowns, unknowns), np.int8)), 1, "csr")
    values = -rng.uniform(0.5, 1.5, upper.nnz)
    couplings = sp.csr_array((values, upper.indices, upper.indptr), shape=upper.shape)
    couplings = couplings + couplings.T
    A = sp.csr_array(couplings + sp.diags_array(0.01 - 1.01 * couplings.sum(axis=1)))
    A.sort_indices()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A


def points(name, scale=1.0):
    """A point for each row, or None. The generators that have points draw them first."""
    nodes, unknowns, make_graph, arguments = RECIPES.get(name, (0, 0, None, ()))
    if make_graph not in (nearest, triangulated):
        return None
    dimensions, _, *length = arguments or (2, None)
    drawn = scattered_points(int(nodes * scale), dimensions, np.random.default_rng(0), *length)
    return drawn.repeat(unknowns, axis=0)


def stored(name, make):
    """The matrix kept under `name`, made by `make()` if it is not there yet."""
    path = FOLDER / f"{name}.npz"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npz")
        sp.save_npz(draft, make(), compressed=False)
        draft.replace(path)
    return sp.csr_array(sp.load_npz(path))


def load(name, scale=1.0):
    """A stand-in, or one of the finite-element matrices, which have one size only."""
    if name in elements.RECIPES:
        return stored(name, lambda: elements.assemble(name))
    return stored(name if scale == 1 else f"{name}_x{scale:g}", lambda: generate(name, scale))
