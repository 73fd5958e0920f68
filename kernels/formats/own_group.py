"""Entries between the rows of one group, kept apart where a loop changes the vector that it reads.

The rows of a group run one after another and must see each other's new values. So the vector code
adds up all their other entries, and these few are added as each row's turn comes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.kernels.backend.intrinsics import pointer
from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.formats.numbering import Numbering
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges
from sparsetile.kernels.support.threads import on_threads

# Which entries of a row a format leaves out.
SKIP_NOTHING, SKIP_DIAGONAL, SKIP_GROUP = range(3)


@inlined
def skipped_columns(skipped: int, user: int, row: int, rows: int) -> tuple[int, int]:
    """The range of them for the user's row that is number `row` of a group of `rows`."""
    if skipped == SKIP_GROUP:
        return user - row, user - row + rows
    return user, user + (skipped == SKIP_DIAGONAL)


def kept_entries(pattern: Pattern, rows: Numbering, skipped: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries that are not `skipped`, with the rows by position, and each in stored order.

    Returns an int64 `indptr` of shape (rows + 1,), and each entry's place in the user's `indices`
    and `data`. So the entries' column positions are `columns.position[pattern.indices[places]]`.
    """
    counts = np.diff(pattern.indptr)[rows.order]
    indptr, entries = concatenated_ranges(pattern.indptr[rows.order], counts)
    if not skipped:
        return indptr, entries
    columns, owners = pattern.indices[entries], np.repeat(rows.order, counts)
    if skipped == SKIP_GROUP:
        group = np.cumsum(~rows.continues)
        columns, owners = group[columns], group[owners]
    kept = columns != owners
    return np.concatenate([[0], np.cumsum(kept)])[indptr], entries[kept]


@dataclass(frozen=True, eq=False)
class OwnGroup:
    """CSR by position. `entries` says where each value is in the user's matrix."""

    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray

    @staticmethod
    def of(pattern: Pattern, rows: Numbering, skips_diagonal: bool, threads: int) -> "OwnGroup":
        starts = np.zeros(pattern.rows + 1, np.int64)
        given = pattern.indptr, pattern.indices, rows.order, rows.continues, skips_diagonal, starts
        entries = np.concatenate(on_threads(threads, _list_entries, *given))
        return OwnGroup(starts.cumsum(), rows.position[pattern.indices[entries]], entries)


@inlined
def with_own_group(total: Any, group: Any, x: Any, row: int) -> Any:
    """`group` has the addresses of starts and columns, or zeros, and a pointer to the values."""
    if group[0]:
        starts, columns = pointer(group[0], np.int64), pointer(group[1], np.int32)
        for k in range(starts[row], starts[row + 1]):
            total += group[2][k] * x[columns[k]]
    return total


@compiled
def _list_entries(
    thread: int,
    threads: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    continues: np.ndarray,
    skips_diagonal: bool,
    counts: np.ndarray,
) -> np.ndarray:
    rows, room = range(len(order) * thread // threads, len(order) * (thread + 1) // threads), 0
    for row in rows:
        room += indptr[order[row] + 1] - indptr[order[row]]
    entries, at = np.empty(room, np.int64), 0
    for row in rows:
        low = user = order[row]
        high = user + 1
        while continues[low]:
            low -= 1
        while high < len(order) and continues[high]:
            high += 1
        for k in range(np.uint64(indptr[user]), np.uint64(indptr[user + 1])):
            if low <= indices[k] < high and not (skips_diagonal and indices[k] == user):
                entries[at] = k
                at += 1
                counts[row + 1] += 1
    return entries[:at]
