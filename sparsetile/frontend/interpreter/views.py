"""Functions that give an array's items in another shape: in a view, if they can."""

import functools
import operator
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import arrays, binding, terms
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import Term, term_of
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.runtime.speculation import attempted

NAMES = "reshape", "ravel", "squeeze", "transpose"


def reshaped(frame: Frame, array: Any, name: str, options: tuple[Any, ...]) -> Any:
    options = arrays.readable(frame, options)
    if any(type(option) is str for option in options):
        raise NotTileable("it reshapes in another order")
    function = operator.methodcaller(name, *options)
    if type(array) is not np.ndarray:
        old = arrays.shape_of(array)
        shape = attempted(function, _without_memory(old)).shape
        if {old, shape} <= {old[:1], (old[0], 1)} and _is_contiguous(array):
            term = terms.reshaped(term_of(frame.session, array), shape)
            return arrays.view(term, array, function)
        array = binding.exposed(frame.session, array)
    if np.may_share_memory(array, result := attempted(function, array)):
        return result
    return arrays.eagerly(frame, function, array)


def _is_contiguous(value: Any) -> bool:
    if type(value) is Term:
        return value.viewed is None
    return type(value.backing) is not np.ndarray or value.backing.flags.c_contiguous


@functools.lru_cache(16)
def _without_memory(shape: tuple[int, ...]) -> np.ndarray:
    return np.empty(shape, [])
