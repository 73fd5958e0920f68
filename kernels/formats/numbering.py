"""Where the elements of a set are stored, and what a stored structure touches."""

import functools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Numbering:
    """Positions are cut into batches, which kernels run whole, and batches into slices.

    A slice has up to eight lanes, each with a group of the same number of rows. A group's rows are
    consecutive in both numberings.
    """

    order: np.ndarray
    """The user's index at each position."""
    position: np.ndarray
    batch_starts: np.ndarray
    batch_slices: np.ndarray
    slice_lanes: np.ndarray
    slice_rows: np.ndarray
    continues: np.ndarray
    """For each of the user's indices, whether it is in the group of the one before."""
    coordinates: np.ndarray | None = None
    """Shape (axes, batches). Later tiles lie further along each axis."""

    @functools.cached_property
    def addresses(self) -> list[int]:
        return addresses(self.batch_starts, self.order, self.position)

    def batch_of(self) -> np.ndarray:
        """The batch of each position."""
        lengths = np.diff(self.batch_starts)
        return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)


@dataclass(frozen=True, eq=False)
class Touches:
    """Batch b touches positions `bases[b] + offsets[starts[b]:starts[b + 1]]`, unless negative."""

    starts: np.ndarray
    offsets: np.ndarray
    bases: np.ndarray
    size: int
    """The size of the set that is touched."""
    written: bool = False

    @staticmethod
    def of(starts: np.ndarray, targets: np.ndarray, size: int, written: bool = False) -> "Touches":
        """Batch b touches positions `targets[starts[b]:starts[b + 1]]`."""
        return Touches(starts, targets, np.zeros_like(starts), size, written)


def addresses(*arrays: np.ndarray) -> list[int]:
    return [array.ctypes.data for array in arrays]


def aligned_zeros(count: int, dtype: np.dtype, skip_bytes: int = 0) -> np.ndarray:
    """An array that starts on a cache line."""
    raw = np.zeros(count * dtype.itemsize + 64 + skip_bytes, np.uint8)
    start = -raw.ctypes.data % 64 + skip_bytes
    return raw[start : start + count * dtype.itemsize].view(dtype)
