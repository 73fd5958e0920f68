"""SciPy's `LinearOperator`s. Their methods are followed like any others, with two shortcuts."""

import functools
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend.interpreter import arrays, matrices
from sparsetile.frontend.interpreter.callees import Opaque
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.lookups import is_constant
from sparsetile.kernels.formats.matrices import ARRAY_NAMES
from sparsetile.runtime.speculation import attempted

_MODULE = "scipy.sparse.linalg"
_PRODUCTS = "matvec", "dot", "__matmul__", "__mul__", "__call__"
_HOOKS = *_PRODUCTS, "matmat", "_matvec", "_matmat"


@functools.cache
def _of_a_matrix() -> type:
    return type(sys.modules[_MODULE].aslinearoperator(sp.csr_array((1, 1))))


def _is_of_scipy(kind: type) -> bool:
    return kind.__module__.startswith(_MODULE) and issubclass(
        kind, sys.modules[_MODULE].LinearOperator
    )


@functools.lru_cache(256)
def _products_of(kind: type) -> list[Any]:
    """Its methods that come to `self.A @ x`, as in what `aslinearoperator` makes of a matrix."""
    if not _is_of_scipy(kind) or not issubclass(kind, wrapper := _of_a_matrix()):
        return []
    is_same = all(getattr(kind, name) is getattr(wrapper, name) for name in _HOOKS)
    return [getattr(kind, name) for name in _PRODUCTS] if is_same else []


def product(frame: Frame, function: Any, operator: Any, x: Any) -> Any:
    """Spares the interpreter some thirty statements of checks. None if it does not apply."""
    if type(x) not in arrays.ARRAYS or function not in _products_of(type(operator)):
        return None
    matrix, shape = frame.memory.attribute(operator, "A"), arrays.shape_of(x)
    if not matrices.is_matrix(matrix) or not vars(operator).keys().isdisjoint(_HOOKS):
        return None
    if matrix.shape != frame.memory.attribute(operator, "shape") or shape[1:] not in ((), (1,)):
        return None
    return matrices.matmul(frame, matrix, x) if shape else None


def is_class(called: Any) -> bool:
    return type(called) is type and _is_of_scipy(called)


def constructed(frame: Frame, kind: Any, args: list[Any], given: dict[str, Any]) -> Any:
    """As for `op.T` and `2 * op`. Only an operator of functions, without a dtype, calls them."""
    frame.memory.reads.is_complete = False
    args = [*map(frame.session.force, args)]
    given = {name: frame.session.force(value) for name, value in given.items()}
    for value in (*args, *given.values()):
        if isinstance(value, sys.modules[_MODULE].LinearOperator):
            is_harmless = all(map(_is_plain_attribute(value), ("shape", "dtype")))
        elif matrices.is_matrix(value) and type(value) is not matrices.Operator:
            names = ARRAY_NAMES.get(value.format, ())
            is_harmless = bool([frame.memory.contents(getattr(value, name)) for name in names])
        elif callable(value):
            is_harmless = given.get("dtype") is not None
        else:
            is_harmless = is_constant(value) or isinstance(value, np.dtype)
        if not is_harmless:
            raise Opaque("it makes a LinearOperator that may run code")
    return attempted(functools.partial(kind, **given), *args)


def _is_plain_attribute(operator: Any) -> Any:
    return lambda name: name in vars(operator) or _is_of_scipy(type(operator))
