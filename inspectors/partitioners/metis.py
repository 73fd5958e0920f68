"""METIS's multilevel k-way partitioning, through the optional pymetis."""

from types import ModuleType
from typing import Any

import numpy as np

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.partitioners.folding import fill_empty_parts
from sparsetile.kernels.support.extras import require

_TOTAL_WEIGHT = 2**28  # METIS takes integers, and may add them up in 32 bits


def metis(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    labels = call_metis(*metis_input(graph), parts, seed)
    weights = np.ones(graph.size) if graph.weights is None else graph.weights
    return fill_empty_parts(labels, weights, parts)


def part_graph(
    pymetis: ModuleType, parts: int, indptr: np.ndarray, indices: np.ndarray, **options: Any
) -> np.ndarray:
    """The part of each vertex. pymetis 2025.2 changed how a graph is passed."""
    if hasattr(pymetis, "CSRAdjacency"):
        graph = {"adjacency": pymetis.CSRAdjacency(indptr, indices)}
    else:
        graph = {"xadj": indptr, "adjncy": indices}
        options = {k: v.tolist() if type(v) is np.ndarray else v for k, v in options.items()}
    return np.asarray(pymetis.part_graph(parts, **graph, **options)[1])


def metis_input(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """`indptr`, `indices` and weights as METIS wants them: its own integers, and no self-loops."""
    pymetis = require("pymetis", "metis", "the 'metis' partitioner")
    integer = pymetis.zero_copy_dtype() if hasattr(pymetis, "zero_copy_dtype") else np.int64
    rows = np.arange(graph.size, dtype=np.int32).repeat(np.diff(graph.indptr))
    is_loop = graph.indices == rows
    loops_before = np.flatnonzero(is_loop).searchsorted(graph.indptr)
    weights = graph.weights
    if weights is not None:
        weights = np.ceil(weights * (_TOTAL_WEIGHT / weights.sum())).clip(1).astype(integer)
    indptr = (graph.indptr - loops_before).astype(integer)
    return indptr, graph.indices[~is_loop].astype(integer), weights


def call_metis(
    indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray | None, parts: int, seed: int
) -> np.ndarray:
    pymetis = require("pymetis", "metis", "the 'metis' partitioner")
    settings = {"vweights": weights, "recursive": False, "options": pymetis.Options(seed=seed)}
    return part_graph(pymetis, parts, indptr, indices, **settings)
