"""Balance, communication and migrations of each balancing method, on skewed task graphs.

python benchmarks/balancing.py [--seeds 5] [--methods greedy graph ...] [--times]
"""

import argparse
import time

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.balancers import METHODS, balance

PARTS = 256
TASKS = 8 * PARTS
MESSAGE_BYTES = 32 * 1024
HEAVY_TASKS = 7 * 8  # the tasks of 7 parts: just under 3% of them
HEAVY_LOAD = 5.0  # times the mean


def periodic_grid(shape, reach):
    """Each task sends a message to `reach` tasks on either side, along every axis."""
    tasks = np.arange(np.prod(shape)).reshape(shape)
    shifts = [shift for shift in range(-reach, reach + 1) if shift]
    targets = [
        np.roll(tasks, shift, axis).ravel() for axis in range(len(shape)) for shift in shifts
    ]
    rows, columns = np.tile(tasks.ravel(), len(targets)), np.concatenate(targets)
    return sp.csr_array((np.full(len(rows), MESSAGE_BYTES), (rows, columns)))


GRAPHS = {
    "near-neighbour": periodic_grid((TASKS,), reach=3),
    "4-D stencil": periodic_grid((8, 8, 8, 4), reach=1),
}


def skewed_loads(rng, clustered):
    """Light tasks of 0.8 to 1.2, and heavy ones either scattered or in runs of eight."""
    if clustered:
        runs = rng.choice(PARTS, HEAVY_TASKS // 8, replace=False)
        heavy = (8 * runs[:, None] + np.arange(8)).ravel()
    else:
        heavy = rng.choice(TASKS, HEAVY_TASKS, replace=False)
    loads = rng.uniform(0.8, 1.2, TASKS)
    loads[heavy] = 0.0
    loads[heavy] = HEAVY_LOAD * loads.sum() / (TASKS - HEAVY_LOAD * HEAVY_TASKS)
    return loads


def drifted(rng, loads):
    """Each load changes by up to 10%, and an eighth of the heavy loads pass to other tasks."""
    by_load = np.argsort(loads, kind="stable")
    cooling = rng.choice(by_load[-HEAVY_TASKS:], HEAVY_TASKS // 8, replace=False)
    heating = rng.choice(by_load[:-HEAVY_TASKS], HEAVY_TASKS // 8, replace=False)
    loads = loads.copy()
    loads[cooling], loads[heating] = loads[heating], loads[cooling]
    return loads * rng.uniform(0.9, 1.1, TASKS)


def imbalance(loads, owner):
    return np.bincount(owner, loads).max() * PARTS / loads.sum()


def communication(graph, owner):
    edges = graph.tocoo()
    return edges.data[owner[edges.row] != owner[edges.col]].sum()


def stencil_floor(graph, loads):
    """The fewest bytes that any assignment within 1.05x the mean can cut in the 4-D stencil.

    A periodic grid with sides of 4 and 8 is a subgraph of a hypercube, where the tasks of a set of
    s have at most log2(s) neighbours inside it, on average. Each task has 8 neighbours.
    """
    most_tasks = np.searchsorted(np.cumsum(np.sort(loads)), 1.05 * loads.sum() / PARTS, "right")
    return graph.sum() * (1 - np.log2(most_tasks) / 8)


def measure(graph, loads, method, previous=None):
    """The assignment, its imbalance, its bytes cut over greedy's, and milliseconds."""
    began = time.perf_counter()
    owner = balance(graph, loads, PARTS, previous=previous, method=method)
    elapsed = 1e3 * (time.perf_counter() - began)
    baseline = communication(graph, balance(graph, loads, PARTS, method="greedy"))
    return owner, (imbalance(loads, owner), communication(graph, owner) / baseline, elapsed)


def print_row(label, rows, times):
    heaviest, cut, elapsed, *migrations = np.transpose(rows)
    line = f"  {label:22} heaviest {heaviest.max():.3f}"
    line += f"  bytes/greedy {cut.mean():.3f} (worst {cut.max():.3f})"
    if migrations:
        moved, share = migrations
        line += f"  moved {moved.mean():4.0f}  /afresh {share.mean():.3f} (worst {share.max():.3f})"
    print(line + (f"  {np.median(elapsed):.0f} ms" if times else ""), flush=True)


def run_case(name, clustered, options):
    graph = GRAPHS[name]
    print(f"{name}, heavy tasks {'clustered' if clustered else 'scattered'}")
    results, floors = {}, []
    for seed in range(options.seeds):
        rng = np.random.default_rng(seed)
        loads = skewed_loads(rng, clustered)
        previous, figures = measure(graph, loads, "graph")
        for method in options.methods:
            if method != "repartition":
                row = figures if method == "graph" else measure(graph, loads, method)[1]
                results.setdefault(method, []).append(row)
        greedy_bytes = communication(graph, balance(graph, loads, PARTS, method="greedy"))
        floors.append(stencil_floor(graph, loads) / greedy_bytes)

        # Partitioning afresh is given `previous` too, so it moves no task for a part's name alone.
        loads = drifted(rng, loads)
        for method in "graph", "repartition", "refine":
            owner, figures = measure(graph, loads, method, previous)
            moved = np.count_nonzero(owner != previous)
            if method == "graph":
                afresh = moved
            results.setdefault(f"drifted: {method}", []).append((*figures, moved, moved / afresh))
    for label, rows in results.items():
        print_row(label, rows, options.times)
    if name == "4-D stencil":
        print(f"  no assignment within 1.05x cuts less than {min(floors):.3f} of greedy's bytes")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--times", action="store_true", help="print the median time of a call")
    options = parser.parse_args()
    for name in GRAPHS:
        for clustered in False, True:
            run_case(name, clustered, options)


if __name__ == "__main__":
    main()
