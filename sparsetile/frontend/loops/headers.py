"""Rewrite a loop over arrays, such as `for a, b in edges`, as a loop over a range."""

import ast
import builtins
import copy
from typing import Any, NamedTuple

from sparsetile.frontend.source import names_in

_RANGES = "range", "prange"
_POSITION = "0_position"


class Counted(NamedTuple):
    loop: ast.For
    """Its target is a name, and its body begins by binding the user's targets."""
    sequences: list[ast.expr]
    """What the user's loop runs over. All must turn out to be arrays."""
    is_reversed: bool
    built_ins: list[tuple[ast.expr, Any]]
    """The names that are taken for `zip` and its kin, with what each must be."""


def is_private(name: str) -> bool:
    """Whether the compiler made this name up."""
    return name[0].isdigit()


def _called(node: ast.expr) -> str:
    is_call = isinstance(node, ast.Call) and not any(k.arg != "strict" for k in node.keywords)
    return ast.unparse(node.func).rpartition(".")[2] if is_call else ""  # type: ignore[attr-defined]


def is_range(node: ast.expr) -> bool:
    if _called(node) == "reversed" and len(args := node.args) == 1:  # type: ignore[attr-defined]
        return is_range(args[0])
    return _called(node) in _RANGES


def counted(node: ast.For) -> Counted | None:
    loop = copy.copy(node)
    loop.body = with_private_generators(node.body)
    if is_range(node.iter):
        return Counted(loop, [], False, []) if isinstance(node.target, ast.Name) else None
    target, source, variable, is_reversed = node.target, node.iter, _POSITION, False
    match _called(source), target, getattr(source, "args", None):
        case "enumerate", ast.Tuple([ast.Name(name), inner]), [argument]:
            target, source, variable = inner, argument, name
        case "reversed", _, [argument]:
            source, is_reversed = argument, True
    pairs = [(target, source)]
    match _called(source), target, getattr(source, "args", []):
        case "zip", ast.Tuple(targets), args if len(targets) == len(args) and not is_reversed:
            pairs = list(zip(targets, args, strict=True))
    sequences = [sequence for _, sequence in pairs]
    if not all(isinstance(s, ast.Name | ast.Attribute | ast.Subscript) for s in sequences):
        return None
    if names_in(*sequences) & names_in(node, context=ast.Store):
        return None
    loop.target = ast.Name(variable, ast.Store())
    for target, sequence in reversed(pairs):
        item = ast.Subscript(sequence, ast.Name(variable, ast.Load()), ast.Load())
        loop.body.insert(0, ast.copy_location(ast.Assign([target], item), node))
    calls = (c for c in (node.iter, source) if isinstance(c, ast.Call))
    built_ins = [(call.func, getattr(builtins, _called(call))) for call in calls]
    return Counted(ast.fix_missing_locations(loop), sequences, is_reversed, built_ins)


def with_private_generators(body: list[ast.stmt]) -> list[ast.stmt]:
    """A copy in which the variables of comprehensions have names of their own."""
    body = copy.deepcopy(body)
    nodes = [node for statement in body for node in ast.walk(statement)]
    for number, node in enumerate(reversed(nodes)):
        if isinstance(node, ast.GeneratorExp | ast.ListComp):
            own = names_in(*(part.target for part in node.generators))
            outer = set(map(id, ast.walk(node.generators[0].iter)))
            for name in ast.walk(node):
                if isinstance(name, ast.Name) and name.id in own and id(name) not in outer:
                    name.id = f"{number}_in_{name.id}"
    return body
