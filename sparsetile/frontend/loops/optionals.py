"""Numbers that may be None, as a search leaves them when it finds nothing.

An *optional* is a number and a flag. As an expression it is the number, with a fault if the flag
is set. So all code that knows nothing of None checks for it, and plain Python then raises the
error. Assignments, tests and calls of helpers take the two parts apart, and so pass a None on.
"""

from collections.abc import Callable
from typing import Any

from sparsetile.frontend.loops import scalars
from sparsetile.frontend.loops.rows import Row, mapped
from sparsetile.frontend.loops.scalars import constant
from sparsetile.kernels import ir

_NO, _YES = constant(False), constant(True)


class Optional(ir.Apply):
    """An "unless" that has not been computed with yet."""


def optional(number: ir.Expr, is_none: ir.Expr) -> ir.Expr:
    if is_none == _NO:
        return number
    return Optional(number.type, "unless", (number, is_none, constant(ir.NONE_AS_NUMBER)))


NONE = optional(constant(0), _YES)


def parts(value: ir.Expr) -> tuple[ir.Expr, ir.Expr]:
    """The number, which means nothing if the value is None, and whether it is."""
    return (value.args[0], value.args[1]) if isinstance(value, Optional) else (value, _NO)


def is_none(value: Any) -> ir.Expr:
    return parts(value)[1]


def required(value: Any) -> Any:
    """As an operand. Even an operation that compiles to nothing, such as `float`, rejects None."""
    if isinstance(value, Row):
        return Row(mapped(required, value.items), value.kind)
    if isinstance(value, Optional):
        return ir.Apply(value.type, value.function, value.args)
    return value


def is_required(node: ir.Node) -> bool:
    return getattr(node, "function", "") == "unless" and node.args[2] == NONE.args[2]  # type: ignore[attr-defined]


def truth(value: ir.Expr) -> ir.Expr:
    number, missing = parts(value)
    if missing == _YES or (missing == _NO and isinstance(number, ir.Constant)):
        return constant(missing == _NO and bool(number.value))  # type: ignore[attr-defined]
    if missing == _NO:
        return scalars.truth(number)
    return ir.Apply("bool", "and", (scalars.negation(missing), scalars.truth(number)))


def compared(compare: Callable[..., ir.Expr], is_equal: bool, a: ir.Expr, b: ir.Expr) -> ir.Expr:
    """`a == b` or `a != b`. `compare` does so for numbers."""
    if is_none(a) == _NO or is_none(b) == _YES:
        a, b = b, a
    (first, no_first), (second, no_second) = parts(a), parts(b)
    if_none = no_second if is_equal else scalars.negation(no_second)
    if no_first == _YES:
        return if_none
    of_numbers = compare(first, second)
    if no_second != _NO:
        of_numbers = scalars.either(no_second, constant(not is_equal), of_numbers)
    return scalars.either(no_first, if_none, of_numbers)
