"""What inspection costs, in sweeps of the SciPy loop and in memory.

    python benchmarks/inspection.py [MATRIX ...] [--scale S]

Compiled code is cached before anything is timed. Memory is the peak of a new process, less what it
held before it loaded the matrix, over the size of the CSR matrix, whose copy is included.
"""

import argparse
import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matrices
import numpy as np
from baselines import hardware, print_row, print_table
from jacobi import jacobi

from sparsetile import sparse_tile

SWEEPS = 32


def seconds_of(function, *args):
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def costs(A, threads):
    """Seconds of a SciPy sweep, our sweep, inspection, and new values on the same pattern."""
    b, x = np.ones(A.shape[0]), np.zeros(A.shape[0])
    function = sparse_tile(jacobi.py_func, threads=threads, executor="tiled")
    diagonal = seconds_of(A.diagonal)
    scipy = (seconds_of(jacobi.py_func, A, b, x, 4) - diagonal) / 4
    first, later = (seconds_of(function, A, b, x, SWEEPS) for _ in range(2))
    A.data *= 1.001
    renewed = seconds_of(function, A, b, x, SWEEPS)
    return scipy, later / SWEEPS, first - later, renewed - later


def resident(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) << 10


def peak_memory(name, scale, threads):
    function = sparse_tile(jacobi.py_func, threads=threads, executor="tiled")
    tiny = matrices.generate(name, 0.04)
    function(tiny, np.ones(tiny.shape[0]), np.zeros(tiny.shape[0]), 64)
    del tiny
    idle = resident("VmRSS")
    A = matrices.load(name, scale)
    function(A, np.ones(A.shape[0]), np.zeros(A.shape[0]), 64)
    return (resident("VmHWM") - idle) / (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="MATRIX", help=", ".join(matrices.NAMES))
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    print(f"{hardware()}; {args.threads} threads\n")
    times = ["SciPy sweep, ms", "our sweep, ms", "inspection, ms"]
    sweeps = ["inspection, sweeps", "repaid after", "new values, sweeps"]
    print_table(["matrix", *times, *sweeps, "peak memory / CSR"], [])
    for name in args.names or matrices.LIKE:
        A = matrices.load(name, args.scale)
        rounds = [costs(A, args.threads) for _ in range(1 + args.rounds)][1:]
        del A
        rows = [
            (1e3 * scipy, 1e3 * ours, 1e3 * once, once / scipy, once / (scipy - ours), new / scipy)
            for scipy, ours, once, new in rounds
        ]
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            memory = pool.submit(peak_memory, name, args.scale, args.threads).result()
        print_row([name, *map(statistics.median, zip(*rows, strict=True)), memory])


if __name__ == "__main__":
    main()
