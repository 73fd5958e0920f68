"""Run-time checks for generated code. A failed one notes its error and returns a harmless value.

`fault` points to the header of the thread's scratch memory.
"""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.atomics import atomic_load
from sparsetile.kernels.backend.convention import ERROR_CODE, STOP_ADDRESS
from sparsetile.kernels.backend.intrinsics import pointer
from sparsetile.kernels.backend.jit import inlined
from sparsetile.kernels.ir import DOES_NOT_FIT, MATH_DOMAIN, OUT_OF_RANGE, OVERHANG, STOPPED


@inlined
def fail(fault: Any, error: int) -> None:
    if fault[ERROR_CODE] == 0:
        fault[ERROR_CODE] = error + 1


@inlined
def goes_on(fault: Any) -> bool:
    """For loops that might never end: False once the job has failed or is asked to stop."""
    if atomic_load(pointer(fault[STOP_ADDRESS], np.int64), 0):
        fail(fault, STOPPED)
    return bool(fault[ERROR_CODE] == 0)


@inlined
def between(fault: Any, value: Any, low: Any, high: Any) -> Any:
    if low <= value <= high:
        return value
    fail(fault, DOES_NOT_FIT)
    return low


@inlined
def slice_bound(fault: Any, bound: int, length: int) -> int:
    if 0 <= bound <= length:
        return bound
    fail(fault, OVERHANG)
    return 0


@inlined
def within(fault: Any, index: int, length: int) -> int:
    if index < -length or index >= length:
        fail(fault, OUT_OF_RANGE)
        return 0
    return index + length if index < 0 else index


@inlined
def mapped(fault: Any, position: int) -> int:
    if position < 0:
        fail(fault, OUT_OF_RANGE)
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
