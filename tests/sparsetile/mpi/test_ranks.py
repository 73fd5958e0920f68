"""Real ranks. `on_ranks.py` has the checks; here they are launched, and ranks are made to fail."""

import json
import textwrap
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from launcher import launch, needs_mpi
from support import ROOT

pytestmark = needs_mpi

START = """
import sys
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from sparsetile import mpi
rank = MPI.COMM_WORLD.rank
def build(comm=None):
    A = mpi.DistributedMatrix(sp.eye_array(4, format="csr")[2 * rank : 2 * rank + 2], comm=comm)
    return A.diagonal()
"""
ENDINGS = {
    "uncaught, while the other waits in its own MPI call": (
        """
        if rank == 1:
            raise OSError("the disk is full")
        MPI.COMM_WORLD.Barrier()
        """,
        ["OSError: the disk is full"],
    ),
    "an exit before anything is built": (
        """
        if rank == 0:
            sys.exit("no such matrix")
        build()
        """,
        ["no such matrix", "rank 0 has exited; rank 1 builds a matrix"],
    ),
    "a quiet end, on another communicator": (
        """
        x = build(MPI.COMM_WORLD.Dup())
        if rank == 0:
            x.sum()
        """,
        ["rank 1 has exited"],
    ),
    "an early MPI.Finalize": (
        """
        x = build()
        if rank == 0:
            x.sum()
        MPI.Finalize()
        """,
        ["rank 1 has called MPI.Finalize; rank 0 takes"],
    ),
}


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_ranks_match_one_process(ranks):
    done = launch(ranks, Path(__file__).with_name("on_ranks.py"))
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.endswith("all passed\n")


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_end_of_one_rank_ends_all(ending):
    code, messages = ENDINGS[ending]
    done = launch(2, "-c", START + textwrap.dedent(code), seconds=120)
    assert done.returncode != 0
    for message in messages:
        assert message in done.stderr


OWN_START_AND_END = """
import mpi4py
mpi4py.rc.initialize = False
import pytest, scipy.sparse as sp
from mpi4py import MPI
from sparsetile import mpi

whole = sp.eye_array(2, format="csr")
with pytest.raises(RuntimeError, match="before MPI.Init"):
    mpi.scatter(whole)
MPI.Init_thread(MPI.THREAD_FUNNELED)
if MPI.COMM_WORLD.rank:  # the first use need not be by all ranks
    assert mpi.scatter(whole, comm=MPI.COMM_SELF).nnz == 2
A = mpi.scatter(whole)
x = A.diagonal()
assert x.sum() == 2
MPI.Finalize()
assert (2 * x).local == [2]
for use in (x.sum, A.transpose, lambda: A @ x, lambda: mpi.scatter(whole)):
    with pytest.raises(RuntimeError, match="MPI.Finalize"):
        use()
"""


def test_a_program_may_start_and_end_mpi_itself():
    done = launch(2, "-c", OWN_START_AND_END, seconds=120)
    assert done.returncode == 0, done.stderr


def test_solve(tmp_path):
    rng = np.random.default_rng(0)
    A = sp.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 7], shape=(500, 500))
    b = rng.random((500, 2))
    matrix, rhs, out = (tmp_path / name for name in ("A.mtx", "b.npy", "x.npy"))
    scipy.io.mmwrite(matrix, A)
    np.save(rhs, b)
    flags = "--mpi", "--json", "--rhs", rhs, "--out", out, "--depth", 4
    done = launch(2, "-m", "sparsetile", "solve", matrix, *flags)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["status"], result["ranks"], result["halo_depth"]) == ("converged", 2, 4)
    np.testing.assert_allclose(np.load(out), np.linalg.solve(A.toarray(), b), rtol=1e-6)


def test_solve_reports_a_mistake_once(tmp_path):
    done = launch(3, "-m", "sparsetile", "solve", tmp_path / "missing.mtx", "--mpi", seconds=120)
    assert done.returncode == 2
    assert done.stderr.count("sparsetile: error:") == 1 and "missing.mtx" in done.stderr


def test_the_example_in_the_manual(tmp_path):
    example = (ROOT / "docs" / "mpi.md").read_text().split("```python")[1].split("```")[0]
    # Far from the ends, each row sums to 0.5.
    check = "assert world.rank or np.allclose(solution[100:-100], 2) and len(solution) == n\n"
    (script := tmp_path / "example.py").write_text(example + check)
    done = launch(2, script)
    assert done.returncode == 0, done.stderr


INTERRUPTED = """
import os, signal
import numpy as np, scipy.sparse as sp
from mpi4py import MPI
from sparsetile import mpi, sparse_tile

world, pressed = MPI.COMM_WORLD, []

def pressing(graph, parts):
    if not pressed:
        pressed.append(os.kill(os.getpid(), signal.SIGINT))
    return np.arange(graph.shape[0]) * parts // graph.shape[0]

@sparse_tile(executor="tiled", tile_bytes=2000, partitioner=pressing)
def halve(A, x):
    for _ in range(4):
        x[:] = A @ x

rows = 1000 * world.rank + np.arange(1000)
A = mpi.DistributedMatrix(0.5 * sp.eye_array(2000, format="csr")[rows], rows)
x, was_pressed = mpi.DistributedVector(np.ones(1000), A), False
try:
    halve(A, x)
except KeyboardInterrupt:
    was_pressed = True
assert world.allgather((was_pressed, x.local[0])) == [(True, 1 / 16)] * 2
"""


def test_ctrl_c_during_scheduling_leaves_no_rank_waiting(tmp_path):
    (script := tmp_path / "interrupted.py").write_text(INTERRUPTED)
    done = launch(2, script, seconds=120)
    assert done.returncode == 0, done.stderr
