"""A script: `mesh_worker.py MESH FORMAT RESULT CPU_SECONDS` saves a mesh's points and cells."""

import sys
import traceback
from pathlib import Path
from typing import Any

import numpy as np

RAISED = 3
"""The exit code after an exception, whose traceback is the last thing printed."""

# Abaqus's elements that Gmsh and others write, and that meshio has no names for.
_ABAQUS_TYPES = {"C3D5": "pyramid", "C3D15": "wedge15", "C3D27": "hexahedron27", "M3D9": "quad9"}
_ABAQUS_TYPES |= {
    f"{family}{nodes}{variant}": shape
    for family in ("CPS", "CPE", "CAX", "M3D", "DC2D")
    for nodes, shape in ((3, "triangle"), (4, "quad"), (6, "triangle6"), (8, "quad8"))
    for variant in ("", "R", "H")
}


def _mend(meshio: Any) -> None:
    """Only points and cells are needed, so that nothing else should make a file fail."""
    meshio.abaqus._abaqus.abaqus_to_meshio_type |= _ABAQUS_TYPES
    meshio._mesh.topological_dimension |= {"wedge15": 3, "pyramid13": 3}
    meshio.med._med._read_families = lambda _: {}  # it trips over a family without groups


def main(path: str, file_format: str, result: str, cpu_seconds: str) -> None:
    import meshio

    sys.path.append(str(Path(__file__).parents[2]))  # a checkout need not be installed
    from sparsetile.kernels.support.system import system

    _mend(meshio)
    system.end_process_after(int(cpu_seconds))
    mesh = meshio.read(path, file_format)
    sizes, members = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for block in mesh.cells:
        if block.type.startswith("polyhedron"):  # each is a list of faces
            cells = [np.unique(np.concatenate(faces)) for faces in block.data]
            sizes.append(np.array([len(cell) for cell in cells]))
            members += cells
        elif len(block.data):
            sizes.append(np.full(len(block.data), block.data.shape[1]))
            members.append(block.data.ravel())
    np.savez(
        result,
        points=np.asarray(mesh.points, float),
        sizes=np.concatenate(sizes),
        members=np.concatenate(members).astype(np.int64),
    )


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception:
        sys.stdout.flush()
        traceback.print_exc()
        sys.exit(RAISED)
