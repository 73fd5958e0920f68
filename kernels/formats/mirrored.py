"""The symmetric format: a dense block between two *nodes* is stored once, and serves both.

A node is a group of rows, or a part of a larger group. A batch copies the elements of x that it
needs into *slots*, one a node, and adds up its terms in as many others. It leaves those of its own
nodes and of the nodes that it *sends* to in the outbox. A second step collects them, in a fixed
order. So no two batches write to one place, and no schedule changes a bit.

Between batches of which neither lies beyond the other, both halves are stored. Tiles then move no
faster than they do for other formats. A place of a block that has no entry holds a negative zero.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.kernels.formats import mirror_packing as packing
from sparsetile.kernels.formats import mirror_sums
from sparsetile.kernels.formats.base import ProductType, ScatteringFormat
from sparsetile.kernels.formats.mirror_packing import OWN, UNSENT
from sparsetile.kernels.formats.numbering import Numbering, Touches, aligned_zeros
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges, frozen
from sparsetile.kernels.formats.symmetry import GENERAL
from sparsetile.kernels.support.threads import on_threads

_MOST_STORED = 0.85
_LOW = (1 << 32) - 1


@dataclass(frozen=True, eq=False)
class Mirrored(ScatteringFormat):
    rows: Numbering
    size: int
    """The rows of a block, and the most that a node has."""
    slot_starts: np.ndarray
    """For each batch, where its slots of each class start."""
    block_starts: np.ndarray
    firsts: np.ndarray
    sizes: np.ndarray
    lengths: np.ndarray
    """For each slot: its node's first position, its rows, and the blocks that it stores here."""
    blocks: np.ndarray
    """For each block, the slot of its columns."""
    outbox_starts: np.ndarray
    inbox_starts: np.ndarray
    inbox: np.ndarray
    """What each batch collects: a node's place in the outbox, and its first row in the batch."""
    touches: Touches
    senders: Touches
    skipped: int
    has_holes: bool
    share: float
    """Of the matrix's values that are stored."""

    @staticmethod
    def takes(kind: ProductType) -> bool:
        is_inexact = kind.value.kind in "fc" and kind.x.kind != "b"
        return kind.symmetry != GENERAL and kind.width == 1 and is_inexact and not kind.carried

    @staticmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skipped: int, threads: int
    ) -> "Mirrored | None":
        """None if the nodes have one row, or if padding takes what the symmetry saves."""
        size = int(np.bincount(rows.slice_rows, rows.slice_lanes * rows.slice_rows).argmax())
        if size == 1:
            return None
        firsts, sizes = _nodes(rows, size)
        batch_of, batches = rows.batch_of()[firsts], len(rows.batch_starts) - 1
        node_of = np.repeat(np.arange(len(firsts), dtype=np.int32), sizes)[rows.position]
        batch_nodes, counts = np.searchsorted(firsts, rows.batch_starts), np.zeros_like(firsts)
        nodes, csr = (batch_nodes, rows.order[firsts], sizes, node_of, batch_of), _csr(pattern)
        shares = on_threads(threads, packing.list_blocks, csr, nodes, rows.coordinates, counts)
        others, slots = (np.concatenate(lists) for lists in zip(*shares, strict=True))
        share = (len(others) + len(firsts)) * size**2 / len(pattern.indices)

        # Nodes run by their number of blocks, so that the processor can predict their loops.
        by_count = np.argsort(batch_of.astype(np.int64) << 32 | counts, kind="stable")
        rank = np.empty_like(by_count)
        rank[by_count] = np.arange(len(rank))
        slots = np.sort(slots & ~_LOW | rank[slots & _LOW])
        slot_nodes, (batch, kind) = by_count[slots & _LOW], np.divmod(slots >> 32, 3)
        slot_starts = np.searchsorted(slots >> 32, np.arange(3 * batches + 1))
        if share > _MOST_STORED or np.diff(slot_starts[::3]).max() > np.iinfo(np.uint16).max:
            return None
        list_starts = np.append(0, np.cumsum(counts))
        starts = slot_starts, list_starts[batch_nodes] + batch_nodes
        blocks = np.empty(starts[1][-1], np.uint16)
        on_threads(threads, packing.pack_slots, starts, slot_nodes, (list_starts, others), blocks)

        sent, sender = slot_nodes[kind != UNSENT], batch[kind != UNSENT]
        receiver, place = np.divmod(
            np.sort(batch_of[sent] * (_LOW + np.int64(1)) + np.arange(len(sent))), _LOW + 1
        )
        inbox = np.stack([place, firsts[sent[place]] - rows.batch_starts[receiver]], axis=1)
        inbox_starts = np.searchsorted(receiver, np.arange(batches + 1))
        of_slots = firsts[slot_nodes], sizes[slot_nodes], (counts[slot_nodes] + 1) * (kind == OWN)
        limits = np.repeat(slot_starts[UNSENT::3] - slot_starts[:-1:3], np.diff(starts[1]))
        served = len(blocks) + np.count_nonzero(blocks < limits) - len(firsts)
        return Mirrored(
            rows,
            size,
            *starts,
            *of_slots,
            blocks,
            np.searchsorted(sender, np.arange(batches + 1)),
            inbox_starts,
            inbox.astype(np.int32),
            Touches.of(slot_starts[::3].copy(), of_slots[0], pattern.columns),
            Touches.of(
                inbox_starts, rows.batch_starts[sender[place]].astype(np.int32), pattern.rows
            ),
            skipped,
            bool(skipped or sizes.min() < size or served * size**2 != len(pattern.indices)),
            share,
        )

    def pack(
        self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int, spare: Any
    ) -> np.ndarray:
        count, values = len(self.blocks) * self.size**2, spare
        if values is None:
            values = aligned_zeros(count + self.size, dtype)  # rows are read as whole vectors
            if self.has_holes:
                values.fill(-0.0)
        packed = (
            self.slot_starts,
            self.block_starts,
            self.firsts,
            self.sizes,
            self.lengths,
            self.blocks,
        )
        given = _csr(pattern), (self.rows.order, self.rows.position), packed, bool(self.skipped)
        shaped = values[:count].reshape(-1, self.size, self.size)
        on_threads(threads, packing.pack_values, *given, frozen(np.ascontiguousarray(data)), shaped)
        return values

    def arrays(self) -> dict[str, np.ndarray]:
        names = ["slot_starts", "block_starts", "firsts", "sizes", "lengths", "blocks"]
        names += "outbox_starts", "inbox_starts", "inbox"
        return {name: getattr(self, name) for name in names} | {"starts": self.rows.batch_starts}

    def lengths_needed(self) -> tuple[int, int]:
        slots = int(np.diff(self.slot_starts[::3]).max())
        return len(self.inbox) * self.size, 2 * slots * mirror_sums.padded(self.size)

    def scatter_source(self, kind: ProductType) -> tuple[str, str]:
        return mirror_sums.scatter_source(kind, self.size, self.has_holes)

    def source(self, kind: ProductType) -> tuple[str, str]:
        return mirror_sums.collect_source(kind, self.size)

    def bytes_before(self, value_bytes: float) -> np.ndarray:
        blocks = self.block_starts * (self.size**2 * value_bytes + 2)
        return (
            blocks + 9 * self.slot_starts[::3] + self.inbox_starts * (self.size * value_bytes + 8)
        )

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """A batch reads all its slots before it uses any, so its first row stands for it."""
        batch = np.repeat(np.arange(len(self.block_starts) - 1), np.diff(self.slot_starts[::3]))
        columns = concatenated_ranges(self.firsts, self.sizes.astype(int))[1]
        return np.repeat(self.rows.batch_starts[batch], self.sizes), columns

    def collected(self) -> tuple[np.ndarray, np.ndarray]:
        batch = np.repeat(np.arange(len(self.inbox_starts) - 1), np.diff(self.inbox_starts))
        written = self.slot_starts[UNSENT::3] - self.slot_starts[OWN:-1:3]
        writer = np.full(len(self.inbox), -1)
        _, places = concatenated_ranges(self.outbox_starts[:-1], written)
        writer[places] = np.repeat(np.arange(len(written)), written)
        starts = self.rows.batch_starts
        return starts[batch] + self.inbox[:, 1], starts[writer[self.inbox[:, 0]]]

    def describe(self) -> str:
        return f"symmetric, {self.size} x {self.size} blocks, {self.share:.0%} of the values stored"


def _csr(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    return pattern.indptr, pattern.indices


def _nodes(rows: Numbering, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The first position and the rows of each, with the larger groups cut up."""
    groups = np.repeat(rows.slice_rows, rows.slice_lanes).astype(np.int32)
    parts = -(-groups // size)
    _, part = concatenated_ranges(np.zeros_like(parts), parts)
    sizes = np.minimum(size, np.repeat(groups, parts) - size * part)
    return (np.cumsum(sizes) - sizes).astype(np.int32), sizes.astype(np.uint8)
