"""MAT files of version 7.3, which are HDF5 files with every array transposed."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from sparsetile.kernels.support.extras import require
from sparsetile.readers import assembly, memory
from sparsetile.readers.errors import decoding
from sparsetile.readers.problem import Contents
from sparsetile.readers.variables import Variable, choose

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_DEEPEST_STRUCT = 4


def read(file: IO[bytes], wanted: str | None) -> Contents:
    h5py = require("h5py", "hdf5", "reading a MAT v7.3 file")
    with decoding("MAT v7.3 file"), h5py.File(file, "r") as root:
        return choose(dict(_walk(root, "")), wanted)


def _walk(group: Any, scope: str) -> Iterator[tuple[str, Variable]]:
    for name in group:
        item = group[name]
        matlab_class = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            yield scope + name, Variable(shape, True, partial(_load_sparse, item, shape))
        elif matlab_class == "struct" and hasattr(item, "keys"):
            if scope.count(".") + 1 < _DEEPEST_STRUCT:
                yield from _walk(item, f"{scope}{name}.")
        elif matlab_class.startswith(_NUMERIC_CLASSES) and item.ndim == 2:
            yield scope + name, Variable(item.shape[::-1], False, partial(_load, item))


def _load(dataset: Any) -> np.ndarray:
    memory.check_bytes(2 * dataset.nbytes, f"the array {dataset.name}")
    values = dataset[()].T
    if values.dtype.names:
        pairs = np.stack([values["real"], values["imag"]], axis=-1)
        return np.ascontiguousarray(pairs, float).view(complex)[..., 0]
    return values


def _load_sparse(group: Any, shape: tuple[int, int]) -> assembly.Matrix:
    pointers = _load(group["jc"])
    if "ir" not in group:  # a matrix of zeros
        return assembly.from_columns(shape, pointers, np.empty(0, int), np.empty(0))
    rows, values = (_load(group[name])[: int(pointers[-1])] for name in ("ir", "data"))
    return assembly.from_columns(shape, pointers, rows, values)
