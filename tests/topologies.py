"""Machines that we do not have, from the CPU lists that `lscpu` prints on them."""

import contextlib
from unittest import mock

from sparsetile.kernels.support import machine
from sparsetile.kernels.support.system import Cpu, system

MIB = 1 << 20

# 64 cores in 8 dies of 32 MiB, set to four NUMA nodes: node 0 is "0-15,64-79".
EPYC = [Cpu(n, n % 64, n % 64 // 8 * 8, 32 * MIB, n % 64 // 16) for n in range(128)]
# Two Xeon Gold 6426Y of 16 cores and 38,400 KiB: node 0 has the even CPUs, node 1 the odd ones.
XEON = [Cpu(n, n % 32, n % 2, 38_400 << 10, n % 2) for n in range(64)]
# A Core i9-12900K: 8 fast cores are "0-15", in pairs, and 8 efficiency cores are "16-23".
HYBRID = [Cpu(n, n - n % 2 * (n < 16), 0, 30 * MIB, 0, 1 if n < 16 else 0.6) for n in range(24)]


def one_cache(size, cpus=2):
    return [Cpu(n, n, 0, size) for n in range(cpus)]


@contextlib.contextmanager
def running_on(cpus, current=0):
    """Schedules are made as on that machine. Yields the list of the moves that threads ask for."""
    moves = []
    with mock.patch.multiple(
        system,
        allowed_cpus=lambda: {cpu.number for cpu in cpus},
        describe=lambda _: cpus,
        current_cpu=lambda: current,
        move_to=moves.append,
    ):
        machine._all_seats.cache_clear()
        try:
            yield moves
        finally:
            machine._all_seats.cache_clear()
