"""Copy the values of ghost rows from their owners, with one message to each neighbour."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.executors.mpi.team import Route, Team, row_bytes, runs, wait


class Link(NamedTuple):
    """The rows that go to one neighbour, or come from it, the nearest first."""

    rank: int
    places: np.ndarray
    levels: np.ndarray

    def within(self, depth: int) -> np.ndarray:
        return self.places[: np.searchsorted(self.levels, depth, side="right")]


@dataclass(frozen=True, eq=False)
class Links:
    team: Team
    outgoing: list[Link]
    incoming: list[Link]

    @staticmethod
    def of(distribution: Distribution, ghosts: np.ndarray, levels: np.ndarray) -> "Links":
        """Collective. The ghosts rise in level, and have their places after the rank's own rows."""
        route = Route(distribution.team, distribution.owners(ghosts))
        wanted = distribution.places(route.send(ghosts))
        outgoing = _links(wanted, route.send(levels), route.counts_in)
        places = len(distribution.rows) + route.order
        incoming = _links(places, levels[route.order], route.counts_out)
        return Links(distribution.team, outgoing, incoming)

    def renumbered(self, position: np.ndarray) -> "Links":
        outgoing, incoming = (
            [link._replace(places=position[link.places].astype(np.intp)) for link in links]
            for links in (self.outgoing, self.incoming)
        )
        return replace(self, outgoing=outgoing, incoming=incoming)


class Exchange:
    """Starts at once. Each contiguous array comes with the depth to which its ghosts are wanted."""

    def __init__(self, links: Links, arrays: Sequence[tuple[np.ndarray, int]]) -> None:
        team = links.team
        rows = [(as_items(array), depth) for array, depth in arrays]
        self._receives: list[Any] = []
        self._sends: list[Any] = []
        self._inboxes, self._outboxes = [], []
        for link in links.incoming:
            parts = [(items, link.within(depth)) for items, depth in rows]
            if size := sum(items.itemsize * len(places) for items, places in parts):
                self._inboxes.append((message := np.empty(size, np.uint8), parts))
                self._receives += team.start_receive(message, link.rank)
        for link in links.outgoing:
            packed = [items.take(link.within(depth)).view(np.uint8) for items, depth in rows]
            if any(map(len, packed)):
                self._outboxes.append(message := np.concatenate(packed))
                self._sends += team.start_send(message, link.rank)
        self.messages, self.bytes = len(self._outboxes), sum(map(len, self._outboxes))

    def receive(self) -> None:
        wait(self._receives)
        for message, parts in self._inboxes:
            at = 0
            for items, places in parts:
                size = items.itemsize * len(places)
                items[places] = message[at : (at := at + size)].view(items.dtype)

    def close(self) -> None:
        wait(self._sends)


def as_items(array: np.ndarray) -> np.ndarray:
    """A view with one item for each row."""
    size = row_bytes(array)
    return array.reshape(-1).view(f"u{size}" if size in (1, 2, 4, 8) else f"V{size}")


def _links(places: np.ndarray, levels: np.ndarray, counts: np.ndarray) -> list[Link]:
    return [Link(rank, places[run], levels[run]) for rank, run in runs(counts)]
