"""Run a Krylov loop until the true residual is small, or until it is clear that it will not be.

A method's own residual drifts from `b - A @ x`, and a breakdown makes it meaningless. So each run
only proposes a correction, and a product outside the tiles decides.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from sparsetile.solvers import krylov_loops, loops, smoothers
from sparsetile.solvers.krylov_loops import BREAKDOWN, REACHED, STALLED, STOPPED, Map, Monitor, Run
from sparsetile.solvers.preconditioners import Polynomial

# Within its bounds, a polynomial times the matrix has no eigenvalue above 2.
_SHORTEST_POLYNOMIAL_STEP = 1 / 4
# A further run aims this far below the goal, and must bring the residual down to this share.
_SECOND_AIM, _PROGRESS = 0.25, 0.9
# GMRES stalls at the rounding of its correction, which is large after a poor first guess.
_CURED_BY_RESTART = ("bicgstab", BREAKDOWN), ("gmres", STALLED)
# A polynomial of this degree is chosen when hundreds of products lie ahead. Asking for a depth
# then spares the first of them from running in place.
_DEGREE_TO_PACK, _ENTRIES_TO_PACK, _DEPTH = 16, 1_000_000, 32
# Shorter rows are bound by their gathers, and not by bytes, so a second copy is not repaid.
_ROW_ENTRIES_TO_ROUND = 32
# So many products, or this many for each root of the rows, may pass with no sign of progress.
_PATIENCE, _PATIENCE_PER_ROOT_OF_ROWS = 2000, 4
_ITERATIONS_BETWEEN_LOOKS = 40


class Method(NamedTuple):
    name: str
    restart: int = 20
    most_cycles: int = 2**62
    report_norm: Callable[[float], Any] | None = None
    """These three are for GMRES."""
    needs_definite: bool = False
    """Whether CG ends at a step of negative length, which it often survives."""

    def products(self, degree: int) -> int:
        """In an iteration, under a polynomial of this degree."""
        return (degree + 1) * (2 if self.name == "bicgstab" else 1)

    def visits_apart(self, iterations: int) -> int:
        """The `every` of a monitor that looks about once in so many iterations."""
        return max(1, iterations // (self.restart if self.name == "gmres" else 1))


class Result(NamedTuple):
    x: Any
    ending: str
    """`REACHED` only if `norm` is within the goal."""
    norm: float
    """Of `b - A @ x`."""
    M: Polynomial | Map | None
    """The preconditioner at the end, which may be a safer one than was given."""


@smoothers.ignoring_float_errors
def solve(
    method: Method,
    A: Any,
    M: Polynomial | Map | None,
    b: Any,
    x: Any,
    goal: float,
    monitor: Monitor,
    options: smoothers.Options,
) -> Result:
    """`x` is the first guess, and is not changed. The vectors may be distributed."""
    r = b - A @ x if x.any() else b
    norm, aim = norm_of(r), goal
    while not norm <= goal:
        done = len(monitor.norms)
        if not math.isfinite(norm):
            return Result(x, BREAKDOWN, norm, M)
        if done >= monitor.limit:
            return Result(x, STOPPED, norm, M)
        new_x, ending = _run(method, A, M, r, x, norm, aim, monitor, options)
        new_r = b - A @ new_x
        # An empty column of A hides an infinite entry of x from the residual.
        new_norm = norm_of(new_r) if math.isfinite(norm_of(new_x)) else math.inf
        has_gained = new_norm < _PROGRESS * norm
        if new_norm < norm or (ending == STOPPED and math.isfinite(new_norm)):
            x, r, norm = new_x, new_r, new_norm
        if norm <= goal:
            break
        if ending in (BREAKDOWN, STALLED) and isinstance(M, Polynomial) and M.degree:
            M = M.safer()
        elif ending == REACHED and has_gained:
            aim = _SECOND_AIM * goal
        elif not (has_gained and (method.name, ending) in _CURED_BY_RESTART):
            return Result(x, STALLED if ending == REACHED else ending, norm, M)
    return Result(x, REACHED, norm, M)


def has_stalled(norms: list[float], products: int, rows: int) -> bool:
    """Whether the latter half of many iterations, of so many products each, has gained little."""
    if len(norms) < 2 or len(norms) * products < max(
        _PATIENCE, _PATIENCE_PER_ROOT_OF_ROWS * math.sqrt(rows)
    ):
        return False
    half = len(norms) // 2
    return not min(norms[half:]) < min(norms[:half]) / 2


def norm_of(vector: Any) -> float:
    """Its squares may overflow or vanish. And BLAS's `dot` would leave threads spinning."""
    if isinstance(vector, np.ndarray):
        return float(scipy.linalg.norm(vector, check_finite=False))
    largest = float(abs(vector).max())
    return largest * float(np.linalg.norm(vector / largest)) if 0 < largest < math.inf else largest


def _run(
    method: Method,
    A: Any,
    M: Polynomial | Map | None,
    r: Any,
    x: Any,
    norm: float,
    aim: float,
    monitor: Monitor,
    options: smoothers.Options,
) -> tuple[Any, str]:
    """The corrected `x`, and why the loop ended."""
    limits = np.finfo(r.dtype)
    # A power of two changes no rounding, and keeps the loop's sums in range.
    unit = math.ldexp(1, min(max(math.frexp(norm)[1], limits.minexp), limits.maxexp - 1))
    # A look at the progress is a graph break, which `strict` forbids.
    doubted_degree = M.degree if isinstance(M, Polynomial) and not M.is_hermitian else 0
    watcher = _Watcher(method, 0 if options.get("strict") else doubted_degree, monitor, x, unit)
    goal = max(aim / unit, float(limits.eps) ** 2)
    run = Run(goal, monitor.limit - len(monitor.norms), unit, *watcher.visits())
    shortest_step = 0.0 if method.needs_definite else -math.inf
    if isinstance(M, Polynomial):
        if M.degree and M.is_hermitian and M.A is A:
            shortest_step = _SHORTEST_POLYNOMIAL_STEP
        # GMRES measures the residual through M, so it needs all of M's digits.
        may_round = method.name != "gmres" and goal >= limits.eps
        M, options = _tiled_map(M, r, may_round, options)
    is_complex = r.dtype.kind == "c"
    parameters: tuple[Any, ...]
    if method.name == "cg":
        parameters = loops.real_dot if is_complex else np.dot, shortest_step
    elif method.name == "bicgstab":
        parameters = (np.vdot if is_complex else np.dot,)
    else:
        parameters = min(method.restart, len(r)), method.most_cycles, method.report_norm
    loop = smoothers.loop_for(A, getattr(krylov_loops, method.name), options)
    correction, ending = loop(A, M or loops.identity, r / unit, run, monitor, *parameters)
    monitor.report = getattr(loop, "report", None)
    x = x + unit * correction  # an M of a wider type widens the correction
    if x.dtype != r.dtype:
        x = x.astype(r.dtype)
    return x, STALLED if watcher.has_stalled else ending


def _tiled_map(
    M: Polynomial, r: Any, may_round: bool, options: smoothers.Options
) -> tuple[Map, smoothers.Options]:
    """The polynomial's map for vectors like `r`, and the options under which it runs fastest."""
    if M.degree < _DEGREE_TO_PACK or type(r) is not np.ndarray or M.A.nnz < _ENTRIES_TO_PACK:
        return M.map(), options
    options = {"depth": _DEPTH} | options
    is_worth_rounding = r.dtype == np.float64 and M.A.nnz >= _ROW_ENTRIES_TO_ROUND * len(r)
    if may_round and is_worth_rounding and (rounded := M.rounded_map()):
        return rounded, {"fastmath": True} | options
    return M.map(), options


class _Watcher:
    """Visits for the monitor, and notices a polynomial that fails on a general matrix."""

    def __init__(
        self, method: Method, doubted_degree: int, monitor: Monitor, x: Any, unit: float
    ) -> None:
        self._method, self._monitor, self._x, self._unit = method, monitor, x, unit
        self._doubted_degree = doubted_degree
        self._first, self.has_stalled = len(monitor.norms), False

    def visits(self) -> tuple[Callable[[Any], bool] | None, int]:
        if self._monitor.visit is not None:
            return self._visit, self._monitor.every
        every = self._method.visits_apart(_ITERATIONS_BETWEEN_LOOKS)
        return self._visit if self._doubted_degree else None, every

    def _visit(self, correction: Any) -> bool:
        monitor = self._monitor
        if monitor.visit is not None and monitor.visit(self._x + self._unit * correction):
            return True
        if self._doubted_degree:
            products = self._method.products(self._doubted_degree)
            self.has_stalled = has_stalled(monitor.norms[self._first :], products, len(correction))
        return self.has_stalled
