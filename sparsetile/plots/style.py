"""What all the pictures share."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

INK = "#22262b"
FAINT = "#aab0b8"
TILE_COLOURS = to_rgba_array(
    [
        *("#4477aa", "#ee9944", "#44aa88", "#dd5566", "#88ccee"),
        *("#9966bb", "#ddcc55", "#996644", "#ffaabb", "#88bb44"),
    ]
)[:, :3]
# Long axes are sampled at so many places, so drawing takes the same time at any size.
COLUMNS = 1500


class Picture(Figure):
    """A figure that shows in a notebook even if pyplot was never imported there."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return Picture(figsize=(width, height), dpi=110, layout="constrained")


def label(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    axes.set_title(title, loc="left", fontsize=10, color=INK, parse_math=False)
    axes.set_xlabel(x, fontsize=9)
    axes.set_ylabel(y, fontsize=9)
    axes.tick_params(labelsize=8, color=FAINT)
    axes.spines[:].set_color(FAINT)


def count_along(axes: Axes, *names: str) -> None:
    """Whole numbers on these axes, as 250k or 1M."""
    for name in names:
        axis = getattr(axes, f"{name}axis")
        axis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )
        axis.set_major_formatter(EngFormatter(sep=""))


def sample(count: int, most: int) -> np.ndarray:
    """All indices below `count`, or about `most` of them: at random, since a stride makes bands."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).integers(count, size=most))
