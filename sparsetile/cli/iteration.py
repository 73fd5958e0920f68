"""Jacobi to a tolerance for `sparsetile solve`, in three steps: `load`, `solve` and `finish`."""

import argparse
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.cli import flags, inputs
from sparsetile.cli.destinations import check_destinations
from sparsetile.cli.operands import inverse_diagonal
from sparsetile.cli.output import complain, describe_matrix, print_json, print_rows
from sparsetile.progress import Progress
from sparsetile.readers import write_vector
from sparsetile.solvers.loops import richardson

# The residual of a convergent iteration may rise for a while, but rounding spoils one this high.
_DIVERGED_GROWTH = 1e12
# Between two checks of the residual: about a second of work, and far more than a check costs.
_ENTRIES_BETWEEN_CHECKS = 2**31
_FEWEST_BETWEEN_CHECKS, _MOST_BETWEEN_CHECKS = 128, 1024


@dataclass(frozen=True, eq=False)
class System:
    """`b` and `x` have one shape and the type of the solution, and `dinv` broadcasts to them."""

    name: str
    A: sp.csr_array
    dinv: np.ndarray
    b: np.ndarray
    x: np.ndarray
    rhs: str
    """Where `b` came from."""
    options: dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    status: str
    """One of "converged", "not converged" and "diverged"."""
    iterations: int
    residual: float
    seconds: float


def run(args: argparse.Namespace) -> int:
    system = load(args)
    arrays = system.A, system.x, system.b, system.dinv
    with Progress(args.quiet) as progress:
        progress.show("inspecting")
        outcome, details = solve(arrays, system.options, time.perf_counter(), args, progress)
    return finish(system, system.x, outcome, args, details)


def load(args: argparse.Namespace) -> System:
    """Check the flags, then read and check the files."""
    flags.checked_options(args)
    check_destinations(args)
    problem = inputs.read_matrix_file(args, rhs=args.rhs is None)
    A, dinv = problem.A, inverse_diagonal(problem, args.omega)
    b, rhs = inputs.read_rhs(problem, args)
    x = np.zeros_like(b) if args.x0 is None else inputs.read_rows(args, "x0", len(dinv))
    if x.shape != b.shape:
        raise ValueError(f"{args.x0}: it has shape {x.shape}, but b has shape {b.shape}")
    b, x = (np.array(v, np.result_type(A.dtype, b, x), order="C") for v in (b, x))
    dinv = dinv[:, None] if b.ndim == 2 else dinv
    return System(problem.name, A, dinv, b, x, rhs, flags.options_for(problem, args))


def solve(
    arrays: tuple[Any, ...],
    options: dict[str, Any],
    started: float,
    args: argparse.Namespace,
    progress: Progress,
    ranks: int = 1,
) -> tuple[Outcome, dict[str, Any]]:
    """Plan and iterate on `A, x, b, dinv`, which may be distributed. Set-up began at `started`."""
    A, x, b, _ = arrays
    plan = richardson.with_options(**options).plan(*arrays, flags.SWEEPS)
    setup = time.perf_counter() - started
    sweep = functools.partial(plan, *arrays)
    outcome = iterate(sweep, lambda: relative_residual(A, b, x), A.nnz // ranks, args, progress)
    report = plan.report()
    return outcome, {"executor": report.executor, "threads": report.threads, "setup_seconds": setup}


def iterate(
    sweep: Callable[[int], Any],
    residual: Callable[[], float],
    entries: int,
    args: argparse.Namespace,
    progress: Progress,
) -> Outcome:
    """Call `sweep(count)` until `residual()` settles it. The counts do not depend on the clock."""
    most = _ENTRIES_BETWEEN_CHECKS // max(1, entries)
    most = min(max(most, _FEWEST_BETWEEN_CHECKS), _MOST_BETWEEN_CHECKS)
    started, done, needed = time.perf_counter(), 0, math.inf
    now = first = residual()
    while (status := _status(now, first, done, args)) is None:
        # Powers of two, so that few schedules are made; no more than the rate so far calls for.
        count = 2 ** int(math.log2(max(1, min(done, most, needed))))
        count = min(count, args.max_iterations - done)
        sweep(count)
        before, now, done = now, residual(), done + count
        needed = min(_needed(before, now, count, args.tol), _needed(first, now, done, args.tol))
        progress.show(f"iteration {done:,}: residual {now:.2e}")
    return Outcome(status, done, now, time.perf_counter() - started)


def relative_residual(A: sp.csr_array, b: np.ndarray, x: np.ndarray) -> float:
    """Of the worst column, by SciPy: so it does not rest on the code that found x."""
    with np.errstate(all="ignore"):
        sizes = _column_norms(b)
        return float(np.max(_column_norms(b - A @ x) / np.where(sizes > 0, sizes, 1)))


def finish(
    system: System,
    x: np.ndarray,
    outcome: Outcome,
    args: argparse.Namespace,
    details: dict[str, Any],
) -> int:
    """Write x, print the result with further `details`, and return the exit code."""
    out = None if outcome.status == "diverged" else args.out
    if out is not None:
        write_vector(out, x)
    A, columns = system.A, x.size // len(x)
    if args.json:
        sizes = {"name": system.name, "rows": A.shape[0], "entries": A.nnz, "columns": columns}
        verdict = {"converged": outcome.status == "converged", **vars(outcome), "tol": args.tol}
        print_json({**sizes, "rhs": system.rhs, **verdict, **details, "out": out})
    else:
        rows = {
            "matrix": describe_matrix(system.name, A),
            "rhs": system.rhs + f", {columns} columns" * (columns > 1),
            "status": outcome.status,
            "iterations": outcome.iterations,
            "residual": f"{outcome.residual:.2e}",
            "seconds": outcome.seconds,
        }
        print_rows(rows | details | ({} if out is None else {"x written to": out}))
    if outcome.status == "converged":
        return 0
    complain(_failure(outcome, args))
    return 1


def _needed(before: float, now: float, sweeps: int, tol: float) -> float:
    """The further sweeps that reach `tol`, if the residual goes on falling as it did in these."""
    fall = math.log(before) - math.log(now) if 0 < now < before else 0.0
    return sweeps * (math.log(now) - math.log(tol)) / fall if fall else math.inf


def _status(residual: float, first: float, done: int, args: argparse.Namespace) -> str | None:
    if residual <= args.tol:
        return "converged"
    if not math.isfinite(residual) or residual > _DIVERGED_GROWTH * max(first, 1):
        return "diverged"
    return "not converged" if done >= args.max_iterations else None


def _failure(outcome: Outcome, args: argparse.Namespace) -> str:
    state = f"after {outcome.iterations:,} iterations the residual is {outcome.residual:.2e}"
    if outcome.status == "diverged":
        return (
            f"Jacobi diverged: {state}. A smaller --omega cures that if the matrix is positive "
            "definite; otherwise it needs another method"
        )
    return f"Jacobi did not converge: {state}, above --tol {args.tol:g}; see --max-iterations"


def _column_norms(vectors: np.ndarray) -> np.ndarray:
    """Scaled first, because the squares may overflow or vanish."""
    sizes = np.abs(vectors)
    largest = sizes.max(axis=0)
    sizes /= np.where(largest > 0, largest, 1)
    return largest * np.sqrt(np.square(sizes, out=sizes).sum(axis=0))
