"""One short visit to each part, for `.ci/versions` to repeat on other versions and machines."""

import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from language import never_left_to_numpy, standard
from sample_loops import TINY_TILES, assert_as_plain, diffuse, fresh, mesh, richardson, system

import sparsetile
from sparsetile import cli, solvers


def test_in_place_and_tiled():
    function = fresh(richardson)
    with never_left_to_numpy():
        assert_as_plain(function, *system(), 5)
    assert function.report().tier == "in place"
    function = fresh(richardson, **TINY_TILES)
    assert_as_plain(function, *system(), 5)
    assert (function.report().tier, function.report().executor) == ("packed", "tiled")
    assert function.plan(*system(), 5).check()


def test_an_explicit_loop_that_scatters():
    function = fresh(diffuse, strict=True, **TINY_TILES)
    assert_as_plain(function, *mesh(), 3)
    assert function.report().executor == "tiled"


def test_scipy_s_operators_are_followed():
    def power(operator, x):
        for _ in range(3):
            x = operator @ x
        return x

    A = standard("A")
    for operator in sla.aslinearoperator(A), sla.LinearOperator(A.shape, A.dot, dtype=A.dtype):
        expected = power(operator, standard("x"))
        function = sparsetile.sparse_tile(power, strict=True, **TINY_TILES)
        np.testing.assert_allclose(function(operator, standard("x")), expected)
        assert function.report().executor == "tiled"


def test_sor_is_pyamg_s():
    relaxation = pytest.importorskip("pyamg.relaxation.relaxation")
    A, b, x = system()
    A.indptr, A.indices, expected = A.indptr.astype("i4"), A.indices.astype("i4"), x.copy()
    relaxation.sor(A, expected, b, 1.3, 2)
    solvers.sor(A, x, b, 1.3, 2)
    np.testing.assert_allclose(x, expected)


def test_metis():
    pytest.importorskip("pymetis")
    two_paths = sp.block_diag([sp.eye_array(20, k=1) + sp.eye_array(20, k=-1)] * 2, "csr")
    labels = sparsetile.partition(two_paths, 2, method="metis")
    assert {tuple(set(half)) for half in labels.reshape(2, 20)} == {(0,), (1,)}


def test_mpi_can_be_imported():
    """In a process of its own, because that starts MPI."""
    pytest.importorskip("mpi4py")
    subprocess.run([sys.executable, "-c", "import sparsetile.mpi"], check=True, timeout=300)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("A.mtx", scipy.io.mmwrite),
        ("A.npz", sp.save_npz),
        ("A.mat", lambda path, A: scipy.io.savemat(path, {"A": A})),
        ("A.rua", lambda path, A: scipy.io.hb_write(path, sp.csc_array(A))),
    ],
)
def test_readers(tmp_path, name, write):
    A = system(5)[0]
    write(str(tmp_path / name), A)
    np.testing.assert_allclose(sparsetile.read_matrix(tmp_path / name).toarray(), A.toarray())


def test_a_mesh(tmp_path):
    meshio = pytest.importorskip("meshio")
    meshio.write_points_cells(tmp_path / "one.vtk", np.eye(3), {"triangle": [[0, 1, 2]]})
    assert sparsetile.read_matrix(tmp_path / "one.vtk").shape == (3, 3)


def test_a_picture(tmp_path):
    pytest.importorskip("matplotlib")
    figure = fresh(richardson, **TINY_TILES).plan(*system(), 5).plot("iterations")
    figure.savefig(tmp_path / "tiles.png")
    assert (tmp_path / "tiles.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A := system()[0])
    assert cli.main(["solve", "A.mtx", "--method", "jacobi", "--out", "x.npy", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["converged"]
    np.testing.assert_allclose(A @ np.load("x.npy"), 1, rtol=1e-6)
