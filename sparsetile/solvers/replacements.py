"""Our equals of the smoothers on the levels of a pyamg solver."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.kernels.formats.matrices import ARRAY_NAMES
from sparsetile.kernels.support.limits import default_threads
from sparsetile.solvers import arguments, diagonals, loops, smoothers, solves

SIDES = "presmoother", "postsmoother"
_RELAXATION = "pyamg.relaxation.relaxation"
_SETUP = "pyamg.relaxation.smoothing"


class Irreplaceable(Exception):
    """Says why."""


class Sweeps(NamedTuple):
    """What a smoother does."""

    name: str
    """Of its function in `loops`."""
    parameters: tuple[Any, ...]
    A: Any
    diagonal: np.ndarray | None = None
    divider: Any = None
    """A matrix that multiplies the right-hand side first."""


UNKNOWN = object()


def sweeps_of(level: Any) -> list[Any]:
    """For each side of a level: its sweeps, None if it does nothing, or else `UNKNOWN`."""
    found: list[Any] = []
    for side in SIDES:
        smoother = getattr(level, side, None)
        if isinstance(smoother, Replacement):
            found.append((level.A is smoother.level.A and smoother.current_or_none()) or UNKNOWN)
        else:
            try:
                found.append(None if recognised(smoother)[0] == "none" else UNKNOWN)
            except Irreplaceable:
                found.append(UNKNOWN)
    return found


class Replacement:
    """Stands for one of pyamg's smoothers. It plans when it is first called on its own."""

    def __init__(self, level: "Level", original: Callable[..., Any]) -> None:
        self.level, self.original = level, original
        # pyamg looks at the name when it builds the smoother again for a new matrix.
        self.__name__ = getattr(original, "__name__", None) or recognised(original)[0]
        self.__wrapped__ = original
        self._held: tuple[Hashable, Sweeps | None] = None, None
        self._planned: tuple[Sweeps | None, Any] = None, None

    def __call__(self, A: Any, x: np.ndarray, b: np.ndarray) -> None:
        sweeps = solves.once_a_solve(self.current_or_none) if A is self.level.A else None
        if sweeps is None:
            self.original(A, x, b)
            return
        if (planned := self._planned)[0] is not sweeps:
            self._planned = planned = sweeps, self.level.planned(sweeps)
        planned[1](x, b)

    def __reduce__(self) -> Any:
        return Replacement, (self.level, self.original)

    def current(self) -> Sweeps | None:
        """For the matrix and the parameters, such as `Dinv`, as they are now."""
        name, given = recognised(self.original)
        key = solves.once_a_solve(self.level.key), *map(_parameter_key, given.values())
        held_key, sweeps = self._held
        if key != held_key:
            try:
                sweeps = self.level.sweeps(name, given, key[0])
            except Irreplaceable:
                self._held = key, None
                raise
            self._held = key, sweeps
        return sweeps

    def current_or_none(self) -> Sweeps | None:
        try:
            return self.current()
        except Irreplaceable:
            return None

    def _replica(self) -> "Replacement":
        """Planning may try it as it is: a call changes only `x`."""
        return self


def matrix_key(A: Any) -> Hashable:
    """A plan holds the arrays themselves, so equal ones in their place are a change too."""
    return arguments.contents_key(A), *map(id, arguments.arrays_of(A))


def _parameter_key(value: Any) -> Hashable:
    return fingerprint(np.asarray(value), default_threads()) if np.ndim(value) else repr(value)


class Level:
    """What the two smoothers of a level share."""

    def __init__(self, A: Any, options: dict[str, Any]) -> None:
        self.A, self.options = A, options
        self._divided: tuple[Hashable, Any] = None, None

    def __reduce__(self) -> Any:
        return Level, (self.A, self.options)

    def key(self) -> Hashable:
        A = self.A
        if not sp.issparse(A) or A.dtype not in arguments.FLOATS:
            raise Irreplaceable("the matrix is not a sparse one of floats")
        if A.format not in ARRAY_NAMES:
            raise Irreplaceable(f"the matrix is in {A.format} format")
        return matrix_key(A)

    def planned(self, sweeps: Sweeps) -> smoothers.Smooth:
        name, parameters, A, diagonal, divider = sweeps
        loop, parameters = getattr(loops, name), parameters + (diagonal,) * (diagonal is not None)
        smooth = smoothers.Smoother(loop, A, parameters).planned(self.A.dtype, self.options)
        if divider is None:
            return smooth
        divide = smoothers.planned_product(divider, self.options)
        return lambda x, b: smooth(x, divide(b))

    @smoothers.ignoring_float_errors
    def sweeps(self, name: str, given: dict[str, Any], key: Hashable) -> Sweeps:
        A = self.A
        if name == "polynomial":
            built = smoothers.polynomial(A, **given)
            return _sweeps(built)
        if name.startswith("block_"):
            return self._by_blocks(getattr(smoothers, name.removeprefix("block_")), key, **given)
        uses_omega = name in ("sor", "gauss_seidel") and given.get("omega", 1) != 1
        if uses_omega and not _relaxes_each_row():
            raise Irreplaceable("before version 5.3, pyamg's SOR is a damped Gauss-Seidel sweep")
        if uses_omega and (given.get("sweep") == "symmetric" or A.format == "bsr"):
            raise Irreplaceable("pyamg ignores omega in symmetric sweeps and on BSR matrices")
        built = getattr(smoothers, name)(A, **given)
        # As in pyamg, zeros are allowed, and the last duplicate counts unless converting sums them.
        diagonal = diagonals.diagonal(built.A, summed=A.format == "coo")
        return _sweeps(built, diagonal)

    def _by_blocks(
        self,
        by_rows: Callable[..., Any],
        key: Hashable,
        /,
        blocksize: int = 1,
        Dinv: Any = None,
        **given: Any,
    ) -> Sweeps:
        """Divided by its diagonal blocks, the system couples no two rows of a block, so sweeps over
        its rows are sweeps over the blocks."""
        A = self.A
        blocks = _inverse_blocks(A, Dinv, blocksize)
        key, (held_key, divided) = (key, _parameter_key(blocks)), self._divided
        if key != held_key:
            divided = _divided_by_blocks(A, blocks)
            self._divided = key, divided
        ones = np.ones(A.shape[0], np.finfo(A.dtype).dtype)
        return _sweeps(by_rows(divided, **given), ones, diagonals.block_diagonal(blocks))


def _relaxes_each_row() -> bool:
    """Whether pyamg's `sor` is SOR. It is since `gauss_seidel` takes the factor."""
    from pyamg.relaxation.relaxation import gauss_seidel

    return "omega" in inspect.signature(gauss_seidel).parameters


def _sweeps(built: smoothers.Smoother, diagonal: Any = None, divider: Any = None) -> Sweeps:
    return Sweeps(built.loop.py_func.__name__, built.parameters, built.A, diagonal, divider)


def recognised(smoother: Any) -> tuple[str, dict[str, Any]]:
    """The name of the function in pyamg's `relaxation` that a smoother calls, and its keywords."""
    if isinstance(smoother, functools.partial) and not smoother.args:
        name = getattr(smoother.func, "__name__", "")
        known = "jacobi", "gauss_seidel", "sor", "block_jacobi", "block_gauss_seidel", "polynomial"
        if getattr(smoother.func, "__module__", "") == _RELAXATION and name in known:
            return name, dict(smoother.keywords)
    elif inspect.isfunction(smoother) and smoother.__globals__.get("__name__") == _SETUP:
        name, given = smoother.__name__, dict(inspect.getclosurevars(smoother).nonlocals)
        if name == "none":
            return name, {}
        if name == "richardson" and given.keys() == {"omega", "iterations"}:
            return "polynomial", {"coefficients": [given.pop("omega")], **given}
        if name == "chebyshev" and given.keys() == {"coefficients", "iterations"}:
            return "polynomial", given
    raise Irreplaceable("sparsetile has no such smoother")


def _inverse_blocks(A: Any, given: Any, blocksize: int) -> np.ndarray:
    """pyamg's own, which are pseudo-inverses: coarse levels can have singular blocks."""
    if given is not None:
        return given
    from pyamg.util.utils import get_block_diag

    return get_block_diag(A.tobsr(blocksize=(blocksize, blocksize)), blocksize, inv_flag=True)


def _divided_by_blocks(A: Any, inverses: np.ndarray) -> sp.csr_array:
    """The inverse blocks times `A`, without the diagonal blocks, which pyamg never reads."""
    count, size, _ = inverses.shape
    result = sp.bsr_array(A.tobsr(blocksize=(size, size)), copy=True)
    block_rows = np.arange(count).repeat(np.diff(result.indptr))
    result.data = inverses[block_rows].astype(A.dtype, copy=False) @ result.data
    return diagonals.outside_blocks(arguments.square_csr(result), size)
