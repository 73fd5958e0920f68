"""`sparsetile solve` in three steps, which MPI shares: `load`, `solve` and `finish`."""

import argparse
import shlex
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.cli import flags, inputs, methods
from sparsetile.cli.choice import KRYLOV, Choice, Chooser, check_flags
from sparsetile.cli.destinations import check_destinations, write_picture
from sparsetile.cli.methods import Attempt, Operands
from sparsetile.cli.operands import check_diagonal, check_solvable
from sparsetile.cli.output import complain, describe_matrix, print_json, print_rows
from sparsetile.progress import Progress
from sparsetile.readers import write_vector
from sparsetile.solvers.spectrum import inverse_diagonal

_TITLES = {
    "jacobi": "Jacobi",
    "gauss-seidel": "Gauss-Seidel",
    "chebyshev": "Chebyshev",
    "cg": "CG",
    "bicgstab": "BiCGSTAB",
    "gmres": "GMRES",
}


@dataclass(frozen=True, eq=False)
class System:
    name: str
    operands: Operands
    rhs: str
    """Where `b` came from."""
    choices: list[Choice]
    seen: str | None
    """What `auto` saw in the matrix."""
    setup_seconds: float


def run(args: argparse.Namespace) -> int:
    system = load(args)
    with Progress(args.quiet) as progress:
        attempts = solve(system.operands, system.choices, args, progress)
    return finish(system, system.operands.x, attempts, args)


def load(args: argparse.Namespace) -> System:
    """Check the flags, read and check the files, and choose the methods."""
    flags.checked_options(args)
    check_flags(args)
    check_destinations(args)
    problem = inputs.read_matrix_file(args, rhs=args.rhs is None)
    A, title = problem.A, _TITLES.get(args.method, "solve")
    check_solvable(problem, title)
    if args.method not in (*KRYLOV, "auto"):
        check_diagonal(problem, title, f"try: {_automatic_command(args)}")
    b, rhs = inputs.read_rhs(problem, args)
    x = np.zeros_like(b) if args.x0 is None else inputs.read_rows(args, "x0", A.shape[0])
    if x.shape != b.shape:
        raise ValueError(f"{args.x0}: it has shape {x.shape}, but b has shape {b.shape}")
    b, x = (np.array(v, np.result_type(A.dtype, b, x), order="C") for v in (b, x))
    options, started = flags.options_for(problem, args), time.perf_counter()
    with Progress(args.quiet) as progress, np.errstate(all="ignore"):
        progress.show("looking at the matrix")
        inverse = inverse_diagonal(A)
        # A few products do not repay the inspection that the other options ask for.
        threads = {"threads": options.get("threads")}
        choices, seen = Chooser(A, inverse, threads, args).choices()
    operands = Operands(A, inverse, b, x, options)
    return System(problem.name, operands, rhs, choices, seen, time.perf_counter() - started)


def solve(
    operands: Operands, choices: list[Choice], args: argparse.Namespace, progress: Progress
) -> list[Attempt]:
    """Try each method, until one converges."""
    attempts = []
    for choice, following in zip(choices, [*choices[1:], None], strict=True):
        attempts.append(methods.attempt(choice, operands, args, progress, following is None))
        if attempts[-1].outcome.status == "converged":
            break
        if following is not None:
            progress.remark(f"{_summary(attempts[-1])}; trying {following}")
    return attempts


def finish(
    system: System,
    x: np.ndarray,
    attempts: list[Attempt],
    args: argparse.Namespace,
    details: dict[str, Any] | None = None,
    setup_seconds: float = 0.0,
) -> int:
    """Write x, print the result with further `details`, and return the exit code."""
    best = min(attempts, key=lambda attempt: attempt.outcome.residual)
    choice, report = best.choice, best.report
    outcome = vars(best.outcome) | {"seconds": sum(each.outcome.seconds for each in attempts)}
    setup_seconds += system.setup_seconds + sum(each.setup_seconds for each in attempts)
    details = (details or {}) | {
        "executor": report.executor if report else "python",
        "threads": report.threads if report else 1,
        "setup_seconds": setup_seconds,
    }
    out = None if outcome["status"] == "diverged" else args.out
    if out is not None:
        write_vector(out, x)
    if args.plot is not None:
        from sparsetile.plots import residual_figure

        curves = {str(each.choice): each.history for each in attempts}
        write_picture(args.plot, residual_figure(system.name, curves, args.tol))
    A, columns = system.operands.A, x.size // len(x)
    is_converged = outcome["status"] == "converged"
    if args.json:
        sizes = {"name": system.name, "rows": A.shape[0], "entries": A.nnz, "columns": columns}
        verdict = {"converged": is_converged, **outcome, "tol": args.tol}
        tried = [{**_named(a.choice), **vars(a.outcome), "reason": a.reason} for a in attempts]
        how = {**_named(choice), "structure": system.seen, "attempts": tried}
        print_json({**sizes, "rhs": system.rhs, **verdict, **how, **details, "out": out})
    else:
        rows = {
            "matrix": describe_matrix(system.name, A),
            "structure": system.seen,
            "rhs": system.rhs + f", {columns} columns" * (columns > 1),
            "method": choice,
            "also tried": "; ".join(_summary(a) for a in attempts if a is not best) or None,
            **outcome,
            "residual": f"{outcome['residual']:.2e}",
            **details,
            "x written to": out,
        }
        print_rows({label: value for label, value in rows.items() if value is not None})
    if not is_converged:
        complain(_failure(best, args))
    return 0 if is_converged else 1


def _named(choice: Choice) -> dict[str, Any]:
    return {name: getattr(choice, name) for name in ("method", "preconditioner", "degree", "omega")}


def _summary(attempt: Attempt) -> str:
    reason = attempt.reason or "the iterations are used up"
    return f"{attempt.choice} stopped after {attempt.outcome.iterations:,} iterations: {reason}"


def _failure(attempt: Attempt, args: argparse.Namespace) -> str:
    outcome, title = attempt.outcome, _TITLES[attempt.choice.method]
    state = f"after {outcome.iterations:,} iterations the residual is {outcome.residual:.2e}"
    cause = f", and {attempt.reason}" if attempt.reason else "; see --max-iterations"
    if args.method == "auto":
        return (
            f"no method reached --tol {args.tol:g}. {title} came closest: {state}{cause}. The "
            "matrix may be singular, or too ill-conditioned for this tolerance"
        )
    if outcome.status == "diverged":
        return f"{title} diverged: {state}. Try: {_automatic_command(args)}"
    failure = f"{title} did not converge: {state}, above --tol {args.tol:g}{cause}"
    return f"{failure}. Try: {_automatic_command(args)}"


def _automatic_command(args: argparse.Namespace) -> str:
    """The same problem and outputs, under `--method auto`."""
    given = {name: getattr(args, name) for name in ("format", "rhs", "x0", "out", "plot")}
    if (columns := args.rhs_columns) is not None:
        given["rhs-columns"] = f"{columns.start + 1}-{columns.stop}" if columns.stop else "all"
    if args.tol != flags.TOLERANCE:
        given["tol"] = repr(args.tol)
    words = [word for name, value in given.items() if value for word in (f"--{name}", value)]
    words += ["--mpi"] * args.mpi
    return shlex.join(["sparsetile", "solve", args.source, *words, "--method", "auto"])
