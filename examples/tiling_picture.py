"""Draw the picture at the top of the README from a real plan.

    python examples/tiling_picture.py docs/images/tiling.png

It needs matplotlib. To colour a drawing of its own, it reads the plan's schedule, which is internal
and may change; `plan.plot()` is the public way to see a plan.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

from sparsetile import sparse_tile
from sparsetile.plots.style import INK, TILE_COLOURS
from sparsetile.plots.tiles import Excerpt

SWEEPS = 4
LENGTH = 5.0


@sparse_tile(executor="tiled", depth=SWEEPS, threads=1)
def jacobi(A, b, x, sweeps):
    dinv = 1 / A.diagonal()
    for _ in range(sweeps):
        x += dinv * (b - A @ x)


def plate(across=11):
    """The points and triangles of a long plate."""
    x, y = np.meshgrid(np.linspace(0, LENGTH, 5 * across), np.linspace(0, 1, across))
    shake = np.random.default_rng(0).uniform(-0.3, 0.3, (2, across - 2, 5 * across - 2)) / across
    x[1:-1, 1:-1] += shake[0]
    y[1:-1, 1:-1] += shake[1]
    points = np.column_stack([x.ravel(), y.ravel()])
    return points, Delaunay(points).simplices


def laplacian(triangles):
    sides = triangles.ravel(), triangles[:, [1, 2, 0]].ravel()
    links = sp.csr_array((np.ones(triangles.size), sides))
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1) + 1) - links)


def tiles_of(A, parts=5):
    """For each sweep, the tile that updates each point, with tiles just large enough to be few."""
    size = A.shape[0]
    arguments = A, np.ones(size), np.zeros(size), SWEEPS
    for tile_bytes in range(A.data.nbytes // parts, 4 * A.data.nbytes, 500):
        plan = jacobi.with_options(tile_bytes=tile_bytes).plan(*arguments)
        if plan.report().tiles <= parts:
            break
    plan.check()
    tiles = Excerpt.of(plan._log).main
    return np.array([tiles.of_elements(size, sweep) for sweep in range(SWEEPS)])


def on_sheet(points, sweep):
    """The sweeps lie above each other, like sheets of paper."""
    x, y = np.transpose(points)
    return np.stack([x + 0.45 * y, 0.58 * y + 0.76 * sweep], axis=-1)


def draw(axes, points, triangles, turns, title, caption):
    """`turns` tells, for each sweep and point, in which turn it is updated."""
    for sweep, turn in enumerate(turns):
        colours = TILE_COLOURS[np.median(turn[triangles], axis=1).astype(int) % len(TILE_COLOURS)]
        corners = on_sheet(points, sweep)[triangles]
        edges = 0.55 + 0.45 * colours
        axes.add_collection(PolyCollection(corners, fc=colours, ec=edges, linewidths=0.35))
        axes.text(*on_sheet((-0.2, 0.5), sweep), f"sweep {sweep + 1}", ha="right", va="center")
    axes.text(0.5, 1.06, title, size=15, weight="bold", ha="center", transform=axes.transAxes)
    axes.text(0.5, -0.02, caption, size=11.5, ha="center", va="top", transform=axes.transAxes)
    axes.set(xlim=(-0.75, LENGTH + 0.5), ylim=(-0.15, 0.76 * SWEEPS - 0.1), aspect="equal")
    axes.axis("off")


def arrow(axes, number, start, end):
    style = {"arrowstyle": "-|>", "color": INK, "linewidth": 2, "mutation_scale": 18}
    axes.annotate("", end, start, arrowprops=style)
    badge = {"boxstyle": "circle,pad=0.25", "fc": "white", "ec": INK, "linewidth": 1.5}
    axes.text(*start, str(number), weight="bold", ha="center", va="center", bbox=badge, zorder=5)


def picture(points, triangles, tiles):
    if points[tiles[0] == 0, 0].mean() > LENGTH / 2:  # so that it reads from left to right
        points = points * (-1, 1) + (LENGTH, 0)
    figure = Figure(figsize=(12, 3.9), dpi=110)
    plain, tiled = figure.subplots(1, 2)
    figure.subplots_adjust(left=0.01, right=0.995, bottom=0.15, top=0.88, wspace=0.04)

    by_sweep = np.broadcast_to(np.arange(SWEEPS)[:, None], tiles.shape)
    caption = "Each sweep crosses the whole mesh,\nso the matrix comes from memory every time."
    draw(plain, points, triangles, by_sweep, "The loop as you write it", caption)
    for sweep in range(SWEEPS):
        arrow(plain, sweep + 1, *on_sheet([(0.2, 0.5), (LENGTH - 0.1, 0.5)], sweep))

    caption = "Each tile does all its sweeps while its rows are in the cache.\n"
    caption += "Tiles lean, so every value is ready when it is needed."
    draw(tiled, points, triangles, tiles, "The same loop in sparse tiles", caption)
    for tile in range(tiles.max() + 1):
        sweeps = np.flatnonzero((tiles == tile).any(axis=1))[[0, -1]]
        start, end = (on_sheet((points[tiles[s] == tile, 0].mean(), 0.5), s) for s in sweeps)
        arrow(tiled, tile + 1, start, end)
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", default="tiling.png")
    path = parser.parse_args(arguments).path
    points, triangles = plate()
    picture(points, triangles, tiles_of(laplacian(triangles))).savefig(path)
    print("wrote", path)


if __name__ == "__main__":
    main()
