"""The scalars that a job computes for itself, from the reductions of its own calls.

A formula is one instruction, and is known by its place in their list. Every result is a double: a
single is rounded after each operation, which gives the same bits, and a truth value is 0 or 1.
"""

import bisect
import copy
from collections.abc import Collection, Hashable
from typing import NamedTuple

from sparsetile.kernels.chain import Call, Value

CONSTANT, SUM, LARGEST, SMALLEST = range(4)
"""The operand of a constant is its number. A total has its call's, then the bytes of a partial."""
COPY, SINGLE, NEGATE, ABSOLUTE, ROOT, NOT, IS_NAN, IS_INF, IS_FINITE = range(4, 13)
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER = range(13, 18)
LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, MAX, MIN, MAXIMUM, MINIMUM = range(18, 26)
"""Their operands are formulas. `MAX` and `MIN` are Python's; the other two, NumPy's."""
EXIT = 26
TOTALS = {"sum": SUM, "maximum": LARGEST, "minimum": SMALLEST}

COMPUTED = float("nan")
"""This very object stands among the scalars of a call for one that the job computes."""


class Instruction(NamedTuple):
    operation: int
    first: int
    second: int
    after: int
    """How many calls must have ended before it can be evaluated."""


class Argument(NamedTuple):
    """A formula's result is a scalar of a call."""

    formula: int
    call: int
    scalar: int


class Exit(NamedTuple):
    """If the formula is true, the job ends after so many calls, and must still have the values."""

    formula: int
    after: int
    values: Collection[Value]


class Evaluation(NamedTuple):
    """What one thread does between two calls, while the others wait. Keys are numbers."""

    instructions: dict[int, Instruction]
    arguments: list[Argument]
    exits: dict[int, int]
    """The formula of each."""


class Formulas:
    """Of one queue of calls."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.constants: list[float] = []
        self.arguments: list[Argument] = []
        self.exits: list[Exit] = []
        self.barriers: list[int] = []
        """The calls that an evaluation comes before. There are as few as can be."""

    def constant(self, value: float) -> int:
        self.constants.append(value)
        return self._add(CONSTANT, len(self.constants) - 1, 0, 0)

    def total(self, kind: str, call: int, itemsize: int) -> int:
        return self._add(TOTALS[kind], call, itemsize, call + 1)

    def apply(self, operation: int, first: int, second: int) -> int:
        after = max(self.instructions[first].after, self.instructions[second].after)
        return self._add(operation, first, second, after)

    def _add(self, *fields: int) -> int:
        self.instructions.append(tuple.__new__(Instruction, fields))
        return len(self.instructions) - 1

    def add_call(self, number: int, call: Call, computed: dict[int, int]) -> None:
        """`computed` has the formulas of some of its scalars. No array changes past an exit."""
        after = self.exits[-1].after if self.exits and any(call.outputs) else 0
        for scalar, formula in computed.items():
            call.scalars[scalar] = COMPUTED
            self.arguments.append(Argument(formula, number, scalar))
            after = max(after, self.instructions[formula].after)
        if after > (self.barriers[-1] if self.barriers else 0):
            self.barriers.append(number)

    def up_to(self, calls: int) -> "Formulas":
        """For a job that runs the first calls to their end."""
        part = copy.copy(self)
        part.arguments = [each for each in self.arguments if each.call < calls]
        part.barriers, part.exits = [each for each in self.barriers if each < calls], []
        return part

    def structure(self, numbers: dict[Value, int]) -> Hashable:
        """All but the constants. `numbers` has the values that the calls use."""
        exits = [(e.formula, e.after, *map(numbers.get, e.values)) for e in self.exits]
        return tuple(self.instructions), tuple(self.arguments), tuple(self.barriers), tuple(exits)

    def barrier_after(self, calls: int) -> int | None:
        place = bisect.bisect_left(self.barriers, calls)
        return self.barriers[place] if place < len(self.barriers) else None

    def evaluations(self) -> dict[int, Evaluation]:
        """By their barriers. Everything is evaluated as early as it can be."""
        found = {barrier: Evaluation({}, [], {}) for barrier in self.barriers}
        for number, instruction in enumerate(self.instructions):
            if barrier := self.barrier_after(instruction.after):
                found[barrier].instructions[number] = instruction
        for argument in self.arguments:
            if barrier := self.barrier_after(self.instructions[argument.formula].after):
                found[barrier].arguments.append(argument)
        for number, (formula, after, _) in enumerate(self.exits):
            if barrier := self.barrier_after(after):
                found[barrier].exits[number] = formula
        return found
