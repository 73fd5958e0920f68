"""Matrices and vectors, from files and from the SuiteSparse collection."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
from scipy.sparse import csr_array

from sparsetile.readers.atomic import write_atomically
from sparsetile.readers.errors import DownloadError, FormatError

__all__ = [
    "DownloadError",
    "FormatError",
    "Problem",
    "read_matrix",
    "read_problem",
    "read_vector",
    "write_atomically",
    "write_vector",
]


@dataclass(frozen=True, eq=False)
class Problem:
    A: csr_array
    b: np.ndarray | None = None
    coords: np.ndarray | None = None
    name: str = ""


def read_matrix(source: str | os.PathLike[str]) -> csr_array:
    path = os.fspath(source)
    if path.endswith(".npz"):
        return csr_array(scipy.sparse.load_npz(path))
    if path.endswith(".mat"):
        return csr_array(scipy.io.loadmat(path, simplify_cells=True)["Problem"]["A"])
    return csr_array(scipy.io.mmread(path)) * 1.0


def read_problem(source: str | os.PathLike[str]) -> Problem:
    return Problem(read_matrix(source), name=Path(source).name.split(".")[0])


def read_vector(path: str | os.PathLike[str]) -> np.ndarray:
    readers = {".npy": np.load, ".mtx": scipy.io.mmread}
    return readers.get(Path(path).suffix, np.loadtxt)(path).ravel()


def write_vector(path: str | os.PathLike[str], x: np.ndarray) -> None:
    with write_atomically(path) as file:
        if Path(path).suffix == ".mtx":
            scipy.io.mmwrite(file, x.reshape(len(x), -1))
        else:
            (np.save if Path(path).suffix == ".npy" else np.savetxt)(file, x)
