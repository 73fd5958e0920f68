"""The load that a matrix's entries put on a grid of blocks, and samples that stand for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.graph import scramble, share_of, unsigned, weight_of
from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.support.threads import on_threads, threads_for

UNWEIGHTED = np.empty(0, np.int64)
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The `indptr`, `indices` and `loads` of `Entries`, as compiled code takes them."""


@dataclass(frozen=True)
class Entries:
    """A CSR pattern with a whole-number load on each entry. If `loads` is empty, each is 1."""

    indptr: np.ndarray
    indices: np.ndarray
    loads: np.ndarray
    shape: tuple[int, int]
    threads: int

    @cached_property
    def total(self) -> int:
        return int(self.loads.sum()) if len(self.loads) else len(self.indices)

    @cached_property
    def transposed(self) -> "Entries":
        """The transpose, whose rows are sorted."""
        weighted = len(self.loads) > 0
        loads = self.loads if weighted else np.ones(len(self.indices), bool)
        arrays = loads, self.indices.view(np.int32), self.indptr.view(np.int32)
        flipped = sp.csr_array(arrays, shape=self.shape).tocsc()
        pattern = unsigned(flipped.indptr), unsigned(flipped.indices)
        loads = flipped.data if weighted else UNWEIGHTED
        return Entries(*pattern, loads, (self.shape[1], self.shape[0]), self.threads)

    @property
    def arrays(self) -> Arrays:
        return self.indptr, self.indices, self.loads

    def heaviest_block(self, rows: np.ndarray, cols: np.ndarray) -> int:
        block_of = interval_of(cols)

        def scan(thread: int, threads: int) -> int:
            scratch = np.zeros(len(cols), np.int64)
            return _heaviest_block(thread, threads, self.arrays, rows, block_of, scratch)

        return max(on_threads(threads_for(len(self.indices), self.threads), scan))

    def sample(self, factor: float, seed: int) -> "Entries":
        """About `factor` of the entries: one at random from each run of `1 / factor`.

        Each entry is as likely to be kept as under coin flips, but the counts vary less, and the
        entries that are dropped are never read.
        """
        count = int(len(self.indices) * factor)
        if count in (0, len(self.indices)):
            return self
        places, indices = np.empty(count, np.uint32), np.empty(count, np.uint32)
        on_threads(threads_for(count, self.threads), _draw, self.indices, seed, places, indices)
        indptr = np.empty_like(self.indptr)
        _count_before(places, self.indptr, len(self.indices), indptr)
        loads = self.loads[places] if len(self.loads) else self.loads
        return Entries(indptr, indices, loads, self.shape, self.threads)

    def factor_for(self, deviation: float, blocks: float) -> float:
        """The sampling factor at which `1 / blocks` of the load has this relative deviation."""
        count = float(len(self.indices))
        if len(self.loads) and self.total:
            # Uneven loads vary like fewer even ones.
            count = float(self.total) ** 2 / np.square(self.loads, dtype=np.float64).sum()
        return blocks / (deviation**2 * count + blocks)


def whole_loads(weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights as integers, whose sums do not depend on their order, and what one unit weighs."""
    with np.errstate(over="ignore"):
        total = float(weights.sum(dtype=np.float64))
    if not np.isfinite(total):
        raise ValueError("weights must be finite, and so must their sum")
    if total < 2**60 and (weights.dtype.kind != "f" or np.array_equal(weights, np.rint(weights))):
        return weights.astype(np.int64), 1
    unit = max(2.0 ** (int(np.frexp(total)[1]) - 60), 5e-324)
    return np.rint(weights.astype(np.float64) / unit).astype(np.int64), unit


def interval_of(cuts: np.ndarray) -> np.ndarray:
    """For each row or column, the interval between cuts that holds it."""
    return np.arange(len(cuts) - 1, dtype=np.uint32).repeat(np.diff(cuts))


@compiled
def _heaviest_block(
    thread: int,
    threads: int,
    arrays: Arrays,
    rows: np.ndarray,
    block_of: np.ndarray,
    sums: np.ndarray,
) -> int:
    indptr, indices, loads = arrays
    heaviest = 0
    for band in share_of(thread, threads, len(rows) - 1):
        first, end = indptr[rows[band]], indptr[rows[band + 1]]
        # Neighbouring entries mostly share a block, so their sum stays in a register.
        block, run = np.uint32(0), 0
        for k in range(first, end):
            if block_of[indices[k]] != block:
                sums[block] += run
                block, run = block_of[indices[k]], 0
            run += weight_of(loads, k)
        sums[block] += run
        few = np.int64(end - first) < len(sums)
        for step in range(np.int64(end - first) if few else len(sums)):
            place = np.int64(block_of[indices[first + step]]) if few else step
            heaviest = sums[place] if sums[place] > heaviest else heaviest
            sums[place] = 0
    return heaviest


@compiled
def _draw(
    thread: int, threads: int, indices: np.ndarray, seed: int, places: np.ndarray, kept: np.ndarray
) -> None:
    run = len(indices) / len(places)
    for draw in share_of(thread, threads, len(places)):
        # Runs are whole numbers long. Their phase changes now and then, lest it follow the rows'.
        first = int(draw * run + _fraction(seed, ~(draw >> 6)))
        end = int((draw + 1) * run + _fraction(seed, ~((draw + 1) >> 6)))
        places[draw] = first + int((end - first) * _fraction(seed, draw))
        kept[draw] = indices[places[draw]]


@inlined
def _fraction(seed: int, counter: int) -> float:
    return np.int64(scramble((seed << 32) + counter) >> np.uint64(48)) / 2**16


@compiled
def _count_before(places: np.ndarray, indptr: np.ndarray, entries: int, counts: np.ndarray) -> None:
    for row in range(len(indptr)):
        count = np.int64(indptr[row]) * len(places) // entries
        while count > 0 and places[count - 1] >= indptr[row]:
            count -= 1
        while count < len(places) and places[count] < indptr[row]:
            count += 1
        counts[row] = count
