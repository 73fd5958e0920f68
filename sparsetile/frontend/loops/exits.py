"""Rewrite the early exits that a kernel lacks, as assignments to flags and as branches."""

import ast
import copy
from typing import Any

from sparsetile.frontend.source import contains, names_in

_RESULT, _RETURNED = "0_in_result", "0_in_returned"


def always_leaves(body: list[ast.stmt]) -> bool:
    """Whether control cannot come to its end."""
    return any(
        isinstance(node, ast.Return | ast.Raise)
        or (isinstance(node, ast.If) and always_leaves(node.body) and always_leaves(node.orelse))
        or (
            isinstance(node, ast.While)
            and getattr(node.test, "value", None) is True
            and not contains(node, ast.Break)
        )
        for node in body
    )


def may_return_none(body: list[ast.stmt]) -> bool:
    nodes = (node for statement in body for node in ast.walk(statement))
    return not always_leaves(body) or any(
        isinstance(node, ast.Return | ast.Constant) and node.value is None for node in nodes
    )


def with_one_return(body: list[ast.stmt]) -> tuple[list[ast.stmt], ast.expr]:
    """A function's statements without any `return`, and its result. `body` is changed."""
    if not always_leaves(body):
        body.append(ast.copy_location(ast.Return(None), body[-1]))
    returns = [node for step in body for node in ast.walk(step) if isinstance(node, ast.Return)]
    if returns == body[-1:]:
        return body[:-1], returns[0].value or ast.Constant(None)
    lengths = {len(r.value.elts) if isinstance(r.value, ast.Tuple) else 0 for r in returns}
    count = lengths.pop() if len(lengths) == 1 else 0
    names = [f"{_RESULT}{k}" for k in range(count or 1)]

    def result(context: ast.expr_context) -> ast.expr:
        parts: list[ast.expr] = [ast.Name(name, context) for name in names]
        return ast.Tuple(parts, context) if count else parts[0]

    has_flag = False

    def rewritten(steps: list[ast.stmt], in_loop: bool) -> list[ast.stmt]:
        nonlocal has_flag
        at = next((k for k, step in enumerate(steps) if contains(step, ast.Return)), None)
        if at is None:
            return steps
        node: Any = steps[at]
        rest, new = steps[at + 1 :], [node]
        if isinstance(node, ast.Return):
            stored = ast.Assign([result(ast.Store())], node.value or ast.Constant(None))
            new = [stored, _set(_RETURNED, True), *[ast.Break()] * in_loop]
        elif isinstance(node, ast.If) and any(map(always_leaves, (node.body, node.orelse))):
            (node.orelse if always_leaves(node.body) else node.body).extend(rest)
            node.body, node.orelse = rewritten(node.body, in_loop), rewritten(node.orelse, in_loop)
        elif isinstance(node, ast.If | ast.For | ast.While):
            has_flag = True
            node.body = rewritten(node.body, in_loop or not isinstance(node, ast.If))
            node.orelse = rewritten(node.orelse, in_loop)
            leave: list[ast.stmt] = [ast.Break() if in_loop else ast.Pass()]
            new.append(ast.If(ast.Name(_RETURNED, ast.Load()), leave, rewritten(rest, in_loop)))
        return [*steps[:at], *(ast.copy_location(each, node) for each in new)]

    steps = rewritten(body, False)
    # The compiler cannot tell from a flag that the result is set on every path.
    starts = [_set(_RETURNED, False), *(_set(name, None) for name in names)]
    starts = [ast.copy_location(start, body[0]) for start in starts if has_flag or not returns]
    return starts + steps, result(ast.Load())


def without_else(loop: ast.For | ast.While, flag: str) -> list[ast.stmt]:
    """A loop and its `else` as two statements. `flag` names a variable that is False."""

    def flagged(steps: list[ast.stmt]) -> list[ast.stmt]:
        result: list[ast.stmt] = []
        for step in steps:
            if isinstance(step, ast.Break):
                result.append(ast.copy_location(_set(flag, True), step))
            if isinstance(step, ast.If):
                step.body = flagged(step.body)
            if isinstance(step, ast.If | ast.For | ast.While):
                step.orelse = flagged(step.orelse)
            result.append(step)
        return result

    # The compiler cannot tell from the flag that these are set on either way out.
    is_set = _set_before_leaving(loop.body, _assigned(loop.orelse))
    starts = [_set(name, None) for name in sorted(is_set - names_in(loop, context=ast.Load))]
    bare = copy.deepcopy(loop)
    bare.body, bare.orelse = flagged(bare.body), []
    otherwise = ast.If(ast.Name(flag, ast.Load()), [], loop.orelse)
    return [ast.copy_location(each, loop) for each in (*starts, bare, otherwise)]


def _assigned(steps: list[ast.stmt]) -> set[str]:
    targets = (t for step in steps if isinstance(step, ast.Assign) for t in step.targets)
    return names_in(*targets, context=ast.Store)


def _set_before_leaving(body: list[ast.stmt], names: set[str]) -> set[str]:
    """Those of the names that each `break` follows an assignment to, in its own block."""
    nodes = (node for step in body for node in ast.walk(step) if isinstance(node, ast.stmt))
    for block in [body, *(getattr(n, side, []) for n in nodes for side in ("body", "orelse"))]:
        for at, step in enumerate(block):
            if isinstance(step, ast.Break):
                names = names & _assigned(block[:at])
    return names


def _set(name: str, value: bool | None) -> ast.stmt:
    return ast.Assign([ast.Name(name, ast.Store())], ast.Constant(value))
