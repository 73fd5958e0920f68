import io
import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from sparsetile import sparse_tile
from sparsetile.plots import domains
from sparsetile.plots.style import COLUMNS
from sparsetile.plots.tiles import Excerpt

pytestmark = pytest.mark.filterwarnings("error")

SIDE = 30
POINTS = np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)
LINE = sp.diags_array([-1.0, 2.2, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
GRID = sp.csr_array(sp.kronsum(LINE, LINE))


@sparse_tile(executor="tiled", tile_bytes=8000, depth=8, threads=2)
def jacobi(A, dinv, b, x, sweeps):
    for _ in range(sweeps):
        x += dinv * (b - A @ x)


@sparse_tile(executor="tiled", tile_bytes=8000, depth=2)
def diffuse(edges, u, flux, steps):
    for _ in range(steps):
        for e in range(len(edges)):
            q = u[edges[e, 1]] - u[edges[e, 0]]
            flux[edges[e, 0]] += q
            flux[edges[e, 1]] -= q
        u += 0.1 * flux


@sparse_tile(executor="tiled", tile_bytes=8000)
def landweber(A, b, x, sweeps):
    for _ in range(sweeps):
        x += 0.01 * (A.T @ (b - A @ x))


def plan_of(A=GRID, sweeps=8, **options):
    size = A.shape[0]
    arguments = A, np.full(size, 0.2), np.ones(size), np.zeros(size), sweeps
    return jacobi.with_options(**options).plan(*arguments)


def panels(figure):
    return {axes.get_label(): axes for axes in figure.axes}


def test_draws_all_that_apply_and_changes_no_argument():
    x = np.zeros(SIDE**2)
    figure = jacobi.with_options(coords=POINTS).plan(GRID, x + 0.2, x + 1, x, 8).plot()
    assert list(panels(figure)) == ["iterations", "graph", "matrix", "mesh", "timeline"]
    assert figure._repr_png_().startswith(b"\x89PNG") and not x.any()


@pytest.mark.parametrize("partitioner", ["levels", "parcubed"])
def test_the_tiles_shown_keep_the_dependences_in_the_users_numbering(partitioner):
    order = np.random.default_rng(0).permutation(SIDE**2)
    A = GRID[order][:, order]
    tiles, (rows, columns) = Excerpt.of(plan_of(A, partitioner=partitioner)._log).main, A.nonzero()
    shown = [tiles.of_elements(SIDE**2, step) for step in range(8)]
    assert len(set(shown[0])) > 4
    assert all((now[rows] >= then[columns]).all() for then, now in itertools.pairwise(shown))


def test_each_tile_is_as_wide_as_its_share_of_each_loop():
    plan = plan_of(tile_bytes=16000)
    tiles, image = Excerpt.of(plan._log).main, plan.plot("iterations").axes[0].images[0].get_array()
    assert len(image) == 8 and len(np.unique(tiles.colours, axis=0)) == tiles.schedule.tiles > 3
    for step, row in enumerate(image):
        widths = [(row == colour).all(axis=1).sum() for colour in tiles.colours]
        counts = np.bincount(tiles.of_elements(SIDE**2, step), minlength=len(widths))
        np.testing.assert_allclose(widths, counts * COLUMNS / SIDE**2, atol=1)


def test_the_graph_agrees_with_the_report():
    plan = plan_of()
    report, axes = plan.report(), plan.plot("graph").axes[0]
    finishes, path = axes.collections[-1].get_offsets()[:, 0], axes.lines[-1].get_xdata()
    assert (len(finishes), len(path)) == (report.tasks, report.critical_path)
    assert path[-1] == finishes.max() == pytest.approx(100 / report.parallelism)


def test_the_matrix_shows_every_entry_and_counts_those_that_are_cut():
    A = GRID[:210, :210]
    plan = plan_of(A, tile_bytes=3000)
    axes, tile = plan.plot("matrix").axes[0], Excerpt.of(plan._log).main.of_elements(210)
    assert (axes.images[0].get_array() < 1).any(axis=2).sum() == A.nnz
    cut = np.mean(np.not_equal(*tile[np.array(A.nonzero())]))
    assert cut > 0 and f"{cut:.1%}" in axes.get_title("left")


def test_each_point_has_the_colour_of_its_tile():
    plan = plan_of(coords=POINTS)
    dots, tiles = plan.plot("mesh").axes[0].collections[0], Excerpt.of(plan._log).main
    index = np.round(dots.get_offsets() * (SIDE - 1)).astype(int) @ [SIDE, 1]
    assert sorted(index) == list(range(SIDE**2))
    expected = tiles.colours[tiles.of_elements(SIDE**2)[index]]
    np.testing.assert_allclose(dots.get_facecolors()[:, :3], expected)


def test_the_timeline_shows_what_each_thread_ran(monkeypatch):
    plan = plan_of(threads=3)
    log = plan._traced()
    excerpt = Excerpt.of(log)
    tile, (trace,) = excerpt.main.schedule.task_tile, excerpt.traces()
    turns = 100 * np.arange(len(tile))
    trace[:] = np.column_stack([turns, turns + 100, tile % 2])
    monkeypatch.setattr(plan, "_traced", lambda: log)
    axes = plan.plot("timeline").axes[0]
    image, middles = axes.images[0].get_array(), (turns + 50) * COLUMNS // (100 * len(tile))
    np.testing.assert_allclose(image[tile % 2, middles], excerpt.main.colours[tile])
    assert (image[1 - tile % 2, middles] == 1).all() and (image[2] == 1).all()
    assert "33%" in axes.get_title("left")


def test_a_doall_shows_several_loops_with_barriers():
    axes = plan_of(executor="doall").plot("iterations").axes[0]
    assert len(axes.images[0].get_array()) == 8 and "barrier" in axes.get_title("left")


def test_loops_over_different_sets_are_named():
    edges, u = np.column_stack(sp.triu(GRID, 1).nonzero()), POINTS[:, 0].copy()
    drawn = panels(diffuse.with_options(coords=POINTS).plan(edges, u, 0 * u, 4).plot())
    assert list(drawn) == ["iterations", "graph", "mesh", "timeline"]
    names = [name.get_text() for name in drawn["iterations"].get_yticklabels()]
    assert len(set(names)) == 2 and all(name.startswith("test_plans.py:") for name in names)


def test_a_rectangular_matrix_in_any_format():
    plan = landweber.plan(sp.coo_matrix(GRID[:, :200]), np.ones(SIDE**2), np.zeros(200), 3)
    assert plan.plot("matrix").axes[0].images[0].get_extent() == [0, 200, SIDE**2, 0]


@pytest.mark.parametrize(
    ("A", "options"),
    [
        (sp.csr_array([[1.0]]), {"coords": [[0.0, 0.0]], "sweeps": 1}),
        (sp.csr_array((5, 5)), {"coords": np.arange(5), "executor": "serial"}),
        (GRID, {"coords": np.tile(POINTS**3, 2), "tile_bytes": 1, "threads": 40}),
    ],
)
def test_odd_plans_are_drawn(A, options):
    figure = plan_of(A, **options).plot()
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    assert len(figure.axes) == 5


def test_a_large_solid_is_thinned_to_its_near_side():
    points = np.random.default_rng(0).random((1_000_000, 3))
    shown = domains._visible(points, 1.0)
    assert len(shown) < 60_000 and points[shown, 2].mean() > 0.9


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="unknown panel 'dag': choose from iterations"):
        plan_of().plot("dag")
    with pytest.raises(ValueError, match="needs the option coords"):
        plan_of(coords=POINTS[:7]).plot("mesh")
    with pytest.raises(ValueError, match="nothing to plot"):
        plan_of(sweeps=0).plot()
