"""The flags that several commands share. Mistakes in them show before a large file is read."""

import argparse
import errno
import functools
import math
import os
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsetile.inspectors.partitioners import NEED_COORDS

if TYPE_CHECKING:
    from sparsetile.readers import Problem

SOURCE_HELP = "a matrix, graph or mesh file, or a SuiteSparse name"
SWEEPS = 64
TUNING_SECONDS = 20.0

# So many doublings of an error stay finite.
_MOST_SWEEPS = 512
_OPTIONS = "executor", "partitioner", "tile_bytes", "depth", "threads"
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_PICTURE_SUFFIXES = ".png", ".svg", ".pdf"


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
    import numpy as np

    from sparsetile.readers import read_vector

    coords, rows = problem.coords, problem.A.shape[0]
    if args.coords is not None:
        coords = read_vector(args.coords)
        if len(coords) != rows:
            raise ValueError(f"{args.coords}: it has {len(coords):,} points for {rows:,} rows")
    if coords is not None and (np.iscomplexobj(coords) or not np.isfinite(coords).all()):
        if args.coords is not None:
            raise ValueError(f"{args.coords}: coordinates must be real and finite")
        coords = None
    if coords is None and args.partitioner in NEED_COORDS:
        raise ValueError(f"{args.partitioner} needs coordinates: give them with --coords")
    return checked_options(args) | {"coords": coords}


def check_writable(path: str) -> None:
    target = Path(path).expanduser()
    if target.is_dir() or path.endswith(os.sep):
        raise IsADirectoryError(errno.EISDIR, "it names a folder, not a file", path)
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"there is no folder {target.parent}", path)
    # A file is replaced by a draft beside it; a pipe or a device is written in place.
    needed = [target] * target.exists() + [target.parent] * (
        target.is_file() or not target.exists()
    )
    if not all(os.access(place, os.W_OK) for place in needed):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)


def check_vector_file(path: str | None) -> None:
    from sparsetile.readers import write_vector

    if path is not None:
        check_writable(path)
        with tempfile.TemporaryDirectory() as folder:  # only the writer knows its formats
            trial = os.path.join(folder, Path(path).name)
            try:
                write_vector(trial, [0.0])
            except ValueError as error:
                raise ValueError(str(error).replace(trial, path)) from None


def check_picture(path: str | None) -> None:
    from sparsetile.kernels.support.extras import require

    if path is not None:
        if Path(path).suffix.lower() not in _PICTURE_SUFFIXES:
            raise ValueError(f"{path}: a picture's name ends in {', '.join(_PICTURE_SUFFIXES)}")
        check_writable(path)
        require("matplotlib", "plot", "--plot")


def write_picture(path: str, figure: Any) -> None:
    from sparsetile.readers import write_atomically

    with write_atomically(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())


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
