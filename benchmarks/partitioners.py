"""The partitioners' time, cut and balance, against METIS. It prints Markdown tables.

    python benchmarks/partitioners.py standins seeds blocks
    python benchmarks/partitioners.py graphs meshes --data FOLDER

Every method starts from a graph that is ready for it: METIS's copy, in its own integers and without
self-loops, is made before the clock starts. Methods take turns, and each time is the median.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import baselines
import matrices
import numpy as np
from jacobi import jacobi

from sparsetile.inspectors.graph import edge_cut, graph_of, imbalance
from sparsetile.inspectors.partitioners import PARTITIONERS
from sparsetile.inspectors.partitioners.dispatch import partition_graph
from sparsetile.inspectors.partitioners.metis import call_metis, metis_input
from sparsetile.partitioning import rectilinear
from sparsetile.readers import read_problem

PART_BYTES = 200_000
REAL_PARTS = 64
SWEEPS = 64
GRAPHS = [
    *(f"graphs/{name}.graph" for name in ("add20", "3elt", "crack", "4elt")),
    *(f"graphs/{name}.graph.gz" for name in ("memplus", "fe_body", "t60k", "copter2", "mdual")),
    *(f"matrices/{name}.mat" for name in ("fe_rotor", "fe_ocean", "de2010")),
    *(f"matrices/{name}.mat" for name in ("Oregon-2", "PGPgiantcompo")),
]
MESHES = [
    "3elt.mat",
    "crack.mat",
    "mesh_NACA0012_inv.su2",
    "mesh_cylinder_lam.su2.gz",
    "indheat.asc.v22.msh.gz",
    "piece.asc.v41.msh",
    "piezo_mesh_micro.vtk.gz",
    "wheelset.vtk.gz",
]
TURNS, SECONDS_FOR_TURNS = 5, 1.0


def in_turns(calls):
    """The last result and median time of each call. A slow call gets fewer turns."""
    results, times = {}, {name: [] for name in calls}
    for _ in range(TURNS):
        for name, call in calls.items():
            if sum(times[name]) < SECONDS_FOR_TURNS:
                started = time.perf_counter()
                results[name] = call()
                times[name].append(time.perf_counter() - started)
    return {name: (results[name], np.median(times[name])) for name in calls}


def measure(graph, parts, methods, threads):
    """Seconds, cut and imbalance for METIS and each method."""
    calls = {"metis": partial(call_metis, *metis_input(graph), parts, 0)}
    calls |= {
        method: partial(partition_graph, graph, parts, method, threads=threads)
        for method in methods
        if method != "metis"
    }
    return {
        method: (seconds, edge_cut(graph, labels), imbalance(graph, labels, parts))
        for method, (labels, seconds) in in_turns(calls).items()
    }


def warm_up(methods):
    A = matrices.generate("thermal2_like", 0.001)
    graph = graph_of(A, coords=np.random.default_rng(0).random((A.shape[0], 2)))
    for method in "metis", *methods:
        partition_graph(graph, 4, method)


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles):
    print()
    print_row(*titles)
    print("|---|" + "--:|" * (len(titles) - 1))


def against_metis(cases, methods, threads):
    """A cell is: times faster than METIS / cut over METIS's / heaviest part over the mean."""
    warm_up(methods)
    print_header("graph", "parts", "METIS ms", "METIS cut", *methods)
    cell, rows = "{:.1f}x / {:.2f} / {:.2f}".format, []
    for name, graph, parts in cases:
        found = measure(graph, parts, methods, threads)
        seconds, cut, _ = found["metis"]
        rows.append([(seconds / found[m][0], found[m][1] / cut, found[m][2]) for m in methods])
        print_row(name, parts, f"{seconds * 1e3:.0f}", cut, *(cell(*ratios) for ratios in rows[-1]))
    means, worst = np.exp(np.log(rows).mean(axis=0)), np.max(rows, axis=0)
    summary = (cell(*mean[:2], most[2]) for mean, most in zip(means, worst, strict=True))
    print_row("geometric means; worst balance", "", "", "", *summary)


def parts_for(A):
    """A Jacobi sweep reads 12 bytes an entry, and a row pointer and three vectors a row."""
    return max(2, round((12 * A.nnz + 28 * A.shape[0]) / PART_BYTES))


def real_cases(paths):
    for path in paths:
        problem = read_problem(path)
        yield path.name.split(".")[0], graph_of(problem.A, coords=problem.coords), REAL_PARTS


def standins(args):
    loaded = ((name, matrices.load(name, args.scale)) for name in args.matrices or matrices.LIKE)
    cases = ((name, graph_of(A), parts_for(A)) for name, A in loaded)
    against_metis(cases, args.methods or ["parcubed", "parcubed-paper", "gpart"], args.threads)


def graphs(args):
    cases = real_cases(args.data / name for name in GRAPHS)
    against_metis(cases, args.methods or ["parcubed", "parcubed-paper", "gpart"], args.threads)


def meshes(args):
    cases = real_cases(args.data / "meshes" / name for name in MESHES)
    against_metis(cases, args.methods or ["geometric", "rrb", "orb", "hilbert"], args.threads)


def seeds(args):
    methods = args.methods or list(PARTITIONERS)
    warm_up(methods)
    A, coords = (get("thermal2_like", args.scale) for get in (matrices.load, matrices.points))
    found = measure(graph_of(A, coords=coords), parts_for(A), methods, args.threads)
    sweeps = sweep_seconds(A, coords, methods, args.threads)
    print_header(f"method, {parts_for(A)} parts", "ms", "cut / METIS", "imbalance", "ms a sweep")
    for method, (seconds, cut, balance) in found.items():
        figures = f"{seconds * 1e3:.0f}", f"{cut / found['metis'][1]:.2f}", f"{balance:.2f}"
        print_row(method, *figures, f"{sweeps.get(method, np.nan) * 1e3:.1f}")
    print_row("no tiles (doall)", "", "", "", f"{sweeps['doall'] * 1e3:.1f}")


def sweep_seconds(A, coords, methods, threads):
    """Jacobi with each method as the seed of tiles of the default size."""
    tiled = jacobi.with_options(executor="tiled", coords=coords, threads=threads)
    functions = {method: tiled.with_options(partitioner=method) for method in methods}
    functions["doall"] = tiled.with_options(executor="doall")
    b, x = np.ones(A.shape[0]), np.zeros(A.shape[0])
    calls = {
        name: partial(f.plan(A, b, x, SWEEPS), A, b, x, SWEEPS) for name, f in functions.items()
    }
    return {name: taken / SWEEPS for name, taken in baselines.in_turns(calls, TURNS, 0).items()}


def blocks(args):
    print_header("matrix, 32 x 32", "entries", "exact s", "imbalance", "1% s", "imbalance", "moved")
    rectilinear(matrices.generate("thermal2_like", 0.001), 4, sample=0.5)
    for name in args.matrices or ["audikw_1_like", "shuffled_mesh", "power_law"]:
        A = matrices.load(name, args.scale)
        found = in_turns({e: partial(rectilinear, A, 32, tolerance=e) for e in (None, 0.01)})
        cells = [f"{x:.3f}" for grid, seconds in found.values() for x in (seconds, grid.imbalance)]
        moved = found[0.01][0].imbalance / found[None][0].imbalance - 1
        print_row(name, A.nnz, *cells, f"{moved:+.2%}")
    if args.data:
        A = read_problem(args.data / "graphs" / "email-Eu-core.mtx").A
        print_header("email-Eu-core, heaviest block", "4 x 4", "8 x 8")
        for method in "opal", "pal", "rac", "nicol", "uniform":
            print_row(method, *(rectilinear(A, p, method=method).max_load for p in (4, 8)))


TABLES = {table.__name__: table for table in (standins, graphs, meshes, seeds, blocks)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--data", type=Path, help="a folder with graphs/, matrices/ and meshes/")
    parser.add_argument("--methods", nargs="+", choices=PARTITIONERS, help="in place of the usual")
    parser.add_argument("--matrices", nargs="+", choices=matrices.NAMES, help="likewise")
    parser.add_argument("--scale", type=float, default=1.0, help="the size of the stand-ins")
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    if not args.data and {"graphs", "meshes"} & set(args.tables):
        parser.error("the graphs and meshes tables need --data")
    for table in args.tables:
        TABLES[table](args)


if __name__ == "__main__":
    main()
