"""Floating-point functions for generated code, where numba's are not NumPy's."""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.jit import inlined


@inlined
def floor_divide(a: Any, b: Any) -> Any:
    """numba's is `floor(a / b)`, which is one too large for `-7.0 // 0.7`."""
    exact = a / b
    if b == 0:
        return exact
    rest = np.fmod(a, b)
    quotient = np.rint((a - rest) / b)
    if rest != 0 and (rest < 0) != (b < 0):
        quotient -= np.float32(1)
    return np.copysign(quotient, exact)
