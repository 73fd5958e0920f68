"""Reductions into the elements of an array, as in `totals[c] += v` or `counts[label[i]] += 1`.

As stores, they would make all iterations wait for each other. So each element becomes a reduction
of the kernel, with a partial result for each batch, and `merging` joins these with the array.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from sparsetile.frontend.loops import scalars
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.frontend.loops.variables import SetSize, Unit
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types

Body = tuple[ir.Node, ...]
Index = tuple[ir.Expr, ...]


class Extremum(ir.Node):
    """`target = max(target, value)` or one of its kin, until it is known how it will run."""

    target: ir.Element
    value: ir.Expr
    kind: str
    """Of an `ir.Reduction`; or "fmax" and "fmin" for Python's `max(value, target)` and `min`."""


class Accumulator(NamedTuple):
    array: int
    kind: str
    first: int
    """The number of its first reduction."""
    elements: tuple[Index, ...] | None
    """The index that each reduction stands for. None if they stand for all, in C order."""


def has_fixed_index(element: ir.Element) -> bool:
    """Whether all iterations mean the same element."""
    known = ir.Constant | ir.Scalar | ir.Apply | ir.Let | ir.Argument
    nodes = ir.walk(element.index, *element.rest)
    return all(isinstance(n, known) and types.kinds(n.type) <= set("biu") for n in nodes)


def extracted(
    body: Body, unit: Unit, crowded: set[int], reductions: list[ir.Reduction]
) -> tuple[Body, list[Accumulator]]:
    """Adds to `reductions`. Many iterations meet in each element of the `crowded` arrays."""
    nodes = list(ir.walk(*body))
    stores = [node for node in nodes if isinstance(node, ir.Store | Extremum)]
    accumulators: list[Accumulator] = []
    replaced: dict[ir.Node, ir.Node] = {}
    for slot in sorted(unit.written):
        own, array = [store for store in stores if store.target.array == slot], unit.arrays[slot]
        uses = sum(isinstance(node, ir.Element) and node.array == slot for node in nodes)
        kinds = {*map(_kind_of, own)}
        if uses > len(own) or len(kinds) != 1 or (kind := kinds.pop()) is None:
            continue
        first, terms = len(reductions), {store: _term(store, kind) for store in own}
        elements = None
        if array.set and all(has_fixed_index(store.target) for store in own):
            elements = tuple(dict.fromkeys(map(_index, own)))
            count = len(elements)
            replaced |= {s: ir.Reduce(first + elements.index(_index(s)), terms[s]) for s in own}
        elif (capacity := unit.capacities[slot]) and slot in crowded | unit.tables:
            shape = unit.extra_scalar(SetSize(array.set)), *map(constant, array.row)
            count = capacity * math.prod(array.row)
            replaced |= {s: ir.Reduce(first, terms[s], _index(s), shape, count) for s in own}
        else:
            continue
        reduction = ir.Reduction(kind.removeprefix("f"), types.stored(terms[own[0]].type))
        reductions += [reduction] * count
        accumulators.append(Accumulator(slot, kind, first, elements))

    return _with_statements(body, replaced), accumulators


def _with_statements(body: Body, replaced: dict[ir.Node, ir.Node]) -> Body:
    def rewritten(node: Any) -> ir.Node:
        if isinstance(node, ir.Store | Extremum):
            return replaced.get(node) or _as_store(node)
        blocks = (name for name in ("body", "otherwise") if hasattr(node, name))
        return replace(node, **{n: _with_statements(getattr(node, n), replaced) for n in blocks})

    return tuple(map(rewritten, body))


def _index(store: ir.Store | Extremum) -> Index:
    return tuple(scalars.fitted(part, "int") for part in (store.target.index, *store.target.rest))


def _kind_of(store: ir.Store | Extremum) -> str | None:
    if isinstance(store, Extremum):
        return store.kind
    if store.target.type == "bool_" and scalars.uncast(store.value) == constant(True):
        return "maximum"
    # A wider integer must fit after each addition, and that depends on their order.
    may_not_fit = types.is_integer(store.target.type) and store.increment
    may_not_fit = may_not_fit and types.stored(store.value.type) != store.target.type
    return "sum" if store.increment and not may_not_fit else None


def _term(store: ir.Store | Extremum, kind: str) -> ir.Expr:
    dtype = types.dtype_of(store.target.type)
    if kind == "sum":
        return as_type(store.value, {"f": "float64", "c": "complex128"}.get(dtype.kind, "int64"))
    if kind not in ("fmax", "fmin") or dtype.kind != "f":
        return as_type(store.value, store.target.type)

    # Python takes a NaN, and drops it at the next term. An infinity would pass for no term at all.
    def checked(term: ir.Expr) -> ir.Expr:
        test, bound = ("greater", -math.inf) if kind == "fmax" else ("less", math.inf)
        is_ordinary = types.ufunc(test, term, constant(bound))
        return scalars.unless(term, scalars.negation(is_ordinary), ir.NOT_FINITE)

    return ir.shared(checked, store.value)


def _as_store(node: ir.Store | Extremum) -> ir.Store:
    if isinstance(node, ir.Store):
        return node
    operands = (node.target, node.value)[:: -1 if node.kind.startswith("f") else 1]
    # A copy, for `accesses` tells the target of a store by its identity.
    best = ir.Apply(node.target.type, node.kind.removeprefix("f"), operands)
    return ir.Store(replace(node.target), best)
