"""The iterators that a loop may run ahead in, because they run none of the user's code."""

import itertools
from typing import Any

import numpy as np

from sparsetile.frontend.frame import Frame
from sparsetile.runtime.signals import NotTileable

FUNCTIONS = {enumerate, zip, reversed, itertools.count, itertools.islice}


class Iterations:
    """Items, and the lists and arrays that they are taken from."""

    def __init__(self, items: Any, sources: list[Any]) -> None:
        self.items, self.sources = items, sources


def iterations_of(frame: Frame, value: Any) -> Iterations | None:
    if type(value) is Iterations:
        return value
    if type(value) is range:
        return Iterations(value, [])
    if type(value) in (list, tuple, np.ndarray):
        frame.session.is_pure = False
        return Iterations(value, [value])
    return None


def iterator(frame: Frame, function: Any, args: list[Any], given: dict[str, Any]) -> Iterations:
    inner = [iterations_of(frame, arg) for arg in args]
    if not all(found or type(arg) is int for found, arg in zip(inner, args, strict=True)):
        raise NotTileable("it iterates over an object")
    items = [found.items if found else arg for found, arg in zip(inner, args, strict=True)]
    sources = [source for found in inner if found for source in found.sources]
    if function is reversed and type(items[0]) is range:
        return Iterations(items[0][::-1], [])
    return Iterations(function(*items, **given), sources)
