"""Lower the expressions of an explicit loop, and of the functions that it calls."""

import ast
import functools
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from sparsetile.frontend.expressions import OPERATORS
from sparsetile.frontend.loops import calls, rows, scalars
from sparsetile.frontend.loops.hoisting import Operand
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Span, Value, View
from sparsetile.frontend.loops.scalars import constant, truth
from sparsetile.frontend.loops.subscripts import INNER_LOOP, Slice, Subscripts, integer
from sparsetile.frontend.loops.variables import Unit
from sparsetile.frontend.source import Source
from sparsetile.kernels import ir
from sparsetile.kernels import scalar_types as types
from sparsetile.runtime.reads import look_up

MOVE_OUT = "move it out of the loop over elements"
_USE_ARRAYS = "use NumPy arrays made before the loop; of a matrix, its indptr, indices and data"


class Expressions(Subscripts):
    def __init__(self, unit: Unit, source: Source, operands: list[Any] | None) -> None:
        """A helper function has no operands."""
        super().__init__(unit, is_helper=operands is None)
        self.source, self.operands = source, operands or []
        self.locals: set[str] = set()
        self.prelude: list[ir.Node] | None = None
        """The inner loops that must run before the statement at hand, where any can."""

    # What needs statements is left to the subclass.

    def total(self, terms: Any) -> ir.Expr:
        raise NotImplementedError

    def total_of_generator(self, node: Any) -> ir.Expr:
        raise NotImplementedError

    def call_of_user(self, node: ast.Call, function: FunctionType, args: Any, keywords: Any) -> Any:
        raise NotImplementedError

    def number(self, node: ast.expr) -> ir.Expr:
        value = self.value(node)
        if not isinstance(value, ir.Expr):
            raise CannotLower("an array stands where a single number is needed", INNER_LOOP)
        return self.variables.current(value)

    def integer(self, node: ast.expr) -> ir.Expr:
        return integer(self.number(node))

    def test(self, node: ast.expr) -> ir.Expr:
        if not isinstance(node, ast.BoolOp):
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
        function = functools.partial(scalars.operation, *OPERATORS[type(op)])
        return rows.elementwise(function, *map(self.operand, args))

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(literal):
                return constant(literal)
            case ast.Name(name) if name in self.locals:
                return self.variables.read(name)
            case ast.Subscript(base, index):
                parts = index.elts if isinstance(index, ast.Tuple) else [index]
                return self.subscript(self.value(base), [*map(self._index, parts)])
            case ast.Tuple(parts) | ast.List(parts) if parts:
                return self._sequence([self.operand(self.value(part)) for part in parts])
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self.operate(op, self.value(left), self.value(right))
            case ast.Compare(left, ops, rest):
                pairs = zip([left, *rest], ops, rest, strict=False)
                links: list[ast.expr] = [ast.Compare(a, [op], [b]) for a, op, b in pairs]
                return self.test(ast.BoolOp(ast.And(), links))
            case ast.UnaryOp(ast.Not(), operand):
                return scalars.negation(self.test(operand))
            case ast.UnaryOp(op, operand):
                return self.operate(op, self.value(operand))
            case ast.BoolOp(op, [first, *rest]):
                head, others = self.number(first), ast.BoolOp(op, rest) if rest[1:] else rest[0]
                tail = self.conditionally(self.number, others)
                chosen = (tail, head) if isinstance(op, ast.And) else (head, tail)
                return scalars.choice("where", truth(head), *chosen)
            case ast.IfExp(test, body, otherwise):
                if isinstance(condition := self.test(test), ir.Constant):
                    return self.value(body if condition.value else otherwise)
                sides = (self.conditionally(self.number, side) for side in (body, otherwise))
                return scalars.choice("where", condition, *sides)
            case ast.Attribute(base, "real" | "imag" as name):
                return scalars.part(name, self.number(base))
            case ast.Attribute(base, "T"):
                row = self.places(self.value(base))
                return Row(row.items.T, row.kind)
            case ast.Call():
                return self.call(node)
            case Operand() | ast.Name() | ast.Attribute():
                found = self.outside(node)
                if isinstance(found, ir.Expr | View):
                    return found
                if type(found) in types.NAME_OF_CLASS:
                    return constant(found)
                name = node.text if isinstance(node, Operand) else "an attribute or a global"
                if self.unit.callers:
                    raise CannotLower(f"{ast.unparse(node)} is not a number", "make it an argument")
                raise CannotLower(f"{name} is neither a number nor a NumPy array", _USE_ARRAYS)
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
        function = self.source.function
        match node:
            case Operand():
                return self.operands[node.number]
            case ast.Name(name) if name in function.__code__.co_freevars:
                cell = (function.__closure__ or ())[function.__code__.co_freevars.index(name)]
                read = functools.partial(getattr, cell, "cell_contents")
            case ast.Name(name) if name not in self.locals:
                read = functools.partial(look_up, function.__globals__, name)
            case ast.Attribute(base, name) if isinstance(module := self.outside(base), ModuleType):
                if module is np and hasattr(np, name):
                    return getattr(np, name)
                read = functools.partial(getattr, module, name)
            case _:
                return None
        try:
            self.unit.assumptions.append((read, value := read()))
        except (KeyError, ValueError, AttributeError):
            raise CannotLower(f"{name} is not defined", "define it") from None
        return value

    def call(self, node: ast.Call) -> Value:
        function, nodes = self.outside(node.func), node.args
        if isinstance(node.func, ast.Attribute) and function is None:
            function, nodes = calls.METHODS.get(node.func.attr), [node.func.value, *nodes]
        function = getattr(function, "py_func", function)
        if not callable(function):
            raise _unknown_function()
        if function is sum and len(nodes) == 1 and hasattr(nodes[0], "generators"):
            return self.total_of_generator(nodes[0])
        args = [self.value(arg) for arg in nodes]
        keywords = {
            str(k.arg): self._data_type(k.value) if k.arg == "dtype" else self.value(k.value)
            for k in node.keywords
        }
        if function in calls.FUNCTIONS:
            return calls.FUNCTIONS[function](self, *args, **keywords)
        if isinstance(function, FunctionType):
            return self.call_of_user(node, function, args, keywords)
        if keywords:
            raise _unknown_function()
        operands: list[Any] = [*map(self.operand, args)]
        if function in (max, min) and len(args) == 1 and isinstance(row := operands[0], Row):
            operands = list(row.items)
        is_for_arrays = function is abs or getattr(np, getattr(function, "__name__", ""), None)
        if is_for_arrays not in (True, function) and not _are_numbers(operands):
            raise CannotLower("an array is passed to a function of numbers", INNER_LOOP)

        def apply(*numbers: ir.Expr) -> ir.Expr:
            if (result := scalars.library_call(function, list(numbers))) is None:
                raise _unknown_function()
            return result

        return rows.elementwise(apply, *operands) if operands else apply()

    def _data_type(self, node: ast.expr) -> Any:
        if not isinstance(found := self.outside(node), type | np.dtype):
            raise CannotLower("the dtype is not one of NumPy's", "write one such as np.float64")
        return found


def _are_numbers(values: list[Any]) -> bool:
    return all(isinstance(value, ir.Expr) for value in values)


def _unknown_function() -> CannotLower:
    return CannotLower(
        "it calls a function that cannot be compiled",
        "call math, NumPy's ufuncs or plain functions of numbers; or " + MOVE_OUT,
    )
