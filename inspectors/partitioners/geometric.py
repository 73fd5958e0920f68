"""Recursive bisection of points: by random spheres, or by planes.

The spheres are those of Miller, Teng, Thurston and Vavasis. The points are lifted onto a sphere one
dimension up, and slid over it until their centerpoint is its centre. Then every great circle halves
them roughly, and a random one cuts few edges of a mesh. Each trial circle is moved to halve the
weight exactly.
"""

from functools import partial

import numpy as np

from sparsetile.inspectors.partitioners.bisection import Subgraph, bisect_recursively
from sparsetile.kernels.backend.jit import compiled

_SPHERES, _PLANES, _NUDGES = 40, 16, 24
_RADON_SAMPLE = 1300

_RRB_TRIALS = 10


def centerpoint(points: np.ndarray) -> np.ndarray:
    """A point deep inside the others: groups of d + 2 give way to their Radon point, repeatedly."""
    points, dimensions = points.copy(), points.shape[1]
    _reduce_by_radon(points, np.empty((dimensions + 1, dimensions + 2)), np.empty(dimensions + 2))
    return points[0]


def lift(points: np.ndarray) -> np.ndarray:
    """The stereographic image of the points, on the unit sphere one dimension up."""
    square = sum(axis * axis for axis in points.T)
    # Stored axis by axis, for NumPy is slow along short rows.
    return (np.array([*(2 * points).T, square - 1]) / (square + 1)).T


def recentre(lifted: np.ndarray, centre: np.ndarray) -> None:
    """Map the sphere onto itself, so that circles in planes through `centre` become great circles.

    One Moebius map does what a rotation and a dilation do in the paper, up to a rotation.
    """
    origin = centre / (1 + np.sqrt(max(1 - centre @ centre, 1e-12)))
    lifted -= origin
    lifted *= (1 - origin @ origin) / (np.square(lifted).sum(axis=1, keepdims=True) + 1e-300)
    lifted -= origin


def _across_best_sphere(subgraph: Subgraph) -> np.ndarray:
    rng, dimensions = subgraph.rng, subgraph.points.shape[1]
    points = subgraph.points - subgraph.points[subgraph.sample].mean(axis=0)
    points /= max(np.abs(points[subgraph.sample]).mean(), np.abs(points).max() * 1e-12, 1e-300)
    lifted = lift(points)
    group = dimensions + 3
    count = group ** max(1, int(np.log(min(_RADON_SAMPLE, group * len(points))) / np.log(group)))
    below = subgraph.weights.cumsum()
    recentre(lifted, centerpoint(lifted[below.searchsorted(rng.random(count) * below[-1])]))

    # A plane is a sphere too, but random circles would seldom come near one.
    features = np.ascontiguousarray(np.hstack((lifted, points)))
    on_sphere = np.arange(features.shape[1]) <= dimensions
    directions = np.zeros((_SPHERES + _PLANES, features.shape[1]))
    directions[:_SPHERES, on_sphere] = _normals(lifted[subgraph.sample], _SPHERES, rng)
    directions[_SPHERES:, ~on_sphere] = _normals(points[subgraph.sample], _PLANES, rng)
    directions[-dimensions:, ~on_sphere] = np.eye(dimensions)
    winner = subgraph.cut_sizes(features, directions).argmin()

    # A second round of trials stays close to the winner.
    same_kind = on_sphere if winner < _SPHERES else ~on_sphere
    nudges = rng.standard_normal((_NUDGES, features.shape[1])) * same_kind
    directions = directions[winner] + nudges * np.linspace(0, 0.3, _NUDGES)[:, None]
    return np.einsum(
        "vf,f->v", features, directions[subgraph.cut_sizes(features, directions).argmin()]
    )


def _normals(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random unit vectors that lean towards the long axis of the points, either way along it."""
    normals = rng.standard_normal((count, points.shape[1])) @ np.einsum("vi,vj->ij", points, points)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-150)


@compiled
def _reduce_by_radon(points: np.ndarray, system: np.ndarray, factors: np.ndarray) -> None:
    count, dimensions, group = len(points), points.shape[1], len(factors)
    while count >= group:
        count //= group
        for target in range(count):
            first = target * group
            for member in range(group):
                system[dimensions, member] = 1.0
                for axis in range(dimensions):
                    system[axis, member] = points[first + member, axis]
            _null_vector(system, factors)
            # The factors sum to zero. The points with positive ones, and the rest, have one mean.
            for axis in range(dimensions):
                moment = mass = 0.0
                for member in range(group):
                    if factors[member] > 0:
                        moment += factors[member] * points[first + member, axis]
                        mass += factors[member]
                points[target, axis] = moment / mass


@compiled
def _null_vector(system: np.ndarray, solution: np.ndarray) -> None:
    """Gauss-Jordan elimination up to the first column that depends on those before it."""
    rows, free = len(system), 0
    while free < rows:
        pivot = free
        for row in range(free, rows):
            if abs(system[row, free]) > abs(system[pivot, free]):
                pivot = row
        scale = system[pivot, free]
        if abs(scale) < 1e-12:
            break
        for column in range(free, rows + 1):
            value = system[pivot, column] / scale
            system[pivot, column] = system[free, column]
            system[free, column] = value
        for row in range(rows):
            factor = system[row, free] if row != free else 0.0
            for column in range(free, rows + 1):
                system[row, column] -= factor * system[free, column]
        free += 1
    for column in range(rows + 1):
        solution[column] = -system[column, free] if column < free else 1.0 * (column == free)


def _along_longest_axis(subgraph: Subgraph) -> np.ndarray:
    """Orthogonal recursive bisection: by a plane across the longest axis."""
    return max(subgraph.points.T, key=np.ptp)


def _along_best_direction(subgraph: Subgraph) -> np.ndarray:
    """Random recursive bisection: by the best of some planes at random angles."""
    directions = subgraph.rng.standard_normal((_RRB_TRIALS, subgraph.points.shape[1]))
    best = directions[subgraph.cut_sizes(subgraph.points, directions).argmin()]
    return np.einsum("vf,f->v", subgraph.points, best)


geometric = partial(bisect_recursively, keys_of=_across_best_sphere)
orb = partial(bisect_recursively, keys_of=_along_longest_axis)
rrb = partial(bisect_recursively, keys_of=_along_best_direction)
