"""Run a stationary method to a tolerance, in chunks of sweeps."""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.progress import Progress
from sparsetile.solvers.krylov_loops import DIVERGED_GROWTH

# Between two checks of the residual: about a second of work, and far more than a check costs.
_ENTRIES_BETWEEN_CHECKS = 2**31
_FEWEST_BETWEEN_CHECKS, _MOST_BETWEEN_CHECKS = 128, 1024


@dataclass(frozen=True)
class Outcome:
    status: str
    """One of "converged", "not converged" and "diverged"."""
    iterations: int
    residual: float
    seconds: float


def iterate(
    sweep: Callable[[int], Any],
    residual: Callable[[], float],
    entries: int,
    args: argparse.Namespace,
    progress: Progress,
    history: list[tuple[int, float]] | None = None,
) -> Outcome:
    """Call `sweep(count)` until `residual()` settles it. The counts do not depend on the clock."""
    most = _ENTRIES_BETWEEN_CHECKS // max(1, entries)
    most = min(max(most, _FEWEST_BETWEEN_CHECKS), _MOST_BETWEEN_CHECKS)
    started, done, needed = time.perf_counter(), 0, math.inf
    now = first = residual()
    history = [] if history is None else history
    history.append((0, first))
    while (status := _status(now, first, done, args)) is None:
        # Powers of two, so that few schedules are made; no more than the rate so far calls for.
        count = 2 ** int(math.log2(max(1, min(done, most, needed))))
        count = min(count, args.max_iterations - done)
        sweep(count)
        before, now, done = now, residual(), done + count
        needed = min(_needed(before, now, count, args.tol), _needed(first, now, done, args.tol))
        history.append((done, now))
        progress.show(f"iteration {done:,}: residual {now:.2e}")
    return Outcome(status, done, now, time.perf_counter() - started)


def relative_residual(A: sp.csr_array, b: np.ndarray, x: np.ndarray) -> float:
    """Of the worst column, by SciPy: so it does not rest on the code that found x."""
    with np.errstate(all="ignore"):
        sizes = column_norms(b)
        return float(np.max(column_norms(b - A @ x) / np.where(sizes > 0, sizes, 1)))


def _needed(before: float, now: float, sweeps: int, tol: float) -> float:
    """The further sweeps that reach `tol`, if the residual goes on falling as it did in these."""
    fall = math.log(before) - math.log(now) if 0 < now < before else 0.0
    return sweeps * (math.log(now) - math.log(tol)) / fall if fall else math.inf


def _status(residual: float, first: float, done: int, args: argparse.Namespace) -> str | None:
    if residual <= args.tol:
        return "converged"
    if not math.isfinite(residual) or residual > DIVERGED_GROWTH * max(first, 1):
        return "diverged"
    return "not converged" if done >= args.max_iterations else None


def column_norms(vectors: np.ndarray) -> np.ndarray:
    """Scaled first, because the squares may overflow or vanish."""
    sizes = np.abs(vectors)
    largest = sizes.max(axis=0)
    sizes /= np.where(largest > 0, largest, 1)
    return largest * np.sqrt(np.square(sizes, out=sizes).sum(axis=0))
