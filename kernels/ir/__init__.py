"""One loop of a chain: what each of its iterations computes, reads and writes.

Array statements and explicit loops both lower to this. Types are NumPy's names ("float64"), or
Python's ("float") for values that adapt to what they meet, or unions ("float|float32") for values
whose type is only known at run time; see `scalar_types`.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, dataclass_transform


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
@dataclass(frozen=True)
class Node:
    """Every subclass is a frozen dataclass, so that trees compare and hash by their contents."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)


class Expr(Node):
    type: str

    @functools.cached_property
    def size(self) -> int:
        """The number of its nodes, with repeats."""
        return 1 + sum(child.size for child in children(self))  # type: ignore[attr-defined]


class Constant(Expr):
    value: bool | int | float | complex


class Scalar(Expr):
    """A value that the caller supplies, the same for every iteration."""

    slot: int


class Local(Expr):
    name: str


class Counter(Expr):
    """The variable of the loop itself (level 0) or of an inner loop, in the user's numbering."""

    level: int


class Element(Expr):
    """`array[index, *rest]`. Unless the array is a table, `index` is known before the loop runs."""

    array: int
    index: Expr
    rest: tuple[Expr, ...] = ()
    certain: bool = field(default=True, compare=False)
    """Whether every iteration that reaches this level makes the access."""


class RowSum(Expr):
    """This iteration's row of a matrix product."""

    product: int
    column: Expr | None = None


class Apply(Expr):
    """A function of arguments that already have its input types.

    It is a NumPy ufunc, one of `CHECKS`, or a form of our own such as "cast", "where" or "and".
    `backend/operations.py` and `backend/codegen.py` give each its meaning.
    """

    function: str
    args: tuple[Expr, ...]


class Let(Expr):
    """Computes its arguments once, for a body that uses them several times."""

    args: tuple[Expr, ...]
    body: Expr


class Argument(Expr):
    """Of the innermost `Let` in whose body it stands."""

    number: int


class Call(Expr):
    helper: int
    args: tuple[Expr, ...]


class JittedCall(Expr):
    """A call of machine code that numba has made of a function of the user's."""

    address: Expr
    args: tuple[Expr, ...]
    has_loop: bool


class Assign(Node):
    target: Local
    value: Expr
    is_static: bool = False
    """Whether the value is written out wherever it is used."""


class Store(Node):
    target: Element
    value: Expr
    increment: bool = False
    """If the value is of a wider integer type than the target, the sum must fit the target."""


class Reduce(Node):
    reduction: int
    value: Expr
    indices: tuple[Expr, ...] = ()
    """Given for a histogram: an element of an array of `shape`. The `bins` reductions from
    `reduction` on stand for its elements, in C order. Some may be left over."""
    shape: tuple[Expr, ...] = ()
    bins: int = 0


class If(Node):
    test: Expr
    body: tuple[Node, ...]
    otherwise: tuple[Node, ...] = ()


class For(Node):
    level: int
    start: Expr
    stop: Expr
    step: int
    body: tuple[Node, ...]
    certain: bool = True


class While(Node):
    test: Expr
    body: tuple[Node, ...]


class Jump(Node):
    keyword: str


class Return(Node):
    value: Expr


class Fail(Node):
    error: int


@dataclass(frozen=True)
class Array:
    type: str
    row: tuple[int, ...] = ()
    """The shape after the first axis."""
    set: int = 0
    """Arrays of one length share a set, and so a numbering. Set 0 is the loop's own."""
    table: bool = False
    """Read in place, in the user's numbering, with a bounds check at each access."""


@dataclass(frozen=True)
class Product:
    array: int
    type: str


@dataclass(frozen=True)
class Reduction:
    kind: str
    """ "sum"; "maximum" or "minimum", which pass a NaN on; "max" or "min", which skip it."""
    type: str


@dataclass(frozen=True)
class Helper:
    name: str
    parameters: tuple[Local, ...]
    body: tuple[Node, ...]
    type: str


Error = tuple[type[Exception], str]


class Inexact(Exception):
    """No error of the user's: compiled code has met a value that only plain Python can handle."""


BUILT_IN_ERRORS: list[Error] = []
"""The errors that any kernel may report, by number. A loop adds those that it raises itself."""


def _error(kind: type[Exception], message: str) -> int:
    BUILT_IN_ERRORS.append((kind, message))
    return len(BUILT_IN_ERRORS) - 1


OUT_OF_RANGE = _error(IndexError, "an index is out of bounds")
ZERO_DIVISION = _error(ZeroDivisionError, "division by zero")
MATH_DOMAIN = _error(ValueError, "math domain error")
MATH_RANGE = _error(OverflowError, "math range error")
NEGATIVE_POWER = _error(Inexact, "an integer has a negative power or shift")
BEYOND_64_BITS = _error(Inexact, "a Python integer needs more bits than compiled code has")
DOES_NOT_FIT = _error(Inexact, "a number does not fit the type that it is converted to")
OVERHANG = _error(Inexact, "a slice hangs over an end of its array")
NOT_FINITE = _error(Inexact, "a NaN or an infinity needs Python's own rules")
JITTED_ERROR = _error(Inexact, "a function that numba has compiled raises an error")
WRONG_TYPE = _error(Inexact, "an operation does not take the type that its operand has this time")
NONE_AS_NUMBER = _error(Inexact, "None stands where a number is needed")
EMPTY = _error(ValueError, "an empty array has no extreme")
ENDLESS = _error(Inexact, "a `while` does not seem to end, and an earlier iteration might raise")
STOPPED = _error(Inexact, "it was stopped")


@dataclass(frozen=True)
class Loop:
    body: tuple[Node, ...]
    arrays: tuple[Array, ...]
    scalars: tuple[str, ...] = ()
    products: tuple[Product, ...] = ()
    reductions: tuple[Reduction, ...] = ()
    helpers: tuple[Helper, ...] = ()
    errors: tuple[Error, ...] = tuple(BUILT_IN_ERRORS)
    backward: bool = False
    active: Expr | None = None
    """Which elements of set 0 the loop visits, if not all."""


OWN_INDEX = Counter("int", 0)
CHECKS = frozenset({"fit", "unless", "slice_bound", "like_math"})
"""The functions of `Apply` that give their first argument, or else report an error."""
_CHEAP_TO_REPEAT = 4


def shared(function: Callable[..., Expr], *args: Expr) -> Expr:
    """`function(*args)`, of a size that stays linear however often it repeats its arguments."""
    if all(arg.size <= _CHEAP_TO_REPEAT for arg in args):
        return function(*args)
    names = (a if isinstance(a, Constant) else Argument(a.type, k) for k, a in enumerate(args))
    body = function(*names)
    return Let(body.type, args, body)


def children(node: Node) -> Iterator[Node]:
    for part in fields(node):
        value = getattr(node, part.name)
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Node):
                yield item


def walk(*nodes: Node) -> Iterator[Node]:
    waiting = [*reversed(nodes)]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed([*children(node)])


def without_slice_bounds(node: Any) -> Any:
    """For the offsets of a matrix, which are checked with it."""
    return rewritten(
        node, lambda n: n.args[0] if getattr(n, "function", "") == "slice_bound" else n
    )


def rewritten(node: Any, rule: Any) -> Any:
    """`node`, or a tuple of nodes, with `rule` applied to every node from the leaves up."""
    if isinstance(node, tuple):
        return tuple(rewritten(item, rule) for item in node)
    if not isinstance(node, Node):
        return node
    parts = {part.name: rewritten(getattr(node, part.name), rule) for part in fields(node)}
    return rule(replace(node, **parts))
