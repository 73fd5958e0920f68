"""Lower the body of an explicit loop, and of the functions that it calls, to the representation.

An index must be known before the loop runs. So integer locals that only depend on loop variables
and on index arrays are replaced by their definitions as they are read.
"""

import ast
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

import numba

from sparsetile.errors import TilingError
from sparsetile.frontend import scalars
from sparsetile.frontend.expressions import OPERATORS
from sparsetile.frontend.loop_kinds import Operand, reduction_of
from sparsetile.frontend.scalars import as_type, constant, truth
from sparsetile.frontend.source import Source, Unsupported, contains, names_in, source_of
from sparsetile.kernels import ir
from sparsetile.kernels import scalar_types as types
from sparsetile.runtime.replay import look_up

_LONGEST_UNROLLED = 8
_ONE_ELEMENT = "index down to single numbers, with an inner loop in place of a slice"
_MOVE_OUT = "move it out of the loop over elements"


@dataclass(frozen=True)
class ArraySlot:
    slot: int


@dataclass(eq=False)
class Unit:
    """What a loop and its helper functions share."""

    arrays: list[ir.Array]
    written: set[int]
    errors: list[ir.Error] = field(default_factory=lambda: list(ir.BUILT_IN_ERRORS))
    helpers: list[ir.Helper] = field(default_factory=list)
    helper_slots: dict[Any, int] = field(default_factory=dict)
    assumptions: list[tuple[Callable[[], Any], Any]] = field(default_factory=list)
    """The globals of helpers, which are compiled in: how to read each, and what it was."""
    tables: set[int] = field(default_factory=set)
    """Arrays with an index that is only known at run time."""
    callers: list[FunctionType] = field(default_factory=list)


class Lowering:
    def __init__(self, unit: Unit, source: Source, operands: list[Any], reductions: dict[str, str]):  # noqa: ANN204
        self.unit, self.source, self.operands, self.reductions = unit, source, operands, reductions
        self.types: dict[str, str] = {}
        self.locals: set[str] = set()
        self.known: dict[str, ir.Expr] = {}
        self.dynamic_levels: set[int] = set()
        self.level = self.levels = self.temporaries = self.loops = 0
        self.certain = True
        self.is_helper = False

    def lowered(self, body: list[ast.stmt], given: dict[str, ir.Expr]) -> tuple[ir.Node, ...]:
        """Lower until the types settle. A local's type covers all that is assigned to it."""
        self.locals = names_in(*body, context=ast.Store) | given.keys()
        while True:
            before = dict(self.types)
            self.levels = self.temporaries = 0
            self.known, self.certain = {}, True
            self.dynamic_levels.clear()
            try:
                head = [node for name, value in given.items() for node in self.bind(name, value)]
                result = (*head, *self.block(body))
            except Unsupported:
                if self.types == before:
                    raise
            if self.types == before:
                return result

    def refuse(self, node: ast.AST, reason: str, remedy: str) -> Unsupported:
        return Unsupported(node, reason, remedy, self.source)

    def block(self, body: list[ast.stmt]) -> tuple[ir.Node, ...]:
        nodes: list[ir.Node] = []
        for statement in body:
            try:
                nodes += self.statement(statement)
            except TypeError as error:
                raise self.refuse(statement, str(error), "use numbers of other types") from None
        return tuple(nodes)

    def widen(self, name: str, type_name: str) -> str:
        self.types[name] = types.promoted(self.types.get(name, type_name), type_name)
        return self.types[name]

    def statement(self, node: ast.stmt) -> list[ir.Node]:
        if (found := reduction_of(node)) and found[0] in self.reductions:
            term = self.expr(found[2])
            accumulator = widest(self.widen(found[0], term.type), found[1])
            return [ir.Reduce(list(self.reductions).index(found[0]), types.cast(term, accumulator))]
        match node:
            case ast.Pass() | ast.Expr(ast.Constant()):
                return []
            case ast.Assign([ast.Subscript() as target], ast.BinOp(same, op, value)) if _same(
                target, same
            ):
                return self.update(target, op, value)
            case ast.Assign([ast.Tuple(targets)], value):
                return self.unpack(node, targets, value)
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                return self.store(target, self.expr(value))
            case ast.Assign(targets, value):
                setup, held = self.hold(self.expr(value))
                return [*setup, *(n for target in targets for n in self.store(target, held))]
            case ast.AugAssign(target, op, value):
                return self.update(target, op, value)
            case ast.If(test, body, otherwise):
                return [self.branch(self.test(test), body, otherwise)]
            case ast.For(ast.Name(name), _, _, []):
                return self.inner_loop(node, name)
            case ast.While(test, body, []):
                self.forget(node)
                condition = self.test(test)
                return [ir.While(condition, self.repeated(node, body, self.level, False))]
            case ast.Continue() | ast.Break() if self.loops or isinstance(node, ast.Continue):
                self.certain = False
                return [ir.Jump(ast.unparse(node))]
            case ast.Return(ast.expr() as value) if self.is_helper:
                result = self.expr(value)
                return [ir.Return(types.cast(result, self.widen("return", result.type)))]
            case ast.Raise(ast.Call(kind, args, [])):
                return [self.failure(kind, args)]
            case ast.Raise(ast.expr() as kind):
                return [self.failure(kind, [])]
            case ast.Assert(test, message):
                failed = types.ufunc("logical_not", self.test(test))
                kind = ast.Name("AssertionError", ast.Load())
                return [
                    ir.If(failed, (self.failure(kind, [message] if message else []),))
                ] * __debug__
            case ast.Break() | ast.Return():
                reason = "it leaves the loop early, which makes each iteration wait for all before"
                raise self.refuse(
                    node, reason, "count or flag the elements, and test after the loop"
                )
        raise self.refuse(node, "this statement cannot run inside a compiled loop", _MOVE_OUT)

    def failure(self, kind: ast.expr, args: list[ast.expr]) -> ir.Fail:
        error = self.outside(kind)
        if not (isinstance(error, type) and issubclass(error, Exception)):
            raise self.refuse(
                kind, "it raises something other than an exception class", "raise one"
            )
        texts = (str(a.value) if isinstance(a, ast.Constant) else ast.unparse(a) for a in args)
        entry = error, ", ".join(texts)
        if entry not in self.unit.errors:
            self.unit.errors.append(entry)
        self.certain = False
        return ir.Fail(self.unit.errors.index(entry))

    def bind(self, name: str, value: ir.Expr) -> list[ir.Node]:
        local = ir.Local(self.widen(name, value.type), name)
        self.known.pop(name, None)
        if self.is_static(value):
            self.known[name] = value
        return [ir.Assign(local, types.cast(value, local.type))]

    def hold(self, value: ir.Expr) -> tuple[list[ir.Node], ir.Expr]:
        self.temporaries += 1
        name = f"{self.temporaries}_held"
        return self.bind(name, value), self.read(name)

    def read(self, name: str) -> ir.Expr:
        return self.known.get(name) or ir.Local(self.types.get(name, "int"), name)

    def store(self, target: ast.expr, value: ir.Expr) -> list[ir.Node]:
        if isinstance(target, ast.Name):
            return self.bind(target.id, value)
        element = self.element(target)
        return [ir.Store(element, types.cast(value, element.type))]

    def unpack(self, node: ast.stmt, targets: list[ast.expr], value: ast.expr) -> list[ir.Node]:
        if isinstance(value, ast.Subscript):
            slot, indices = self.indices(value)
            if self.unit.arrays[slot].row[len(indices) - 1 :] == (len(targets),):
                parts = (
                    ast.Subscript(value, ast.Constant(k), ast.Load()) for k in range(len(targets))
                )
                value = ast.Tuple([ast.copy_location(part, value) for part in parts])
        if not isinstance(value, ast.Tuple) or len(value.elts) != len(targets):
            raise self.refuse(
                node, "it unpacks something other than a row", "assign each name alone"
            )
        held = [self.hold(self.expr(part)) for part in value.elts]
        stores = (self.store(t, part) for t, (_, part) in zip(targets, held, strict=True))
        return [*(n for setup, _ in held for n in setup), *(n for nodes in stores for n in nodes)]

    def update(self, target: ast.expr, op: ast.operator, node: ast.expr) -> list[ir.Node]:
        current, value = self.expr(target), self.expr(node)
        result = self.operate(target, op, current, value)
        if isinstance(target, ast.Subscript) and isinstance(op, ast.Add | ast.Sub):
            kind = types.dtype_of(current.type).kind
            if kind != "b" and kind == types.dtype_of(result.type).kind:
                term = types.cast(value, current.type)
                term = term if isinstance(op, ast.Add) else types.ufunc("negative", term)
                return [ir.Store(self.element(target), term, increment=True)]
        return self.store(target, result)

    def branch(self, test: ir.Expr, body: list[ast.stmt], otherwise: list[ast.stmt]) -> ir.If:
        before, was_certain, self.certain = dict(self.known), self.certain, False
        first = self.block(body)
        after_first, self.known = self.known, before
        second = self.block(otherwise)
        merged = {}
        for name in after_first.keys() & self.known.keys():
            if after_first[name] == self.known[name]:
                merged[name] = self.known[name]
            elif self.is_static(test):
                merged[name] = scalars.choice("where", test, after_first[name], self.known[name])
        self.known = merged
        jumps = any(isinstance(n, ir.Jump | ir.Fail) for n in ir.walk(*first, *second))
        self.certain = was_certain and not jumps
        return ir.If(test, first, second)

    def forget(self, loop: ast.stmt) -> None:
        for name in names_in(loop, context=ast.Store):
            self.known.pop(name, None)

    def repeated(self, loop: ast.stmt, body: list[ast.stmt], level: int, certain: bool) -> Any:
        outer_level, was_certain = self.level, self.certain
        self.level, self.certain, self.loops = level, certain, self.loops + 1
        try:
            nodes = self.block(body)
        finally:
            self.level, self.certain, self.loops = outer_level, was_certain, self.loops - 1
        self.forget(loop)
        self.certain &= not any(isinstance(n, ir.Fail) for n in ir.walk(*nodes))
        return nodes

    def inner_loop(self, node: Any, name: str) -> list[ir.Node]:
        start, stop, step = self.bounds(node.iter)
        if isinstance(start, ir.Constant) and isinstance(stop, ir.Constant):
            counts = range(start.value, stop.value, step)  # type: ignore[arg-type]
            if len(counts) <= _LONGEST_UNROLLED and not contains(node, ast.Break, ast.Continue):
                return [
                    n
                    for k in counts
                    for n in (*self.bind(name, constant(k)), *self.block(node.body))
                ]
        self.levels = level = self.levels + 1
        if self.level in self.dynamic_levels or not (
            self.is_static(start) and self.is_static(stop)
        ):
            self.dynamic_levels.add(level)
        self.forget(node)
        head = self.bind(name, ir.Counter("int", level))
        body = self.repeated(node, node.body, level, self.certain and not contains(node, ast.Break))
        return [ir.For(level, start, stop, step, (*head, *body), self.certain)]

    def bounds(self, node: ast.expr) -> tuple[ir.Expr, ir.Expr, int]:
        function = (
            self.outside(node.func) if isinstance(node, ast.Call) and not node.keywords else None
        )
        args = getattr(node, "args", [])
        if function is reversed and len(args) == 1:
            start, stop, step = self.bounds(args[0])
            if abs(step) == 1:
                ends = (self.operate(node, ast.Sub(), end, constant(step)) for end in (stop, start))
                return next(ends), next(ends), -step
        elif (function is range or function is numba.prange) and 1 <= len(args) <= 3:
            values = [self.integer(arg) for arg in args]
            start, stop, stride = [constant(0), *values, constant(1)][len(values) > 1 :][:3]
            if isinstance(stride, ir.Constant) and stride.value:
                return as_type(start, "int"), as_type(stop, "int"), int(stride.value.real)
        reason = "an inner loop must run over a range with a literal step"
        raise self.refuse(node, reason, "write `for k in range(start, stop)`, and index by k")

    def is_static(self, value: ir.Expr) -> bool:
        """Whether the inspector can work the value out."""
        return not self.is_helper and all(
            types.dtype_of(node.type).kind in "biu"  # type: ignore[attr-defined]
            and not isinstance(node, ir.Local | ir.Call)
            and not (isinstance(node, ir.Element) and node.array in self.unit.written)
            and not (isinstance(node, ir.Counter) and node.level in self.dynamic_levels)
            for node in ir.walk(value)
        )

    def integer(self, node: ast.expr) -> ir.Expr:
        value = self.expr(node)
        if not types.is_integer(value.type):
            raise self.refuse(node, f"an index or bound is a {value.type}", "make it an integer")
        return value

    def indices(self, node: ast.expr) -> tuple[int, list[ast.expr]]:
        if isinstance(node, Operand) and isinstance(found := self.operands[node.number], ArraySlot):
            return found.slot, []
        if not isinstance(node, ast.Subscript):
            reason = "it indexes, or assigns to, something that is not a NumPy array from outside"
            raise self.refuse(
                node,
                reason,
                "use arrays made before the loop; of a matrix, its indptr, indices and data",
            )
        slot, outer = self.indices(node.value)
        return slot, outer + (
            node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        )

    def element(self, node: ast.expr) -> ir.Element:
        slot, parts = self.indices(node)
        array = self.unit.arrays[slot]
        if len(parts) != 1 + len(array.row) or any(isinstance(p, ast.Slice) for p in parts):
            raise self.refuse(node, "it takes a slice or a whole row of an array", _ONE_ELEMENT)
        index, *rest = map(self.integer, parts)
        if not self.is_static(index):
            if slot in self.unit.written:
                reason = "the index of an array that the loop writes depends on the loop's own data"
                raise self.refuse(node, reason, "compute the indices into an array before the loop")
            self.unit.tables.add(slot)
        while isinstance(index, ir.Apply) and index.function == "cast" and index.type == "int":
            if not types.is_integer(index.args[0].type):
                break
            index = index.args[0]
        levels = [n.level for n in ir.walk(index) if isinstance(n, ir.Counter)]
        certain = self.certain and max(levels, default=0) == self.level
        return ir.Element(array.type, slot, index, tuple(rest), certain)

    def test(self, node: ast.expr) -> ir.Expr:
        if not isinstance(node, ast.BoolOp):
            return truth(self.expr(node))
        result = self.test(node.values[0])
        for value in node.values[1:]:
            operands = result, self.conditionally(self.test, value)
            result = ir.Apply("bool", "and" if isinstance(node.op, ast.And) else "or", operands)
        return result

    def conditionally(self, lower: Callable[[ast.expr], ir.Expr], node: ast.expr) -> ir.Expr:
        was_certain, self.certain = self.certain, False
        result = lower(node)
        self.certain = was_certain
        return result

    def operate(self, node: ast.AST, op: ast.AST, *args: ir.Expr) -> ir.Expr:
        if type(op) not in OPERATORS:
            raise self.refuse(node, "this operator does not work on single numbers", _ONE_ELEMENT)
        return scalars.operation(*OPERATORS[type(op)], *args)

    def expr(self, node: ast.expr) -> ir.Expr:
        match node:
            case ast.Constant(value):
                return constant(value)
            case ast.Name(name) if name in self.locals:
                return self.read(name)
            case ast.Subscript():
                return self.element(node)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self.operate(node, op, self.expr(left), self.expr(right))
            case ast.Compare(left, ops, rest):
                pairs = zip([left, *rest], ops, rest, strict=False)
                links: list[ast.expr] = [
                    ast.copy_location(ast.Compare(a, [o], [b]), node) for a, o, b in pairs
                ]
                return self.test(ast.BoolOp(ast.And(), links))
            case ast.UnaryOp(ast.Not(), operand):
                return as_type(types.ufunc("logical_not", self.test(operand)), "bool")
            case ast.UnaryOp(op, operand):
                return self.operate(node, op, self.expr(operand))
            case ast.BoolOp(op, [first, *rest]):
                head = self.expr(first)
                tail = self.conditionally(self.expr, ast.BoolOp(op, rest) if rest[1:] else rest[0])
                chosen = (tail, head) if isinstance(op, ast.And) else (head, tail)
                return scalars.choice("where", truth(head), *chosen)
            case ast.IfExp(test, body, otherwise):
                sides = (self.conditionally(self.expr, side) for side in (body, otherwise))
                return scalars.choice("where", self.test(test), *sides)
            case ast.Attribute(value, "real" | "imag" as name):
                return scalars.part(name, self.expr(value))
            case ast.Call(ast.Attribute(value, "conjugate" | "conj"), [], []):
                return scalars.operation(lambda z: z.conjugate(), "conjugate", self.expr(value))
            case ast.Call():
                return self.call(node)
            case Operand() | ast.Name() | ast.Attribute():
                found = self.outside(node)
                if isinstance(found, ir.Scalar):
                    return found
                if type(found) in types.NAME_OF_CLASS:
                    return constant(found)
                name = node.text if isinstance(node, Operand) else ast.unparse(node)
                raise self.refuse(node, f"{name} is used as a number, but is not one", _ONE_ELEMENT)
        raise self.refuse(node, "this expression cannot run inside a compiled loop", _MOVE_OUT)

    def outside(self, node: ast.expr) -> Any:
        """What a name from outside the loop stands for."""
        function = self.source.function
        match node:
            case Operand():
                return self.operands[node.number]
            case ast.Name(name) if name in function.__code__.co_freevars:
                cell = (function.__closure__ or ())[function.__code__.co_freevars.index(name)]
                read = lambda: cell.cell_contents  # noqa: E731
            case ast.Name(name) if name not in self.locals:
                read = lambda: look_up(function.__globals__, name)  # noqa: E731
            case ast.Attribute(ast.Name() | ast.Attribute() as base, name):
                if not isinstance(module := self.outside(base), ModuleType):
                    return None
                read = lambda: getattr(module, name)  # noqa: E731
            case _:
                return None
        try:
            self.unit.assumptions.append((read, value := read()))
        except (KeyError, ValueError, AttributeError):
            raise self.refuse(node, f"{ast.unparse(node)} is not defined", "define it") from None
        return value

    def call(self, node: ast.Call) -> ir.Expr:
        function = self.outside(node.func)
        function = getattr(function, "py_func", function)
        args = [self.expr(arg) for arg in node.args]
        keywords = {str(keyword.arg): self.expr(keyword.value) for keyword in node.keywords}
        if callable(function) and not keywords and (found := scalars.library_call(function, args)):
            return found
        if not isinstance(function, FunctionType) or function in self.unit.callers:
            reason = "it calls a function that cannot be compiled, or that calls itself"
            raise self.refuse(
                node, reason, "call math, NumPy's ufuncs or plain functions of numbers"
            )
        bound = inspect.signature(function, follow_wrapped=False).bind(*args, **keywords)
        bound.apply_defaults()
        given = {
            n: v if isinstance(v, ir.Expr) else constant(v) for n, v in bound.arguments.items()
        }
        key = function, *(value.type for value in given.values())
        if key not in self.unit.helper_slots:
            self.unit.helpers.append(self.helper(node, function, given))
            self.unit.helper_slots[key] = len(self.unit.helpers) - 1
        slot = self.unit.helper_slots[key]
        return ir.Call(self.unit.helpers[slot].type, slot, tuple(given.values()))

    def helper(
        self, node: ast.Call, function: FunctionType, given: dict[str, ir.Expr]
    ) -> ir.Helper:
        try:
            source = source_of(function)
        except TilingError as error:
            raise self.refuse(node, error.reason, error.remedy) from None
        parameters = {name: ir.Local(value.type, f"0_{name}") for name, value in given.items()}
        inner = Lowering(self.unit, source, [], {})
        inner.is_helper = True
        self.unit.callers.append(function)
        try:
            body = inner.lowered(source.tree.body, dict(parameters))
        finally:
            self.unit.callers.pop()
        if not _always_returns(body):
            raise inner.refuse(source.tree, "it may end without returning a number", "return one")
        return ir.Helper(
            function.__name__, tuple(parameters.values()), body, inner.types.get("return", "int")
        )


def widest(term_type: str, kind: str) -> str:
    """The type in which a reduction adds up, whatever the type of its first value."""
    if kind != "sum":
        return types.stored(term_type)
    return {"f": "float64", "c": "complex128"}.get(types.dtype_of(term_type).kind, "int64")


def _same(target: ast.expr, value: ast.expr) -> bool:
    return ast.dump(target).replace("Store()", "Load()") == ast.dump(value)


def _always_returns(body: tuple[ir.Node, ...]) -> bool:
    return any(
        isinstance(node, ir.Return | ir.Fail)
        or (
            isinstance(node, ir.If)
            and _always_returns(node.body)
            and _always_returns(node.otherwise)
        )
        or (isinstance(node, ir.While) and node.test == constant(True))
        for node in body
    )
