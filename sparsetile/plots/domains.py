"""Pictures of the data, coloured by the tiles of the first loop: the matrix and the mesh."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from scipy.spatial import KDTree

from sparsetile.plots.style import INK, count_along, label, sample
from sparsetile.plots.tiles import Tiles
from sparsetile.report import counted

_PIXELS = 220
_MOST_ENTRIES = 1_000_000
_MOST_CUTS = 48
_MESH_CELLS = 240
_MESH_POINTS_WIDE = 260
_NEIGHBOURS = 4
# Rows: to the right, upwards, and towards the eye.
_VIEW = np.array([[0.819, -0.574, 0.0], [0.242, 0.346, 0.906], [-0.520, -0.742, 0.423]])


def draw_matrix(axes: Axes, tiles: Tiles, matrix: Any) -> None:
    """Rows and columns sorted by tile. Grey entries join two tiles."""
    A = sp.csr_array(matrix)
    entries = sample(A.nnz, _MOST_ENTRIES)
    rows, columns = np.searchsorted(A.indptr, entries, side="right") - 1, A.indices[entries]
    sorted_sets = {size: _sorted_by_tile(tiles, size) for size in set(A.shape)}
    (row_tile, row_rank), (column_tile, column_rank) = (sorted_sets[size] for size in A.shape)
    height, width = (min(size, _PIXELS) for size in A.shape)
    y, x = row_rank[rows] * height // A.shape[0], column_rank[columns] * width // A.shape[1]
    inside = row_tile[rows] == column_tile[columns]
    image = np.ones((height, width, 3))
    image[y[~inside], x[~inside]] = to_rgb("#555b63")
    image[y[inside], x[inside]] = tiles.colours[row_tile[rows[inside]]]
    extent = 0, A.shape[1], A.shape[0], 0
    axes.imshow(image, extent=extent, aspect="auto", interpolation="nearest")
    used = np.unique(tiles.of_blocks[0])
    if len(used) <= _MOST_CUTS:
        row_cuts, column_cuts = (_cuts(tile, used) for tile in (row_tile, column_tile))
        for k, colour in enumerate(tiles.colours[used]):
            across, down = column_cuts[k : k + 2], row_cuts[k : k + 2]
            axes.fill_between(across, *down, color=colour, alpha=0.2, linewidth=0)
        axes.hlines(row_cuts[1:-1], 0, A.shape[1], INK, linewidth=0.4, alpha=0.35)
        axes.vlines(column_cuts[1:-1], 0, A.shape[0], INK, linewidth=0.4, alpha=0.35)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.set_box_aspect(1)
    count_along(axes, "x", "y")
    cut = 1 - inside.mean() if len(inside) else 0
    title = f"Matrix: the tiles of loop 1 cut {cut:.1%}"
    label(axes, title, "column, sorted by tile", "row")


def draw_mesh(axes: Axes, tiles: Tiles, coords: np.ndarray) -> None:
    """A solid is seen from outside, and a strongly graded mesh where it is fine."""
    points = _projected(coords.reshape(len(coords), -1))
    framed = _framed(points[:, :2])
    width = np.ptp(points[framed, :2], axis=0).max() or 1
    shown = framed[_visible(points[framed], width)]
    colours = tiles.colours[tiles.of_elements(len(points))[shown]]
    if np.ptp(depth := points[shown, 2]):
        colours = colours * np.interp(depth, (depth.min(), depth.max()), (0.65, 1.0))[:, None]
    # Each dot reaches to its neighbours, so that fine and coarse regions are both filled.
    gaps = KDTree(points[shown]).query(points[shown], [_NEIGHBOURS + 1])[0].ravel()
    diameters = np.clip(1.4 * _MESH_POINTS_WIDE * gaps / width, 2.0, 14.0)
    x, y = points[shown, :2].T
    axes.scatter(x, y, s=diameters**2, c=colours, linewidths=0, rasterized=True)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xticks=[], yticks=[])
    axes.margins(0.03)
    part = f"the inner {len(framed):,} of " * (len(framed) < len(points))
    label(axes, "Mesh: the tiles of loop 1", part + counted(len(points), "point"))


def _sorted_by_tile(tiles: Tiles, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The tile of each element, and its rank by tile and then by where it is stored."""
    tile, order = tiles.of_elements(size), tiles.inspection.blocking.numberings[size].order
    rank = np.empty(size, np.int64)
    rank[order[np.argsort(tile[order], kind="stable")]] = np.arange(size)
    return tile, rank


def _cuts(tile: np.ndarray, used: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(np.bincount(tile, minlength=used[-1] + 1)[used]))


def _projected(coords: np.ndarray) -> np.ndarray:
    """Across, up and depth, on a scale of about 1."""
    extents = np.ptp(coords, axis=0)
    varying = np.flatnonzero(extents > 1e-9 * extents.max())[:3]
    points = np.zeros((len(coords), 3))
    points[:, : len(varying)] = (coords - coords.min(axis=0))[:, varying] / extents.max()
    return points @ _VIEW.T if len(varying) == 3 else points


def _framed(flat: np.ndarray) -> np.ndarray:
    """All the points, unless most of them would be lost in a speck, as round an airfoil."""
    low, high = np.quantile(flat[sample(len(flat), 10_000)], [0.1, 0.9], axis=0)
    width = (high - low).max()
    if not 0 < width < np.ptp(flat, axis=0).max() / 4:
        return np.arange(len(flat))
    return np.flatnonzero((np.abs(flat - (low + high) / 2) <= 0.75 * width).all(axis=1))


def _visible(points: np.ndarray, width: float) -> np.ndarray:
    """The nearest point in each cell of a fine grid, from back to front."""
    flat = points[:, :2] - points[:, :2].min(axis=0)
    cells = (flat * (_MESH_CELLS / width)).astype(np.int64) @ [1, _MESH_CELLS + 1]
    nearest = np.full((_MESH_CELLS + 1) ** 2, -np.inf)
    np.maximum.at(nearest, cells, points[:, 2])
    front = np.flatnonzero(points[:, 2] == nearest[cells])
    front = front[np.unique(cells[front], return_index=True)[1]]
    return front[np.argsort(points[front, 2], kind="stable")]
