"""Arrays inside one iteration of an explicit loop: rows, slices and small temporaries.

None of them exists in the kernel. Those of a known size are written out element by element, and
those whose length varies become inner loops.
"""

import ast
import functools
import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from sparsetile.frontend.loops import scalars
from sparsetile.frontend.source import Source
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable

LONGEST_ROW = 64
ANYWHERE = ir.Counter("int", 1 << 20)
"""A position in a span that belongs to no loop."""


class CannotLower(NotTileable):
    """Code that an explicit loop cannot hold. `statements.block` adds the place in the source.

    Without a `node`, the place is the loop itself. A `source` is given for a helper.
    """

    def __init__(
        self, reason: str, remedy: str, node: ast.AST | None = None, source: Source | None = None
    ) -> None:
        super().__init__(reason)
        self.reason, self.remedy, self.node, self.source = reason, remedy, node, source

    def again(self) -> "CannotLower":
        """A copy without the traceback, which would keep the user's arrays alive."""
        return CannotLower(self.reason, self.remedy, self.node, self.source)


class Kind(Enum):
    VIEW = "its items are places, and stay so in a variable"
    PICKED = "its items are places, but a variable gets a copy"
    NEW = "its items are values"
    TUPLE = "a Python tuple or list of values"


@dataclass(frozen=True)
class View:
    """An array from outside the loop, indexed along some of its axes."""

    slot: int
    indices: tuple[ir.Expr, ...] = ()


@dataclass(frozen=True, eq=False)
class Row:
    """An array of a size that the compiler knows, as a NumPy array of expressions."""

    items: np.ndarray
    kind: Kind = Kind.NEW


@dataclass(frozen=True, eq=False)
class Mask:
    """The positions of a span that remain, as in `data[lo:hi][columns != i]`."""

    keeps: Callable[[ir.Expr], ir.Expr]
    unmasked: tuple[Callable[[ir.Expr], ir.Expr], ...] = ()
    """What NumPy has computed at the other positions too, and so might have failed on."""

    def at(self, position: ir.Expr) -> ir.Expr:
        """Whether a position remains. It meets the errors that NumPy would."""
        computed = tuple(dict.fromkeys(item(position) for item in self.unmasked))
        return ir.Let("bool", computed, self.keeps(position)) if computed else self.keeps(position)


@dataclass(frozen=True, eq=False)
class Span:
    """A slice such as `data[lo:hi]`, or an expression of such slices."""

    start: ir.Expr
    stop: ir.Expr
    at: Callable[[ir.Expr], Any]
    """The value at a position from `start` to `stop`."""
    is_view: bool = False
    mask: Mask | None = None


class Slice(NamedTuple):
    start: ir.Expr | None
    stop: ir.Expr | None


@dataclass(frozen=True, eq=False)
class Several:
    """What a function returns with `return a, b`, on its way to being unpacked."""

    values: list[Any]


Value = ir.Expr | View | Row | Span


def objects(items: Any) -> np.ndarray:
    return np.array(items, object)


def mapped(function: Callable[..., Any], *arrays: Any) -> Any:
    check_broadcast(*map(np.shape, arrays))
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


def check_broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        reason = f"rows of shapes {' and '.join(map(str, shapes))} do not match"
        raise CannotLower(reason, "check the shapes") from None


def new(items: Any) -> ir.Expr | Row:
    return Row(items) if isinstance(items, np.ndarray) else items


def elementwise(function: Callable[..., Any], *values: ir.Expr | Row | Span) -> Value:
    spans = [value for value in values if isinstance(value, Span)]
    rows = [value for value in values if isinstance(value, Row)]
    if not spans:
        if any(row.kind is Kind.TUPLE for row in rows):
            raise CannotLower("it computes with a tuple or a list", "wrap it in np.array")
        return new(mapped(function, *(v.items if isinstance(v, Row) else v for v in values)))
    if rows:
        raise CannotLower("it combines a slice with a row", "write an inner loop")

    def at(position: ir.Expr) -> Any:
        return function(*(number_at(v, position) if isinstance(v, Span) else v for v in values))

    return Span(*common_bounds(spans), at, mask=common_mask([span.mask for span in spans]))


def number_at(span: Span, position: ir.Expr) -> ir.Expr:
    if not isinstance(item := span.at(position), ir.Expr):
        raise CannotLower("it computes with a slice of rows", "write an inner loop")
    return item


def common_mask(masks: list[Mask | None]) -> Mask | None:
    """Only under one mask do the items of several spans line up."""
    if len({mask and mask.keeps(ANYWHERE) for mask in masks}) > 1:
        raise CannotLower("it combines arrays under different masks", "use one mask for all")
    unmasked = (item for mask in masks if mask for item in mask.unmasked)
    return masks[0] and Mask(masks[0].keeps, tuple(dict.fromkeys(unmasked)))


def short_range(span: Span) -> list[ir.Expr] | None:
    """Its positions, if they are few and the same in every iteration."""
    match span.start, span.stop:
        case ir.Constant(_, int(start)), ir.Constant(_, int(stop)) if stop - start <= LONGEST_ROW:
            return [scalars.constant(k) for k in range(start, stop)]
    return None


def common_bounds(spans: list[Span]) -> tuple[ir.Expr, ir.Expr]:
    """Bounds that lie within the arrays of all these slices."""
    if len({(unbounded(span.start), unbounded(span.stop)) for span in spans}) > 1:
        raise CannotLower("it combines slices with different bounds", "write an inner loop")
    stop = spans[0].stop
    for span in spans[1:]:
        other = span.stop
        while isinstance(other, ir.Apply) and other.function == "slice_bound":
            other, length = other.args
            stop = stop if length in ir.walk(stop) else bounded(stop, length)
    return spans[0].start, stop


def bounded(end: ir.Expr, length: ir.Expr) -> ir.Expr:
    """An end of a slice. Python clips one that hangs over, so that is left to Python."""
    return ir.Apply("int", "slice_bound", (scalars.as_type(end, "int"), length))


def unbounded(end: ir.Expr) -> ir.Expr:
    while isinstance(end, ir.Apply) and end.function == "slice_bound":
        end = end.args[0]
    return end


def sample(span: Span) -> Any:
    return span.at(ANYWHERE)


def depends_on(value: Value | Slice) -> set[str | int]:
    """The locals and the arrays whose change would alter what a variable with this value means."""
    found: set[str | int] = set()
    parts: list[Any]
    if isinstance(value, View):
        parts = [*value.indices]
    elif isinstance(value, Slice):
        parts = [end for end in value if end]
    elif isinstance(value, Span):
        parts = [value.start, value.stop, *([value.mask.at(ANYWHERE)] if value.mask else [])]
        item = sample(value)
        if value.is_view or isinstance(item, View):
            parts += _indices(item)
            found |= set() if value.is_view else {item.slot}
        else:
            parts += item.items.flat if isinstance(item, Row) else [item]
    else:
        items = value.items.flat if isinstance(value, Row) else ()
        parts = [index for item in items for index in _indices(item)]
    nodes = list(ir.walk(*parts))
    found |= {node.name for node in nodes if isinstance(node, ir.Local)}
    return found | {node.array for node in nodes if isinstance(node, ir.Element)}


def _indices(place: Any) -> list[Any]:
    if isinstance(place, ir.Element):
        return [place.index, *place.rest]
    return [*place.indices] if isinstance(place, View) else []


add = functools.partial(scalars.operation, operator.add, "add")
subtract = functools.partial(scalars.operation, operator.sub, "subtract")
multiply = functools.partial(scalars.operation, operator.mul, "multiply")


def shifted(index: ir.Expr, offset: int) -> ir.Expr:
    return add(index, scalars.constant(offset)) if offset else index


def folded(function: Callable[..., Any], items: np.ndarray, axis: int | None = None) -> Any:
    if not items.size:
        raise CannotLower("it reduces an empty row", "leave it out")
    if axis is not None and not -items.ndim <= axis < items.ndim:
        raise CannotLower(f"a row has no axis {axis}", "check the shapes")
    if axis is None:
        return functools.reduce(function, items.flat)
    return np.frompyfunc(function, 2, 1).reduce(items, axis)


def matmul(left: np.ndarray, right: np.ndarray) -> ir.Expr | Row:
    if left.ndim > 2 or right.ndim > 2 or left.shape[-1] != right.shape[0]:
        reason = f"rows of shapes {left.shape} and {right.shape} cannot be multiplied"
        raise CannotLower(reason, "check the shapes")
    terms = mapped(multiply, left[..., None] if right.ndim == 2 else left, right)
    return new(folded(add, terms, left.ndim - 1))


def cross(a: np.ndarray, b: np.ndarray) -> Row:
    if not a.shape == b.shape == (3,):
        raise CannotLower("np.cross needs rows of 3 numbers", "write out the products")
    pairs = (1, 2), (2, 0), (0, 1)
    return Row(objects([subtract(multiply(a[j], b[k]), multiply(a[k], b[j])) for j, k in pairs]))


def of_one_type(items: np.ndarray, type_name: str | None = None) -> Row:
    """As `np.array` would store them."""
    name = type_name or _common_type({item.type for item in items.flat})
    return Row(mapped(lambda item: scalars.fitted(item, types.stored(name)), items))


def _common_type(names: set[str]) -> str:
    choices = ({*map(types.stored, types.alternatives(name))} for name in names)
    results = {types.promoted(*choice) for choice in itertools.product(*choices)}
    if len(results) > 1:
        raise NeedsPython("the type of a new row is only known at run time: give its dtype")
    return results.pop()
