"""SciPy's `LinearOperator`s. Their methods are followed like any others, with a few shortcuts."""

import functools
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp

from sparsetile.frontend.interpreter import arrays, entering, matrices, operator_methods, views
from sparsetile.frontend.interpreter.callees import Opaque
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.lookups import is_constant
from sparsetile.frontend.interpreter.terms import Term
from sparsetile.kernels.formats.matrices import ARRAY_NAMES
from sparsetile.runtime.inert import is_stored_attribute, own_attributes
from sparsetile.runtime.speculation import attempted

_MODULE = "scipy.sparse.linalg"
_PRODUCTS = "matvec", "dot", "__matmul__", "__mul__", "__call__"
_HOOKS = *_PRODUCTS, "matmat", "_matvec", "_matmat"
_ALL_HOOKS = *_HOOKS, "rmatvec", "_rmatvec", "adjoint", "_adjoint"
_HAS_BATCHES = np.lib.NumpyVersion(scipy.__version__) >= "1.18.0.dev0"
# For each method: its stand-in, the operator's axis that meets the array, and the array's axes.
_STAND_INS = {
    "__matmul__": (operator_methods.matmul, 1, (1, 2)),
    "dot": (operator_methods.dot, 1, (1, 2)),
    "matvec": (operator_methods.matvec, 1, (1,)),
    "rmatvec": (operator_methods.rmatvec, 0, (1,)),
    "matmat": (operator_methods.matmat, 1, (2,)),
    "rmatmat": (operator_methods.rmatmat, 0, (2,)),
    "_matmat": (operator_methods.by_one_column, 1, (2,)),
}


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
    if adjoint and _HAS_BATCHES:  # wrappers now call the hook itself, with a vector
        adjoint[base._rmatvec] = _adjoint
    return dict.fromkeys(products, _multiply) | adjoint


def _same(self: Any, x: Any) -> Any:
    return x


def product(frame: Frame, function: Any, operator: Any, x: Any) -> Any:
    """`function(operator, x)`, or None if there is no shortcut. It may enter a stand-in."""
    if type(x) not in arrays.ARRAYS:
        return None
    found = _by_shortcut(frame, function, operator, x)
    if found is None and _HAS_BATCHES and _MODULE in sys.modules:
        _enter_stand_in(frame, function, operator, x)
    return found


def _enter_stand_in(frame: Frame, function: Any, operator: Any, x: Any) -> None:
    name, base = getattr(function, "__name__", ""), sys.modules[_MODULE].LinearOperator
    if name not in _STAND_INS or function is not getattr(base, name):
        return
    libraries = (value for value in own_attributes(operator).values() if type(value) is ModuleType)
    is_for_numpy = any(library.__name__.endswith("numpy") for library in libraries)
    if not (is_for_numpy and is_stored_attribute(operator, "shape")):
        return
    frame.memory.reads.is_complete = False
    stand_in, axis, axes = _STAND_INS[name]
    own, shape = frame.memory.attribute(operator, "shape"), arrays.shape_of(x)
    fits = type(own) is tuple and len(own) == 2 and len(shape) in axes and shape[0] == own[axis]
    if fits and (stand_in is not operator_methods.by_one_column or shape[1] == 1):
        entering.enter(frame, stand_in, [operator, x], {}, name)


def _by_shortcut(frame: Frame, function: Any, operator: Any, x: Any) -> Any:
    kind: Any = type(operator)
    shortcut = _shortcuts_of(kind).get(function)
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
            is_harmless = is_constant(value) or isinstance(value, np.dtype | ModuleType)
        if not is_harmless:
            raise Opaque("it makes a LinearOperator that may run code")
    return attempted(functools.partial(kind, **given), *args)


def _is_plain_attribute(operator: Any) -> Any:
    return lambda name: name in vars(operator) or _is_of_scipy(type(operator))
