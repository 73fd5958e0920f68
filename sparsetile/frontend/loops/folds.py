"""Lower the statements that fold a term into a variable, or into an element of an array."""

import ast
from typing import Any

from sparsetile.frontend.loops import optionals
from sparsetile.frontend.loops.accumulators import Extremum, has_fixed_index
from sparsetile.frontend.loops.assignments import Nodes, place_of, store
from sparsetile.frontend.loops.expressions import number_of, outside, value_of
from sparsetile.frontend.loops.reductions import EXTREMES, Fold
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Span
from sparsetile.frontend.loops.state import Lowering
from sparsetile.frontend.loops.subscripts import operand, places
from sparsetile.kernels import ir
from sparsetile.kernels.ir import ranges
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython


def into_variable(at: Lowering, found: Fold) -> Nodes:
    if found.function and outside(at, found.function) is not EXTREMES[found.kind]:
        reason = f"`{found.name}` may carry a value from one iteration to the next"
        raise CannotLower(reason, "use Python's max and min, or NumPy's maximum and minimum")
    nodes, term = at.variables.hold(optionals.required(number_of(at, found.term)))
    return [*nodes, *at.tallies.statements(found, term)]


def into_element(at: Lowering, target: ast.expr, found: Fold) -> Nodes | None:
    """An extreme that may become an accumulator; or None, if it must be an ordinary statement."""
    if found.function and outside(at, found.function) is not EXTREMES[found.kind]:
        return None
    if at.body.overload:
        return None
    mark, place = len(at.prelude or ()), place_of(at, target)
    is_row = isinstance(place, Row) and place.kind is Kind.VIEW and found.kind.endswith("imum")
    items: list[Any] = [*place.items.flat] if is_row else [place]
    if all(_may_accumulate(at, item) for item in items):
        term = operand(at, value_of(at, found.term))
        numbers = [*term.items.flat] if isinstance(term, Row) and is_row else [term]
        if not isinstance(term, Span) and all(_keeps_order(n, items[0].type) for n in numbers):
            kind = "f" * found.is_reversed + found.kind
            return [
                Extremum(node.target, node.value, kind) if isinstance(node, ir.Store) else node
                for node in store(at, place, term)
            ]
    del (at.prelude or [])[mark:]
    return None


def check_same_type(at: Lowering, target: ast.expr, value: ast.expr) -> None:
    """A new array can only be stored in the old one if it is alike: see `updates`."""
    with at.having(prelude=[]):
        old, new = (places(at, value_of(at, each)).items for each in (target, value))
    if old.shape != new.shape or {item.type for item in new.flat} != {old.flat[0].type}:
        raise NeedsPython("it replaces an array by one of another type or shape")


def _may_accumulate(at: Lowering, place: Any) -> bool:
    if not isinstance(place, ir.Element) or place.index == ir.OWN_INDEX:
        return False
    return bool(at.unit.capacities[place.array]) or has_fixed_index(place)


def _keeps_order(term: Any, type_name: str) -> bool:
    """Whether it makes no difference to convert the term before it is compared."""
    if not isinstance(term, ir.Expr) or "c" in types.kinds(term.type) | types.kinds(type_name):
        return False
    return types.kinds(type_name) == {"f"} or ranges.fits(term, type_name)
