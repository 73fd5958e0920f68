"""`sparsetile solve --method`. Every verdict is checked on the solution that was written."""

import json
import os

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from launcher import launch, needs_mpi
from scipy.sparse.csgraph import structural_rank
from support import DATA, needs_data

from sparsetile import read_problem
from sparsetile.cli.factors import has_transversal


def laplacian(side=20):
    return sp.csr_array(pyamg.gallery.poisson((side, side)))


def solved(shell, A, flags, b=None):
    b = np.random.default_rng(0).random(A.shape[0]) if b is None else b
    sp.save_npz("M.npz", sp.csr_array(A))
    np.save("b.npy", b)
    run = shell(f"solve M.npz --rhs b.npy --out x.npy --json {flags}")
    if run.json["status"] != "diverged":
        true = np.max(np.linalg.norm(b - A @ np.load("x.npy"), axis=0) / np.linalg.norm(b, axis=0))
        assert run.json["residual"] == pytest.approx(true, rel=1e-6, abs=1e-15)
        assert (run.code == 0) == run.json["converged"] == (true <= 1e-8)
    return run


@pytest.mark.parametrize(
    "flags",
    [
        "gauss-seidel",
        "cg",
        "cg --preconditioner none",
        "bicgstab --preconditioner jacobi",
        "gmres",
        "gmres --preconditioner ilu",
    ],
)
def test_each_method_solves_for_several_columns(shell, flags):
    b = np.random.default_rng(0).random((400, 2)) * [1, 1e-9]
    run = solved(shell, laplacian(), f"--method {flags}", b)
    method, *_, preconditioner = flags.split() * 2
    default = None if method == "gauss-seidel" else "polynomial"
    assert (run.code, run.json["method"]) == (0, method)
    assert run.json["preconditioner"] == (default if preconditioner == method else preconditioner)


def test_chebyshev_finds_its_lower_bound(shell):
    run = solved(shell, laplacian(100), "--method chebyshev")
    with_exact_bounds = np.arccosh(1e8) / np.arccosh(1 / np.cos(np.pi / 101))
    assert run.code == 0 and run.json["iterations"] < 2 * with_exact_bounds


def test_omega_auto(shell):
    A = sp.kron(laplacian(4), 1 + np.eye(4))  # the scaled matrix has eigenvalues up to 4.5
    assert solved(shell, A, "").json["status"] == "diverged"
    assert solved(shell, A, "--omega auto").code == 0
    assert 0.98 < solved(shell, laplacian(), "--omega auto").json["omega"] <= 1  # 1 is the best
    run = solved(shell, laplacian(), "--method gauss-seidel --omega auto")
    assert run.json["omega"] == pytest.approx(2 / (1 + np.sin(np.pi / 21)), rel=1e-3)
    assert run.code == 0 and run.json["iterations"] < 150


def test_the_command_that_a_failure_suggests_works(shell):
    failed = solved(shell, sp.kron(laplacian(4), 1 + np.eye(4)), "--tol 1e-9")
    run = shell(failed.err.split("Try: sparsetile ")[1])
    assert run.code == 0 and os.path.exists("x.npy")
    for words in ("symmetric, with a positive diagonal", "cg with a polynomial", "b.npy"):
        assert words in run.out


@pytest.mark.parametrize("A", [1j * laplacian(5), sp.triu(laplacian(5))], ids=["phase", "real"])
def test_cg_is_warned_of_an_unsymmetric_matrix(shell, A):
    assert "is not symmetric" in solved(shell, A, "--method cg --max-iterations 3").err


def saddle():
    B = sp.eye_array(30, 100) - sp.eye_array(30, 100, k=40)
    return sp.block_array([[laplacian(10), B.T], [B, None]])


@pytest.mark.parametrize(
    ("A", "structure", "first", "last"),
    [
        (-laplacian(), "symmetric, with a negative diagonal", "cg", "cg"),
        (laplacian() + 0.1 * sp.triu(laplacian(), 1), "not symmetric", "bicgstab", "bicgstab"),
        (saddle(), "symmetric, with 30 zeros", "cg", "cg"),
        (sp.block_diag([laplacian(5), -laplacian(6)]), "symmetric, with both signs", "cg", "cg"),
        (laplacian() - 0.05 * sp.eye_array(400), "symmetric", "cg", "bicgstab"),
        (sp.eye_array(300, k=1) + sp.eye_array(300, k=-299), "not symmetric", "bicgstab", "gmres"),
    ],
    ids=["negative", "unsymmetric", "saddle", "signs", "indefinite", "shift"],
)
def test_auto_says_what_it_saw_and_moves_on(shell, A, structure, first, last):
    run = solved(shell, A, "--method auto --max-iterations 300")
    tried = [attempt["method"] for attempt in run.json["attempts"]]
    assert run.code == 0 and run.json["structure"].startswith(structure)
    assert (tried[0], tried[-1], run.json["method"]) == (first, last, last)
    assert run.err.count("; trying ") == len(tried) - 1


def test_auto_keeps_cg_for_a_negative_matrix_without_a_preconditioner(shell):
    run = solved(shell, -laplacian(), "--method auto --preconditioner none")
    assert run.code == 0 and [each["method"] for each in run.json["attempts"]] == ["cg"]


def test_auto_admits_that_there_is_no_solution_and_draws_each_attempt(shell):
    A = sp.block_diag([laplacian(4), sp.csr_array((1, 1))])
    run = solved(shell, A, "--method auto --max-iterations 50 --plot r.svg")
    assert run.code == 1 and "no method reached --tol 1e-08" in run.err
    assert run.json["residual"] == min(each["residual"] for each in run.json["attempts"])
    with open("r.svg") as picture:
        text = picture.read()
    assert all(f"{name} with" in text for name in ("cg", "bicgstab", "gmres"))


def test_a_transversal_is_a_full_structural_rank():
    rng = np.random.default_rng(0)
    patterns = [sp.csr_array(rng.random((n, n)) < 2.5 / n) for n in rng.integers(1, 15, 100)]
    expected = [structural_rank(A) == A.shape[0] for A in patterns]
    assert [has_transversal(A.tocsc()) for A in patterns] == expected and 20 < sum(expected) < 80


@pytest.mark.filterwarnings("error")
def test_a_divergence_can_be_drawn(shell):
    assert shell("solve A.mtx --omega 1e308 --plot r.png").code == 1 and os.path.getsize("r.png")


@needs_data
@pytest.mark.parametrize("name", ["1138_bus.tar.gz", "sherman3.mat", "arc130.rua"])
def test_auto_solves_what_jacobi_cannot(shell, name):
    assert solved(shell, read_problem(DATA / "matrices" / name).A, "--method auto").code == 0


ON_RANKS = """
import sys
from sparsetile.cli import main

for number, flags in enumerate(sys.argv[1:]):
    line = f"solve M.npz --rhs b.npy --mpi --quiet --json --out {number}.npy --method {flags}"
    assert main(line.split()) == (2 if flags == "gmres" else 0)
"""


@needs_mpi
def test_on_two_ranks(grid):
    A, b = laplacian(), np.random.default_rng(0).random((400, 2))
    sp.save_npz("M.npz", A)
    np.save("b.npy", b)
    with open("script.py", "w") as script:
        script.write(ON_RANKS)
    methods = "auto", "cg --preconditioner jacobi", "chebyshev", "bicgstab", "gmres"
    done = launch(2, os.path.abspath("script.py"), *methods)
    assert done.returncode == 0, done.stderr
    first = json.JSONDecoder().raw_decode(done.stdout)[0]
    assert (first["method"], first["preconditioner"], first["ranks"]) == ("cg", "polynomial", 2)
    assert "gmres runs on one process only" in done.stderr
    for number in range(4):
        np.testing.assert_allclose(A @ np.load(f"{number}.npy"), b, atol=2e-7)
