"""`sparsetile partition`: cut a graph or a matrix into parts."""

import argparse
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sparsetile.cli import flags
from sparsetile.cli.destinations import check_destinations
from sparsetile.cli.output import print_json
from sparsetile.inspectors.partitioners import NEED_COORDS, PARTITIONERS
from sparsetile.progress import Progress, report

if TYPE_CHECKING:
    import numpy as np

    from sparsetile.readers import Problem

SUMMARY = "Cut a matrix, graph or mesh into parts, and print the cut, imbalance and time."
EXAMPLE = """
sparsetile partition 4elt.graph --parts 64 --output 4elt.graph.part.64
sparsetile partition airfoil.su2 --method geometric --parts 16
sparsetile partition web.mtx --method opal --max-load 50000
"""

_GRID_OPTIONS = "max_load", "weighted", "sample", "tolerance"
_GRAPH_OPTIONS = "weights", "coords"

Result = tuple[dict[str, Any], "np.ndarray"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    others = [name for name in PARTITIONERS if name not in ("parcubed", *NEED_COORDS)]
    add = parser.add_argument
    add("source", metavar="FILE", help=flags.SOURCE_HELP)
    flags.add_format_flag(parser)
    add("--parts", type=int, metavar="K", help="the number of parts")
    add(
        "--method",
        default="parcubed",
        metavar="M",
        help=f"for a graph: parcubed (the default), {', '.join(others)}; "
        f"with coordinates: {', '.join(NEED_COORDS)}; "
        "for a grid of K x K blocks: opal, pal, rac, nicol, uniform",
    )
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    flags.add_out_flag(parser, "write the part of each row, as .mtx, .npy or METIS's one a line")
    add = parser.add_argument_group("for a graph").add_argument
    add("--weights", metavar="PATH", help="a file with the weight of each row, one a line")
    add("--coords", metavar="PATH", help="a file with the point of each row, one a line")
    add = parser.add_argument_group("for a grid of blocks").add_argument
    add("--max-load", type=float, metavar="Z", help="bound each block's load, in place of --parts")
    add("--weighted", action="store_true", default=None, help="sum magnitudes, not entries")
    add("--sample", type=float, metavar="S", help="choose the cuts on this fraction of the entries")
    add("--tolerance", type=float, metavar="E", help="sample for about this error in the imbalance")


def run(args: argparse.Namespace) -> int:
    from sparsetile.cli.inputs import read_matrix_file
    from sparsetile.readers import write_vector

    cut = _choose_cutter(args)
    check_destinations(args)
    problem = read_matrix_file(args)
    with Progress(args.quiet):
        figures, labels = cut(problem, args)
    if args.out is not None:
        write_vector(args.out, labels)
    result = {"name": problem.name, "rows": problem.A.shape[0], "method": args.method, **figures}
    if args.json:
        print_json(result)
    else:
        for key, value in result.items():
            print(f"{key.replace('_', ' '):<10} {_text(value)}")
    return 0


def _choose_cutter(args: argparse.Namespace) -> Callable[["Problem", argparse.Namespace], Result]:
    """Mistakes in the options show here, before a large file is read."""
    from sparsetile.inspectors.partitioners.rectilinear import METHODS

    if args.method not in (*PARTITIONERS, *METHODS):
        choices = ", ".join((*PARTITIONERS, *METHODS))
        raise ValueError(f"unknown method {args.method!r}: choose from {choices}")
    is_grid = args.method in METHODS
    for option in _GRAPH_OPTIONS if is_grid else _GRID_OPTIONS:
        if getattr(args, option) is not None:
            raise ValueError(f"--{option.replace('_', '-')} does not apply to {args.method}")
    if (args.parts is None) == (args.max_load is None):
        raise ValueError("give either --parts or --max-load" if is_grid else "give --parts")
    return _cut_grid if is_grid else _cut_graph


def _cut_graph(problem: "Problem", args: argparse.Namespace) -> Result:
    from sparsetile.cli.inputs import read_coords, read_rows
    from sparsetile.inspectors.graph import edge_cut, graph_of, imbalance
    from sparsetile.inspectors.partitioners.dispatch import checked_request, partition_graph
    from sparsetile.inspectors.partitioners.parcubed_paper import phases

    weights = None if args.weights is None else read_rows(args, "weights", problem.A.shape[0])
    coords = read_coords(problem, args)
    report(f"partitioning with {args.method}")
    graph = graph_of(problem.A, weights=weights, coords=coords)
    started, counts = time.perf_counter(), {}
    if args.method == "parcubed-paper":
        found = phases(*checked_request(graph, args.parts, args.method, args.seed, None))
        labels, counts = found.labels, {"pieces": found.counts}
    else:
        labels = partition_graph(graph, args.parts, args.method, seed=args.seed)
    seconds = time.perf_counter() - started
    quality = {"cut": edge_cut(graph, labels), "imbalance": imbalance(graph, labels, args.parts)}
    return {"parts": args.parts, **counts, **quality, "seconds": seconds}, labels


def _cut_grid(problem: "Problem", args: argparse.Namespace) -> Result:
    from sparsetile.inspectors.graph import edge_cut, graph_of
    from sparsetile.inspectors.partitioners.rectilinear.loads import interval_of
    from sparsetile.partitioning import rectilinear

    A, options = problem.A, {option: getattr(args, option) for option in _GRID_OPTIONS}
    report(f"partitioning with {args.method}")
    started = time.perf_counter()
    blocks = rectilinear(A, args.parts, method=args.method, seed=args.seed, **options)
    seconds = time.perf_counter() - started
    labels = interval_of(blocks.rows)
    figures = {
        "parts": len(blocks.rows) - 1,
        "row_cuts": blocks.rows.tolist(),
        "col_cuts": blocks.cols.tolist(),
        "max_load": blocks.max_load,
        **({"cut": edge_cut(graph_of(A), labels)} if A.shape[0] == A.shape[1] else {}),
        "imbalance": blocks.imbalance,
        "seconds": seconds,
    }
    return figures, labels


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{count} after {phase}" for phase, count in value.items())
    if isinstance(value, list):
        return " ".join(map(str, value))
    return f"{value:.5g}" if isinstance(value, float) else str(value)
