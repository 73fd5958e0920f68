"""A loop's body in explicit vectors, if it is plain arithmetic on real or complex numbers.

The lanes go *across* rows, for sums that a format has in its registers, or *along* one row of a
block of vectors, which LLVM would leave to scalar code. In the source, a vector that is named
`like` gives the number of lanes.
"""

import math
from collections.abc import Callable

from sparsetile.kernels import ir
from sparsetile.kernels.backend.operations import typed
from sparsetile.kernels.ir import accesses
from sparsetile.kernels.ir.scalar_types import dtype_of, is_union, stored

_ON_COMPLEX = {"add", "subtract", "multiply", "negative", "conjugate"}
_FUNCTIONS = {"c": _ON_COMPLEX, "f": _ON_COMPLEX | {"divide", "square", "absolute", "sqrt"}}
_COLUMN, _FIRST_COLUMN = ir.Counter("int", 1), ir.Constant("int", 0)
_COLUMNS_AT_ONCE = 32


class NotPlain(Exception):
    """The body needs scalar code."""


def across_rows(loop: ir.Loop, scalar: Callable[[ir.Expr], str]) -> list[str]:
    """For `count` rows from `low + row` on, whose sums are `like`.

    Reductions go to the vectors `total0`, ... Each array has a `uniform.row_mask`.
    """
    body = loop.body
    if loop.active is not None or loop.backward or len(loop.products) != 1:
        raise NotPlain
    if _columns_of(loop) == 1:
        body = body[0].body  # type: ignore[attr-defined]
    return _Across(loop, scalar, like="like").block(body)


def along_row(loop: ir.Loop, scalar: Callable[[ir.Expr], str]) -> list[str]:
    """For all the columns of row `p0`."""
    width = _columns_of(loop)
    if width < 2 or loop.active is not None or loop.reductions:
        raise NotPlain
    whole, left = width - width % _COLUMNS_AT_ONCE, width % _COLUMNS_AT_ONCE
    found: list[str] = []
    for first, last, lanes in (0, whole, _COLUMNS_AT_ONCE), (whole, width, left):
        if first < last:
            writer = _Along(loop, scalar, width, like=f"like{lanes}")
            found.append(f"{writer.like} = simd.zeros(np.int8, {lanes})")
            found.append(f"for k1 in range({first}, {last}, {lanes}):")
            found += ("    " + line for line in writer.block(loop.body[0].body))  # type: ignore[attr-defined]
    return found


def _columns_of(loop: ir.Loop) -> int:
    """How many, if the whole body is one loop over the columns of a block. Else 0."""
    match loop.body:
        case (ir.For(1, ir.Constant(_, 0), ir.Constant(_, int(width)), 1),):
            return width
    return 0


def _kind(node: ir.Expr) -> str:
    return "" if is_union(node.type) else dtype_of(node.type).kind


class _Writer:
    def __init__(self, loop: ir.Loop, scalar: Callable[[ir.Expr], str], like: str) -> None:
        self.loop, self.scalar, self.like = loop, scalar, like

    def varies(self, node: ir.Node) -> bool:
        """Whether this one node differs from lane to lane."""
        raise NotImplementedError

    def leaf(self, node: ir.Expr) -> str:
        """The vector of a node that is no function."""
        raise NotImplementedError

    def statement(self, node: ir.Node) -> list[str]:
        raise NotImplementedError

    def block(self, body: tuple[ir.Node, ...]) -> list[str]:
        return [line for node in body for line in self.statement(node)]

    def stored_value(self, store: ir.Store) -> str:
        value, target = store.value, store.target
        if _kind(value) not in _FUNCTIONS or stored(value.type) != stored(target.type):
            raise NotPlain
        return self.expr(ir.Apply(value.type, "add", (target, value)) if store.increment else value)

    def expr(self, node: ir.Expr) -> str:
        if _kind(node) not in ("i", "u", "f", "c"):
            raise NotPlain
        if not any(map(self.varies, ir.walk(node))):
            return f"simd.splat({typed(node.type, self.scalar(node))}, {self.like})"
        if not isinstance(node, ir.Apply):
            return self.leaf(node)
        operands = ", ".join(map(self.expr, node.args))
        if node.function == "cast" and _kind(node) in ("c", "f" * (_kind(node.args[0]) != "c")):
            return f"simd.cast({operands}, np.{stored(node.type)})"
        is_alike = all(stored(arg.type) == stored(node.type) for arg in node.args)
        if not is_alike or node.function not in _FUNCTIONS.get(_kind(node), ()):
            raise NotPlain
        return f"simd.apply({node.function!r}, ({operands},))"


class _Across(_Writer):
    def varies(self, node: ir.Node) -> bool:
        return isinstance(node, ir.Element | ir.RowSum | ir.Local | ir.Counter | ir.Call)

    def leaf(self, node: ir.Expr) -> str:
        match node:
            case ir.Element():
                return f"simd.load({self.place(node)}, {self.like})"
            case ir.RowSum():
                return self.like
            case ir.Local(_, name):
                return f"v_{name}"
        raise NotPlain

    def place(self, element: ir.Element) -> str:
        array = self.loop.arrays[element.array]
        is_single = math.prod(array.row) == 1 and set(element.rest) <= {_FIRST_COLUMN}
        if array.table or not is_single or not accesses.is_own(self.loop, element):
            raise NotPlain
        return f"a{element.array}, low + (row & row_mask{element.array})"

    def statement(self, node: ir.Node) -> list[str]:
        match node:
            case ir.Assign(target, value) if target.type == value.type:
                return [f"v_{target.name} = {self.expr(value)}"]
            case ir.Store(target):
                stored_value = self.stored_value(node)
                return [f"simd.store_first({self.place(target)}, {stored_value}, count)"]
            case ir.Reduce(slot, value, ()) if (
                self.loop.reductions[slot] == ir.Reduction("sum", value.type)
                and _kind(value) in _FUNCTIONS
            ):
                terms = f"simd.keep_first({self.expr(value)}, count)"
                return [f"total{slot} = simd.add_lanes(total{slot}, {terms})"]
        raise NotPlain


class _Along(_Writer):
    def __init__(
        self, loop: ir.Loop, scalar: Callable[[ir.Expr], str], width: int, like: str
    ) -> None:
        super().__init__(loop, scalar, like)
        self.width, self.written = width, set[int]()

    def varies(self, node: ir.Node) -> bool:
        if isinstance(node, ir.Element) and node.rest != (_COLUMN,) and node.array in self.written:
            raise NotPlain  # one column is read while the others are being replaced
        return node == _COLUMN

    def leaf(self, node: ir.Expr) -> str:
        if isinstance(node, ir.RowSum) and node.column == _COLUMN:
            place = f"sums{node.product}, (p0 - low) * {self.width} + k1"
            array = self.loop.arrays[self.loop.products[node.product].array]
            if array.row == (self.width,):
                return f"simd.load({place}, {self.like})"
        if isinstance(node, ir.Element):
            return f"simd.load({self.place(node)}, {self.like})"
        raise NotPlain

    def place(self, element: ir.Element) -> str:
        array = self.loop.arrays[element.array]
        is_whole = array.row == (self.width,) and element.rest == (_COLUMN,)
        if array.table or not is_whole or not accesses.is_own(self.loop, element):
            raise NotPlain
        return f"a{element.array}, p0 * {self.width} + k1"

    def statement(self, node: ir.Node) -> list[str]:
        if not isinstance(node, ir.Store) or self.written:
            raise NotPlain
        self.written.add(node.target.array)
        return [f"simd.store({self.place(node.target)}, {self.stored_value(node)})"]
