"""The figure of `sparsetile bench --plot`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sparsetile.plots.style import FAINT, INK, TILE_COLOURS, label, new_figure

_FEWEST_SWEEPS = 100
_MOST_SWEEPS = 10_000

Figures = Mapping[str, Mapping[str, Any]]


def bench_figure(title: str, own: Figures, peers: Figures) -> Figure:
    """Each result has the figures that `bench --json` prints. Our first is the baseline."""
    results = dict([next(iter(own.items())), *peers.items(), *own.items()])
    figure = new_figure(10, 3.2)
    figure.suptitle(title, fontsize=11, color=INK, parse_math=False)
    bars, totals = figure.subplots(1, 2)
    colours = [FAINT, *map(tuple, TILE_COLOURS[: len(results) - 1])]
    times = np.array([1e3 * result["seconds_per_sweep"] for result in results.values()])
    notes = [f"{time:.3g} ms, {times[0] / time:.1f}x" for time in times]
    bars.bar_label(bars.barh(list(results), times, 0.65, color=colours), notes, padding=4, size=9)
    bars.set_xlim(0, 1.35 * times.max())
    bars.invert_yaxis()
    gain = results["doall"]["seconds_per_sweep"] / results["tiled"]["seconds_per_sweep"]
    label(bars, f"A sweep: tiled runs at {gain:.2f}x the speed of doall", "milliseconds")

    furthest = max(result["break_even_sweeps"] or 0 for result in results.values())
    sweeps = np.array([0, np.clip(3 * furthest, _FEWEST_SWEEPS, _MOST_SWEEPS)])
    for (name, result), time, colour in zip(results.items(), times, colours, strict=True):
        start = 1e3 * (result["inspection_seconds"] or 0)
        totals.plot(sweeps, start + time * sweeps, color=colour, linewidth=2, label=name)
    totals.set(xlim=sweeps, ylim=(0, None))
    totals.legend(fontsize=9, frameon=False)
    label(totals, "Inspection and sweeps together", "sweeps", "milliseconds")
    return figure
