"""`sparsetile inspect`: how the Jacobi loop would run on a matrix."""

import argparse
from dataclasses import replace

from sparsetile.cli import flags
from sparsetile.cli.destinations import check_destinations, write_picture
from sparsetile.cli.output import complain, describe_matrix, print_json
from sparsetile.kernels.backend.switch import require_jit
from sparsetile.progress import Progress

SUMMARY = "Show how the Jacobi loop is laid out and tiled on a matrix, in figures and pictures."
EXAMPLE = """
sparsetile inspect Boeing/pwtk --check
sparsetile inspect airfoil.su2 --executor tiled --tile-bytes 50k --plot tiles.png
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="FILE", help=flags.SOURCE_HELP)
    flags.add_format_flag(parser)
    flags.add_sweeps_flag(parser)
    add("--check", action="store_true", help="prove that the schedule keeps every dependence")
    add("--code", action="store_true", help="print the generated code too")
    add("--plot", metavar="PATH", help="draw the plan, as .png, .svg or .pdf")
    add(
        "--panels",
        type=lambda text: text.split(","),
        default=[],
        metavar="A,B",
        help="draw only some of iterations, graph, matrix, mesh and timeline",
    )
    flags.add_tiling_flags(parser)


def run(args: argparse.Namespace) -> int:
    flags.checked_options(args)
    check_destinations(args)
    _check_panels(args)
    require_jit("inspect")
    from sparsetile.cli.inputs import read_matrix_file
    from sparsetile.cli.operands import stable_arguments
    from sparsetile.solvers.loops import richardson

    problem = read_matrix_file(args)
    arguments, options = stable_arguments(problem), flags.options_for(problem, args)
    if "mesh" in args.panels and options["coords"] is None:
        raise ValueError(f"{problem.name} has no coordinates to draw: give them with --coords")
    fault = None
    with Progress(args.quiet) as progress:
        progress.show("inspecting")
        plan = richardson.with_options(**options).plan(*arguments, args.sweeps)
        if args.check:
            progress.show("checking")
            try:
                plan.check()
            except AssertionError as error:
                fault = str(error)
        if args.plot is not None:
            progress.show("drawing")
            write_picture(args.plot, plan.plot(*args.panels))

    A, report = problem.A, replace(plan.report(), function="jacobi")  # the method, not its loop
    if args.json:
        sizes = {"name": problem.name, "rows": A.shape[0], "entries": A.nnz}
        checked = {"check": fault is None} if args.check else {}
        print_json(
            sizes | report.as_dict() | checked | ({"code": plan.source} if args.code else {})
        )
    else:
        print(describe_matrix(problem.name, A), report, sep="\n")
        if args.check and fault is None:
            print("checked: the schedule keeps every dependence")
        if args.executor in (None, "auto") and report.executor != "tiled":
            print("to see tiles all the same, add --executor tiled, and perhaps --tile-bytes")
        if args.code:
            print(f"\n{plan.source}")
    if fault is not None:
        complain(f"the check failed: {fault}")
    return int(fault is not None)


def _check_panels(args: argparse.Namespace) -> None:
    if args.panels and args.plot is None:
        raise ValueError("--panels needs --plot")
    if args.panels:
        from sparsetile.plots import check_panels

        check_panels(args.panels)
