"""The functions of NumPy and Python that take or make rows and slices inside an explicit loop."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.frontend.loops import rows, scalars
from sparsetile.frontend.loops.rows import LONGEST_ROW, CannotLower, Kind, Row, Span, Value, View
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.frontend.loops.state import Lowering
from sparsetile.frontend.loops.subscripts import INNER_LOOP, extent, operand, places
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types


def total(at: Lowering, terms: Span, start: ir.Expr | None = None) -> ir.Expr:
    """Sum a slice in an inner loop. Without a start, the sum has the type of its terms."""
    variables, counter = at.variables, at.counter(terms.start, terms.stop)
    outer_level, at.level = at.level, counter.level
    try:
        term = rows.elementwise(lambda number: number, terms).at(counter)  # type: ignore[union-attr]
    finally:
        at.level = outer_level
    name, first_type = variables.temporary(), types.alternatives(term.type)[0]
    at.before(variables.bind(name, start or as_type(constant(0), first_type)))
    variables.changed(name)
    while True:
        held, total = variables.holds[name], rows.add(variables.number(name), term)
        body = variables.bind(name, total)
        variables.holds[name] = types.union(held, total.type)
        if variables.holds[name] == held:
            break
    at.before([ir.For(counter.level, terms.start, terms.stop, 1, (*body,), at.certain)])
    return variables.number(name)


def _items(at: Lowering, value: Value) -> np.ndarray:
    return operand(at, places(at, value)).items  # type: ignore[union-attr]


def _whole_number(value: Any) -> int:
    if not (isinstance(value, ir.Constant) and isinstance(value.value, int)):
        raise CannotLower("a size or an axis is not a literal number", "write one, such as 3")
    return value.value


def _type_name(dtype: Any, default: str | None) -> str | None:
    return default if dtype is None else types.name_of(dtype)


def _length(at: Lowering, a: Value) -> ir.Expr:
    if isinstance(a, Span):
        return scalars.extreme("max", rows.subtract(a.stop, a.start), constant(0))
    return extent(at, a) if isinstance(a, View) else constant(len(places(at, a).items))


def _widened(item: ir.Expr) -> ir.Expr:
    kind = types.dtype_of(item.type).kind
    wide = {"f": item.type, "c": item.type, "u": "uint64"}.get(kind, "int64")
    return as_type(item, types.stored(wide))


def _as_float(item: ir.Expr) -> ir.Expr:
    return as_type(
        item, types.stored(item.type) if types.kinds(item.type) & {"f", "c"} else "float64"
    )


def _each(function: Callable[[ir.Expr], ir.Expr], at: Lowering, a: Value) -> Any:
    """Of the array that NumPy would make of a row, a slice or a tuple."""
    typed = functools.partial(scalars.for_each_type, function)
    return rows.elementwise(typed, a if isinstance(a, Span) else Row(_as_array(at, a)))


def _as_array(at: Lowering, a: Value) -> np.ndarray:
    items = _items(at, a)
    return rows.of_one_type(items).items if getattr(a, "kind", None) is Kind.TUPLE else items


def _sum(at: Lowering, a: Value, axis: Any = None) -> Value:
    if isinstance(a, Span) and axis is None:
        return total(at, _each(_widened, at, a))
    items = _each(_widened, at, places(at, a)).items
    return rows.new(rows.folded(rows.add, items, axis and _whole_number(axis)))


def _built_in_sum(at: Lowering, a: Value) -> Value:
    zero: ir.Expr = constant(0)
    if at.body.overload is not None:
        at.body.overload.check_rows([operand(at, a)])
        zero = as_type(zero, "int64")
    if isinstance(a, Span):
        return total(at, a, zero)
    items = _items(at, a)
    zeros = np.full((1, *items.shape[1:]), zero, object)
    return rows.new(rows.folded(rows.add, np.concatenate([zeros, items]), 0))


def _mean(at: Lowering, a: Value, axis: Any = None) -> Value:
    summed: Any = _sum(at, _each(_as_float, at, a), axis)
    if isinstance(a, Span):
        return rows.divide(summed, _length(at, a))
    count = constant(_items(at, a).size // np.size(getattr(summed, "items", 0)))
    return rows.elementwise(rows.divide, summed, count)


def dot(at: Lowering, a: Value, b: Value) -> Value:
    if isinstance(a, Span) and isinstance(b, Span):
        return total(at, rows.elementwise(rows.multiply, a, b))
    return rows.matmul(_as_array(at, a), _as_array(at, b))


def _norm(at: Lowering, x: Value) -> Value:
    def square(item: ir.Expr) -> ir.Expr:
        return types.ufunc("square", types.ufunc("absolute", _as_float(item)))

    return scalars.ufunc("sqrt", _sum(at, _each(square, at, x)))  # type: ignore[arg-type]


def _fold(name: str, at: Lowering, a: Value) -> Value:
    return rows.folded(functools.partial(scalars.ufunc, name), _as_array(at, a))


def _truth(name: str, at: Lowering, a: Value) -> Value:
    return _fold(name, at, rows.of_one_type(_items(at, a), "bool_"))


def _array(at: Lowering, a: Value, dtype: Any = None) -> Row:
    return rows.of_one_type(_items(at, a), _type_name(dtype, None))


def _filled(fill: int, at: Lowering, shape: Any, dtype: Any = None) -> Row:
    sizes = [*map(_whole_number, shape.items if isinstance(shape, Row) else [shape])]
    if not 0 < np.prod(sizes) <= LONGEST_ROW:
        raise CannotLower(f"an array is empty, or has more than {LONGEST_ROW} items", INNER_LOOP)
    return rows.of_one_type(np.full(sizes, constant(fill), object), _type_name(dtype, "float64"))


def _filled_like(fill: int, at: Lowering, a: Value) -> Row:
    items = _items(at, a)
    model = rows.of_one_type(items).items.flat[0]
    return rows.of_one_type(np.full(items.shape, constant(fill), object), model.type)


def _outer(at: Lowering, a: Value, b: Value) -> Row:
    return Row(
        rows.mapped(rows.multiply, _as_array(at, a).reshape(-1, 1), _as_array(at, b).ravel())
    )


_partial = functools.partial
FUNCTIONS: dict[Any, Callable[..., Value]] = {
    len: _length,
    sum: _built_in_sum,
    np.sum: _sum,
    np.mean: _mean,
    np.dot: dot,
    np.matmul: dot,
    np.outer: _outer,
    np.cross: lambda at, a, b: rows.cross(_as_array(at, a), _as_array(at, b)),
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
