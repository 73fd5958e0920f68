"""Calls of the user's own functions from an explicit loop.

A function of numbers is compiled once for each set of types. One that takes arrays, computes an
index, meets None or returns several values is inlined ("written out") where it is called.
"""

import ast
import copy
import inspect
from dataclasses import replace
from typing import Any, NamedTuple

from numba.extending import is_jitted

from sparsetile.frontend.interpreter import callees
from sparsetile.frontend.loops import exits, jitted, optionals, rows, scalars
from sparsetile.frontend.loops.accumulators import Extremum
from sparsetile.frontend.loops.headers import with_private_generators
from sparsetile.frontend.loops.inputs import Helper
from sparsetile.frontend.loops.optionals import Optional
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Several, Value, View
from sparsetile.frontend.loops.scalars import constant
from sparsetile.frontend.loops.state import OUTER, Body, Lowering
from sparsetile.frontend.loops.variables import Variables
from sparsetile.frontend.source import Source, contains, names_in
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable

# A tree of calls that is written out grows exponentially with its depth.
_MOST_WRITTEN_OUT, _MOST_WRITTEN_OUT_BY_CHOICE = 512, 32


class Outer(NamedTuple):
    """An argument that is an operand of the loop, and may be an object."""

    number: int
    text: str


def is_helper(function: Any) -> bool:
    return isinstance(function, Helper) or is_jitted(function)


def call(at: Lowering, node: ast.Call, function: Any, args: Any, keywords: Any) -> Any:
    if function in at.callers:
        raise CannotLower("a function calls itself", "write it with a loop")
    lower = _python if isinstance(function, Helper) else _under_numba
    with at.having(callers=(*at.callers, function)):
        return lower(at, node, function, args, keywords)


def _python(at: Lowering, node: ast.Call, helper: Helper, args: Any, keywords: Any) -> Any:
    form, first_default = helper.form, helper.first + len(helper.form.inputs.operands)
    defaults = {
        name: Outer(first_default + k, f"`{name}`") for k, name in enumerate(helper.defaults)
    }
    bound = callees.bound(form.callee, [None] * helper.is_method + args, keywords, defaults)
    if helper.is_method and next(iter(bound)) not in form.objects:
        raise CannotLower("a method assigns to its `self`", "use another name")
    given = {
        name: at.as_value(at.outer_operand(v.number), v.text) if isinstance(v, Outer) else v
        for name, v in bound.items()
        if name not in form.objects
    }
    body = Body(form.callee.scope.source, set(), helper.first, form.captured)
    reached = _reached(at, helper, {})
    captured = {
        OUTER + name: at.captured(name) for h in reached for name in sorted(h.form.captured)
    }
    inputs = [value for h in reached for value in _operands_of(at, h)]
    given = {name: at.variables.current(value) for name, value in given.items()}
    # A function of the kernel takes and returns only numbers.
    if (
        any(isinstance(v, View | Optional) for v in (*inputs, *given.values(), *captured.values()))
        or any(exits.may_return_none(h.form.body) for h in reached)
        or _is_written_out(at, form.body, given | captured)
    ):
        return _written_out(at, node, body, copy.deepcopy(form.body), given)
    return _compiled(at, helper, body, given | captured)


def _operands_of(at: Lowering, helper: Helper) -> list[Any]:
    return at.operands[helper.first :][: len(helper.form.inputs.operands)]


def _reached(at: Lowering, helper: Helper, found: dict[Helper, None]) -> dict[Helper, None]:
    """The helper, and all those that it may call, in a fixed order."""
    found[helper] = None
    for value in _operands_of(at, helper):
        if isinstance(value, Helper) and value not in found:
            _reached(at, value, found)
    return found


def _is_written_out(at: Lowering, body: list[ast.stmt], given: dict[str, Value]) -> bool:
    *steps, last = body
    numbers = [value for value in given.values() if isinstance(value, ir.Expr)]
    if len(numbers) < len(given) or isinstance(getattr(last, "value", None), ast.Tuple):
        return True
    if not isinstance(last, ast.Return) or any(contains(step, ast.Return) for step in steps):
        return False
    may_be_index = at.prelude is not None and all(types.is_integer(n.type) for n in numbers)
    has_room = at.unit.written_out < _MOST_WRITTEN_OUT_BY_CHOICE and not at.variables.is_helper
    return may_be_index and has_room


def _under_numba(at: Lowering, node: ast.Call, dispatcher: Any, args: Any, keywords: Any) -> Any:
    function = dispatcher.py_func
    try:
        bound = inspect.signature(function).bind(*args, **keywords)
    except TypeError as error:
        raise NeedsPython(str(error)) from None
    bound.apply_defaults()
    if not all(
        isinstance(v, Value) or type(v) in types.NAME_OF_CLASS for v in bound.arguments.values()
    ):
        raise NeedsPython(f"{function.__name__} has a default that is not a number")
    given = {k: v if isinstance(v, Value) else constant(v) for k, v in bound.arguments.items()}
    given = {name: at.variables.current(value) for name, value in given.items()}
    given = {
        name: optionals.required(value) if isinstance(value, Optional) else value
        for name, value in given.items()
    }
    leave = (lambda value: value) if at.body.overload else jitted.boxed

    def overload_for(*values: Value) -> jitted.Overload:
        return jitted.overload_for(at.unit, dispatcher, [*values])

    def called(*numbers: ir.Expr) -> ir.Expr:
        return leave(overload_for(*numbers).called(at.unit, [*numbers]))

    def written_out() -> Any:
        overload = overload_for(*given.values())
        if dispatcher.locals:
            raise NeedsPython(f"{overload.name} declares the types of its locals")
        source = callees.callee_of(function).scope.source
        values = dict(zip(given, overload.converted([*given.values()]), strict=True))
        body, steps = Body(source, set(), overload=overload), source.tree.body
        result = _written_out(at, node, body, with_private_generators(steps), values)
        return _each_number(lambda number: leave(overload.returned(number)), result)

    if at.body.overload:
        given |= {k: jitted.unified(v) for k, v in given.items() if isinstance(v, ir.Expr)}
    numbers: list[Any] = [v for v in given.values() if isinstance(v, ir.Expr)]
    samples = [types.narrowed(n, types.alternatives(n.type)[0]) for n in numbers]
    if len(numbers) < len(given) or not overload_for(*samples).returns_a_number:
        return written_out()
    if at.prelude is not None and all(map(at.variables.is_static, numbers)):
        before = at.prelude[:], at.variables.state(), at.certain
        try:
            if _is_written_out(at, callees.callee_of(function).scope.source.tree.body, given):
                result = written_out()
                if isinstance(result, ir.Expr) and at.variables.is_static(result):
                    return result
        except NeedsPython as refusal:
            at.unit.lost_index = str(refusal)
        except NotTileable:
            pass
        at.prelude[:], state, at.certain = before
        at.variables.restore(state)
    return scalars.for_each_type(called, *numbers)


def _each_number(function: Any, value: Any) -> Any:
    """Applied to a result that is a number, or to the numbers of a tuple."""
    if isinstance(value, Several):
        return Several([_each_number(function, each) for each in value.values])
    if isinstance(value, Row) and value.kind is Kind.TUPLE and value.items.ndim == 1:
        return replace(value, items=rows.mapped(function, value.items))
    if isinstance(value, Optional) and value != optionals.NONE:
        number, is_none = optionals.parts(value)
        return optionals.optional(function(number), is_none)
    return function(value) if isinstance(value, ir.Expr) and value != optionals.NONE else value


def _compiled(at: Lowering, helper: Helper, body: Body, given: dict[str, Any]) -> ir.Call:
    """Call it as a function of the kernel, which is made once for each set of argument types.

    It must return a number or raise on every path: see `exits.may_return_none`.
    """
    unit, key = at.unit, (helper, *(value.type for value in given.values()))
    if key not in unit.helper_slots:
        parameters = {name: ir.Local(value.type, f"0_{name}") for name, value in given.items()}
        variables, tree = Variables(unit, is_helper=True), body.source.tree
        inner = Lowering(unit, variables, body, at.operands, at.lower_block, at.lower_value)
        inner.callers = at.callers
        nodes = inner.lowered(helper.form.body, dict(parameters))
        # The loop's scalars reach it as further parameters.
        used = dict.fromkeys(node for node in ir.walk(*nodes) if isinstance(node, ir.Scalar))
        passed = {scalar: ir.Local(scalar.type, f"0_scalar_{scalar.slot}") for scalar in used}
        nodes = ir.rewritten(nodes, lambda n: passed[n] if isinstance(n, ir.Scalar) else n)
        names = *parameters.values(), *passed.values()
        result = variables.types.get("return", "int")
        unit.helpers.append(ir.Helper(tree.name, names, nodes, result))
        unit.helper_slots[key] = len(unit.helpers) - 1, tuple(used)
    slot, used_scalars = unit.helper_slots[key]
    return ir.Call(unit.helpers[slot].type, slot, (*given.values(), *used_scalars))


def _written_out(
    at: Lowering, node: ast.Call, body: Body, steps: list[ast.stmt], given: dict[str, Value]
) -> Any:
    """Inline a function. `steps` is a copy of the function's statements, which is changed."""
    variables, prefix, source = at.variables, at.variables.temporary() + "_", body.source
    at.unit.written_out += 1
    if at.unit.written_out > _MOST_WRITTEN_OUT:
        reason = f"it makes more than {_MOST_WRITTEN_OUT} calls of functions that take arrays"
        raise CannotLower(reason, "pass numbers, or call them in an inner loop")
    steps, result = exits.with_one_return(steps)
    parts = [*steps, result]
    own = names_in(*parts, context=ast.Store) | given.keys()
    for inner in (inner for part in parts for inner in ast.walk(part)):
        if isinstance(inner, ast.Name) and inner.id in own:
            inner.id = prefix + inner.id
    for name, value in given.items():
        if isinstance(value, Row) and value.kind is Kind.VIEW:
            variables.arrays[f"{prefix}{name}"] = value
        elif nodes := variables.bind(f"{prefix}{name}", value):
            at.before(nodes)

    outer, may_write = at.body, node is at.first_call
    is_unpacked = may_write and at.unpacks
    with at.having(body=replace(body, locals={prefix + name for name in own})):
        nodes = list(at.lower_block(at, steps))
        _check_effects(source, nodes, may_write, outer.locals)
        if nodes:
            at.before(nodes)
        if isinstance(result, ast.Tuple) and is_unpacked:
            return Several(
                [_as_result(at, at.lower_value(at, part), prefix) for part in result.elts]
            )
        return _as_result(at, at.lower_value(at, result), prefix)


def _as_result(at: Lowering, value: Any, prefix: str) -> Any:
    """A temporary array of the function's own is a new one for its caller."""
    first = value.items.flat[0] if isinstance(value, Row) and value.kind is Kind.VIEW else None
    if isinstance(first, ir.Local) and first.name.partition("_of_")[2].startswith(prefix):
        return Row(rows.mapped(at.variables.current, value.items))
    return at.variables.current(value)


def _check_effects(source: Source, nodes: list[ir.Node], may_write: bool, names: set[str]) -> None:
    """The body runs before the statement that calls it, which must not be able to tell."""
    for node in ir.walk(*nodes):
        if isinstance(node, ir.Store | Extremum) and not may_write:
            reason = f"{source.tree.name} writes to an array in the middle of an expression"
            raise CannotLower(reason, "call it in a statement of its own")
        if isinstance(node, ir.Assign) and node.target.name.partition("_of_")[2] in names:
            reason = f"{source.tree.name} changes a temporary array of its caller"
            raise CannotLower(reason, "return a new array")
