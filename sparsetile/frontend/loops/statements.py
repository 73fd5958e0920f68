"""Lower the statements of an explicit loop, and of the functions that it calls."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numba

from sparsetile.frontend.loops import folds, helpers, optionals, rows, scalars
from sparsetile.frontend.loops.assignments import Nodes, assign, assign_all, update
from sparsetile.frontend.loops.calls import MOVE_OUT
from sparsetile.frontend.loops.exits import without_else
from sparsetile.frontend.loops.expressions import integer_of, number_of, outside, test_of, value_of
from sparsetile.frontend.loops.reductions import extreme_of_element, is_same, reduction_of
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Span, Value, View
from sparsetile.frontend.loops.scalars import constant
from sparsetile.frontend.loops.state import Lowering
from sparsetile.frontend.loops.subscripts import INNER_LOOP, known_length, subscript
from sparsetile.frontend.source import contains, names_in, subscripts_in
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
    mask: rows.Mask | None = None


def block(at: Lowering, body: list[ast.stmt]) -> tuple[ir.Node, ...]:
    nodes: Nodes = []
    for statement in body:
        try:
            with at.having(prelude=nodes):
                nodes.extend(_statement(at, statement))
        except NotTileable as refusal:
            if isinstance(refusal, NeedsPython) or getattr(refusal, "node", None):
                raise
            remedy = getattr(refusal, "remedy", "check the types and shapes in this statement")
            raise CannotLower(str(refusal), remedy, statement, at.body.source) from None
    return tuple(nodes)


def _statement(at: Lowering, node: ast.stmt) -> Nodes:
    if (found := reduction_of(node)) and found.name in at.reductions:
        return folds.into_variable(at, found)
    at.unpacks = [*map(type, getattr(node, "targets", ()))] == [ast.Tuple]
    at.first_call = node.value if isinstance(node, ast.Assign | ast.Expr) else None
    if isinstance(node, ast.Assign) and getattr(node.targets[0], "is_rebound", False):
        folds.check_same_type(at, node.targets[0], node.value)
    if (extreme := extreme_of_element(node)) and (nodes := folds.into_element(at, *extreme)):
        return nodes
    match node:
        case ast.Pass() | ast.Expr(ast.Constant()):
            return []
        case ast.Expr(ast.Call(function) as call) if helpers.is_helper(outside(at, function)):
            value = value_of(at, call)
            return (
                at.variables.hold(optionals.parts(value)[0])[0]
                if isinstance(value, ir.Expr)
                else []
            )
        case ast.Assign([ast.Subscript() as target], ast.BinOp(same, op, value)) if is_same(
            target, same
        ):
            return update(at, target, op, value)
        case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
            return assign_all(at, targets, [value_of(at, each) for each in values])
        case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
            return assign(at, target, value_of(at, value))
        case ast.Assign(targets, value):
            return assign_all(at, targets, [number_of(at, value)] * len(targets))
        case ast.AugAssign(target, op, value):
            return update(at, target, op, value)
        case ast.If(test, body, otherwise):
            return at.branch(
                test_of(at, test), lambda: block(at, body), lambda: block(at, otherwise)
            )
        case ast.For(_, _, _, []):
            return _inner_loop(at, node)
        case ast.For() | ast.While() if node.orelse:
            return list(block(at, without_else(node, at.named(constant(False)).id)))
        case ast.While(test, body, []):
            _forget(at, node)
            with at.having(prelude=None):
                condition = test_of(at, test)
            return [ir.While(condition, _repeated(at, node, list, at.level, False))]
        case ast.Continue() | ast.Break() if at.loops or isinstance(node, ast.Continue):
            at.certain = False
            return [ir.Jump(ast.unparse(node))]
        case ast.Return(ast.expr() as value) if at.variables.is_helper:
            result = optionals.required(number_of(at, value))
            return [ir.Return(types.cast(result, at.variables.widen("return", result.type)))]
        case ast.Raise(ast.Call(kind, args, [])):
            return [_failure(at, outside(at, kind), args)]
        case ast.Raise(ast.expr() as kind):
            return [_failure(at, outside(at, kind), [])]
        case ast.Assert(test, message):
            failed = scalars.negation(test_of(at, test))
            failure = _failure(at, AssertionError, [message] if message else [])
            return [ir.If(failed, (failure,))] * __debug__
        case ast.Break() | ast.Return():
            reason = "it leaves the loop early, which makes each iteration wait for all before"
            raise CannotLower(reason, "count or flag the elements, and test after the loop")
    raise CannotLower("this statement cannot run inside a compiled loop", MOVE_OUT)


def _failure(at: Lowering, error: Any, args: list[ast.expr]) -> ir.Fail:
    if not (isinstance(error, type) and issubclass(error, Exception)):
        raise CannotLower("it raises something other than an exception class", "raise one")
    texts = (str(a.value) if isinstance(a, ast.Constant) else ast.unparse(a) for a in args)
    entry = error, ", ".join(texts)
    if entry not in at.unit.errors:
        at.unit.errors.append(entry)
    at.certain = False
    return ir.Fail(at.unit.errors.index(entry))


def _forget(at: Lowering, loop: ast.stmt) -> None:
    """Drop what is known of the variables that an inner loop changes."""
    nodes = list(ast.walk(loop))
    updates = {id(node.target) for node in nodes if isinstance(node, ast.AugAssign)}
    stores = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    rebound = {n.id for n in stores if isinstance(n, ast.Name) and id(n) not in updates}
    updated = set()
    for node in stores:
        while isinstance(node, ast.Subscript):
            node = node.value
        updated |= names_in(node)
    at.variables.forget(rebound, updated, _types_in(at, loop))


def _types_in(at: Lowering, loop: ast.stmt) -> dict[str, str]:
    """What an inner loop has assigned to each local, in all passes so far."""
    return at.variables.loop_types.setdefault((at.body.source, loop.lineno, loop.col_offset), {})


def _repeated(at: Lowering, loop: Any, head: Callable[[], Nodes], level: int, certain: bool) -> Any:
    """The body of an inner loop that is not unrolled. `head` binds its variables."""
    at_start, held = dict(at.variables.arrays), dict(at.variables.holds)
    at.variables.open_loops.append(_types_in(at, loop))
    try:
        with at.having(level=level, certain=certain, loops=at.loops + 1):
            nodes = (*head(), *block(at, loop.body))
    finally:
        at.variables.open_loops.pop()
    at.variables.leave_loop(at_start)
    at.variables.may_also_hold(held)  # it may not go round at all
    _forget(at, loop)
    at.certain &= not any(isinstance(n, ir.Fail) for n in ir.walk(*nodes))
    return nodes


def _inner_loop(at: Lowering, node: ast.For) -> Nodes:
    found = _iteration(at, node.target, node.iter)
    start, stop, step, bind = found.start, found.stop, found.step, found.bind
    if isinstance(start, ir.Constant) and isinstance(stop, ir.Constant) and not found.mask:
        counts = range(start.value, stop.value, step)  # type: ignore[arg-type]
        if _is_unrolled(at, node, len(counts[: _LONGEST_UNROLLED + 1])):
            with at.having(copies=at.copies * len(counts)):
                return [n for k in counts for n in (*bind(constant(k)), *block(at, node.body))]
    _forget(at, node)
    counter = at.counter(start, stop)
    certain = at.certain and not contains(node, ast.Break)

    def head() -> Nodes:
        if found.mask is None:
            return bind(counter)
        is_left_out = scalars.negation(found.mask.at(counter))
        return at.branch(is_left_out, lambda: [ir.Jump("continue")]) + bind(counter)

    body = _repeated(at, node, head, counter.level, certain)
    return [ir.For(counter.level, start, stop, step, body, at.certain)]


def _is_unrolled(at: Lowering, loop: ast.For, count: int) -> bool:
    if count > _LONGEST_UNROLLED or contains(loop, ast.Break, ast.Continue):
        return False
    own, local_names = names_in(loop.target), at.body.locals
    is_needed = any(
        names_in(part.slice) & own and names_in(part.value) & local_names - own
        for part in subscripts_in(*loop.body)
    )
    return at.copies * count <= (_MOST_NEEDED_COPIES if is_needed else _MOST_COPIES)


def _iteration(at: Lowering, target: ast.expr, node: ast.expr) -> _Iteration:
    """The range of an inner loop, and what binds its variables."""
    is_call = isinstance(node, ast.Call) and all(k.arg == "strict" for k in node.keywords)
    function = outside(at, node.func) if is_call else None  # type: ignore[attr-defined]
    args, targets = getattr(node, "args", []), getattr(target, "elts", [])
    if (function is range or function is numba.prange) and 1 <= len(args) <= 3:
        values = [integer_of(at, arg) for arg in args]
        start, stop, step = [constant(0), *values, constant(1)][len(values) > 1 :][:3]
        if not (isinstance(step, ir.Constant) and step.value):
            raise CannotLower("an inner loop's step is not a literal number", "write one")
        ends = scalars.fitted(start, "int"), scalars.fitted(stop, "int")
        return _Iteration(*ends, int(step.value.real), lambda k: assign(at, target, k))
    if function is reversed and len(args) == 1:
        inner = _iteration(at, target, args[0])
        if abs(inner.step) == 1:
            first, end = (rows.shifted(e, -inner.step) for e in (inner.stop, inner.start))
            return _Iteration(first, end, -inner.step, inner.bind, inner.mask)
    elif function is enumerate and len(args) == 1 and len(targets) == 2:
        inner = _iteration(at, targets[1], args[0])
        if inner.step == 1 and at.variables.is_static(inner.start) and not inner.mask:

            def bind(k: ir.Expr) -> Nodes:
                return assign(at, targets[0], rows.subtract(k, inner.start)) + inner.bind(k)

            return replace(inner, bind=bind)
    elif function is zip and len(args) == len(targets) > 0:
        parts = [_iteration(at, *pair) for pair in zip(targets, args, strict=True)]
        if len({part.step for part in parts}) == 1:
            ends = rows.common_bounds(parts)  # type: ignore[arg-type]
            mask = rows.common_mask([part.mask for part in parts])
            return _Iteration(
                *ends, parts[0].step, lambda k: [n for p in parts for n in p.bind(k)], mask
            )
    else:
        return _items(at, target, value_of(at, node))
    raise CannotLower("this way to iterate is not supported in an inner loop", INNER_LOOP)


def _items(at: Lowering, target: ast.expr, value: Value) -> _Iteration:
    # The items are read as the loop comes to them, so nothing that they depend on may change.
    if isinstance(value, Span):
        span = value
    elif isinstance(value, Row):
        name = at.variables.temporary()
        at.before(at.variables.bind(name, value) if value.kind is not Kind.VIEW else [])
        row = value if value.kind is Kind.VIEW else at.variables.read(name)
        span = Span(constant(0), constant(len(value.items)), lambda k: subscript(at, row, [k]))
    elif isinstance(value, View) and (length := known_length(at, value)) is not None:
        span = Span(constant(0), constant(length), lambda k: subscript(at, value, [k]))
    else:
        raise CannotLower("an inner loop runs over a whole array, or a temporary one", INNER_LOOP)
    if any(isinstance(n, str) or n in at.unit.written for n in rows.depends_on(value)):
        raise CannotLower("an inner loop runs over values that the loop computes", INNER_LOOP)
    return _Iteration(span.start, span.stop, 1, lambda k: assign(at, target, span.at(k)), span.mask)
