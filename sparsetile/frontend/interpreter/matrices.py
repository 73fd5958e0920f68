"""Sparse matrices in the expressions of a region."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend.interpreter import arrays, binding, dense, terms
from sparsetile.frontend.interpreter.arrays import ARRAYS, SCALARS, shape_of
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import Term, term_of
from sparsetile.kernels.formats.matrices import ARRAY_NAMES, TRANSPOSED
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.runtime.inert import is_known_matrix_class, overrides_scipy
from sparsetile.runtime.session import Session
from sparsetile.runtime.speculation import attempted

_MOST_DERIVED = 8
_DOUBLES = np.float64, np.complex128


@dataclass(slots=True)
class Operator(binding.Unbindable):
    """A sparse matrix as the expression has it: perhaps derived, transposed and scaled."""

    matrix: Any
    transposed: bool = False
    scale: Any = None

    def as_object(self, session: Session) -> Any:
        """A transpose that shares its arrays."""
        matrix = self.matrix
        is_shared = type(matrix).__module__.startswith("scipy.") and matrix.format in TRANSPOSED
        if self.scale is not None or not (self.transposed and is_shared):
            raise NotTileable(self.refusal)
        for name in ARRAY_NAMES[matrix.format]:
            session.memory.contents(session.memory.attribute(matrix, name))
        return attempted(matrix.transpose)


@dataclass(slots=True)
class _Recipe:
    """A matrix that SciPy must compute. That waits for a product, as the statement may not fit."""

    function: Callable[..., Any]
    values: tuple[Any, ...]


# `issparse` is slow, and is asked about every operand.
_IS_MATRIX = {Operator: True} | dict.fromkeys(ARRAYS | SCALARS | {ModuleType}, False)


def is_matrix(value: Any) -> bool:
    """Whether it is a sparse matrix whose operations are known to be SciPy's own."""
    found = _IS_MATRIX.get(kind := type(value))
    if found is None:
        found = sp.issparse(value) or hasattr(kind, "_is_sparse_matrix")
        if found and not is_known_matrix_class(kind):
            return not overrides_scipy(kind)
        if found:
            _IS_MATRIX[kind] = True
    return found


def is_own_method(matrix: Any, function: Any) -> bool:
    name = function.__name__ if type(function) is FunctionType else ""
    return name in METHODS and is_matrix(matrix) and getattr(type(matrix), name, None) is function


def operator_of(value: Any) -> Operator:
    return value if type(value) is Operator else Operator(value)


def transposed(value: Any) -> Operator:
    found = operator_of(value)
    return replace(found, transposed=not found.transposed)


def derived(function: Callable[..., Any], *values: Any) -> Operator:
    return Operator(_Recipe(function, values))


def operate(frame: Frame, function: Callable[..., Any], *values: Any) -> Any:
    """An operator of Python's, with a matrix on at least one side."""
    first, last = values[0], values[-1]
    if function is operator.mul and ARRAYS & {type(first), type(last)}:
        if not is_sparse_array(frame, last if type(first) in ARRAYS else first):
            return matmul(frame, first, last)
    elif function is operator.neg:
        return _scaled(frame, first, -1)
    elif function is operator.mul and SCALARS & {type(first), type(last)}:
        return _scaled(frame, *(values if type(last) in SCALARS else (last, first)))
    if ARRAYS & {type(first), type(last)} and function not in (operator.mul, operator.truediv):
        raise NotTileable("it makes a dense matrix of a sparse one")
    return derived(function, *values)


def is_sparse_array(frame: Frame, value: Any) -> bool:
    """Whether it is of the newer classes, for which `*` is elementwise."""
    return not sp.isspmatrix(_settled(frame, value).matrix)


def _scaled(frame: Frame, matrix: Any, factor: Any) -> Operator:
    found = operator_of(matrix)
    if found.scale is not None and (found := _settled(frame, found)).scale is not None:
        factor = frame.compute(operator.mul, found.scale, factor)
    return replace(found, scale=factor)


def _settled(frame: Frame, value: Any) -> Operator:
    """With a real matrix, and with a scale only if that may be applied to the sums."""
    found = operator_of(value)
    if type(recipe := found.matrix) is _Recipe:
        found = replace(found, matrix=_computed(frame, recipe.function, *recipe.values))
        if not sp.issparse(found.matrix):
            raise NotTileable("it makes a dense matrix of a sparse one")
    if found.scale is None or frame.memory.attribute(found.matrix, "dtype") in _DOUBLES:
        return found
    return Operator(_computed(frame, operator.mul, replace(found, scale=None), found.scale))


def _computed(frame: Frame, function: Callable[..., Any], *values: Any) -> Any:
    """What SciPy makes of matrices, fixed arrays and scalars, computed once for all iterations."""
    session, parts = frame.session, []
    key: list[Any] = [function]
    for value in values:
        if type(value) in SCALARS or type(value) in ARRAYS:
            is_array = type(value) in ARRAYS
            fixed = binding.current(session, value) if is_array else session.force(value)
            parts.append(Operator(fixed))
            key.append(arrays.key_of(session, fixed))
            continue
        found = _settled(frame, value)
        if not (type(found.matrix).__module__.startswith("scipy.") and sp.issparse(found.matrix)):
            raise NotTileable("it computes a new matrix")
        for name in ARRAY_NAMES.get(found.matrix.format, ()):
            arrays.key_of(session, getattr(found.matrix, name))
        parts.append(replace(found, scale=session.force(found.scale)))
        key += id(found.matrix), found.transposed, repr(parts[-1].scale)
    # The parts are kept, so that their identities stay theirs.
    made = session.operands.made
    return made(tuple(key), lambda: (function(*map(_explicit, parts)), parts), _MOST_DERIVED)[0]


def constructed(called: Any, args: list[Any], given: dict[str, Any]) -> Operator:
    """As in `sp.diags(d) @ A`."""
    if not all(type(value) in (int, str) for value in given.values()):
        raise NotTileable("it computes a new matrix")
    return derived(_with_options(called, *given.items()), *args)


@functools.lru_cache(64)
def _with_options(function: Any, *options: tuple[str, Any]) -> Any:
    return functools.partial(function, **dict(options))


def _explicit(found: Operator) -> Any:
    matrix = found.matrix.T if found.transposed else found.matrix
    return matrix if found.scale is None else found.scale * matrix


def matmul(frame: Frame, left: Any, right: Any) -> Any:
    session = frame.session
    if type(left) in ARRAYS and is_matrix(right) and len(shape_of(left)) == 1:
        left, right = transposed(right), left
    if type(left) in ARRAYS or not is_matrix(left):
        is_lying = dense.is_lying(session, left) or dense.is_lying(session, right)
        if not (is_lying or arrays.is_queued(session, (left, right))):
            return arrays.eagerly(frame, operator.matmul, left, right)
        return dense.product(frame, left, right)
    if type(right) not in ARRAYS:
        return derived(operator.matmul, left, right)

    source, is_transposed, scale = left, False, None
    if type(left) is Operator:
        found = _settled(frame, left)
        source, is_transposed, scale = found.matrix, found.transposed, found.scale
        session.rounds_as_numpy &= scale is None  # SciPy scales the entries, and we the sums
    matrix = session.operands.scipy_matrix(source, is_transposed)
    if matrix.shape[0] == 1 and getattr(source, "format", None) == "coo":
        raise NotTileable("SciPy's product of a COO matrix with one row may lose its axis")
    session.sizes.update(matrix.shape)
    result = terms.product(session, matrix, term_of(session, right))
    return result if scale is None else arrays.ufunc(session, "multiply", scale, result)


_DIAGONAL, _CONJUGATE = operator.methodcaller("diagonal"), operator.methodcaller("conj")


def _diagonal(frame: Frame, matrix: Any) -> Term:
    return term_of(frame.session, _computed(frame, _DIAGONAL, matrix))


def _multiply(matrix: Any, other: Any) -> Any:
    return matrix.multiply(other)


METHODS: dict[str, Callable[..., Any]] = {
    "dot": matmul,
    "__matmul__": matmul,
    "transpose": lambda frame, matrix: transposed(matrix),
    "diagonal": _diagonal,
    "conj": lambda frame, matrix: derived(_CONJUGATE, matrix),
    "conjugate": lambda frame, matrix: derived(_CONJUGATE, matrix),
    "multiply": lambda frame, matrix, other: derived(_multiply, matrix, other),
}
CONSTRUCTORS = {sp.diags, sp.diags_array, sp.eye, sp.eye_array, sp.identity}
