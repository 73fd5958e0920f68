"""Some rows of a matrix, with global column numbers, as they travel between ranks."""

from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.mpi.team import Team
from sparsetile.kernels.formats.patterns import concatenated_ranges


class Rows(NamedTuple):
    """CSR arrays. Duplicates, zeros and the order within rows are kept, and so are sums' bits."""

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
