"""The flags that several commands share. Mistakes in them show before a large file is read."""

import argparse
import functools
import math
import re
from typing import TYPE_CHECKING, Any

from sparsetile.inspectors.partitioners import NEED_COORDS

if TYPE_CHECKING:
    from sparsetile.readers import Problem

SOURCE_HELP = "a matrix, graph or mesh file, or a SuiteSparse name"
SWEEPS = 64
TOLERANCE = 1e-8
TUNING_SECONDS = 20.0

# So many doublings of an error stay finite.
_MOST_SWEEPS = 512
_OPTIONS = "executor", "partitioner", "tile_bytes", "depth", "threads", "fastmath"
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}


def add_format_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        metavar="F",
        help="how to read a FILE of bare numbers, if that is in doubt: edges, sized-edges, "
        "triplets, sized-triplets, dense, metis-graph or metis-mesh",
    )


def add_out_flag(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument("--out", "--output", metavar="PATH", help=help)


def add_tiling_flags(parser: argparse.ArgumentParser, executor: bool = True) -> None:
    add = parser.add_argument_group("the options of @sparse_tile").add_argument
    if executor:
        add("--executor", metavar="E", help="auto (the default), tiled, doall or serial")
    add(
        "--partitioner",
        metavar="P",
        help="the seed of the tiles: levels (the default), parcubed, rectilinear, or another "
        "graph method of `sparsetile partition`",
    )
    add(
        "--tile-bytes",
        type=byte_count,
        metavar="N",
        help="what a tile touches in a sweep, such as 500k or 4M (default: from the cache)",
    )
    add("--depth", type=count, metavar="D", help="the sweeps that a tile spans (default: chosen)")
    add("--threads", type=count, metavar="T", help="(default: the CPUs that the process may use)")
    add(
        "--fastmath",
        action="store_true",
        default=None,
        help="let a row's terms be fused and reordered, and store a symmetric matrix by half",
    )
    add("--coords", metavar="PATH", help="the point of each row, one a line (default: the file's)")


def add_sweeps_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sweeps",
        type=functools.partial(count, most=_MOST_SWEEPS),
        default=SWEEPS,
        metavar="N",
        help=f"the sweeps of one call (default: {SWEEPS})",
    )


def checked_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that were given as flags, except `coords`."""
    from sparsetile.options import Options

    given = {name: getattr(args, name, None) for name in _OPTIONS}
    options = {name: value for name, value in given.items() if value is not None}
    Options().updated(options)
    return options


def options_for(problem: "Problem", args: argparse.Namespace) -> dict[str, Any]:
    """All the options, for `with_options`."""
    from sparsetile.cli.inputs import read_coords

    coords = read_coords(problem, args)
    if coords is None and args.partitioner in NEED_COORDS:
        raise ValueError(f"{args.partitioner} needs coordinates: give them with --coords")
    return checked_options(args) | {"coords": coords}


def count(text: str, least: int = 1, most: int = 2**53) -> int:
    value = _number(text)
    if not (least <= value and value.is_integer()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
    if value > most:
        raise argparse.ArgumentTypeError(f"{text!r} is more than {most}")
    return int(value)


def positive(text: str) -> float:
    if not 0 < (value := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def column_range(text: str) -> slice:
    if text == "all":
        return slice(None)
    found = re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", text)
    if found is None or not 1 <= int(found[1]) <= int(found[2] or found[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a column from 1 on, a range, or all")
    return slice(int(found[1]) - 1, int(found[2] or found[1]))


def byte_count(text: str) -> int:
    found = re.fullmatch(r"(.*?)([kmg]i?|)b?", text.strip().lower())
    value = _number(found[1]) * _UNITS[found[2]] if found else math.nan
    if not 1 <= value < 2**62:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size, such as 2000, 500k or 4M")
    return round(value)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
