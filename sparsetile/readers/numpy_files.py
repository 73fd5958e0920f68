"""`.npy` and `.npz`, as NumPy and `scipy.sparse.save_npz` write them. Nothing is unpickled."""

import math
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse

from sparsetile.readers import assembly, memory
from sparsetile.readers.errors import ContentError, decoding
from sparsetile.readers.problem import Variable

_PARTS_OF_SPARSE = {
    f"{name}.npy" for name in ("shape", "data", "indices", "indptr", "row", "col", "offsets")
}


def read_npy(file: IO[bytes]) -> np.ndarray:
    """A vector comes back as one column."""
    with decoding("NumPy file"):
        shape, dtype = _read_header(file)
        if len(shape) not in (1, 2) or dtype.kind not in "biufc":
            raise ContentError(f"it holds {dtype} of shape {shape}, not a matrix or a vector")
        memory.check_bytes(16 * math.prod(shape), f"an array of shape {shape}")
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
    return array[:, None] if array.ndim == 1 else array


def npz_variables(archive: zipfile.ZipFile, file: IO[bytes]) -> dict[str, Variable]:
    memory.check_bytes(2 * sum(member.file_size for member in archive.infolist()), "unpacking it")
    variables = {}
    with decoding("NumPy archive"):
        names = set(archive.namelist())
        if {"format.npy", "shape.npy"} <= names:
            A = _load_sparse(file)
            variables["A"] = Variable(A.shape, True, lambda: A)
            names -= _PARTS_OF_SPARSE
        for name in sorted(names):
            with archive.open(name) as member:
                shape, dtype = _read_header(member)
            if len(shape) in (1, 2) and dtype.kind in "biufc":
                variable = Variable((*shape, 1)[:2], False, partial(_load_dense, archive, name))
                variables[name.removesuffix(".npy")] = variable
    return variables


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _load_dense(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with decoding("NumPy archive"), archive.open(name) as member:
        return read_npy(member)


def _load_sparse(file: IO[bytes]) -> assembly.Matrix:
    file.seek(0)
    matrix: Any = scipy.sparse.load_npz(file)
    if matrix.ndim == 1:
        matrix = matrix.tocoo().reshape((-1, 1))
    memory.check_matrix(matrix.shape, 0)
    if hasattr(matrix, "indptr"):  # load_npz has looked at no index
        assembly.check_pointers(matrix.indptr, len(matrix.indices))
        matrix.check_format(full_check=True)
    matrix.data = assembly.as_floats(matrix.data)
    return matrix.tocsr()
