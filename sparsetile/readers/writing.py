"""Writing vectors, in the format that the file's suffix names."""

import contextlib
import mimetypes
import os
import re
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from sparsetile.readers import assembly
from sparsetile.readers.atomic import write_atomically
from sparsetile.readers.streams import COMPRESSIONS, plain_name

_ROWS_A_WRITE = 2**16
_SEPARATORS = {".csv": ", ", ".tsv": "\t"}
_MARKET = ".mtx", ".mm"
# What Python's table of media types lacks: data, tables, meshes, documents and compression.
_OTHER_FORMATS = re.compile(
    r"""\.(
    npz|mat|hdf[45]?|he5|h5\w*|nc4?|netcdf|zarr|fits|pkl|pickle|joblib|dill|pth?|safetensors|onnx
    |jld2?|rds|rda|rdata|sav|dta|sas7bdat|root|petsc|rb|hb|[rcip][surhz]a|[rcp][su]e|m?graph
    |xls[xmb]?|od[st]|numbers|parquet|pq|feather|arrow|orc|avro|db|sqlite3?|duckdb|dbf|arff
    |jsonl|ndjson|geojson|bson|msgpack|cbor|ya?ml|toml|ipynb|graphml|gml|gexf|dot
    |p?vt[kuiprsm]|vtkhdf|pvd|xdmf|xmf|msh[24]?|meshb?|su2|ply|off|stl|vol|med|cgns|exo?|ex2|inp
    |bdf|nas|unv|plt|tec|ugrid|gltf|glb|step|stp|iges|igs|dxf
    |docx|pptx|rtf|webp|svgz|emf|mkv
    |gz|bz2|xz|z|zstd?|lz[4o]?|lzma|br|sz|snappy|7z|rar|t[gx]z|tbz2?|tzst
    )""",
    re.VERBOSE,
)


def vector_suffix(path: str | os.PathLike[str]) -> str:
    """The suffix that decides the format. One that promises a format which we lack is refused."""
    suffix = Path(plain_name(Path(path))).suffix.lower()
    # A new table leaves out the machine's own entries, so that all machines agree.
    media = mimetypes.MimeTypes().types_map[True].get(suffix, "text/plain")
    is_known = media != "text/plain" and len(suffix) > 2 and suffix not in _SEPARATORS
    if is_known or _OTHER_FORMATS.fullmatch(suffix):
        raise ValueError(
            f"{path}: a vector is written as .mtx, .npy, .csv, .tsv or text, not as {suffix}; "
            f"each may be compressed as {', '.join(COMPRESSIONS)}"
        )
    return suffix


def write_vector(path: str | os.PathLike[str], x: ArrayLike) -> None:
    """Write every digit, in the format that the suffix names: `.mtx`, `.npy`, or else text."""
    array = np.asarray(x)
    if array.ndim not in (1, 2) or array.dtype.kind not in "biufc":
        raise ValueError(f"{path}: cannot write {array.dtype} of shape {array.shape} as a vector")
    suffix = vector_suffix(path)
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(write_atomically(path))
        if compression := COMPRESSIONS.get(Path(path).suffix.lower()):
            file = stack.enter_context(compression[1].open(_Nameless(file), "wb"))
        if suffix == ".npy":
            np.save(_Nameless(file), array, allow_pickle=False)
            return
        table = array[:, None] if array.ndim == 1 else array
        table = assembly.as_floats(table) if table.dtype.kind in "fc" else table * 1
        if suffix in _MARKET:
            _write_market(file, table)
        else:
            _write_rows(file, table, _SEPARATORS.get(suffix, " "))


class _Nameless:
    """Hides all but `write`: gzip would record the draft's name, and NumPy would seek in a pipe."""

    def __init__(self, file: IO[bytes]) -> None:
        self.write = file.write


def _write_market(file: IO[bytes], table: np.ndarray) -> None:
    field = {"c": "complex", "f": "real"}.get(table.dtype.kind, "integer")
    rows, columns = table.shape
    file.write(f"%%MatrixMarket matrix array {field} general\n{rows} {columns}\n".encode())
    values = table.reshape(-1, 1, order="F")
    _write_rows(file, np.hstack([values.real, values.imag]) if field == "complex" else values, " ")


def _write_rows(file: IO[bytes], table: np.ndarray, separator: str) -> None:
    for start in range(0, len(table), _ROWS_A_WRITE):
        rows = table[start : start + _ROWS_A_WRITE].tolist()
        file.write("".join(separator.join(map(repr, row)) + "\n" for row in rows).encode())
