"""NumPy's `//` of floats. numba's is `floor(a / b)`, which is one too large for `-7.0 // 0.7`."""

from collections.abc import Callable
from typing import Any


def floor_divide(apply: Callable[..., Any], a: Any, b: Any, zero: Any) -> Any:
    """In terms of `apply`, which takes the name of a ufunc, or "where", and its arguments."""
    rest = apply("fmod", a, b)
    toward_zero = apply("rint", apply("divide", apply("subtract", a, rest), b))
    signs_differ = apply("less", apply("multiply", apply("sign", rest), apply("sign", b)), zero)
    quotient = apply("subtract", toward_zero, signs_differ)
    exact = apply("divide", a, b)
    return apply("where", apply("equal", b, zero), exact, apply("copysign", quotient, exact))
