"""Time to solution: CG against SciPy's and against the same on MKL's product, and pyamg's solve.

python benchmarks/solving.py                          # both tables, in under eight minutes
python benchmarks/solving.py cg --matrices poisson_3d pwtk_like --rounds 3
python benchmarks/solving.py multigrid --matrices laplace_2d

Every CG time includes its whole set-up, on a new copy of the matrix: the diagonal, MKL's
optimization, and our estimate and inspection. Machine code is cached. All start from zero, with one
random right-hand side, and every solution's residual is checked.

The problems are set to take some hundreds of iterations. The stand-ins would take about a hundred,
so their diagonal dominance is cut a hundredfold. For CG, those marked "shifted" would take
thousands, so a thousandth is added to their diagonal, as by an implicit time step; `--shift 0`
leaves them as they are. A problem that still takes under 200, as nd24k_like does, cannot repay an
inspection; the means are given with and without such problems.

pyamg's solves end after 20 cycles at most, and must have the same residuals before and after.
"""

import os

# Otherwise BLAS's threads spin after each dot product, and take the cores from MKL's.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

import argparse
import copy
import gc
import time
from statistics import geometric_mean, median

import baselines
import matrices
import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from sparsetile import solvers

GRIDS = {"poisson_2d": (1000, 1000), "poisson_3d": (128, 128, 128)}
NAMES = [*matrices.elements.RECIPES, *GRIDS, *matrices.NAMES]
DEFAULTS = {
    "cg": [*matrices.elements.RECIPES, *GRIDS, *matrices.LIKE],
    "multigrid": ["poisson_2d", "laplace_2d", "laplace_3d", *matrices.LIKE[:3]],
}
SHIFTED = {"poisson_2d", "laplace_2d", "elasticity_2d", "elasticity_3d"}
MOST_CYCLES, HUNDREDS = 20, 200


def load(name):
    if name in GRIDS:
        return sp.csr_array(pyamg.gallery.poisson(GRIDS[name], format="csr"))
    A = matrices.load(name)
    if name in matrices.NAMES:
        A.setdiag(A.diagonal() - 0.99 * A.sum(axis=1))
    return A


def jacobi_cg(A, product, b, rtol):
    inverse, iterations = 1 / A.diagonal(), []
    M = LinearOperator(A.shape, lambda r: inverse * r, dtype=A.dtype)
    x, _ = cg(product, b, rtol=rtol, M=M, callback=lambda _: iterations.append(None))
    return x, len(iterations)


def with_scipy(A, b, rtol):
    return jacobi_cg(A, A, b, rtol)


def with_mkl(A, b, rtol):
    matrix, out = baselines.MklMatrix(A), np.zeros_like(b)

    def multiply(x):
        matrix.multiply(x, out)
        return out

    return jacobi_cg(A, LinearOperator(A.shape, multiply, dtype=A.dtype), b, rtol)


def with_tiles(A, b, rtol):
    return solvers.cg(A, b, rtol=rtol, M=solvers.polynomial_preconditioner(A))[0], None


def timed(function, *args, **keywords):
    gc.collect()
    time.sleep(baselines.COOL_DOWN)
    start = time.perf_counter()
    result = function(*args, **keywords)
    return time.perf_counter() - start, result


def forget_inspections():
    """Functions remember patterns, so a second solve would be timed without its inspection."""
    for module in (solvers.krylov_loops, solvers.spectrum):
        for function in vars(module).values():
            if hasattr(function, "py_func"):
                function._compiled.inspections = type(function._compiled.inspections)()


def time_cg(A, b, args):
    contestants = {"ours": with_tiles, "SciPy": with_scipy}
    if baselines.MklMatrix.library is not None:
        contestants["MKL"] = with_mkl
        with_mkl(A[:8, :8], b[:8], 1.0)  # loads the library
    solvers.cg(A, b, M=solvers.polynomial_preconditioner(A), maxiter=3)  # compiles
    seconds, iterations = {name: [] for name in contestants}, {}
    for _ in range(args.rounds):
        for name, solve in contestants.items():
            forget_inspections()
            taken, (x, iterations[name]) = timed(solve, A.copy(), b, args.rtol)
            # SciPy does not check the true residual, and may miss the goal by a little.
            if not np.linalg.norm(b - A @ x) <= 2 * args.rtol * np.linalg.norm(b):
                raise SystemExit(f"{name} did not reach the tolerance")
            seconds[name].append(taken)
    ours, scipy, mkl = (median(seconds.get(name, [np.nan])) for name in ("ours", "SciPy", "MKL"))
    return [iterations["SciPy"], scipy, mkl, ours], [scipy / ours, mkl / ours]


def time_multigrid(A, b, args):
    """Smoothed aggregation with its defaults. Neither set-up is in the times of the solves."""
    set_up, plain = timed(pyamg.smoothed_aggregation_solver, A)
    ours = copy.copy(plain)
    ours.levels = [copy.copy(level) for level in plain.levels]
    accelerating, _ = timed(solvers.accelerate, ours)
    ours.solve(b, maxiter=1)
    seconds, histories = ([], []), ([], [])
    for _ in range(args.rounds):
        for ml, taken, history in zip((plain, ours), seconds, histories, strict=True):
            taken.append(
                timed(ml.solve, b, tol=args.rtol, maxiter=MOST_CYCLES, residuals=history)[0]
            )
    if len(histories[0]) != len(histories[1]) or not np.allclose(*histories, rtol=1e-2, atol=0):
        raise SystemExit(f"the residuals differ: {histories}")
    before, after = map(median, seconds)
    return [len(histories[0]) - 1, set_up, accelerating, before, after], [before / after]


TABLES = {
    "cg": (time_cg, ["SciPy's iterations", "SciPy, s", "MKL, s", "ours, s"], ["SciPy", "MKL"]),
    "multigrid": (
        time_multigrid,
        ["cycles", "pyamg's set-up, s", "accelerate, s", "solve before, s", "after, s"],
        ["pyamg"],
    ),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", nargs="?", choices=list(TABLES), help="(default: both)")
    parser.add_argument(
        "--matrices", nargs="+", choices=NAMES, metavar="NAME", help=" ".join(NAMES)
    )
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--rtol", type=float, default=1e-8)
    parser.add_argument("--shift", type=float, default=1e-3)
    args = parser.parse_args()
    print(baselines.hardware())
    if baselines.MklMatrix.library is None:
        print("MKL is left out: pip install mkl")
    for table in [args.table] if args.table else TABLES:
        measure, figures, rivals = TABLES[table]
        print()
        baselines.print_table([table, *figures, *(f"against {name}" for name in rivals)], [])
        ratios, iterations = [], []
        for name in args.matrices or DEFAULTS[table]:
            A = load(name)
            if table == "cg" and name in SHIFTED and args.shift:
                A.setdiag((1 + args.shift) * A.diagonal())
                name += ", shifted"
            row, gains = measure(A, np.random.default_rng(0).random(A.shape[0]), args)
            baselines.print_row([name, *row, *gains])
            ratios.append(gains)
            iterations.append(row[0])
        groups = {"geometric mean": ratios}
        long = [gains for gains, count in zip(ratios, iterations, strict=True) if count >= HUNDREDS]
        if 0 < len(long) < len(ratios):
            groups[f"of those with {HUNDREDS} iterations or more"] = long
        for title, group in groups.items():
            means = map(geometric_mean, zip(*group, strict=True))
            baselines.print_row([title, *[""] * len(figures), *means])


if __name__ == "__main__":
    main()
