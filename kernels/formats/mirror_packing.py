"""Fill the arrays of the symmetric format, on threads. `mirrored` explains the words."""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.intrinsics import prefetch
from sparsetile.kernels.backend.jit import compiled, inlined

OWN, SENT, UNSENT = range(3)
"""The classes of a batch's slots, in their order."""
_DROPPED = 3


@inlined
def _relation(coordinates: np.ndarray, batch: int, other: int) -> int:
    """A batch sends to those that lie beyond it in every coordinate, as later tiles do."""
    is_before, is_after = batch < other, batch > other
    for axis in range(len(coordinates)):
        is_before &= coordinates[axis, batch] <= coordinates[axis, other]
        is_after &= coordinates[axis, batch] >= coordinates[axis, other]
    return OWN if batch == other else SENT if is_before else _DROPPED if is_after else UNSENT


@inlined
def _fetch_node(indptr: np.ndarray, first_rows: np.ndarray, node: int, entries: Any) -> None:
    """Nodes are scattered in the user's arrays, so ask for a coming one's rows early."""
    if node + 8 < len(first_rows):
        prefetch(indptr, first_rows[node + 8])
        row = first_rows[node + 3]
        for entry in range(indptr[row], indptr[min(row + 3, len(indptr) - 1)], 16):
            prefetch(entries, entry)


@inlined
def _repeats_row_before(indptr: np.ndarray, indices: np.ndarray, row: int) -> bool:
    first, length = np.uint64(indptr[row]), np.uint64(indptr[row + 1] - indptr[row])
    before, differences = np.uint64(indptr[row - 1]), np.uint32(0)
    for k in range(min(length, first - before)):
        differences |= indices[first + k] ^ indices[before + k]
    return differences == 0 and length == first - before


@compiled
def list_blocks(
    thread: int, threads: int, csr: Any, nodes: Any, coordinates: np.ndarray, counts: np.ndarray
) -> Any:
    """The other nodes with which each node stores a block, and the slots that each batch needs.

    `counts` gets the length of each node's list. A slot is `(3 * batch + class) << 32 | node`.
    """
    (indptr, indices), (batch_nodes, first_rows, sizes, node_of, batch_of) = csr, nodes
    batches, room = len(batch_nodes) - 1, 1
    first, last = batches * thread // threads, batches * (thread + 1) // threads
    for node in range(batch_nodes[first], batch_nodes[last]):
        room += indptr[first_rows[node] + sizes[node]] - indptr[first_rows[node]] + 1
    # Room for the worst case. Pages that are never written cost nothing.
    others, slots, block, slot = np.empty(room, np.int32), np.empty(room, np.int64), 0, 0
    met_by, slot_in = np.zeros(len(sizes), np.int32), np.zeros(len(sizes), np.int32)
    for batch in range(first, last):
        for node in range(batch_nodes[batch], batch_nodes[batch + 1]):
            slots[slot], met_by[node], before = (3 * batch + OWN) << 32 | node, node + 1, block
            slot += 1
            _fetch_node(indptr, first_rows, node, indices)
            for row in range(first_rows[node], first_rows[node] + sizes[node]):
                if row > first_rows[node] and _repeats_row_before(indptr, indices, row):
                    continue
                for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                    other = np.uint32(node_of[indices[k]])
                    if met_by[other] != node + 1:
                        met_by[other] = node + 1
                        relation = _relation(coordinates, batch, batch_of[other])
                        if relation != _DROPPED and (relation != OWN or other > node):
                            others[block], block = other, block + 1
                            if relation != OWN and slot_in[other] != batch + 1:
                                slot_in[other] = batch + 1
                                slots[slot], slot = (3 * batch + relation) << 32 | other, slot + 1
            counts[node] = block - before
    return others[:block], slots[:slot]


@compiled
def pack_slots(
    thread: int, threads: int, starts: Any, slot_nodes: np.ndarray, lists: Any, blocks: np.ndarray
) -> None:
    """Each block's slot. An own node's blocks start with the one on the diagonal."""
    (slot_starts, block_starts), (list_starts, others) = starts, lists
    batches, slot_of = len(block_starts) - 1, np.empty(len(list_starts), np.int32)
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        first, at = slot_starts[3 * batch], block_starts[batch]
        for slot in range(first, slot_starts[3 * batch + 3]):
            slot_of[slot_nodes[slot]] = slot - first
        for node in slot_nodes[first : slot_starts[3 * batch + SENT]]:
            blocks[at], at = slot_of[node], at + 1
            for other in others[list_starts[node] : list_starts[node + 1]]:
                blocks[at], at = slot_of[other], at + 1


@compiled
def pack_values(
    thread: int,
    threads: int,
    csr: Any,
    numbering: Any,
    packed: Any,
    skips_diagonal: bool,
    data: np.ndarray,
    values: np.ndarray,
) -> None:
    """`values` has the shape (blocks, size, size). Stored zeros become positive."""
    (indptr, indices), (order, position) = csr, numbering
    slot_starts, block_starts, firsts, sizes, lengths, blocks = packed
    batches, size, flat = len(block_starts) - 1, values.shape[1], values.reshape(-1)
    # For each position: 1 + where its column's value goes in the first row of the latest block.
    place_of = np.zeros(len(order), np.int64)
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        first, block = slot_starts[3 * batch], block_starts[batch]
        for slot in range(first, slot_starts[3 * batch + SENT]):
            least = block * size * size
            for _ in range(lengths[slot]):
                other = first + blocks[block]
                for column in range(sizes[other]):
                    place_of[firsts[other] + column] = 1 + block * size * size + column
                block += 1
            for row in range(sizes[slot]):
                user = order[firsts[slot]] + row
                for k in range(np.uint64(indptr[user]), np.uint64(indptr[user + 1])):
                    place = place_of[np.uint32(position[indices[k]])]
                    if place > least and not (skips_diagonal and indices[k] == user):
                        flat[np.uint64(place - 1 + row * size)] = data[k] + data.dtype.type(0)
