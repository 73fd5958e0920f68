"""SciPy's `LinearOperator`s. Their methods are followed like any others, with a few shortcuts."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend.interpreter import arrays, matrices, views
from sparsetile.frontend.interpreter.callees import Opaque
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.lookups import is_constant
from sparsetile.frontend.interpreter.terms import Term
from sparsetile.kernels.formats.matrices import ARRAY_NAMES
from sparsetile.runtime.speculation import attempted

_MODULE = "scipy.sparse.linalg"
_PRODUCTS = "matvec", "dot", "__matmul__", "__mul__", "__call__"
_HOOKS = *_PRODUCTS, "matmat", "_matvec", "_matmat"
_ALL_HOOKS = *_HOOKS, "rmatvec", "_rmatvec", "adjoint", "_adjoint"


@functools.cache
def _of_a_matrix() -> type:
    return type(sys.modules[_MODULE].aslinearoperator(sp.csr_array((1, 1))))


def _is_of_scipy(kind: type) -> bool:
    return kind.__module__.startswith(_MODULE) and issubclass(
        kind, sys.modules[_MODULE].LinearOperator
    )


@functools.lru_cache(256)
def _shortcuts_of(kind: Any) -> dict[Any, Callable[..., Any]]:
    """What those of its methods come to that spend some thirty statements on checks."""
    if not _is_of_scipy(kind):
        return {}
    base, products = sys.modules[_MODULE].LinearOperator, [getattr(kind, n) for n in _PRODUCTS]

    def inherits(other: type, names: tuple[str, ...]) -> bool:
        return all(getattr(kind, name) is getattr(other, name) for name in names)

    if inherits(base, _PRODUCTS) and kind._matvec.__code__.co_code == _same.__code__.co_code:
        return dict.fromkeys(products, _identity)
    if not (issubclass(kind, _of_a_matrix()) and inherits(_of_a_matrix(), _HOOKS)):
        return {}
    adjoint = {base.rmatvec: _adjoint} if inherits(base, ("rmatvec", "_rmatvec")) else {}
    return dict.fromkeys(products, _multiply) | adjoint


def _same(self: Any, x: Any) -> Any:
    return x


def product(frame: Frame, function: Any, operator: Any, x: Any) -> Any:
    """`function(operator, x)`, or None if there is no shortcut."""
    kind: Any = type(operator)
    shortcut = type(x) in arrays.ARRAYS and _shortcuts_of(kind).get(function)
    if not shortcut or not vars(operator).keys().isdisjoint(_ALL_HOOKS):
        return None
    frame.memory.reads.is_complete = False  # a replay would not look for such hooks
    shape = arrays.shape_of(x)
    return shortcut(frame, operator, x) if shape and shape[1:] in ((), (1,)) else None


def _identity(frame: Frame, operator: Any, x: Any) -> Any:
    size, *_ = shape = arrays.shape_of(x)
    if frame.memory.attribute(operator, "shape") != (size, size):
        return None
    return x if type(x) is Term else views.reshaped(frame, x, "reshape", shape)


def _multiply(frame: Frame, operator: Any, x: Any) -> Any:
    matrix = frame.memory.attribute(operator, "A")
    if not matrices.is_matrix(matrix) or matrix.shape != frame.memory.attribute(operator, "shape"):
        return None
    return matrices.matmul(frame, matrix, x)


def _adjoint(frame: Frame, operator: Any, x: Any) -> Any:
    """SciPy copies the matrix for the first such product, and keeps the copy."""
    session, matrix = frame.session, frame.memory.attribute(operator, "A")
    if matrix is not operator.A or not _is_up_to_date(frame, matrix):
        return None
    if id(operator) not in session.operands.adjoined:
        session.settle_guesses()  # the plain loop may never make that copy
        session.operands.adjoined[id(operator)] = operator
    adjoint = attempted(operator.adjoint)
    return product(frame, type(adjoint).matvec, adjoint, x)


def _is_up_to_date(frame: Frame, matrix: Any) -> bool:
    """Whether SciPy may now read this matrix."""
    if not matrices.is_matrix(matrix) or type(matrix) is matrices.Operator:
        return False
    names = ARRAY_NAMES.get(matrix.format, ())
    return bool([frame.memory.contents(frame.memory.attribute(matrix, name)) for name in names])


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
        elif matrices.is_matrix(value):
            is_harmless = _is_up_to_date(frame, value)
        elif callable(value):
            is_harmless = given.get("dtype") is not None
        else:
            is_harmless = is_constant(value) or isinstance(value, np.dtype)
        if not is_harmless:
            raise Opaque("it makes a LinearOperator that may run code")
    return attempted(functools.partial(kind, **given), *args)


def _is_plain_attribute(operator: Any) -> Any:
    return lambda name: name in vars(operator) or _is_of_scipy(type(operator))
