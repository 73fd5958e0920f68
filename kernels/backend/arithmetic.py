"""Arithmetic for generated code, where numba's is undefined or not Python's and NumPy's.

`exact_*` are Python's operations on integers, and fail beyond 64 bits. `signed_*` and `unsigned_*`
are NumPy's, on operands that are widened to 64 bits.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sparsetile.kernels.backend.checks import unless
from sparsetile.kernels.backend.jit import inlined
from sparsetile.kernels.ir import BEYOND_64_BITS

_LEAST = -(2**63)


def _with_overflow(instruction: str) -> Any:
    def define(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            both = getattr(builder, instruction)(*args)
            parts = [builder.extract_value(both, k) for k in range(2)]
            return context.make_tuple(builder, signature.return_type, parts)

        return types.Tuple([types.int64, types.boolean])(types.int64, types.int64), emit

    return intrinsic(define)


_add, _subtract, _multiply = (
    _with_overflow(f"s{op}_with_overflow") for op in ("add", "sub", "mul")
)


@inlined
def exact_add(fault: Any, a: int, b: int) -> int:
    result, overflows = _add(a, b)
    return unless(fault, result, overflows, BEYOND_64_BITS)


@inlined
def exact_subtract(fault: Any, a: int, b: int) -> int:
    result, overflows = _subtract(a, b)
    return unless(fault, result, overflows, BEYOND_64_BITS)


@inlined
def exact_multiply(fault: Any, a: int, b: int) -> int:
    result, overflows = _multiply(a, b)
    return unless(fault, result, overflows, BEYOND_64_BITS)


@inlined
def exact_negative(fault: Any, a: int) -> int:
    return exact_subtract(fault, np.int64(0), a)


@inlined
def exact_absolute(fault: Any, a: int) -> int:
    return exact_negative(fault, a) if a < 0 else a


@inlined
def exact_floor_divide(fault: Any, a: int, b: int) -> int:
    return unless(fault, signed_floor_divide(a, b), a == _LEAST and b == -1, BEYOND_64_BITS)


@inlined
def exact_left_shift(fault: Any, a: int, b: int) -> int:
    result = signed_left_shift(a, b)
    return unless(fault, result, signed_right_shift(result, b) != a, BEYOND_64_BITS)


@inlined
def exact_power(fault: Any, a: int, b: int) -> int:
    result = np.int64(1)
    while b > 0:
        if b & 1:
            result = exact_multiply(fault, result, a)
        b >>= 1
        if b:
            a = exact_multiply(fault, a, a)
    return int(result)


@inlined
def signed_add(a: int, b: int) -> int:
    """numba's own lets LLVM assume that nothing wraps round."""
    return _add(a, b)[0]


@inlined
def signed_subtract(a: int, b: int) -> int:
    return _subtract(a, b)[0]


@inlined
def signed_floor_divide(a: int, b: int) -> int:
    return 0 if b == 0 else _subtract(0, a)[0] if b == -1 else a // b


@inlined
def signed_remainder(a: int, b: int) -> int:
    return 0 if b == 0 or b == -1 else a % b


@inlined
def signed_fmod(a: int, b: int) -> int:
    rest = signed_remainder(a, b)
    return rest - b if rest != 0 and (a < 0) != (b < 0) else rest


@inlined
def signed_left_shift(a: int, b: int) -> int:
    return a << b if 0 <= b < 64 else 0


@inlined
def signed_right_shift(a: int, b: int) -> int:
    return a >> (b if 0 <= b < 64 else 63)


@inlined
def signed_power(a: int, b: int) -> Any:
    return np.int64(unsigned_power(np.uint64(a), np.uint64(b)))


@inlined
def unsigned_floor_divide(a: Any, b: Any) -> Any:
    return a // b if b else b


@inlined
def unsigned_remainder(a: Any, b: Any) -> Any:
    return a % b if b else b


unsigned_fmod = unsigned_remainder


@inlined
def unsigned_left_shift(a: Any, b: Any) -> Any:
    return a << b if b < np.uint64(64) else np.uint64(0)


@inlined
def unsigned_right_shift(a: Any, b: Any) -> Any:
    return a >> b if b < np.uint64(64) else np.uint64(0)


@inlined
def unsigned_power(a: Any, b: Any) -> Any:
    result = one = np.uint64(1)
    while b:
        if b & one:
            result *= a
        a *= a
        b >>= one
    return result


@inlined
def order_of(signed: int, unsigned: Any) -> int:
    """-1, 0 or 1, as the first is less, equal or greater. numba would compare them as floats."""
    if signed < 0 or np.uint64(signed) < unsigned:
        return -1
    return int(np.uint64(signed) > unsigned)


@inlined
def float_floor_divide(a: Any, b: Any) -> Any:
    """numba's is `floor(a / b)`, which is one too large for `-7.0 // 0.7`."""
    exact = a / b
    if b == 0:
        return exact
    rest = np.fmod(a, b)
    quotient = np.rint((a - rest) / b)
    if rest != 0 and (rest < 0) != (b < 0):
        quotient -= np.float32(1)
    return np.copysign(quotient, exact)
