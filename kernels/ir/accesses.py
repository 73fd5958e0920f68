"""What a loop reads and writes, inferred from its body."""

import functools
from collections.abc import Container, Iterator
from dataclasses import dataclass

from sparsetile.kernels import ir
from sparsetile.kernels.ir.scalar_types import kinds

# How one loop uses one array. "Far" is any element but the iteration's own.
READ, WRITE, FAR_READ, FAR_WRITE = 1, 2, 4, 8
WRITES = WRITE | FAR_WRITE
FAR = FAR_READ | FAR_WRITE
_SHORT_LOOP = 16
_ALWAYS = ir.Constant("bool", True)

Tests = tuple[tuple[ir.Expr, bool], ...]


@dataclass(frozen=True)
class Map:
    """An index that the inspector tabulates: one position for each iteration of `level`."""

    index: ir.Expr
    set: int
    level: int
    certain: bool
    written: bool
    carried: bool
    reached: ir.Expr
    """False where the tests on the index itself, such as `j >= 0`, rule out every access."""


@dataclass(frozen=True)
class Nest:
    """An inner loop whose iterations the inspector lists, because a map depends on them."""

    loop: ir.For
    parent: int
    counted: bool
    """Whether the body needs the value of the loop's variable."""


@dataclass(frozen=True)
class Accesses:
    modes: tuple[int, ...]
    carried: frozenset[int]
    """Arrays through which one iteration may see another, so that their order matters."""
    overwritten: frozenset[int]
    """Arrays whose old values cannot matter."""
    maps: tuple[Map, ...]
    nests: dict[int, Nest]


def is_own(loop: ir.Loop, element: ir.Element) -> bool:
    return element.index == ir.OWN_INDEX and loop.arrays[element.array].set == 0


def is_unbounded(loop: ir.For, listed: Container[int]) -> bool:
    """Whether an inner loop's length is unknown to the inspector, and may be great."""
    if isinstance(loop.start, ir.Constant) and isinstance(loop.stop, ir.Constant):
        return abs(loop.stop.value - loop.start.value) > _SHORT_LOOP
    return loop.level not in listed


def evaluated(loop: ir.Loop, nests: set[int], *nodes: ir.Node) -> list[ir.Node]:
    """The nodes that the kernel computes: all but the indices and bounds that it looks up."""
    found = []
    for node in nodes:
        found.append(node)
        if isinstance(node, ir.Element) and not loop.arrays[node.array].table:
            found += evaluated(loop, nests, *node.rest)
        elif isinstance(node, ir.For) and node.level in nests:
            found += evaluated(loop, nests, *node.body)
        else:
            found += evaluated(loop, nests, *ir.children(node))
    return found


def infer(loop: ir.Loop) -> Accesses:
    inner = {node.level: node for node in ir.walk(*loop.body) if isinstance(node, ir.For)}
    parents = dict.fromkeys(inner, 0)
    for level, outer in inner.items():  # from the outside in, so the nearest has the last word
        parents |= {n.level: level for n in ir.walk(*outer.body) if isinstance(n, ir.For)}
    listed = _listed_levels(loop, inner, parents)
    nodes = evaluated(loop, listed, *loop.body)
    stores = {id(node.target): node for node in nodes if isinstance(node, ir.Store)}
    elements = _renumbered_elements(loop, nodes)

    modes = [0] * len(loop.arrays)
    more_than_increments = {product.array for product in loop.products}
    for product in loop.products:
        modes[product.array] |= FAR_READ
    for element in elements:
        store = stores.get(id(element))
        read, write = (READ, WRITE) if is_own(loop, element) else (FAR_READ, FAR_WRITE)
        modes[element.array] |= read if store is None else write | read * store.increment
        if store is None or not store.increment:
            more_than_increments.add(element.array)
    carried = frozenset(a for a in more_than_increments if modes[a] & WRITES and modes[a] & FAR)

    uses: dict[tuple[ir.Expr, int], list[ir.Element]] = {}
    for element in elements:
        if not is_own(loop, element):
            uses.setdefault((element.index, loop.arrays[element.array].set), []).append(element)
    tests: dict[ir.Expr, list[Tests]] = {}
    for element, passed in _with_tests(loop.body, ()):
        tests.setdefault(element.index, []).append(passed)
    maps = tuple(
        Map(
            index,
            set_,
            level_of(index),
            certain=any(element.certain for element in users),
            written=any(id(element) in stores for element in users),
            carried=any(element.array in carried for element in users),
            reached=_ALWAYS if any(e.certain for e in users) else _reached(index, tests[index]),
        )
        for (index, set_), users in uses.items()
    )
    counted = {node.level for node in nodes if isinstance(node, ir.Counter)}
    nests = {k: Nest(inner[k], parents[k], k in counted) for k in sorted(listed)}
    return Accesses(tuple(modes), carried, _overwritten(loop, modes), maps, nests)


def _with_tests(nodes: tuple[ir.Node, ...], passed: Tests) -> Iterator[tuple[ir.Element, Tests]]:
    """Each element that is accessed, with the outcomes of the tests on the way to it."""
    for node in nodes:
        match node:
            case ir.If(test, first, second) | ir.Apply(_, "where", (test, first, second)):
                yield from _with_tests((test,), passed)
                for side, outcome in ((first, True), (second, False)):
                    body = side if isinstance(side, tuple) else (side,)
                    yield from _with_tests(body, (*passed, (test, outcome)))
                for side, outcome in ((first, False), (second, True)):
                    if isinstance(side, tuple) and side and isinstance(side[-1], ir.Jump | ir.Fail):
                        passed = (*passed, (test, outcome))
            case ir.Apply(_, "and" | "or" as function, (first, second)):
                yield from _with_tests((first,), passed)
                yield from _with_tests((second,), (*passed, (first, function == "and")))
            case _:
                if isinstance(node, ir.Element):
                    yield node, passed
                yield from _with_tests(tuple(ir.children(node)), passed)


def _reached(index: ir.Expr, ways: list[Tests]) -> ir.Expr:
    """Only tests of what the index is made from count. Others would have to be inspected too."""
    own = {node for node in ir.walk(index) if isinstance(node, ir.Element | ir.Scalar | ir.Counter)}

    def implied(test: ir.Expr, outcome: bool) -> ir.Expr:
        match test:
            case ir.Apply(_, "cast" | "logical_not", (inner,)) if inner.type.startswith("bool"):
                return implied(inner, outcome == (test.function == "cast"))
            case ir.Apply(_, "and" | "or" as function, parts):
                both = "and" if (function == "and") == outcome else "or"
                return joined(both, [implied(part, outcome) for part in parts])
        # A scalar may be the marker for "no neighbour", as in `j != missing`.
        is_marker = getattr(test, "function", "") == ("not_equal" if outcome else "equal")
        for node in ir.walk(test):
            is_known = node in own or isinstance(node, ir.Constant | ir.Apply)
            is_marked = is_marker and isinstance(node, ir.Scalar) and index in ir.walk(test)
            if not (is_known or is_marked) or kinds(node.type) & {"f", "c"}:  # type: ignore[attr-defined]
                return _ALWAYS
        return test if outcome else ir.Apply("bool", "logical_not", (test,))

    return joined("or", [joined("and", [implied(*each) for each in way]) for way in ways])


def joined(function: str, tests: list[ir.Expr]) -> ir.Expr:
    """The tests, with "and" or "or" between them."""
    known = [test for test in dict.fromkeys(tests) if test is not _ALWAYS]
    if not known or (function == "or" and _ALWAYS in tests):
        return _ALWAYS
    return functools.reduce(lambda a, b: ir.Apply("bool", function, (a, b)), known)


def _renumbered_elements(loop: ir.Loop, nodes: list[ir.Node]) -> list[ir.Element]:
    return [n for n in nodes if isinstance(n, ir.Element) and not loop.arrays[n.array].table]


def level_of(index: ir.Expr) -> int:
    """Of the innermost loop whose variable it depends on."""
    return max((n.level for n in ir.walk(index) if isinstance(n, ir.Counter)), default=0)


def _listed_levels(loop: ir.Loop, inner: dict[int, ir.For], parents: dict[int, int]) -> set[int]:
    listed = set()
    for element in _renumbered_elements(loop, evaluated(loop, set(), *loop.body)):
        level = level_of(element.index)
        while level in inner:
            listed.add(level)
            level = parents[level]
    return listed


def _overwritten(loop: ir.Loop, modes: list[int]) -> frozenset[int]:
    targets = (node.target for node in loop.body if isinstance(node, ir.Store))
    return frozenset(
        target.array
        for target in targets
        if loop.active is None and target.certain and not target.rest
        if modes[target.array] == WRITE
    )
