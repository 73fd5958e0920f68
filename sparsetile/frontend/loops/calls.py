"""NumPy's functions inside an explicit loop: the library's primitives, and a few more."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.frontend import library
from sparsetile.frontend.library.primitives import Primitives
from sparsetile.frontend.loops import (
    jitted,
    masks,
    optionals,
    rows,
    scalar_functions,
    scalars,
    scans,
)
from sparsetile.frontend.loops.rows import LONGEST_ROW, CannotLower, Kind, Row, Span, Value, View
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.frontend.loops.state import Lowering
from sparsetile.frontend.loops.subscripts import INNER_LOOP, extent, operand, places
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython

MOVE_OUT = "move it out of the loop over elements"


def call(at: Lowering, function: Any, args: list[Any], keywords: dict[str, Any]) -> Value:
    """Call a function of NumPy's or Python's. An argument is a value, a dtype, a string or None."""
    args = [_required(at, arg) for arg in args]
    keywords = {name: _required(at, arg) for name, arg in keywords.items()}
    if args and (view := _as_view(at, function, args[0])) is not None:
        return view
    is_method = function in library.METHODS.values() and function is not np.ndarray.conjugate
    receiver = at.variables.current(args[0]) if is_method else None
    if types.PYTHON_TYPES.keys() & types.alternatives(getattr(receiver, "type", "")):
        raise NeedsPython("it calls a method of arrays on what may be one of Python's numbers")
    if function in _OF_ARRAYS:
        if not library.takes(_OF_ARRAYS[function], len(args), *keywords):
            raise unknown_function()
        return _OF_ARRAYS[function](RowsAndSlices(at), *args, **keywords)
    if keywords and function not in library.ENTRIES:
        raise unknown_function()
    args = [operand(at, arg) for arg in args]
    if function in (max, min) and len(args) == 1 and isinstance(args[0], Row):
        args = list(args[0].items)
    if function in (max, min) and len(args) == 1 and isinstance(args[0], Span):
        return scans.extreme(at, args[0], functools.partial(scalars.extreme, function.__name__))
    is_numpys = getattr(np, getattr(function, "__name__", ""), None) is function
    takes_arrays = is_numpys or function is abs or function in library.ENTRIES
    if not (takes_arrays or all(isinstance(arg, ir.Expr) for arg in args)):
        raise CannotLower("an array is passed to a function of numbers", INNER_LOOP)
    if at.body.overload is not None:
        if function in (np.clip, np.ndarray.clip) and not isinstance(args[0], ir.Expr):
            raise NeedsPython("numba's clip of an array does not promote types as NumPy's does")
        strong = functools.partial(rows.elementwise, jitted.strong)
        args = [strong(arg) if isinstance(arg, ir.Expr | Row | Span) else arg for arg in args]
    return RowsAndSlices(at).apply(_AS_UFUNC.get(function, function), *args, **keywords)


def _required(at: Lowering, arg: Any) -> Any:
    may_be_none = isinstance(arg, ir.Expr) or getattr(arg, "kind", None) is Kind.TUPLE
    return optionals.required(operand(at, arg)) if may_be_none else arg


def _as_view(at: Lowering, function: Any, a: Any) -> Value | None:
    """The result, if NumPy would give a view that sees later writes to the row."""
    is_place = isinstance(a, View) or (isinstance(a, Row) and a.kind is Kind.VIEW)
    if not (is_place and function in (np.real, np.imag, *_AS_UFUNC)):
        return None
    if "c" not in RowsAndSlices(at).kinds(a):
        return None if function is np.imag else a
    items = places(at, a).items.flat
    may_change = any(getattr(item, "array", None) in (None, *at.unit.written) for item in items)
    if may_change and function not in _AS_UFUNC:
        raise NeedsPython("it takes a view of the real or imaginary parts of a row that changes")
    return None


def unknown_function() -> CannotLower:
    return CannotLower(
        "it calls a function that cannot be compiled",
        "call math, NumPy's ufuncs or plain functions of numbers; or " + MOVE_OUT,
    )


class RowsAndSlices(Primitives):
    """An array is a `View`, a `Row` or a `Span`, and a number is an expression."""

    def __init__(self, at: Lowering) -> None:
        self.at = at

    def apply(self, function: Any, *values: Any, **keywords: Any) -> Any:
        def built_in(*numbers: ir.Expr) -> ir.Expr:
            if keywords or (result := scalar_functions.call(function, list(numbers))) is None:
                raise unknown_function()
            return result

        if function in scalar_functions.KNOWN or function not in library.ENTRIES:
            return rows.elementwise(built_in, *map(self._operand, values)) if values else built_in()
        definition = library.ENTRIES[function].definition
        if not library.takes(definition, len(values), *keywords):
            raise unknown_function()
        _, *given = inspect.signature(definition).bind(self, *values, **keywords).arguments.items()
        options = {
            name: v for name, v in given if isinstance(v, str | None) and name != given[0][0]
        }
        operands = {name: self._operand(v) for name, v in given if name not in options}

        def defined(*numbers: ir.Expr) -> ir.Expr:
            return definition(self, **options, **dict(zip(operands, numbers, strict=True)))

        typed = functools.partial(scalars.for_each_type, defined)
        return rows.elementwise(typed, *operands.values())

    def reduce(self, ufunc: np.ufunc, a: Any, axis: Any = None, dtype: Any = None) -> Value:
        if dtype is not None:
            raise unknown_function()
        if isinstance(a, Span):
            if axis is not None and _whole_number(axis) != 0:
                raise CannotLower("it reduces a slice along an axis other than 0", INNER_LOOP)
            if isinstance(rows.sample(a), ir.Expr):
                return scans.reduced(self.at, ufunc, a)
            reduced = functools.partial(scans.reduced, self.at, ufunc)
            a = Row(rows.mapped(reduced, masks.columns(self.at, a)))
            if axis is not None:
                return a
        if ufunc is np.add:
            items = self._each(scans.widened, places(self.at, a)).items
        elif ufunc in (np.logical_or, np.logical_and):
            items = rows.of_one_type(self.items(a), "bool_").items
        else:
            items = self.array(a)
        combine = functools.partial(scalars.ufunc, ufunc.__name__)
        return rows.new(rows.folded(combine, items, None if axis is None else _whole_number(axis)))

    def dot(self, a: Any, b: Any) -> Value:
        if isinstance(a, Span) and isinstance(b, Span):

            def product(column: Span) -> ir.Expr:
                return scans.total(self.at, rows.elementwise(rows.multiply, a, column))  # type: ignore[arg-type]

            if isinstance(rows.sample(b), ir.Expr):
                return product(b)
            if (columns := masks.columns(self.at, b)).ndim == 1:
                return Row(rows.mapped(product, columns))
        return rows.matmul(self.array(a), self.array(b))

    def cast(self, a: Any, dtype: Any = None) -> Value:
        if dtype is None or isinstance(a, View | Row):
            return _array(self, a, dtype)
        return self._each(lambda item: scalars.fitted(item, types.name_of(dtype)), a)

    def full_like(self, a: Any, fill: int, dtype: Any = None) -> Row:
        items = self.items(a)
        name = rows.of_one_type(items).items.flat[0].type if dtype is None else types.name_of(dtype)
        return rows.of_one_type(np.full(items.shape, constant(fill), object), name)

    def scalar(self, kind: type, value: Any) -> ir.Expr:
        return as_type(value, types.NAME_OF_CLASS[kind])

    def shape(self, a: Any) -> tuple[Any, ...]:
        if not isinstance(a, Span):
            return self.items(a).shape
        item = rows.sample(a)
        row = () if isinstance(item, ir.Expr) else self.items(item).shape
        return scans.Shape(self.at, a, row)  # type: ignore[return-value]

    def kinds(self, a: Any) -> set[str]:
        if isinstance(a, Span):
            return self.kinds(rows.sample(a))
        items = [a] if isinstance(a, ir.Expr) else self.items(a).flat
        return {kind for item in items for kind in types.kinds(item.type)}

    def option(self, value: Any, what: str) -> Any:
        if isinstance(value, Value) and not isinstance(value, ir.Constant):
            raise CannotLower(f"{what} is not a literal number", "write one, such as 1")
        return value.value if isinstance(value, ir.Constant) else value

    def refusal(self, reason: str, remedy: str) -> Exception:
        return CannotLower(reason, remedy)

    def inexact(self, a: Any) -> Value:
        def converted(x: ir.Expr) -> ir.Expr:
            is_python = x.type in types.PYTHON_TYPES and isinstance(a, ir.Expr)
            return (
                x if self.kinds(x) <= set("fc") else as_type(x, "float" if is_python else "float64")
            )

        is_ready = isinstance(a, Span) and self.kinds(a) <= set("fc")
        return a if is_ready else self._each(converted, a)

    def promoted(self, *values: Any) -> tuple[Any, ...]:
        first, *others = self.alias(values[0]), *values[1:]
        name = types.promoted(first.type, *(x.type for x in others if x is not None))
        return tuple(x and as_type(scalars.operand(x, name), name) for x in (first, *others))

    def alias(self, a: Any) -> ir.Expr:
        return as_type(a, types.stored(a.type))  # NumPy makes one of its own of a Python number

    def items(self, a: Value) -> np.ndarray:
        """The current values of an array of a known size."""
        return operand(self.at, places(self.at, a)).items  # type: ignore[union-attr]

    def array(self, a: Value) -> np.ndarray:
        """The same, with a tuple converted to one type, as NumPy would convert it."""
        items = self.items(a)
        return rows.of_one_type(items).items if getattr(a, "kind", None) is Kind.TUPLE else items

    def _each(self, function: Callable[[ir.Expr], ir.Expr], a: Value) -> Any:
        """Map a function, which need not take unions of types, over the items."""
        typed = functools.partial(scalars.for_each_type, function)
        return rows.elementwise(typed, a if isinstance(a, Span | ir.Expr) else Row(self.array(a)))

    def _operand(self, value: Any) -> Any:
        if isinstance(value, View | Row):
            return operand(self.at, value)
        return value if isinstance(value, Value) else constant(value)


def _whole_number(value: Any) -> int:
    if not isinstance(number := value.value if isinstance(value, ir.Constant) else value, int):
        raise CannotLower("a size or an axis is not a literal number", "write one, such as 3")
    return number


def _length(xp: RowsAndSlices, a: Value) -> ir.Expr:
    if isinstance(a, Span):
        return scans.length(xp.at, a)
    return extent(xp.at, a) if isinstance(a, View) else constant(len(places(xp.at, a).items))


def _size(xp: RowsAndSlices, a: Value) -> ir.Expr:
    if isinstance(a, Span) and isinstance(rows.sample(a), ir.Expr):
        return scans.length(xp.at, a)
    if isinstance(a, View) and not xp.at.unit.arrays[a.slot].row:
        return extent(xp.at, a)
    return constant(xp.items(a).size)


def _built_in_test(ufunc: np.ufunc, xp: RowsAndSlices, a: Value) -> ir.Expr:
    if len(xp.shape(a)) > 1:
        raise unknown_function()
    return xp.scalar(bool, xp.reduce(ufunc, a))


def _built_in_sum(xp: RowsAndSlices, a: Value) -> Value:
    zero: ir.Expr = constant(0)
    if xp.at.body.overload is not None:
        xp.at.body.overload.check_rows([operand(xp.at, a)])
        zero = as_type(zero, "int64")
    if isinstance(a, Span):
        return scans.total(xp.at, a, zero)
    items = xp.items(a)
    zeros = np.full((1, *items.shape[1:]), zero, object)
    return rows.new(rows.folded(rows.add, np.concatenate([zeros, items]), 0))


def _array(xp: RowsAndSlices, a: Value, dtype: Any = None) -> Row:
    return rows.of_one_type(xp.items(a), None if dtype is None else types.name_of(dtype))


def _filled(fill: int, xp: RowsAndSlices, shape: Any, dtype: Any = None) -> Row:
    sizes = [*map(_whole_number, shape.items if isinstance(shape, Row) else [shape])]
    if not 0 < np.prod(sizes) <= LONGEST_ROW:
        raise CannotLower(f"an array is empty, or has more than {LONGEST_ROW} items", INNER_LOOP)
    return rows.of_one_type(np.full(sizes, constant(fill), object), types.name_of(dtype))


def _outer(xp: RowsAndSlices, a: Value, b: Value) -> Row:
    return Row(rows.mapped(rows.multiply, xp.array(a).reshape(-1, 1), xp.array(b).ravel()))


# The functions that take whole rows and slices. Each takes a `RowsAndSlices`, then the arguments.
_OF_ARRAYS: dict[Any, Callable[..., Value]] = {
    **{spelling: entry.definition for spelling, entry in library.ENTRIES.items() if not entry.each},
    **{f: functools.partial(_filled, int(f is np.ones)) for f in (np.zeros, np.empty, np.ones)},
    len: _length,
    np.size: _size,
    sum: _built_in_sum,
    any: functools.partial(_built_in_test, np.logical_or),
    all: functools.partial(_built_in_test, np.logical_and),
    np.flatnonzero: lambda xp, a: masks.positions(xp.at, a),
    np.array: _array,
    np.matmul: RowsAndSlices.dot,
    np.outer: _outer,
    np.cross: lambda xp, a, b: rows.cross(xp.array(a), xp.array(b)),
}
# Python's own numbers have `conjugate` too, and the method of arrays would treat `True` wrongly.
_AS_UFUNC = dict.fromkeys((np.ndarray.conj, np.ndarray.conjugate), np.conjugate)
