"""Number a set batch by batch, so that groups of like size and length share a slice."""

import numpy as np

from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.backend.vector import LANES
from sparsetile.kernels.formats.numbering import Numbering
from sparsetile.kernels.formats.sliced import MOST_ROWS
from sparsetile.kernels.support.threads import on_threads, threads_for

_LENGTH_CLASSES = 256


def numbering_of(
    groups: np.ndarray,
    batch_groups: np.ndarray,
    group_starts: np.ndarray,
    lengths: np.ndarray,
    threads: int,
) -> Numbering:
    """Batch b is `groups[batch_groups[b]:batch_groups[b + 1]]`, with rows of `lengths`."""
    size, batches = int(group_starts[-1]), len(batch_groups) - 1
    batch_starts = batch_groups
    if size > len(groups):
        batch_starts = np.concatenate([[0], np.cumsum(np.diff(group_starts)[groups])])[batch_groups]
    order, position = np.empty(size, np.int32), np.empty(size, np.int32)
    # A slice is noted at the place of its first group.
    lanes, rows = np.zeros(len(groups), np.uint8), np.zeros(len(groups), np.uint8)
    batch_slices = np.zeros(batches + 1, np.int64)
    given = groups, batch_groups, batch_starts, group_starts, lengths
    results = order, position, lanes, rows, batch_slices
    on_threads(threads_for(8 * size, threads), _number_batches, given, results)
    used = lanes > 0
    continues = np.full(size, size > len(groups))
    if size > len(groups):
        continues[group_starts[:-1]] = False
    slices = batch_slices.cumsum(), lanes[used], rows[used]
    return Numbering(order, position, batch_starts, *slices, continues)


@compiled
def _number_batches(
    thread: int, threads: int, given: tuple[np.ndarray, ...], results: tuple[np.ndarray, ...]
) -> None:
    groups, batch_groups, batch_starts, group_starts, lengths = given
    order, position, slice_lanes, slice_rows, batch_slices = results
    batches, largest = len(batch_groups) - 1, 0
    for batch in range(batches):
        largest = max(largest, batch_groups[batch + 1] - batch_groups[batch])
    counts = np.empty(MOST_ROWS * _LENGTH_CLASSES + 1, np.int64)
    keys, ranked = np.empty(largest, np.int64), np.empty(largest, np.int64)
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        first, count = batch_groups[batch], batch_groups[batch + 1] - batch_groups[batch]
        shortest, longest, most_rows = 1 << 62, 0, 0
        for k in range(count):
            group = groups[first + k]
            shortest, longest = min(shortest, lengths[group]), max(longest, lengths[group])
            most_rows = max(most_rows, group_starts[group + 1] - group_starts[group])
        classes = max(1, min(longest - shortest + 1, _LENGTH_CLASSES))
        for key in range(most_rows * classes + 1):
            counts[key] = 0
        for k in range(count):
            group = groups[first + k]
            rows = group_starts[group + 1] - group_starts[group]
            keys[k] = (rows - 1) * classes + min(lengths[group] - shortest, classes - 1)
            counts[keys[k] + 1] += 1
        for key in range(most_rows * classes):
            counts[key + 1] += counts[key]
        for k in range(count):
            ranked[counts[keys[k]]] = groups[first + k]
            counts[keys[k]] += 1

        at, k = batch_starts[batch], 0
        while k < count:
            rows, length = group_starts[ranked[k] + 1] - group_starts[ranked[k]], lengths[ranked[k]]
            lanes = 1
            while lanes < LANES and k + lanes < count:
                group = ranked[k + lanes]
                unlike = max(length, lengths[group]) > 2 * min(length, lengths[group]) + 16
                if unlike or group_starts[group + 1] - group_starts[group] != rows:
                    break
                lanes += 1
            for lane in range(lanes):
                for row in range(rows):
                    order[at] = user = group_starts[ranked[k + lane]] + row
                    position[user] = at
                    at += 1
            slice_lanes[first + k], slice_rows[first + k] = lanes, rows
            batch_slices[batch + 1] += 1
            k += lanes
