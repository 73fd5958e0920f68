"""A MODEL of 64 Jacobi sweeps on a 64-core EPYC, which we do not have.

    python benchmarks/many_cores.py [MATRIX ...] [--scale 10] [--workers 16 64]

The real scheduler makes its tiles for that machine's topology, and imagined workers run them under
the executor's rule. Each L3 keeps the blocks that its workers used last. A task takes the time of
its kernels in cache, measured here, or the time that its other blocks take to arrive, if that is
longer. They queue for the link of their die and for the memory of the node that touched them first.
The bandwidths are assumptions. Latency, and the cost of finding a task, are left out.
"""

import argparse
import heapq
import sys
from collections import OrderedDict, defaultdict
from pathlib import Path

import matrices
import numpy as np
from baselines import hardware, print_row, print_table
from jacobi import in_cache, jacobi

from sparsetile.kernels.support import machine

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from topologies import EPYC, one_cache, running_on

SWEEPS = 64
# Bytes a second. The four nodes add up to 78% of the peak of twelve channels of DDR5-4800.
CORE, DIE, NODE = 16e9, 50e9, 90e9


class Machine:
    def __init__(self, workers, block_bytes, rate):
        self.seats, self.sizes, self.rate = machine.seats(workers), block_bytes.tolist(), rate
        shares = (np.cumsum(block_bytes) - 1) * workers // block_bytes.sum()
        packers = np.array(machine.threads_by_domain(workers))[shares]
        self.node_of = [self.seats[thread].node for thread in packers]
        self.caches, self.filled = defaultdict(OrderedDict), defaultdict(int)
        self.free_at, self.traffic = defaultdict(float), 0

    def finish(self, worker, ranges, now):
        """When a task on these ranges of blocks ends."""
        seat, missing, size = self.seats[worker], defaultdict(int), 0
        cache = self.caches[seat.domain]
        for block in (block for first, last in ranges for block in range(first, last)):
            size += self.sizes[block]
            if cache.pop(block, None) is None:
                missing[self.node_of[block]] += self.sizes[block]
            cache[block] = self.sizes[block]
        fetched = sum(missing.values())
        self.traffic += fetched
        self.filled[seat.domain] += fetched
        while self.filled[seat.domain] > seat.cache_bytes:
            self.filled[seat.domain] -= cache.popitem(last=False)[1]
        end = now + max(size / self.rate, fetched / CORE)
        queues = {("node", node): amount / NODE for node, amount in missing.items()}
        for link, seconds in (queues | {("die", seat.domain): fetched / DIE}).items():
            if seconds:
                self.free_at[link] = max(self.free_at[link], now) + seconds
                end = max(end, self.free_at[link])
        return end


def run_pass(schedule, model, now):
    """A free worker takes the ready task of its domain's first gang that is furthest behind."""
    tasks, tile_of = range(len(schedule.task_step)), schedule.task_tile
    domain_of = schedule.domain[tile_of].tolist()
    ranks = [*zip(schedule.gang[tile_of].tolist(), schedule.task_step.tolist(), tasks, strict=True)]
    waiting, followers = [], [[] for _ in tasks]
    for task in tasks:
        waiting.append(len(earlier := schedule.predecessors(task)))
        for other in earlier:
            followers[other].append(task)
    left = np.bincount(domain_of).tolist()
    ready = [
        sorted(ranks[t] for t in tasks if domain_of[t] == d and not waiting[t])
        for d in range(len(left))
    ]
    idle, running = [*range(len(model.seats))], []
    while any(left):
        for worker in [*idle]:
            own = model.seats[worker].domain % len(left)
            if queue := ready[own] if left[own] else min(filter(None, ready), default=None):
                *_, task = heapq.heappop(queue)
                ranges = schedule.ranges[slice(*schedule.task_ranges[task : task + 2])].tolist()
                heapq.heappush(running, (model.finish(worker, ranges, now), task, worker))
                idle.remove(worker)
        now, done, worker = heapq.heappop(running)
        left[domain_of[done]] -= 1
        idle.append(worker)
        for task in followers[done]:
            waiting[task] -= 1
            if not waiting[task]:
                heapq.heappush(ready[domain_of[task]], ranks[task])
    return now


def modelled(launch, workers, rate):
    """The seconds of all sweeps, and the share of their data that came from memory."""
    inspection, now = launch.scheduler.inspection, 0.0
    model = Machine(workers, inspection.block_bytes, rate)
    for each in launch.program.passes:
        now = run_pass(each.schedule, model, now)
    return now, model.traffic / (SWEEPS * inspection.block_bytes.sum())


def launch_for(A, workers, **options):
    function = jacobi.with_options(threads=workers, **options)
    return function.plan(A, np.ones(A.shape[0]), np.zeros(A.shape[0]), SWEEPS)._log.launches[0]


def rate_in_cache(name):
    """Bytes a second, on one thread of this machine."""
    A = matrices.load(name)
    timer = in_cache(A, np.ones(A.shape[0]), 16, 1)
    return launch_for(A, 1).scheduler.inspection.total_bytes / min(timer() for _ in range(9))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="MATRIX", help=", ".join(matrices.NAMES))
    parser.add_argument("--scale", type=float, default=10)
    parser.add_argument("--workers", type=int, nargs="+", default=[16, 64])
    args = parser.parse_args()
    print(f"A model, with the kernels' speed from: {hardware()}\n")
    shares = ["efficiency", "without domains and gangs", "doall", "data from memory"]
    print_table(["matrix", "GB/s in cache", "workers", "chose", *shares], [])
    for name in args.names or matrices.LIKE:
        rate, A = rate_in_cache(name), matrices.load(name, args.scale)
        with running_on(EPYC):
            alone, _ = modelled(launch_for(A, 1), 1, rate)
            for workers in args.workers:
                launch = launch_for(A, workers)
                seconds, traffic = modelled(launch, workers, rate)
                with running_on(one_cache(machine.cache_for(workers) * 2, 2)):
                    unplaced = launch_for(A, workers, executor="tiled", depth=32)
                blind, _ = modelled(unplaced, workers, rate)
                doall, _ = modelled(launch_for(A, workers, executor="doall"), workers, rate)
                found = *(alone / workers / each for each in (seconds, blind, doall)), traffic
                chose = launch.program.choice.executor
                print_row([name, rate / 1e9, workers, chose, *(f"{each:.0%}" for each in found)])


if __name__ == "__main__":
    main()
