"""The inspector's pipeline: from the calls of a chain to blocks, with everything packed."""

import contextlib
import functools
import logging
import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.ordering.blocking import Blocking, blocking_of
from sparsetile.inspectors.ordering.links import Link
from sparsetile.inspectors.sharing import reached_blocks, sharing_graph
from sparsetile.kernels import fusion
from sparsetile.kernels.chain import Call
from sparsetile.kernels.formats.base import MatrixFormat, ProductType, ScatteringFormat
from sparsetile.kernels.formats.matrices import Csr, Matrix
from sparsetile.kernels.formats.own_group import SKIP_DIAGONAL, SKIP_GROUP, SKIP_NOTHING, OwnGroup
from sparsetile.kernels.formats.storage import FORMATS, StoredMatrix
from sparsetile.kernels.maps import Tables
from sparsetile.kernels.support.threads import threads_for


@dataclass
class Needs:
    """What calls ask of an inspection. One that has all their `keys` can run them."""

    keys: set[Hashable] = field(default_factory=set)
    examples: list[Call] = field(default_factory=list)
    """A call for each key."""

    def add_sets(self, call: Call) -> None:
        self.keys.add(call.size)
        self.keys.update([value.shape[0] for value in call.inputs if value is not None])

    def add(self, call: Call) -> None:
        known = len(self.keys)
        self.add_sets(call)
        for matrix, kind in call.products():
            self.keys.add(storage_key(matrix, kind))
        if call.maps is not None:
            self.keys.add(call.maps.key)
        if call.iteration_order.is_ordered:
            carried = (matrix.pattern_key for matrix in carried_matrices(call))
            self.keys.add(("in order", call.size, call.maps and call.maps.key, *carried))
        if len(self.keys) > known:
            self.examples.append(call)


def storage_key(matrix: Matrix, kind: ProductType) -> Hashable:
    return matrix.pattern_key, matrix.skips_diagonal, matrix.packed_type(kind)


def carried_matrices(call: Call) -> list[Matrix]:
    return [matrix for matrix, kind in call.products() if kind.carried]


class Stages(dict[str, float]):
    """Seconds spent in each stage. Each timing is also logged, at the level DEBUG."""

    @contextlib.contextmanager
    def timing(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        seconds = time.perf_counter() - start
        self[name] = self.get(name, 0.0) + seconds
        logging.getLogger("sparsetile").debug("%s: %.3f ms", name, 1e3 * seconds)


@dataclass(frozen=True, eq=False)
class Inspection:
    """Depends on patterns and indices alone, and keeps no reference to the user's data."""

    keys: frozenset[Hashable]
    blocking: Blocking
    storages: dict[Hashable, MatrixFormat]
    own_groups: dict[Hashable, OwnGroup]
    tables: dict[Hashable, Tables]
    other_bytes: np.ndarray
    """What one sweep touches in each block, apart from the matrices."""
    threads: int
    stages: Stages
    value_bytes: dict[Hashable, float] = field(default_factory=dict)
    """For each matrix, what one of its first values took. Repeated ones take little."""
    layouts: dict[Hashable, str] = field(default_factory=dict)
    """For each matrix, how its latest values are stored, in words."""

    @functools.cached_property
    def block_bytes(self) -> np.ndarray:
        """What one sweep touches in each block. The matrices must have been stored."""
        matrices = (each.bytes_before(self.value_bytes[key]) for key, each in self.storages.items())
        before = sum(matrices, np.zeros(self.blocking.block_batches[-1] + 1, np.int64))
        return self.other_bytes + np.diff(before[self.blocking.block_batches]).astype(np.int64)

    @functools.cached_property
    def graph(self) -> sp.csr_array | None:
        with self.stages.timing("sharing graph"):
            touches = [storage.touches for storage in self.storages.values()]
            for tables in self.tables.values():
                touches += tables.touches(self.blocking.numberings[tables.size].batch_starts)
            return sharing_graph(self.blocking, touches, self.threads)

    @functools.cached_property
    def senders(self) -> sp.csr_array:
        """For each block, itself and those whose parts of an outbox it collects."""
        scattering = (each for each in self.storages.values() if isinstance(each, ScatteringFormat))
        return reached_blocks(self.blocking, [each.senders for each in scattering], self.threads)

    @functools.cached_property
    def total_bytes(self) -> int:
        return int(self.block_bytes.sum())

    @functools.cached_property
    def longest_batch(self) -> int:
        return max(int(np.diff(n.batch_starts).max()) for n in self.blocking.numberings.values())

    def store(
        self, matrix: Matrix, kind: ProductType, csr: Csr, spare: np.ndarray | None = None
    ) -> StoredMatrix:
        """Pack a matrix's values.

        `spare` is the values of an earlier result for this pattern and kind, that nothing uses any
        more. To overwrite them is faster than to touch fresh pages.
        """
        storage = self.storages[key := storage_key(matrix, kind)]
        own_group: tuple[np.ndarray, ...] = ()
        is_large = matrix.entries >= fusion.LEAST_ENTRIES
        with self.stages.timing("pack values"):
            threads = threads_for(matrix.entries, self.threads)
            values = storage.pack(*csr, kind.value, threads, spare)
            if near := self.own_groups.get(key):
                own_group = near.starts, near.columns, csr[1][near.entries].astype(kind.value)
            coded = storage.without_repeats(values, threads) if is_large else None
        packed, layout = coded or {"values": values}, storage.describe()
        share = sum(array.nbytes for array in packed.values()) / max(1, values.nbytes)
        self.value_bytes.setdefault(key, kind.value.itemsize * share)
        self.layouts[key] = layout + f", repeated values in {share:.1%} of their bytes" * bool(
            coded
        )
        kind = matrix.packed_type(kind)._replace(is_coded=bool(coded))
        return StoredMatrix(storage, kind, packed, *own_group)


def inspect(
    needs: Needs, *, block_bytes: int, reorder: bool, threads: int
) -> tuple[Inspection, dict[Hashable, tuple[Matrix, Csr]]]:
    """The inspection, and by pattern key the checked matrices that went into it."""
    calls, stages = needs.examples, Stages()
    products = {storage_key(*pair): pair for call in calls for pair in call.products()}
    with stages.timing("check indices"):
        matrices = {matrix.pattern_key: matrix for matrix, _ in products.values()}
        csrs = {key: matrix.csr() for key, matrix in matrices.items()}
        tables = {call.maps.key: call.maps.tables() for call in calls if call.maps is not None}
    with stages.timing("renumber"):
        ordered = {call.size for call in calls if call.iteration_order.is_ordered}
        row_bytes = _vector_bytes(calls)
        weights = {size: size * each for size, each in row_bytes.items()}
        for matrix, kind in products.values():
            weights[matrix.shape[0]] += matrix.entries * (kind.value.itemsize + 1)
        for found in tables.values():
            weights[found.size] += sum(column.targets.nbytes for column in found.columns)
        links, reorder = _links(calls, csrs, tables), reorder and bool(ordered)
        blocking = blocking_of(
            weights, links, ordered, block_bytes=block_bytes, reorder=reorder, threads=threads
        )
    with stages.timing("pack indices"):
        storages, own_groups = {}, {}
        for key, (matrix, kind) in products.items():
            pattern, useful = csrs[matrix.pattern_key][0], threads_for(matrix.entries, threads)
            rows, columns = (blocking.numberings[size] for size in matrix.shape)
            if matrix.fastmath:
                of_batches = np.repeat(
                    blocking.coordinates, np.diff(blocking.block_batches), axis=1
                )
                rows = replace(rows, coordinates=of_batches)
            skipped = SKIP_DIAGONAL if matrix.skips_diagonal else SKIP_NOTHING
            if kind.carried and rows.continues.any():
                skipped = SKIP_GROUP
                own_groups[key] = OwnGroup.of(pattern, rows, matrix.skips_diagonal, useful)
            formats = (each for each in FORMATS if each.takes(matrix.packed_type(kind)))
            built = (each.build(pattern, rows, columns, skipped, useful) for each in formats)
            storages[key] = next(storage for storage in built if storage is not None)
        tables = {key: found.renumbered(blocking.numberings) for key, found in tables.items()}

    batch_bytes = sum(blocking.numberings[n].batch_starts * each for n, each in row_bytes.items())
    for found in tables.values():
        for touches in found.touches(blocking.numberings[found.size].batch_starts):
            batch_bytes = batch_bytes + touches.starts * touches.offsets.itemsize
    sizes = np.diff(np.asarray(batch_bytes)[blocking.block_batches])
    keys = frozenset(needs.keys)
    inspection = Inspection(keys, blocking, storages, own_groups, tables, sizes, threads, stages)
    return inspection, {key: (matrix, csrs[key]) for key, matrix in matrices.items()}


def _vector_bytes(calls: list[Call]) -> dict[int, int]:
    """For each set, the bytes of vectors that its busiest call touches in each element."""
    most: dict[int, int] = {}
    for call in calls:
        here = {call.size: 0}
        pairs = zip(call.inputs, call.outputs, strict=True)
        for value in {given or made for given, made in pairs}:
            if value is not None:
                size, row_bytes = value.buffer_shape
                here[size] = here.get(size, 0) + row_bytes
        most |= {size: max(each, most.get(size, 1)) for size, each in here.items()}
    return most


def _links(
    calls: list[Call], csrs: dict[Hashable, Csr], tables: dict[Hashable, Tables]
) -> list[Link]:
    """Every pattern and index map through which one set reaches another."""
    in_order = [call for call in calls if call.iteration_order.is_ordered]
    carried = {matrix.pattern_key for call in in_order for matrix in carried_matrices(call)}
    carried |= {call.maps.key for call in in_order if call.maps is not None}
    links = [Link(pattern, True, carried=key in carried) for key, (pattern, _) in csrs.items()]
    for key, found in tables.items():
        for column in found.columns:
            is_carried = column.map.carried and key in carried
            links.append(Link(found.pattern(column), False, column.map.written, is_carried))
    return links
