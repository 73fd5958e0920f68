"""Runs of consecutive rows that the inspector takes as one vertex.

The rows of a *group* share their columns, as the unknowns of a mesh node do. Those of a *strip*
repeat one stencil: kept whole, they need no gathers.
"""

import numpy as np

from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.backend.vector import LANES
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges
from sparsetile.kernels.formats.sliced import MOST_ROWS
from sparsetile.kernels.support.threads import on_threads, threads_for

# Searched one by one, so the groups do not depend on the threads. Every usual node size divides it.
_SEGMENT = 60 * 256
_WORTHWHILE = 0.8

_SAMPLES = 200
_LEAST_SHIFTED = 0.8
_SHORTEST, _LONGEST = 24, 512


def group_starts(patterns: list[Pattern], threads: int) -> np.ndarray | None:
    """The first row of each group, then the row count. None if too few rows would share."""
    rows = patterns[0].rows
    is_first = np.zeros(rows + 1, bool)
    is_first[rows] = True
    # Where several matrices must agree, a group may be split, which only equal rows survive.
    allows_holes = len(patterns) == 1
    for pattern in patterns:
        count = threads_for(len(pattern.indices), threads)
        on_threads(count, _mark_firsts, pattern.indptr, pattern.indices, allows_holes, is_first)
    if np.count_nonzero(is_first) > _WORTHWHILE * rows:
        return None
    return np.flatnonzero(is_first).astype(np.int32)


@inlined
def _contains(indptr: np.ndarray, indices: np.ndarray, longer: int, shorter: int) -> bool:
    """Whether one row's columns occur in the other's, in order, and make up most of them."""
    long = indices[indptr[longer] : indptr[longer + 1]]
    short = indices[indptr[shorter] : indptr[shorter + 1]]
    if 4 * len(short) < 3 * len(long) or not len(short):
        return False
    if len(short) == len(long):
        differences = np.uint32(short[0] != long[0])
        if not differences:
            for k in range(len(short)):
                differences |= short[k] ^ long[k]
        return differences == 0
    matched = 0
    for k in range(len(long)):
        matched += matched < len(short) and short[matched] == long[k]
        if k + 1 - matched > len(long) - len(short):
            return False
    return True


@compiled
def _mark_firsts(
    thread: int,
    threads: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    allows_holes: bool,
    is_first: np.ndarray,
) -> None:
    rows = len(indptr) - 1
    for start in range(thread * _SEGMENT, rows, threads * _SEGMENT):
        is_first[start] = True
        longest, members = start, 1
        for row in range(start + 1, min(start + _SEGMENT, rows)):
            excess = (indptr[row + 1] - indptr[row]) - (indptr[longest + 1] - indptr[longest])
            longer, shorter = (row, longest) if excess > 0 else (longest, row)
            may_join = members < MOST_ROWS and (allows_holes or excess == 0)
            if may_join and _contains(indptr, indices, longer, shorter):
                longest, members = longer, members + 1
            else:
                is_first[row] = True
                longest, members = row, 1


def contracted(pattern: Pattern, rows: np.ndarray | None, columns: np.ndarray | None) -> Pattern:
    """The pattern between groups, from the longest row of each, which has all its columns.

    A strip has no such row, and is judged by three.
    """
    if rows is None and columns is None:
        return pattern
    firsts = np.arange(pattern.rows, dtype=np.int32) if rows is None else rows[:-1]
    samples = 3 if rows is not None and np.diff(rows).max() > MOST_ROWS else 1
    if rows is not None and samples > 1:
        firsts = np.stack([firsts, firsts + np.diff(rows) // 2, rows[1:] - 1], axis=1).ravel()
    elif rows is not None:
        lengths = np.diff(pattern.indptr)
        for member in range(1, MOST_ROWS):
            other = np.minimum(rows[:-1] + member, rows[1:] - 1)
            firsts = np.where(lengths[other] > lengths[firsts], other, firsts)
    count = pattern.columns if columns is None else len(columns) - 1
    group_of = np.arange(count, dtype=np.int32)
    if columns is not None:
        group_of = group_of.repeat(np.diff(columns))
    indptr = np.zeros(len(firsts) + 1, np.int64)
    indices = np.empty((pattern.indptr[firsts + 1] - pattern.indptr[firsts]).sum() + 1, np.int32)
    _contract(pattern.indptr, pattern.indices, firsts, group_of, indptr, indices)
    return Pattern.trusted(indptr[::samples], indices, count)


@compiled
def _contract(
    indptr: np.ndarray,
    indices: np.ndarray,
    firsts: np.ndarray,
    group_of: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
) -> None:
    at = np.uint64(0)
    for group in range(len(firsts)):
        previous = -1
        for k in range(np.uint64(indptr[firsts[group]]), np.uint64(indptr[firsts[group] + 1])):
            new_indices[at] = target = group_of[indices[k]]
            at += np.uint64(target != previous)
            previous = target
        new_indptr[group + 1] = at


def strip_starts(pattern: Pattern, block_rows: int, threads: int) -> np.ndarray | None:
    """The first row of each strip, then the row count. None unless the matrix is a stencil."""
    if pattern.rows != pattern.columns or pattern.rows < 2 * _SHORTEST:
        return None
    rows = np.random.default_rng(0).integers(1, pattern.rows, _SAMPLES)
    if _count_shifted(pattern.indptr, pattern.indices, rows) < _LEAST_SHIFTED * _SAMPLES:
        return None
    is_first = np.empty(pattern.rows, bool)
    count = threads_for(len(pattern.indices), threads)
    on_threads(count, _mark_line_starts, pattern.indptr, pattern.indices, is_first)
    lines = np.flatnonzero(is_first)
    if len(lines) * _SHORTEST > pattern.rows:
        lines = lines[:1]  # the stencil does not join a row to the next, so any cut will do
    lengths = np.diff(lines, append=pattern.rows)
    longest = min(max(block_rows // LANES, 2) * LANES, _LONGEST)
    shares = -(-lengths // longest)
    _, within = concatenated_ranges(np.zeros_like(shares), shares)
    return np.append(np.repeat(lines, shares) + longest * within, pattern.rows).astype(np.int32)


@compiled
def _count_shifted(indptr: np.ndarray, indices: np.ndarray, rows: np.ndarray) -> int:
    count = 0
    for row in rows:
        length = indptr[row + 1] - indptr[row]
        is_shifted = length > 0 and length == indptr[row] - indptr[row - 1]
        for k in range(indptr[row], indptr[row] + length * is_shifted):
            is_shifted &= indices[k] == indices[k - length] + 1
        count += is_shifted
    return count


@compiled
def _mark_line_starts(
    thread: int, threads: int, indptr: np.ndarray, indices: np.ndarray, is_first: np.ndarray
) -> None:
    rows = len(is_first)
    for row in range(rows * thread // threads, rows * (thread + 1) // threads):
        is_first[row] = True
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if indices[k] == row - 1:
                is_first[row] = False
                break
