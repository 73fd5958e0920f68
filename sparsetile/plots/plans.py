"""The figure of `plan.plot()`: which panels apply, and where they go."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sparsetile.executors.log import Log
from sparsetile.plots.domains import draw_matrix, draw_mesh
from sparsetile.plots.schedules import draw_graph, draw_iterations, draw_timeline
from sparsetile.plots.style import label, new_figure
from sparsetile.plots.tiles import Excerpt

PANELS = "iterations", "graph", "matrix", "mesh", "timeline"

# The panels that share a row of the figure, and its height in inches.
_ROWS = {("iterations",): 2.8, ("graph", "matrix", "mesh"): 4.2, ("timeline",): 1.9}
_NEEDS = {
    "matrix": "a SciPy sparse matrix among the arguments, which the loops run over",
    "mesh": "the option coords, with a point for each element of a set that the loops run over",
}


def plan_figure(
    log: Log,
    traced: Callable[[], Log],
    matrices: Sequence[Any],
    coords: np.ndarray | None,
    panels: Sequence[str],
) -> Figure:
    """The panels that are named, or else all that apply. Only the timeline calls `traced`."""
    check_panels(panels)
    if not any(launch.program.passes for launch in log.launches):
        raise ValueError("there is nothing to plot: no loop was compiled, as plan.report() shows")
    painters = _painters(Excerpt.of(log), traced, matrices, coords)
    for name in panels:
        if name not in painters:
            raise ValueError(f"the panel {name!r} needs {_NEEDS[name]}")
    wanted = panels or painters
    rows = [([name for name in row if name in wanted], height) for row, height in _ROWS.items()]
    names, heights = zip(*((row, height) for row, height in rows if row), strict=True)
    figure = new_figure(5.5 if set(wanted) in ({"matrix"}, {"mesh"}) else 12, sum(heights))
    grid = figure.add_gridspec(len(names), height_ratios=heights)
    for number, row in enumerate(names):
        widths = [1 + (name == "graph") * (3 - len(row)) for name in row]
        cells = grid[number].subgridspec(1, len(row), width_ratios=widths)
        for column, name in enumerate(row):
            painters[name](figure.add_subplot(cells[column], label=name))
    return figure


def check_panels(panels: Sequence[str]) -> None:
    for name in panels:
        if name not in PANELS:
            raise ValueError(f"unknown panel {name!r}: choose from {', '.join(PANELS)}")


def _painters(
    excerpt: Excerpt, traced: Callable[[], Log], matrices: Sequence[Any], coords: np.ndarray | None
) -> dict[str, Callable[[Axes], None]]:
    painters: dict[str, Callable[[Axes], None]] = {
        "iterations": lambda axes: draw_iterations(axes, excerpt),
        "graph": lambda axes: draw_graph(axes, excerpt),
        "timeline": lambda axes: _draw_run(axes, traced()),
    }
    sets = excerpt.main.inspection.blocking.numberings.keys()
    if fitting := [A for A in matrices if A.ndim == 2 and sets >= set(A.shape)]:
        largest = max(fitting, key=lambda A: A.nnz)
        painters["matrix"] = lambda axes: draw_matrix(axes, excerpt.main, largest)
    if coords is not None and coords.size and len(coords) in sets:
        painters["mesh"] = lambda axes: draw_mesh(axes, excerpt.main, coords)
    return painters


def _draw_run(axes: Axes, log: Log) -> None:
    if log.launches:
        draw_timeline(axes, Excerpt.of(log))
    else:
        label(axes, f"Timeline: {log.reason or 'with these arguments, the function ran no loop'}")
