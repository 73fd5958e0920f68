"""What a loop reads and writes, inferred from its body."""

from dataclasses import dataclass

from sparsetile.kernels import ir

# How one loop uses one array. "Far" is any element but the iteration's own.
READ, WRITE, FAR_READ, FAR_WRITE = 1, 2, 4, 8
WRITES = WRITE | FAR_WRITE
FAR = FAR_READ | FAR_WRITE


@dataclass(frozen=True)
class Map:
    """An index that the inspector tabulates: one position for each iteration of `level`."""

    index: ir.Expr
    set: int
    level: int
    certain: bool
    written: bool
    carried: bool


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
    parents = _parents(loop.body, 0)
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
    maps = tuple(
        Map(
            index,
            set_,
            _level(index),
            certain=any(element.certain for element in users),
            written=any(id(element) in stores for element in users),
            carried=any(element.array in carried for element in users),
        )
        for (index, set_), users in uses.items()
    )
    counted = {node.level for node in nodes if isinstance(node, ir.Counter)}
    nests = {
        level: Nest(inner[level], parents[level], level in counted) for level in sorted(listed)
    }
    return Accesses(tuple(modes), carried, _overwritten(loop, modes), maps, nests)


def _renumbered_elements(loop: ir.Loop, nodes: list[ir.Node]) -> list[ir.Element]:
    return [n for n in nodes if isinstance(n, ir.Element) and not loop.arrays[n.array].table]


def _level(index: ir.Expr) -> int:
    return max((n.level for n in ir.walk(index) if isinstance(n, ir.Counter)), default=0)


def _parents(body: tuple[ir.Node, ...], level: int) -> dict[int, int]:
    parents: dict[int, int] = {}
    for node in body:
        if isinstance(node, ir.For):
            parents |= {node.level: level} | _parents(node.body, node.level)
        else:
            parents |= _parents(tuple(ir.children(node)), level)
    return parents


def _listed_levels(loop: ir.Loop, inner: dict[int, ir.For], parents: dict[int, int]) -> set[int]:
    listed = set()
    for element in _renumbered_elements(loop, evaluated(loop, set(), *loop.body)):
        level = _level(element.index)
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
