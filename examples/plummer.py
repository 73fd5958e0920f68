"""Share the particles of a star cluster among processors, with each geometric partitioner.

The particles follow Plummer's model: a dense core in a wide, thin halo. Each interacts with its
nearest neighbours, and its work is its number of interactions. An interaction between two parts is
a remote reference.

    python examples/plummer.py --particles 100000 --parts 128
"""

import argparse
import time

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from sparsetile import partition

METHODS = "geometric", "rrb", "orb", "hilbert", "morton", "spectral"
NEIGHBOURS = 12


def plummer(count, dimensions, rng):
    """Positions in units of the core radius. In two dimensions, the cluster as seen on the sky."""
    enclosed_mass = rng.uniform(1e-9, 0.999, count)  # the last thousandth lies arbitrarily far out
    radii = (enclosed_mass ** (-2 / 3) - 1) ** -0.5
    directions = rng.standard_normal((count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return (radii[:, None] * directions)[:, :dimensions]


def interactions(points):
    count = len(points)
    nearest = KDTree(points).query(points, NEIGHBOURS + 1)[1][:, 1:]
    pairs = np.arange(count).repeat(NEIGHBOURS), nearest.ravel()
    one_way = sp.csr_array((np.ones(nearest.size, bool), pairs), shape=(count, count))
    return one_way + one_way.T


def compare(particles, parts, dimensions=2):
    """For each method: mean and most remote references a part, imbalance of work, and seconds."""
    points = plummer(particles, dimensions, np.random.default_rng(0))
    A = interactions(points)
    work = np.diff(A.indptr)
    sources, targets = A.nonzero()
    results = {}
    for method in METHODS:
        started = time.perf_counter()
        part = partition(A, parts, method, weights=work, coords=points)
        seconds = time.perf_counter() - started
        remote = np.bincount(part[sources], part[sources] != part[targets], parts)
        loads = np.bincount(part, work, parts)
        results[method] = remote.mean(), remote.max(), loads.max() / loads.mean(), seconds
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--particles", type=int, default=30_000)
    parser.add_argument("--parts", type=int, default=32)
    parser.add_argument("--dimensions", type=int, default=2, choices=(2, 3))
    args = parser.parse_args()
    if args.particles <= NEIGHBOURS or not 1 <= args.parts <= args.particles:
        parser.error(f"it takes over {NEIGHBOURS} particles, and from 1 to as many parts")
    compare(500, 4, args.dimensions)  # compiles, so that the times below leave that out
    print(
        f"{'method':<10} {'mean remote':>12} {'most remote':>12} {'imbalance':>10} {'seconds':>8}"
    )
    results = compare(args.particles, args.parts, args.dimensions)
    for method, (mean, most, imbalance, seconds) in results.items():
        print(f"{method:<10} {mean:>12.0f} {most:>12.0f} {imbalance:>10.3f} {seconds:>8.3f}")


if __name__ == "__main__":
    main()
