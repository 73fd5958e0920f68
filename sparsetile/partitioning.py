"""The partitioners as tools of their own."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.inspectors.graph import checked_csr, graph_of, unsigned
from sparsetile.inspectors.partitioners import whole_number
from sparsetile.inspectors.partitioners.dispatch import partition_graph
from sparsetile.inspectors.partitioners.rectilinear import (
    METHODS,
    SYMMETRIC,
    cut_into,
    cut_within,
    sampling_factor,
)
from sparsetile.inspectors.partitioners.rectilinear.loads import UNWEIGHTED, Entries, whole_loads
from sparsetile.kernels.support.limits import default_threads


@dataclass(frozen=True, eq=False)
class Blocks:
    """A grid of blocks, as `rectilinear` returns it.

    Block (i, j) is `A[rows[i]:rows[i + 1], cols[j]:cols[j + 1]]`.

    Attributes
    ----------
    rows, cols : ndarray of int
        The cuts, rising from 0 to the number of rows, or of columns.
    max_load : float
        The load of the heaviest block.
    imbalance : float
        That load over the mean.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetile import rectilinear
    >>> blocks = rectilinear(np.ones((4, 6)), (2, 3), method="uniform")
    >>> blocks.cols.tolist(), blocks.max_load, blocks.imbalance
    ([0, 2, 4, 6], 4, 1.0)
    """

    rows: np.ndarray
    cols: np.ndarray
    max_load: float
    imbalance: float


def partition(
    A: Any,
    parts: int,
    method: str = "parcubed",
    *,
    weights: Any = None,
    coords: Any = None,
    seed: int = 0,
) -> np.ndarray:
    """Cut the rows of a square matrix into even parts with few edges between them.

    Parameters
    ----------
    A : sparse matrix or array_like, shape (n, n)
        Rows i and j share an edge if `A` stores entry (i, j) or (j, i). Values do not count.
    parts : int
        The number of parts, from 1 to n.
    method : str, default "parcubed"
        A method of docs/partitioners.md, such as "parcubed", "metis" or "spectral"; or, with
        `coords`, such as "geometric" or "hilbert". An unknown name raises an error that lists all.
    weights : array_like, shape (n,), optional
        What to balance: finite and not negative. By default the rows weigh the same.
    coords : array_like, shape (n, d), optional
        A point for each row, in 1 to 16 dimensions.
    seed : int, default 0
        A seed always gives the same parts, except under "parcubed-paper", whose threads race.

    Returns
    -------
    ndarray of int32, shape (n,)
        The part of each row. No part is empty.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from sparsetile import partition
    >>> A = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(12, 12))
    >>> partition(A, 3).tolist()
    [0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2]
    """
    return partition_graph(graph_of(A, weights=weights, coords=coords), parts, method, seed=seed)


def rectilinear(
    A: Any,
    parts: int | tuple[int, int] | None = None,
    *,
    max_load: float | None = None,
    method: str = "opal",
    weighted: bool = False,
    sample: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
) -> Blocks:
    """Cut the rows and columns of `A`, without reordering them, into a grid of even blocks.

    Parameters
    ----------
    A : sparse matrix or array_like, shape (m, n)
        The matrix to cut.
    parts : int or (int, int), optional
        Make a grid of `parts` x `parts` blocks, with a light heaviest block.
    max_load : float, optional
        In place of `parts`: make a coarse grid with no block heavier than this.
    method : {"opal", "pal", "rac", "nicol", "uniform"}, default "opal"
        The first three cut the rows and columns of a square matrix alike. "nicol" and "uniform"
        take any shape, and a pair for `parts`.
    weighted : bool, default False
        Whether a block's load is the sum of its entries' magnitudes, and not their number.
    sample : float, optional
        To go faster, choose the cuts on this fraction of the entries. It needs `parts`.
    tolerance : float, optional
        In place of `sample`: take as few entries as move the imbalance by about this fraction.
    seed : int, default 0
        The seed of the sample.

    Returns
    -------
    Blocks
        The cuts `rows` and `cols`, with `max_load` and `imbalance`, which are always exact.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from sparsetile import rectilinear
    >>> A = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(12, 12))
    >>> rectilinear(A, max_load=10).rows.tolist()
    [0, 4, 8, 12]
    """
    if method not in METHODS:
        raise ValueError(f"unknown rectilinear method {method!r}: choose from {', '.join(METHODS)}")
    if (parts is None) == (max_load is None):
        raise ValueError("give either parts or max_load")
    _check_sampling(sample, tolerance, max_load)
    seed = whole_number("seed", seed, least=0) % 2**31
    entries, unit = _entries_of(checked_csr(A), method, weighted)
    if max_load is not None:
        rows, cols = _within(entries, unit, max_load, method)
    else:
        grid = _checked_grid(parts, entries.shape, method)
        if tolerance is not None:
            sample = sampling_factor(entries, grid, method, tolerance, seed)
        judged = entries if sample is None or method == "uniform" else entries.sample(sample, seed)
        rows, cols = cut_into(judged, grid, method, precision=(tolerance or 0) / 10)
    heaviest, blocks = entries.heaviest_block(rows, cols), (len(rows) - 1) * (len(cols) - 1)
    imbalance = heaviest * blocks / entries.total if entries.total else 1.0
    return Blocks(rows, cols, heaviest * unit, imbalance)


def _entries_of(matrix: Any, method: str, weighted: bool) -> tuple[Entries, float]:
    height, width = matrix.shape
    if height == 0 or width == 0:
        raise ValueError(f"a matrix of {height} x {width} has nothing to cut")
    if method in SYMMETRIC and height != width:
        raise ValueError(
            f"{method!r} cuts rows and columns alike, but the matrix is {height} x {width}: "
            "use 'nicol'"
        )
    loads, unit = UNWEIGHTED, 1.0
    if weighted:
        values = matrix.data.astype(np.result_type(matrix.dtype, np.float64), copy=False)
        loads, unit = whole_loads(np.abs(values))
    pattern = unsigned(matrix.indptr), unsigned(matrix.indices)
    return Entries(*pattern, loads, (height, width), default_threads()), unit if weighted else 1


def _within(
    entries: Entries, unit: float, max_load: Any, method: str
) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(max_load, numbers.Real) or not float(max_load) >= 0:
        raise ValueError(f"max_load must be a number that is not negative, not {max_load!r}")
    # Whole loads are exact. Others were rounded to the unit, so the bound is rounded likewise.
    units = min(float(max_load) / unit, 2.0**62)
    cuts = cut_within(entries, math.floor(units) if unit == 1 else round(units), method)
    if cuts is None:
        finest = (np.arange(size + 1) for size in entries.shape)
        raise ValueError(
            f"no cuts can meet max_load={max_load}: a single entry has a load of "
            f"{entries.heaviest_block(*finest) * unit}"
        )
    return cuts


def _checked_grid(parts: Any, shape: tuple[int, int], method: str) -> tuple[int, int]:
    pair = parts if isinstance(parts, tuple | list) and len(parts) == 2 else (parts, parts)
    row_parts, col_parts = (whole_number("parts", count, least=1) for count in pair)
    if method in SYMMETRIC and row_parts != col_parts:
        raise ValueError(f"{method!r} cuts rows and columns alike: for parts={parts}, use 'nicol'")
    if row_parts > shape[0] or col_parts > shape[1]:
        raise ValueError(
            f"cannot cut a matrix of {shape[0]} x {shape[1]} into {row_parts} x {col_parts} blocks"
        )
    return row_parts, col_parts


def _check_sampling(sample: Any, tolerance: Any, max_load: Any) -> None:
    if sample is not None and tolerance is not None:
        raise ValueError("give sample or tolerance, not both")
    for name, value in ("sample", sample), ("tolerance", tolerance):
        if value is None:
            continue
        if not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
            raise ValueError(f"{name} must be above 0 and at most 1, not {value!r}")
        if max_load is not None:
            raise ValueError(f"{name} needs parts: a sample cannot promise max_load")
