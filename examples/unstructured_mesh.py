"""Finite volumes on triangles: a drop of dye spreads in a box, while a vortex carries it round.

Each time step is a loop over the edges, which adds a flux to the cells on both sides, and a loop
over the cells. A tile spans both loops, for several steps.

    python examples/unstructured_mesh.py
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import Delaunay

from sparsetile import sparse_tile

DIFFUSIVITY = 1e-4


@sparse_tile
def transport(sides, flow, conductance, area, dye, gain, dt, steps):
    for _ in range(steps):
        for e in range(len(sides)):
            left, right = sides[e, 0], sides[e, 1]
            upwind = dye[left] if flow[e] > 0 else dye[right]
            flux = flow[e] * upwind + conductance[e] * (dye[left] - dye[right])
            gain[left] -= flux
            gain[right] += flux
        for c in range(len(dye)):
            dye[c] += dt * gain[c] / area[c]
            gain[c] = 0.0


class Mesh(NamedTuple):
    sides: np.ndarray  # the cells to the left and to the right of each inner edge
    flow: np.ndarray  # the volume that crosses it from left to right in unit time
    conductance: np.ndarray
    area: np.ndarray
    centres: np.ndarray


def triangulated_box(side):
    """Points, and the corners and neighbours of each triangle, numbered for locality."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)
    shifts = np.random.default_rng(0).uniform(-0.3, 0.3, grid.shape) / side
    points = grid + shifts * (grid > 0) * (grid < 1)
    triangles = Delaunay(points)
    cell, corner = np.nonzero(triangles.neighbors >= 0)
    links = np.ones(len(cell)), (cell, triangles.neighbors[cell, corner])
    order = reverse_cuthill_mckee(sp.csr_array(links), symmetric_mode=True)
    renamed = np.append(np.argsort(order), -1)  # a wall stays -1
    return points, triangles.simplices[order], renamed[triangles.neighbors[order]]


def mesh_of(side):
    """About `2 * side**2` cells."""
    points, corners, neighbours = triangulated_box(side)
    left, opposite = np.nonzero(neighbours > np.arange(len(corners))[:, None])
    right = neighbours[left, opposite]
    start, end = corners[left, (opposite + 1) % 3], corners[left, (opposite + 2) % 3]
    # Differences of a stream function make a flow that neither fills nor drains any cell.
    stream = np.sin(np.pi * points).prod(axis=1) / np.pi
    centres = points[corners].mean(axis=1)
    length = np.linalg.norm(points[end] - points[start], axis=1)
    distance = np.linalg.norm(centres[left] - centres[right], axis=1)
    area = np.linalg.det(points[corners[:, 1:]] - points[corners[:, :1]]) / 2
    sides = np.column_stack([left, right]).astype(np.int32)
    return Mesh(sides, stream[end] - stream[start], DIFFUSIVITY * length / distance, area, centres)


def problem(mesh):
    """The arguments of `transport`, all but the number of steps."""
    dye = np.exp(-np.square((mesh.centres - (0.5, 0.25)) / 0.08).sum(axis=1))
    exchange = np.bincount(mesh.sides.ravel(), (abs(mesh.flow) / 2 + mesh.conductance).repeat(2))
    dt = 0.9 * (mesh.area / exchange).min()  # no cell gives away more than it has
    return mesh.sides, mesh.flow, mesh.conductance, mesh.area, dye, np.zeros_like(dye), dt


def main(side=300, steps=500):
    mesh = mesh_of(side)
    arguments = *_, dye, _, dt = problem(mesh)
    print(transport.plan(*arguments, steps).report())
    for lap in range(5):
        if lap:
            transport(*arguments, steps)
        mass = mesh.area @ dye
        x, y = (mesh.area * dye) @ mesh.centres / mass
        print(f"time {lap * steps * dt:.3f}: mass {mass:.12f}, centred at ({x:.3f}, {y:.3f})")


if __name__ == "__main__":
    main()
