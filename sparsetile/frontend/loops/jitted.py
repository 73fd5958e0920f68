"""Helpers under `numba.njit`, which mean what numba makes of them.

A function of numbers is called where numba has put its machine code. One that takes arrays or gives
an index must be written out in the loop, so that the inspector sees its accesses. It then gets the
types that numba gives each operation, and the globals that numba froze.
"""

import builtins
import cmath
import dis
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from sparsetile.frontend.loops import scalars
from sparsetile.frontend.loops.rows import Kind, Row, Value, View
from sparsetile.frontend.loops.scalars import as_type
from sparsetile.frontend.loops.variables import Unit
from sparsetile.frontend.source import codes_in
from sparsetile.kernels import ir
from sparsetile.kernels.backend import numba_internals
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable

_STEADY_MODULES = np, math, cmath, sys
_EFFECTS = {"print", "random", "objmode"}
_DIVISIONS = "divide", "floor_divide", "remainder"


class Address(int):
    def __repr__(self) -> str:
        """The same in every process, for ranks compare their scalars."""
        return "<machine code>"


@dataclass(frozen=True, eq=False)
class Overload:
    """What numba has compiled a function to, for some types of arguments."""

    dispatcher: Any
    result: Any

    @property
    def name(self) -> str:
        return str(self.dispatcher.py_func.__name__)

    def is_current(self) -> bool:
        return self.dispatcher.overloads.get(self.result.signature.args) is self.result

    @property
    def returns_a_number(self) -> bool:
        return _is_number(self.result.signature.return_type)

    def converted(self, args: list[Value]) -> list[Value]:
        """The arguments, as its signature has them."""
        return [
            _strictly(arg, _name_of(kind)) if isinstance(arg, ir.Expr) else arg
            for arg, kind in zip(args, self.result.signature.args, strict=True)
        ]

    def returned(self, value: ir.Expr) -> ir.Expr:
        kind = self.result.signature.return_type
        return _strictly(unified(value), _name_of(kind)) if _is_number(kind) else unified(value)

    def called(self, unit: Unit, args: list[Any]) -> ir.Expr:
        has_loop = _has_loop(self.dispatcher, {})
        address = unit.extra_scalar(Address(numba_internals.start_of(self.result)))
        result = _name_of(self.result.signature.return_type)
        return ir.JittedCall(result, address, tuple(self.converted(args)), has_loop)  # type: ignore[arg-type]

    def frozen(self, name: str) -> Any:
        """A global or a variable of the closure, as it was when numba compiled."""
        frozen = numba_internals.frozen_values(self.result)
        if frozen and name in frozen:
            return frozen[name]
        value = _names_of(self.dispatcher.py_func).get(name)
        # Either the code came from numba's disk cache, or numba has pruned the branch.
        return self._if_steady(value, name) if frozen is None else value

    def member(self, module: ModuleType, name: str) -> Any:
        value = getattr(module, name, None)
        return value if module in _STEADY_MODULES else self._if_steady(value, name)

    def operation(self, function: Callable[..., Any], name: str, *args: ir.Expr) -> ir.Expr:
        args = tuple(map(unified, args))
        if all(isinstance(arg, ir.Constant) and arg.type == "int" for arg in args):
            folded = scalars.operation(function, name, *args) if name in _FOLDED else None
            if isinstance(folded, ir.Constant):  # literal indices and bounds must stay literal
                return folded
        given = [_numba_type(arg.type) for arg in args]
        found = numba_internals.signature_of_call(self.dispatcher, function, given)
        if found is None:
            raise NeedsPython(f"numba has no {name} for the types in {self.name}")
        result = _name_of(found.return_type)
        inputs = [*map(_name_of, found.args)] if name in types.COMPARISONS else [result] * len(args)
        if name in ("negative", "invert") and types.is_integer(args[0].type):  # widened afterwards
            return as_type(types.ufunc(name, strong(args[0])), result)
        if name == "absolute":
            inputs = [args[0].type]

        def apply(*args: ir.Expr) -> ir.Expr:
            return ir.Apply(result, name, tuple(map(types.cast, args, inputs)))

        if name == "power" and types.is_integer(result):
            return scalars.guarded(apply, args, "less", ir.NEGATIVE_POWER)
        if name == "power":
            return as_type(scalars.ufunc(name, as_type(args[0], result), args[1]), result)
        if name in _DIVISIONS and not (isinstance(args[1], ir.Constant) and args[1].value):
            return scalars.guarded(apply, args, "equal", ir.ZERO_DIVISION)
        return apply(*args)

    def check_rows(self, values: list[Any]) -> None:
        """numba widens narrow integers in scalars, but not in arrays."""
        arrays = (v.items.flat[0] if isinstance(v, Row) else v.at(v.start) for v in values)
        for item in arrays:
            if (
                isinstance(item, ir.Expr)
                and types.stored(unified(item).type) not in _ALIKE_IN_ARRAYS
            ):
                raise NeedsPython(f"{self.name} computes with arrays of {item.type} under numba")

    def _if_steady(self, value: Any, name: str) -> Any:
        if not (callable(value) or isinstance(value, ModuleType)):
            raise NeedsPython(
                f"there is no telling what `{name}` was when numba compiled {self.name}"
            )
        return value


_FOLDED = {"add", "subtract", "multiply", "negative", "floor_divide", "remainder"}
_ALIKE_IN_ARRAYS = {"int64", "float32", "float64", "complex64", "complex128"}


def overload_for(unit: Unit, dispatcher: Any, args: list[Value]) -> Overload:
    """Compiles, as the first call from Python would."""
    given = [_type_of_argument(unit, arg) for arg in args]
    name = dispatcher.py_func.__name__
    try:
        found = numba_internals.signature_of_call(dispatcher, numba.typeof(dispatcher), given)
    except (NumbaError, TypeError):
        found = None
    if (
        found is None
        or (result := dispatcher.overloads.get(found.args)) is None
        or result.objectmode
    ):
        raise NeedsPython(f"numba has not compiled {name} for these arguments")
    unit.conditions.append((overload := Overload(dispatcher, result)).is_current)
    return overload


def unified(value: ir.Expr) -> ir.Expr:
    """numba gives a variable one type that covers all that it may hold."""
    if not types.is_union(value.type):
        return value
    kinds = map(_numba_type, types.alternatives(value.type))
    return as_type(value, _name_of(numba_internals.common_type(*kinds)))


def strong(value: ir.Expr) -> ir.Expr:
    """Under numba, Python's numbers do not adapt to what they meet."""
    value = unified(value)
    return as_type(value, types.stored(value.type))


def boxed(value: ir.Expr) -> ir.Expr:
    """numba hands Python its own kinds of numbers."""
    return scalars.fitted(value, scalars.PYTHON_KINDS[types.dtype_of(value.type).kind])


def _strictly(value: ir.Expr, name: str) -> ir.Expr:
    is_alike = not types.is_union(value.type) and types.stored(value.type) == name
    convert = as_type if types.is_integer(value.type) else scalars.fitted  # integers wrap round
    return value if is_alike else convert(value, name)


def _is_number(kind: Any) -> bool:
    return isinstance(kind, numba.types.Number | numba.types.Boolean)


def _numba_type(name: str) -> Any:
    return numba.from_dtype(types.dtype_of(name))


def _name_of(kind: Any) -> str:
    if not _is_number(kind):
        raise NeedsPython(f"numba computes with a {kind}")
    return types.name_of(numba.types.unliteral(kind).name)


def _type_of_argument(unit: Unit, value: Value) -> Any:
    if isinstance(value, View):
        array = unit.arrays[value.slot]
        axes = 1 + len(array.row) - len(value.indices)
        return numba.types.Array(_numba_type(array.type), axes, "C")
    if isinstance(value, Row) and value.kind is Kind.TUPLE:
        return numba.types.BaseTuple.from_types([_type_of_argument(unit, v) for v in value.items])
    if isinstance(value, Row):
        return numba.types.Array(
            _type_of_argument(unit, value.items.flat[0]), value.items.ndim, "C"
        )
    if not isinstance(value, ir.Expr):
        item = _type_of_argument(unit, value.at(value.start))
        return numba.types.Array(getattr(item, "dtype", item), 1 + getattr(item, "ndim", 0), "C")
    if len(stored := {*map(types.stored, types.alternatives(value.type))}) > 1:
        raise NeedsPython("it passes numba a number whose type is only known at run time")
    return _numba_type(stored.pop())


def _names_of(function: Any) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return vars(builtins) | function.__globals__ | {name: c.cell_contents for name, c in cells}


def _has_loop(dispatcher: Any, seen: dict[Any, bool]) -> bool:
    """Whether it or a callee loops or recurses. None may do more than compute."""
    if dispatcher in seen:
        return seen[dispatcher]
    function, seen[dispatcher] = dispatcher.py_func, True
    codes = codes_in(function.__code__)
    names = {name for code in codes for name in (*code.co_names, *code.co_freevars)}
    known = _names_of(function)
    values = [known[name] for name in sorted(names & known.keys())]
    modules = [v for v in values if isinstance(v, ModuleType) and v not in _STEADY_MODULES]
    values += [vars(m)[name] for m in modules for name in sorted(names & vars(m).keys())]
    if names & _EFFECTS or not all(is_jitted(v) or _only_computes(v) for v in values):
        raise NotTileable(f"{function.__name__} may print, draw random numbers or call other code")
    inner = [_has_loop(value, seen) for value in values if is_jitted(value)]
    steps = (step for code in codes for step in dis.get_instructions(code))
    seen[dispatcher] = any(inner) or any("BACKWARD" in step.opname for step in steps)
    return seen[dispatcher]


def _only_computes(value: Any) -> bool:
    if isinstance(value, type | np.ufunc | numba.types.Type) or not callable(value):
        return True
    module = getattr(value, "__module__", None) or ""
    is_library = module.partition(".")[0] in ("builtins", "math", "cmath", "numpy", "numba")
    return is_library and "random" not in module and value is not print
