"""Memory for renumbered arrays, kept between calls: fresh pages cost more than a sweep."""

import itertools
from collections import defaultdict
from ctypes import addressof, c_char
from typing import Any

import numpy as np

from sparsetile.kernels.formats.numbering import aligned_zeros

_SLACK = 128  # kernels read whole vectors, of up to eight complex numbers
_first_byte: Any = c_char.from_buffer
_serial = itertools.count()


def address_of(array: np.ndarray) -> int:
    """Of a contiguous array. `array.ctypes` takes three times as long."""
    try:
        return addressof(_first_byte(array))
    except TypeError:  # it is read-only
        return array.ctypes.data


def is_plain(array: np.ndarray) -> bool:
    """Whether a kernel can use its memory as it is."""
    flags = array.flags
    return flags.c_contiguous and flags.aligned


class Buffer:
    __slots__ = ("address", "bytes", "size")

    def __init__(self, size: int) -> None:
        # Streams that start at the same place in a page compete for the same cache sets.
        stagger = next(_serial) * 576 % 4096 if size > 4096 else 0
        self.size, self.bytes = size, aligned_zeros(size + _SLACK, np.dtype(np.uint8), stagger)
        self.address = self.bytes.ctypes.data


class Pool:
    """Safe to share between threads, because `pop` and `append` are atomic."""

    def __init__(self) -> None:
        self._free: dict[int, list[Buffer]] = defaultdict(list)

    def take(self, size: int) -> Buffer:
        try:
            return self._free[size].pop()
        except IndexError:
            return Buffer(size)

    def give(self, buffer: Buffer) -> None:
        self._free[buffer.size].append(buffer)
