"""Tell a loop over elements from a loop over time, as far as syntax can."""

import ast
import builtins
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

from sparsetile.frontend.loops.headers import is_range
from sparsetile.frontend.source import TYPE_ALIAS, names_in, nodes_in, subscripts_in

_BUILT_INS = vars(builtins)
_MODULES = "np", "numpy", "math"


class Sweep(NamedTuple):
    """An inner loop whose range is the same in every iteration of the outer one."""

    loop: ast.For
    overwrites: bool
    """Whether it writes to the same places each time."""
    feeds_back: bool
    """Whether it reads an array that it writes."""


def _bindings(loop: ast.For) -> Iterator[tuple[set[str], ast.expr]]:
    """The names that each statement of the body binds, and what it computes them from."""
    for node in (inner for statement in loop.body for inner in nodes_in(statement)):
        match node:
            case ast.Assign(targets, value):
                yield names_in(*targets, context=ast.Store), value
            case ast.AugAssign(target, _, value) | ast.For(target, value):
                yield names_in(target, context=ast.Store), value
            case ast.comprehension(target, value):
                yield names_in(target), value


@functools.lru_cache(256)
def _dependences(loop: ast.For) -> list[tuple[set[str], set[str]]]:
    return [(bound, names_in(value)) for bound, value in _bindings(loop)]


def _derived(loop: ast.For, names: set[str]) -> set[str]:
    """These names, and all that the body computes from them."""
    bindings = _dependences(loop)
    while more := {n for bound, used in bindings if used & names for n in bound} - names:
        names = names | more
    return names


def _left_factor(node: ast.AST) -> ast.expr | None:
    match node:
        case ast.Call(ast.Attribute(ast.Name("np" | "numpy"), "dot"), [left, _]):
            return left
        case ast.BinOp(left, ast.MatMult()) | ast.Call(ast.Attribute(left, "dot"), [_]):
            return left
    return None


def _is_helper_call(call: ast.Call, variables: set[str]) -> bool:
    """As in `relax(A, x, i)` or `self.relax(row=i)`."""
    args = *call.args, *(keyword.value for keyword in call.keywords)
    path = ast.unparse(call.func).split(".")
    is_known = path[-1] in _BUILT_INS if len(path) == 1 else path[0] in _MODULES
    is_passed = any(getattr(node, "id", None) in variables for node in args)
    return is_passed and not is_known and path[-1] != "append"


def indexes_by_variable(loop: ast.For) -> bool:
    varying = _derived(loop, names_in(loop.target))
    return any(names_in(node.slice) & varying for node in subscripts_in(*loop.body))


def may_run_over_elements(loop: ast.For) -> bool:
    varying = _derived(loop, names_in(loop.target))
    factors = filter(None, map(_left_factor, nodes_in(loop)))
    calls = (node for node in nodes_in(loop) if isinstance(node, ast.Call))
    passes_index = any(_is_helper_call(call, names_in(loop.target)) for call in calls)
    is_indexed = passes_index or indexes_by_variable(loop)
    return is_indexed and all(names_in(factor) & varying for factor in factors)


@functools.lru_cache(256)
def is_indirect(loop: ast.For) -> bool:
    """Whether it indexes by what it reads from an array, as a loop over a sparse structure does."""
    varying = _derived(loop, names_in(loop.target))

    def looks_up(node: ast.AST) -> bool:
        return any(names_in(inner.slice) & varying for inner in subscripts_in(node))

    looked_up = _derived(
        loop, {n for bound, value in _bindings(loop) if looks_up(value) for n in bound}
    )
    return any(
        looks_up(node.slice) or names_in(node.slice) & looked_up for node in subscripts_in(loop)
    )


def used_whole(loop: ast.For) -> list[ast.expr]:
    """The names and attributes that its arithmetic takes as they are, without an index."""
    parts = (
        getattr(node, side, None)
        for node in nodes_in(loop)
        if isinstance(node, ast.BinOp | ast.AugAssign)
        for side in ("left", "right", "target", "value")
    )
    return [part for part in parts if isinstance(part, ast.Name | ast.Attribute)]


def sweeps_in(loop: ast.For) -> Iterator[Sweep]:
    varying = _derived(loop, names_in(loop.target))
    for inner in (node for statement in loop.body for node in nodes_in(statement)):
        if not isinstance(inner, ast.For):
            continue
        bounds = names_in(*inner.iter.args if is_range(inner.iter) else [inner.iter])  # type: ignore[attr-defined]
        if bounds and not bounds & varying:
            subscripts = subscripts_in(*inner.body)
            stores = [s for s in subscripts if isinstance(s.ctx, ast.Store)]
            loaded = {ast.dump(s.value) for s in subscripts if isinstance(s.ctx, ast.Load)}
            overwrites = any(not names_in(store) & varying for store in stores)
            yield Sweep(inner, overwrites, any(ast.dump(s.value) in loaded for s in stores))


def read_after(function: ast.FunctionDef, loop: ast.For, names: set[str]) -> set[str]:
    """Those of the names whose next use in the text, after the loop, reads them."""
    first, last = loop.lineno, loop.end_lineno or loop.lineno
    around = (n for n in nodes_in(function) if isinstance(n, ast.For | ast.While))
    outer = next(n for n in around if n.lineno <= first and last <= (n.end_lineno or n.lineno))
    comprehensions = (n for n in nodes_in(function) if hasattr(n, "generators"))
    hidden = {
        id(node)
        for each in comprehensions
        for node in nodes_in(each)
        if getattr(node, "id", None) in names_in(each, context=ast.Store)
    }
    # The text goes on to the end of the outermost loop, round it again, and then past it.
    next_time: dict[str, tuple[Any, ...]] = {}
    afterwards: dict[str, tuple[Any, ...]] = {}
    for name, position, is_set in _uses(function):
        if name.id in names and id(name) not in hidden:
            line = name.lineno
            use = line < first, position, is_set
            if line > last:
                afterwards[name.id] = min(use, afterwards.get(name.id, use))
            if outer.lineno <= line < first or last < line <= (outer.end_lineno or last):
                next_time[name.id] = min(use, next_time.get(name.id, use))
    return {name for uses in (next_time, afterwards) for name, use in uses.items() if not use[2]}


def captured_elsewhere(function: ast.FunctionDef, loop: ast.For) -> set[str]:
    """The names that inner functions read, unless only this loop calls them."""
    nodes = [node for statement in function.body for node in nodes_in(statement)]
    lines = range(loop.lineno, (loop.end_lineno or loop.lineno) + 1)
    elsewhere = {n.id for n in nodes if isinstance(n, ast.Name) and n.lineno not in lines}
    captured = set()
    for inner in (node for node in nodes if isinstance(node, ast.FunctionDef | ast.Lambda)):
        if isinstance(inner, ast.Lambda) or inner.decorator_list or inner.name in elsewhere:
            own = {node.arg for node in nodes_in(inner) if isinstance(node, ast.arg)}
            captured |= names_in(inner) - names_in(inner, context=ast.Store) - own
    return captured | names_in(*(node.value for node in nodes if isinstance(node, TYPE_ALIAS)))


def _uses(function: ast.FunctionDef) -> Iterator[tuple[ast.Name, tuple[Any, Any], bool]]:
    """Each name, the place in the text at which it takes effect, and whether it is only set."""
    after: dict[int, ast.AST] = {}
    updated = set()
    for node in nodes_in(function):
        match node:
            case ast.Assign(targets, value):
                after |= {id(name): value for target in targets for name in nodes_in(target)}
            case ast.For(target, value):
                after |= {id(name): value for name in nodes_in(target)}
            case ast.AugAssign(target):
                updated.add(id(target))
            case ast.Name(_, context):
                end: Any = after.get(id(node), node)
                is_set = isinstance(context, ast.Store) and id(node) not in updated
                yield node, (end.end_lineno, end.end_col_offset), is_set
