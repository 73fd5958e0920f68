"""Renumber every set of a chain, and cut all of them into one sequence of blocks.

A block is the unit of scheduling. It is one batch of neighbouring elements or, where a loop carries
a dependence, a run of batches that must go in order.
"""

from dataclasses import dataclass

import numpy as np

from sparsetile.inspectors.ordering import waves
from sparsetile.inspectors.ordering.groups import group_starts, strip_starts
from sparsetile.inspectors.ordering.levels import Levels, levels_of, typical_size
from sparsetile.inspectors.ordering.links import Link, conflicts, vertex_graph
from sparsetile.inspectors.ordering.pairs import PairList, with_pairs
from sparsetile.inspectors.ordering.slices import numbering_of
from sparsetile.inspectors.ordering.sorting import ranks
from sparsetile.kernels.backend.vector import LANES
from sparsetile.kernels.formats.numbering import Numbering
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges
from sparsetile.kernels.support import machine

BLOCK_BYTES = 64 << 10
_MOST_GROUPS = 512
# Slices need a choice of rows to find eight of one length. Ordered loops need small tasks more.
_FEWEST_SLICES, _FEWEST_ORDERED_SLICES = 12, 4
_FEWEST_SLICES_IN_BOX = 3
_INDEX_BYTES = 4


@dataclass(frozen=True, eq=False)
class Blocking:
    numberings: dict[int, Numbering]
    """By the size of the set."""
    block_batches: np.ndarray
    coordinates: np.ndarray
    """int32, of the shape (1 to 3, blocks). They change little between neighbours."""
    section: np.ndarray
    """Consecutive blocks that depend on each other in a chain have the same number here."""
    sequences: dict[int, np.ndarray]
    """For each set of a loop that carries a dependence, the order of its iterations."""
    directional: bool
    """Whether the blocks follow the user's order, so that tiles must follow each sweep."""
    small_world: bool

    @property
    def blocks(self) -> int:
        return len(self.block_batches) - 1

    def block_starts(self, size: int) -> np.ndarray:
        return self.numberings[size].batch_starts[self.block_batches]

    def block_of_positions(self, size: int) -> np.ndarray:
        return np.repeat(np.arange(self.blocks, dtype=np.int32), np.diff(self.block_starts(size)))


@dataclass(frozen=True, eq=False)
class _Part:
    """Some vertices in their new order, cut into batches and blocks."""

    vertices: np.ndarray
    batch_cuts: np.ndarray
    block_firsts: np.ndarray
    section: np.ndarray


def blocking_of(
    weights: dict[int, int],
    links: list[Link],
    ordered: set[int],
    *,
    block_bytes: int,
    reorder: bool,
    threads: int,
) -> Blocking:
    """`weights` has the bytes that a sweep of each set touches. `ordered` sets keep an order."""
    total_bytes = sum(weights.values())
    block_rows = block_bytes * sum(weights) // total_bytes
    strips = _strips(links, block_rows, threads) if len(weights) == 1 and not ordered else None
    groups = {
        size: _groups(size, links, ordered, threads) if strips is None else strips
        for size in weights
    }
    lists = {size: p for size in weights if not ordered and (p := PairList.of(size, links))}
    counts = {size: size if g is None else len(g) - 1 for size, g in groups.items()}
    counts |= {size: counts.pop(size) for size in lists}  # pairs are the last vertices
    offsets = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
    unit = LANES if strips is None else 1
    slices = _FEWEST_ORDERED_SLICES if ordered else _FEWEST_SLICES
    fewest = slices * LANES if block_bytes >= BLOCK_BYTES and strips is None else unit
    fitting = block_bytes * sum(counts.values()) // total_bytes
    target = min(max(fitting, fewest), _MOST_GROUPS) // unit * unit
    directional = not reorder and max(weights, key=weights.__getitem__) in ordered

    parts, sequences, levels = [], {}, None
    if reorder or ordered != set(weights):
        edges = [link for link in links if link.pattern.rows not in lists]
        edges += (link for pairs in lists.values() for link in pairs.edges())
        graph = vertex_graph(edges, groups, offsets, sum(counts.values()) - sum(lists))
        box = max(fitting, _FEWEST_SLICES_IN_BOX * unit)  # vertices, under three coordinates
        box_bytes = box * total_bytes / max(1, sum(counts.values()))
        levels = levels_of(graph, total_bytes, machine.cache_for(1), box_bytes, threads)
        if lists:
            levels = with_pairs(levels, [p.vertices(groups, offsets) for p in lists.values()])
        taken = [(offsets[size], counts[size]) for size in ordered]
        loads = _loads(links, weights, counts, max(1, block_bytes) / target)
        if loads is None:
            levels = _thickened(levels, box if len(levels.coordinates) > 2 else target // 2)
        parts.append(_free_part(levels, taken, loads, target, unit))
    for size in sorted(ordered):
        sequence, breaks = np.arange(counts[size], dtype=np.int32), None
        if reorder and levels is not None:
            sequence, breaks = waves.parallel_order(graph, levels, offsets[size], counts[size])
        found = waves.waves_of(sequence, breaks, *conflicts(size, links, groups[size]), target)
        parts.append(_ordered_part(found, offsets[size], target))
        sequences[size] = _rows_of(sequence, groups[size])[1]

    whole = _joined(parts)
    numberings = {
        size: _numbering(size, whole, offsets[size], groups[size], links, threads)
        if strips is None
        else _strip_numbering(whole, strips, threads)
        for size in weights
    }
    block_batches = np.append(whole.block_firsts, len(whole.batch_cuts) - 1)
    cuts = whole.batch_cuts[block_batches]
    middles = whole.vertices[(cuts[:-1] + cuts[1:]) // 2]
    if directional or levels is None:
        shares = [np.linspace(0, len(middles), len(p.block_firsts), endpoint=False) for p in parts]
        coordinates = np.concatenate(shares)[None]
    else:
        coordinates = levels.coordinates[:, middles]
    small_world = levels is not None and levels.small_world
    return Blocking(
        numberings,
        block_batches,
        coordinates.astype(np.int32),
        whole.section,
        sequences,
        directional,
        small_world,
    )


def _groups(size: int, links: list[Link], ordered: set[int], threads: int) -> np.ndarray | None:
    patterns = _matrices(size, links)
    if size in ordered and any(link.carried and not link.is_matrix for link in links):
        return None  # only a product can let the rows of a group see each other
    return group_starts(patterns, threads) if patterns else None


def _rows_of(members: np.ndarray, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Where each of these groups starts in the list of all their rows, and that list."""
    if groups is None:
        return np.arange(len(members) + 1), members
    return concatenated_ranges(groups[members], np.diff(groups)[members])


def _strips(links: list[Link], block_rows: int, threads: int) -> np.ndarray | None:
    patterns = [link.pattern for link in links if link.is_matrix]
    largest = max(patterns, key=lambda p: len(p.indices), default=None)
    return None if largest is None else strip_starts(largest, block_rows, threads)


def _matrices(size: int, links: list[Link]) -> list[Pattern]:
    return [link.pattern for link in links if link.is_matrix and link.pattern.rows == size]


def _loads(
    links: list[Link], weights: dict[int, int], counts: dict[int, int], unit_bytes: float
) -> np.ndarray | None:
    """How many of a block's places, of `unit_bytes` each, each vertex takes. None if all take one.

    An index counts at both of its ends. An atom is in a hundred pairs, so were blocks of atoms as
    long as blocks of pairs, hundreds of the latter would meet in each of the former.
    """
    tables = [link.pattern for link in links if not link.is_matrix]
    if not tables:
        return None
    loads = []
    for size, count in counts.items():
        if _matrices(size, links):  # these keep the blocks that suit their slices
            loads.append(np.ones(count))
            continue
        sizes = np.full(size, weights[size] / max(1, size))
        for table in tables:
            if table.columns == size:
                sizes += _INDEX_BYTES * np.bincount(table.indices.view(np.int32), minlength=size)
        loads.append(sizes / unit_bytes)
    return np.concatenate(loads)


def _thickened(levels: Levels, vertices: int) -> Levels:
    """With the levels of the last coordinate joined until a cell has about so many vertices.

    Blocks that line up with their neighbours reach only one block far, so tiles move less.
    """
    if len(levels.coordinates) == 1:
        return levels
    coordinates = levels.coordinates.copy()
    coordinates[-1] //= max(1, round(vertices / typical_size(ranks(*coordinates))))
    return Levels(levels.order, coordinates, levels.small_world)


def _free_part(
    levels: Levels, ordered: list[tuple[int, int]], loads: np.ndarray | None, target: int, unit: int
) -> _Part:
    vertices = levels.order
    for first, count in ordered:
        vertices = vertices[(vertices < first) | (vertices >= first + count)]
    changes = np.array([_changes(coordinate[vertices]) for coordinate in levels.coordinates])
    cells = np.flatnonzero(changes.any(axis=0))
    # Small cells may join only if they differ in the first coordinate alone: see `_thickened`.
    must_cut = np.logical_or.reduce(changes[1:, cells])
    if loads is not None:
        # These were not thickened. The last cell of a row of cells is far from the next one.
        must_cut &= np.logical_or.reduce(changes[:-1, cells])
    least = max(target // 4, min(target, 3 * unit) * (unit > 1), 1)
    if loads is None:
        cuts = _split(cells[_merged(cells, must_cut, least)], len(vertices), target, unit)
    else:
        # However heavy the vertices are, a block has room for a few.
        before = np.append(0, np.cumsum(np.minimum(loads[vertices], target / LANES))).astype(int)
        starts = cells[_merged(before[cells], must_cut, least)]
        within = np.searchsorted(before, _split(before[starts], before[-1], target, unit)[:-1])
        # Light vertices share a value of `before`, and a cut at a cell's start must not move.
        within = within[~np.isin(before[within], before[starts])]
        cuts = np.unique(np.concatenate([starts, within, [len(vertices)]]))
    blocks = np.arange(len(cuts) - 1)
    return _Part(vertices, cuts, blocks, blocks)


def _ordered_part(found: waves.Waves, offset: int, target: int) -> _Part:
    cuts = _split(np.flatnonzero(_changes(found.wave)), len(found.order), target, LANES)
    section = found.section[cuts[:-1]]
    firsts = np.flatnonzero(_merged(cuts[:-1], _changes(section), target))
    return _Part(found.order + np.int32(offset), cuts, firsts, section[firsts])


def _changes(values: np.ndarray) -> np.ndarray:
    changed = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=changed[1:])
    return changed


def _merged(starts: np.ndarray, must_cut: np.ndarray, least: int) -> np.ndarray:
    """Which runs start a share, if short runs join their followers until they are `least` long."""
    return must_cut | _changes(starts // least)


def _split(starts: np.ndarray, end: int, most: int, unit: int) -> np.ndarray:
    """Cuts of each run into shares of equal size, in whole units, of about `most` at most."""
    lengths = np.diff(starts, append=end)
    shares = np.maximum(1, (lengths + most * 3 // 4) // most)
    run = np.repeat(np.arange(len(starts)), shares)
    _, share = concatenated_ranges(np.zeros_like(shares), shares)
    cuts = starts[run] + lengths[run] * share // shares[run] // unit * unit
    return np.append(cuts[_changes(cuts)], end)


def _joined(parts: list[_Part]) -> _Part:
    whole = parts[0]
    for part in parts[1:]:
        whole = _Part(
            np.concatenate([whole.vertices, part.vertices]),
            np.concatenate([whole.batch_cuts[:-1], part.batch_cuts + len(whole.vertices)]),
            np.concatenate([whole.block_firsts, part.block_firsts + len(whole.batch_cuts) - 1]),
            np.concatenate([whole.section, part.section + whole.section.max(initial=0) + 1]),
        )
    return whole


def _numbering(
    size: int, whole: _Part, offset: int, groups: np.ndarray | None, links: list[Link], threads: int
) -> Numbering:
    starts = np.arange(size + 1, dtype=np.int32) if groups is None else groups
    members, cuts = whole.vertices, whole.batch_cuts
    if len(members) > len(starts) - 1:
        own = np.flatnonzero((members >= offset) & (members < offset + len(starts) - 1))
        members, cuts = members[own] - np.int32(offset), np.searchsorted(own, cuts)
    lengths = np.zeros(len(starts) - 1, np.int32)
    for pattern in _matrices(size, links):
        counts = np.diff(pattern.indptr)
        lengths += counts if groups is None else np.maximum.reduceat(counts, starts[:-1])
    return numbering_of(members, cuts, starts, lengths, threads)


def _strip_numbering(whole: _Part, strips: np.ndarray, threads: int) -> Numbering:
    """Strips are taken apart into rows, which keep their order because all count as one length."""
    firsts, rows = _rows_of(whole.vertices, strips)
    starts, lengths = np.arange(len(rows) + 1, dtype=np.int32), np.zeros(len(rows), np.int32)
    return numbering_of(rows.astype(np.int32), firsts[whole.batch_cuts], starts, lengths, threads)
