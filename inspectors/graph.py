"""The undirected graph that partitioners cut."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Graph:
    """Adjacency lists in CSR form: symmetric, in any order, and self-loops may be present."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray | None = None
    coords: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.indptr) - 1
