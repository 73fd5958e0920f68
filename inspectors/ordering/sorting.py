"""Stable counting sorts and ranks, for keys that are small and not negative."""

import numpy as np

from sparsetile.kernels.backend.jit import compiled

# With more possible keys than this for each item, to sort is faster than to count.
_SPARSEST = 8


def sorted_by(keys: np.ndarray, items: np.ndarray) -> np.ndarray:
    """`items` in the order of `keys[items]`."""
    starts = np.zeros(int(keys.max(initial=0)) + 3, np.uint32)
    result = np.empty(len(items), np.int32)
    _counting_sort(keys.astype(np.int32, copy=False), items, starts, result)
    return result


def ranks(major: np.ndarray, *minor: np.ndarray) -> np.ndarray:
    """Number the distinct tuples of keys 0, 1, 2 and so on, in lexicographic order."""
    rank = np.zeros(major.shape, np.int64)
    for key in major, *minor:
        rank = rank * (int(key.max(initial=0)) + 1) + key
        if rank.max(initial=0) > _SPARSEST * rank.size:
            rank = np.unique(rank, return_inverse=True)[1].reshape(rank.shape)
    return (np.cumsum(np.bincount(rank.ravel()) > 0) - 1)[rank]


def grouped(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`starts` and `members`: those labelled g are `members[starts[g]:starts[g + 1]]`, in order."""
    starts, members = np.zeros(count + 2, np.uint32), np.empty(len(labels), np.uint32)
    _counting_sort(labels, None, starts, members)
    return starts[:-1], members


@compiled
def _counting_sort(
    keys: np.ndarray, items: np.ndarray | None, starts: np.ndarray, result: np.ndarray
) -> None:
    """Without `items`, it sorts 0, 1, 2 and so on. numba decides that test while compiling."""
    for k in range(len(result)):
        starts[keys[k if items is None else items[k]] + 2] += 1
    for key in range(2, len(starts)):
        starts[key] += starts[key - 1]
    for k in range(len(result)):
        item = k if items is None else items[k]
        result[starts[keys[item] + 1]] = item
        starts[keys[item] + 1] += 1
