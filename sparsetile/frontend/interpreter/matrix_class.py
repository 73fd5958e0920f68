"""`np.matrix`, as `A * x` and `A.sum(axis=1)` leave it in older code. It is a view of a block."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import arrays, binding, matrices
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.kernels.ir.refusals import NotTileable

# Without an axis, these give a number or a matrix that holds what they give for an array.
_LIKE_ARRAYS = {"sum", "mean", "max", "amax", "min", "amin", "any", "all", "norm", "allclose"}
_LIKE_ARRAYS |= {"abs", "copy", "dot", "matmul", "conj", "conjugate", "astype", "zeros_like"}
_AS_ARRAY: dict[str, Any] = {"A": np.asarray, "A1": np.matrix.getA1, "T": np.matrix.transpose}


def is_among(values: Any) -> bool:
    return np.matrix in map(type, values)


def unwrapped(frame: Frame, values: Any) -> list[Any]:
    frame.memory.reads.is_complete = False
    return [np.asarray(value) if type(value) is np.matrix else value for value in values]


def applied(frame: Frame, function: Callable[..., Any], values: Any) -> Any:
    """`function` takes the values with arrays in place of the matrices."""
    is_array = [matrices.is_sparse_array(frame, v) for v in values if matrices.is_matrix(v)]
    result = function(*unwrapped(frame, values))
    if type(result) not in arrays.ARRAYS or any(is_array):
        return result
    if len(arrays.shape_of(result)) != 2:
        raise NotTileable("it mixes np.matrix with an array of one axis")
    return binding.exposed(frame.session, result).view(np.matrix)


def meaning_of(function: Any, values: Any) -> Any:
    """The operator on arrays that means what this one does with a matrix among the values."""
    if function is operator.pow:
        raise NotTileable("it takes a power of an np.matrix")
    if function is operator.mul and not any(type(v) in arrays.SCALARS for v in values):
        return operator.matmul
    return function


def is_like_arrays(called: Any, name: str, args: Any, given: dict[str, Any]) -> bool:
    if type(called) is np.ufunc:
        return len(args) == called.nin and not given
    if called is np.copy:  # unlike the method, it gives an array
        return False
    count = 2 if name in ("dot", "matmul", "allclose", "astype", "norm") else 1
    return name in _LIKE_ARRAYS and len(args) <= count and given.keys() <= {"ord"}


def attribute(frame: Frame, base: np.matrix, name: str) -> Any:
    frame.memory.reads.is_complete = False
    if name in ("shape", "size", "ndim", "dtype"):
        return getattr(base, name)
    if name not in _AS_ARRAY or not (base.flags.c_contiguous or name != "A1"):
        raise NotTileable(f".{name} of an np.matrix is not supported")
    return _AS_ARRAY[name](base)
