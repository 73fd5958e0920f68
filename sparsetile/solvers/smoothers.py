"""A smoother is a loop with its matrix and its checked parameters: run it once, or keep a plan."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsetile.decorator import TiledFunction
from sparsetile.solvers import arguments, diagonals, loops

Options = dict[str, Any]
Smooth = Callable[[np.ndarray, np.ndarray], None]

# Whether a sweep goes forward, and whether it then goes backward.
_SWEEPS = {"forward": (True, False), "backward": (False, True), "symmetric": (True, True)}


@dataclass(frozen=True, eq=False)
class Smoother:
    loop: TiledFunction
    A: Any
    parameters: tuple[Any, ...]
    omega: Any = None
    """The numerator of the rows' weights, if the loop divides by the diagonal."""
    is_complex: bool = False
    """Whether a parameter is."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The narrowest type of unknowns that keeps the matrix's precision."""
        return np.result_type(self.A.dtype, 1j if self.is_complex else 1.0)

    def run(self, x: Any, b: Any, options: Options) -> None:
        self._apply(with_options(self.loop, options), self.parameters, x, b)

    def planned(self, dtype: np.dtype[Any], options: Options, weights: Any = None) -> Smooth:
        """A function of `x` and `b` that holds a snapshot of the matrix."""
        loop, parameters = with_options(self.loop, options), self.parameters
        if self.omega is not None:
            if weights is None:
                weights = diagonals.row_weights(diagonals.diagonal(self.A), self.omega, dtype)
            parameters += (weights,)
        x, b = (np.zeros(self.A.shape[0], dtype) for _ in range(2))
        # A plan would notice `A.data = ...`, and the weights would not.
        held = replace(self, A=copy.copy(self.A))
        plan = loop.plan(held.A, x, b, *parameters) if len(x) else loop
        return functools.partial(held._apply, plan, parameters)

    def _apply(self, loop: Callable[..., Any], parameters: Any, x: Any, b: Any) -> None:
        x, b = arguments.vectors(self.A, x, b)
        if self.is_complex and x.dtype.kind != "c":
            raise TypeError("x must be complex, as a parameter of the method is")
        if not x.size:
            return
        if x.ndim == 2 and self.loop is loops.gauss_seidel:
            for column in range(x.shape[1]):
                loop(self.A, x[:, column], b[:, column], *parameters)
        else:
            loop(self.A, x, b, *parameters)


def planned_product(A: Any, options: Options) -> Callable[[np.ndarray], np.ndarray]:
    plan = with_options(loops.product, options).plan(A, np.zeros(A.shape[1], A.dtype))
    return functools.partial(plan, A)


def with_options(loop: TiledFunction, options: Options) -> TiledFunction:
    if not options:
        return loop
    if all(isinstance(value, str | int | None) for value in options.values()):
        return _variant(loop, **options)
    return loop.with_options(**options)


@functools.lru_cache(maxsize=64, typed=True)
def _variant(loop: TiledFunction, /, **options: Any) -> TiledFunction:
    return loop.with_options(**options)


def jacobi(A: Any, iterations: int = 1, omega: Any = 1.0) -> Smoother:
    A, omega = arguments.square_csr(A), arguments.number("omega", omega)
    parameters = arguments.count("iterations", iterations), omega
    return Smoother(loops.jacobi, A, parameters, omega, type(omega) is complex)


def gauss_seidel(A: Any, iterations: int = 1, sweep: str = "forward", omega: Any = 1.0) -> Smoother:
    A, omega = arguments.square_csr(A), arguments.number("omega", omega)
    if not isinstance(sweep, str) or sweep not in _SWEEPS:
        raise ValueError(f"unknown sweep {sweep!r}: choose from {', '.join(_SWEEPS)}")
    parameters = arguments.count("iterations", iterations), *_SWEEPS[sweep], omega
    return Smoother(loops.gauss_seidel, A, parameters, omega, type(omega) is complex)


def sor(A: Any, omega: Any, iterations: int = 1, sweep: str = "forward") -> Smoother:
    return gauss_seidel(A, iterations, sweep, omega)


def block_jacobi(
    A: Any, Dinv: Any = None, blocksize: int = 1, iterations: int = 1, omega: Any = 1.0
) -> Smoother:
    A, blocksize = arguments.square_csr(A), arguments.count("blocksize", blocksize, least=1)
    if Dinv is None and blocksize == 1:
        return jacobi(A, iterations, omega)
    iterations, omega = arguments.count("iterations", iterations), arguments.number("omega", omega)
    if A.shape[0] % blocksize:
        raise ValueError(f"blocksize {blocksize} does not divide the {A.shape[0]} rows of A")
    blocks = diagonals.inverse_blocks(A, blocksize) if Dinv is None else np.asarray(Dinv)
    shape = A.shape[0] // blocksize, blocksize, blocksize
    if blocks.shape != shape or blocks.dtype.kind not in "iufc":
        raise ValueError(
            f"with blocksize {blocksize}, Dinv must be numbers of shape {shape}, "
            f"not {blocks.dtype} of shape {blocks.shape}"
        )
    parameters = iterations, omega, diagonals.block_diagonal(blocks)
    is_complex = type(omega) is complex or blocks.dtype.kind == "c"
    return Smoother(loops.block_jacobi, A, parameters, None, is_complex)


def polynomial(A: Any, coefficients: Any, iterations: int = 1) -> Smoother:
    A = arguments.square_csr(A)
    if np.ndim(coefficients) != 1 or not len(coefficients):
        raise ValueError("coefficients must be a sequence of numbers, the highest power's first")
    terms = tuple(arguments.number("each of the coefficients", each) for each in coefficients)
    parameters = arguments.count("iterations", iterations), terms
    return Smoother(loops.polynomial, A, parameters, None, complex in map(type, terms))


def chebyshev(
    A: Any, bounds: Any, degree: int = 3, iterations: int = 1, scaled: bool = False
) -> Smoother:
    A = arguments.square_csr(A)
    if np.shape(bounds) != (2,):
        raise ValueError(f"bounds must be a lower and an upper eigenvalue, not {bounds!r}")
    lower, upper = (arguments.number("each of the bounds", bound) for bound in bounds)
    if complex in (type(lower), type(upper)) or lower > upper or lower <= 0 <= upper:
        raise ValueError(f"bounds must be real, in rising order and of one sign, not {bounds!r}")
    counts = arguments.count("iterations", iterations), arguments.count("degree", degree, least=1)
    parameters = *counts, lower, upper, bool(scaled)
    return Smoother(loops.chebyshev, A, parameters, 1.0 if scaled else None)
