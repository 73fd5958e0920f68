"""The kernel that evaluates formulas between two passes. It is compiled once for all programs."""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.convention import ERROR_CODE, EXITED, FormulaRecord, record_at
from sparsetile.kernels.backend.intrinsics import pointer
from sparsetile.kernels.backend.jit import inlined, kernel
from sparsetile.kernels.formulas import (
    ABSOLUTE,
    ADD,
    DIVIDE,
    EQUAL,
    EXIT,
    IS_FINITE,
    IS_INF,
    IS_NAN,
    LARGEST,
    LESS,
    LESS_EQUAL,
    MAX,
    MAXIMUM,
    MIN,
    MINIMUM,
    MULTIPLY,
    NEGATE,
    NOT,
    NOT_EQUAL,
    POWER,
    ROOT,
    SINGLE,
    SMALLEST,
    SUBTRACT,
    SUM,
)


@inlined
def _applied(operation: int, a: float, b: float) -> float:
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == MULTIPLY:
        return a * b
    if operation == DIVIDE:
        return a / b
    if operation == POWER:
        return a**b  # the C library's `pow`, as in Python and for NumPy's scalars
    if operation == NEGATE:
        return -a
    if operation == ABSOLUTE:
        return abs(a)
    if operation == ROOT:
        return np.sqrt(a)
    if operation == SINGLE:
        return np.float64(np.float32(a))
    if operation == NOT:
        return np.float64(a == 0)
    if operation == IS_NAN:
        return np.float64(np.isnan(a))
    if operation == IS_INF:
        return np.float64(np.isinf(a))
    if operation == IS_FINITE:
        return np.float64(np.isfinite(a))
    if operation == LESS:
        return np.float64(a < b)
    if operation == LESS_EQUAL:
        return np.float64(a <= b)
    if operation == EQUAL:
        return np.float64(a == b)
    if operation == NOT_EQUAL:
        return np.float64(a != b)
    if operation == MAX or operation == MAXIMUM:  # noqa: SIM109
        return b if b > a or (operation == MAXIMUM and b != b) else a
    if operation == MIN or operation == MINIMUM:  # noqa: SIM109
        return b if b < a or (operation == MINIMUM and b != b) else a
    return a


@inlined
def _total(operation: int, partials: Any, count: int) -> float:
    """Combine the partials, and overwrite them so that Python's own reduction gives these bits."""
    total = np.float64(partials[0])
    if operation == SUM:
        lost = 0.0  # to rounding, by Knuth's two-sum
        for batch in range(1, count):
            before, term = total, np.float64(partials[batch])
            total, partials[batch] = before + term, 0
            added = total - before
            lost += (before - (total - added)) + (term - added)
        if np.isfinite(lost):
            total += lost
    else:
        extreme = MAXIMUM if operation == LARGEST else MINIMUM
        for batch in range(1, count):
            total = _applied(extreme, total, np.float64(partials[batch]))
    partials[0] = total
    return np.float64(partials[0])


@kernel
def evaluate(words: int, first: int, last: int, scratch: int) -> None:
    """Its arguments are a count, and so many `FormulaRecord`s. It must get all batches at once."""
    word, real = pointer(words, np.int64), pointer(words, np.float64)
    for number in range(word[0]):
        operation, target, a, b = record_at(words + 8, number, FormulaRecord)
        if operation == EXIT:
            if real[a] != 0:
                pointer(scratch, np.int64)[ERROR_CODE] = EXITED - b
                return
        elif operation > SMALLEST:
            real[target] = _applied(operation, real[a], real[b])
        elif b == 8:
            real[target] = _total(operation, pointer(word[a], np.float64), last)
        else:
            real[target] = _total(operation, pointer(word[a], np.float32), last)
