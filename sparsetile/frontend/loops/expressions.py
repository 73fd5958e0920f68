"""Lower the expressions of an explicit loop, and of the functions that it calls."""

import ast
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from sparsetile.frontend.interpreter.expressions import OPERATORS
from sparsetile.frontend.interpreter.functions import takes
from sparsetile.frontend.loops import calls, jitted, library, rows, scalars
from sparsetile.frontend.loops.helpers import OUTER, Body
from sparsetile.frontend.loops.hoisting import Operand
from sparsetile.frontend.loops.inputs import Helper, Unavailable
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Span, Value, View
from sparsetile.frontend.loops.scalars import constant, truth
from sparsetile.frontend.loops.subscripts import INNER_LOOP, Slice, Subscripts, integer
from sparsetile.frontend.loops.variables import Unit
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython

MOVE_OUT = "move it out of the loop over elements"
_USE_ARRAYS = "use NumPy arrays made before the loop; of a matrix, its indptr, indices and data"
# Operations on rows repeat their operands' items, so larger ones are put in locals.
_LARGEST_REPEATED, _LARGEST_EXPRESSION = 24, 20_000


class Expressions(Subscripts):
    def __init__(self, unit: Unit, body: Body, operands: list[Any], is_helper: bool) -> None:
        super().__init__(unit, is_helper)
        self.body, self.operands = body, operands
        self.prelude: list[ir.Node] | None = None
        """The inner loops that must run before the statement at hand, where any can."""

    # What needs statements is left to the subclass.

    def total(self, terms: Any, start: ir.Expr | None = None) -> ir.Expr:
        raise NotImplementedError

    def total_of_generator(self, node: Any) -> ir.Expr:
        raise NotImplementedError

    def before(self, nodes: list[ir.Node]) -> None:
        raise NotImplementedError

    def call_of_user(self, node: ast.Call, function: Any, args: Any, keywords: Any) -> Any:
        raise NotImplementedError

    def number(self, node: ast.expr) -> ir.Expr:
        value = self.value(node)
        if not isinstance(value, ir.Expr):
            raise CannotLower("an array stands where a single number is needed", INNER_LOOP)
        return self.variables.current(value)

    def integer(self, node: ast.expr) -> ir.Expr:
        return integer(self.number(node))

    def test(self, node: ast.expr) -> ir.Expr:
        if not isinstance(node := _unchained(node), ast.BoolOp):
            value = self.number(node)
            return constant(bool(value.value)) if isinstance(value, ir.Constant) else truth(value)
        is_and, result = isinstance(node.op, ast.And), self.test(node.values[0])
        for part in node.values[1:]:
            if isinstance(result, ir.Constant):
                result = self.test(part) if result.value == is_and else result
            else:
                operands = result, self.conditionally(self.test, part)
                result = ir.Apply("bool", "and" if is_and else "or", operands)
        return result

    def conditionally(self, lower: Callable[[ast.expr], ir.Expr], node: ast.expr) -> ir.Expr:
        before, self.certain, self.prelude = (self.certain, self.prelude), False, None
        result = lower(node)
        self.certain, self.prelude = before
        return result

    def operate(self, op: ast.AST, *args: Value) -> Value:
        if isinstance(op, ast.MatMult):
            return calls.dot(self, *args)
        if type(op) not in OPERATORS:
            raise CannotLower("`is` and `in` do not work on the loop's numbers", "compare with ==")
        operands, operation = [*map(self.operand, args)], scalars.operation
        if (overload := self.body.overload) is not None:
            if not isinstance(op, ast.cmpop):
                overload.check_rows([v for v in operands if not isinstance(v, ir.Expr)])
            operation = overload.operation
        return rows.elementwise(functools.partial(operation, *OPERATORS[type(op)]), *operands)

    def value(self, node: ast.expr) -> Value:
        found = self._value(_unchained(node))
        if isinstance(found, Row) and found.kind is Kind.NEW:
            size = max(item.size for item in found.items.flat)
            if size > _LARGEST_REPEATED and self.prelude is not None:
                nodes, held = self.variables.hold_all(found.items)
                self.before(nodes)
                return Row(held)
            if size > _LARGEST_EXPRESSION:
                raise CannotLower("it nests too many operations on rows", "use several statements")
        return found

    def captured(self, name: str) -> Value:
        """A variable of the loop, as a function that closes over it finds it."""
        return self.variables.read(OUTER * self.variables.is_helper + name)

    def input(self, number: int, text: str) -> Value:
        return self._as_value(self._operand(number), text)

    def _operand(self, number: int) -> Any:
        found = self.operands[number]
        if isinstance(found, Unavailable):
            remedy = "put it in a variable before the loop"
            raise (
                NeedsPython(found.reason)
                if found.needs_python
                else CannotLower(found.reason, remedy)
            )
        return found

    def _as_value(self, found: Any, text: str) -> Value:
        if isinstance(found, ir.Expr | View):
            return found
        if type(found) in types.NAME_OF_CLASS:
            return constant(found)
        if self.body.overload is not None:
            raise NeedsPython(f"a function under numba reads {text}, which is not a number")
        raise CannotLower(f"{text} is neither a number nor a NumPy array", _USE_ARRAYS)

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(literal):
                return constant(literal)
            case ast.Name(name) if name in self.body.locals:
                return self.variables.read(name)
            case ast.Name(name) if name in self.body.captured:
                return self.captured(name)
            case ast.Subscript(base, index):
                parts = index.elts if isinstance(index, ast.Tuple) else [index]
                return self.subscript(self.value(base), [*map(self._index, parts)])
            case ast.Tuple(parts) | ast.List(parts) if parts:
                return self._sequence([self.operand(self.value(part)) for part in parts])
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self.operate(op, self.value(left), self.value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return scalars.negation(self.test(operand))
            case ast.UnaryOp(op, operand):
                return self.operate(op, self.value(operand))
            case ast.BoolOp(op, [first, *rest]):
                head, others = self.number(first), ast.BoolOp(op, rest) if rest[1:] else rest[0]
                tail = self.conditionally(self.number, others)
                order = 1 if isinstance(op, ast.And) else -1
                return ir.shared(lambda x: scalars.either(truth(x), *(tail, x)[::order]), head)
            case ast.IfExp(test, body, otherwise):
                if isinstance(condition := self.test(test), ir.Constant):
                    return self.value(body if condition.value else otherwise)
                sides = (self.conditionally(self.number, side) for side in (body, otherwise))
                return scalars.either(condition, *sides)
            case ast.Attribute(base, "real" | "imag" as name):
                return scalars.part(name, self.number(base))
            case ast.Attribute(base, "T"):
                row = self.places(self.value(base))
                return Row(row.items.T, row.kind)
            case ast.Call():
                return self.call(node)
            case Operand():
                return self._as_value(self.outside(node), node.text)
            case ast.Name(name) | ast.Attribute(_, name):
                return self._as_value(self.outside(node), f"`{name}`")
        raise CannotLower("this expression cannot run inside a compiled loop", MOVE_OUT)

    def _index(self, node: ast.expr) -> Any:
        match node:
            case ast.Slice(lower, upper, None):
                return Slice(*(self.integer(end) if end else None for end in (lower, upper)))
            case ast.Slice():
                raise CannotLower("a slice has a step", INNER_LOOP)
            case ast.Constant(None):
                return None
        return self.value(node)

    def _sequence(self, parts: list[Any]) -> Row:
        shapes = {np.shape(getattr(part, "items", 0)) for part in parts}
        if len(shapes) > 1 or any(isinstance(part, Span) for part in parts):
            raise CannotLower("a tuple holds slices, or rows of several sizes", "use several names")
        return Row(rows.objects([getattr(part, "items", part) for part in parts]), Kind.TUPLE)

    def outside(self, node: ast.expr) -> Any:
        """What a name from outside the loop stands for, or None."""
        overload = self.body.overload
        match node:
            case Operand():
                return self._operand(self.body.first_operand + node.number)
            case ast.Attribute() if hasattr(node, "member"):
                return self.outside(node.member)
            case ast.Name(name) if overload and name not in self.body.locals:
                return overload.frozen(name)
            case ast.Attribute(base, name) if overload:
                module = self.outside(base)
                return overload.member(module, name) if isinstance(module, ModuleType) else None
        return None

    def call(self, node: ast.Call) -> Value:
        function, nodes = self.outside(node.func), node.args
        if isinstance(node.func, ast.Attribute) and function is None:
            function, nodes = calls.METHODS.get(node.func.attr), [node.func.value, *nodes]
        if not (callable(function) or isinstance(function, Helper)):
            raise _unknown_function()
        if function is sum and len(nodes) == 1 and hasattr(nodes[0], "generators"):
            return self.total_of_generator(nodes[0])
        args = [self.value(arg) for arg in nodes]
        keywords = {
            str(k.arg): self._data_type(k.value) if k.arg == "dtype" else self.value(k.value)
            for k in node.keywords
        }
        if function in calls.FUNCTIONS:
            if not takes(calls.FUNCTIONS[function], len(args), *keywords):
                raise _unknown_function()
            return calls.FUNCTIONS[function](self, *args, **keywords)
        if isinstance(function, Helper) or is_jitted(function):
            return self.call_of_user(node, function, args, keywords)
        if keywords:
            raise _unknown_function()
        operands: list[Any] = [*map(self.operand, args)]
        if function in (max, min) and len(args) == 1 and isinstance(row := operands[0], Row):
            operands = list(row.items)
        is_numpys = getattr(np, getattr(function, "__name__", ""), None) is function
        if not (is_numpys or function is abs or _are_numbers(operands)):
            raise CannotLower("an array is passed to a function of numbers", INNER_LOOP)

        def apply(*numbers: ir.Expr) -> ir.Expr:
            if self.body.overload is not None:
                numbers = tuple(map(jitted.strong, numbers))
            if (result := library.call(function, list(numbers))) is None:
                raise _unknown_function()
            return result

        return rows.elementwise(apply, *operands) if operands else apply()

    def _data_type(self, node: ast.expr) -> Any:
        if not isinstance(found := self.outside(node), type | np.dtype):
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


def _are_numbers(values: list[Any]) -> bool:
    return all(isinstance(value, ir.Expr) for value in values)


def _unknown_function() -> CannotLower:
    return CannotLower(
        "it calls a function that cannot be compiled",
        "call math, NumPy's ufuncs or plain functions of numbers; or " + MOVE_OUT,
    )
