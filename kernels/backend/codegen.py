"""A loop as the numba source of a kernel. `convention` says how a kernel is called.

In the source, `p0` is the position of the iteration, and `p1`, `p2`, ... those of inner loops in
the inspector's tables. `a0`, `s0`, `map0`, ... are the loop's arrays, scalars and index maps.
"""

import math
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sparsetile.kernels import ir
from sparsetile.kernels.backend import vector_statements
from sparsetile.kernels.backend.convention import SCRATCH_HEADER, SCRATCH_SLACK, Arguments
from sparsetile.kernels.backend.operations import Operations, literal, typed, zero
from sparsetile.kernels.backend.vector import LANES
from sparsetile.kernels.ir import accesses
from sparsetile.kernels.ir.refusals import NeedsPython
from sparsetile.kernels.ir.scalar_types import dtype_of, is_integer, stored

_MOST_TRIPS = 1 << 27
_DEEPEST_BLOCK = 95

_HEADER = """\
import math

import numpy as np

from sparsetile.kernels.backend import arithmetic, simd
from sparsetile.kernels.backend.checks import between, fail, goes_on, like_math, mapped
from sparsetile.kernels.backend.checks import slice_bound, unless, within
from sparsetile.kernels.backend.convention import MatrixRecord, record_at
from sparsetile.kernels.backend.intrinsics import add_in_any_order, call, call_jitted, pointer
from sparsetile.kernels.backend.intrinsics import prefetch
from sparsetile.kernels.backend.jit import inlined, kernel, subroutine, unaliased
from sparsetile.kernels.backend.uniform import row_mask
from sparsetile.kernels.formats.own_group import with_own_group
"""


class Generated(NamedTuple):
    source: str
    may_fail: bool
    """Whether it can report a fault other than that it was stopped."""


class InlinedProduct(NamedTuple):
    """The two parts of a format's `fused_source`, and lines that fetch its names from `matrix`."""

    definitions: str
    body: str
    addresses: str


def identity(reduction: ir.Reduction) -> bool | int | float:
    """The partial result of no terms."""
    dtype, upward = dtype_of(reduction.type), reduction.kind.startswith("max")
    if reduction.kind == "sum":
        return 0
    if dtype.kind == "b":
        return not upward
    if dtype.kind == "f":
        return -math.inf if upward else math.inf
    return int(np.iinfo(dtype).min if upward else np.iinfo(dtype).max)


def generated(loop: ir.Loop, uses: accesses.Accesses) -> Generated:
    writer = _Writer(loop, uses)
    if "\n" + "    " * _DEEPEST_BLOCK in (source := writer.module()):
        raise NeedsPython("its branches nest too deeply")
    return Generated(source, writer.operations.may_fail)


def fused(loop: ir.Loop, uses: accesses.Accesses, product: InlinedProduct) -> str:
    """A kernel that has its one product written out, and runs the body on each vector of sums."""
    writer = _Writer(loop, uses)
    arguments = dict(writer.arguments())
    before, statements = writer.apart(lambda _: vector_statements.across_rows(loop, writer.expr))
    masks = {f"row_mask{slot}": writer.row_mask(slot) for slot in range(len(loop.arrays))}
    given = "".join(f"{name}, " for name in ("low", *arguments, *masks))
    totals = "(" + "".join(f"total{slot}, " for slot, _ in writer.totals) + ")"
    finish = [f"{totals}, ({given}) = totals, given", *before, *statements]
    zeros = (f"simd.zeros(np.{stored(r.type)}, {LANES}), " for _, r in writer.totals)
    batch = [
        "low, high, backward = batch_starts[batch], batch_starts[batch + 1], False",
        *(f"{name} = {value}" for name, value in masks.items()),
        f"totals, given = ({''.join(zeros)}), ({given})",
        *(line[4:] for line in product.body.splitlines()),
        *(f"simd.store_sum(partials{k}, batch, totals[{k}])" for k, _ in writer.totals),
    ]
    run = [
        "word, real = pointer(words, np.int64), pointer(words, np.float64)",
        f"batch_starts = pointer(word[{writer.words.batch_starts}], np.int64)",
        *(f"{name} = {fetch}" for name, fetch in arguments.items()),
        f"matrix, x = matrix0, word[{writer.words.operands[0]}]",
        *(line[4:] for line in product.addresses.splitlines()),
        "for batch in range(first, last):",
        *_indented(batch),
    ]
    lines = [_HEADER + product.definitions, "@inlined"]
    lines += (
        "def finish(totals, given, row, count, like):",
        *_indented([*finish, f"return {totals}"]),
    )
    lines += "", "", "@kernel", "def run(words, first, last, scratch):", *_indented(run)
    return "\n".join(lines) + "\n"


def _indented(lines: Iterable[str]) -> list[str]:
    return ["    " + line for line in lines] or ["    pass"]


def _may_not_fit(term: str, target: str) -> bool:
    return is_integer(target) and stored(term) != target


def _pointer(address: str, type_name: str) -> str:
    return f"pointer({address}, np.{stored(type_name).replace('bool_', 'uint8')})"


class _Writer:
    def __init__(self, loop: ir.Loop, uses: accesses.Accesses) -> None:
        self.loop, self.uses, self.words = loop, uses, Arguments(loop, uses)
        self.map_slots = {(m.index, m.set): slot for slot, m in enumerate(uses.maps)}
        self.leave = "return"
        self.listed: Container[int] = ()
        """The inner loops that the inspector lists. A helper has none."""
        self.operations = Operations()
        self.let_names: list[list[str]] = []
        reduces = (node for node in ir.walk(*loop.body) if isinstance(node, ir.Reduce))
        self.histograms = {node.reduction: node.bins for node in reduces if node.bins}
        binned = {first + k for first, bins in self.histograms.items() for k in range(bins)}
        self.totals = [(k, r) for k, r in enumerate(loop.reductions) if k not in binned]
        """The reductions that stay in registers."""

    def module(self) -> str:
        arguments = dict(self.arguments())
        functions = [self.helper(slot, helper) for slot, helper in enumerate(self.loop.helpers)]
        functions += [self.rows(list(arguments)), self.run(arguments)]
        # Iterations run in any order, so one that the plain loop never reaches may come first.
        limit = f"\nMOST_TRIPS = {_MOST_TRIPS if self.operations.may_fail else 2**63 - 1}\n"
        return _HEADER + limit + "".join("\n\n" + "\n".join(lines) + "\n" for lines in functions)

    def arguments(self) -> Iterator[tuple[str, str]]:
        """The name of each argument, and the code that fetches it."""
        loop, words = self.loop, self.words
        yield "order", _pointer(f"word[{words.order}]", "int32")
        for slot, array in enumerate(loop.arrays):
            if self.uses.modes[slot] or array.table:
                yield f"a{slot}", _pointer(f"word[{words.arrays[slot]}]", array.type)
            if array.table:
                yield f"length{slot}", f"word[{words.lengths[slot]}]"
        for slot, (at, imaginary) in enumerate(words.scalars):
            name = loop.scalars[slot]
            inexact = {"f": f"real[{at}]", "c": f"complex(real[{at}], real[{imaginary}])"}
            yield f"s{slot}", typed(name, inexact.get(dtype_of(name).kind, f"word[{at}]"))
        for slot, at in enumerate(words.matrices):
            yield f"matrix{slot}", f"word[{at}]"
        for level, (starts, counts) in words.nests.items():
            yield f"starts{level}", _pointer(f"word[{starts}]", "int64")
            yield f"counts{level}", _pointer(f"word[{counts}]", "int64")
        for slot, at in enumerate(words.maps):
            yield f"map{slot}", _pointer(f"word[{at}]", "int32")
        for slot, reduction in self.totals:
            yield f"partials{slot}", _pointer(f"word[{words.partials[slot]}]", reduction.type)
        for slot in self.histograms:
            yield f"bins{slot}", _pointer(f"words + {8 * words.partials[slot]}", "int64")

    def run(self, arguments: dict[str, str]) -> list[str]:
        """The kernel itself. For each batch it calls the products, and then `rows`."""
        loop = self.loop
        batch = ["low, high = starts[batch], starts[batch + 1]"]
        if loop.products:
            batch.append(f"at = scratch + {SCRATCH_HEADER}")
        for slot, product in enumerate(loop.products):
            x = f"word[{self.words.operands[slot]}]"
            size = dtype_of(product.type).itemsize * math.prod(loop.arrays[product.array].row)
            batch += [
                f"record = record_at(matrix{slot}, 0, MatrixRecord)",
                f"call(record.code, matrix{slot}, {x}, at, {'~' * loop.backward}batch)",
                f"sums{slot} = {_pointer('at', product.type)}",
                f"at += (high - low) * {size} + {SCRATCH_SLACK}",
            ]
            if product.array in self.uses.carried:
                values = _pointer("record.group_values", product.type)
                batch.append(f"group{slot} = record.group_starts, record.group_columns, {values}")
        batch.append(f"rows({self.parameters(list(arguments))})")
        batches = "range(last - 1, first - 1, -1)" if loop.backward else "range(first, last)"
        body = [
            "word, real = pointer(words, np.int64), pointer(words, np.float64)",
            f"starts = pointer(word[{self.words.batch_starts}], np.int64)",
            "fault = pointer(scratch, np.int64)",
            *(f"{name} = {fetch}" for name, fetch in arguments.items()),
            f"for batch in {batches}:",
            *_indented(batch),
        ]
        return ["@kernel", "def run(words, first, last, scratch):", *_indented(body)]

    def parameters(self, names: list[str]) -> str:
        sums = (f"sums{slot}" for slot in range(len(self.loop.products)))
        products = enumerate(self.loop.products)
        groups = (f"group{slot}" for slot, p in products if p.array in self.uses.carried)
        return ", ".join(["batch", "low", "high", "fault", *names, *sums, *groups])

    def rows(self, names: list[str]) -> list[str]:
        """The function that runs the loop's body on the iterations of one batch."""
        loop, self.leave, self.listed = self.loop, "return", self.uses.nests
        body = loop.body if loop.active is None else (ir.If(loop.active, loop.body),)
        totals = self.totals
        lines = [
            *(f"total{slot} = {literal(stored(r.type), identity(r))}" for slot, r in totals),
            *map(self.cleared, self.histograms),
            *self.declarations(body),
            f"for p0 in range({'high - 1, low - 1, -1' if loop.backward else 'low, high'}):",
            *_indented(self.in_vectors() or self.block(body)),
            *(f"partials{slot}[batch] = total{slot}" for slot, _ in totals),
        ]
        return ["@unaliased", f"def rows({self.parameters(names)}):", *_indented(lines)]

    def row_mask(self, slot: int) -> str:
        if slot not in self.words.verdicts:
            return "-1"
        size = dtype_of(self.loop.arrays[slot].type).itemsize
        units = f"pointer(word[{self.words.arrays[slot]}], np.uint{8 * min(size, 8)})"
        verdicts = f"word[{self.words.verdicts[slot]}]"
        return f"row_mask({verdicts}, batch, {units}, low, high, {-(-size // 8)})"

    def in_vectors(self) -> list[str] | None:
        """The body, if it is plain arithmetic on the columns of a block."""
        outer = self.operations.lines
        try:
            before, lines = self.apart(lambda _: vector_statements.along_row(self.loop, self.expr))
        except vector_statements.NotPlain:
            self.operations.lines = outer
            return None
        return None if self.uses.carried else before + lines

    def cleared(self, slot: int) -> str:
        reduction = self.loop.reductions[slot]
        start = literal(stored(reduction.type), identity(reduction))
        return f"for at in range({self.histograms[slot]}): {self.bin(slot, 'at')} = {start}"

    def bin(self, slot: int, number: str) -> str:
        """This batch's partial result for one element of a histogram."""
        return _pointer(f"bins{slot}[{number}]", self.loop.reductions[slot].type) + "[batch]"

    def helper(self, slot: int, helper: ir.Helper) -> list[str]:
        self.leave = f"return {zero(helper.type)}"
        names = ", ".join(["fault", *map(self.expr, helper.parameters)])
        lines = [*self.declarations(helper.body, helper.parameters), *self.block(helper.body)]
        head = f"def helper{slot}({names}):  # {helper.name}"
        is_leaf = not any(isinstance(node, ir.Call) for node in ir.walk(*helper.body))
        return ["@inlined" if is_leaf else "@subroutine", head, *_indented([*lines, self.leave])]

    def declarations(self, body: Iterable[ir.Node], given: Container[ir.Local] = ()) -> list[str]:
        targets = (node.target for node in ir.walk(*body) if isinstance(node, ir.Assign))
        fresh = dict.fromkeys(target for target in targets if target not in given)
        return [f"{self.expr(local)} = {zero(local.type)}" for local in fresh]

    def block(self, body: tuple[ir.Node, ...]) -> list[str]:
        lines: list[str] = []
        for node in body:
            before, own = self.apart(self.statement, node)
            lines += before + own
        return lines

    def apart(self, write: Callable[[Any], Any], node: Any = None) -> tuple[list[str], Any]:
        """The lines that must come before a node's source, and that source."""
        operations = self.operations
        outer, operations.lines = operations.lines, []
        source = write(node)
        before, operations.lines = operations.lines, outer
        return before, source

    def chosen(self, type_name: str, test: ir.Expr, *sides: ir.Expr) -> str:
        """Only the side that is chosen is computed."""
        condition = self.expr(test)
        (before_first, first), (before_second, second) = (self.apart(self.expr, s) for s in sides)
        if not (before_first or before_second):
            return typed(type_name, f"({first} if {condition} else {second})")
        name = self.operations.new_name()
        self.operations.lines += [
            *(f"if {condition}:", *_indented([*before_first, f"{name} = {first}"])),
            *("else:", *_indented([*before_second, f"{name} = {second}"])),
        ]
        return name

    def statement(self, node: ir.Node) -> list[str]:
        match node:
            case ir.Assign(target, value):
                return [f"{self.expr(target)} = {self.expr(value)}"]
            case ir.Store(target, value, True) if _may_not_fit(value.type, target.type):
                (place, term), wide = (self.place(target), self.expr(value)), value.type
                total = typed(wide, f"{typed(wide, place)} + {term}")
                return [f"{place} = {self.operations.fitted(total, wide, target.type)}"]
            case ir.Store(target, value, increment):
                operator = "+=" if increment else "="
                return [f"{self.place(target)} {operator} {self.expr(value)}"]
            case ir.Reduce(slot, value, ()):
                return [f"term{slot} = {self.expr(value)}", f"total{slot} = {self.combined(slot)}"]
            case ir.Reduce(slot, value, indices, shape):
                at = "0"
                for index, length in zip(indices, map(self.expr, shape), strict=True):
                    at = f"({at}) * {length} + {self.checked_index(index, length)}"
                place = self.bin(slot, self.operations.named(at))
                return [
                    f"term{slot} = {self.expr(value)}",
                    f"total{slot} = {typed(self.loop.reductions[slot].type, place)}",
                    f"{place} = {self.combined(slot)}",
                ]
            case ir.If(test, body, otherwise):
                lines = [f"if {self.expr(test)}:", *_indented(self.block(body))]
                rest = self.block(otherwise)
                heads = [line for line in rest if not line.startswith((" ", "elif ", "else:"))]
                if len(heads) == 1 and heads[0].startswith("if ") and heads[0].endswith(":"):
                    return [*lines, "el" + rest[0], *rest[1:]]
                return [*lines, "else:", *_indented(rest)] if otherwise else lines
            case ir.For():
                poll = ["if not goes_on(fault): break"] * accesses.is_unbounded(node, self.listed)
                return [self.inner_loop(node), *_indented(poll + self.block(node.body))]
            case ir.While(test, body):
                before, condition = self.apart(self.expr, test)
                trips = self.operations.new_name()
                head = [*before, f"if not {condition}: break", f"{trips} += 1"]
                head.append(f"if {trips} > MOST_TRIPS: fail(fault, {ir.ENDLESS})")
                inside = _indented(head + self.block(body))
                return [f"{trips} = 0", "while goes_on(fault):", *inside]
            case ir.Jump(keyword):
                return [keyword]
            case ir.Return(value):
                return [f"return {self.expr(value)}"]
            case ir.Fail(error):
                return [self.operations.check("fail", error), self.leave]
        raise TypeError(f"not a statement: {node}")

    def inner_loop(self, node: ir.For) -> str:
        level = node.level
        if level in self.listed:
            at = f"p{self.uses.nests[level].parent}"
            return f"for p{level} in range(starts{level}[{at}], starts{level}[{at} + 1]):"
        start, stop = self.expr(node.start), self.expr(node.stop)
        return f"for k{level} in range({start}, {stop}, {node.step}):"

    def combined(self, slot: int) -> str:
        reduction, operands = self.loop.reductions[slot], (f"total{slot}", f"term{slot}")
        if reduction.kind in ("max", "min"):
            beats = ">" if reduction.kind == "max" else "<"
            return "({1} if {1} {2} {0} else {0})".format(*operands, beats)
        if reduction.kind == "sum" and dtype_of(reduction.type).kind == "f":
            return "add_in_any_order({}, {})".format(*operands)
        function = "add" if reduction.kind == "sum" else reduction.kind
        return typed(reduction.type, "np.{}({}, {})".format(function, *operands))

    def place(self, element: ir.Element) -> str:
        array = self.loop.arrays[element.array]
        if array.table:
            at = self.checked_index(element.index, f"length{element.array}")
        elif accesses.is_own(self.loop, element):
            at = "p0"
        else:
            slot = self.map_slots[element.index, array.set]
            at = f"np.int64(map{slot}[p{self.uses.maps[slot].level}])"
            if not self.uses.maps[slot].certain:
                at = self.operations.check("mapped", at)
        for index, length in zip(element.rest, array.row, strict=True):
            if isinstance(index, ir.Constant) and index.value in range(-length, length):
                at = f"({at}) * {length} + {int(index.value.real) % length}"
            else:
                at = f"({at}) * {length} + {self.checked_index(index, length)}"
        return f"a{element.array}[{at}]"

    def checked_index(self, index: ir.Expr, length: object) -> str:
        return self.operations.check("within", f"np.int64({self.expr(index)})", length)

    def expr(self, node: ir.Expr) -> str:
        match node:
            case ir.Constant(type_name, value):
                return literal(type_name, value)
            case ir.Scalar(_, slot):
                return f"s{slot}"
            case ir.Local(_, name):
                return f"v_{name}"
            case ir.Counter(_, 0):
                return "np.int64(order[p0])"
            case ir.Counter(_, level):
                return f"counts{level}[p{level}]" if level in self.listed else f"k{level}"
            case ir.Element(type_name):
                text = self.place(node)
                return typed(type_name, text) if type_name == "bool_" else text
            case ir.RowSum(type_name, slot, None):
                if (x := self.loop.products[slot].array) in self.uses.carried:
                    whole = f"with_own_group(sums{slot}[p0 - low], group{slot}, a{x}, p0)"
                    return typed(type_name, whole)
                return f"sums{slot}[p0 - low]"
            case ir.RowSum(_, slot, ir.Expr() as column):
                (width,) = self.loop.arrays[self.loop.products[slot].array].row
                return f"sums{slot}[(p0 - low) * {width} + {self.expr(column)}]"
            case ir.Apply(type_name, "where", (test, first, second)):
                return self.chosen(type_name, test, first, second)
            case ir.Apply(type_name, "and", (first, second)):
                return self.chosen(type_name, first, second, ir.Constant("bool", False))
            case ir.Apply(type_name, "or", (first, second)):
                return self.chosen(type_name, first, ir.Constant("bool", True), second)
            case ir.Apply(_, "whole_power", (base, ir.Constant(_, exponent))):
                # Given a literal, numba multiplies.
                return self.operations.applied(node, [self.expr(base), repr(exponent)])
            case ir.Apply(_, _, args):
                return self.operations.applied(node, [*map(self.expr, args)])
            case ir.Let(_, args, body):
                self.let_names.append([self.operations.named(self.expr(arg)) for arg in args])
                text = self.expr(body)
                self.let_names.pop()
                return text
            case ir.Argument(_, number):
                return self.let_names[-1][number]
            case ir.Call(_, slot, args):
                return f"helper{slot}({', '.join(['fault', *map(self.expr, args)])})"
            case ir.JittedCall(type_name, address, args):
                given = "".join(f"{self.expr(arg)}, " for arg in args)
                called = f"call_jitted({self.expr(address)}, ({given}), {zero(type_name)})"
                both = self.operations.named(called)
                return self.operations.check("unless", f"{both}[0]", f"{both}[1]", ir.JITTED_ERROR)
        raise TypeError(f"not an expression: {node}")
