"""pyamg's cycles as one loop chain, so that the vectors of all levels stay in their fast layout."""

import copy
import functools
import math
import operator
import types
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.decorator import sparse_tile
from sparsetile.kernels.formats.matrices import ARRAY_NAMES
from sparsetile.runtime.inert import overrides_scipy
from sparsetile.solvers import arguments, loops, replacements, smoothers, solves
from sparsetile.solvers.krylov_runs import norm_of

# These are linear maps, so a matrix can stand for them.
_DIRECT_SOLVERS = {repr(name) for name in ("pinv", "pinv2", "lu", "cholesky", "splu", None)}
# That matrix is dense. It may have this many entries, or this share of the finest level's.
_COARSE_ENTRIES, _COARSE_SHARE = 250_000, 0.25
# A W cycle doubles its visits at each level. Tiny levels are then quicker on their own.
_MOST_LEVELS = {"V": math.inf, "F": math.inf, "W": 6}
_PARAMETERS = {
    *("b", "x0", "tol", "maxiter", "cycle", "accel", "callback", "residuals"),
    *("cycles_per_level", "return_info"),
}


@sparse_tile
def _cycle(
    operands: tuple[Any, ...],
    levels: tuple[Any, ...],
    x: Any,
    b: Any,
    kind: str,
    repeats: int,
    residual: Any,
) -> None:
    """With no reduction in it, later calls are replayed. Interpreting takes 2 ms a level."""
    for _ in range(1):
        loops.cycle(operands, levels, x, b, kind, repeats)
        if residual is not None:
            residual[:] = b - operands[0] @ x


class Cycles:
    """Solves in place of `MultilevelSolver.solve`. A copy plans again at its first use."""

    def __init__(self, options: smoothers.Options) -> None:
        self.options = options
        self._held: tuple[Hashable, Any, Any] = None, None, None

    def __reduce__(self) -> Any:
        return Cycles, (self.options,)

    def _replica(self) -> "Cycles":
        """Planning may try it as it is: a solve changes only its own arrays."""
        return self

    def prepare(self, ml: Any) -> None:
        """Plan now. A coarse solver keeps its first factors, so it is tried on a copy."""
        trial = copy.copy(ml)
        trial.coarse_solver = copy.copy(getattr(ml, "coarse_solver", None))
        self._current(trial)

    @smoothers.ignoring_float_errors
    def _current(self, ml: Any) -> Callable[..., None] | None:
        """The cycles on the hierarchy as it is now, or None if pyamg must run them."""
        if not _is_plain(ml):
            return None
        *upper, coarsest = ml.levels
        sides = [side for level in upper for side in replacements.sweeps_of(level)]
        if replacements.UNKNOWN in sides:
            return None
        transfers = [matrix for level in upper for matrix in (level.P, level.R)]
        solve = functools.partial(ml.coarse_solver, coarsest.A)
        rows, dtype = coarsest.A.shape[0], upper[0].A.dtype
        try:
            probe = solve(np.random.default_rng(0).random(rows).astype(dtype))
        except (ValueError, RuntimeError):  # a singular matrix: pyamg's solve will say so
            return None
        keys = (replacements.matrix_key(matrix) for matrix in transfers)
        key = *map(id, sides), *keys, probe.tobytes()
        if key != (held := self._held)[0]:
            inverse = np.column_stack([solve(unit) for unit in np.eye(rows, dtype=dtype)])
            planned = self._planned(upper, sides, sp.csr_array(inverse.astype(dtype)))
            self._held = held = key, planned, sides  # which keeps their ids in use
        return held[1]

    def _planned(self, upper: list[Any], sides: list[Any], inverse: Any) -> Any:
        found: dict[int, tuple[int, Any]] = {}

        def numbers(*values: Any) -> list[int | None]:
            return [
                None if value is None else found.setdefault(id(value), (len(found), value))[0]
                for value in values
            ]

        A, levels = arguments.square_csr(upper[0].A), None
        numbers(A)
        for level, *pair in reversed([*zip(upper, sides[::2], sides[1::2], strict=True)]):
            own = A if level is upper[0] else arguments.square_csr(level.A)
            matrices = numbers(own, sp.csr_array(level.P), sp.csr_array(level.R))
            smoothing = (side and (*side[:2], *numbers(*side[2:])) for side in pair)
            levels = *matrices, *smoothing, levels
        operands = *(value for _, value in found.values()), inverse
        x, b = (np.zeros(upper[0].A.shape[0], inverse.dtype) for _ in range(2))
        loop = smoothers.with_options(_cycle, self.options)
        plan = loop.plan(operands, levels, x, b, "V", 0, np.zeros_like(b))
        return smoothers.ignoring_float_errors(functools.partial(plan, operands, levels))

    def solve(self, ml: Any, given: dict[str, Any]) -> Any:
        """What pyamg returns for these arguments, or None if they are left to it."""
        if not _is_supported(ml, given):
            return None
        current = types.MethodType(self._current, ml)  # equal at each call, unlike a partial
        if (run := solves.once_a_solve(current)) is None:
            return None
        A, x0, residuals, callback = (
            ml.levels[0].A,
            given["x0"],
            given["residuals"],
            given["callback"],
        )
        b = np.ravel(given["b"]).astype(A.dtype, copy=False)
        x = np.zeros_like(b) if x0 is None else np.array(x0, A.dtype).ravel()
        kind, most = str(given["cycle"]).upper(), operator.index(given["maxiter"])
        shape = kind, {"V": 0, "W": 1, "F": max(0, given["cycles_per_level"])}[kind]
        if most == 1 and residuals is None and callback is None and not given["return_info"]:
            run(x, b, *shape, None)  # as a preconditioner
            return x
        size, residual = norm_of(b), np.empty_like(b)
        goal = given["tol"] * (size or 1.0)
        if residuals is not None:
            residuals[:] = [size if x0 is None else norm_of(b - A @ x)]
        for _ in range(most):
            if run := solves.once_a_solve(current):
                run(x, b, *shape, residual)
            else:  # the callback has changed the hierarchy
                ml._MultilevelSolver__solve(0, x, b, kind, given["cycles_per_level"])
                residual = b - A @ x
            norm = norm_of(residual)
            if residuals is not None:
                residuals.append(norm)
            if callback is not None:
                callback(x)
            if norm < goal:
                break
        return (x, 0 if norm < goal else most) if given["return_info"] else x


def _is_supported(ml: Any, given: dict[str, Any]) -> bool:
    """Anything unusual is for pyamg to run, or to refuse."""
    if given.keys() != _PARAMETERS or given["accel"] is not None:
        return False
    A, b = ml.levels[0].A, given["b"]
    x = b if given["x0"] is None else given["x0"]
    return (
        len(ml.levels) <= _MOST_LEVELS.get(str(given["cycle"]).upper(), 0)
        and all(
            isinstance(given[name], int | np.integer) for name in ("maxiter", "cycles_per_level")
        )
        and given["maxiter"] > 0
        and type(b) is type(x) is np.ndarray
        and b.shape == x.shape in ((A.shape[0],), (A.shape[0], 1))
        and np.result_type(A.dtype, b, x) == A.dtype
    )


def _is_plain(ml: Any) -> bool:
    """Whether it has pyamg's own cycle, sparse matrices of one type, and a small direct solve."""
    cycle = getattr(ml, "_MultilevelSolver__solve", None)
    solver = getattr(ml, "coarse_solver", None)
    owners = getattr(cycle, "__module__", None), type(solver).__module__
    if len(ml.levels) < 2 or any(owner != "pyamg.multilevel" for owner in owners):
        return False
    *upper, coarsest = ml.levels
    matrices: list[Any] = [getattr(level, name, None) for level in upper for name in "APR"]
    if not all(sp.issparse(M) and not overrides_scipy(type(M)) for M in matrices):
        return False
    finest = upper[0].A
    return (
        solver.name() in _DIRECT_SOLVERS  # type: ignore[union-attr]
        and 0 < coarsest.A.shape[0] ** 2 <= max(_COARSE_ENTRIES, _COARSE_SHARE * finest.nnz)
        and all(level.A.dtype == finest.dtype for level in ml.levels)
        and all(M.format in ARRAY_NAMES and np.can_cast(M.dtype, finest.dtype) for M in matrices)
    )
