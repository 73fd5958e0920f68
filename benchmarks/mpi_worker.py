"""One contestant of `mpi_ranks.py`, or one rank of it. It sweeps each time that it is told to.

PETSc often comes with a Python of its own, so this file needs only NumPy until it knows its job.
"""

import json
import resource
import struct
import sys
import zipfile

import numpy as np


def read_part(path, name, first=0, last=None):
    """A slice of an array in an uncompressed .npz, without the rest."""
    with zipfile.ZipFile(path) as archive, open(path, "rb") as file:
        file.seek(archive.getinfo(f"{name}.npy").header_offset + 26)
        file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
        np.lib.format.read_magic(file)
        (length,), _, dtype = np.lib.format.read_array_header_1_0(file)
        count = (length if last is None else int(last)) - int(first)
        return np.fromfile(file, dtype, count, offset=int(first) * dtype.itemsize)


def own_rows(path, rank, ranks):
    """The CSR arrays and shape of a run of rows with an even share of the entries."""
    indptr = read_part(path, "indptr")
    first, last = np.searchsorted(indptr, int(indptr[-1]) * np.array([rank, rank + 1]) // ranks)
    span = indptr[first], indptr[last]
    arrays = (read_part(path, name, *span) for name in ("data", "indices"))
    return (*arrays, indptr[first : last + 1] - span[0]), (last - first, len(indptr) - 1)


def peak_megabytes():
    try:  # getrusage would count the memory of the process that started this one
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def jacobi(A, b, x, sweeps):
    dinv = 1 / A.diagonal()
    for _ in range(sweeps):
        x += dinv * (b - A @ x)


def tiled(path, sweeps, options, distributed):
    import scipy.sparse as sp

    from sparsetile import sparse_tile

    function, rank, ranks = sparse_tile(jacobi, **options), 0, 1
    function(sp.eye_array(99, format="csr"), np.ones(99), np.ones(99), 2)
    if distributed:
        from mpi4py import MPI

        from sparsetile import mpi

        rank, ranks = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
    idle = peak_megabytes()
    A = sp.csr_array(*own_rows(path, rank, ranks))
    b, x = np.ones(A.shape[0]), np.zeros(A.shape[0])
    if distributed:
        A = mpi.DistributedMatrix(A)
        b, x = mpi.DistributedVector(b, A), mpi.DistributedVector(x, A)
    plan = function.plan(A, b, x, sweeps)

    def facts():
        found = {"norm": np.linalg.norm(x), "peak": peak_megabytes(), "idle": idle}
        if not distributed:
            return found
        everyone = MPI.COMM_WORLD.allgather(found | A.statistics())
        return {name: max(each[name] for each in everyone) for name in everyone[0]}

    return rank, lambda: plan(A, b, x, sweeps), facts


def petsc(path, sweeps):
    from petsc4py import PETSc

    world = PETSc.COMM_WORLD
    (data, indices, indptr), (rows, size) = own_rows(path, world.rank, world.size)
    A = PETSc.Mat().createAIJ(((rows, size), (rows, size)), csr=(indptr, indices, data))
    A.assemble()
    x, b = A.createVecs()
    b.set(1)
    solver = PETSc.KSP().create()
    solver.setOperators(A)
    solver.setType("richardson")
    solver.getPC().setType("jacobi")
    solver.setNormType(PETSc.KSP.NormType.NONE)
    solver.setTolerances(max_it=sweeps)
    solver.setInitialGuessNonzero(True)
    solver.setUp()

    def sweep():
        solver.solve(b, x)
        world.barrier()

    return world.rank, sweep, lambda: {"norm": x.norm()}


def main(kind, path, sweeps, options, pipes):
    if kind == "petsc":
        rank, sweep, facts = petsc(path, int(sweeps))
    else:
        rank, sweep, facts = tiled(path, int(sweeps), json.loads(options), kind == "ranks")

    def reply(value):
        if rank == 0:
            print(json.dumps(value), flush=True)

    reply("ready")
    # Each rank sleeps on a pipe of its own: in MPI, it would spin during the others' turns.
    with open(f"{pipes}{rank}") as orders:
        for order in orders:
            reply(facts() if order.strip() == "facts" else sweep())


if __name__ == "__main__":
    main(*sys.argv[1:])
