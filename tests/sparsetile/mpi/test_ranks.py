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
