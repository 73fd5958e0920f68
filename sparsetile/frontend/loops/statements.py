"""Lower the statements of an explicit loop, and of the functions that it calls."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any

import numba

from sparsetile.frontend.loops import helpers, rows, scalars
from sparsetile.frontend.loops.assignments import Assignments, Nodes
from sparsetile.frontend.loops.expressions import MOVE_OUT
from sparsetile.frontend.loops.reductions import reduction_of, widest
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Span, Value
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.frontend.loops.subscripts import INNER_LOOP
from sparsetile.frontend.loops.variables import Unit
from sparsetile.frontend.source import Source, Unsupported, contains, names_in
from sparsetile.kernels import ir
from sparsetile.kernels import scalar_types as types

_LONGEST_UNROLLED = 8


@dataclass(frozen=True)
class _Iteration:
    start: ir.Expr
    stop: ir.Expr
    step: int
    bind: Callable[[ir.Expr], Nodes]
    """Sets the loop's variables for one position."""


class Lowering(Assignments):
    def __init__(
        self, unit: Unit, source: Source, operands: list[Any] | None, reductions: dict[str, str]
    ) -> None:
        super().__init__(unit, source, operands)
        self.reductions = reductions
        self.levels = self.loops = 0
        self.unpacks = False
        self.ignored_call: ast.expr | None = None
        self.first_call: ast.expr | None = None
        """A call that the statement at hand makes before it reads or writes anything else."""

    def lowered(self, body: list[ast.stmt], given: dict[str, ir.Expr]) -> tuple[ir.Node, ...]:
        """Lower again and again, until the types and the written arrays are settled."""
        self.locals = names_in(*body, context=ast.Store) | given.keys()
        variables = self.variables
        while True:
            before = dict(variables.types), set(self.unit.written)
            self.levels, self.certain = 0, True
            variables.restart()
            try:
                head = [n for name, value in given.items() for n in variables.bind(name, value)]
                result = (*head, *self.block(body))
            except Unsupported:
                if before == (variables.types, self.unit.written):
                    raise
            if before == (variables.types, self.unit.written):
                return result

    def block(self, body: list[ast.stmt]) -> tuple[ir.Node, ...]:
        nodes: Nodes = []
        outer = self.prelude
        for statement in body:
            self.prelude = nodes
            try:
                nodes.extend(self.statement(statement))
            except CannotLower as refusal:
                raise Unsupported(statement, refusal.reason, refusal.remedy, self.source) from None
            except (TypeError, IndexError) as error:
                remedy = "check the types and shapes in this statement"
                raise Unsupported(statement, str(error), remedy, self.source) from None
        self.prelude = outer
        return tuple(nodes)

    def statement(self, node: ast.stmt) -> Nodes:
        if (found := reduction_of(node)) and found.name in self.reductions:
            term = self.number(found.term)
            accumulator = widest(self.variables.widen(found.name, term.type), found.kind)
            slot = list(self.reductions).index(found.name)
            return [ir.Reduce(slot, types.cast(term, accumulator))]
        self.unpacks = [*map(type, getattr(node, "targets", ()))] == [ast.Tuple]
        self.first_call = node.value if isinstance(node, ast.Assign | ast.Expr) else None
        match node:
            case ast.Pass() | ast.Expr(ast.Constant()):
                return []
            case ast.Expr(ast.Call(function) as call) if _is_python(self.outside(function)):
                self.ignored_call = call
                value = self.value(call)
                return self.variables.hold(value)[0] if isinstance(value, ir.Expr) else []
            case ast.Assign([ast.Subscript() as target], ast.BinOp(same, op, value)) if _same(
                target, same
            ):
                return self.update(target, op, value)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                return self.assign_all(targets, [*map(self.value, values)])
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                return self.assign(target, self.value(value))
            case ast.Assign(targets, value):
                return self.assign_all(targets, [self.number(value)] * len(targets))
            case ast.AugAssign(target, op, value):
                return self.update(target, op, value)
            case ast.If(test, body, otherwise):
                return self.branch(self.test(test), body, otherwise)
            case ast.For(_, _, _, []):
                return self.inner_loop(node)
            case ast.While(test, body, []):
                self.forget(node)
                outer, self.prelude = self.prelude, None
                condition, self.prelude = self.test(test), outer
                return [ir.While(condition, self.repeated(node, list, self.level, False))]
            case ast.Continue() | ast.Break() if self.loops or isinstance(node, ast.Continue):
                self.certain = False
                return [ir.Jump(ast.unparse(node))]
            case ast.Return(ast.expr() as value) if self.variables.is_helper:
                result = self.number(value)
                return [ir.Return(types.cast(result, self.variables.widen("return", result.type)))]
            case ast.Raise(ast.Call(kind, args, [])):
                return [self.failure(self.outside(kind), args)]
            case ast.Raise(ast.expr() as kind):
                return [self.failure(self.outside(kind), [])]
            case ast.Assert(test, message):
                failed = scalars.negation(self.test(test))
                failure = self.failure(AssertionError, [message] if message else [])
                return [ir.If(failed, (failure,))] * __debug__
            case ast.Break() | ast.Return():
                reason = "it leaves the loop early, which makes each iteration wait for all before"
                raise CannotLower(reason, "count or flag the elements, and test after the loop")
        raise CannotLower("this statement cannot run inside a compiled loop", MOVE_OUT)

    def failure(self, error: Any, args: list[ast.expr]) -> ir.Fail:
        if not (isinstance(error, type) and issubclass(error, Exception)):
            raise CannotLower("it raises something other than an exception class", "raise one")
        texts = (str(a.value) if isinstance(a, ast.Constant) else ast.unparse(a) for a in args)
        entry = error, ", ".join(texts)
        if entry not in self.unit.errors:
            self.unit.errors.append(entry)
        self.certain = False
        return ir.Fail(self.unit.errors.index(entry))

    def branch(self, test: ir.Expr, body: list[ast.stmt], otherwise: list[ast.stmt]) -> Nodes:
        if isinstance(test, ir.Constant):
            return list(self.block(body if test.value else otherwise))
        variables = self.variables
        before, was_certain, self.certain = variables.state(), self.certain, False
        first = self.block(body)
        after_first, (variables.known, variables.arrays) = variables.state(), before
        second = self.block(otherwise)
        variables.merge(test, *after_first)
        jumps = any(isinstance(n, ir.Jump | ir.Fail) for n in ir.walk(*first, *second))
        self.certain = was_certain and not jumps
        return [ir.If(test, first, second)]

    def forget(self, loop: ast.stmt) -> None:
        nodes = list(ast.walk(loop))
        updates = {id(node.target) for node in nodes if isinstance(node, ast.AugAssign)}
        stores = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        rebound = {n.id for n in stores if isinstance(n, ast.Name) and id(n) not in updates}
        updated = set()
        for node in stores:
            while isinstance(node, ast.Subscript):
                node = node.value
            updated |= names_in(node)
        self.variables.forget(rebound, updated)

    def repeated(self, loop: Any, head: Callable[[], Nodes], level: int, certain: bool) -> Any:
        outer, at_start = (self.level, self.certain, self.loops), dict(self.variables.arrays)
        self.level, self.certain, self.loops = level, certain, self.loops + 1
        try:
            nodes = (*head(), *self.block(loop.body))
        finally:
            self.level, self.certain, self.loops = outer
        self.variables.leave_loop(at_start)
        self.forget(loop)
        self.certain &= not any(isinstance(n, ir.Fail) for n in ir.walk(*nodes))
        return nodes

    def inner_loop(self, node: ast.For) -> Nodes:
        found = self.iteration(node.target, node.iter)
        start, stop, step, bind = found.start, found.stop, found.step, found.bind
        if isinstance(start, ir.Constant) and isinstance(stop, ir.Constant):
            counts = range(start.value, stop.value, step)  # type: ignore[arg-type]
            if len(counts) <= _LONGEST_UNROLLED and not contains(node, ast.Break, ast.Continue):
                return [n for k in counts for n in (*bind(constant(k)), *self.block(node.body))]
        self.forget(node)
        counter = self.counter(start, stop)
        certain = self.certain and not contains(node, ast.Break)
        body = self.repeated(node, lambda: bind(counter), counter.level, certain)
        return [ir.For(counter.level, start, stop, step, body, self.certain)]

    def counter(self, start: ir.Expr, stop: ir.Expr) -> ir.Counter:
        variables, self.levels = self.variables, self.levels + 1
        is_static = variables.is_static(start) and variables.is_static(stop)
        if self.level in variables.dynamic_levels or not is_static:
            variables.dynamic_levels.add(self.levels)
        return ir.Counter("int", self.levels)

    def iteration(self, target: ast.expr, node: ast.expr) -> _Iteration:
        """The range of an inner loop, and what binds its variables."""
        is_call = isinstance(node, ast.Call) and all(k.arg == "strict" for k in node.keywords)
        function = self.outside(node.func) if is_call else None  # type: ignore[attr-defined]
        args, targets = getattr(node, "args", []), getattr(target, "elts", [])
        if (function is range or function is numba.prange) and 1 <= len(args) <= 3:
            values = [self.integer(arg) for arg in args]
            start, stop, step = [constant(0), *values, constant(1)][len(values) > 1 :][:3]
            if not (isinstance(step, ir.Constant) and step.value):
                raise CannotLower("an inner loop's step is not a literal number", "write one")
            ends = as_type(start, "int"), as_type(stop, "int")
            return _Iteration(*ends, int(step.value.real), lambda k: self.assign(target, k))
        if function is reversed and len(args) == 1:
            inner = self.iteration(target, args[0])
            if abs(inner.step) == 1:
                first, end = (rows.shifted(e, -inner.step) for e in (inner.stop, inner.start))
                return _Iteration(first, end, -inner.step, inner.bind)
        elif function is enumerate and len(args) == 1 and len(targets) == 2:
            inner = self.iteration(targets[1], args[0])
            if inner.step == 1 and self.variables.is_static(inner.start):

                def bind(k: ir.Expr) -> Nodes:
                    return self.assign(targets[0], rows.subtract(k, inner.start)) + inner.bind(k)

                return replace(inner, bind=bind)
        elif function is zip and len(args) == len(targets) > 0:
            parts = [*map(self.iteration, targets, args)]
            if len({(part.start, part.stop, part.step) for part in parts}) == 1:
                return replace(parts[0], bind=lambda k: [n for p in parts for n in p.bind(k)])
        else:
            return self.items(target, self.value(node))
        raise CannotLower("this way to iterate is not supported in an inner loop", INNER_LOOP)

    def items(self, target: ast.expr, value: Value) -> _Iteration:
        # The items are read as the loop comes to them, so nothing that they depend on may change.
        if isinstance(value, Row):
            name = self.variables.temporary()
            self.before(self.variables.bind(name, value) if value.kind is not Kind.VIEW else [])
            row = value if value.kind is Kind.VIEW else self.variables.read(name)
            length = constant(len(value.items))
            span = Span(constant(0), length, lambda k: self.subscript(row, [k]))
        else:
            span = self.span(value)
        if any(isinstance(n, str) or n in self.unit.written for n in rows.depends_on(value)):
            raise CannotLower("an inner loop runs over values that the loop computes", INNER_LOOP)
        return _Iteration(span.start, span.stop, 1, lambda k: self.assign(target, span.at(k)))

    def before(self, nodes: Nodes) -> None:
        if self.prelude is None:
            reason = "a sum or a call stands in `and`, `or`, `... if ... else` or a while's test"
            raise CannotLower(reason, "put it in a variable first")
        self.prelude += nodes

    def total(self, terms: Span) -> ir.Expr:
        variables, counter = self.variables, self.counter(terms.start, terms.stop)
        outer_level, self.level = self.level, counter.level
        try:
            term = rows.elementwise(lambda number: number, terms).at(counter)  # type: ignore[union-attr]
        finally:
            self.level = outer_level
        name = variables.temporary()
        self.before(variables.bind(name, as_type(constant(0), term.type)))
        variables.changed(name)
        body = variables.bind(name, rows.add(variables.number(name), term))
        self.before([ir.For(counter.level, terms.start, terms.stop, 1, (*body,), self.certain)])
        return variables.number(name)

    def total_of_generator(self, node: Any) -> ir.Expr:
        name = self.variables.temporary()
        self.locals.add(name)
        body: Any = ast.AugAssign(ast.Name(name, ast.Store()), ast.Add(), node.elt)
        for part in reversed(node.generators):
            for test in reversed(part.ifs):
                body = ast.If(test, [ast.copy_location(body, node)], [])
            body = ast.For(part.target, part.iter, [ast.copy_location(body, node)], [])
        start = self.variables.bind(name, constant(0))
        self.before([*start, *self.block([ast.copy_location(body, node)])])
        return self.variables.number(name)

    def call_of_user(self, node: ast.Call, function: FunctionType, args: Any, keywords: Any) -> Any:
        is_ignored = node is self.ignored_call
        value = helpers.call(self, node, function, args, keywords)
        if value is None and not is_ignored:
            raise CannotLower(f"{function.__name__} returns nothing", "return a number")
        return value


def _is_python(function: Any) -> bool:
    return isinstance(getattr(function, "py_func", function), FunctionType)


def _same(target: ast.expr, value: ast.expr) -> bool:
    return ast.dump(target).replace("Store()", "Load()") == ast.dump(value)
