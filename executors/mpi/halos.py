"""Deep halos: copies of the rows within `depth` hops of a rank's own.

With those and their values, a rank can do `depth` products before it needs its neighbours again.
The results hold for one level less after each product, and the last level is only read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.executors.mpi.exchange import Links
from sparsetile.executors.mpi.matrices import MatrixShare, Rows, offsets
from sparsetile.executors.mpi.team import Route

_DEEPEST = np.iinfo(np.uint8).max
_DEEPEST_CHOSEN = 32
# By default, a halo deepens until its rows are this share of the ranks' own. About half of them
# are computed in the average sweep.
GHOST_SHARE = 0.1
_KEPT_HALOS = 4


@dataclass(frozen=True, eq=False)
class Extended:
    """A matrix with its ghost rows. Columns are places in the halo."""

    rows: Rows
    ghost_entries: int


@dataclass(frozen=True, eq=False)
class Halo:
    """Places list the rank's own rows, then the ghosts level by level."""

    depth: int
    own: int
    numbers: np.ndarray
    levels: np.ndarray
    links: Links
    matrices: dict[object, Extended]
    """By the identity of the distributed matrix."""
    entries: list[Any] = field(default_factory=list)
    """This rank's inspections of it, the latest first."""
    shared: dict[Any, Any] = field(default_factory=dict)
    """What those have in common."""

    @property
    def size(self) -> int:
        return len(self.numbers)


def halo_of(distribution: Distribution, matrices: Sequence[MatrixShare], depth: int | None) -> Halo:
    """Collective. It is kept with the first matrix, in the same way on every rank."""
    kept = matrices[0]._halos if matrices else distribution.halos
    key = depth, *(matrix._identity for matrix in matrices)
    if (halo := kept.pop(key, None)) is None:
        if len(kept) >= _KEPT_HALOS:
            del kept[next(iter(kept))]
        halo = _grown(distribution, matrices, depth)
    kept[key] = halo
    for matrix in matrices:
        statistics, links = matrix._statistics, halo.links
        statistics.depth, statistics.ghost_rows = halo.depth, halo.size - halo.own
        statistics.ghost_entries = halo.matrices[matrix._identity].ghost_entries
        statistics.neighbours = len({link.rank for link in links.outgoing + links.incoming})
    return halo


def _grown(distribution: Distribution, matrices: Sequence[MatrixShare], asked: int | None) -> Halo:
    team, nothing = distribution.team, np.zeros(0, np.int64)
    shells = [np.unique(np.concatenate([nothing, *(matrix._ghosts for matrix in matrices)]))]
    fetched: list[list[Rows]] = []
    depth = min(asked or _DEEPEST_CHOSEN, _DEEPEST)
    while True:
        last, count = team.stacked([len(shells[-1]), sum(map(len, shells))]).sum(axis=0)
        if not last:
            break
        route = Route(team, distribution.owners(shells[-1]))
        places = distribution.places(route.send(shells[-1]))
        fetched.append([_fetch(matrix, places, route) for matrix in matrices])
        if len(shells) == depth or (asked is None and count > GHOST_SHARE * distribution.size):
            depth, inner = len(shells), [distribution.rows, *shells][-2]
            # These rows are never computed. Their entries to the level before keep a symmetric
            # pattern symmetric, which spares the inspector a transpose.
            fetched[-1] = [rows.filtered(np.isin(rows.indices, inner)) for rows in fetched[-1]]
            break
        reached = np.unique(np.concatenate([rows.indices for rows in fetched[-1]]))
        reached = reached[distribution.places(reached) < 0].astype(np.int64)
        shells.append(np.setdiff1d(reached, np.concatenate(shells), assume_unique=True))

    own, ghosts = len(distribution.rows), np.concatenate(shells)
    levels = np.repeat(np.arange(len(shells) + 1, dtype=np.uint8), [own, *map(len, shells)])
    by_number = np.argsort(ghosts)

    def places_of(numbers: np.ndarray) -> np.ndarray:
        found = distribution.places(numbers)
        outside = found < 0
        found[outside] = own + by_number[np.searchsorted(ghosts[by_number], numbers[outside])]
        return found

    extended = {}
    for matrix, *layers in zip(matrices, *fetched, strict=True):
        layers = [rows._replace(indices=places_of(rows.indices)) for rows in layers]
        extended[matrix._identity] = _extend(matrix, places_of(matrix._ghosts), layers, len(levels))
    links = Links.of(distribution, ghosts, levels[own:])
    return Halo(depth, own, np.concatenate([distribution.rows, ghosts]), levels, links, extended)


def _fetch(matrix: MatrixShare, places: np.ndarray, route: Route) -> Rows:
    wanted = matrix._with_numbers(matrix._own.chosen(places))
    arrived = wanted.delivered(route.team, route.counts_in, route.counts_out)
    return arrived.chosen(np.argsort(route.order))


def _extend(
    matrix: MatrixShare, ghost_places: np.ndarray, layers: list[Rows], size: int
) -> Extended:
    """The matrix keeps views of the longer arrays in place of its own, so they are stored once."""
    own, entries = len(matrix._distribution.rows), len(matrix._own.data)

    def joined(name: str) -> np.ndarray:
        parts = [getattr(rows, name) for rows in (matrix._own, *layers)]
        return np.concatenate(parts) if any(map(len, parts[1:])) else parts[0]

    data = joined("data")
    matrix._own = matrix._own._replace(data=data[:entries])
    indices = joined("indices")
    if np.array_equal(ghost_places, own + np.arange(len(ghost_places))):
        matrix._own = matrix._own._replace(indices=indices[:entries])
    else:
        places = np.concatenate([np.arange(own), ghost_places], dtype=np.int32)
        indices = np.concatenate([places[indices[:entries]], indices[entries:]])
    indptr = offsets(np.concatenate([np.diff(rows.indptr) for rows in (matrix._own, *layers)]))
    indptr = np.pad(indptr, (0, size + 1 - len(indptr)), mode="edge")
    return Extended(Rows(indptr, indices, data), len(data) - entries)
