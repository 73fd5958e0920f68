"""The functions of NumPy and Python that take or make rows and slices inside an explicit loop."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsetile.frontend.loops import rows, scalars
from sparsetile.frontend.loops.rows import LONGEST_ROW, CannotLower, Row, Span, Value, View
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.frontend.loops.subscripts import INNER_LOOP
from sparsetile.kernels import ir
from sparsetile.kernels import scalar_types as types

if TYPE_CHECKING:
    from sparsetile.frontend.loops.expressions import Expressions


def _items(at: "Expressions", value: Value) -> np.ndarray:
    return at.operand(at.places(value)).items  # type: ignore[union-attr]


def _whole_number(value: Any) -> int:
    if not (isinstance(value, ir.Constant) and isinstance(value.value, int)):
        raise CannotLower("a size or an axis is not a literal number", "write one, such as 3")
    return value.value


def _type_name(dtype: Any, default: str | None) -> str | None:
    return default if dtype is None else types.NAME_OF_DTYPE[np.dtype(dtype)]


def _length(at: "Expressions", a: Value) -> ir.Expr:
    if isinstance(a, Span):
        return scalars.choice("max", rows.subtract(a.stop, a.start), constant(0))
    length = at.length(a) if isinstance(a, View) else None
    return constant(len(at.places(a).items) if length is None else length)


def _sum(at: "Expressions", a: Value, axis: Any = None) -> Value:
    def widened(item: ir.Expr) -> ir.Expr:
        kind = types.dtype_of(item.type).kind
        if kind in "fc" or item.type in types.PYTHON_TYPES:
            return item
        return as_type(item, "uint64" if kind == "u" else "int64")

    if isinstance(a, Span) and axis is None:
        return at.total(rows.elementwise(widened, a))
    items = rows.mapped(widened, _items(at, a))
    return rows.new(rows.folded(rows.add, items, axis and _whole_number(axis)))


def _built_in_sum(at: "Expressions", a: Value) -> Value:
    if isinstance(a, Span):
        return at.total(a)
    return rows.new(rows.folded(rows.add, _items(at, a), 0))


def _mean(at: "Expressions", a: Value, axis: Any = None) -> Value:
    if isinstance(a, Span):
        count = _length(at, a)
    else:
        items = _items(at, a)
        count = constant(items.size if axis is None else items.shape[_whole_number(axis)])
    return rows.elementwise(rows.divide, _sum(at, a, axis), count)  # type: ignore[arg-type]


def dot(at: "Expressions", a: Value, b: Value) -> Value:
    if isinstance(a, Span) and isinstance(b, Span):
        return at.total(rows.elementwise(rows.multiply, a, b))
    return rows.matmul(_items(at, a), _items(at, b))


def _norm(at: "Expressions", x: Value) -> Value:
    def square(item: ir.Expr) -> ir.Expr:
        item = item if types.dtype_of(item.type).kind in "fc" else as_type(item, "float64")
        return types.ufunc("square", types.ufunc("absolute", item))

    squares = rows.elementwise(square, at.operand(x))
    return types.ufunc("sqrt", _sum(at, squares))  # type: ignore[arg-type]


def _fold(name: str, at: "Expressions", a: Value) -> Value:
    return rows.folded(functools.partial(types.ufunc, name), _items(at, a))


def _truth(name: str, at: "Expressions", a: Value) -> Value:
    return _fold(name, at, rows.of_one_type(_items(at, a), "bool_"))


def _array(at: "Expressions", a: Value, dtype: Any = None) -> Row:
    return rows.of_one_type(_items(at, a), _type_name(dtype, None))


def _filled(fill: int, at: "Expressions", shape: Any, dtype: Any = None) -> Row:
    sizes = [*map(_whole_number, shape.items if isinstance(shape, Row) else [shape])]
    if not 0 < np.prod(sizes) <= LONGEST_ROW:
        raise CannotLower(f"an array is empty, or has more than {LONGEST_ROW} items", INNER_LOOP)
    return rows.of_one_type(np.full(sizes, constant(fill), object), _type_name(dtype, "float64"))


def _filled_like(fill: int, at: "Expressions", a: Value) -> Row:
    items = _items(at, a)
    return rows.of_one_type(np.full(items.shape, constant(fill), object), items.flat[0].type)


def _outer(at: "Expressions", a: Value, b: Value) -> Row:
    return Row(rows.mapped(rows.multiply, _items(at, a).reshape(-1, 1), _items(at, b).ravel()))


_partial = functools.partial
FUNCTIONS: dict[Any, Callable[..., Value]] = {
    len: _length,
    sum: _built_in_sum,
    np.sum: _sum,
    np.mean: _mean,
    np.dot: dot,
    np.matmul: dot,
    np.outer: _outer,
    np.cross: lambda at, a, b: rows.cross(_items(at, a), _items(at, b)),
    np.linalg.norm: _norm,
    np.max: _partial(_fold, "maximum"),
    np.min: _partial(_fold, "minimum"),
    np.any: _partial(_truth, "logical_or"),
    np.all: _partial(_truth, "logical_and"),
    np.array: _array,
    np.copy: _array,
    np.zeros: _partial(_filled, 0),
    np.empty: _partial(_filled, 0),
    np.ones: _partial(_filled, 1),
    np.zeros_like: _partial(_filled_like, 0),
    np.empty_like: _partial(_filled_like, 0),
    np.ones_like: _partial(_filled_like, 1),
}
METHODS = {
    name: getattr(np, name)
    for name in ("sum", "mean", "dot", "max", "min", "any", "all", "copy", "conj", "conjugate")
}
