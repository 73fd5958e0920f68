"""The state that is shared while a body is lowered, that is, translated into `kernels.ir`.

The functions of `scans`, `subscripts`, `masks`, `calls`, `helpers`, `choices`, `expressions`,
`assignments`, `folds` and `statements` take it as their first argument, `at`. Each of these modules
imports only those named before it.
"""

import ast
import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from sparsetile.frontend.loops import jitted
from sparsetile.frontend.loops.inputs import Unavailable
from sparsetile.frontend.loops.rows import CannotLower, Value, View
from sparsetile.frontend.loops.scalars import constant
from sparsetile.frontend.loops.tallies import Tallies
from sparsetile.frontend.loops.variables import Unit, Variables
from sparsetile.frontend.source import Source, names_in
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable

Nodes = Sequence[ir.Node]
OUTER = "0_outer_"
"""A compiled helper has a parameter of this prefix for each variable of the loop that it reads."""
_USE_ARRAYS = "use NumPy arrays made before the loop; of a matrix, its indptr, indices and data"


class NeedsStatements(CannotLower):
    """Part of an expression needs statements of its own, and Python may skip that part."""

    def __init__(self) -> None:
        reason = "a sum, a call or a choice of None stands in a while's test"
        super().__init__(reason, "put it in a variable first")


@dataclass(frozen=True)
class Body:
    """The code that is being lowered, and how the names from outside it are found."""

    source: Source
    locals: set[str]
    first_operand: int = 0
    """Where its operands start among those of the loop."""
    captured: frozenset[str] = frozenset()
    """The variables of the loop that it closes over."""
    overload: jitted.Overload | None = None
    """Given if it is a function under `numba.njit`, in which numba's type rules hold."""


@dataclass(eq=False)
class Lowering:
    """How far the lowering of one explicit loop, or of one compiled helper function, has come."""

    unit: Unit
    """What the loop shares with all its helpers: arrays, errors and compiled functions."""
    variables: Variables
    """The types of the locals, and what is known of their values at the current statement."""
    body: Body
    """Replaced while a helper is inlined."""
    operands: list[Any]
    """What the loop takes in from outside, as in `Signature.operands`."""
    lower_block: Callable[["Lowering", list[ast.stmt]], tuple[ir.Node, ...]]
    lower_value: Callable[["Lowering", ast.expr], Value]
    """`statements.block` and `expressions.value_of`. A call or a generator holds statements and
    expressions in turn, and reaches them through these two, so that no import runs backwards."""
    reductions: list[str] = field(default_factory=list)
    """The variables that the loop reduces into. A helper has none."""
    tallies: Tallies = field(default_factory=Tallies)
    """The kernel's reductions that stand for them."""

    level: int = 0
    """The number of the innermost counted loop around this point. The explicit loop is 0."""
    levels: int = 0
    """How many inner loops have been numbered."""
    loops: int = 0
    """How many inner loops, `while` included, are open at this point."""
    copies: int = 1
    """How often unrolling repeats the current statement."""
    certain: bool = True
    """Whether every iteration of the loop at `level` comes to this point."""
    callers: tuple[Any, ...] = ()
    """The helpers whose calls lead to this point."""

    prelude: list[ir.Node] | None = None
    """What runs before the current statement, such as the inner loop of a sum in it. None in an
    expression that is evaluated conditionally or repeatedly, before which nothing can be put."""
    first_call: ast.expr | None = None
    """A call that the current statement makes before it reads or writes anything else."""
    unpacks: bool = False
    """Whether the current statement assigns to a tuple of targets."""

    def lowered(self, body: list[ast.stmt], given: dict[str, ir.Expr]) -> tuple[ir.Node, ...]:
        """Lower a whole body repeatedly, until its types and its written arrays stop changing."""
        self.body.locals.update(names_in(*body, context=ast.Store), given)
        variables, unit, written_out = self.variables, self.unit, self.unit.written_out
        while True:
            before = variables.all_types(), set(unit.written), unit.largest_known
            self.levels, self.certain, self.copies, self.tallies = 0, True, 1, Tallies()
            unit.written_out = written_out
            variables.restart()
            try:
                head = [n for name, value in given.items() for n in variables.bind(name, value)]
                result = (*head, *self.lower_block(self, body))
            except NotTileable:
                if before == (variables.all_types(), unit.written, unit.largest_known):
                    raise
            if before == (variables.all_types(), unit.written, unit.largest_known):
                return result

    @contextlib.contextmanager
    def having(self, **fields: Any) -> Iterator[None]:
        """Give some fields other values while a part of the code is lowered."""
        outer = {name: getattr(self, name) for name in fields}
        vars(self).update(fields)
        try:
            yield
        finally:
            vars(self).update(outer)

    def before(self, nodes: list[ir.Node]) -> None:
        """Put statements before the current one."""
        if self.prelude is None:
            raise NeedsStatements
        self.prelude += nodes

    def named(self, value: Value) -> ast.Name:
        """A new variable with this value, for syntax that the compiler makes up."""
        self.body.locals.add(name := self.variables.temporary())
        self.before(self.variables.bind(name, value))
        return ast.Name(name, ast.Load())

    def branch(
        self, test: ir.Expr, body: Callable[[], Nodes], otherwise: Callable[[], Nodes] = list
    ) -> list[ir.Node]:
        """An `if`. The two functions lower its sides."""
        if isinstance(test, ir.Constant):
            return list(body() if test.value else otherwise())
        variables = self.variables
        before, was_certain, self.certain = variables.state(), self.certain, False
        first = tuple(body())
        after_first = variables.state()
        variables.restore(before)
        second = tuple(otherwise())
        variables.merge(test, after_first)
        jumps = any(isinstance(n, ir.Jump | ir.Fail) for n in ir.walk(*first, *second))
        self.certain = was_certain and not jumps
        return [ir.If(test, first, second)]

    def counter(self, start: ir.Expr, stop: ir.Expr) -> ir.Counter:
        """The variable of a new inner loop with these bounds."""
        variables, self.levels = self.variables, self.levels + 1
        is_static = variables.is_static(start) and variables.is_static(stop)
        if self.level in variables.dynamic_levels or not is_static:
            variables.dynamic_levels.add(self.levels)
        return ir.Counter("int", self.levels)

    def captured(self, name: str) -> Value:
        """A variable of the loop, as a function that closes over it finds it."""
        return self.variables.read(OUTER * self.variables.is_helper + name)

    def outer_operand(self, number: int) -> Any:
        """One of `operands`. If it could not be evaluated, this is where that matters."""
        found = self.operands[number]
        if isinstance(found, Unavailable):
            if found.needs_python:
                raise NeedsPython(found.reason)
            raise CannotLower(found.reason, "put it in a variable before the loop")
        return found

    def as_value(self, found: Any, text: str) -> Value:
        """Something from outside the loop, which must be a number or an array."""
        if isinstance(found, ir.Expr | View):
            return found
        if type(found) in types.NAME_OF_CLASS:
            return constant(found)
        if self.body.overload is not None:
            raise NeedsPython(f"a function under numba reads {text}, which is not a number")
        raise CannotLower(f"{text} is neither a number nor a NumPy array", _USE_ARRAYS)
