import argparse
import os
import sys
import types

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import DATA, needs_data

from sparsetile import cli, read_problem
from sparsetile.cli import iteration
from sparsetile.progress import Progress
from sparsetile.readers import read_vector


def plain_jacobi(A, b, iterations, omega=1.0):
    x, dinv = np.zeros_like(b), omega / A.diagonal()
    for _ in range(iterations):
        x += dinv * (b - A @ x)
    return x


def residual(A, b, x):
    return np.linalg.norm(b - A @ x, axis=0) / np.linalg.norm(b, axis=0)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--executor doall --threads 3",
        "--executor tiled --tile-bytes 2k --depth 4",
        "--executor tiled --tile-bytes 2KiB --partitioner orb --coords xy.txt",
    ],
)
def test_the_count_and_the_residual_are_those_of_the_written_solution(grid, shell, flags):
    run, b = shell(f"solve A.mtx --omega 0.9 --out x.npy --json {flags}"), np.ones(400)
    x, count = np.load("x.npy"), run.json["iterations"]
    assert (run.code, run.json["status"], run.json["converged"]) == (0, "converged", True)
    assert run.json["executor"] == (flags.split()[1] if flags else "serial")
    np.testing.assert_allclose(x, plain_jacobi(grid, b, count, 0.9), rtol=1e-13)
    assert run.json["residual"] == pytest.approx(residual(grid, b, x), rel=1e-9, abs=0)
    assert run.json["residual"] <= 1e-8 < residual(grid, b, plain_jacobi(grid, b, count - 3, 0.9))


@needs_data
@pytest.mark.parametrize(
    "name", ["shallow_water1.mat", "cage11.mat", "Chem97ZtZ.tar.gz", "mesh3e1.mtx"]
)
def test_converges_on_matrices_of_the_collection(tmp_path, name):
    path, out = DATA / "matrices" / name, tmp_path / "x.npy"
    assert cli.main(["solve", str(path), "--out", str(out)]) == 0
    A = read_problem(path).A
    assert residual(A, np.ones(A.shape[0]), np.load(out)) <= 1e-8


@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200, 1 + 2j])
def test_takes_right_hand_sides_from_the_file(grid, shell, scale):
    b = np.random.default_rng(0).random((400, 3)) * [1, 1e-6, 0]
    scipy.io.savemat("system.mat", {"A": grid, "b": scale * b})
    run = shell("solve system.mat --out x.mtx")
    assert run.code == 0 and "the file's, 3 columns" in run.out
    x = read_vector("x.mtx") / scale
    assert residual(grid, b[:, :2], x[:, :2]).max() < 1.001e-8 and not x[:, 2].any()


def test_solves_a_complex_system_with_a_real_right_hand_side(grid, shell):
    A, b = grid + 1j * sp.eye_array(400), np.arange(400.0)
    sp.save_npz("complex.npz", A)
    np.savetxt("b.txt", b)
    assert shell("solve complex.npz --rhs b.txt --tol 1e-12 --out x.txt").code == 0
    assert residual(A, b, read_vector("x.txt")) <= 1e-12


def test_stops_at_the_limit_and_can_be_continued(grid, shell):
    run = shell("solve A.mtx --max-iterations 37 --out x.mtx --json")
    assert (run.code, run.json["status"], run.json["iterations"]) == (1, "not converged", 37)
    assert "did not converge: after 37 iterations" in run.err
    assert shell("solve A.mtx --max-iterations 5 --x0 x.mtx --out x.mtx").code == 1
    np.testing.assert_allclose(read_vector("x.mtx"), plain_jacobi(grid, np.ones(400), 42))
    assert shell("solve A.mtx --x0 x.mtx --out x.mtx").code == 0
    assert shell("solve A.mtx --x0 x.mtx --json").json["iterations"] == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("omega", ["1.9", "1e308"])
def test_divergence_is_said_and_writes_nothing(shell, omega):
    run = shell(f"solve A.mtx --omega {omega} --out x.npy --json")
    assert (run.code, run.json["status"], run.json["out"]) == (1, "diverged", None)
    assert "diverged" in run.err and run.json["iterations"] < 100
    assert not os.path.exists("x.npy")


def test_a_residual_that_stays_level_is_checked_seldom():
    counts, args = [], argparse.Namespace(tol=1e-8, max_iterations=10_000)
    outcome = iteration.iterate(counts.append, lambda: 0.5, 100, args, Progress(quiet=True))
    assert outcome.iterations == sum(counts) == 10_000 and len(counts) < 25


def test_progress_shows_on_a_terminal_and_is_erased(shell, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown = shell("solve A.mtx").err
    assert "\riteration 64: residual" in shown and shown.endswith(" \r")
    assert shell("solve A.mtx --quiet").err == ""


def test_mpi_is_handed_over(shell, monkeypatch):
    module = types.SimpleNamespace(run=lambda args: args.max_iterations)
    monkeypatch.setitem(sys.modules, "sparsetile.cli.solve_mpi", module)
    assert shell("solve A.mtx --mpi --max-iterations 7").code == 7


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("./wide.npz", "2 x 3: Jacobi needs a square matrix"),
        ("./hole.npz", "in row 2 (counting from 1) and 1 more"),
        ("./hole.npz --method chebyshev", "try: sparsetile solve ./hole.npz --method auto"),
        ("./wide.npz --method auto", "needs a square matrix"),
        ("./nan.npz --method gmres", "a NaN or an infinity in row 3"),
        ("./graph.npz", "has no diagonal"),
        ("./nan.npz", "a NaN or an infinity in row 3"),
        ("A.mtx --rhs short.npy", "short.npy: it has shape (3,), but the matrix has 400 rows"),
        ("A.mtx --rhs inf.npy", "inf.npy holds a NaN or an infinity"),
        ("A.mtx --x0 xy.txt", "but b has shape (400,)"),
        ("A.mtx --coords short.npy", "3 points for 400 rows"),
        ("A.mtx --coords inf.npy", "must be real and finite"),
        ("A.mtx --partitioner orb", "give them with --coords"),
        # These are found before the matrix is looked for.
        ("./absent.mtx --out x.mat", "error: x.mat: a vector is written as"),
        ("./absent.mtx --out nowhere/x.mtx", "there is no folder nowhere"),
        ("./absent.mtx --out .", "names a folder"),
        ("./absent.mtx --executor fast", "unknown executor 'fast'"),
        ("./absent.mtx --partitioner best", "unknown partitioner 'best'"),
        ("./absent.mtx --method lu", "invalid choice: 'lu'"),
        ("./absent.mtx --preconditioner jacobi", "--preconditioner is for --method cg"),
        ("./absent.mtx --method cg --omega auto", "--omega is for"),
        ("./absent.mtx --method cg --preconditioner ilu", "ilu is not symmetric"),
        ("./absent.mtx --omega best", "not a positive number"),
        ("./absent.mtx --plot r.txt", "a picture's name ends in"),
        ("./absent.mtx --tol nan", "not a positive number"),
        ("./absent.mtx --threads 0", "at least 1"),
        ("./absent.mtx --depth 1.5", "not a whole number"),
        ("./absent.mtx --tile-bytes big", "not a size"),
    ],
)
def test_mistakes_get_one_line(shell, line, message):
    matrices = {
        "wide": np.ones((2, 3)),
        "hole": np.diag([1.0, 0, 1, 0]),
        "graph": 1 - np.eye(3),
        "nan": np.diag([1, 1, np.nan, 1]),
    }
    for name, dense in matrices.items():
        sp.save_npz(name, sp.csr_array(dense))
    np.save("short", np.ones(3))
    np.save("inf", np.full(400, np.inf))
    run = shell(f"solve {line}")
    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err
