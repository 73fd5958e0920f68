"""What commands print: results on standard output, complaints on standard error."""

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, TextIO

from sparsetile.kernels.support.system import system

_reserved: ContextVar[TextIO | None] = ContextVar("reserved", default=None)


@contextlib.contextmanager
def only_json() -> Iterator[None]:
    """Keep standard output for `print_json`. All else, also from C, goes to standard error."""
    with contextlib.ExitStack() as stack:
        stream = sys.stdout
        _flush_all()
        with contextlib.suppress(OSError):  # either may be closed
            original = os.dup(1)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, 1)
            if stream is sys.__stdout__:
                stream = stack.enter_context(open(original, "w", closefd=False))
            stack.callback(_flush_all)
            os.dup2(2, 1)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        stack.callback(_reserved.reset, _reserved.set(stream))
        yield


def json_stream() -> TextIO:
    """The real standard output."""
    return _reserved.get() or sys.stdout


def _flush_all() -> None:
    sys.stdout.flush()
    system.flush_c_streams()


def complain(message: str) -> None:
    sys.stdout.flush()  # so that it comes last where both go to one place
    print(f"sparsetile: {message}", file=sys.stderr)


def describe_matrix(name: str, A: Any) -> str:
    return f"{name}: {A.shape[0]:,} rows, {A.nnz:,} entries"


def print_rows(rows: Mapping[str, Any]) -> None:
    width = max(map(len, rows))
    for label, value in rows.items():
        text = f"{value:.3g}" if isinstance(value, float) else value
        print(f"{label.replace('_', ' '):<{width}}  {text}")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Names in the first column, and figures in the others."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        print("   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip())


def print_json(value: Any) -> None:
    """Print strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False), file=json_stream(), flush=True)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy arrays and scalars
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
