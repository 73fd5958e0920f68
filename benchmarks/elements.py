"""Real finite-element matrices: scikit-fem on refined public meshes, with some boundaries fixed.

Fixed unknowns are removed. Part of the boundary fixes only one or two components, so that the nodes
of the elasticity problems have uneven numbers of unknowns.
"""

import gzip
import shutil
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

MESHES = Path(__file__).resolve().parent.parent.parent / "shared" / "data" / "meshes"

# name: (mesh file, refinements, whether it is elasticity)
RECIPES = {
    "laplace_2d": ("mesh_cylinder_lam.su2.gz", 3, False),
    "laplace_3d": ("piezo_mesh_micro.vtk.gz", 2, False),
    "elasticity_2d": ("mesh_NACA0012_inv.su2", 3, True),
    "elasticity_3d": ("wheelset.vtk.gz", 2, True),
}


def read_mesh(name):
    import meshio
    import skfem

    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, name.removesuffix(".gz"))
        opener = gzip.open if name.endswith(".gz") else open
        with opener(MESHES / name, "rb") as source, plain.open("wb") as target:
            shutil.copyfileobj(source, target)
        mesh = meshio.read(plain)
    is_solid = "tetra" in mesh.cells_dict
    cells = mesh.cells_dict["tetra" if is_solid else "triangle"]
    used, corners = np.unique(cells, return_inverse=True)
    arrays = mesh.points[used, : 2 + is_solid].T, corners.reshape(cells.shape).T
    return (skfem.MeshTet if is_solid else skfem.MeshTri)(*map(np.ascontiguousarray, arrays))


def assemble(name):
    import skfem
    from skfem.models import elasticity, poisson

    file, refinements, is_elastic = RECIPES[name]
    mesh = read_mesh(file).refined(refinements)
    element = skfem.ElementVector(mesh.elem()) if is_elastic else mesh.elem()
    basis = skfem.Basis(mesh, element, intorder=1)
    form = elasticity.linear_elasticity(1.0, 1.0) if is_elastic else poisson.laplace
    A = sp.csr_array(form.assemble(basis))

    boundary, unknowns = mesh.boundary_nodes(), basis.nodal_dofs
    along = np.argsort(np.argsort(mesh.p[0, boundary])) / len(boundary)
    free = np.ones(A.shape[0], bool)
    for component, own in enumerate(unknowns):
        free[own[boundary[along < 0.75 * (component + 1) / len(unknowns)]]] = False
    A = sp.csr_array(A[free][:, free])
    A.sort_indices()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A
