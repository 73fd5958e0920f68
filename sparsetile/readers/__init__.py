"""Matrices and vectors, from files and from the SuiteSparse collection."""

from sparsetile.readers.atomic import write_atomically
from sparsetile.readers.errors import DownloadError, FormatError
from sparsetile.readers.problem import Problem
from sparsetile.readers.sources import read_matrix, read_problem
from sparsetile.readers.vectors import read_vector
from sparsetile.readers.writing import write_vector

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
