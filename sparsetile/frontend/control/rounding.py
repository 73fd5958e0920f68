"""Whether NumPy would go on giving the kernels' bits, in iterations that have not been seen.

The kernels that a loop has queued tell how they round. The text must tell the rest: what the first
iterations may have skipped, and what changes from one iteration to the next.
"""

import ast
from typing import Any

import numpy as np

from sparsetile.frontend.source import contains, names_in
from sparsetile.kernels.chain import CORRECTLY_ROUNDED
from sparsetile.kernels.ir.scalar_types import UFUNCS
from sparsetile.runtime.session import Session
from sparsetile.runtime.survey import Survey

_ROUNDED_ALIKE = {"norm", "dot", "vdot", "abs", "sqrt", "sum", "max", "min", "copy", "float", "len"}
_BRANCHES = ast.If, ast.For, ast.While, ast.IfExp
_COMPLEX = complex, np.complex64, np.complex128
_INEXACT = {*UFUNCS.values()} - CORRECTLY_ROUNDED - {"fabs"}


def keeps_bits(session: Session, is_text_alike: bool, survey: Survey) -> bool:
    """Whether plain Python may take over, for all that the guarantee of the same bits says."""
    if session.depends_on_sums or not session.emitted:
        return True
    # NumPy rounds complex products in its own way.
    is_complex = any(getattr(kind, "type", kind) in _COMPLEX for kind in survey.kinds)
    return session.rounds_as_numpy and is_text_alike and not is_complex


def may_round_otherwise(function: ast.AST) -> bool:
    """Of a callee. Its calls count only by name: most are checks, which come to no kernel."""
    return any(
        (getattr(node, "attr", None) or getattr(node, "id", None)) in _INEXACT
        or _is_complex(node)
        or not (_is_rounded_alike(node) or (isinstance(node, ast.Call) and not _is_product(node)))
        for node in ast.walk(function)
    )


def _is_product(call: ast.Call) -> bool:
    return getattr(call.func, "attr", None) == "dot"


def rounds_alike(loop: ast.AST) -> bool:
    nodes, rebound = list(ast.walk(loop)), names_in(loop, context=ast.Store)
    if any(_is_complex(node) or names_in(*_choices(node)) & rebound for node in nodes):
        return False
    skips = contains(loop, ast.Continue)
    optional = (n for n in nodes[1:] if skips or isinstance(n, _BRANCHES))
    stored = (value for part in optional for node in ast.walk(part) for value in _stored(node))
    return all(_is_rounded_alike(node) for value in stored for node in ast.walk(value))


def _is_complex(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) is complex


def _choices(node: ast.AST) -> list[ast.expr]:
    """The operands whose values choose an operation."""
    match node:
        case ast.Call(ast.Name() | ast.Subscript() as function):
            return [function]
        case ast.BinOp(_, ast.Pow(), exponent) | ast.AugAssign(_, ast.Pow(), exponent):
            return [exponent]
    return []


def _stored(node: ast.AST) -> list[Any]:
    """The parts of a statement whose results are kept."""
    match node:
        case ast.Assign() | ast.AugAssign() | ast.AnnAssign() | ast.IfExp():
            return [node]
        case ast.Expr(ast.Call(ast.Attribute(_, "append"), arguments)):
            return arguments
        case ast.Expr(ast.Call(ast.Attribute()) as call):
            return [call]
    return []


def _is_rounded_alike(node: ast.AST) -> bool:
    match node:
        case ast.BinOp(ast.BinOp(), ast.MatMult()) | ast.Call(ast.Attribute(ast.BinOp(), "dot")):
            return False  # perhaps a scaled matrix
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)):
            return name in _ROUNDED_ALIKE
        case ast.BinOp(_, ast.Pow(), exponent) | ast.AugAssign(_, ast.Pow(), exponent):
            return getattr(exponent, "value", None) in (2, 0.5)
    return not isinstance(node, ast.Call)
