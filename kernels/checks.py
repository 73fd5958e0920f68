"""Run-time checks for generated code. A failed one notes its error and returns a harmless value."""

from typing import Any

import numpy as np

from sparsetile.kernels.ir import MATH_DOMAIN, NEGATIVE_INDEX, OUT_OF_RANGE
from sparsetile.kernels.jit import inlined


@inlined
def fail(fault: Any, error: int) -> None:
    if fault[0] == 0:
        fault[0] = error + 1


@inlined
def within(fault: Any, index: int, length: int) -> int:
    if index < -length or index >= length:
        fail(fault, OUT_OF_RANGE)
        return 0
    return index + length if index < 0 else index


@inlined
def mapped(fault: Any, position: int) -> int:
    if position < 0:
        fail(fault, NEGATIVE_INDEX)
        return 0
    return position


@inlined
def unless(fault: Any, value: Any, failed: bool, error: int) -> Any:
    if failed:
        fail(fault, error)
    return value


@inlined
def like_math(fault: Any, result: float, first: float, second: float, if_infinite: int) -> float:
    """Where NumPy gives NaN or infinity for ordinary arguments, the `math` module raises."""
    if not np.isfinite(result):
        if np.isnan(result):
            if not (np.isnan(first) or np.isnan(second)):
                fail(fault, MATH_DOMAIN)
        elif np.isfinite(first) and np.isfinite(second):
            fail(fault, if_infinite)
    return result
