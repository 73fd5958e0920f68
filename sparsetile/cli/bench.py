"""`sparsetile bench`: the Jacobi loop as SciPy runs it, as a doall and as tiles."""

import argparse
from typing import TYPE_CHECKING, Any

from sparsetile.cli import flags
from sparsetile.cli.destinations import check_destinations, write_picture
from sparsetile.cli.output import complain, describe_matrix, print_json, print_table
from sparsetile.kernels.backend.switch import require_jit
from sparsetile.progress import Progress

if TYPE_CHECKING:
    from sparsetile.cli.timing import Result

SUMMARY = "Time Jacobi sweeps with SciPy, threaded peers, untiled (doall) and tiled."
EXAMPLE = """
sparsetile bench
sparsetile bench Boeing/pwtk --tune --plot bench.png
"""

# Sums are taken in another order than SciPy's, and a slow iteration adds up their rounding.
_LARGEST_DIFFERENCE = 1e-9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        nargs="?",
        metavar="FILE",
        help=f"{flags.SOURCE_HELP} (default: a generated matrix, like a finite-element shell's)",
    )
    flags.add_format_flag(parser)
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
        help=f"how long --tune searches (default: {flags.TUNING_SECONDS:g})",
    )
    add("--plot", metavar="PATH", help="draw the times, as .png, .svg or .pdf")
    flags.add_tiling_flags(parser, executor=False)


def run(args: argparse.Namespace) -> int:
    if args.size is not None and args.source is not None:
        raise ValueError("--size is for the generated matrix: give either it or FILE")
    if args.format is not None and args.source is None:
        raise ValueError("--format needs FILE")
    if args.tune_seconds is not None and not args.tune:
        raise ValueError("--tune-seconds needs --tune")
    require_jit("bench")
    flags.checked_options(args)
    check_destinations(args)
    from sparsetile.cli.inputs import read_matrix_file
    from sparsetile.cli.shell import default_bytes, shell
    from sparsetile.cli.timing import measure

    generated = args.source is None
    problem = shell(args.size or default_bytes()) if generated else read_matrix_file(args)
    with Progress(args.quiet) as progress:
        facts, results = measure(problem, args, progress)
    figures = {name: vars(result) for name, result in results.items()}
    wrong = [name for name, r in results.items() if (r.difference or 0) > _LARGEST_DIFFERENCE]
    title = describe_matrix(problem.name, problem.A)
    if args.plot is not None:
        from sparsetile.plots import bench_figure

        write_picture(args.plot, bench_figure(title, figures, facts["peers"]))
    if args.json:
        print_json({**facts, "results": figures, "agree": not wrong})
    else:
        _print(title, facts, results)
    if wrong:
        complain(f"the results of {' and '.join(wrong)} differ from SciPy's by more than rounding")
    return int(bool(wrong))


def _print(title: str, facts: dict[str, Any], results: dict[str, "Result"]) -> None:
    csr, cache = (f"{facts[key] / 1e6:,.1f} MB" for key in ("csr_bytes", "cache_bytes"))
    print(f"{title}, {csr} (the cache holds {cache})\n")
    header = "", "ms a sweep", "speed-up", "inspection ms", "sweeps to repay", "difference"
    from sparsetile.cli.timing import BASELINE, Result

    peers = {name: Result(**figures) for name, figures in facts["peers"].items()}
    rows = {BASELINE: results[BASELINE]} | peers | results
    print_table([header, *((name, *_cells(result)) for name, result in rows.items())])
    tiled, auto = facts["tiled"], facts["auto"]
    gain = results["doall"].seconds_per_sweep / results["tiled"].seconds_per_sweep
    if tiled["executor"] == "tiled":
        shape = "tiles: {tiles:,}, depth: {depth}, threads: {threads}".format(**tiled)
        print(f"\nTiled runs at {gain:.2f}x the speed of doall ({shape}).")
    else:
        print(f"\nThe row of tiled is really {tiled['executor']}: {tiled['reason']}.")
    peer = min(peers, key=lambda name: peers[name].seconds_per_sweep)
    lead = peers[peer].seconds_per_sweep / results["tiled"].seconds_per_sweep
    print(f"It runs at {lead:.2f}x the speed of {peer}, the fastest threaded peer here.")
    print("mkl is the product alone." if "mkl" in peers else "`pip install mkl` adds that peer.")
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
