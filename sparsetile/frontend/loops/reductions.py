"""The variables that an explicit loop only folds terms into."""

import ast
import copy
from typing import Any, NamedTuple

import numpy as np

_UPWARD, _DOWNWARD = (ast.Gt, ast.GtE), (ast.Lt, ast.LtE)
_ELEMENT = "0_element"
_ONE = ast.Constant(1)
EXTREMES: dict[str, Any] = {"max": max, "min": min, "maximum": np.maximum, "minimum": np.minimum}


class Fold(NamedTuple):
    name: str
    kind: str
    """A kind of `ir.Reduction`; or "True" or "False", for a flag that the loop sets to that."""
    term: ast.expr
    is_reversed: bool = False
    """Whether it is `s -= term`, or `m = max(term, m)`."""
    function: ast.expr | None = None
    """What is taken for `max` or one of its kin, by its name."""
    wins_ties: bool = False


def reduction_of(statement: ast.stmt) -> Fold | None:
    match statement:
        case ast.AugAssign(ast.Name(name), ast.Add() | ast.Sub() as sign, term):
            return Fold(name, "sum", term, isinstance(sign, ast.Sub))
        case ast.Assign([ast.Name(name)], ast.Constant(bool(flag))):
            return Fold(name, str(flag), _ONE)
        case ast.Assign([ast.Name(name)], ast.BinOp(left, op, right)):
            if isinstance(op, ast.Add) and _is_name(right, name):
                left, right = right, left
            if _is_name(left, name):
                return reduction_of(ast.AugAssign(ast.Name(name), op, right))
        case ast.Assign([ast.Name(name)], ast.Call(function, [first, second], [])):
            text = getattr(function, "text", None) or getattr(function, "id", None)
            kind = (text or getattr(function, "attr", "")).rpartition(".")[2]
            if text in ("max", "min") or kind in ("maximum", "minimum"):
                if _is_name(first, name):
                    return Fold(name, kind, second, False, function)
                if _is_name(second, name):
                    return Fold(name, kind, first, text in ("max", "min"), function, True)
        case ast.If(ast.Compare(left, [op], [right]), [ast.Assign([ast.Name(name)], term)], []):
            is_mirrored = _is_name(left, name)
            tested, bound = (right, left) if is_mirrored else (left, right)
            is_order = isinstance(op, _UPWARD + _DOWNWARD)
            if is_order and _is_name(bound, name) and ast.dump(tested) == ast.dump(term):
                kind = "max" if isinstance(op, _UPWARD) != is_mirrored else "min"
                return Fold(name, kind, term, wins_ties=isinstance(op, ast.GtE | ast.LtE))
    return None


def extreme_of_element(statement: ast.stmt) -> tuple[ast.expr, Fold] | None:
    """The target and the fold of `m[k] = max(m[k], term)`, in any spelling that a variable has."""
    match statement:
        case ast.Assign([ast.Subscript() as target], ast.Call()) | ast.If(
            _, [ast.Assign([ast.Subscript() as target])], []
        ):
            pass
        case _:
            return None
    whole = isinstance(target.slice, ast.Slice) and ast.dump(target.slice) == "Slice()"
    spellings = {_as_read(target), _as_read(target.value if whole else target)}

    def as_variable(node: Any) -> Any:
        if isinstance(node, ast.expr) and _as_read(node) in spellings:
            return ast.Name(_ELEMENT)
        if isinstance(node, list):
            return [*map(as_variable, node)]
        if not isinstance(node, ast.Assign | ast.If | ast.Compare) and node is not outer_call:
            return node
        node = copy.copy(node)
        for name, part in ast.iter_fields(node):
            setattr(node, name, as_variable(part))
        return node

    outer_call = statement.value if isinstance(statement, ast.Assign) else statement
    found = reduction_of(as_variable(statement))
    is_extreme = found and found.kind in EXTREMES and not _is_name(found.term, _ELEMENT)
    return (target, found) if found and is_extreme else None


def _as_read(node: ast.expr) -> str:
    return ast.dump(node).replace("Store()", "Load()")


def is_same(target: ast.expr, value: ast.expr) -> bool:
    return _as_read(target) == _as_read(value)


def _is_name(node: ast.expr, name: str) -> bool:
    return isinstance(node, ast.Name) and node.id == name


def reductions(body: list[ast.stmt]) -> list[str]:
    """The names that the body folds terms into, and never uses otherwise."""
    kinds: dict[str, set[str]] = {}
    others = set()

    def visit(node: ast.AST) -> None:
        if isinstance(node, ast.stmt) and (found := reduction_of(node)):
            kinds.setdefault(found.name, set()).add(found.kind)
            visit(found.term)
            return
        if isinstance(node, ast.Name):
            others.add(node.id)
        for child in ast.iter_child_nodes(node):
            visit(child)

    for statement in body:
        visit(statement)
    return [name for name, kind in kinds.items() if len(kind) == 1 and name not in others]
