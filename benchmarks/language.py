"""Time the loop language beyond plain Jacobi, on out-of-cache stand-ins, against strong baselines.

    python benchmarks/language.py [CASE ...] [--matrices NAME ...] [--scale 1] [--rounds 3]

Our side is always the public call with its inspection cached, so it pays for permuting the vectors
and for the check for changes. Baselines are set up outside the timing. Every contestant starts each
round from the same values, and the results must agree.
"""

import argparse
import math
import runpy
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
from baselines import (
    geometric_mean,
    hardware,
    in_turns,
    mkl_products,
    print_row,
    print_table,
    unsigned_csr,
)
from matrices import FOLDER, LIKE, NAMES, load
from pyamg.relaxation import relaxation

from sparsetile import solvers, sparse_tile

SWEEPS, POWERS, GAUSS_SEIDEL_SWEEPS, MESH_STEPS, MESH_SIDE = 64, 16, 8, 64, 1000
EXAMPLES = Path(__file__).parent.parent / "examples"


class Target(NamedTuple):
    """`ours` is to be `speedup` times as fast as the fastest of `baselines`."""

    ours: str
    baselines: tuple[str, ...]
    speedup: float


def agree(ours, theirs, tolerance=1e-9):
    error = np.linalg.norm(np.subtract(ours, theirs)) / np.linalg.norm(theirs)
    if not error < tolerance:
        raise SystemExit(f"the results differ by {error:.1e}")


def from_zero(b, smooth):
    """A contestant that calls `smooth(x)` with zeros, and returns `x`."""
    x = np.empty_like(b)

    def run():
        x[:] = 0
        smooth(x)
        return x

    return run


@sparse_tile
def jacobi(A, b, x, sweeps):
    dinv = 1 / A.diagonal()
    for _ in range(sweeps):
        x += dinv * (b - A @ x)


@sparse_tile
def tested_jacobi(A, b, x, sweeps, tolerance):
    dinv = 1 / A.diagonal()
    for _ in range(sweeps):
        r = b - A @ x
        if np.linalg.norm(r) < tolerance:
            break
        x += dinv * r


def norm_test(A, b):
    """`stopped` also pays for running ahead: its test holds, after as many sweeps."""
    untested = from_zero(b, lambda x: jacobi(A, b, x, SWEEPS))
    tolerance = np.linalg.norm(b - A @ untested()) * (1 + 1e-9)
    contestants = {
        "untested": untested,
        "tested": from_zero(b, lambda x: tested_jacobi(A, b, x, SWEEPS, 0.0)),
        "stopped": from_zero(b, lambda x: tested_jacobi(A, b, x, 100 * SWEEPS, tolerance)),
    }
    agree(contestants["tested"](), untested())
    agree(contestants["stopped"](), untested())
    return contestants


@numba.njit(parallel=True)
def prange_chebyshev(indptr, indices, data, dinv, b, x, spare, step, lower, upper, degree):
    """One fused pass a product. With an even degree, the result is in `x`."""
    centre, radius = (upper + lower) / 2, (upper - lower) / 2
    rho, keep, gain = radius / centre, 0.0, 1 / centre
    for _ in range(degree):
        for row in numba.prange(len(b)):
            rest = b[row]
            for entry in range(indptr[row], indptr[row + 1]):
                rest -= data[entry] * x[indices[entry]]
            step[row] = keep * step[row] + gain * dinv[row] * rest
            spare[row] = x[row] + step[row]
        x, spare = spare, x
        new_rho = 1 / (2 * centre / radius - rho)
        keep, gain, rho = rho * new_rho, 2 * new_rho / radius, new_rho


def chebyshev(A, b):
    bounds = 0.009, 2.0  # by Gershgorin's circles, for rows divided by their diagonal
    fixed, work = (*unsigned_csr(A), 1 / A.diagonal(), b), np.zeros((2, len(b)))
    contestants = {
        "prange": from_zero(b, lambda x: prange_chebyshev(*fixed, x, *work, *bounds, SWEEPS)),
        **mkl_products(A, SWEEPS),
        "ours": from_zero(b, lambda x: solvers.chebyshev(A, x, b, bounds, SWEEPS, scaled=True)),
    }
    agree(contestants["ours"](), contestants["prange"]())
    return contestants


@numba.njit(parallel=True)
def prange_powers(indptr, indices, data, x, basis):
    basis[0] = x
    for k in range(len(basis) - 1):
        source, target = basis[k], basis[k + 1]
        for row in numba.prange(len(x)):
            total = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                total += data[entry] * source[indices[entry]]
            target[row] = total
    return basis


def powers(A, b):
    arrays, (ours, theirs) = unsigned_csr(A), np.zeros((2, POWERS + 1, len(b)))
    contestants = {
        "prange": lambda: prange_powers(*arrays, b, theirs),
        **mkl_products(A, POWERS),
        "ours": lambda: solvers.matrix_powers(A, b, POWERS, out=ours),
    }
    for _ in range(3):  # so many short calls run in place, before one inspects
        contestants["ours"]()
    for rows in zip(contestants["ours"](), contestants["prange"](), strict=True):
        agree(*rows)
    return contestants


def gauss_seidel(A, b):
    sweeps = GAUSS_SEIDEL_SWEEPS
    contestants = {
        "pyamg": from_zero(b, lambda x: relaxation.gauss_seidel(A, x, b, sweeps)),
        "ours": from_zero(b, lambda x: solvers.gauss_seidel(A, x, b, sweeps)),
        "reordered": from_zero(b, lambda x: solvers.gauss_seidel(A, x, b, sweeps, reorder=True)),
    }
    agree(contestants["ours"](), contestants["pyamg"]())
    # In the order that the plan names, pyamg must give the reordered result.
    loop = solvers.loops.gauss_seidel.with_options(reorder=True)
    order = loop.plan(A, np.zeros_like(b), b, sweeps, True, False, 1.0).order.astype(np.int32)
    expected = np.zeros_like(b)
    relaxation.gauss_seidel_indexed(A, expected, b, order, sweeps)
    agree(contestants["reordered"](), expected)
    return contestants


@sparse_tile
def conjugate_gradients(A, b, x, tolerance, most_iterations):
    r = b - A @ x
    p = r.copy()
    square = r @ r
    for _ in range(most_iterations):
        q = A @ p
        alpha = square / (p @ q)
        x += alpha * p
        r -= alpha * q
        square, previous = r @ r, square
        if math.sqrt(square) < tolerance:
            break
        p = r + (square / previous) * p


def cg(A, b):
    contestants = {
        "SciPy": from_zero(b, lambda x: conjugate_gradients.py_func(A, b, x, 0.0, SWEEPS)),
        "ours": from_zero(b, lambda x: conjugate_gradients(A, b, x, 0.0, SWEEPS)),
    }
    agree(contestants["ours"](), contestants["SciPy"](), 1e-4)  # CG amplifies rounding
    return contestants


def mesh(scale):
    """The mesh example, whose cells are already numbered for locality."""
    example, side = runpy.run_path(str(EXAMPLES / "unstructured_mesh.py")), MESH_SIDE * scale**0.5
    path = FOLDER / f"triangles_{round(side)}.npz"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.savez(path, **example["mesh_of"](round(side))._asdict())
    sides, *fixed, start, gain, dt = example["problem"](example["Mesh"](**np.load(path)))
    start += 0.01  # far from the drop the dye would be subnormal, which is slow for everyone
    transport = example["transport"]

    def contestant(function, sides):
        dye = np.empty_like(start)

        def run():
            dye[:] = start
            function(sides, *fixed, dye, gain, dt, MESH_STEPS)
            return dye

        return run

    compiled = numba.njit(transport.py_func, error_model="numpy")
    contestants = {
        "njit": contestant(compiled, sides.astype(np.uint32)),
        "doall": contestant(transport.with_options(executor="doall"), sides),
        "tiled": contestant(transport.with_options(executor="tiled"), sides),
    }
    for name in ("doall", "tiled"):
        agree(contestants[name](), contestants["njit"]())
    return contestants


PARALLEL = "prange", "MKL"
CASES = {
    "norm_test": (norm_test, [Target(n, ("untested",), 1 / 1.2) for n in ("tested", "stopped")]),
    "chebyshev": (chebyshev, [Target("ours", PARALLEL, 2.5)]),
    "powers": (powers, [Target("ours", PARALLEL, 2.5)]),
    "gauss_seidel": (
        gauss_seidel,
        [Target("ours", ("pyamg",), 2.0), Target("reordered", ("pyamg",), 3.0)],
    ),
    "cg": (cg, [Target("ours", ("SciPy",), 2.5)]),
    "mesh": (mesh, [Target("tiled", ("njit",), 2.0), Target("tiled", ("doall",), 1.0)]),
}


def contests(case, matrices, scale):
    if case is mesh:
        yield "triangles", mesh(scale)
        return
    for name in matrices:
        A = load(name, scale)
        yield name, case(A, np.random.default_rng(0).random(A.shape[0]))


def measure(name, matrices, scale, rounds):
    case, targets = CASES[name]
    speedups = []
    for data, contestants in contests(case, matrices, scale):
        seconds = in_turns(contestants, rounds)
        if not speedups:
            ratios = (f"{t.ours} over {' and '.join(t.baselines)}" for t in targets)
            print_table([name, *(f"{each} (ms)" for each in seconds), *ratios], [])
        best = [min(seconds.get(each, math.inf) for each in t.baselines) for t in targets]
        speedups.append([time / seconds[t.ours] for time, t in zip(best, targets, strict=True)])
        print_row([data, *(1e3 * time for time in seconds.values()), *speedups[-1]])
        del contestants  # free this matrix before the next is loaded
    blank = [""] * len(seconds)
    print_row(["geometric mean", *blank, *map(geometric_mean, zip(*speedups, strict=True))])
    print_row(["target", *blank, *(target.speedup for target in targets)])
    print()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--matrices", nargs="+", choices=NAMES, default=LIKE, metavar="NAME")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the rows")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    if unknown := set(given.cases) - CASES.keys():
        parser.error(f"unknown case {min(unknown)}: choose from {', '.join(CASES)}")
    if not (given.rounds > 0 and given.scale > 0):
        parser.error("--rounds and --scale must be positive")
    print(f"{hardware()}; {numba.get_num_threads()} threads; medians of {given.rounds} rounds\n")
    for name in given.cases or CASES:
        measure(name, given.matrices, given.scale, given.rounds)


if __name__ == "__main__":
    main()
