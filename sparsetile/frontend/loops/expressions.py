"""Lower the expressions of an explicit loop, and of the functions that it calls."""

import ast
import functools
import math
from types import ModuleType
from typing import Any

import numpy as np

from sparsetile.frontend import library
from sparsetile.frontend.interpreter.operations import OPERATORS
from sparsetile.frontend.loops import calls, choices, helpers, masks, optionals, rows, scalars
from sparsetile.frontend.loops.calls import MOVE_OUT
from sparsetile.frontend.loops.hoisting import Operand
from sparsetile.frontend.loops.inputs import Helper
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Slice, Span, Value
from sparsetile.frontend.loops.scalars import constant
from sparsetile.frontend.loops.state import Lowering
from sparsetile.frontend.loops.subscripts import INNER_LOOP, integer, operand, places
from sparsetile.kernels import ir
from sparsetile.kernels.ir.refusals import NeedsPython

# Operations on rows repeat their operands' items, so larger ones are put in locals.
_LARGEST_REPEATED, _LARGEST_EXPRESSION = 24, 20_000


def number_of(at: Lowering, node: ast.expr) -> ir.Expr:
    value = value_of(at, node)
    if not isinstance(value, ir.Expr):
        raise CannotLower("an array stands where a single number is needed", INNER_LOOP)
    return at.variables.current(value)


def integer_of(at: Lowering, node: ast.expr) -> ir.Expr:
    return integer(number_of(at, node))


def test_of(at: Lowering, node: ast.expr) -> ir.Expr:
    if not isinstance(node := _unchained(node), ast.BoolOp):
        return optionals.truth(number_of(at, node))
    result = test_of(at, node.values[0])
    for part in node.values[1:]:
        result = choices.joined_tests(at, node.op, result, functools.partial(test_of, at, part))
    return result


def _related(at: Lowering, op: ast.AST, left: Value, right: Value) -> Value:
    """`is None` and `in`, and their opposites."""
    if isinstance(op, ast.In | ast.NotIn) and isinstance(left, ir.Expr):
        if isinstance(right, Row) and right.kind is Kind.TUPLE and right.items.ndim == 1:
            tests = Row(rows.mapped(lambda item: operate(at, ast.Eq(), item, left), right.items))
            found = calls.call(at, any, [tests], {})
        else:
            found = calls.call(at, any, [operate(at, ast.Eq(), right, left)], {})
    elif isinstance(op, ast.Is | ast.IsNot) and optionals.NONE in (left, right):
        found = optionals.is_none(at.variables.current(left if right == optionals.NONE else right))
    else:
        raise CannotLower("`is` only works with None, and `in` with a number", "compare with ==")
    return found if isinstance(op, ast.In | ast.Is) else scalars.negation(found)  # type: ignore[arg-type]


def operate(at: Lowering, op: ast.AST, *args: Value) -> Value:
    if isinstance(op, ast.MatMult):
        return calls.RowsAndSlices(at).dot(*args)
    if type(op) not in OPERATORS:
        return _related(at, op, *args)
    operands, operation = [operand(at, each) for each in args], scalars.operation
    if (overload := at.body.overload) is not None:
        if not isinstance(op, ast.cmpop):
            overload.check_rows([v for v in operands if not isinstance(v, ir.Expr)])
        operation = overload.operation
    apply = functools.partial(operation, *OPERATORS[type(op)])
    numbers = [each for each in operands if isinstance(each, ir.Expr)]
    is_optional = any(isinstance(number, optionals.Optional) for number in numbers)
    if is_optional and isinstance(op, ast.Eq | ast.NotEq) and len(numbers) == 2:
        return optionals.compared(apply, isinstance(op, ast.Eq), *numbers)
    return rows.elementwise(apply, *map(optionals.required, operands))


def value_of(at: Lowering, node: ast.expr) -> Value:
    found = _value(at, _unchained(node))
    if isinstance(found, Row) and found.kind is Kind.NEW:
        size = max(item.size for item in found.items.flat)
        if size > _LARGEST_REPEATED and at.prelude is not None:
            nodes, held = at.variables.hold_all(found.items)
            at.before(nodes)
            return Row(held)
        if size > _LARGEST_EXPRESSION:
            raise CannotLower("it nests too many operations on rows", "use several statements")
    return found


def _value(at: Lowering, node: ast.expr) -> Value:
    match node:
        case ast.Constant(literal):
            return optionals.NONE if literal is None else constant(literal)
        case ast.Name(name) if name in at.body.locals:
            return at.variables.read(name)
        case ast.Name(name) if name in at.body.captured:
            return at.captured(name)
        case ast.Subscript(ast.Call(function, [mask], []), ast.Constant(0)) if any(
            outside(at, function) is known for known in (np.where, np.nonzero)
        ):
            return masks.positions(at, value_of(at, mask))
        case ast.Subscript(ast.Attribute(base, "shape"), ast.Constant(0)):
            return calls.call(at, len, [_array_of(at, base)], {})
        case ast.Attribute(base, "size"):
            return calls.call(at, np.size, [_array_of(at, base)], {})
        case ast.Subscript(base, index):
            return masks.indexed(at, value_of(at, base), indices_of(at, index))
        case ast.Tuple(parts) | ast.List(parts) if parts:
            return _sequence([operand(at, value_of(at, part)) for part in parts])
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return operate(at, op, value_of(at, left), value_of(at, right))
        case ast.UnaryOp(ast.Not(), inner):
            return scalars.negation(test_of(at, inner))
        case ast.UnaryOp(op, inner):
            return operate(at, op, value_of(at, inner))
        case ast.BoolOp(op, [first, *rest]):
            head, others = number_of(at, first), ast.BoolOp(op, rest) if rest[1:] else rest[0]
            return choices.joined_values(at, op, head, lambda: number_of(at, others))
        case ast.IfExp(test, body, otherwise):
            if isinstance(condition := test_of(at, test), ir.Constant):
                return value_of(at, body if condition.value else otherwise)
            sides = (functools.partial(number_of, at, side) for side in (body, otherwise))
            return choices.chosen(at, condition, *sides)
        case ast.Attribute(base, "real" | "imag" as name):
            return scalars.part(name, optionals.required(number_of(at, base)))
        case ast.Attribute(base, "T"):
            row = places(at, value_of(at, base))
            return Row(row.items.T, row.kind)
        case ast.Call():
            return _call(at, node)
        case Operand():
            return at.as_value(outside(at, node), node.text)
        case ast.Name(name) | ast.Attribute(_, name):
            return at.as_value(outside(at, node), f"`{name}`")
    raise CannotLower("this expression cannot run inside a compiled loop", MOVE_OUT)


def _array_of(at: Lowering, node: ast.expr) -> Value:
    if getattr(value := value_of(at, node), "kind", None) is Kind.TUPLE:
        raise NeedsPython("it reads an attribute of a tuple or a list")
    return value


def indices_of(at: Lowering, index: ast.expr) -> list[Any]:
    return [_index(at, each) for each in (index.elts if isinstance(index, ast.Tuple) else [index])]


def _index(at: Lowering, node: ast.expr) -> Any:
    match node:
        case ast.Slice(lower, upper, None):
            return Slice(*(integer_of(at, end) if end else None for end in (lower, upper)))
        case ast.Slice():
            raise CannotLower("a slice has a step", INNER_LOOP)
        case ast.Constant(None):
            return None
    return value_of(at, node)


def _sequence(parts: list[Any]) -> Row:
    shapes = {np.shape(getattr(part, "items", 0)) for part in parts}
    if len(shapes) > 1 or any(isinstance(part, Span) for part in parts):
        raise CannotLower("a tuple holds slices, or rows of several sizes", "use several names")
    return Row(rows.objects([getattr(part, "items", part) for part in parts]), Kind.TUPLE)


def outside(at: Lowering, node: ast.expr) -> Any:
    """What a name from outside the loop stands for, or None."""
    overload = at.body.overload
    match node:
        case Operand():
            return at.outer_operand(at.body.first_operand + node.number)
        case ast.Attribute() if hasattr(node, "member"):
            return outside(at, node.member)
        case ast.Name(name) if overload and name not in at.body.locals:
            return overload.frozen(name)
        case ast.Attribute(base, name) if overload:
            module = outside(at, base)
            return overload.member(module, name) if isinstance(module, ModuleType) else None
    return None


def _call(at: Lowering, node: ast.Call) -> Value:
    function, nodes = outside(at, node.func), node.args
    if isinstance(node.func, ast.Attribute) and function is None:
        function, nodes = library.METHODS.get(node.func.attr), [node.func.value, *nodes]
    if not (callable(function) or isinstance(function, Helper)):
        raise calls.unknown_function()
    if function is sum and len(nodes) == 1 and hasattr(nodes[0], "generators"):
        return _sum_of(at, nodes[0])
    if function is next and len(nodes) == 2 and isinstance(nodes[0], ast.GeneratorExp):
        return _next_of(at, nodes[0], number_of(at, nodes[1]))
    if function is slice and len(nodes) == 2 and not node.keywords:
        return _index(at, ast.Slice(*nodes))
    is_helper = helpers.is_helper(function)
    lower = _argument if not is_helper and function in library.ENTRIES else value_of
    lower = _norm_argument if function is np.linalg.norm else lower
    lower = _helper_argument if isinstance(function, Helper) else lower
    args = [lower(at, arg) for arg in nodes]
    keywords = {
        str(k.arg): (_data_type if k.arg == "dtype" and not is_helper else lower)(at, k.value)
        for k in node.keywords
    }
    if is_helper:
        return helpers.call(at, node, function, args, keywords)
    return calls.call(at, function, args, keywords)


def _sum_of(at: Lowering, node: Any) -> ir.Expr:
    """`sum(... for ...)`"""
    name = at.named(constant(0)).id
    _as_loops(at, node, [ast.AugAssign(ast.Name(name, ast.Store()), ast.Add(), node.elt)])
    return at.variables.number(name)


def _next_of(at: Lowering, node: ast.GeneratorExp, default: ir.Expr) -> ir.Expr:
    """`next((... for ...), default)`"""
    if len(node.generators) > 1:
        raise CannotLower("it takes the next item of nested loops", "write the loops out")
    name = at.named(default).id
    _as_loops(at, node, [ast.Assign([ast.Name(name, ast.Store())], node.elt), ast.Break()])
    return at.variables.number(name)


def _as_loops(at: Lowering, node: Any, body: list[ast.stmt]) -> None:
    """Put the inner loops that a generator stands for before the current statement."""

    def placed(statements: list[ast.stmt]) -> list[ast.stmt]:
        return [ast.copy_location(statement, node) for statement in statements]

    for part in reversed(node.generators):
        for test in reversed(part.ifs):
            body = [ast.If(test, placed(body), [])]
        body = [ast.For(part.target, part.iter, placed(body), [])]
    at.before([*at.lower_block(at, placed(body))])


def _argument(at: Lowering, node: ast.expr) -> Any:
    """A value, or an option of a NumPy function, as in `x.astype(float)`."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str | None):
        return node.value
    return found if isinstance(found := outside(at, node), type | np.dtype) else value_of(at, node)


def _helper_argument(at: Lowering, node: ast.expr) -> Any:
    """An object has no value. The helper has operands of its own for what it reads from one."""
    if isinstance(node := getattr(node, "operand", node), Operand):
        return helpers.Outer(at.body.first_operand + node.number, node.text)
    return value_of(at, node)


def _norm_argument(at: Lowering, node: ast.expr) -> Any:
    """Numbers from outside are run-time values, but a module's `inf` cannot change."""
    module, _, name = getattr(node, "text", "").partition(".")
    found = at.body.source.function.__globals__.get(module) if name == "inf" else None
    return constant(np.inf) if found is np or found is math else _argument(at, node)


def _data_type(at: Lowering, node: ast.expr) -> Any:
    if not isinstance(found := outside(at, node), type | np.dtype):
        raise CannotLower("the dtype is not one of NumPy's", "write one such as np.float64")
    return found


def _unchained(node: ast.expr) -> ast.expr:
    """`a < b < c` as `a < b and b < c`."""
    if not (isinstance(node, ast.Compare) and node.ops[1:]):
        return node
    inner = (n for part in node.comparators[:-1] for n in ast.walk(part))
    if sum(isinstance(n, ast.Compare) and len(n.ops) > 1 for n in inner) > 2:
        raise NeedsPython("it nests too many chained comparisons")  # each doubles the code
    pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
    return ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in pairs])
