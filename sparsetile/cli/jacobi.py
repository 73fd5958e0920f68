"""The loop that solve, bench and inspect run."""

from typing import Any

import numpy as np

from sparsetile.cli.flags import SWEEPS
from sparsetile.decorator import sparse_tile

__all__ = ["SWEEPS", "jacobi"]


@sparse_tile
def jacobi(A: Any, dinv: np.ndarray, b: np.ndarray, x: np.ndarray, sweeps: int) -> None:
    for _ in range(sweeps):
        x += dinv * (b - A @ x)
