"""Store each distinct vector of a sliced matrix's values once. Values are compared by their bits.

Each vector then has a *code*, its number in the table. A shifted run starts with one word more: 1
if its slices all have the same codes, which are then stored once, and 0 if not.
"""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.backend.vector import LANES
from sparsetile.kernels.formats.numbering import aligned_zeros
from sparsetile.kernels.formats.slice_packing import RUN, SHIFTED, VALUE, shape_of
from sparsetile.kernels.support.threads import on_threads

_SAMPLE, _MOST_DISTINCT_IN_SAMPLE = 1024, 128
# The codes of a batch name vectors among this many, so that those stay in the cache.
_WINDOW = 8192
_SLOT_BITS = 15
_LEAST_REPEATS = 4
_ODD = np.uint64(0x9E3779B97F4A7C15)


def may_repeat(values: np.ndarray) -> bool:
    """Whether a sample has few distinct values."""
    places = np.arange(_SAMPLE) * int(_ODD >> np.uint64(24)) % len(values)
    return len(np.unique(values[places])) <= _MOST_DISTINCT_IN_SAMPLE


def coded(
    starts: np.ndarray, runs: np.ndarray, values: np.ndarray, threads: int
) -> dict[str, np.ndarray] | None:
    """The table as `values`, the `codes`, and each batch's first of both. None if few repeat."""
    words = values.view(f"u{min(values.itemsize, 8)}")
    firsts = np.zeros((len(starts), 2), np.int64)
    shares = on_threads(threads, _encode, starts, runs, words, len(words) // len(values), firsts)
    if any(len(codes) == 0 for _, codes in shares):
        return None
    table = aligned_zeros(sum(len(part) for part, _ in shares), words.dtype)
    np.concatenate([part for part, _ in shares], out=table)
    before = np.zeros(2, np.int64)
    for thread, (part, codes) in enumerate(shares):
        first, last = ((len(starts) - 1) * k // threads for k in (thread, thread + 1))
        firsts[first:last] += before
        before += part.nbytes, codes.nbytes
    codes = np.concatenate([codes for _, codes in shares])
    return {"values": table.view(values.dtype), "codes": codes, "code_starts": firsts}


@compiled
def _encode(
    thread: int,
    threads: int,
    starts: np.ndarray,
    runs: np.ndarray,
    words: np.ndarray,
    each: int,
    firsts: np.ndarray,
) -> Any:
    """A value is `each` words. `firsts` gets bytes. It gives no codes if the table grows large."""
    batches, size = len(starts) - 1, LANES * each
    first, last = batches * thread // threads, batches * (thread + 1) // threads
    count = starts[last, VALUE] - starts[first, VALUE]
    most = count // (LANES * _LEAST_REPEATS) + LANES
    table = np.empty((most + 1) * size, words.dtype)
    codes = np.empty(count + starts[last, RUN] - starts[first, RUN] + 1, np.uint32)
    slots = np.zeros(1 << _SLOT_BITS, np.int64)
    distinct = oldest = at = 0
    for batch in range(first, last):
        firsts[batch, 1], word = 4 * at, starts[batch, VALUE] * each
        for number in range(starts[batch, RUN], starts[batch + 1, RUN]):
            rows, span, lanes, width, slices = shape_of(runs, number)
            vectors, head, is_same = width * max(span, 1) * rows, at, span == SHIFTED
            at += span == SHIFTED
            for vector in range(vectors * slices):
                new, digest = distinct * size, np.uint64(0)
                for k in range(size):
                    bits = words[np.uint64(word + k)] if k < lanes * each else words.dtype.type(0)
                    table[np.uint64(new + k)] = bits
                    digest = (digest + np.uint64(bits) + (np.uint64(bits) >> np.uint64(32))) * _ODD
                # One slot a vector: a collision only stores a vector twice.
                slot = digest >> np.uint64(64 - _SLOT_BITS)
                code, is_known = slots[slot], oldest <= slots[slot] < distinct
                for k in range(size * is_known):
                    is_known &= table[np.uint64(code * size + k)] == table[np.uint64(new + k)]
                if not is_known:
                    slots[slot] = code = distinct
                    distinct, oldest = distinct + 1, distinct + 1 - _WINDOW
                    if distinct > most:
                        return table[:0], codes[:0]
                is_same &= vector < vectors or codes[at - vectors] == code
                codes[at], at, word = code, at + 1, word + lanes * each
            if span == SHIFTED:
                codes[head], at = is_same, head + 1 + vectors if is_same else at
    return table[: distinct * size], codes[: at + 1]
