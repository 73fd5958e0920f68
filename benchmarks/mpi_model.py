"""A model, not a measurement: halos, redundant work and messages for real partitions.

The parts are those that `mpi.scatter` would choose. Nothing is sent, and nothing is timed.
"""

import argparse

import matrices
import numba
import numpy as np
from baselines import print_row, print_table

from sparsetile.executors.mpi.halos import GHOST_SHARE
from sparsetile.mpi.migration import even_parts

DEPTHS = 1, 4, 8
DEEPEST = 32


@numba.njit
def shells(indptr, indices, owner, by_owner, starts, deepest):
    """Over all ranks, for each level: its rows, their entries, and the owners first met there."""
    totals = np.zeros((3, deepest + 1), np.int64)
    seen_by, met_by = np.full(len(owner), -1), np.full(len(starts) - 1, -1)
    queue = np.empty(len(owner), np.int64)
    for rank in range(len(starts) - 1):
        first, last = 0, starts[rank + 1] - starts[rank]
        for at in range(last):
            queue[at] = by_owner[starts[rank] + at]
            seen_by[queue[at]] = rank
        for level in range(deepest + 1):
            end = last
            for row in queue[first:last]:
                totals[0, level] += 1
                totals[1, level] += indptr[row + 1] - indptr[row]
                totals[2, level] += met_by[owner[row]] != rank
                met_by[owner[row]] = rank
                for k in range(indptr[row], indptr[row + 1] if level < deepest else 0):
                    if seen_by[indices[k]] != rank:
                        seen_by[indices[k]], queue[end] = rank, indices[k]
                        end += 1
            first, last = last, end
    return totals


def model(A, ranks):
    owner = even_parts(A, ranks)
    starts = np.r_[0, np.cumsum(np.bincount(owner, minlength=ranks))]
    graph = A.indptr, A.indices, owner, np.argsort(owner), starts
    rows, entries, owners = shells(*graph, max(DEPTHS))
    if rows[1:].sum() <= GHOST_SHARE * rows[0]:
        rows, entries, owners = shells(*graph, DEEPEST)
    halo = np.cumsum(rows[1:]) / rows[0]
    cells = [ranks, f"{rows[0] // ranks:,}", min(DEEPEST, 1 + int((halo <= GHOST_SHARE).sum()))]
    for depth in DEPTHS:
        # Level l is computed in all but the last l sweeps of a superstep.
        extra = sum(entries[level] * (depth - level) for level in range(1, depth))
        messages = owners[1 : depth + 1].sum() / ranks / depth
        cells.append(f"{halo[depth - 1]:.0%}, {extra / depth / entries[0]:.0%}, {messages:.1f}")
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["thermal2_like", "pwtk_like", "audikw_1_like"])
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 64, 256, 1024])
    args = parser.parse_args()
    depths = (f"depth {depth}" for depth in DEPTHS)
    print_table(["matrix", "ranks", "rows a rank", "default depth", *depths], [])
    for name in args.names:
        A = matrices.load(name)
        for ranks in args.ranks:
            print_row([name, *model(A, ranks)])


if __name__ == "__main__":
    main()
