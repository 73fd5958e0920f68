"""Put our smoothers into a pyamg multilevel solver."""

import functools
import inspect
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.kernels.formats.matrices import ARRAY_NAMES
from sparsetile.kernels.support.threads import available_cpus
from sparsetile.options import Options
from sparsetile.solvers import arguments, diagonals, smoothers, solves

_RELAXATION = "pyamg.relaxation.relaxation"
_SETUP = "pyamg.relaxation.smoothing"


class _Irreplaceable(Exception):
    """Says why."""


def accelerate(ml: Any, **options: Any) -> Any:
    """Replace the smoothers of a pyamg solver by plans that compute the same.

    A smoother that has no equal here stays, with a warning. Each solve looks once for changes in
    the levels' matrices, and plans again if it finds any.

    Parameters
    ----------
    ml : pyamg.MultilevelSolver
        The solver, which is changed in place.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    pyamg.MultilevelSolver
        `ml` itself.

    Examples
    --------
    >>> import numpy as np
    >>> import pyamg
    >>> from sparsetile import solvers
    >>> A, b = pyamg.gallery.poisson((20,), format="csr"), np.ones(20)
    >>> ml = solvers.accelerate(pyamg.ruge_stuben_solver(A))
    >>> np.allclose(A @ ml.solve(b, tol=1e-10), b)
    True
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
            original = getattr(level, side)
            if isinstance(original, _Replacement):
                original = original.original
            try:
                if _recognised(original)[0] != "none":
                    replacement = _Replacement(made, original)
                    replacement.current()
                    replacements.append((level, side, replacement))
            except _Irreplaceable as reason:
                name = getattr(original, "__name__", type(original).__name__)
                left.setdefault(f"{name} ({reason})", {})[number] = None
    if left:
        parts = (f"{what} on level {', '.join(map(str, where))}" for what, where in left.items())
        warnings.warn(f"accelerate left these as they are: {'; '.join(parts)}", stacklevel=2)
    for level, side, replacement in replacements:
        setattr(level, side, replacement)
    solves.mark_solves(ml)
    return ml


class _Replacement:
    """Stands for one of pyamg's smoothers. A copy or a pickle plans again at its first use."""

    def __init__(self, level: "_Level", original: Callable[..., Any]) -> None:
        self.level, self.original = level, original
        # pyamg looks at the name when it builds the smoother again for a new matrix.
        self.__name__ = getattr(original, "__name__", None) or _recognised(original)[0]
        self.__wrapped__ = original
        self._held: tuple[Hashable, smoothers.Smooth | None] = None, None

    def __call__(self, A: Any, x: np.ndarray, b: np.ndarray) -> None:
        smooth = solves.once_a_solve(self._current_or_none) if A is self.level.A else None
        if smooth is None:
            self.original(A, x, b)
        else:
            smooth(x, b)

    def __reduce__(self) -> Any:
        return _Replacement, (self.level, self.original)

    def current(self) -> smoothers.Smooth | None:
        """A plan for the matrix and the parameters, such as `Dinv`, as they are now."""
        name, given = _recognised(self.original)
        key = solves.once_a_solve(self.level.key), *map(_parameter_key, given.values())
        held_key, smooth = self._held
        if key != held_key:
            try:
                smooth = self.level.planned(name, given, key[0])
            except _Irreplaceable:
                self._held = key, None
                raise
            self._held = key, smooth
        return smooth

    def _current_or_none(self) -> smoothers.Smooth | None:
        try:
            return self.current()
        except _Irreplaceable:
            return None

    def _replica(self) -> "_Replacement":
        """Planning may try it as it is: a call changes only `x`."""
        return self


def _parameter_key(value: Any) -> Hashable:
    return fingerprint(np.asarray(value), available_cpus()) if np.ndim(value) else repr(value)


class _Level:
    """What the two smoothers of a level share."""

    def __init__(self, A: Any, options: dict[str, Any]) -> None:
        self.A, self.options = A, options
        self._divided: tuple[Hashable, Any] = None, None

    def __reduce__(self) -> Any:
        return _Level, (self.A, self.options)

    def key(self) -> Hashable:
        A = self.A
        if not sp.issparse(A) or A.dtype not in arguments.FLOATS:
            raise _Irreplaceable("the matrix is not a sparse one of floats")
        if A.format not in ARRAY_NAMES:
            raise _Irreplaceable(f"the matrix is in {A.format} format")
        # A plan holds the arrays themselves, so equal ones in their place are a change too.
        return arguments.contents_key(A), *map(id, arguments.arrays_of(A))

    @smoothers.ignoring_float_errors
    def planned(self, name: str, given: dict[str, Any], key: Hashable) -> smoothers.Smooth:
        A = self.A
        if name == "polynomial":
            return smoothers.polynomial(A, **given).planned(A.dtype, self.options)
        if name.startswith("block_"):
            return self._by_blocks(getattr(smoothers, name.removeprefix("block_")), key, **given)
        uses_omega = name in ("sor", "gauss_seidel") and given.get("omega", 1) != 1
        if uses_omega and (given.get("sweep") == "symmetric" or A.format == "bsr"):
            raise _Irreplaceable("pyamg ignores omega in symmetric sweeps and on BSR matrices")
        built = getattr(smoothers, name)(A, **given)
        # As in pyamg, zeros are allowed, and the last duplicate counts unless converting sums them.
        diagonal = diagonals.diagonal(built.A, summed=A.format == "coo")
        return built.planned(A.dtype, self.options, diagonal)

    def _by_blocks(
        self,
        by_rows: Callable[..., Any],
        key: Hashable,
        /,
        blocksize: int = 1,
        Dinv: Any = None,
        **given: Any,
    ) -> smoothers.Smooth:
        """Divided by its diagonal blocks, the system couples no two rows of a block, so sweeps over
        its rows are sweeps over the blocks."""
        A = self.A
        blocks = _inverse_blocks(A, Dinv, blocksize)
        key, (held_key, divided) = (key, _parameter_key(blocks)), self._divided
        if key != held_key:
            divided = _divided_by_blocks(A, blocks)
            self._divided = key, divided
        divide = smoothers.planned_product(diagonals.block_diagonal(blocks), self.options)
        ones = np.ones(A.shape[0], np.finfo(A.dtype).dtype)
        sweeps = by_rows(divided, **given).planned(A.dtype, self.options, ones)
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

    return get_block_diag(A.tobsr(blocksize=(blocksize, blocksize)), blocksize, inv_flag=True)


def _divided_by_blocks(A: Any, inverses: np.ndarray) -> sp.csr_array:
    """The inverse blocks times `A`, without the diagonal blocks, which pyamg never reads."""
    count, size, _ = inverses.shape
    result = sp.bsr_array(A.tobsr(blocksize=(size, size)), copy=True)
    block_rows = np.arange(count).repeat(np.diff(result.indptr))
    result.data = inverses[block_rows].astype(A.dtype, copy=False) @ result.data
    return diagonals.outside_blocks(arguments.square_csr(result), size)
