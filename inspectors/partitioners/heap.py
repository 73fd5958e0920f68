"""A max-heap of small integers whose keys can rise, for compiled code.

It lives in three arrays and a count. `slots[item]` is one more than the item's place in `items` and
`keys`, or zero if the item is absent.
"""

import numpy as np

from sparsetile.kernels.backend.jit import inlined

Heap = tuple[np.ndarray, np.ndarray, np.ndarray]


def new_heap(capacity: int) -> Heap:
    return np.empty(capacity, np.uint32), np.empty(capacity), np.zeros(capacity, np.uint32)


@inlined
def push(
    items: np.ndarray, keys: np.ndarray, slots: np.ndarray, count: int, item: int, key: float
) -> int:
    """Insert the item, or raise its key. Returns the new count."""
    place = slots[item] - 1
    if place < 0:
        place, count = count, count + 1
    while place > 0 and keys[(place - 1) >> 1] < key:
        parent = (place - 1) >> 1
        items[place], keys[place] = items[parent], keys[parent]
        slots[items[place]] = place + 1
        place = parent
    items[place], keys[place], slots[item] = item, key, place + 1
    return count


@inlined
def drop_top(items: np.ndarray, keys: np.ndarray, slots: np.ndarray, count: int) -> int:
    """Remove `items[0]`, which has the largest key. Returns the new count."""
    top, count = items[0], count - 1
    item, key, place = items[count], keys[count], 0
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += keys[child + 1] > keys[child]
        if keys[child] <= key:
            break
        items[place], keys[place] = items[child], keys[child]
        slots[items[place]] = place + 1
        place = child
    items[place], keys[place], slots[item] = item, key, place + 1
    slots[top] = 0
    return count
