"""Take over the cycles of a pyamg solver. It takes the same iterations to the same answer.

python examples/multigrid.py
"""

import time

import numpy as np
import pyamg

from sparsetile import solvers


def solved(ml, b):
    """The solution, the norm of each residual, and the seconds taken."""
    residuals, start = [], time.perf_counter()
    x = ml.solve(b, tol=1e-8, residuals=residuals)
    return x, residuals, time.perf_counter() - start


def compare(side):
    """Poisson's equation on a cube with trilinear elements, before and after `accelerate`."""
    A = pyamg.gallery.poisson((side, side, side), format="csr", type="FE")
    b = np.random.default_rng(0).random(A.shape[0])
    ml = pyamg.smoothed_aggregation_solver(A)
    before = solved(ml, b)
    solvers.accelerate(ml)
    return A, b, {"pyamg": before, "accelerated": solved(ml, b)}


def main(side=80):
    _, _, results = compare(side)
    for name, (_, residuals, seconds) in results.items():
        cycles = len(residuals) - 1
        print(f"{name:<12} {cycles} cycles, residual {residuals[-1]:.3e}, {seconds:.2f} s")


if __name__ == "__main__":
    main()
