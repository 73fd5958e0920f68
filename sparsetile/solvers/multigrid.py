"""Put our smoothers into a pyamg multilevel solver."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.options import Options
from sparsetile.solvers import arguments, diagonals, smoothers

_RELAXATION = "pyamg.relaxation.relaxation"
_SETUP = "pyamg.relaxation.smoothing"


class _Irreplaceable(Exception):
    """Says why."""


def accelerate(ml: Any, **options: Any) -> Any:
    """Replace the smoothers of a pyamg solver by plans that compute the same, and return it.

    A smoother that has no equal here stays, with a warning. The plans hold snapshots of the levels'
    matrices: after changing one in place, call this again.
    """
    levels = getattr(ml, "levels", None)
    if not isinstance(levels, list):
        raise TypeError(f"accelerate takes a pyamg MultilevelSolver, not {type(ml).__name__}")
    Options().updated(options)
    replacements, left = [], dict[str, dict[int, None]]()
    for number, level in enumerate(levels[:-1]):
        made = _Level(level.A, options)
        for side in ("presmoother", "postsmoother"):
            if not hasattr(level, side):
                raise ValueError(f"level {number} has no {side}: call change_smoothers first")
            original = getattr(getattr(level, side), "_replaces", getattr(level, side))
            try:
                replacements.append((level, side, made.replacement(original)))
            except _Irreplaceable as reason:
                name = getattr(original, "__name__", type(original).__name__)
                left.setdefault(f"{name} ({reason})", {})[number] = None
    if left:
        parts = (f"{what} on level {', '.join(map(str, where))}" for what, where in left.items())
        warnings.warn(f"accelerate left these as they are: {'; '.join(parts)}", stacklevel=2)
    for level, side, replacement in replacements:
        setattr(level, side, replacement)
    return ml


class _Level:
    """What the two smoothers of a level share."""

    def __init__(self, A: Any, options: dict[str, Any]) -> None:
        self.A, self.options = A, options
        self._divided: dict[int, tuple[Any, Any]] = {}

    def replacement(self, original: Callable[..., Any]) -> Callable[..., Any]:
        name, given = _recognised(original)
        if name == "none":
            return original
        if not sp.issparse(self.A) or self.A.dtype not in arguments.FLOATS:
            raise _Irreplaceable("the matrix is not a sparse one of floats")
        matrix, smooth = self.A, self._planned(name, given)

        # pyamg looks at the name when it builds the smoother again for a new matrix.
        @functools.wraps(original)
        def smoother(A: Any, x: np.ndarray, b: np.ndarray) -> None:
            if A is matrix:
                smooth(x, b)
            else:
                original(A, x, b)

        smoother._replaces = original  # type: ignore[attr-defined]
        return smoother

    def _planned(self, name: str, given: dict[str, Any]) -> smoothers.Smooth:
        A = self.A
        if name.startswith("block_"):
            return self._by_blocks(getattr(smoothers, name.removeprefix("block_")), **given)
        uses_omega = name in ("sor", "gauss_seidel") and given.get("omega", 1) != 1
        if uses_omega and (given.get("sweep") == "symmetric" or A.format == "bsr"):
            raise _Irreplaceable("pyamg ignores omega in symmetric sweeps and on BSR matrices")
        built, weights = getattr(smoothers, name)(A, **given), None
        if built.omega is not None:
            # As in pyamg, a row without a diagonal stays as it is: coarse levels can have some.
            diagonal = diagonals.diagonal(built.A)
            weights = np.zeros_like(diagonal)
            np.divide(built.omega, diagonal, weights, where=diagonal != 0)
        return built.planned(A.dtype, self.options, weights)

    def _by_blocks(
        self, by_rows: Callable[..., Any], blocksize: int = 1, Dinv: Any = None, **given: Any
    ) -> smoothers.Smooth:
        """Divided by its diagonal blocks, the system couples no two rows of a block, so sweeps over
        its rows are sweeps over the blocks."""
        dtype, blocks = self.A.dtype, _inverse_blocks(self.A, Dinv, blocksize)
        if id(blocks) not in self._divided:
            self._divided[id(blocks)] = blocks, _divided_by_blocks(self.A, blocks)
        divided = self._divided[id(blocks)][1]
        divide = smoothers.planned_product(diagonals.block_diagonal(blocks), self.options)
        sweeps = by_rows(divided, **given).planned(dtype, self.options)
        return lambda x, b: sweeps(x, divide(b))


def _recognised(smoother: Any) -> tuple[str, dict[str, Any]]:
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
    raise _Irreplaceable("sparsetile has no such smoother")


def _inverse_blocks(A: Any, given: Any, blocksize: int) -> np.ndarray:
    """pyamg's own, which are pseudo-inverses: coarse levels can have singular blocks."""
    if given is not None:
        return given
    from pyamg.util.utils import get_block_diag

    return get_block_diag(A, blocksize, inv_flag=True)


def _divided_by_blocks(A: Any, inverses: np.ndarray) -> sp.csr_array:
    """The inverse blocks times `A`, with exact identities on the diagonal."""
    count, size, _ = inverses.shape
    identities = np.tile(np.eye(size, dtype=A.dtype), (count, 1, 1))
    identity = sp.bsr_array((identities, np.arange(count), np.arange(count + 1)), shape=A.shape)
    result = sp.bsr_array(A.tobsr(blocksize=(size, size)), copy=True)
    block_rows = np.arange(count).repeat(np.diff(result.indptr))
    result.data = inverses[block_rows].astype(A.dtype, copy=False) @ result.data
    result.data[result.indices == block_rows] = 0
    return arguments.square_csr(result + identity)
