"""The figure of `sparsetile solve --plot`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from sparsetile.plots.style import FAINT, TILE_COLOURS, count_along, label, new_figure

_MOST_MARKED = 40
# A logarithmic axis has no place for 0, and overflows near the largest float.
_RANGE = 1e-30, 1e30


def residual_figure(
    title: str, curves: Mapping[str, Sequence[tuple[int, float]]], tolerance: float
) -> Figure:
    """A curve for each method that was tried: pairs of an iteration and its relative residual."""
    figure = new_figure(7, 4)
    axes = figure.subplots()
    axes.axhline(np.clip(tolerance, *_RANGE), color=FAINT, linestyle="--", label="tolerance")
    for (name, points), colour in zip(curves.items(), TILE_COLOURS, strict=False):
        iterations, residuals = np.transpose(points)
        marker = "." if len(points) <= _MOST_MARKED else None
        axes.plot(iterations, residuals.clip(*_RANGE), marker=marker, color=colour, label=name)
    axes.set(yscale="log", xlim=(0, None))
    count_along(axes, "x")
    axes.legend(fontsize=9, frameon=False)
    label(axes, title, "iteration", "|b - A x| / |b|")
    return figure
