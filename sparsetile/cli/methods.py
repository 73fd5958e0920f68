"""Run one of the methods of `sparsetile solve`, on one process or on distributed operands."""

import argparse
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsetile.cli import factors, flags, iteration
from sparsetile.cli.choice import KRYLOV, Choice
from sparsetile.cli.iteration import Outcome
from sparsetile.plan import Plan
from sparsetile.progress import Progress
from sparsetile.report import Report
from sparsetile.solvers import krylov_runs, loops, parameters
from sparsetile.solvers.krylov_loops import BREAKDOWN, REACHED, Monitor
from sparsetile.solvers.krylov_runs import Method, norm_of
from sparsetile.solvers.preconditioners import Polynomial

_RESTART = 40
# Between two looks at a Krylov method, each of which is a graph break.
_ENTRIES_BETWEEN_VISITS, _MOST_PRODUCTS_BETWEEN_VISITS = 2**31, 500


@dataclass(frozen=True, eq=False)
class Operands:
    """`b` and `x` have one shape and the type of the solution. `x` is updated in place."""

    A: Any
    inverse: Any
    """Of the diagonal, as a vector."""
    b: Any
    x: Any
    options: dict[str, Any]
    ranks: int = 1

    def columns(self) -> list[tuple[Any, Any]]:
        """Views of each column of `x`, with that of `b`."""
        if self.x.ndim == 1:
            return [(self.x, self.b)]
        return [(self.x[:, k], self.b[:, k]) for k in range(self.x.shape[1])]

    def broadcast(self, vector: Any) -> Any:
        return vector[:, None] if self.x.ndim == 2 else vector


@dataclass(frozen=True)
class Attempt:
    choice: Choice
    """As it was at the end: a polynomial that fails is given up."""
    outcome: Outcome
    history: list[tuple[int, float]] = field(default_factory=list)
    """Iterations, with their residuals."""
    report: Report | None = None
    setup_seconds: float = 0.0
    reason: str | None = None
    """Why it ended early."""


def attempt(
    choice: Choice, operands: Operands, args: argparse.Namespace, progress: Progress, is_last: bool
) -> Attempt:
    with np.errstate(all="ignore"):
        if choice.method in KRYLOV:
            return _krylov(choice, operands, args, progress, is_last)
        return _stationary(choice, operands, args, progress)


def _stationary(
    choice: Choice, operands: Operands, args: argparse.Namespace, progress: Progress
) -> Attempt:
    started, A = time.perf_counter(), operands.A
    planner = {"jacobi": _jacobi, "gauss-seidel": _gauss_seidel, "chebyshev": _chebyshev}
    progress.show("inspecting")
    plan, sweep = planner[choice.method](choice, operands)
    setup, history = time.perf_counter() - started, list[tuple[int, float]]()
    residual = functools.partial(iteration.relative_residual, A, operands.b, operands.x)
    outcome = iteration.iterate(sweep, residual, A.nnz // operands.ranks, args, progress, history)
    return Attempt(choice, outcome, history, plan.report(), setup)


def _jacobi(choice: Choice, operands: Operands) -> tuple[Plan, Callable[[int], Any]]:
    damped = operands.broadcast(choice.omega / operands.A.diagonal())
    arrays = operands.A, operands.x, operands.b, damped
    plan = loops.richardson.with_options(**operands.options).plan(*arrays, flags.SWEEPS)
    return plan, functools.partial(plan, *arrays)


def _gauss_seidel(choice: Choice, operands: Operands) -> tuple[Plan, Callable[[int], Any]]:
    A, columns = operands.A, operands.columns()
    forward = True, False, choice.omega, A.diagonal()
    loop = loops.gauss_seidel.with_options(**operands.options)
    plan = loop.plan(A, *columns[0], flags.SWEEPS, *forward)
    return plan, lambda count: [plan(A, x, b, count, *forward) for x, b in columns]


def _chebyshev(choice: Choice, operands: Operands) -> tuple[Plan, Callable[[int], Any]]:
    """Each chunk is one polynomial, and what it achieves corrects the bounds for the next."""
    assert choice.polynomial is not None and choice.polynomial.ceiling is not None
    lower, upper = choice.polynomial.lower, choice.polynomial.upper
    A, x, b, ceiling = operands.A, operands.x, operands.b, choice.polynomial.ceiling
    diagonal, scale = A.diagonal(), operands.broadcast(np.sqrt(abs(operands.inverse)))
    loop = loops.chebyshev.with_options(**operands.options)
    plan = loop.plan(A, x, b, 1, flags.SWEEPS, lower, upper, True, diagonal)

    def scaled_residual() -> float:
        """In this norm, and not in the plain one, the polynomial's bound holds."""
        return float(np.max(iteration.column_norms(scale * (b - A @ x))))

    norm = scaled_residual()

    def sweep(count: int) -> None:
        nonlocal lower, upper, norm
        plan(A, x, b, 1, count, lower, upper, True, diagonal)
        before, norm = norm, scaled_residual()
        if 0 < norm < before:
            lower = parameters.lowered_bound(lower, upper, count, norm / before)
        else:
            upper = ceiling

    return plan, sweep


def _krylov(
    choice: Choice, operands: Operands, args: argparse.Namespace, progress: Progress, is_last: bool
) -> Attempt:
    """The columns one after another. Under `auto`, only what is better replaces one."""
    started, A, is_auto = time.perf_counter(), operands.A, args.method == "auto"
    M: Any = choice.polynomial and replace(choice.polynomial, A=A, inverse=operands.inverse)
    reason = None
    if choice.preconditioner == "ilu":
        progress.show("factorizing")
        if (M := factors.incomplete_lu(A, operands.x.dtype)) is None:
            reason = "the incomplete factors are singular"
    setup, started = time.perf_counter() - started, time.perf_counter()
    method = Method(choice.method, _RESTART, needs_definite=choice.needs_definite)
    may_give_up = is_auto and not choice.needs_definite
    longest, report = list[float](), None
    for x, b in operands.columns() if reason is None else ():
        size = norm_of(b) or 1.0
        first, monitor = norm_of(b - A @ x), Monitor(args.max_iterations)
        _watch(monitor, method, choice, operands, size, progress, may_give_up)
        result = krylov_runs.solve(method, A, M, b, x, args.tol * size, monitor, operands.options)
        M, report = result.M, monitor.report() if monitor.report else report
        if result.norm < first or not is_auto:
            x[:] = result.x
        longest = max(longest, [norm / size for norm in (first, *monitor.norms)], key=len)
        if result.ending != REACHED:
            reason = reason or _reason(result.ending, monitor, choice)
            if not is_last:
                break
    residual = iteration.relative_residual(A, operands.b, operands.x)
    status = "converged" if residual <= args.tol else "not converged"
    outcome = Outcome(status, max(0, len(longest) - 1), residual, time.perf_counter() - started)
    choice = choice.with_polynomial(M) if isinstance(M, Polynomial) else choice
    return Attempt(choice, outcome, [*enumerate(longest or [residual])], report, setup, reason)


def _watch(
    monitor: Monitor,
    method: Method,
    choice: Choice,
    operands: Operands,
    size: float,
    progress: Progress,
    may_give_up: bool,
) -> None:
    A, norms = operands.A, monitor.norms
    products = method.products(
        factors.FILL_FACTOR if choice.preconditioner == "ilu" else choice.degree or 0
    )

    def visit(_: Any) -> bool:
        progress.show(f"{method.name}, iteration {len(norms):,}: residual {norms[-1] / size:.2e}")
        return may_give_up and krylov_runs.has_stalled(norms, products, A.shape[0])

    between = _ENTRIES_BETWEEN_VISITS * operands.ranks // max(1, A.nnz)
    between = min(between, _MOST_PRODUCTS_BETWEEN_VISITS) // products
    monitor.visit, monitor.every = visit, method.visits_apart(between)


def _reason(ending: str, monitor: Monitor, choice: Choice) -> str | None:
    if monitor.is_indefinite or (ending == BREAKDOWN and choice.needs_definite):
        return "the matrix is not definite"
    if ending == BREAKDOWN:
        return "it broke down"
    return "the residual has stopped falling" if len(monitor.norms) < monitor.limit else None
