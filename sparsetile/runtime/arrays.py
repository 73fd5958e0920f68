"""NumPy arrays as the runtime sees them: where they are, and whether they overlap."""

from typing import Any

import numpy as np

from sparsetile.kernels.chain import Value

_OVERLAP_EFFORT: Any = 1000


class Vector:
    """Stands for a NumPy array: the user's, which is its `backing`, or one that is not made yet."""

    __slots__ = ("backing", "value")

    def __init__(self, value: Value, backing: np.ndarray | None = None) -> None:
        self.value, self.backing = value, backing

    @property
    def is_ahead(self) -> bool:
        """Whether its value has not been written to an array yet."""
        return self.backing is None or self.value.host is not self.backing


def overlap(first: Any, second: Any) -> bool:
    return np.may_share_memory(first, second) and np.may_share_memory(
        first, second, _OVERLAP_EFFORT
    )


def owner_of(array: Any) -> Any:
    """The object whose memory an array uses."""
    while (
        base := array.obj if type(array) is memoryview else getattr(array, "base", None)
    ) is not None:
        array = base
    return array


def memory_key(array: np.ndarray) -> tuple[Any, ...]:
    """A vector and its view as an n x 1 column are the same memory."""
    shape, strides = array.shape, array.strides
    if shape[1:] == (1,):
        shape, strides = shape[:1], strides[:1]
    return array.ctypes.data, shape, strides, array.dtype, array.flags.writeable
