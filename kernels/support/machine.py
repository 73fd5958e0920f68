"""The caches of the CPUs that we may use, and where each of our threads sits.

A *domain* is the CPUs that share a last-level cache. Threads fill the fast cores of one domain
after another, then the efficiency cores, then the cores' further hardware threads. So a thread's
*seat* does not depend on how many threads there are.
"""

import functools
import itertools
from collections import Counter
from typing import NamedTuple

from sparsetile.kernels.support.system import Cpu, system

# Tiles in flight fill only part of the cache: their edges, and other programs, want the rest.
_USABLE = 0.5
_FAST = 0.9
"""Cores of one kind differ a little in their top speed."""
_SIBLING_GAIN = 0.25
"""What a further hardware thread adds to its core."""


class Seat(NamedTuple):
    domain: int
    """Numbered from 0 in the order of filling, which keeps those of a NUMA node together."""
    cpus: frozenset[int]
    """Those of its domain with its kind of core."""
    cache_bytes: int
    node: int
    speed: float


def seats(threads: int) -> list[Seat]:
    """The seat of each thread. Threads beyond the CPUs share seats."""
    return [*itertools.islice(itertools.cycle(taken_seats(threads)), threads)]


def taken_seats(threads: int | None = None) -> list[Seat]:
    """Each once: so many of the threads can run at the same time. Without `threads`, all seats."""
    return _all_seats(frozenset(system.allowed_cpus()))[:threads]


def places(threads: int) -> list[frozenset[int]]:
    """The CPUs for each thread now. A few threads follow their caller, wherever it has gone."""
    found, here = [seat.cpus for seat in seats(threads)], system.current_cpu()
    if here not in found[0] and len(set(found)) == 1:
        near = (seat.cpus for seat in taken_seats() if here in seat.cpus and seat.speed >= _FAST)
        return [next((cpus for cpus in near if len(cpus) >= len(found[0])), found[0])] * threads
    return found


def threads_by_domain(threads: int) -> list[int]:
    """The threads in the order in which they take consecutive shares of an array."""
    domains = [seat.domain for seat in seats(threads)]
    return sorted(range(threads), key=domains.__getitem__)


def last_level_cache() -> int:
    """The bytes of the first domain's."""
    return seats(1)[0].cache_bytes


def cache_for(threads: int) -> int:
    """The bytes of cache that so many threads can count on together."""
    return int(_USABLE * sum({seat.domain: seat.cache_bytes for seat in seats(threads)}.values()))


@functools.lru_cache(16)
def _all_seats(allowed: frozenset[int]) -> list[Seat]:
    cpus = system.describe(allowed)
    domain_of = {cache: domain for domain, cache in enumerate(_caches_in_order(cpus))}
    kinds: dict[tuple[int, bool], set[int]] = {}
    for cpu in cpus:
        kinds.setdefault((cpu.cache, cpu.speed < _FAST), set()).add(cpu.number)
    taken, ranked = Counter[int](), []
    for cpu in cpus:
        siblings, is_slow, domain = taken[cpu.core], cpu.speed < _FAST, domain_of[cpu.cache]
        taken[cpu.core] += 1
        speed = cpu.speed * (_SIBLING_GAIN if siblings else 1)
        seat = Seat(domain, frozenset(kinds[cpu.cache, is_slow]), cpu.cache_bytes, cpu.node, speed)
        ranked.append(((siblings, is_slow, domain, cpu.number), seat))
    return [seat for _, seat in sorted(ranked)]


def _caches_in_order(cpus: list[Cpu]) -> list[int]:
    """The best first. Among equals, the nearest: then each process of a pool keeps to its own."""
    here = {cpu.number: cpu for cpu in cpus}.get(system.current_cpu(), cpus[0])
    fast_cores = {cpu.core: cpu.cache for cpu in cpus if cpu.speed >= _FAST}
    count = Counter(fast_cores.values())

    def rank(cpu: Cpu) -> tuple[int, ...]:
        far = cpu.node < here.node, cpu.node, cpu.cache < here.cache, cpu.cache
        return -count[cpu.cache], -cpu.cache_bytes, *far

    return [*dict.fromkeys(cpu.cache for cpu in sorted(cpus, key=rank))]


system.at_fork(after_in_child=_all_seats.cache_clear)
