"""What sparsetile costs beyond the work itself, which shows on small matrices.

python benchmarks/overhead.py [calls] [loops] [start]
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from baselines import hardware, in_turns, print_row, print_table
from jacobi import jacobi

from sparsetile import sparse_tile

CALLS, ITERATIONS, ROUNDS = 200, 200, 15

NEW_PROCESS = """\
import numpy as np
import scipy.sparse as sp
from sparsetile import sparse_tile

@sparse_tile
def jacobi(A, b, x, sweeps):
    dinv = 1 / A.diagonal()
    for _ in range(sweeps):
        x += dinv * (b - A @ x)
    return x

line = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
A, b = sp.kronsum(line, line, format="csr"), np.ones(900)
assert np.allclose(A @ jacobi(A, b, np.zeros(900), 100), b)
"""


@sparse_tile
def textbook_jacobi(A, b, x, sweeps):
    new = np.empty_like(x)
    for _ in range(sweeps):
        for i in range(A.shape[0]):
            total = 0.0
            for k in range(A.indptr[i], A.indptr[i + 1]):
                j = A.indices[k]
                if j != i:
                    total += A.data[k] * x[j]
                else:
                    diagonal = A.data[k]
            new[i] = (b[i] - total) / diagonal
        x[:] = new


@sparse_tile
def two_sweeps(A, d, f, u, v):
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


@sparse_tile
def tested_jacobi(A, b, x, tolerance, most):
    dinv = 1 / A.diagonal()
    for _ in range(most):
        r = b - A @ x
        if np.linalg.norm(r) < tolerance:
            break
        x += dinv * r


@sparse_tile
def conjugate_gradients(A, b, x, tolerance, most):
    r = b - A @ x
    p, rho = r.copy(), r @ r
    for _ in range(most):
        q = A @ p
        alpha = rho / (p @ q)
        x += alpha * p
        r -= alpha * q
        rho, previous = r @ r, rho
        if rho < tolerance**2:
            break
        p = r + (rho / previous) * p


def laplacian(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(line, line, format="csr")


def repeated(function, args):
    for _ in range(CALLS):
        function(*args)


def calls():
    """With 16 rows the work is next to nothing, so the whole call counts as overhead."""
    A = laplacian(4)
    b, x = np.ones(16), np.zeros(16)
    print_table(["microseconds a call, 16 rows", "plan", "function", "undecorated"], [])
    for function, args in [
        (jacobi, (A, b, x, 2)),
        (textbook_jacobi, (A, b, x, 2)),
        (two_sweeps, (A, A.diagonal(), b, x, x.copy())),
    ]:
        forms = dict(enumerate([function.plan(*args), function, function.py_func]))
        runs = {k: functools.partial(repeated, form, args) for k, form in forms.items()}
        seconds = in_turns(runs, ROUNDS, cool_down=0)
        print_row([function.__name__, *(1e6 * each / CALLS for each in seconds.values())])


def from_zero(function, A, b):
    function(A, b, np.zeros_like(b), 0.0, ITERATIONS)


def loops():
    """These wait for reductions, so they are interpreted. No tolerance ends them early."""
    print_table(["microseconds an iteration", "rows", "function", "undecorated", "speed-up"], [])
    for function in (tested_jacobi, conjugate_gradients):
        for side in (30, 100, 200):
            A, b = laplacian(side), np.random.default_rng(0).random(side**2)
            forms = enumerate([function, function.py_func])
            runs = {k: functools.partial(from_zero, form, A, b) for k, form in forms}
            ours, plain = (1e6 * s / ITERATIONS for s in in_turns(runs, 5, 0.02).values())
            print_row([function.__name__, len(b), ours, plain, plain / ours])


def start():
    print_table(["a new process imports and solves", "seconds"], [])
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "solve.py")).write_text(NEW_PROCESS)
        environment = os.environ | {"SPARSETILE_CACHE_DIR": folder}
        for cache in ("cold", "warm", "warm", "warm"):
            started = time.perf_counter()
            subprocess.run([sys.executable, script], env=environment, check=True)
            print_row([f"{cache} cache", time.perf_counter() - started])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calls, loops, start)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default, all")
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - parts.keys():
        parser.error(f"unknown part {min(unknown)!r}")
    print(hardware())
    for name in chosen:
        print()
        parts[name]()
