"""Share the tiles out among the cache domains, so that each pipeline stays within one cache.

A window needs the one before it, so the domains cannot simply take consecutive windows: each would
wait for the last. The levels are cut into *zones* instead, which drift up while the windows inside
them slide down. The last windows of a zone then need only the first of the zone above, and all
zones start at once. Where there are too few levels for that, domains take turns.
"""

from dataclasses import replace

import numpy as np

from sparsetile.inspectors.tiling.schedule import Schedule
from sparsetile.inspectors.tiling.windows import Windows
from sparsetile.kernels.support import machine

_LONGEST_PIPELINE = 16
"""In threads. They run a step apart, so a longer one would spend most of a pass filling."""
_SMALLEST_GANG_CREW, _TILES_PER_GANG_THREAD = 4, 2


def crew_of(threads: int) -> int:
    """How many of the threads run at once in the first domain."""
    return sum(seat.domain == 0 for seat in machine.taken_seats(threads))


def tile_bytes_in_gangs(threads: int) -> int | None:
    """None if so few threads share a cache that each does best on a tile of its own."""
    crew = crew_of(threads)
    is_large = crew >= _SMALLEST_GANG_CREW
    return machine.cache_for(1) // (_TILES_PER_GANG_THREAD * crew) if is_large else None


def gang_size(threads: int, tile_bytes: int) -> int:
    """Many threads, each on a small tile of its own, would drift apart and lose the cache."""
    if (crew := crew_of(threads)) < _SMALLEST_GANG_CREW:
        return 1
    return max(1, min(_TILES_PER_GANG_THREAD * crew, machine.cache_for(1) // tile_bytes))


def in_shares(schedule: Schedule, threads: int) -> Schedule:
    """For independent tiles: each thread prefers the share of the data that it has packed."""
    shares = np.arange(schedule.tiles) * threads // schedule.tiles
    affinity = np.array(machine.threads_by_domain(threads))[shares]
    return with_preferred_threads(schedule, affinity, threads)


def with_preferred_threads(schedule: Schedule, affinity: np.ndarray, threads: int) -> Schedule:
    domains = np.array([seat.domain for seat in machine.seats(threads)])
    return replace(schedule, affinity=affinity.astype(np.int64), domain=domains[affinity])


class Zones:
    """Numbered in the order of their tiles, from the highest levels down."""

    def __init__(self, windows: Windows, steps: int, threads: int, may_split: bool) -> None:
        seats = machine.taken_seats(threads)
        domains, speeds = zip(*((seat.domain, seat.speed) for seat in seats), strict=True)
        pipelines = -(-np.bincount(domains) // _LONGEST_PIPELINE)
        domain_of = np.repeat(np.arange(len(pipelines)), pipelines)
        shares = (np.bincount(domains, speeds) / pipelines)[domain_of] / sum(speeds)

        level, rate = windows.coordinates[0], windows.rates[0]
        room = (level.max() + 1) // (rate * steps) if may_split else 1
        groups = np.array_split(np.arange(len(shares)), np.clip(room, 1, len(shares)))
        self._domains = [np.unique(domain_of[group]) for group in groups[::-1]]

        below = np.cumsum(np.bincount(level, windows.block_bytes))
        ends = np.cumsum([shares[group].sum() for group in groups[:-1]]) * below[-1]
        places = level - rate * (np.arange(steps)[:, None] - steps // 2)
        self.of_blocks = len(ends) - np.searchsorted(np.searchsorted(below, ends), places)
        """The zone of each step and block."""

    def domains_of(self, gangs: np.ndarray) -> np.ndarray:
        """The domain of each gang, given the gang of each step and block."""
        zone = np.zeros(gangs.max() + 1, np.int64)
        zone[gangs] = self.of_blocks
        result = np.zeros_like(zone)
        for number, domains in enumerate(self._domains):
            result[zone == number] = np.resize(domains, np.count_nonzero(zone == number))
        return result
