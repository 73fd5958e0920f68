"""Sparse matrices in the expressions of a region."""

import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend.interpreter import arrays, functions, terms
from sparsetile.frontend.interpreter.arrays import ARRAYS, SCALARS, shape_of
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import Term, term_of
from sparsetile.kernels.formats.matrices import ARRAY_NAMES
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.runtime.inert import is_known_matrix_class, overrides_scipy

_MOST_DERIVED = 8


class Operator(NamedTuple):
    """A sparse matrix as the expression has it: perhaps transposed, perhaps scaled."""

    matrix: Any
    transposed: bool = False
    scale: Any = None


# `issparse` is slow, and is asked about every operand.
_IS_MATRIX = {Operator: True} | dict.fromkeys(ARRAYS | SCALARS | {ModuleType}, False)


def is_matrix(value: Any) -> bool:
    """Whether it is a sparse matrix whose operations are known to be SciPy's own."""
    found = _IS_MATRIX.get(kind := type(value))
    if found is None:
        found = sp.issparse(value)
        if found and not is_known_matrix_class(kind):
            return not overrides_scipy(kind)
        if found:
            _IS_MATRIX[kind] = True
    return found


def operator_of(value: Any) -> Operator:
    return value if type(value) is Operator else Operator(value)


def transposed(value: Any) -> Operator:
    found = operator_of(value)
    return found._replace(transposed=not found.transposed)


def operate(frame: Frame, function: Callable[..., Any], *values: Any) -> Any:
    """An operator of Python's, with a matrix on at least one side."""
    first, last = values[0], values[-1]
    if function is operator.mul and ARRAYS & {type(first), type(last)}:
        if sp.isspmatrix(operator_of(last if type(first) in ARRAYS else first).matrix):
            return matmul(frame, first, last)
    elif function is operator.neg:
        return _scaled(frame, first, -1)
    elif function is operator.mul and SCALARS & {type(first), type(last)}:
        return _scaled(frame, *(values if type(last) in SCALARS else (last, first)))
    return Operator(_derived(frame, function, *values))


def _scaled(frame: Frame, matrix: Any, factor: Any) -> Operator:
    found = operator_of(matrix)
    if frame.memory.attribute(found.matrix, "dtype") not in (np.float64, np.complex128):
        return Operator(_derived(frame, operator.mul, matrix, factor))
    frame.session.rounds_as_numpy = False  # SciPy scales the entries, and we the sums
    scale = factor if found.scale is None else frame.compute(operator.mul, found.scale, factor)
    return found._replace(scale=scale)


def _derived(frame: Frame, function: Callable[..., Any], *values: Any) -> Any:
    """What SciPy makes of matrices and scalars, computed once for all the iterations."""
    session, key, parts = frame.session, [function], []
    for value in values:
        if type(value) in SCALARS:
            parts.append(Operator(session.force(value)))
            key.append(repr(parts[-1].matrix))  # type: ignore[arg-type]
            continue
        matrix, is_transposed, scale = operator_of(value)
        if not (type(matrix).__module__.startswith("scipy.") and sp.issparse(matrix)):
            raise NotTileable("it computes a new matrix")
        for name in ARRAY_NAMES.get(matrix.format, ()):
            arrays.key_of(session, getattr(matrix, name))
        parts.append(Operator(matrix, is_transposed, session.force(scale)))
        key += id(matrix), is_transposed, repr(parts[-1].scale)  # type: ignore[arg-type]
    # The parts are kept, so that their identities stay theirs.
    made = session.operands.made
    return made(tuple(key), lambda: (function(*map(_explicit, parts)), parts), _MOST_DERIVED)[0]


def _explicit(found: Operator) -> Any:
    matrix = found.matrix.T if found.transposed else found.matrix
    return matrix if found.scale is None else found.scale * matrix


def matmul(frame: Frame, left: Any, right: Any) -> Any:
    session = frame.session
    if type(left) in ARRAYS and is_matrix(right) and len(shape_of(left)) == 1:
        left, right = transposed(right), left
    if type(left) in ARRAYS or not is_matrix(left):
        if not arrays.is_queued(session, (left, right)):
            return arrays.eagerly(frame, operator.matmul, left, right)
        return functions.QueuedArrays(frame).dot(left, right)
    if type(right) not in ARRAYS:
        return Operator(_derived(frame, operator.matmul, left, right))

    source, is_transposed, scale = left if type(left) is Operator else (left, False, None)
    matrix = session.operands.scipy_matrix(source, is_transposed)
    if matrix.shape[0] == 1 and getattr(source, "format", None) == "coo":
        raise NotTileable("SciPy's product of a COO matrix with one row may lose its axis")
    session.sizes.update(matrix.shape)
    result = terms.product(session, matrix, term_of(session, right))
    return result if scale is None else arrays.ufunc(session, "multiply", scale, result)


_DIAGONAL, _CONJUGATE = operator.methodcaller("diagonal"), operator.methodcaller("conj")


def _diagonal(frame: Frame, matrix: Any) -> Term:
    return term_of(frame.session, _derived(frame, _DIAGONAL, matrix))


def _conjugate(frame: Frame, matrix: Any) -> Operator:
    return Operator(_derived(frame, _CONJUGATE, matrix))


METHODS: dict[str, Callable[..., Any]] = {
    "dot": matmul,
    "transpose": lambda frame, matrix: transposed(matrix),
    "diagonal": _diagonal,
    "conj": _conjugate,
    "conjugate": _conjugate,
}
