"""One rank's rows of a distributed matrix."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.executors.mpi.exchange import Exchange
from sparsetile.executors.mpi.team import Team
from sparsetile.kernels.formats.patterns import concatenated_ranges


class Rows(NamedTuple):
    """CSR arrays of some rows. As they travel between ranks, they have global column numbers.

    Duplicates, zeros and the order within rows are kept, and so are sums' bits.
    """

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    def chosen(self, places: np.ndarray) -> "Rows":
        first = self.indptr[places].astype(np.int64)
        indptr, entries = concatenated_ranges(first, self.indptr[places + 1] - first)
        return Rows(indptr, self.indices[entries], self.data[entries])

    def filtered(self, keep: np.ndarray) -> "Rows":
        return Rows(offsets(keep)[self.indptr], self.indices[keep], self.data[keep])

    def delivered(self, team: Team, counts_out: np.ndarray, counts_in: np.ndarray) -> "Rows":
        """Collective. Send each rank its run of rows, and join those that come."""
        lengths = team.deliver(np.diff(self.indptr).astype(np.int64), counts_out, counts_in)
        indptr = offsets(lengths)
        entries = np.diff(self.indptr[offsets(counts_out)]), np.diff(indptr[offsets(counts_in)])
        return Rows(indptr, *(team.deliver(part, *entries) for part in (self.indices, self.data)))


def offsets(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def index_type(size: int) -> Any:
    return np.int32 if size < 2**31 else np.int64


@dataclass(eq=False)
class Statistics:
    """Of one rank. The counts add up over all products with the matrix."""

    depth: int = 0
    ghost_rows: int = 0
    ghost_entries: int = 0
    neighbours: int = 0
    exchanges: int = 0
    messages: int = 0
    bytes_sent: int = 0
    compute_seconds: float = 0.0
    wait_seconds: float = 0.0

    def count(self, exchange: Exchange) -> None:
        self.exchanges += 1
        self.messages += exchange.messages
        self.bytes_sent += exchange.bytes


class MatrixShare:
    """The base of the public matrix, whose users must not see these attributes."""

    def _take(self, own: Rows, distribution: Distribution) -> None:
        """Columns are stored as places: the rank's own rows, then the others that it reads."""
        indices = distribution.places(own.indices)
        outside = np.flatnonzero(indices < 0)
        ghosts, places = np.unique(own.indices[outside], return_inverse=True)
        indices[outside] = len(distribution.rows) + places
        self._distribution, self._ghosts = distribution, ghosts.astype(np.int64)
        self._own = Rows(own.indptr.astype(np.int64), indices, own.data)
        self._entries = int(distribution.team.stacked(len(indices)).sum())
        self._statistics, self._seconds_weighed = Statistics(), 0.0
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._identity = object()
        self._derived: dict[Any, Any] = {}
        self._halos: dict[Any, Any] = {}

    def _with_numbers(self, rows: Rows) -> Rows:
        own = self._distribution.rows
        numbers = np.empty(len(rows.indices), index_type(self._distribution.size))
        is_own = rows.indices < len(own)
        numbers[is_own] = own[rows.indices[is_own]]
        numbers[~is_own] = self._ghosts[rows.indices[~is_own] - len(own)]
        return rows._replace(indices=numbers)
