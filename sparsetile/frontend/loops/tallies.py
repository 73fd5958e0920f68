"""Compile the reductions of an explicit loop, and finish them in Python.

The type of `total` after `total += term` depends on its first value, and on which terms it met. So
the kernel keeps a *tally* for each type of term: their count, and their exact sum or extreme.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.program import Fault
from sparsetile.frontend.loops import scalars
from sparsetile.frontend.loops.reductions import EXTREMES, Fold
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.kernels import ir
from sparsetile.kernels.chain import Call
from sparsetile.kernels.ir import ranges
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NotTileable

_HALF = 32
_ONE = ir.Constant("int64", 1)


class Tally(NamedTuple):
    name: str
    kind: str
    type: str
    is_reversed: bool
    wins_ties: bool
    is_split: bool
    """Whether integers are added up in two halves, for their sum may need more than 64 bits."""
    bounds: tuple[int, ...]
    """Of Python integers, each of which must fit the type that it is added to."""


class Tallies:
    def __init__(self) -> None:
        self.reductions: list[ir.Reduction] = []
        self.slots: dict[Tally, int] = {}
        """The reduction that counts. Those with the values follow it."""

    def statements(self, fold: Fold, term: ir.Expr) -> tuple[ir.Node, ...]:
        """`term` must be cheap to repeat."""
        first, *others = types.alternatives(term.type)
        if others:
            rest = self.statements(fold, types.narrowed(term, types.union(*others)))
            own = self.statements(fold, types.narrowed(term, first))
            return (ir.If(types.has_type(term, first), own, rest),)
        values = _values(fold, term)
        bounds = ranges.bounds(term) if term.type == "int" and fold.kind == "sum" else ()
        order = fold.is_reversed, fold.wins_ties
        tally = Tally(fold.name, fold.kind, term.type, *order, len(values) == 2, bounds)
        if tally not in self.slots:
            self.slots[tally] = len(self.reductions)
            self.reductions.append(ir.Reduction("sum", "int64"))
            self.reductions += (ir.Reduction(fold.kind, types.stored(v.type)) for v in values)
        slot = self.slots[tally]
        return tuple(ir.Reduce(slot + k, value) for k, value in enumerate([_ONE, *values]))


def _values(fold: Fold, term: ir.Expr) -> list[ir.Expr]:
    kind = types.dtype_of(term.type).kind
    if fold.kind in ("True", "False"):
        return []
    if fold.kind != "sum":
        if kind == "c":
            raise NotTileable("it orders complex numbers")
        if fold.is_reversed and kind == "f":  # Python takes a NaN, and drops it at the next term
            return [scalars.unless(term, types.ufunc("isnan", term), ir.NOT_FINITE)]
        return [term]
    if kind in "fc":
        return [types.cast(term, "float64" if kind == "f" else "complex128")]
    if max(map(abs, ranges.bounds(term))) <= 2**_HALF:
        return [as_type(term, "int64")]
    term = as_type(term, types.stored(term.type))
    low = types.ufunc("bitwise_and", term, constant(2**_HALF - 1))
    return [
        as_type(half, "int64") for half in (low, types.ufunc("right_shift", term, constant(_HALF)))
    ]


def result(call: Call, slots: dict[Tally, int], start: Any) -> Any:
    """The variable after the loop, from the partial results of its tallies."""
    partials, where = call.partials, call.where
    met = {tally: partials[slot + 1 :] for tally, slot in slots.items() if partials[slot].any()}
    if not met:
        return start
    kind = next(iter(met)).kind
    if kind in ("True", "False"):
        return kind == "True"
    if kind == "sum":
        return _total(met, start, where)
    for tally, (parts, *_) in met.items():
        if tally.wins_ties and kind in ("max", "min") and start != start:
            raise Fault(*ir.BUILT_IN_ERRORS[ir.NOT_FINITE], where)
        is_narrow = isinstance(start, np.integer) and not isinstance(start, np.int64)
        if is_narrow and tally.type == "int" and kind in ("maximum", "minimum"):
            raise Fault(*ir.BUILT_IN_ERRORS[ir.DOES_NOT_FIT], where)  # if any term does not
        best = parts.max() if kind.startswith("max") else parts.min()
        best = best.item() if tally.type in types.PYTHON_TYPES else best
        start = EXTREMES[kind](*((best, start) if tally.wins_ties else (start, best)))
    return start


def _total(met: dict[Tally, list[np.ndarray]], start: Any, where: str) -> Any:
    first = types.NAME_OF_CLASS[type(start)]
    final = functools.reduce(_type_of_sum, (tally.type for tally in met), first)
    total = start.item() if isinstance(start, np.generic) else start
    python_total = total if first == "int" else 0
    for tally, parts in met.items():
        early = _type_of_sum(first, tally.type)
        may_wrap = early not in types.PYTHON_TYPES and types.dtype_of(early).kind in "biu"
        if may_wrap and (early != final or (early == "bool_" and tally.is_reversed)):
            raise Fault(ir.Inexact, "a sum may wrap round before it takes its widest type", where)
        part = sum(parts[0].tolist()) if parts[0].dtype.kind == "i" else parts[0].sum().item()
        if tally.is_split:
            part += sum(parts[1].tolist()) << _HALF
        total = total - part if tally.is_reversed else total + part
        python_total += part if tally.type == "int" else 0
    if final in types.PYTHON_TYPES:
        return types.PYTHON_TYPES[final](total)
    if not types.is_integer(final):
        return types.dtype_of(final).type(total)
    low, high = ranges.of_type(final)
    ends = [end for tally in met for end in tally.bounds if final != "int64"]
    if not all(low <= end <= high for end in (python_total, *ends)):
        raise Fault(*ir.BUILT_IN_ERRORS[ir.DOES_NOT_FIT], where)
    return types.dtype_of(final).type((total - low) % (high - low + 1) + low)


def _type_of_sum(first: str, second: str) -> str:
    if first in types.PYTHON_TYPES and second in types.PYTHON_TYPES:
        return types.promoted(first, second, "int")
    return types.signature("add", first, second)[-1]
