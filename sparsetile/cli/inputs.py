"""How every command reads its matrix, vectors and coordinates."""

import argparse

import numpy as np
import scipy.sparse as sp

from sparsetile.progress import Progress
from sparsetile.readers import Problem, assembly
from sparsetile.readers.errors import in_file
from sparsetile.readers.sources import read_source
from sparsetile.readers.vectors import read_columns


def read_matrix_file(args: argparse.Namespace, rhs: bool = False) -> Problem:
    """The problem of FILE. Its right-hand sides are left alone, unless `rhs` is set."""
    with Progress(args.quiet):
        return read_source(args.source, args.format, rhs)


def read_rows(args: argparse.Namespace, flag: str, rows: int) -> np.ndarray:
    """The file of `--x0`, `--weights` or `--coords`: finite, with a row for each of the matrix."""
    path, stored = getattr(args, flag), _read_stored(args, flag, rows)
    with in_file(path):
        vectors = _dense(stored)
    if flag != "x0" and (np.iscomplexobj(vectors) or not np.isfinite(vectors).all()):
        what = "coordinates" if flag == "coords" else flag
        raise ValueError(f"{path}: {what} must be real and finite")
    return _finite(vectors, path)


def read_coords(problem: Problem, args: argparse.Namespace) -> np.ndarray | None:
    """Those of `--coords`, or else the matrix file's if they are of any use."""
    if args.coords is not None:
        return read_rows(args, "coords", problem.A.shape[0])
    coords = problem.coords
    usable = coords is not None and np.isrealobj(coords) and np.isfinite(coords).all()
    return coords if usable else None


def read_rhs(problem: Problem, args: argparse.Namespace) -> tuple[np.ndarray, str]:
    """`b`, dense and finite, and where it came from."""
    rows = problem.A.shape[0]
    if args.rhs is not None:
        stored, origin, name = _read_stored(args, "rhs", rows), args.rhs, args.rhs
    elif problem.b is not None:
        stored, origin = problem.b.reshape(rows, -1), "the file's"
        name = f"the right-hand side of {problem.name}"
    else:
        stored, origin, name = np.ones((rows, 1)), "ones", "the right-hand side of ones"
    columns = stored.shape[1]
    if args.rhs_columns is not None:
        if (args.rhs_columns.stop or 0) > columns:
            raise ValueError(f"--rhs-columns: the last column of {name} is {columns}")
        stored = stored[:, args.rhs_columns]
    elif assembly.is_wide_and_sparse(stored):
        raise ValueError(
            f"{name} is sparse, with {columns:,} columns that would take "
            f"{8e-9 * rows * columns:,.2f} GB as dense vectors: choose some with --rhs-columns, "
            "such as 1, 1-8 or all, or give another with --rhs"
        )
    with in_file(name):
        return _finite(_dense(stored), name), origin


def _read_stored(args: argparse.Namespace, flag: str, rows: int) -> assembly.Matrix:
    path = getattr(args, flag)
    with Progress(args.quiet):
        stored = read_columns(path, flag, rows)
    if stored.shape == (1, rows):
        stored = stored.T
    if stored.shape[0] == rows and stored.shape[1]:
        return sp.csr_array(stored) if sp.issparse(stored) else stored
    shape = (max(stored.shape),) if 1 in stored.shape else stored.shape
    hint = "; if its first line counts the rows or numbers the columns, put a # before it"
    hint *= _has_numeric_heading(stored, rows)
    if flag == "coords":
        raise ValueError(f"{path}: it has {shape[0]:,} points for {rows:,} rows{hint}")
    raise ValueError(f"{path}: it has shape {shape}, but the matrix has {rows} rows{hint}")


def _has_numeric_heading(stored: assembly.Matrix, rows: int) -> bool:
    """Or so it seems: a vector that is too long may also start with 0."""
    if not isinstance(stored, np.ndarray) or len(stored) != rows + 1 or not stored.size:
        return False
    return bool(stored[0, 0] == rows or np.all(stored[0] == np.arange(stored.shape[1])))


def _dense(stored: assembly.Matrix) -> np.ndarray:
    vectors = assembly.to_dense(stored)
    return vectors[:, 0] if vectors.shape[1] == 1 else vectors


def _finite(vectors: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(vectors).all():
        raise ValueError(f"{name} holds a NaN or an infinity")
    return vectors
