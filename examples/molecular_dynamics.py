"""A Lennard-Jones solid in a periodic box, with a neighbour list that is rebuilt as atoms move.

Loops over atoms and over pairs make one chain. Building the list is plain Python, so it ends a
tiled stretch, and sees the current positions; the new list is inspected before the next stretch.

    python examples/molecular_dynamics.py
"""

import math

import numpy as np
from scipy.spatial import KDTree

from sparsetile import sparse_tile

CUTOFF, SKIN, DENSITY = 2.5, 0.4, 0.95
STEPS_PER_LIST = 15  # too few for two atoms to close the skin between them


def neighbour_list(position, box):
    return KDTree(position % box, boxsize=box).query_pairs(CUTOFF + SKIN, output_type="ndarray")


def nearest_image(offset, box):
    return offset - box * math.floor(offset / box + 0.5)


@sparse_tile
def simulate(position, velocity, force, box, dt, steps):
    """Velocity Verlet. `force` must belong to `position` on entry, and does on return."""
    pairs = neighbour_list(position, box)
    for step in range(steps):
        if step and step % STEPS_PER_LIST == 0:
            pairs = neighbour_list(position, box)
        for atom in range(len(position)):
            for axis in range(3):
                velocity[atom, axis] += 0.5 * dt * force[atom, axis]
                position[atom, axis] += dt * velocity[atom, axis]
                force[atom, axis] = 0.0
        for p in range(len(pairs)):
            i, j = pairs[p, 0], pairs[p, 1]
            dx = nearest_image(position[i, 0] - position[j, 0], box)
            dy = nearest_image(position[i, 1] - position[j, 1], box)
            dz = nearest_image(position[i, 2] - position[j, 2], box)
            square = dx * dx + dy * dy + dz * dz
            if square < CUTOFF * CUTOFF:
                sixth = 1 / (square * square * square)
                push = 24 * sixth * (2 * sixth - 1) / square
                force[i, 0] += push * dx
                force[i, 1] += push * dy
                force[i, 2] += push * dz
                force[j, 0] -= push * dx
                force[j, 1] -= push * dy
                force[j, 2] -= push * dz
        velocity += 0.5 * dt * force


def crystal(cells, temperature=1.0):
    """A face-centred cubic lattice, where the forces cancel: positions, velocities, forces, box."""
    spacing = (4 / DENSITY) ** (1 / 3)
    basis = np.array([(0, 0, 0), (0, 2, 2), (2, 0, 2), (2, 2, 0)]) / 4 + 0.25
    position = spacing * (np.indices([cells] * 3).reshape(3, -1, 1).transpose(1, 2, 0) + basis)
    position = position.reshape(-1, 3)
    velocity = np.random.default_rng(0).normal(0, temperature**0.5, position.shape)
    return position, velocity - velocity.mean(axis=0), np.zeros_like(position), spacing * cells


def energies(position, velocity, box):
    """Kinetic and potential energy an atom. The potential is shifted to vanish at the cutoff."""
    offsets = np.subtract(*position[neighbour_list(position, box).T])
    distance = np.linalg.norm(offsets - box * np.round(offsets / box), axis=1)
    sixth, last = distance[distance < CUTOFF] ** -6, CUTOFF**-6
    potential = 4 * (sixth * (sixth - 1) - last * (last - 1)).sum()
    return np.square(velocity).sum() / 2 / len(position), potential / len(position)


def main(cells=16):
    position, velocity, force, box = crystal(cells)
    arguments = position, velocity, force, box, 0.002, 30
    print(simulate.plan(*arguments).report())
    for lap in range(5):
        if lap:
            simulate(*arguments)
        kinetic, potential = energies(position, velocity, box)
        print(f"step {30 * lap:3}: kinetic {kinetic:.4f}, total {kinetic + potential:.4f}")


if __name__ == "__main__":
    main()
