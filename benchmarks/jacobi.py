"""Jacobi sweeps through the public call, against a prange loop and MKL.

    python benchmarks/jacobi.py [MATRIX ...] [--also scipy explicit fastmath parcubed rectilinear]

The call is `jacobi(A, b, x, 64)` with its plan cached. It includes taking the diagonal, looking for
changes in the matrix, and renumbering the vectors in and out. `--also` takes any partitioner as a
seed. Those that need coordinates run only on the `*_like` matrices, whose points are known.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path

import elements
import matrices
import numba
import numpy as np
from baselines import (
    geometric_mean,
    hardware,
    in_turns,
    mkl_products,
    parallel_jacobi,
    print_row,
    print_table,
)

from sparsetile import sparse_tile
from sparsetile.inspectors.partitioners import NEED_COORDS, PARTITIONERS

IN_CACHE_BYTES = 1_500_000
CHECKED_SWEEPS = 12
SEEDS = [name for name in PARTITIONERS if name != "levels"]
EXTRAS = "scipy", "explicit", "fastmath", *SEEDS


@sparse_tile
def jacobi(A, b, x, sweeps, omega=1.0):
    dinv = omega / A.diagonal()
    for _ in range(sweeps):
        x += dinv * (b - A @ x)
    return x


@sparse_tile
def explicit_jacobi(A, f, u, sweeps):
    d, v = A.diagonal(), np.empty_like(u)
    for _ in range(sweeps // 2):
        for i in range(A.shape[0]):
            s = f[i]
            for k in range(A.indptr[i], A.indptr[i + 1]):
                s -= A.data[k] * u[A.indices[k]]
            v[i] = u[i] + s / d[i]
        for i in range(A.shape[0]):
            s = f[i]
            for k in range(A.indptr[i], A.indptr[i + 1]):
                s -= A.data[k] * v[A.indices[k]]
            u[i] = v[i] + s / d[i]
    return u


def in_cache(A, b, sweeps, threads):
    """A timer for the same kernels on a few blocks that stay cached, scaled to the whole matrix."""
    plan = jacobi.with_options(executor="doall", threads=threads).plan(A, b, b.copy(), sweeps)
    launch = plan._log.launches[0]
    whole, sizes = launch.program.passes[0].schedule, launch.scheduler.inspection.block_bytes
    count = max(1, min(int(IN_CACHE_BYTES / sizes.mean()), len(sizes) // (2 * threads)))
    tiles, firsts = np.arange(threads + 1), len(sizes) * (1 + np.arange(threads)) // (threads + 1)
    few = replace(
        whole,
        tile_tasks=tiles,
        task_tile=tiles[:-1],
        task_step=0 * tiles[:-1],
        task_ranges=tiles,
        ranges=np.stack([firsts, firsts + count], axis=1),
        task_waits=0 * tiles,
        affinity=tiles[:-1],
        domain=0 * tiles[:-1],
        gang=tiles[:-1],
    )
    plan._context.snapshot.affinity[whole] = few

    def seconds():
        tasks = [s for launch in plan._traced().launches for _, s in launch.task_seconds()]
        return np.median(np.sum(tasks, axis=1)) / threads * sizes.sum() / few.task_sums(sizes).sum()

    return seconds


def measure(name, args):
    A = matrices.load(name, args.scale)
    b, sweeps = np.random.default_rng(0).random(A.shape[0]), args.sweeps
    auto = sparse_tile(jacobi.py_func, threads=args.threads)
    ours = {"doall": auto.with_options(executor="doall"), "default": auto}
    if "explicit" in args.also:
        ours["explicit"] = sparse_tile(explicit_jacobi.py_func, threads=args.threads)
    if "fastmath" in args.also:
        ours["fastmath"] = auto.with_options(fastmath=True)
    for seed in (seed for seed in SEEDS if seed in args.also):
        coords = matrices.points(name, args.scale) if seed in NEED_COORDS else None
        ours[seed] = auto.with_options(executor="tiled", partitioner=seed, coords=coords)
    expected = jacobi.py_func(A, b, np.zeros_like(b), CHECKED_SWEEPS)
    for function in ours.values():
        function(A, b, np.zeros_like(b), sweeps)  # after this much work, the next call packs
        found = function(A, b, np.zeros_like(b), CHECKED_SWEEPS)
        np.testing.assert_allclose(found, expected, rtol=1e-10)

    x, cached, timer = np.zeros_like(b), [], in_cache(A, b, 16, args.threads)
    contestants = parallel_jacobi(A, b, args.baseline_sweeps)
    if "fastmath" in args.also:
        contestants |= mkl_products(A, args.baseline_sweeps, symmetric=True)
    if "scipy" in args.also:
        contestants["SciPy"] = lambda: jacobi.py_func(A, b, x, args.baseline_sweeps)
    counts = dict.fromkeys(contestants, args.baseline_sweeps) | dict.fromkeys(ours, sweeps)
    contestants |= {key: lambda f=f: f(A, b, x, sweeps) for key, f in ours.items()}
    seconds = in_turns(contestants | {"": lambda: cached.append(timer())}, args.rounds)
    result = {key: 1e3 * seconds[key] / count for key, count in counts.items()}
    result["in cache"] = 1e3 * float(np.median(cached))
    return result, auto.plan(A, b, x, sweeps).report().executor


def ratios(ms):
    found = {
        "best peer / default": min(ms["prange"], ms.get("MKL", np.inf)) / ms["default"],
        "doall / default": ms["doall"] / ms["default"],
        "in cache / default": ms["in cache"] / ms["default"],
    }
    if "fastmath" in ms:
        peers = (time for name, time in ms.items() if name.startswith(("prange", "MKL")))
        found["best peer / fastmath"] = min(peers) / ms["fastmath"]
    if "explicit" in ms:
        found["explicit / default"] = ms["explicit"] / ms["default"]
    return found | {f"doall / {seed}": ms["doall"] / ms[seed] for seed in SEEDS if seed in ms}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", metavar="MATRIX", help=", ".join([*matrices.NAMES, *elements.RECIPES])
    )
    parser.add_argument("--also", nargs="+", choices=EXTRAS, default=[])
    parser.add_argument("--sweeps", type=int, default=64)
    parser.add_argument("--baseline-sweeps", type=int, default=64)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--json", type=Path, help="also save the times, for chart.py")
    args = parser.parse_args()
    numba.set_num_threads(min(args.threads, numba.config.NUMBA_NUM_THREADS))
    print(f"{hardware()}; {args.threads} threads; {time.strftime('%F')}; milliseconds a sweep\n")

    results = {}
    for name in args.names or matrices.LIKE:
        ms, executor = measure(name, args)
        if not results:
            print_table(["matrix", "chose", *ms, *ratios(ms)], [])
        print_row([name, executor, *ms.values(), *ratios(ms).values()])
        results[name] = ms
    means = map(geometric_mean, zip(*(ratios(ms).values() for ms in results.values()), strict=True))
    print_row(["geometric mean", *[""] * (1 + len(ms)), *means])
    if args.json:
        args.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
