"""Thin dense matrices, such as a Krylov basis or a block of vectors, taken vector by vector."""

import functools
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import arrays, binding, terms
from sparsetile.frontend.interpreter.arrays import ARRAYS, shape_of
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import MOST_COLUMNS, Term, combined, term_of
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.kernels.ir.scalar_types import NAME_OF_DTYPE
from sparsetile.runtime.session import Session

_MOST_VECTORS = 100
_TOO_WIDE = "it is a product with a dense matrix that is not tall and thin"


def is_lying(session: Session, value: Any) -> bool:
    """Whether it is a dense matrix whose *rows* are vectors of the chain."""
    if type(value) is not np.ndarray or value.ndim != 2:
        return False
    return value.shape[1] in session.sizes and len(value) < value.shape[1]


def is_on_basis(session: Session, called: Any, args: list[Any]) -> bool:
    """Whether it is `np.dot(weights, V)`, where only the rows of `V` are as long as the chain."""
    return called in (np.dot, np.ndarray.dot) and any(is_lying(session, arg) for arg in args)


def columns_of(session: Session, value: Any) -> list[Term]:
    """Of a tall matrix: a block that the chain holds whole, or else separate vectors."""
    width = shape_of(value)[1]
    if not 0 < width <= _MOST_VECTORS or not session.has_all_rows:
        raise NotTileable(_TOO_WIDE)
    if type(value) is np.ndarray and not session.memory.known(value):
        vectors = [value[:, k] for k in range(width)]
        is_block = value.flags.c_contiguous and width <= MOST_COLUMNS
        if not is_block or any(map(session.memory.known, vectors)):
            session.memory.reads.is_complete = False
            return [term_of(session, vector) for vector in vectors]
    block = arrays.stored(session, value)
    return [terms.column(block, k) for k in range(width)]


def gathered(session: Session, numbers: list[Any], shape: tuple[int, ...], dtype: Any) -> Any:
    """A small array of reductions."""
    return np.array([*map(session.force, numbers)], dtype).reshape(shape)


def product(frame: Frame, left: Any, right: Any) -> Any:
    """`left @ right`, where either is an array of the chain or lies along one."""
    session = frame.session
    if type(left) not in ARRAYS or type(right) not in ARRAYS:
        raise NotTileable("it is a product with something other than an array")
    first, second = shape_of(left), shape_of(right)
    if not (0 < len(first) < 3 and 0 < len(second) < 3) or first[-1] != second[0]:
        raise NotTileable("the shapes of the product do not match")
    if len(first) == len(second) == 1:
        return _dot(session, term_of(session, left), term_of(session, right))
    if len(first) == 1 and is_lying(session, right):
        return _combination(frame, columns_of(session, right.T), left)
    if len(first) == 2 and first[0] > first[1] and arrays.is_queued(session, (left,)):
        return _combination(frame, columns_of(session, left), right)
    if len(first) == 2:
        left = binding.exposed(session, left).T
    rows, columns = (_vectors(session, value) for value in (left, right))
    if len(rows) * len(columns) > _MOST_VECTORS:
        raise NotTileable(_TOO_WIDE)
    dtype = np.result_type(rows[0].dtype, columns[0].dtype)
    dots = [_dot(session, row, column) for row in rows for column in columns]
    return gathered(session, dots, (*first[:-1], *second[1:]), dtype)


def _vectors(session: Session, value: Any) -> list[Term]:
    is_vector = len(shape_of(value)) == 1
    return [arrays.stored(session, value)] if is_vector else columns_of(session, value)


def _dot(session: Session, first: Term, second: Term) -> Any:
    return terms.reduced(session, "sum", combined("multiply", first, second))


def _combination(frame: Frame, vectors: list[Term], weights: Any) -> Term:
    """One short loop for each vector, so that a growing basis compiles nothing new."""
    session = frame.session
    if type(weights) is not np.ndarray or weights.dtype not in NAME_OF_DTYPE:
        raise NotTileable(_TOO_WIDE)
    if weights.ndim == 2 and not 0 < weights.shape[1] <= MOST_COLUMNS:
        raise NotTileable(_TOO_WIDE)
    session.rounds_as_numpy, total = False, None
    for vector, weight in zip(vectors, frame.memory.contents(weights), strict=True):
        if weights.ndim == 2:
            term = combined("multiply", terms.as_column(vector), terms.row_of(session, weight))
        else:
            term = combined("multiply", vector, term_of(session, weight))
        total = term if total is None else combined("add", arrays.stored(session, total), term)
    assert total is not None
    return total


def along_rows(session: Session, ufunc: str, block: Any, dtype: Any) -> Term:
    """`ufunc.reduce(block, axis=1)`"""
    if shape_of(block)[1] > MOST_COLUMNS:
        raise NotTileable("it reduces along the rows of a wide block")
    columns = [terms.cast(column, dtype) for column in columns_of(session, block)]
    session.rounds_as_numpy &= ufunc != "add"
    return functools.reduce(functools.partial(combined, ufunc), columns)
