"""Lower the statements of an explicit loop, and of the functions that it calls."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numba
from numba.extending import is_jitted

from sparsetile.frontend.loops import helpers, rows, scalars
from sparsetile.frontend.loops.assignments import Assignments, Nodes
from sparsetile.frontend.loops.expressions import MOVE_OUT
from sparsetile.frontend.loops.inputs import Helper
from sparsetile.frontend.loops.reductions import EXTREMES, Fold, reduction_of
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Span, Value
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.frontend.loops.subscripts import INNER_LOOP
from sparsetile.frontend.loops.tallies import Tallies
from sparsetile.frontend.loops.variables import Unit
from sparsetile.frontend.source import Unsupported, contains, names_in, subscripts_in
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable

_LONGEST_UNROLLED = 8
# How often nested loops may repeat a statement; and how often where a temporary row needs it.
_MOST_COPIES, _MOST_NEEDED_COPIES = 64, 1024


@dataclass(frozen=True)
class _Iteration:
    start: ir.Expr
    stop: ir.Expr
    step: int
    bind: Callable[[ir.Expr], Nodes]
    """Sets the loop's variables for one position."""


class Lowering(Assignments):
    def __init__(
        self, unit: Unit, body: helpers.Body, operands: list[Any], reductions: list[str] | None
    ) -> None:
        """A helper function has no reductions."""
        super().__init__(unit, body, operands, is_helper=reductions is None)
        self.reductions, self.tallies = reductions or [], Tallies()
        self.copies = 1
        self.levels = self.loops = 0
        self.unpacks = False
        self.ignored_call: ast.expr | None = None
        self.first_call: ast.expr | None = None
        """A call that the statement at hand makes before it reads or writes anything else."""

    def lowered(self, body: list[ast.stmt], given: dict[str, ir.Expr]) -> tuple[ir.Node, ...]:
        """Lower again and again, until the types and the written arrays are settled."""
        self.body.locals.update(names_in(*body, context=ast.Store), given)
        variables, unit, written_out = self.variables, self.unit, self.unit.written_out
        while True:
            before = variables.all_types(), set(unit.written), unit.largest_known
            self.levels, self.certain, self.copies, self.tallies = 0, True, 1, Tallies()
            unit.written_out = written_out
            variables.restart()
            try:
                head = [n for name, value in given.items() for n in variables.bind(name, value)]
                result = (*head, *self.block(body))
            except NotTileable:
                if before == (variables.all_types(), unit.written, unit.largest_known):
                    raise
            if before == (variables.all_types(), unit.written, unit.largest_known):
                return result

    def block(self, body: list[ast.stmt]) -> tuple[ir.Node, ...]:
        nodes: Nodes = []
        outer = self.prelude
        for statement in body:
            self.prelude = nodes
            try:
                nodes.extend(self.statement(statement))
            except (Unsupported, NeedsPython):
                raise
            except NotTileable as refusal:
                remedy = getattr(refusal, "remedy", "check the types and shapes in this statement")
                raise Unsupported(statement, str(refusal), remedy, self.body.source) from None
            finally:
                self.prelude = outer
        return tuple(nodes)

    def statement(self, node: ast.stmt) -> Nodes:
        if (found := reduction_of(node)) and found.name in self.reductions:
            return self.fold(found)
        self.unpacks = [*map(type, getattr(node, "targets", ()))] == [ast.Tuple]
        self.first_call = node.value if isinstance(node, ast.Assign | ast.Expr) else None
        match node:
            case ast.Pass() | ast.Expr(ast.Constant()):
                return []
            case ast.Expr(ast.Call(function) as call) if _is_helper(self.outside(function)):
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

    def fold(self, found: Fold) -> Nodes:
        if found.function and self.outside(found.function) is not EXTREMES[found.kind]:
            reason = f"`{found.name}` may carry a value from one iteration to the next"
            raise CannotLower(reason, "use Python's max and min, or NumPy's maximum and minimum")
        nodes, term = self.variables.hold(self.number(found.term))
        return [*nodes, *self.tallies.statements(found, term)]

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
        after_first = variables.state()
        variables.restore(before)
        second = self.block(otherwise)
        variables.merge(test, after_first)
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
        self.variables.forget(rebound, updated, self.types_in(loop))

    def types_in(self, loop: ast.stmt) -> dict[str, str]:
        """What an inner loop has assigned to each local, in all passes so far."""
        return self.variables.loop_types.setdefault(
            (self.body.source, loop.lineno, loop.col_offset), {}
        )

    def repeated(self, loop: Any, head: Callable[[], Nodes], level: int, certain: bool) -> Any:
        outer, at_start = (self.level, self.certain, self.loops), dict(self.variables.arrays)
        self.level, self.certain, self.loops = level, certain, self.loops + 1
        held = dict(self.variables.holds)
        self.variables.open_loops.append(self.types_in(loop))
        try:
            nodes = (*head(), *self.block(loop.body))
        finally:
            self.variables.open_loops.pop()
            self.level, self.certain, self.loops = outer
        self.variables.leave_loop(at_start)
        self.variables.may_also_hold(held)  # it may not go round at all
        self.forget(loop)
        self.certain &= not any(isinstance(n, ir.Fail) for n in ir.walk(*nodes))
        return nodes

    def inner_loop(self, node: ast.For) -> Nodes:
        found = self.iteration(node.target, node.iter)
        start, stop, step, bind = found.start, found.stop, found.step, found.bind
        if isinstance(start, ir.Constant) and isinstance(stop, ir.Constant):
            counts = range(start.value, stop.value, step)  # type: ignore[arg-type]
            if self.is_unrolled(node, len(counts[: _LONGEST_UNROLLED + 1])):
                outer, self.copies = self.copies, self.copies * len(counts)
                nodes = [n for k in counts for n in (*bind(constant(k)), *self.block(node.body))]
                self.copies = outer
                return nodes
        self.forget(node)
        counter = self.counter(start, stop)
        certain = self.certain and not contains(node, ast.Break)
        body = self.repeated(node, lambda: bind(counter), counter.level, certain)
        return [ir.For(counter.level, start, stop, step, body, self.certain)]

    def is_unrolled(self, loop: ast.For, count: int) -> bool:
        if count > _LONGEST_UNROLLED or contains(loop, ast.Break, ast.Continue):
            return False
        own, local_names = names_in(loop.target), self.body.locals
        is_needed = any(
            names_in(part.slice) & own and names_in(part.value) & local_names - own
            for part in subscripts_in(*loop.body)
        )
        return self.copies * count <= (_MOST_NEEDED_COPIES if is_needed else _MOST_COPIES)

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
            ends = scalars.fitted(start, "int"), scalars.fitted(stop, "int")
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
            if len({part.step for part in parts}) == 1:
                ends = rows.common_bounds(parts)  # type: ignore[arg-type]
                return _Iteration(
                    *ends, parts[0].step, lambda k: [n for p in parts for n in p.bind(k)]
                )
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

    def total(self, terms: Span, start: ir.Expr | None = None) -> ir.Expr:
        """Without a start, the sum has the type of its terms, even if there are none."""
        variables, counter = self.variables, self.counter(terms.start, terms.stop)
        outer_level, self.level = self.level, counter.level
        try:
            term = rows.elementwise(lambda number: number, terms).at(counter)  # type: ignore[union-attr]
        finally:
            self.level = outer_level
        name, first_type = variables.temporary(), types.alternatives(term.type)[0]
        self.before(variables.bind(name, start or as_type(constant(0), first_type)))
        variables.changed(name)
        while True:
            held, total = variables.holds[name], rows.add(variables.number(name), term)
            body = variables.bind(name, total)
            variables.holds[name] = types.union(held, total.type)
            if variables.holds[name] == held:
                break
        self.before([ir.For(counter.level, terms.start, terms.stop, 1, (*body,), self.certain)])
        return variables.number(name)

    def total_of_generator(self, node: Any) -> ir.Expr:
        name = self.variables.temporary()
        self.body.locals.add(name)
        body: Any = ast.AugAssign(ast.Name(name, ast.Store()), ast.Add(), node.elt)
        for part in reversed(node.generators):
            for test in reversed(part.ifs):
                body = ast.If(test, [ast.copy_location(body, node)], [])
            body = ast.For(part.target, part.iter, [ast.copy_location(body, node)], [])
        start = self.variables.bind(name, constant(0))
        self.before([*start, *self.block([ast.copy_location(body, node)])])
        return self.variables.number(name)

    def call_of_user(self, node: ast.Call, function: Any, args: Any, keywords: Any) -> Any:
        is_ignored = node is self.ignored_call
        value = helpers.call(self, node, function, args, keywords)
        if value is None and not is_ignored:
            raise CannotLower("a function returns nothing", "return a number")
        return value


def _is_helper(function: Any) -> bool:
    return isinstance(function, Helper) or is_jitted(function)


def _same(target: ast.expr, value: ast.expr) -> bool:
    return ast.dump(target).replace("Store()", "Load()") == ast.dump(value)
