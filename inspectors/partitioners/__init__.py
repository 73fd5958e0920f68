"""Ways to cut a graph into parts: seed partitions for tiles, and tools of their own.

A partitioner is a function `(graph, parts, seed, threads)` that labels each vertex with a part, and
leaves no part empty. It may rely on what `dispatch.py` checks, and on `1 < parts < graph.size`.

The command line builds its help from the table below, so this file imports neither NumPy nor numba.
"""

import numbers
from typing import Any, NamedTuple


class Method(NamedTuple):
    """Where a partitioner is in this package. Its module is imported on first use."""

    module: str
    function: str
    needs_coords: bool = False


PARTITIONERS = {
    "parcubed": Method("parcubed", "parcubed"),
    "parcubed-paper": Method("parcubed_paper", "parcubed_paper"),
    "gpart": Method("parcubed_paper", "gpart"),
    "metis": Method("metis", "metis"),
    "rectilinear": Method("rectilinear", "contiguous_parts"),
    "levels": Method("orders", "breadth_first_slabs"),
    "geometric": Method("geometric", "geometric", needs_coords=True),
    "orb": Method("geometric", "orb", needs_coords=True),
    "rrb": Method("geometric", "rrb", needs_coords=True),
    "morton": Method("orders", "morton", needs_coords=True),
    "hilbert": Method("orders", "hilbert", needs_coords=True),
    "spectral": Method("spectral", "spectral"),
    "cluster": Method("cluster", "cluster"),
}
NEED_COORDS = [name for name, method in PARTITIONERS.items() if method.needs_coords]


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)
