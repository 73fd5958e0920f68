"""The files that commands write, `--out` and `--plot`: all are checked before any is read."""

import argparse
import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sparsetile.cli.output import json_stream

_INPUTS = {
    "source": "the matrix",
    "rhs": "--rhs",
    "x0": "--x0",
    "coords": "--coords",
    "weights": "--weights",
}
_PICTURE_SUFFIXES = ".png", ".svg", ".pdf"
_STANDARD_OUTPUT = "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"


def check_destinations(args: argparse.Namespace) -> None:
    """Each can be written, in the format that its name promises, and replaces no input."""
    from sparsetile.kernels.support.extras import require
    from sparsetile.readers.writing import vector_suffix

    out, plot = getattr(args, "out", None), getattr(args, "plot", None)
    for flag, path in (("--out", out), ("--plot", plot)):
        if path is not None:
            _check_writable(path)
            _check_inputs_survive(flag, path, args)
            if args.json and _is_standard_output(path):
                raise ValueError(f"{flag} {path} is standard output, which --json keeps for itself")
    if out is not None:
        vector_suffix(out)
    if plot is not None:
        if Path(plot).suffix.lower() not in _PICTURE_SUFFIXES:
            raise ValueError(f"{plot}: a picture's name ends in {', '.join(_PICTURE_SUFFIXES)}")
        if out is not None and os.path.realpath(out) == os.path.realpath(plot):
            raise ValueError(f"--out and --plot both lead to {plot}")
        require("matplotlib", "plot", "--plot")


def write_picture(path: str, figure: Any) -> None:
    from sparsetile.readers import write_atomically

    with write_atomically(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())


def _check_writable(path: str) -> None:
    target = Path(path).expanduser()
    if target.is_dir() or path.endswith(os.sep):
        raise IsADirectoryError(errno.EISDIR, "it names a folder, not a file", path)
    if target.is_symlink() and not target.exists():
        target = Path(os.path.realpath(target))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"there is no folder {target.parent}", path)
    # A file is replaced by a draft beside it; a pipe or a device is written in place.
    needed = [target] * target.exists()
    if (target.is_file() or not target.exists()) and not _is_standard_output(path):
        needed.append(Path(os.path.realpath(target)).parent)
    if not all(os.access(place, os.W_OK) for place in needed):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)


def _check_inputs_survive(flag: str, path: str, args: argparse.Namespace) -> None:
    target = Path(path).expanduser()
    if not target.is_file():
        return
    for name, role in _INPUTS.items():
        for file in _files_read(getattr(args, name, None), is_matrix=name == "source"):
            # A solution may take the place of its first guess: that is how a solve is continued.
            if file.samefile(target) and not ((flag, name) == ("--out", "x0") and _is_bare(file)):
                raise ValueError(
                    f"{flag} {path} would overwrite an input, {role}: choose another name"
                )


def _files_read(source: str | None, is_matrix: bool) -> Iterator[Path]:
    from sparsetile.readers import archives, collection, files

    if source is None:
        return
    path, _ = files.split_source(source)
    if path.is_dir():
        yield from archives.folder_files(path)
    elif path.exists():
        yield path
    elif is_matrix:
        yield from collection.saved_files(source)


def _is_bare(path: Path) -> bool:
    """Whether it holds one array and no others."""
    from sparsetile.readers import files

    with files.open_stream(path) as stream:
        return files.read_variables(stream, None, len) in (None, 1)


def _is_standard_output(path: str) -> bool:
    if os.path.abspath(path) in _STANDARD_OUTPUT:
        return True
    with contextlib.suppress(OSError, ValueError):
        target = os.stat(os.path.expanduser(path))
        same = os.path.samestat(target, os.fstat(json_stream().fileno()))
        return same and not stat.S_ISCHR(target.st_mode)  # both may be /dev/null
    return False
