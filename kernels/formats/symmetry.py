"""Whether a matrix equals its transpose exactly, by a keyed hash of each triangle."""

import os
from typing import Any

import numpy as np

from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.formats.patterns import Pattern, frozen
from sparsetile.kernels.support.threads import on_threads, threads_for

GENERAL, SYMMETRIC, HERMITIAN = range(3)
SHORTEST_ROWS = 18
"""With shorter rows, to use the symmetry takes more work than its bytes save."""
# Drawn afresh in each process, so no pair of triangles is more likely than another to collide.
_KEYS = np.frombuffer(os.urandom(16), np.uint64)
_ODD, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


def symmetry_of(pattern: Pattern, data: np.ndarray, threads: int) -> int:
    """The diagonal is ignored, and stored zeros count as entries.

    `GENERAL` too if a row is unsorted or has duplicates.
    """
    data = data.view(np.uint8) if data.dtype == bool else data  # numba's booleans have no `real`
    given = pattern.indptr, pattern.indices, frozen(np.ascontiguousarray(data)), _KEYS
    shares = on_threads(threads_for(len(data), threads), _differences, *given)
    plain, conjugated, disorder = (sum(each) % 2**64 for each in zip(*shares, strict=True))
    return GENERAL if disorder or (plain and conjugated) else HERMITIAN if plain else SYMMETRIC


@inlined
def _mixed(digest: Any, word: Any) -> Any:
    digest = (digest ^ word) * _ODD
    digest = (digest ^ (digest >> _HALF)) * _ODD
    return digest ^ (digest >> _HALF)


@inlined
def _bits(number: Any) -> Any:
    bits = np.float64(number + 0.0).view(np.uint64)  # the sum makes the two zeros one
    # Products only carry upward, so two changes of sign in the top bit alone could cancel.
    return bits ^ (bits >> _HALF)


@compiled
def _differences(
    thread: int,
    threads: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    keys: np.ndarray,
) -> Any:
    """The upper triangle's hash less the lower's, as it is and conjugated; and unsorted entries."""
    rows, plain, conjugated, disorder = len(indptr) - 1, np.uint64(0), np.uint64(0), 0
    for row in range(rows * thread // threads, rows * (thread + 1) // threads):
        own, values = indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]]
        for k in range(1, len(own)):
            disorder += own[k] <= own[k - 1]
        for k in range(len(own)):
            column = int(np.int64(own[k]))
            side = np.int64(column > row) - np.int64(column < row)
            place = np.uint64(min(row, column) << 32 | max(row, column))
            digest = _mixed(_mixed(keys[0], place) + keys[1], _bits(values[k].real))
            plain += np.uint64(side) * _mixed(digest, _bits(values[k].imag))
            conjugated += np.uint64(side) * _mixed(digest, _bits(side * values[k].imag))
    return plain, conjugated, disorder
