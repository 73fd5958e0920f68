"""What stands for an inspection in place. It depends on the sizes of the sets, and nothing else."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.inspections import Entry, Settings
from sparsetile.inspectors.inspection import Inspection, Stages
from sparsetile.inspectors.ordering.blocking import Blocking
from sparsetile.inspectors.tiling.schedule import Schedule, schedule_of
from sparsetile.kernels.chain import Call, IterationOrder, ProductType
from sparsetile.kernels.formats.in_place import Extent, code_of, extent_of
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.formats.numbering import Numbering

_BLOCK_ROWS, _LEAST_BLOCK_ROWS, _ENOUGH_BLOCKS = 2048, 256, 64
_TYPICAL_ROW_BYTES = 100
# Each of them reads all the indices of a matrix that scatters.
_MOST_SCATTERING_THREADS = 4


class Unpacked(NamedTuple):
    """All that a program knows of a matrix. Its arrays come with each run."""

    code: int
    extent: Extent
    format: str
    outbox: None = None


class InPlaceEntry(Entry):
    def __init__(self, sizes: set[Any], settings: Settings, threads: int) -> None:
        most = max(sizes)
        blocks = max(-(-most // _BLOCK_ROWS), min(_ENOUGH_BLOCKS, most // _LEAST_BLOCK_ROWS))
        numberings = {size: _as_given(size, blocks) for size in sorted(sizes)}
        numbers = np.arange(blocks + 1)
        coordinates = numbers[None, :-1].astype(np.int32)
        blocking = Blocking(numberings, numbers, coordinates, numbers[:-1], {}, False, False)
        weights = np.full(blocks, most // blocks * _TYPICAL_ROW_BYTES)
        keys: frozenset[Hashable] = frozenset(sizes)
        self._hold(Inspection(keys, blocking, {}, {}, {}, weights, threads, Stages()), settings)
        self.scatter_schedule = functools.cache(functools.partial(_scatter_schedule, blocks))

    def stored(self, matrix: Matrix, kind: ProductType, csr: Any = None) -> Any:
        extent = extent_of(matrix)
        assert extent is not None and matrix.source is not None
        return Unpacked(code_of(matrix, kind), extent, matrix.source.format)


def has_in_place_form(call: Call) -> bool:
    """Whether it only gathers, and through nothing that would have to be tabulated first."""
    if call.iteration_order != IterationOrder.ANY or (call.maps and not call.maps.is_listed):
        return False
    return call.stands_alone or not any(matrix.scatters for matrix in call.matrices)


def _as_given(size: int, batches: int) -> Numbering:
    starts = np.arange(batches + 1) * size // batches & -8  # whole cache lines
    starts[-1] = size
    order, no_slices = np.arange(size, dtype=np.int32), np.zeros(0, np.int64)
    return Numbering(order, order, starts, no_slices, no_slices, no_slices, no_slices)


def _scatter_schedule(blocks: int, threads: int) -> Schedule:
    tiles = np.arange(blocks, dtype=np.int32) * min(threads, _MOST_SCATTERING_THREADS) // blocks
    return schedule_of(tiles[None], None, np.zeros(1, np.int64), None)
