"""Jacobi with a convergence test on every iteration, written as for SciPy.

The tiles run many sweeps ahead of the test, and come back when it holds. So the loop stops at the
same iteration, with the same values, as it does undecorated.

    python examples/solve_to_tolerance.py
"""

import numpy as np
import scipy.sparse as sp

from sparsetile import sparse_tile


@sparse_tile
def solve(A, b, x, tolerance, most_sweeps=10_000):
    """Returns the norm of each residual."""
    dinv = 1 / A.diagonal()
    enough = tolerance * np.linalg.norm(b)
    history = []
    for _ in range(most_sweeps):
        r = b - A @ x
        norm = np.linalg.norm(r)
        history.append(norm)
        if norm < enough:
            break
        x += dinv * r
    return history


def problem(side):
    """One implicit step of the heat equation on a square grid, and its exact solution."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    A = sp.csr_array(sp.eye_array(side * side) + 2 * sp.kronsum(line, line))
    exact = np.random.default_rng(0).random(side * side)
    return A, A @ exact, exact


def main(side=1000):
    A, b, exact = problem(side)
    x = np.zeros_like(b)
    print(solve.plan(A, b, x, 1e-8).report())
    history = solve(A, b, x, 1e-8)
    print(f"{len(history) - 1} sweeps took the residual from {history[0]:.3g} to {history[-1]:.3g}")
    print(f"largest error: {abs(x - exact).max():.1e}")


if __name__ == "__main__":
    main()
