"""`np.memmap` as an operand of an explicit loop, whose elements are those of a plain array."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from sparsetile.kernels.ir.refusals import NeedsPython
from sparsetile.runtime.arrays import owner_of


class Memmaps:
    """Plain views. No variable may come to hold one, for it lacks the methods of a memmap."""

    def __init__(self) -> None:
        self.are_arrays = False
        self.views: dict[int, tuple[np.memmap[Any, Any], np.ndarray]] = {}
        """One for each memmap, since fingerprints and matrices go by the identity of an array."""

    @contextlib.contextmanager
    def as_arrays(self) -> Iterator[None]:
        self.are_arrays = True
        try:
            yield
        finally:
            self.are_arrays = False

    def view(self, mapped: np.memmap[Any, Any]) -> np.ndarray:
        if id(mapped) not in self.views:
            if any(_are_aliases(mapped, other) for other, _ in self.views.values()):
                raise NeedsPython("it uses two mappings of the same part of a file")
            self.views[id(mapped)] = mapped, mapped.view(np.ndarray)
        return self.views[id(mapped)][1]


def _are_aliases(first: Any, second: Any) -> bool:
    """Whether a write to one may show in the other, although their addresses differ."""
    if not (first.filename and second.filename) or owner_of(first) is owner_of(second):
        return False
    if {first.mode, second.mode} <= {"r", "c"}:
        return False
    (a, b), (c, d) = _bytes_in_file(first), _bytes_in_file(second)
    try:
        return a < d and c < b and os.path.samefile(first.filename, second.filename)
    except OSError:
        return first.filename == second.filename


def _bytes_in_file(mapped: Any) -> tuple[int, int]:
    whole = mapped
    while isinstance(whole.base, np.memmap):
        whole = whole.base
    low, high = byte_bounds(mapped)
    shift = whole.offset - whole.ctypes.data
    return low + shift, high + shift
