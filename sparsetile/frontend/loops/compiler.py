"""From the body of an explicit loop, and the types of its operands, to a kernel."""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sparsetile.frontend.loops import accumulators, scalars
from sparsetile.frontend.loops.dataflow import read_before_set, without_dead_code
from sparsetile.frontend.loops.expressions import value_of
from sparsetile.frontend.loops.rows import CannotLower
from sparsetile.frontend.loops.rowsums import DiagonalSpec, MatrixSpec, RowSums
from sparsetile.frontend.loops.state import Body, Lowering
from sparsetile.frontend.loops.statements import block
from sparsetile.frontend.loops.tallies import Tally
from sparsetile.frontend.loops.variables import SetSize, Unit, Variables
from sparsetile.frontend.source import Source
from sparsetile.kernels import ir
from sparsetile.kernels.chain import Kernel
from sparsetile.kernels.ir import accesses
from sparsetile.kernels.ir.scalar_types import kinds as kinds_of


class ArrayKind(NamedTuple):
    array: ir.Array
    fixed: bool
    """Whether the region leaves it alone."""
    small: bool
    longer: bool
    """Whether it has more elements than the loop's own set."""
    length: int | None
    """Given if it is short enough to be used whole."""
    capacity: int | None
    """Its length, rounded up so that few kernels differ in it, if each element can have a sum."""


class Signature(NamedTuple):
    """All that a kernel depends on besides the text of its loop."""

    operands: tuple[Any, ...]
    """A `View`, an `ir.Scalar`, a truth value, `NONE`, a `Helper`, other code, or else None."""
    arrays: tuple[ArrayKind, ...]
    scalars: tuple[str, ...]
    backward: bool
    stride: int
    """0 if the loop visits its whole set. Else three more scalars give its range."""


@dataclass(frozen=True, eq=False)
class CompiledLoop:
    kernel: Kernel
    matrices: list[MatrixSpec]
    diagonals: list[DiagonalSpec]
    index_arrays: list[int]
    index_scalars: list[int]
    """The slots that its maps depend on."""
    masks: set[int]
    """Those of the index arrays that only decide between indices."""
    shape_of_maps: Any
    tallies: dict[str, dict[Tally, int]]
    accumulators: list[accumulators.Accumulator]
    extra_scalars: list[int | SetSize]
    conditions: list[Callable[[], bool]]
    has_sweep: bool
    """Whether every iteration writes the same elements, in an inner loop that may be long."""

    def is_current(self) -> bool:
        return all(condition() for condition in self.conditions)


def compile_loop(
    source: Source,
    node: ast.For,
    body: list[ast.stmt],
    reductions: list[str],
    signature: Signature,
) -> CompiledLoop:
    kinds, operands = signature.arrays, list(signature.operands)
    given = signature.scalars + ("int",) * (3 if signature.stride else 0)
    lengths, capacities = [kind.length for kind in kinds], [kind.capacity for kind in kinds]
    unit = Unit([kind.array for kind in kinds], lengths, capacities, len(given))
    variables = Variables(unit, is_helper=False)
    lowering = Lowering(unit, variables, Body(source, set()), operands, block, value_of, reductions)
    lowered = lowering.lowered(body, {ast.unparse(node.target): ir.OWN_INDEX})

    has_sweep = any(map(_is_sweep, ir.walk(*lowered)))
    crowded = {k for k, kind in enumerate(kinds) if kind.array.set and (kind.small or kind.length)}
    lowered, accumulated = accumulators.extracted(
        lowered, unit, crowded, lowering.tallies.reductions
    )
    lowered = without_dead_code(lowered)
    if scattered := unit.written & unit.tables - {each.array for each in accumulated}:
        # They are no histograms after all. Once more, for the error at the right line.
        kinds = tuple(
            k._replace(capacity=None) if s in scattered else k for s, k in enumerate(kinds)
        )
        return compile_loop(source, node, body, reductions, signature._replace(arrays=kinds))
    for slot in unit.tables - unit.written:
        unit.arrays[slot] = replace(unit.arrays[slot], table=True)
    fixed = {slot for slot, kind in enumerate(kinds) if kind.fixed} - unit.written
    sums = RowSums(unit.arrays, fixed, {slot for slot, kind in enumerate(kinds) if kind.longer})
    lowered = without_dead_code(sums.extracted(lowered))
    for local in read_before_set(lowered, set()):
        name = re.sub(r"^(\d+_(of|in|held|none)_)+", "", local)
        raise CannotLower(
            f"`{name}` may carry a value from one iteration to the next",
            "set it in each iteration; or only add to it, or write m = max(m, value)",
            _first_read(node, name),
        )
    for helper in unit.helpers:
        for name in read_before_set(
            helper.body, {parameter.name for parameter in helper.parameters}
        ):
            raise CannotLower(f"{helper.name} may read `{name}` before it is set", "set it")

    loop = ir.Loop(
        lowered,
        tuple(unit.arrays),
        given + ("int",) * len(unit.extra_scalars),
        tuple(sums.products),
        tuple(lowering.tallies.reductions),
        tuple(unit.helpers),
        tuple(unit.errors),
        signature.backward,
        _active(len(signature.scalars), signature.stride),
    )
    kernel = Kernel(_with_tables(loop, fixed, kinds))
    uses = kernel.accesses
    shape = [m.index for m in uses.maps]
    shape += [end for nest in uses.nests.values() for end in (nest.loop.start, nest.loop.stop)]
    nodes = list(ir.walk(*shape, *(m.reached for m in uses.maps), *filter(None, [loop.active])))
    index_arrays = {n.array for n in nodes if isinstance(n, ir.Element)}
    slots = lowering.tallies.slots
    nests = [
        (k, n.parent, n.counted, n.loop.start, n.loop.stop, n.loop.step)
        for k, n in uses.nests.items()
    ]
    carried = sorted((loop.arrays[a].set, uses.modes[a]) for a in uses.carried)
    return CompiledLoop(
        kernel,
        sums.matrices,
        sums.diagonals,
        sorted(index_arrays),
        sorted({n.slot for n in nodes if isinstance(n, ir.Scalar)}),
        index_arrays - {array for index in shape for array in _sources_of(index)},
        repr((uses.maps, nests, loop.active, carried)),
        {name: {t: slot for t, slot in slots.items() if t.name == name} for name in reductions},
        accumulated,
        unit.extra_scalars,
        unit.conditions,
        has_sweep,
    )


def _is_sweep(node: ir.Node) -> bool:
    if not isinstance(node, ir.For) or not accesses.is_unbounded(node, ()):
        return False
    if any(isinstance(n, ir.Counter | ir.Local) for n in ir.walk(node.start, node.stop)):
        return False
    stores = (n for n in ir.walk(node) if isinstance(n, ir.Store))
    return any(ir.OWN_INDEX not in ir.walk(store.target) for store in stores)


def _sources_of(index: ir.Node) -> Iterator[int]:
    """The arrays whose items flow into an index as numbers, and not as the outcome of a test."""
    if kinds_of(index.type) != {"b"}:  # type: ignore[attr-defined]
        if isinstance(index, ir.Element):
            yield index.array
        for part in ir.children(index):
            yield from _sources_of(part)


def _active(first_slot: int, stride: int) -> ir.Expr | None:
    if not stride:
        return None
    low, high, step = (ir.Scalar("int", first_slot + k) for k in range(3))
    offset = scalars.operation(operator.sub, "subtract", ir.OWN_INDEX, low)
    tests: list[Any] = [("greater_equal", ir.OWN_INDEX, low), ("less", ir.OWN_INDEX, high)]
    if stride > 1:
        tests.append(("equal", ir.Apply("int", "remainder", (offset, step)), ir.Constant("int", 0)))
    applied = (ir.Apply("bool", function, tuple(args)) for function, *args in tests)
    return accesses.joined("and", [*applied])


def _with_tables(loop: ir.Loop, fixed: set[int], kinds: tuple[ArrayKind, ...]) -> ir.Loop:
    """Leave in place the small arrays, and those that an inner loop walks through in order.

    To renumber a small array would make neighbours of all the iterations that read it.
    """
    nodes = accesses.evaluated(loop, set(accesses.infer(loop).nests), *loop.body)
    elements = [node for node in nodes if isinstance(node, ir.Element)]
    arrays = list(loop.arrays)
    for slot in fixed - {product.array for product in loop.products}:
        indices = {element.index for element in elements if element.array == slot}
        in_order = all(isinstance(index, ir.Counter) and index.level for index in indices)
        if indices and (kinds[slot].small or (in_order and arrays[slot].set)):
            arrays[slot] = replace(arrays[slot], table=True)
    return replace(loop, arrays=tuple(arrays))


def _first_read(loop: ast.For, name: str) -> ast.AST:
    uses = [n for n in ast.walk(loop) if isinstance(n, ast.Name) and n.id == name]
    return min(uses, key=lambda n: (isinstance(n.ctx, ast.Store), n.lineno), default=loop)
