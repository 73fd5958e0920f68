"""The variables that an explicit loop only folds terms into."""

import ast
from typing import Any, NamedTuple

import numpy as np

from sparsetile.kernels import scalar_types as types

_UPWARD, _DOWNWARD = (ast.Gt, ast.GtE), (ast.Lt, ast.LtE)
_ONE = ast.Constant(1)
_EXTREMES: dict[str, Any] = {"max": max, "min": min, "maximum": np.maximum, "minimum": np.minimum}


class Fold(NamedTuple):
    name: str
    kind: str
    """A kind of `ir.Reduction`; or "True" or "False", for a flag that the loop sets to that."""
    term: ast.expr


def reduction_of(statement: ast.stmt) -> Fold | None:
    match statement:
        case ast.AugAssign(ast.Name(name), ast.Add(), term):
            return Fold(name, "sum", term)
        case ast.AugAssign(ast.Name(name), ast.Sub(), term):
            return Fold(name, "sum", ast.UnaryOp(ast.USub(), term))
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
                    return Fold(name, kind, second)
                if _is_name(second, name):  # this way round, Python takes a NaN
                    return Fold(name, kind[:3] + "imum", first)
        case ast.If(ast.Compare(left, [op], [right]), [ast.Assign([ast.Name(name)], term)], []):
            is_mirrored = _is_name(left, name)
            tested, bound = (right, left) if is_mirrored else (left, right)
            is_order = isinstance(op, _UPWARD + _DOWNWARD)
            if is_order and _is_name(bound, name) and ast.dump(tested) == ast.dump(term):
                return Fold(name, "max" if isinstance(op, _UPWARD) != is_mirrored else "min", term)
    return None


def _is_name(node: ast.expr, name: str) -> bool:
    return isinstance(node, ast.Name) and node.id == name


def reductions(body: list[ast.stmt]) -> dict[str, str]:
    """The kind of each name that the body folds terms into, and never uses otherwise."""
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
    return {
        name: min(kind) for name, kind in kinds.items() if len(kind) == 1 and name not in others
    }


def kernel_kind(kind: str) -> str:
    """A flag counts how often it is set."""
    return "sum" if kind in ("True", "False") else kind


def widest(term_type: str, kind: str) -> str:
    """The type in which a reduction adds up, whatever the type of its first value."""
    if kernel_kind(kind) != "sum":
        return types.stored(term_type)
    return {"f": "float64", "c": "complex128"}.get(types.dtype_of(term_type).kind, "int64")


def result(partials: np.ndarray, kind: str, term_type: str, start: Any) -> Any:
    """The variable after the loop, from the partial result of each batch."""
    if kind in ("True", "False"):
        return kind == "True" if partials.any() else start
    if kind == "sum":
        total = partials.sum()
        term_type = types.promoted(term_type, types.NAME_OF_CLASS[type(start)], "int")
    else:
        total = partials.max() if kind.startswith("max") else partials.min()
    is_python = term_type in types.PYTHON_TYPES
    total = total.astype(types.dtype_of(term_type))
    total = total.item() if is_python else total
    if kind == "sum":
        return start + total
    return _EXTREMES[kind](start, total)
