"""Pictures of a schedule: its iteration space, its task graph and a run of it."""

import os

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from sparsetile.inspectors.tiling.steps import Step
from sparsetile.plots.style import COLUMNS, FAINT, INK, count_along, label, sample
from sparsetile.plots.tiles import Excerpt
from sparsetile.report import counted

_MOST_NAMED_STEPS = 16
_MOST_TASKS = 20_000
_MOST_WAITS = 3_000
_MIDDLES = (np.arange(COLUMNS) + 0.5) / COLUMNS


def draw_iterations(axes: Axes, excerpt: Excerpt) -> None:
    """A row for each step. Each is sorted by tile: no one order keeps all steps legible."""
    blocking = excerpt.main.inspection.blocking
    image, steps, sizes = [], [], set()
    for tiles in excerpt.passes:
        for step, tile_of_block in zip(tiles.steps, tiles.of_blocks, strict=True):
            size = _size(step, default=max(blocking.numberings))
            ends = np.cumsum(np.bincount(tile_of_block, np.diff(blocking.block_starts(size))))
            image.append(tiles.colours[np.searchsorted(ends, _MIDDLES * size)])
            steps.append(step)
            sizes.add(size)
    width, unit = (min(sizes), "iterations") if len(sizes) == 1 else (100, "% of the iterations")
    extent = 0, width, 0.5, len(steps) + 0.5
    axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    if len(steps) <= 2 * _MOST_NAMED_STEPS:
        axes.hlines(np.arange(1, len(steps)) + 0.5, 0, width, "white", linewidth=0.4)
    barriers = np.cumsum([len(tiles.steps) for tiles in excerpt.passes])[:-1]
    axes.hlines(barriers + 0.5, 0, width, INK, linewidth=1.2)
    count_along(axes, "x", "y")
    places = [_place(step) for step in steps]
    if len(set(places)) > 1 and len(steps) <= _MOST_NAMED_STEPS:
        axes.set_yticks(range(1, len(steps) + 1), places, parse_math=False)
    main = excerpt.main
    span = counted(len(main.steps), "loop") + ", then a barrier" * bool(len(barriers))
    title = f"Iterations: {counted(main.schedule.tiles, 'tile')} over {span}"
    title += f"; {main.sharing_a_hue} tiles share a hue" * (main.sharing_a_hue > 1)
    label(axes, title, f"{unit} of the loop, sorted by tile", "loop")


def draw_graph(axes: Axes, excerpt: Excerpt) -> None:
    """Each task at the earliest time that any number of threads could finish it."""
    costs = [each.schedule.task_sums(each.inspection.block_bytes) for each in excerpt.passes]
    tasks, total = sum(map(len, costs)), max(1, sum(cost.sum() for cost in costs))
    dot = float(np.clip(6000 / tasks, 1.5, 45))
    elapsed = 0.0
    critical: list[np.ndarray] = []
    for tiles, cost in zip(excerpt.passes, costs, strict=True):
        schedule = tiles.schedule
        if critical:
            axes.axvline(elapsed, color=FAINT, linewidth=0.8, linestyle=":")  # a barrier
        finish = elapsed + 100 * np.array(schedule.earliest_finish(cost)) / total
        points = np.column_stack([finish, schedule.task_tile + 1])
        waiting = np.repeat(np.arange(len(cost)), np.diff(schedule.task_waits))
        waits = np.column_stack([schedule.waits, waiting])[sample(len(waiting), _MOST_WAITS)]
        lives = np.column_stack([schedule.tile_tasks[:-1], schedule.tile_tasks[1:] - 1])
        faintness = float(np.clip(500 / max(1, len(waits)), 0.25, 1))
        axes.add_collection(
            LineCollection(list(points[waits]), color=FAINT, linewidth=0.5, alpha=faintness)
        )
        axes.add_collection(LineCollection(list(points[lives]), color=tiles.colours, linewidth=1))
        shown = sample(len(cost), _MOST_TASKS)
        colours = tiles.colours[schedule.task_tile[shown]]
        x, y = points[shown].T
        axes.scatter(x, y, s=dot, c=colours, linewidths=0, zorder=3, rasterized=True)
        critical.append(points[schedule.critical_path(cost)])
        elapsed = finish.max()
    path = np.concatenate(critical)
    name = f"critical path, {len(path):,} of {counted(tasks, 'task')}"
    axes.plot(*path.T, color=INK, linewidth=1.5, zorder=4, label=name)
    axes.legend(loc="upper left", fontsize=8, framealpha=0.85, edgecolor="none")
    most = max(tiles.schedule.tiles for tiles in excerpt.passes)
    axes.set(xlim=(0, 1.03 * elapsed or 1), ylim=(0.5 - 0.02 * most, 0.5 + 1.12 * most))
    count_along(axes, "y")
    title = f"Task graph: parallelism {100 / (elapsed or 100):,.1f}"
    label(axes, title, "earliest finish, in % of all the work", "tile")


def draw_timeline(axes: Axes, excerpt: Excerpt) -> None:
    """White is time between tasks."""
    trace, threads = np.concatenate(excerpt.traces()), excerpt.launch.program.choice.threads
    colours = np.concatenate([tiles.colours[tiles.schedule.task_tile] for tiles in excerpt.passes])
    starts, ends = (trace[:, :2] - trace[:, 0].min()).T
    span = max(1, ends.max())
    image, moments = np.ones((threads, COLUMNS, 3)), _MIDDLES * span
    for thread in np.unique(trace[:, 2]):
        own = np.flatnonzero(trace[:, 2] == thread)
        own = own[np.argsort(starts[own])]
        latest = own[np.maximum(np.searchsorted(starts[own], moments, side="right") - 1, 0)]
        busy = (starts[latest] <= moments) & (moments < ends[latest])
        image[thread, busy] = colours[latest[busy]]
    extent = 0, span / 1e6, threads - 0.5, -0.5
    axes.imshow(image, extent=extent, aspect="auto", interpolation="nearest")
    if threads <= 32:
        axes.hlines(np.arange(1, threads) - 0.5, *extent[:2], "white", linewidth=8 / threads)
    count_along(axes, "y")
    share = (ends - starts).sum() / (span * threads)
    title = f"Timeline: {counted(threads, 'thread')}, in a task {share:.0%} of the time"
    label(axes, title, "milliseconds", "thread")


def _size(step: Step, default: int) -> int:
    return next((operation.call.size for operation in step.operations if operation.call), default)


def _place(step: Step) -> str:
    places = (operation.call.where for operation in step.operations if operation.call)
    return os.path.basename(next(places, "copy"))
