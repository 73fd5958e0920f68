"""A dictionary for results that can be made again."""

from typing import TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class BoundedCache(dict[_Key, _Value]):
    """It empties itself when it is full. So a lookup costs no more than a plain dictionary's."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity

    def __setitem__(self, key: _Key, value: _Value) -> None:
        if len(self) >= self.capacity and key not in self:
            self.clear()
        super().__setitem__(key, value)
