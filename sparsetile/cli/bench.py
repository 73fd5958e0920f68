"""`sparsetile bench`: the Jacobi loop as SciPy runs it, as a doall and as tiles."""

import argparse
from typing import TYPE_CHECKING, Any

from sparsetile.cli import flags
from sparsetile.cli.output import complain, describe_matrix, print_json, print_table
from sparsetile.progress import Progress

if TYPE_CHECKING:
    from sparsetile.cli.timing import Result
    from sparsetile.readers import Problem

SUMMARY = "Time Jacobi sweeps with SciPy, untiled (doall) and tiled, and compare the results."
EXAMPLE = """
sparsetile bench
sparsetile bench Boeing/pwtk --tune --plot bench.png
"""

# Sums are taken in another order than SciPy's, and a slow iteration adds up their rounding.
_LARGEST_DIFFERENCE = 1e-9
_TUNING_SECONDS = 20.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        nargs="?",
        metavar="FILE",
        help=f"{flags.SOURCE_HELP} (default: a generated matrix, like a finite-element shell's)",
    )
    add(
        "--size",
        type=flags.byte_count,
        metavar="N",
        help="the bytes of the generated matrix, such as 400M (default: five times the cache)",
    )
    flags.add_sweeps_flag(parser)
    add("--rounds", type=flags.count, default=5, metavar="R", help="turns for each (default: 5)")
    add("--tune", action="store_true", help="search for better options, and time those too")
    add(
        "--tune-seconds",
        type=flags.positive,
        metavar="S",
        help=f"how long --tune searches (default: {_TUNING_SECONDS:g})",
    )
    add("--plot", metavar="PATH", help="draw the times, as .png, .svg or .pdf")
    add("--quiet", action="store_true", help="show no progress")
    flags.add_tiling_flags(parser, executor=False)


def run(args: argparse.Namespace) -> int:
    if args.size is not None and args.source is not None:
        raise ValueError("--size is for the generated matrix: give either it or FILE")
    if args.tune_seconds is not None and not args.tune:
        raise ValueError("--tune-seconds needs --tune")
    flags.checked_options(args)
    flags.check_picture(args.plot)
    problem = _problem(args)
    with Progress(args.quiet) as progress:
        facts, results = _measure(problem, args, progress)
    figures = {name: vars(result) for name, result in results.items()}
    wrong = [name for name, found in results.items() if found.difference > _LARGEST_DIFFERENCE]
    if args.plot is not None:
        from sparsetile.plots import bench_figure

        title = describe_matrix(problem.name, problem.A)
        flags.write_picture(args.plot, bench_figure(title, figures))
    if args.json:
        print_json({**facts, "results": figures, "agree": not wrong})
    else:
        _print(problem, facts, results)
    if wrong:
        complain(f"the results of {' and '.join(wrong)} differ from SciPy's by more than rounding")
    return int(bool(wrong))


def _problem(args: argparse.Namespace) -> "Problem":
    from sparsetile.cli.shell import default_bytes, shell
    from sparsetile.readers import read_problem

    return shell(args.size or default_bytes()) if args.source is None else read_problem(args.source)


def _measure(
    problem: "Problem", args: argparse.Namespace, progress: Progress
) -> tuple[dict[str, Any], dict[str, "Result"]]:
    from sparsetile.cli.jacobi import jacobi
    from sparsetile.cli.systems import stable_arguments
    from sparsetile.cli.timing import compare
    from sparsetile.kernels.support.machine import last_level_cache

    A, arguments = problem.A, (*stable_arguments(problem), args.sweeps)
    options = flags.options_for(problem, args)
    variants = {name: options | {"executor": name} for name in ("doall", "tiled")}
    progress.show("inspecting; a first run also compiles")
    plan = jacobi.with_options(**options).plan(*arguments)
    default, tiled = (
        plan.report(),
        jacobi.with_options(**variants["tiled"]).plan(*arguments).report(),
    )
    facts = {
        "name": problem.name,
        "rows": A.shape[0],
        "entries": A.nnz,
        "csr_bytes": A.data.nbytes + A.indices.nbytes + A.indptr.nbytes,
        "cache_bytes": last_level_cache()[0],
        "sweeps": args.sweeps,
        "rounds": args.rounds,
        "tiled": tiled.as_dict(),
        "auto": {"executor": default.executor, "reason": default.reason},
    }
    if args.tune:
        progress.show("tuning")
        found = plan.tune(args.tune_seconds or _TUNING_SECONDS)
        facts["tuned"], variants["tuned"] = found, options | found
    return facts, compare(variants, arguments, args.rounds, progress)


def _print(problem: "Problem", facts: dict[str, Any], results: dict[str, "Result"]) -> None:
    csr, cache = (f"{facts[key] / 1e6:,.1f} MB" for key in ("csr_bytes", "cache_bytes"))
    print(f"{describe_matrix(problem.name, problem.A)}, {csr} (the cache holds {cache})\n")
    header = "", "ms a sweep", "speed-up", "inspection ms", "sweeps to repay", "difference"
    print_table([header, *((name, *_cells(result)) for name, result in results.items())])
    tiled, auto = facts["tiled"], facts["auto"]
    gain = results["doall"].seconds_per_sweep / results["tiled"].seconds_per_sweep
    if tiled["executor"] == "tiled":
        shape = "tiles: {tiles:,}, depth: {depth}, threads: {threads}".format(**tiled)
        print(f"\nTiled runs at {gain:.2f}x the speed of doall ({shape}).")
    else:
        print(f"\nThe row of tiled is really {tiled['executor']}: {tiled['reason']}.")
    print(f"By default this loop runs as {auto['executor']}: {auto['reason']}.")
    if "tuned" in facts:
        chosen = (f"{key}={value!r}" for key, value in facts["tuned"].items() if value is not None)
        print(f"Tuned: @sparse_tile({', '.join(chosen)})")
    print(
        "Medians, timed in turns (rounds: {rounds}, sweeps: {sweeps}). SciPy uses one thread.\n"
        "Inspection leaves out compiling, which is done once and kept on disk.".format(**facts)
    )


def _cells(result: "Result") -> tuple[str, ...]:
    speed = f"{1e3 * result.seconds_per_sweep:#.3g}".rstrip("."), f"{result.speed_up:.2f}x"
    if result.inspection_seconds is None:
        return *speed, "", "", ""
    repaid = "never" if result.break_even_sweeps is None else f"{result.break_even_sweeps:,}"
    return *speed, f"{1e3 * result.inspection_seconds:,.1f}", repaid, f"{result.difference:.1e}"
