"""A script: `mesh_worker.py MESH FORMAT RESULT CPU_SECONDS` saves a mesh's points and cells."""

import sys
import traceback
from typing import NoReturn

import numpy as np

RAISED = 3
"""The exit code after an exception, whose traceback is the last thing printed."""


def _refuse(complaint: str) -> NoReturn:
    raise ValueError(complaint)


def main(path: str, file_format: str, result: str, cpu_seconds: str) -> None:
    import resource

    import meshio

    # While reading, this module warns only of a section without an end, and returns half a mesh.
    meshio.gmsh.common.warn = _refuse

    _, most = resource.getrlimit(resource.RLIMIT_CPU)
    if most == resource.RLIM_INFINITY or int(cpu_seconds) < most:
        spent = int(resource.getrusage(resource.RUSAGE_SELF).ru_utime)
        resource.setrlimit(resource.RLIMIT_CPU, (spent + int(cpu_seconds), most))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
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
