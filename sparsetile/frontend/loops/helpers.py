"""Calls of the user's own functions from an explicit loop.

A function of numbers is compiled once for each set of types. One that takes arrays, computes an
index or returns several values is written out where it is called.
"""

import ast
import inspect
from types import FunctionType
from typing import TYPE_CHECKING, Any

from sparsetile.errors import TilingError
from sparsetile.frontend.loops import rows
from sparsetile.frontend.loops.headers import with_private_generators
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Several, Value
from sparsetile.frontend.loops.scalars import constant
from sparsetile.frontend.source import Source, Unsupported, contains, names_in, source_of_helper
from sparsetile.kernels import ir
from sparsetile.kernels import scalar_types as types

if TYPE_CHECKING:
    from sparsetile.frontend.loops.statements import Lowering


def call(at: "Lowering", node: ast.Call, function: FunctionType, args: Any, keywords: Any) -> Any:
    """The value of the call, or None if the function returns nothing."""
    if function in at.unit.callers:
        raise CannotLower(f"{function.__name__} calls itself", "write it with a loop")
    try:
        source = source_of_helper(function)
    except TilingError as error:
        raise CannotLower(error.reason, error.remedy) from None
    bound = inspect.signature(function, follow_wrapped=False).bind(*args, **keywords)
    given = {
        name: at.variables.current(value) if isinstance(value, ir.Expr) else value
        for name, value in bound.arguments.items()
    }
    for name, parameter in bound.signature.parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            raise CannotLower(f"{function.__name__} takes *{name}", "name each parameter")
        if name not in given:
            given[name] = constant(parameter.default)
    at.unit.callers.append(function)
    try:
        if _is_written_out(at, source, given):
            return _written_out(at, node, source, given)
        return _compiled(at, source, given)
    finally:
        at.unit.callers.pop()


def _is_written_out(at: "Lowering", source: Source, given: dict[str, Value]) -> bool:
    *steps, last = source.tree.body
    numbers = [value for value in given.values() if isinstance(value, ir.Expr)]
    if len(numbers) < len(given):
        return True
    if not isinstance(last, ast.Return) or any(contains(step, ast.Return) for step in steps):
        return False
    are_integers = all(types.is_integer(number.type) for number in numbers)
    return isinstance(last.value, ast.Tuple) or (are_integers and at.prelude is not None)


def _compiled(at: "Lowering", source: Source, given: dict[str, Any]) -> ir.Call:
    unit, key = at.unit, (source.function, *(value.type for value in given.values()))
    if key not in unit.helper_slots:
        parameters = {name: ir.Local(value.type, f"0_{name}") for name, value in given.items()}
        inner = type(at)(unit, source, None, {})
        body = inner.lowered(with_private_generators(source.tree.body), dict(parameters))
        if not _always_returns(body):
            reason = "it may end without returning a number"
            raise Unsupported(source.tree, reason, "return one", source)
        result = inner.variables.types.get("return", "int")
        unit.helpers.append(ir.Helper(source.tree.name, tuple(parameters.values()), body, result))
        unit.helper_slots[key] = len(unit.helpers) - 1
    slot = unit.helper_slots[key]
    return ir.Call(unit.helpers[slot].type, slot, tuple(given.values()))


def _written_out(at: "Lowering", node: ast.Call, source: Source, given: dict[str, Value]) -> Any:
    variables, prefix = at.variables, at.variables.temporary() + "_"
    body = with_private_generators(source.tree.body)
    result = body.pop().value if isinstance(body[-1], ast.Return) else None  # type: ignore[attr-defined]
    if any(contains(step, ast.Return) for step in body):
        reason = f"{source.tree.name} takes an array, and returns from several places"
        raise CannotLower(reason, "give it one `return`, at its end")
    parts = [*body, *filter(None, [result])]
    own = names_in(*parts, context=ast.Store) | given.keys()
    for inner in (inner for part in parts for inner in ast.walk(part)):
        if isinstance(inner, ast.Name) and inner.id in own:
            inner.id = prefix + inner.id
    for name, value in given.items():
        if isinstance(value, Row) and value.kind is Kind.VIEW:
            variables.arrays[f"{prefix}{name}"] = value
        elif nodes := variables.bind(f"{prefix}{name}", value):
            at.before(nodes)

    outer, may_write = (at.source, at.locals), node is at.first_call
    is_unpacked = may_write and at.unpacks
    at.source, at.locals = source, {prefix + name for name in own}
    try:
        nodes = list(at.block(body))
        _check_effects(source, nodes, may_write, outer[1])
        if nodes:
            at.before(nodes)
        if isinstance(result, ast.Tuple) and is_unpacked:
            return Several([_as_result(at, at.value(part), prefix) for part in result.elts])
        return _as_result(at, result and at.value(result), prefix)
    finally:
        at.source, at.locals = outer


def _as_result(at: "Lowering", value: Any, prefix: str) -> Any:
    """A temporary array of the function's own is a new one for its caller."""
    first = value.items.flat[0] if isinstance(value, Row) and value.kind is Kind.VIEW else None
    if isinstance(first, ir.Local) and first.name.partition("_of_")[2].startswith(prefix):
        return Row(rows.mapped(at.variables.current, value.items))
    return value


def _check_effects(source: Source, nodes: list[ir.Node], may_write: bool, names: set[str]) -> None:
    """The body runs before the statement that calls it, which must not be able to tell."""
    for node in ir.walk(*nodes):
        if isinstance(node, ir.Store) and not may_write:
            reason = f"{source.tree.name} writes to an array in the middle of an expression"
            raise CannotLower(reason, "call it in a statement of its own")
        if isinstance(node, ir.Assign) and node.target.name.partition("_of_")[2] in names:
            reason = f"{source.tree.name} changes a temporary array of its caller"
            raise CannotLower(reason, "return a new array")


def _always_returns(body: tuple[ir.Node, ...]) -> bool:
    return any(
        isinstance(node, ir.Return | ir.Fail)
        or (
            isinstance(node, ir.If)
            and _always_returns(node.body)
            and _always_returns(node.otherwise)
        )
        or (isinstance(node, ir.While) and node.test == constant(True) and not _breaks(node.body))
        for node in body
    )


def _breaks(body: tuple[ir.Node, ...]) -> bool:
    return any(
        node == ir.Jump("break")
        or (isinstance(node, ir.If) and _breaks(node.body + node.otherwise))
        for node in body
    )
