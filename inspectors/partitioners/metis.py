"""METIS's multilevel k-way partitioning, through the optional pymetis."""

from types import ModuleType

import numpy as np

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.partitioners.folding import fill_empty_parts
from sparsetile.kernels.support.extras import require

_TOTAL_WEIGHT = 2**28  # METIS takes integers, and may add them up in 32 bits


def metis(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    labels = call_metis(*metis_input(graph), parts, seed)
    weights = np.ones(graph.size) if graph.weights is None else graph.weights
    return fill_empty_parts(labels, weights, parts)


def pymetis_for(purpose: str) -> ModuleType:
    return require("pymetis", "metis", purpose, having="zero_copy_dtype")


def metis_input(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """`indptr`, `indices` and weights as METIS wants them: its own integers, and no self-loops."""
    integer = pymetis_for("the 'metis' partitioner").zero_copy_dtype()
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
    pymetis = pymetis_for("the 'metis' partitioner")
    adjacency, options = pymetis.CSRAdjacency(indptr, indices), pymetis.Options(seed=seed)
    found = pymetis.part_graph(parts, adjacency, vweights=weights, recursive=False, options=options)
    return np.asarray(found.vertex_part)
