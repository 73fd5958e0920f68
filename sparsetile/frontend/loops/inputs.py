"""Evaluate what an explicit loop takes in, and what the functions that it calls take in.

A helper's globals, closure, attributes and defaults join the loop's own operands. So they are read
anew each time that the loop is queued, and a new number compiles nothing.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from numba.extending import is_jitted

from sparsetile.frontend.interpreter import callees, lookups
from sparsetile.frontend.interpreter.expressions import Evaluator, evaluator
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.loops.headers import with_private_generators
from sparsetile.frontend.loops.hoisting import Hoister, Member
from sparsetile.frontend.source import names_in, root_of
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable, OutOfDate
from sparsetile.runtime.inert import is_stored_attribute


class Unavailable(NamedTuple):
    """Stands for an operand that could not be evaluated. That only matters if it is used."""

    reason: str
    needs_python: bool


@dataclass(frozen=True, eq=False)
class HelperForm:
    callee: callees.Callee
    body: list[ast.stmt]
    operands: list[Evaluator]
    roots: list[str]
    captured: frozenset[str]
    """The variables of the loop that it closes over."""


class Helper(NamedTuple):
    form: HelperForm
    first: int
    """The number of its first operand. Its defaults follow its operands."""
    defaults: tuple[str, ...]


def evaluators(scope: Scope, nodes: list[ast.expr]) -> list[Evaluator]:
    def member(node: Member) -> Evaluator:
        base = evaluator(scope, node.value)

        def evaluate(frame: Frame) -> Any:
            holder = base(frame)
            if type(holder) is not ModuleType and not is_stored_attribute(holder, node.attr):
                return None
            return lookups.attribute(frame, holder, node.attr)

        return evaluate

    return [member(n) if isinstance(n, Member) else evaluator(scope, n) for n in nodes]


def evaluated(
    frame: Frame, operands: list[Evaluator], loop_cells: Mapping[int, str]
) -> tuple[list[Any], list[str]]:
    """The values of all operands, and the names that the helpers' ones start from.

    `loop_cells` has the name of each cell that the loop assigns to, by its identity.
    """
    values, roots = [_value(frame, operand) for operand in operands], list[str]()
    helpers: dict[FunctionType, Helper | Unavailable] = {}
    for number, value in enumerate(values):  # it grows on the way
        if not callable(value) or is_jitted(value):
            continue
        if isinstance(getattr(type(value), "py_func", None), property):  # a decorated function
            value = value.py_func
        if callees.is_of_the_user(value):
            if value not in helpers:
                helpers[value] = _helper(frame, value, loop_cells, values, roots)
            values[number] = helpers[value]
    return values, roots


def _value(frame: Frame, operand: Evaluator) -> Any:
    try:
        return operand(frame)
    except OutOfDate:
        raise
    except NotTileable as refusal:
        return Unavailable(str(refusal), isinstance(refusal, NeedsPython))


def _helper(
    frame: Frame,
    function: FunctionType,
    loop_cells: Mapping[int, str],
    values: list[Any],
    roots: list[str],
) -> Helper | Unavailable:
    try:
        callee = callees.current_callee(frame, function)
    except NotTileable as refusal:
        return Unavailable(str(refusal), False)
    captured = frozenset(filter(None, (loop_cells.get(id(c)) for c in function.__closure__ or ())))
    if captured not in callee.derived:
        callee.derived[captured] = _form(callee, captured)
    form, defaults = callee.derived[captured], callees.defaults_of(frame, function)
    helper = Helper(form, len(values), tuple(defaults))
    with callees.inside(frame, function, {}):
        values += [_value(frame, operand) for operand in form.operands]
    values += defaults.values()
    roots += *form.roots, *defaults
    return helper


def _form(callee: callees.Callee, captured: frozenset[str]) -> HelperForm:
    body = with_private_generators(callee.scope.source.tree.body)
    assigned = names_in(*body, context=ast.Store) | callee.signature.parameters.keys() | captured
    hoister = Hoister(body, assigned)
    operands = evaluators(callee.scope, hoister.operands)
    return HelperForm(callee, hoister.body, operands, [*map(root_of, hoister.operands)], captured)
