"""The iterators that a loop may run ahead in, because they run none of the user's code."""

import functools
import itertools
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter.binding import Unbindable
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.runtime.speculation import attempted

FUNCTIONS = {enumerate, zip, reversed, itertools.count, itertools.islice}


class Iterations(Unbindable):
    """Items, and the lists and arrays that they are taken from."""

    def __init__(self, items: Any, sources: list[Any]) -> None:
        self.items, self.sources = items, sources


def iterations_of(value: Any) -> Iterations | None:
    if type(value) is Iterations:
        return value
    if type(value) is range:
        return Iterations(value, [])
    if type(value) in (list, tuple, dict, np.ndarray):
        return Iterations(value, [value])
    if type(value).__module__.startswith("tqdm.") and hasattr(value, "iterable"):
        inner = iterations_of(value.iterable)  # the bar may get ahead of the loop, but no further
        return inner and Iterations(value, inner.sources)
    return None


def iterator(frame: Frame, function: Any, args: list[Any], given: dict[str, Any]) -> Iterations:
    inner = [iterations_of(arg) for arg in args]
    if not all(found or type(arg) is int for found, arg in zip(inner, args, strict=True)):
        raise NotTileable("it iterates over an object")
    items = [found.items if found else arg for found, arg in zip(inner, args, strict=True)]
    sources = [source for found in inner if found for source in found.sources]
    for source in sources:  # `reversed` takes its length now
        if type(source) is list:
            frame.memory.contents(source)
    if function is reversed and [*map(type, items)] == [range]:
        return Iterations(items[0][::-1], [])
    if not all(type(value) in (int, bool) for value in given.values()):
        raise NotTileable("it iterates over an object")
    return Iterations(attempted(functools.partial(function, **given), *items), sources)
