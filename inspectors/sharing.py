"""The data-sharing graph: two blocks are neighbours if one may touch what the other writes."""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.ordering.blocking import Blocking
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.formats.numbering import Touches
from sparsetile.kernels.support.threads import on_threads, threads_for

# These bound the memory of a graph, and the time to make it, by the size of the problem.
_MOST_EDGES, _MOST_EDGES_PER_BLOCK = 2_000_000, 500
_MOST_MEETINGS_PER_INDEX = 32


def sharing_graph(blocking: Blocking, touches: list[Touches], threads: int) -> sp.csr_array | None:
    """Symmetric, with self-loops. None if so many blocks conflict that they cannot be listed."""
    reached = [_reached_blocks(blocking, each, threads) for each in touches]
    own = sp.eye_array(blocking.blocks, dtype=bool, format="csr")
    written = (blocks for blocks, each in zip(reached, touches, strict=True) if each.written)
    reaches, writes = sum(reached, own), sum(written, sp.csr_array(own.shape, dtype=bool))
    if (met := _meetings(writes, reaches, sum(len(each.offsets) for each in touches))) is None:
        return None
    conflicts = reaches + met
    return _narrow(conflicts + conflicts.T)


def reached_blocks(blocking: Blocking, touches: Iterable[Touches], threads: int) -> sp.csr_array:
    """Each block, and those that it touches."""
    own = sp.eye_array(blocking.blocks, dtype=bool, format="csr")
    return _narrow(sum((_reached_blocks(blocking, each, threads) for each in touches), own))


def _narrow(links: sp.sparray) -> sp.csr_array:
    graph = sp.csr_array(links)
    graph.indptr, graph.indices = graph.indptr.astype(np.int32), graph.indices.astype(np.int32)
    return graph


def _meetings(writes: sp.csr_array, reaches: sp.csr_array, indices: int) -> sp.csr_array | None:
    """The pairs of blocks of which the first writes where the second reaches, unless too many."""
    room = max(_MOST_EDGES, _MOST_EDGES_PER_BLOCK * writes.shape[0])
    before = np.cumsum(writes @ reaches.sum(axis=0, dtype=float))
    if before[-1] > max(room, _MOST_MEETINGS_PER_INDEX * indices):
        return None
    # Two blocks may meet in many others, so only the product tells how many edges there are.
    # It is made in parts, to give up before it outgrows the room.
    cuts = np.flatnonzero(np.diff(before // room)) + 1
    parts, reached_by = [], sp.csr_array(reaches.T)
    for first, last in itertools.pairwise([0, *cuts, len(before)]):
        parts.append(writes[first:last] @ reached_by)
        if (room := room - parts[-1].nnz) < 0:
            return None
    return sp.vstack(parts, format="csr")


def _reached_blocks(blocking: Blocking, touches: Touches, threads: int) -> sp.csr_array:
    indptr = np.zeros(blocking.blocks + 1, np.int64)
    owner = blocking.block_of_positions(touches.size)
    given = blocking.block_batches, touches.starts, touches.offsets, touches.bases, owner
    shares = on_threads(threads_for(len(touches.offsets), threads), _list_owners, *given, indptr)
    indices = np.concatenate(shares)
    arrays = np.ones(len(indices), bool), indices, indptr.cumsum()
    return sp.csr_array(arrays, shape=(blocking.blocks,) * 2)


@compiled
def _list_owners(
    thread: int,
    threads: int,
    block_batches: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    bases: np.ndarray,
    owner: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    blocks = len(block_batches) - 1
    first, last = blocks * thread // threads, blocks * (thread + 1) // threads
    seen_by = np.empty(blocks, np.int32)
    for block in range(blocks):
        seen_by[block] = -1
    # Room for the worst case. Pages that are never written cost nothing.
    found = np.empty(starts[block_batches[last]] - starts[block_batches[first]], np.int32)
    at = 0
    for block in range(first, last):
        for batch in range(block_batches[block], block_batches[block + 1]):
            base = bases[batch]
            for k in range(np.uint64(starts[batch]), np.uint64(starts[batch + 1])):
                position = base + offsets[k]
                if position >= 0:
                    other = np.uint32(owner[np.uint64(position)])
                    if seen_by[other] != block:
                        seen_by[other], found[at] = block, other
                        counts[block + 1] += 1
                        at += 1
    return found[:at]
