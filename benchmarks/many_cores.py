"""What the schedules offer to more cores than this machine has.

    python benchmarks/many_cores.py [MATRIX ...]

The efficiencies are a SIMULATION. The schedule for P threads runs once on one thread, to time each
task, and is then replayed on P imagined workers under the executor's own rule. That leaves out
memory bandwidth and the cost of moving data between cores. The last column is a measurement.
"""

import argparse
import heapq
from unittest import mock

import matrices
import numpy as np
from baselines import hardware, in_turns, print_row, print_table
from jacobi import jacobi

from sparsetile.executors import thread_pool, worker

WORKERS, SWEEPS = (4, 16, 64), 64


def makespan(schedule, seconds, workers):
    """A free worker takes the ready task of the lowest tile."""
    waiting, followers = [], [[] for _ in seconds]
    for task in range(len(seconds)):
        waiting.append(len(earlier := schedule.predecessors(task)))
        for other in earlier:
            followers[other].append(task)
    ready, running, now = [task for task, count in enumerate(waiting) if not count], [], 0.0
    while ready or running:
        while ready and len(running) < workers:
            task = heapq.heappop(ready)
            heapq.heappush(running, (now + seconds[task], task))
        now, done = heapq.heappop(running)
        for task in followers[done]:
            waiting[task] -= 1
            if not waiting[task]:
                heapq.heappush(ready, task)
    return now


def efficiency(arguments, workers):
    plan = jacobi.with_options(executor="tiled", threads=workers).plan(*arguments)
    with mock.patch.object(thread_pool, "run", lambda job, threads: worker.work_alone(job)):
        plan._traced()  # the first run touches fresh pages
        passes = [found for launch in plan._traced().launches for found in launch.task_seconds()]
    work = sum(seconds.sum() for _, seconds in passes)
    return work / workers / sum(makespan(*found, workers) for found in passes)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="MATRIX", help=", ".join(matrices.NAMES))
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    print(f"{hardware()}\n")
    simulated = [f"simulated efficiency, {workers} workers" for workers in WORKERS]
    print_table(["matrix", *simulated, "time on 8 threads / on 2"], [])
    for name in args.names or matrices.LIKE:
        A = matrices.load(name)
        arguments = A, np.ones(A.shape[0]), np.zeros(A.shape[0]), SWEEPS
        functions = {threads: jacobi.with_options(threads=threads) for threads in (2, 8)}
        calls = {key: lambda f=f, given=arguments: f(*given) for key, f in functions.items()}
        seconds = in_turns(calls, args.rounds, cool_down=0)
        print_row([name, *(efficiency(arguments, n) for n in WORKERS), seconds[8] / seconds[2]])


if __name__ == "__main__":
    main()
