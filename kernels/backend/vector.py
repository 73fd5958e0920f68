"""Short vectors of numbers in generic LLVM, which any target can lower.

`Vector` is for code that emits LLVM. numba source holds the same values, as a `VectorType`, and
works on them through `simd`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.extending import models, register_model

LANES = 8
BIT, INT32, INT64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        part = ir.VectorType(_element(kind.dtype), kind.lanes)
        super().__init__(manager, kind, ir.ArrayType(part, _part_count(kind.dtype)))


@functools.cache
def registers() -> tuple[int, int]:
    """How many vector registers the target has, and the bytes of one."""
    triple, features = binding.get_process_triple(), config.CPU_FEATURES
    if features is None:  # they are the host's, and only AVX matters here
        has_avx = triple.startswith("x86") and config.ENABLE_AVX
        features = binding.get_host_cpu_features().flatten() if has_avx else ""
    if "+avx512f" in features:
        return 32, 64
    return (16, 32 if "+avx" in features else 16) if triple.startswith("x86") else (32, 16)


class Vector:
    """Complex numbers are held as two `parts`, the real and the imaginary.

    Every operation rounds as the scalar one does.
    """

    def __init__(self, builder: Any, dtype: Any, parts: Sequence[Any]) -> None:
        self.builder, self.dtype, self.parts = builder, dtype, list(parts)
        self.lanes: int = parts[0].type.count

    @staticmethod
    def zeros(builder: Any, dtype: Any, lanes: int) -> "Vector":
        zero = ir.VectorType(_element(dtype), lanes)(None)
        return Vector(builder, dtype, [zero] * _part_count(dtype))

    @staticmethod
    def load(builder: Any, dtype: Any, address: Any, lanes: int) -> "Vector":
        kind = ir.VectorType(_element(dtype), lanes * _part_count(dtype))
        return Vector.of_memory(builder, dtype, _load(builder, address, kind))

    @staticmethod
    def of_memory(builder: Any, dtype: Any, flat: Any) -> "Vector":
        """From an LLVM vector in the order of memory."""
        count = _part_count(dtype)
        picks = (range(part, flat.type.count, count) for part in range(count))
        return Vector(builder, dtype, [shuffle(builder, flat, flat, each) for each in picks])

    @staticmethod
    def splat(builder: Any, dtype: Any, scalar: Any, lanes: int) -> "Vector":
        count = _part_count(dtype)
        numbers = [builder.extract_value(scalar, k) for k in (0, 1)] if count > 1 else [scalar]
        empty = ir.VectorType(_element(dtype), 1)(ir.Undefined)
        ones = [builder.insert_element(empty, number, INT32(0)) for number in numbers]
        return Vector(builder, dtype, ones).picked([0] * lanes)

    @staticmethod
    def gather(builder: Any, dtype: Any, starts: Sequence[Any], span: int) -> "list[Vector]":
        """For each of `span` consecutive elements, the vector of it from each of eight addresses.

        Plain loads and shuffles: the hardware gather is slower on the CPUs measured. It may read
        one element more than the span.
        """
        columns: list[Vector] = []
        while (left := span - len(columns)) > 0:
            places = [builder.gep(start, [INT64(len(columns))]) for start in starts]
            if _part_count(dtype) > 1:
                pair = ir.VectorType(_element(dtype), 2)
                flat = _joined(builder, [_load(builder, place, pair) for place in places])
                columns.append(Vector.of_memory(builder, dtype, flat))
            else:
                found = _transposed(builder, _element(dtype), places, left)
                columns += (Vector(builder, dtype, [column]) for column in found)
        return columns[:span]

    @staticmethod
    def joined(vectors: "Sequence[Vector]") -> "Vector":
        """Vectors of one length, end to end."""
        first, parts = vectors[0], zip(*(vector.parts for vector in vectors), strict=True)
        whole = first.like([_joined(first.builder, [*each]) for each in parts])
        return whole.picked(range(first.lanes * len(vectors)))

    @staticmethod
    def unpacked(builder: Any, kind: VectorType, value: Any) -> "Vector":
        parts = [builder.extract_value(value, k) for k in range(_part_count(kind.dtype))]
        return Vector(builder, kind.dtype, parts)

    def packed(self) -> Any:
        """As a value of a `VectorType`."""
        value = ir.ArrayType(self.parts[0].type, len(self.parts))(ir.Undefined)
        for number, part in enumerate(self.parts):
            value = self.builder.insert_value(value, part, number)
        return value

    def like(self, parts: Sequence[Any]) -> "Vector":
        return Vector(self.builder, self.dtype, parts)

    def picked(self, lanes: Sequence[int]) -> "Vector":
        return self.like([shuffle(self.builder, part, part, lanes) for part in self.parts])

    def store(self, address: Any, present: Any = None) -> None:
        """All lanes, or those that are `present`."""
        builder, count = self.builder, len(self.parts)
        picks = [part * self.lanes + lane for lane in range(self.lanes) for part in range(count)]
        flat = shuffle(builder, self.parts[0], self.parts[-1], picks)
        address = builder.bitcast(address, flat.type.as_pointer())
        if present is None:
            builder.store(flat, address, align=1)
        else:
            mask = shuffle(builder, present, present, [pick % self.lanes for pick in picks])
            call_llvm(builder, "masked.store", ir.VoidType(), flat, address, INT32(1), mask)

    def cast(self, dtype: Any) -> "Vector":
        """Never from a float to an integer, nor from a complex number to a real one."""
        builder, kind = self.builder, ir.VectorType(_element(dtype), self.lanes)
        source, target = (getattr(t, "underlying_float", t) for t in (self.dtype, dtype))
        is_wider = target.bitwidth > source.bitwidth
        if isinstance(source, types.Float):
            convert = builder.fpext if is_wider else builder.fptrunc
        elif isinstance(target, types.Float):
            convert = builder.sitofp if source.signed else builder.uitofp
        else:
            widen = builder.sext if source.signed else builder.zext
            convert = widen if is_wider else builder.trunc
        parts = [part if part.type == kind else convert(part, kind) for part in self.parts]
        return Vector(builder, dtype, [*parts, kind(None)][: _part_count(dtype)])

    def where(self, present: Any, otherwise: "Vector") -> "Vector":
        pairs = zip(self.parts, otherwise.parts, strict=True)
        return self.like([self.builder.select(present, *pair) for pair in pairs])

    def add(self, other: "Vector") -> "Vector":
        return self.like([*map(self._operation("add"), self.parts, other.parts)])

    def subtract(self, other: "Vector") -> "Vector":
        return self.like([*map(self._operation("sub"), self.parts, other.parts)])

    def multiply(self, other: "Vector") -> "Vector":
        times, plus, minus = map(self._operation, ("mul", "add", "sub"))
        if len(self.parts) == 1:
            return self.like([times(*self.parts, *other.parts)])
        (a, b), (c, d) = self.parts, other.parts
        return self.like([minus(times(a, c), times(b, d)), plus(times(a, d), times(b, c))])

    def divide(self, other: "Vector") -> "Vector":
        return self.like([self.builder.fdiv(*self.parts, *other.parts)])

    def square(self) -> "Vector":
        return self.multiply(self)

    def negative(self) -> "Vector":
        return self.like([*map(self.builder.fneg, self.parts)])

    def conjugate(self) -> "Vector":
        return self.like([self.parts[0], *self.negative().parts[1:]])

    def absolute(self) -> "Vector":
        return self.like([call_llvm(self.builder, "fabs", self.parts[0].type, *self.parts)])

    def sqrt(self) -> "Vector":
        return self.like([call_llvm(self.builder, "sqrt", self.parts[0].type, *self.parts)])

    def add_product(self, first: "Vector", second: "Vector", fastmath: bool) -> "Vector":
        """Under `fastmath`, each multiplication may be fused with its addition."""
        if not fastmath or isinstance(self.dtype, types.Integer):
            return self.add(first.multiply(second))

        def fused(a: Any, b: Any, total: Any) -> Any:
            return call_llvm(self.builder, "fmuladd", total.type, a, b, total)

        if len(self.parts) == 1:
            return self.like([fused(*first.parts, *second.parts, *self.parts)])
        (a, b), (c, d), (real, imaginary) = first.parts, second.parts, self.parts
        real = fused(b, self.builder.fneg(d), fused(a, c, real))
        return self.like([real, fused(b, c, fused(a, d, imaginary))])

    def folded(self, lanes: int) -> "Vector":
        """Add its halves until so many lanes are left. Both counts are powers of two."""
        if self.lanes == lanes:
            return self
        half = self.lanes // 2
        return self.picked(range(half)).add(self.picked(range(half, self.lanes))).folded(lanes)

    def _operation(self, name: str) -> Callable[..., Any]:
        return getattr(self.builder, name if isinstance(self.dtype, types.Integer) else "f" + name)


class Accumulator:
    """A vector that a loop changes. It starts as zeros, and LLVM keeps it in registers."""

    def __init__(self, builder: Any, dtype: Any, lanes: int) -> None:
        self._zeros = Vector.zeros(builder, dtype, lanes)
        with builder.goto_entry_block():
            self._places = [builder.alloca(part.type) for part in self._zeros.parts]
        self.set(self._zeros)

    def get(self) -> Vector:
        return self._zeros.like([*map(self._zeros.builder.load, self._places)])

    def set(self, value: Vector) -> None:
        for part, place in zip(value.parts, self._places, strict=True):
            value.builder.store(part, place)


def shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    if list(picks) == list(range(first.type.count)):
        return first
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(picks))(list(picks)))


def first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    """A mask of the first `count` lanes."""
    numbers = ir.VectorType(INT32, lanes)(list(range(lanes)))
    (bound,) = Vector.splat(builder, types.int32, builder.trunc(count, INT32), lanes).parts
    return builder.icmp_signed("<", numbers, bound)


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """One of LLVM's intrinsics that is overloaded on its first argument, a vector."""
    kind = args[0].type
    element = {"double": "f64", "float": "f32"}.get(str(kind.element), str(kind.element))
    name = f"llvm.{name}.v{kind.count}{element}" + ".p0" * name.startswith("masked")
    signature = ir.FunctionType(result, [arg.type for arg in args])
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, args)


def _element(dtype: Any) -> Any:
    real = getattr(dtype, "underlying_float", dtype)
    if isinstance(real, types.Float):
        return ir.DoubleType() if real.bitwidth == 64 else ir.FloatType()
    return ir.IntType(real.bitwidth)


def _part_count(dtype: Any) -> int:
    return 2 if isinstance(dtype, types.Complex) else 1


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)


def _transposed(builder: Any, element: Any, places: list[Any], wanted: int) -> list[Any]:
    """The next 1, 2 or 4 elements after each of eight places, as vectors across the places."""
    if wanted == 1:
        column = ir.VectorType(element, LANES)(ir.Undefined)
        for lane, place in enumerate(places):
            column = builder.insert_element(column, builder.load(place), INT32(lane))
        return [column]
    rows = [_load(builder, p, ir.VectorType(element, 2 if wanted == 2 else 4)) for p in places]
    if wanted == 2:
        return _unzipped(builder, _joined(builder, rows[::2]), _joined(builder, rows[1::2]))
    halves = [_joined(builder, [rows[lane], rows[lane + 4]]) for lane in range(4)]
    pairs = [*zip(_unzipped(builder, *halves[:2]), _unzipped(builder, *halves[2:]), strict=True)]
    orders = [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]
    return [shuffle(builder, low, high, picks) for picks in orders for low, high in pairs]


def _unzipped(builder: Any, first: Any, second: Any) -> list[Any]:
    """The even elements of two vectors in turn, and the odd ones."""
    evens = [k + side for k in range(0, LANES, 2) for side in (0, LANES)]
    return [shuffle(builder, first, second, [k + odd for k in evens]) for odd in (0, 1)]


def _joined(builder: Any, vectors: list[Any]) -> Any:
    """The vectors end to end, padded to a power of two of them."""
    while len(vectors) > 1:
        pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        vectors = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return vectors[0]
