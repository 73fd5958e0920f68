"""Find the inner loops that add up a row of a CSR matrix, so that they reach the vector code."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sparsetile.frontend.loops.scalars import constant, either, uncast
from sparsetile.kernels import ir
from sparsetile.kernels.formats.matrices import DIAGONAL, LOWER, UPPER, WHOLE
from sparsetile.kernels.formats.patterns import FIRST, LAST, SUMMED
from sparsetile.kernels.ir import scalar_types as types

# Which entries satisfy `column <op> row`.
_KEPT = {
    **{"less": LOWER, "equal": DIAGONAL, "greater": UPPER},
    **{
        "less_equal": LOWER | DIAGONAL,
        "greater_equal": UPPER | DIAGONAL,
        "not_equal": LOWER | UPPER,
    },
}


Body = tuple[ir.Node, ...]


class MatrixSpec(NamedTuple):
    slots: tuple[int, int, int]
    """The arrays that are its indptr, indices and data."""
    kept: int


class DiagonalSpec(NamedTuple):
    """Two more arrays of the loop: each row's diagonal entry, and whether it has one."""

    slots: tuple[int, int, int]
    duplicates: int
    """Which of several entries on the diagonal counts: see `patterns.diagonal`."""
    required: bool


class _NoMatch(Exception):
    pass


def _bare(value: ir.Expr) -> ir.Expr:
    """The value before conversions that lose nothing."""
    while isinstance(value, ir.Apply) and value.function in ("cast", "narrow"):
        inner = value.args[0]
        if value.function == "cast" and not types.is_union(value.type):
            # NumPy rounds a Python number to the type of what it meets, too.
            names = types.alternatives(inner.type)
            names = names if names[1:] else [types.stored(inner.type)]
            if types.promoted(*names, types.stored(value.type)) != types.stored(value.type):
                break
        value = inner
    return value


def _index(value: ir.Expr) -> ir.Expr:
    """An index before any conversion that a valid one survives, such as to unsigned."""
    match value := _bare(value):
        case ir.Apply("uint32" | "uint64" | "int64" | "int", "cast" | "fit", (inner,)):
            return _index(inner) if types.is_integer(inner.type) else value
    return value


def _assigned(*nodes: ir.Node) -> list[ir.Local]:
    return [node.target for node in ir.walk(*nodes) if isinstance(node, ir.Assign)]


def _unless_empty(
    old: ir.Local, kind: str, function: str, left: ir.Expr, total: ir.Expr
) -> ir.Expr:
    """A variable keeps its type, such as Python's float, if its row adds nothing to it.

    A sum of zero passes for an empty row. That changes no value unless an operation `_mixes`.
    """
    held = ir.Argument(total.type, 0)
    new = ir.Apply(kind, function, (left, held))
    chosen = either(types.ufunc("not_equal", held, constant(0)), new, old)
    return ir.Let(old.type, (total,), chosen)


def _mixes(node: ir.Node, kind: str) -> bool:
    """Whether a result is of this type or of another of NumPy's, as the operands' types decide."""
    if not (isinstance(node, ir.Apply) and node.function == "where"):
        return False
    sides = (name for side in node.args[1:] for name in types.alternatives(uncast(side).type))
    names = set(sides) - types.PYTHON_TYPES.keys()
    return kind in names and len(names) > 1


@dataclass(eq=False)
class RowSums:
    arrays: list[ir.Array]
    fixed: set[int]
    """Arrays that may be part of a matrix, because the region leaves them alone."""
    offsets: set[int]
    """Arrays long enough to be an indptr."""
    products: list[ir.Product] = field(default_factory=list)
    matrices: list[MatrixSpec] = field(default_factory=list)
    diagonals: list[DiagonalSpec] = field(default_factory=list)

    def extracted(self, body: Body, earlier: Body = (), later: Body = ()) -> Body:
        result: list[ir.Node] = []
        for at, node in enumerate(body):
            around = earlier + body[:at], body[at + 1 :] + later
            if isinstance(node, ir.If):
                test: Body = (node.test,)
                first = self.extracted(node.body, around[0] + test, node.otherwise + around[1])
                second = self.extracted(node.otherwise, around[0] + test, node.body + around[1])
                result.append(ir.If(node.test, first, second))
            else:
                result += self._sums(node, *around) if isinstance(node, ir.For) else [node]
        return tuple(result)

    def _sums(self, loop: ir.For, before: Body, after: Body) -> list[ir.Node]:
        lists: list[list[Any]] = [self.arrays, self.products, self.matrices, self.diagonals]
        lengths = [(found, len(found)) for found in lists]
        try:
            return _Row(self, loop, before, after).statements()
        except _NoMatch:
            for found, length in lengths:
                del found[length:]
            return [loop]


class _Row:
    def __init__(self, found: RowSums, loop: ir.For, before: Body, after: Body) -> None:
        self.found, self.loop, self.before = found, loop, before
        self.entry = ir.Counter("int", loop.level)
        self.outside = set(ir.walk(*before, *after))
        self.stores = [n for n in ir.walk(*before, loop, *after) if isinstance(n, ir.Store)]
        self.temporaries: dict[ir.Node, ir.Expr] = {}
        self.set_for: dict[ir.Node, int] = {}
        """The entries for which each temporary is set."""
        self.indices: int | None = None
        self.is_search = ir.Jump("break") in ir.walk(loop)
        """Such a loop may only pick out the diagonal, and leave there."""
        start, stop = map(_index, ir.without_slice_bounds((loop.start, loop.stop)))
        self.indptr = self.array_at(start, ir.OWN_INDEX)
        match stop:
            case ir.Element(_, array, ir.Apply(_, "add", args)) if array == self.indptr:
                is_row = set(args) == {ir.OWN_INDEX, constant(1)}
            case _:
                is_row = False
        if not is_row or loop.step != 1 or self.indptr not in found.offsets:
            raise _NoMatch

    def statements(self) -> list[ir.Node]:
        nodes, kept = self.block(self.loop.body, WHOLE)
        if self.is_search and kept & DIAGONAL:
            raise _NoMatch
        return nodes

    def array_at(self, value: ir.Expr, index: ir.Expr) -> int:
        value = _bare(value)
        if not isinstance(value, ir.Element) or value.index != index or value.rest:
            raise _NoMatch
        if value.array not in self.found.fixed:
            raise _NoMatch
        return value.array

    def column(self, value: ir.Expr) -> None:
        array = self.array_at(_index(value), self.entry)
        if self.indices not in (None, array) or not types.is_integer(self.found.arrays[array].type):
            raise _NoMatch
        self.indices = array

    def block(self, body: Body, kept: int) -> tuple[list[ir.Node], int]:
        """The statements for the entries in `kept`, and which of those reach the end."""
        result: list[ir.Node] = []
        for original in body:
            node = ir.rewritten(original, lambda part: self.temporaries.get(part, part))
            read = ir.walk(original.test if isinstance(original, ir.If) else original)
            if any(kept & ~self.set_for.get(part, WHOLE) for part in read):
                raise _NoMatch
            match node:
                case ir.Jump("continue") if not (self.is_search and kept & DIAGONAL):
                    return result, 0
                case ir.Jump("break") if kept == DIAGONAL:
                    return result, 0
                case ir.If(test, first, second):
                    chosen = self.chosen(test)
                    results = [self.block(first, kept & chosen), self.block(second, kept & ~chosen)]
                    result += results[0][0] + results[1][0]
                    kept = results[0][1] | results[1][1]
                case ir.Assign(target, value) if target not in self.outside:
                    if target in ir.walk(value) or target in self.temporaries:
                        raise _NoMatch
                    self.temporaries[target], self.set_for[target] = value, kept
                case ir.Assign(target, value) if kept:
                    result.append(self.assignment(target, value, kept))
                case ir.Store(target, value, True) if kept and target.index == ir.OWN_INDEX:
                    if target.rest:
                        raise _NoMatch
                    result.append(replace(node, value=self.total(value, kept, target.type)))
                case _:
                    raise _NoMatch
        return result, kept

    def chosen(self, test: ir.Expr) -> int:
        match _bare(test):
            case ir.Let(_, unmasked, mask) if all(map(self.cannot_fail, unmasked)):
                return self.chosen(mask)
            case ir.Apply(_, "logical_not" | "invert", (inner,)) if inner.type.startswith("bool"):
                return WHOLE & ~self.chosen(inner)
            case ir.Apply(_, "and" | "logical_and" | "bitwise_and", (left, right)):
                return self.chosen(left) & self.chosen(right)
            case ir.Apply(_, "or" | "logical_or" | "bitwise_or", (left, right)):
                return self.chosen(left) | self.chosen(right)
            case ir.Apply(_, function, (left, right)) if function in _KEPT:
                kept = _KEPT[function]
                if _bare(left) == ir.OWN_INDEX:
                    left, right = right, left
                    kept = kept & DIAGONAL | UPPER * bool(kept & LOWER) | LOWER * bool(kept & UPPER)
                if _bare(right) == ir.OWN_INDEX:
                    self.column(left)
                    return kept
        raise _NoMatch

    def cannot_fail(self, value: ir.Expr) -> bool:
        """Once the columns are checked, as they are for a product with an array of this loop."""
        gathers = [n for n in ir.walk(value) if isinstance(n, ir.Element) and n.index != self.entry]
        summed = {
            part
            for node in ir.walk(self.loop)
            if isinstance(node, ir.Assign)
            for part in ir.walk(node)
        }
        has_check = any(getattr(node, "function", "") in ir.CHECKS for node in ir.walk(value))
        return not has_check and summed.issuperset(gathers)

    def assignment(self, target: ir.Local, value: ir.Expr, kept: int) -> ir.Node:
        match _bare(value) if types.is_union(target.type) else value:
            case ir.Apply(kind, "add" | "subtract" as function, (left, right)):
                if function == "add" and _bare(right) == target:
                    left, right = right, left
                if _bare(left) != target:
                    raise _NoMatch
                total = self.total(right, kept, kind)
                if not types.is_union(target.type):
                    return ir.Assign(target, ir.Apply(kind, function, (left, total)))
                if any(_mixes(node, kind) for node in self.outside):
                    raise _NoMatch
                return ir.Assign(target, _unless_empty(target, kind, function, left, total))
        if kept != DIAGONAL or _assigned(self.loop).count(target) > 1:
            raise _NoMatch
        has_default = target in _assigned(*self.before)
        which = FIRST if self.is_search else LAST
        if has_default and isinstance(uncast(value), ir.Constant):
            # A flag for "found". Any array of the entries tells, so take one that is used anyway.
            return ir.If(
                self.diagonal(self.some_entry(), which, False)[1], (ir.Assign(target, value),)
            )
        entry, found = self.diagonal(value, which, required=not has_default)
        assign = ir.Assign(target, ir.rewritten(value, lambda n: entry if n == _bare(value) else n))
        return ir.If(found, (assign,)) if has_default else assign

    def some_entry(self) -> ir.Expr:
        elements = (node for node in ir.walk(self.loop) if isinstance(node, ir.Element))
        entries = [each for each in elements if each.index == self.entry]
        return min(entries, key=lambda each: each.array == self.indices)

    def diagonal(self, value: ir.Expr, duplicates: int, required: bool) -> tuple[ir.Expr, ir.Expr]:
        data, arrays = self.array_at(value, self.entry), self.found.arrays
        is_inexact = types.dtype_of(arrays[data].type).kind in "fc"
        if self.indices is None or (duplicates == SUMMED and not is_inexact):
            raise _NoMatch
        specs = self.found.diagonals
        if (
            spec := DiagonalSpec((self.indptr, self.indices, data), duplicates, required)
        ) not in specs:
            specs.append(spec)
            arrays += ir.Array(arrays[data].type), ir.Array("bool_")
        first = len(arrays) - 2 * (len(specs) - specs.index(spec))
        entry, found = (ir.Element(arrays[k].type, k, ir.OWN_INDEX) for k in (first, first + 1))
        return entry, found

    def total(self, term: ir.Expr, kept: int, type_name: str) -> ir.Expr:
        """The sum of a term over the entries of the row."""
        if self.is_search:
            raise _NoMatch
        match _bare(term):
            case ir.Apply(kind, "negative", (inner,)) if types.dtype_of(kind).kind != "u":
                return types.ufunc("negative", self.total(inner, kept, type_name))
            case ir.Element() if kept == DIAGONAL:
                return types.cast(self.diagonal(term, SUMMED, required=False)[0], type_name)
            case ir.Apply(kind, "multiply", (first, second)):
                # Narrow integers would wrap round in each term, but not in a wider sum.
                is_exact = types.dtype_of(kind).kind in "fc" or kind == types.stored(type_name)
                data, x = _bare(first), _bare(second)
                if isinstance(x, ir.Element) and x.index == self.entry:
                    data, x = x, data
                if is_exact and isinstance(x, ir.Element) and not x.rest and kind != "bool_":
                    return self.product(data, x, kept, types.stored(type_name))
        raise _NoMatch

    def product(self, data: ir.Expr, x: ir.Element, kept: int, type_name: str) -> ir.Expr:
        self.column(x.index)
        found, values = self.found, self.array_at(data, self.entry)
        # A batch's sums are taken before its rows run, so a row must not change x before its sum.
        earlier = [n for n in ir.walk(*self.before, self.loop) if isinstance(n, ir.Store)]
        for store in self.stores:
            if store.target.array == x.array:
                is_own = store.target.index == ir.OWN_INDEX and found.arrays[x.array].set == 0
                if not is_own or (kept & DIAGONAL and any(store is n for n in earlier)):
                    raise _NoMatch
        if found.arrays[x.array].table or self.indices is None:
            raise _NoMatch
        found.products.append(ir.Product(x.array, type_name))
        found.matrices.append(MatrixSpec((self.indptr, self.indices, values), kept))
        return ir.RowSum(type_name, len(found.products) - 1)
