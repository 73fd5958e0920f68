"""The loops of the Krylov methods. Each solves `A x = r` from `x = 0`, for an `r` of about norm 1.

`M` applies the preconditioner. Each returns `x` and why it ended, and `krylov_runs.py` judges that.
Their only branches on sums are exit tests, which the workers evaluate.
`abs(a) + 1 / abs(a)` is finite unless `a` is zero, infinite or NaN.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsetile.decorator import sparse_tile
from sparsetile.solvers.loops import arnoldi_step, least_squares

Map = Callable[[Any], Any]
Dot = Callable[[Any, Any], Any]

REACHED, STOPPED, STALLED, BREAKDOWN = "reached", "stopped", "stalled", "breakdown"

# Rounding spoils a solution whose residual has been this many times the first one.
DIVERGED_GROWTH = 1e12
_SHORT_BASIS = 20


@dataclass(eq=False)
class Monitor:
    """What the runs of one solve record, and who looks on."""

    limit: int
    """The most iterations."""
    visit: Callable[[Any], Any] | None = None
    """Gets `x` after `every` iterations, or cycles of GMRES. If it returns True, the solve ends."""
    every: int = 1
    norms: list[float] = field(default_factory=list)
    """The residual's norm after each iteration, by the method's own recurrence."""
    step_lengths: list[float] = field(default_factory=list)
    """Of CG. With a definite matrix and preconditioner, all have one sign."""
    cycles: int = 0
    """Of GMRES."""
    report: Callable[[], Any] | None = None
    """Tells how the last run's loop ran."""

    @property
    def is_indefinite(self) -> bool:
        return min(self.step_lengths, default=0) < 0 < max(self.step_lengths, default=0)


@dataclass(frozen=True)
class Run:
    """The scalars of one call of a loop."""

    goal: float
    limit: int
    unit: float
    """What the residual was divided by."""
    visit: Callable[[Any], Any] | None
    every: int


@sparse_tile
def cg(
    A: Any, M: Map, r: Any, run: Run, monitor: Monitor, dot: Dot, shortest_step: float
) -> tuple[Any, str]:
    """A step's length is at least 1 over the largest eigenvalue of `M A`, if both are definite."""
    goal, unit, visit, every = run.goal, run.unit, run.visit, run.every
    norms, step_lengths = monitor.norms, monitor.step_lengths
    x, p, old_rho = np.zeros_like(r), np.zeros_like(r), r.real.dtype.type(1)
    for iteration in range(1, run.limit + 1):
        if iteration == 1:
            # A first sum after M would end the stretch there, and A would need a second inspection.
            rho = dot(r, r)
        z = M(r)
        rho = dot(r, z)
        p = z + (rho / old_rho) * p
        q = A @ p
        alpha = rho / dot(p, q)
        if not alpha > shortest_step:
            return x, BREAKDOWN
        if not alpha < math.inf:
            return x, BREAKDOWN
        x = x + alpha * p
        r = r - alpha * q
        old_rho = rho
        norm = np.linalg.norm(r)
        norms.append(unit * float(norm))
        step_lengths.append(alpha)
        if visit is not None and iteration % every == 0 and visit(x):
            return x, STOPPED
        if norm <= goal:
            return x, REACHED
    return x, STOPPED


@sparse_tile
def bicgstab(A: Any, M: Map, r: Any, run: Run, monitor: Monitor, dot: Dot) -> tuple[Any, str]:
    goal, unit, visit, every, norms = run.goal, run.unit, run.visit, run.every, monitor.norms
    x, p, shadow, rho = np.zeros_like(r), r, r, (r.conj() * r).sum()
    for iteration in range(1, run.limit + 1):
        y = M(p)
        v = A @ y
        alpha = rho / dot(shadow, v)
        if not abs(alpha) + 1 / abs(alpha) < math.inf:
            return x, BREAKDOWN
        x = x + alpha * y
        s = r - alpha * v
        norm = np.linalg.norm(s)
        if norm <= goal:
            norms.append(unit * float(norm))
            return x, REACHED
        z = M(s)
        t = A @ z
        omega = dot(t, s) / dot(t, t)
        if not abs(omega) + 1 / abs(omega) < math.inf:
            return x, BREAKDOWN
        x = x + omega * z
        r = s - omega * t
        norm = np.linalg.norm(r)
        old_rho, rho = rho, dot(shadow, r)
        p = r + ((rho / old_rho) * (alpha / omega)) * (p - omega * v)
        norms.append(unit * float(norm))
        if visit is not None and iteration % every == 0 and visit(x):
            return x, STOPPED
        if norm <= goal:
            return x, REACHED
        if not norm < DIVERGED_GROWTH:
            return x, BREAKDOWN
    return x, STOPPED


@sparse_tile
def gmres(
    A: Any,
    M: Map,
    b: Any,
    run: Run,
    monitor: Monitor,
    restart: int,
    most_cycles: int,
    report_norm: Callable[[float], Any] | None,
) -> tuple[Any, str]:
    """Preconditioned from the left, like SciPy's. `report_norm` gets the norms of `M r`."""
    goal, unit, visit, every, norms = run.goal, run.unit, run.visit, run.every, monitor.norms
    eps, left, margin, old_start = np.finfo(b.dtype).eps, run.limit, 1.0, math.inf
    x, r, norm = np.zeros_like(b), b, np.sqrt((b.conj() * b).real.sum())
    basis = np.empty((restart + 1, len(b)), b.dtype)
    H = np.zeros((restart + 1, restart), b.dtype)
    # Orthogonal to the columns of H: the least-squares residual is `start` over its norm.
    normal = np.ones(restart + 1, np.result_type(b.dtype, np.float64))
    while left > 0 and monitor.cycles < most_cycles:
        w = M(r)
        start = float(np.linalg.norm(w))
        if not 0 < start < math.inf:
            return x, BREAKDOWN
        if start >= old_start:
            return x, STALLED
        basis[0] = w / start
        estimate, inner_goal = start, start * min(margin, goal / norm)
        for k in range(1, min(restart, left) + 1):
            # The basis loses its orthogonality as the residual falls, and as it grows long.
            is_delicate = estimate < start * eps**0.125 or k > _SHORT_BASIS
            column, height = arnoldi_step(basis, k, M(A @ basis[k - 1]), is_delicate)
            if not height < math.inf:
                return x, BREAKDOWN
            H[:k, k - 1] = column
            H[k, k - 1] = height
            is_invariant = height <= eps * np.linalg.norm(column)
            normal[k] = 0 if is_invariant else -(normal[:k] @ column) / height
            estimate = 0.0 if is_invariant else start / float(np.linalg.norm(normal[: k + 1]))
            norms.append(unit * float(norm * estimate / start))
            if report_norm is not None:
                report_norm(unit * float(estimate))
            if estimate <= inner_goal:
                break
        weights = start * least_squares(H[: k + 1, :k])
        x = x + weights @ basis[:k]
        r = b - A @ x
        norm = np.linalg.norm(r)
        left, old_start = left - k, start
        monitor.cycles += 1
        if visit is not None and monitor.cycles % every == 0 and visit(x):
            return x, STOPPED
        if norm <= goal:
            return x, REACHED
        # The preconditioned residual may be small before the true one is.
        margin = max(eps, margin / 4) if estimate <= inner_goal else min(1.0, 1.5 * margin)
    return x, STOPPED
