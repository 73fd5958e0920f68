"""Two Jacobi sweeps as explicit loops: the classic loop chain of full sparse tiling.

The second loop reads what the first wrote, through the matrix's column indices. A tile runs both
on its rows while they are still in the cache.

    python examples/two_sweeps.py
"""

import numpy as np
import scipy.sparse as sp

from sparsetile import sparse_tile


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


def problem(side):
    """The five-point Laplacian on a square grid, with a unit source and a zero first guess."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    A, rows = sp.kronsum(line, line, format="csr"), side * side
    return A, A.diagonal(), np.ones(rows), np.zeros(rows), np.zeros(rows)


def main(side=1000):
    A, d, f, u, v = problem(side)
    plan = two_sweeps.plan(A, d, f, u, v)
    print(plan.report())
    print("the schedule keeps every dependence:", plan.check())
    plan(A, d, f, u, v)
    print(f"after two sweeps, u runs from {u.min()} in the corners to {u.max()} inside")


if __name__ == "__main__":
    main()
