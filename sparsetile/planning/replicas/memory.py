"""Copies of arrays and other buffers, which overlap as their originals do."""

import array
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import byte_bounds

_ALIGNMENT = 64


class _Extent(NamedTuple):
    low: int
    high: int
    original: Any
    plain: np.ndarray
    """The same memory, as an array of no subclass."""


class Memory:
    """All buffers are added before the first is placed. None of them holds Python objects."""

    def __init__(self) -> None:
        self.shareable: set[int] = set()
        """The identities of arrays that are too big to copy, and seldom written."""
        self._extents: list[_Extent] = []
        self._places: dict[int, tuple[np.ndarray, int, tuple[int, ...]]] = {}
        self._owners: dict[int, Any] = {}

    def add(self, original: Any, plain: np.ndarray) -> None:
        low, high = byte_bounds(plain) if plain.size else (0, 0)
        self._extents.append(_Extent(low, high, original, plain))

    def place(self, shares_matrices: bool, is_flag_obeyed: bool) -> None:
        """Copy each group of overlapping buffers, or share it read-only.

        If some code may write to read-only arrays, what is shared is a read-only copy.
        """
        for group in self._groups():
            low, high = group[0].low, max(each.high for each in group)
            owner = next((each for each in group if _owns(each.original)), None)
            is_constant = not any(each.plain.flags.writeable for each in group)
            is_shared = shares_matrices and (
                is_constant or any(id(e.original) in self.shareable for e in group)
            )
            if owner is not None:
                replica = self._owners[id(owner.original)] = owner.original[:]
                block = np.frombuffer(replica, np.uint8)
            elif is_shared and is_flag_obeyed and high:
                block = _sealed(low, high, [each.plain for each in group])
            elif len(group) == 1 and (not high or high - low > group[0].plain.nbytes):
                packed = group[0].plain.copy(order="K")  # such as one column of a wide table
                block = packed.ravel(order="K").view(np.uint8)
                self._places[id(group[0].original)] = block, 0, packed.strides
                continue
            else:
                block = np.empty(high - low + _ALIGNMENT, np.uint8)
                block = block[(low - block.ctypes.data) % _ALIGNMENT :]
            for each in group:
                offset = each.plain.ctypes.data - low if high else 0
                self._places[id(each.original)] = block, offset, each.plain.strides
                if owner is None and block.flags.writeable:
                    plain = each.plain
                    np.ndarray(plain.shape, plain.dtype, block, offset, plain.strides)[...] = plain
            if is_shared:
                block.flags.writeable = False

    def array(self, original: Any, plain: np.ndarray, kind: Any = np.ndarray) -> np.ndarray:
        replica = np.ndarray.__new__(kind, plain.shape, plain.dtype, *self._places[id(original)])
        if not plain.flags.writeable:
            np.ndarray.setflags(replica, write=False)
        return replica

    def owner(self, original: Any) -> Any:
        del self._places[id(original)]  # a view would keep it from growing
        return self._owners[id(original)]

    def _groups(self) -> Iterator[list[_Extent]]:
        group: list[_Extent] = []
        end = 0
        for extent in sorted(self._extents, key=lambda each: each.low):
            if group and extent.low >= end:
                yield group
                group = []
            group.append(extent)
            end = max(end, extent.high)
        if group:
            yield group


def _owns(original: Any) -> bool:
    return type(original) in (bytearray, array.array)


def _sealed(low: int, high: int, keep_alive: list[np.ndarray]) -> np.ndarray:
    """Unlike a read-only view, it cannot be made writable, and its `base` is no array."""
    interface = {"version": 3, "typestr": "|u1", "shape": (high - low,), "data": (low, True)}
    return np.asarray(types.SimpleNamespace(__array_interface__=interface, arrays=keep_alive))
