"""A loop chain: calls of compiled loops, and the values that flow between them."""

import functools
import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from sparsetile.kernels import ir
from sparsetile.kernels.backend import codegen, modules
from sparsetile.kernels.backend.convention import Arguments
from sparsetile.kernels.formats.base import ProductType
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.ir import accesses
from sparsetile.kernels.ir.scalar_types import COMPARISONS, dtype_of, kinds
from sparsetile.kernels.maps import Maps

_CHEAP = {"add", "subtract", "multiply", "negative", "absolute", "square", "maximum", "minimum"}
_CHEAP |= {"cast", "narrow", "has_tag", "where", "and", "or", "max", "min", "real", "imag"}
_CHEAP |= {"conjugate", *ir.CHECKS, *COMPARISONS}
_SLOWER = {"divide", "sqrt", "reciprocal", "whole_power"}
_SLOWER |= {"logical_not", "logical_and", "logical_or"}
CORRECTLY_ROUNDED = {*_CHEAP, *_SLOWER, "positive", "isfinite", "isnan", "isinf", "sign"}
CORRECTLY_ROUNDED |= {"bitwise_and", "bitwise_or", "bitwise_xor", "invert", "floor", "ceil"}


class IterationOrder(IntEnum):
    """In what order the iterations of one loop may run."""

    ANY = 0
    EXCLUSIVE = 1
    """Any order, but not two at once that write to the same place."""
    FORWARD = 2
    BACKWARD = 3

    @property
    def is_ordered(self) -> bool:
        return self >= IterationOrder.FORWARD


class Kernel:
    """A loop with what follows from it. The machine code is made on first use."""

    def __init__(
        self, loop: ir.Loop, elementwise: bool = False, may_overwrite: bool = False
    ) -> None:
        self.loop = loop
        self.elementwise = elementwise
        """Whether it is an array statement, and no explicit loop."""
        self.may_overwrite = may_overwrite
        """Whether the output may take the place of an input."""
        self.accesses = accesses.infer(loop)
        self.arguments = Arguments(loop, self.accesses)
        self.scalar_kinds = [dtype_of(name).kind for name in loop.scalars]
        self.product_types = []
        for product in loop.products:
            x, carried = loop.arrays[product.array], product.array in self.accesses.carried
            dtypes = dtype_of(product.type), dtype_of(x.type)
            self.product_types.append(ProductType(*dtypes, math.prod(x.row), carried))
        self.sum_bytes = sum(kind.value.itemsize * kind.width for kind in self.product_types)
        """Of scratch memory for one row's sums."""
        nodes = accesses.evaluated(loop, set(self.accesses.nests), *loop.body)
        self.operations = sum(map(_operations, nodes))

    @property
    def is_compiled(self) -> bool:
        return "address" in vars(self)

    @functools.cached_property
    def may_not_end(self) -> bool:
        """Whether the inspector cannot bound its time, so that Ctrl-C must be able to stop it."""
        return self._has_open_loop(accesses.is_unbounded)

    @functools.cached_property
    def may_spin_on_guess(self) -> bool:
        """Whether the values in its arrays decide how long it runs.

        Such a kernel must not run speculatively: on values that the plain loop never computes, it
        might run for ever.
        """
        return self._has_open_loop(_has_bounds_from_arrays)

    def _has_open_loop(self, is_open: Callable[[ir.For, Container[int]], bool]) -> bool:
        """Whether it has a `while`, a loop in a numba function, or a `for` that `is_open`."""
        helpers = (node for helper in self.loop.helpers for node in helper.body)
        return any(
            isinstance(node, ir.While)
            or (isinstance(node, ir.JittedCall) and node.has_loop)
            or (isinstance(node, ir.For) and is_open(node, listed))
            for nodes, listed in ((self.loop.body, self.accesses.nests), (helpers, ()))
            for node in ir.walk(*nodes)
        )

    @functools.cached_property
    def rounds_as_numpy(self) -> bool:
        """Whether NumPy gives the same bits for each element."""
        return all(
            kinds(node.type) != {"c"} and getattr(node, "function", "cast") in CORRECTLY_ROUNDED
            for node in ir.walk(*self.loop.body)
            if isinstance(node, ir.Expr)
        )

    @functools.cached_property
    def may_fail(self) -> bool:
        return self._generated.may_fail

    @property
    def source(self) -> str:
        return self._generated.source

    @functools.cached_property
    def _generated(self) -> codegen.Generated:
        return codegen.generated(self.loop, self.accesses)

    @functools.cached_property
    def address(self) -> int:
        return modules.compile_source(self.source)


def _has_bounds_from_arrays(loop: ir.For, listed: Container[int]) -> bool:
    """Not if the inspector has `listed` it, nor for a slice, which its array's length bounds."""
    ends = (e for e in (loop.start, loop.stop) if getattr(e, "function", "") != "slice_bound")
    computed = ir.Element | ir.Local | ir.RowSum
    return loop.level not in listed and any(isinstance(node, computed) for node in ir.walk(*ends))


def _operations(node: ir.Node) -> float:
    """A rough cost, in the time of one matrix entry."""
    if isinstance(node, ir.Apply):
        return 0.25 if node.function in _CHEAP else 2.0 if node.function in _SLOWER else 20.0
    if isinstance(node, ir.Element):
        return 0.25 if node.index == ir.OWN_INDEX else 1.0
    return 50.0 if isinstance(node, ir.Call | ir.JittedCall | ir.While) else 0.0


class Value:
    """The contents of an array at one point of a chain: in the user's array, or in a buffer."""

    __slots__ = ("buffer", "buffer_shape", "dtype", "host", "shape")

    def __init__(self, shape: tuple[int, ...], dtype: Any, host: np.ndarray | None = None) -> None:
        self.shape, self.dtype, self.host = shape, dtype, host
        self.buffer_shape = shape[0], dtype.itemsize * math.prod(shape[1:])
        self.buffer: Any = None


@dataclass(eq=False, slots=True)
class Call:
    """One run of a kernel. Each of its arrays has an input, an output, both, or a table."""

    kernel: Kernel
    size: int
    inputs: list[Value | None]
    outputs: list[Value | None]
    scalars: list[Any]
    matrices: list[Matrix]
    where: str
    tables: dict[int, np.ndarray] = field(default_factory=dict)
    maps: Maps | None = None
    iteration_order: IterationOrder = IterationOrder.ANY
    iteration: int = 0
    partials: list[np.ndarray] = field(default_factory=list)
    """For each reduction, once the call has run: the result of each batch."""
    stands_alone: bool = False
    """Whether it must have a step to itself."""

    @property
    def cost(self) -> float:
        entries = self.size if self.maps is None else self.maps.entries
        cost = self.kernel.operations * entries
        for matrix, kind in self.products():
            cost += matrix.entries * kind.width * (3 if kind.value.kind == "c" else 1)
        return cost

    def products(self) -> Iterator[tuple[Matrix, ProductType]]:
        return zip(self.matrices, self.kernel.product_types, strict=True)
