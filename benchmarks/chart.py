"""Draw the times that `jacobi.py --json` saved.

python benchmarks/chart.py PICTURE.png TIMES.json ...
"""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

BARS = {
    "doall": ("sparsetile doall: the layout alone", "#8fb8de"),
    "default": ("sparsetile, default options", "#1f4e79"),
}


def main(picture, *files):
    results = {
        name: ms for file in files for name, ms in json.loads(Path(file).read_text()).items()
    }
    peers = np.array([min(ms["prange"], ms.get("MKL", np.inf)) for ms in results.values()])
    figure = Figure(figsize=(7.5, 1.3 + 0.42 * len(results)), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(results))
    for shift, (key, (label, colour)) in zip((-0.2, 0.2), BARS.items(), strict=True):
        speedups = peers / [ms[key] for ms in results.values()]
        bars = axes.barh(rows + shift, speedups, 0.4, label=label, color=colour)
        axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.set_yticks(rows, list(results))
    axes.invert_yaxis()
    axes.set_xlabel("Jacobi speed over the faster of prange and MKL")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
