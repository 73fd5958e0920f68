"""What commands print: results on standard output, complaints on standard error."""

import json
import math
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any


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
    print(json.dumps(_plain(value), indent=2, allow_nan=False))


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
