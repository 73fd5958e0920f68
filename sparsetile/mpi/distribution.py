"""Which rank owns which rows. No rank has the whole table: each keeps a share of the directory."""

import hashlib
import linecache
import sys
from typing import Any

import numpy as np

from sparsetile.errors import TilingError
from sparsetile.kernels.backend.jit import compiled
from sparsetile.mpi.team import Route, Team

_LIBRARIES = "sparsetile", "numpy", "scipy"


class Distribution:
    """Collective. `rows` are this rank's, rising, from 0 to below `size`."""

    def __init__(self, team: Team, rows: np.ndarray, size: int) -> None:
        self.team, self.size, self.rows = team, size, np.array(rows, np.int64)
        self.rows.flags.writeable = False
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
            self.has_rows = team.stacked(len(self.rows)) > 0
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

    def places(self, rows: np.ndarray) -> np.ndarray:
        """The place of each row among this rank's own, or -1."""
        found = np.empty(len(rows), np.int32)
        _find_places(self.rows, np.ascontiguousarray(rows), found)
        return found


class Distributed:
    """What matrices and vectors have in common."""

    _distribution: Distribution

    @property
    def rows(self) -> np.ndarray:
        """The numbers of this rank's rows, rising."""
        return self._distribution.rows

    @property
    def _default_threads(self) -> int:
        return self._distribution.team.threads

    @staticmethod
    def _context_type(*args: Any, **keywords: Any) -> Any:
        from sparsetile.mpi.session import RankContext  # which imports the subclasses

        return RankContext(*args, **keywords)

    def _check_alike(self, other: "Distributed") -> None:
        if not self._distribution.matches(other._distribution):
            raise ValueError(
                "the operands have their rows on different ranks: build each vector like its "
                "matrix, and pass them all to rebalance together"
            )

    def __array__(self, *_: Any, **__: Any) -> Any:
        reason = f"it needs the whole of a {type(self).__name__}, which no rank has"
        raise out_of_scope(reason, "use this rank's part, `.local`, or call `mpi.gather`")

    def __reduce__(self) -> Any:
        raise TypeError(f"a {type(self).__name__} cannot be pickled: save `.local` and `.rows`")


def out_of_scope(reason: str, remedy: str) -> TilingError:
    """The error, at the line of the user's code that is running."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    file, line = frame.f_code.co_filename, frame.f_lineno
    return TilingError(reason, remedy, file, line, linecache.getline(file, line).strip())


@compiled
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
