"""A smoother is a loop with its matrix and its checked parameters: run it once, or keep a plan."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsetile.decorator import TiledFunction
from sparsetile.runtime.inert import overrides_scipy
from sparsetile.solvers import arguments, diagonals, loops

Options = dict[str, Any]
Smooth = Callable[[np.ndarray, np.ndarray], None]

# Whether a sweep goes forward, and whether it then goes backward.
_SWEEPS = {"forward": (True, False), "backward": (False, True), "symmetric": (True, True)}


# Under `np.errstate(all="raise")` a decorated function runs as plain Python. The solvers stay
# compiled and raise nothing, like pyamg's C++ code.
ignoring_float_errors = np.errstate(all="ignore")


@dataclass(frozen=True, eq=False)
class Smoother:
    loop: TiledFunction
    A: Any
    parameters: tuple[Any, ...]
    divides: bool = False
    """Whether the loop divides by the diagonal."""
    is_complex: bool = False
    """Whether a parameter is."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The narrowest type of unknowns that keeps the matrix's precision."""
        return np.result_type(self.A.dtype, 1j if self.is_complex else 1.0)

    def run(self, x: Any, b: Any, options: Options) -> None:
        self._apply(loop_for(self.A, self.loop, options), self.parameters, x, b)

    @ignoring_float_errors
    def planned(self, dtype: np.dtype[Any], options: Options) -> Smooth:
        """A function of `x` and `b` that holds a snapshot of the matrix."""
        loop, parameters = loop_for(self.A, self.loop, options), self.parameters
        if not isinstance(loop, TiledFunction) or not self.A.shape[0]:
            return functools.partial(self._apply, loop, parameters)
        if self.divides:
            parameters += (diagonals.without_zeros(diagonals.diagonal(self.A)),)
        x, b = (np.zeros(self.A.shape[0], dtype) for _ in range(2))
        # A plan would notice `A.data = ...`, and the diagonal would not.
        held = replace(self, A=copy.copy(self.A))
        return functools.partial(held._apply, loop.plan(held.A, x, b, *parameters), parameters)

    @ignoring_float_errors
    def _apply(self, loop: Callable[..., Any], parameters: Any, x: Any, b: Any) -> None:
        x, b = arguments.vectors(self.A, x, b)
        if self.is_complex and x.dtype.kind != "c":
            raise TypeError("x must be complex, as a parameter of the method is")
        if not x.size:
            return
        if x.ndim == 2 and self.loop in (loops.jacobi, loops.gauss_seidel):
            for column in range(x.shape[1]):
                loop(self.A, x[:, column], b[:, column], *parameters)
        else:
            loop(self.A, x, b, *parameters)


@ignoring_float_errors
def planned_product(A: Any, options: Options) -> Callable[[np.ndarray], np.ndarray]:
    plan = with_options(loops.product, options).plan(A, np.zeros(A.shape[1], A.dtype))
    return ignoring_float_errors(functools.partial(plan, A))


def multiplier(A: Any) -> Any:
    """The matrix for a method that only multiplies: as in pyamg, a subclass's product counts."""
    return A if overrides_scipy(type(arguments.square(A))) else arguments.square_csr(A)


def loop_for(A: Any, loop: TiledFunction, options: Options) -> Callable[..., Any]:
    loop = with_options(loop, options)
    return loop.py_func if overrides_scipy(type(A)) else loop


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
    return Smoother(loops.jacobi, A, parameters, True, type(omega) is complex)


def gauss_seidel(A: Any, iterations: int = 1, sweep: str = "forward", omega: Any = 1.0) -> Smoother:
    A, omega = arguments.square_csr(A), arguments.number("omega", omega)
    if not isinstance(sweep, str) or sweep not in _SWEEPS:
        raise ValueError(f"unknown sweep {sweep!r}: choose from {', '.join(_SWEEPS)}")
    parameters = arguments.count("iterations", iterations), *_SWEEPS[sweep], omega
    return Smoother(loops.gauss_seidel, A, parameters, True, type(omega) is complex)


def sor(A: Any, omega: Any, iterations: int = 1, sweep: str = "forward") -> Smoother:
    return gauss_seidel(A, iterations, sweep, omega)


@ignoring_float_errors
def block_jacobi(
    A: Any, Dinv: Any = None, blocksize: int = 1, iterations: int = 1, omega: Any = 1.0
) -> Smoother:
    given, A = A, arguments.square_csr(A)
    blocksize = arguments.count("blocksize", blocksize, least=1)
    if Dinv is None and blocksize == 1:
        return jacobi(A, iterations, omega)
    iterations, omega = arguments.count("iterations", iterations), arguments.number("omega", omega)
    if A.shape[0] % blocksize:
        raise ValueError(f"blocksize {blocksize} does not divide the {A.shape[0]} rows of A")
    blocks = diagonals.blocks_of(A, blocksize)
    inverses = diagonals.inverted(blocks) if Dinv is None else np.asarray(Dinv)
    if inverses.shape != blocks.shape or inverses.dtype.kind not in "iufc":
        raise ValueError(
            f"with blocksize {blocksize}, Dinv must be numbers of shape {blocks.shape}, "
            f"not {inverses.dtype} of shape {inverses.shape}"
        )
    is_complex = type(omega) is complex or inverses.dtype.kind == "c"
    if Dinv is not None and not diagonals.are_inverses(inverses, blocks):
        # Only corrections keep the solution a fixed point.
        damped = diagonals.block_diagonal(omega * inverses)
        return Smoother(loops.richardson, A, (damped, iterations, True), False, is_complex)
    key = blocksize, arguments.contents_key(A)
    R = arguments.derived(given, "blocks", key, lambda: diagonals.outside_blocks(A, blocksize))
    parameters = iterations, omega, diagonals.block_diagonal(inverses)
    return Smoother(loops.block_jacobi, R, parameters, False, is_complex)


def polynomial(A: Any, coefficients: Any, iterations: int = 1) -> Smoother:
    A = multiplier(A)
    if np.ndim(coefficients) != 1 or not len(coefficients):
        raise ValueError("coefficients must be a sequence of numbers, the highest power's first")
    terms = tuple(arguments.number("each of the coefficients", each) for each in coefficients)
    parameters = arguments.count("iterations", iterations), terms
    return Smoother(loops.polynomial, A, parameters, False, complex in map(type, terms))


def chebyshev(
    A: Any, bounds: Any, degree: int = 3, iterations: int = 1, scaled: bool = False
) -> Smoother:
    A = multiplier(A)
    if np.shape(bounds) != (2,):
        raise ValueError(f"bounds must be a lower and an upper eigenvalue, not {bounds!r}")
    lower, upper = (arguments.number("each of the bounds", bound) for bound in bounds)
    if complex in (type(lower), type(upper)) or lower > upper or lower <= 0 <= upper:
        raise ValueError(f"bounds must be real, in rising order and of one sign, not {bounds!r}")
    counts = arguments.count("iterations", iterations), arguments.count("degree", degree, least=1)
    parameters = *counts, lower, upper, bool(scaled)
    return Smoother(loops.chebyshev, A, parameters, bool(scaled))
