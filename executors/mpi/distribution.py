"""Which rank owns which rows. No rank has the whole table: each keeps a share of the directory."""

import hashlib
from typing import Any

import numpy as np

from sparsetile.executors.mpi.team import Route, Team
from sparsetile.kernels.backend.jit import portable


class Distribution:
    """Collective. `rows` are this rank's, rising, from 0 to below `size`."""

    def __init__(self, team: Team, rows: np.ndarray, size: int) -> None:
        self.team, self.size, self.rows = team, size, np.array(rows, np.int64)
        self.rows.flags.writeable = False
        team.holders.add(self)
        self.halos: dict[Any, Any] = {}
        """For chains without a matrix."""
        self._share = -(-size // team.size)
        with team.in_lockstep():
            route = Route(team, self.rows // self._share)
            listed = route.send(self.rows) - team.rank * self._share
            count = min(self._share, max(0, size - team.rank * self._share))
            self._directory = np.empty(count, np.int32)
            self._directory[listed] = route.senders
            digest = np.frombuffer(hashlib.sha256(self.rows.data).digest(), np.uint8)
            self._digest = hashlib.sha256(team.stacked(digest).data).digest()
            self.counts = team.stacked(len(self.rows))
            self.has_rows = self.counts > 0
            self.has_empty_rank = not self.has_rows.all()
        with team.together("checks the owners of the rows"):
            owners = np.bincount(listed, minlength=count)
            for at in np.flatnonzero(owners != 1)[:1]:
                row = at + team.rank * self._share
                raise ValueError(f"row {row} has {owners[at]} owners, but must have one")

    def matches(self, other: "Distribution") -> bool:
        return self.team is other.team and self._digest == other._digest

    def owners(self, rows: np.ndarray) -> np.ndarray:
        """Collective: each rank asks for rows of its choice."""
        route = Route(self.team, rows // self._share)
        return route.answer(self._directory[route.send(rows) - self.team.rank * self._share])

    def gathered(self, local: np.ndarray) -> np.ndarray:
        """Collective. The whole array, on every rank."""
        team, shape = self.team, (self.size, *local.shape[1:])
        team.meet(f"gathers {shape} of {local.dtype} on all ranks")
        with team.in_lockstep():
            result = np.empty(shape, local.dtype)
            counts = np.full(team.size, len(self.rows)), self.counts
            rows, values = (np.concatenate([part] * team.size) for part in (self.rows, local))
            result[team.deliver(rows, *counts)] = team.deliver(values, *counts)
        return result

    def places(self, rows: np.ndarray) -> np.ndarray:
        """The place of each row among this rank's own, or -1."""
        found = np.empty(len(rows), np.int32)
        _find_places(self.rows, np.ascontiguousarray(rows), found)
        return found


@portable
def _find_places(own: np.ndarray, rows: np.ndarray, found: np.ndarray) -> None:
    count = len(own)
    for k in range(len(rows)):
        row, place = rows[k], -1
        if count and own[0] <= row <= own[count - 1]:
            # Rows rise by one at least, which settles it at once where they are consecutive.
            low, high = max(0, count - 1 - (own[count - 1] - row)), min(count - 1, row - own[0])
            while low < high:
                middle = (low + high) >> 1
                if own[middle] < row:
                    low = middle + 1
                else:
                    high = middle
            if own[low] == row:
                place = low
        found[k] = place
