import math

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.image import imread
from scipy.sparse.csgraph import connected_components

from sparsetile.cli import peers, timing
from sparsetile.cli import shell as generator
from sparsetile.cli.operands import stable_arguments
from sparsetile.executors import inspections
from sparsetile.progress import Progress
from sparsetile.readers import Problem
from sparsetile.solvers.loops import richardson

QUICK = "--rounds 1 --sweeps 6 --tile-bytes 20k"


def test_the_figures_follow_from_each_other(shell):
    run = shell(f"bench --size 500k {QUICK} --json")
    results = run.json["results"]
    assert (run.code, run.json["agree"], list(results)) == (0, True, ["scipy", "doall", "tiled"])
    assert run.json["tiled"]["executor"] == "tiled" and run.json["tiled"]["tiles"] > 4
    baseline = results.pop("scipy")["seconds_per_sweep"]
    for result in results.values():
        saving = baseline - result["seconds_per_sweep"]
        assert result["speed_up"] == pytest.approx(baseline / result["seconds_per_sweep"])
        repaid = math.ceil(result["inspection_seconds"] / saving) if saving > 0 else None
        assert result["break_even_sweeps"] == repaid and result["difference"] < 1e-13


def test_the_peers_do_the_work_that_they_are_timed_for(grid, shell):
    A, x, b, dinv = stable_arguments(Problem(grid))
    found = peers.peers_of(A, x, b, dinv, 5, 2)["prange"]()
    richardson.py_func(A, expected := np.zeros_like(b), b, dinv, 5)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    if peers.MklMatrix.library is not None:
        peers.MklMatrix(A).multiply(b, x)
        np.testing.assert_allclose(x, A @ b, atol=1e-12)
    printed = shell(f"bench --size 500k {QUICK} --fastmath --json").json
    scipy, prange = printed["results"]["scipy"], printed["peers"]["prange"]
    ratio = scipy["seconds_per_sweep"] / prange["seconds_per_sweep"]
    assert prange["speed_up"] == pytest.approx(ratio)
    assert printed["agree"] and "symmetric" in printed["tiled"]["layouts"][0]


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_an_mkl_that_does_not_load_is_left_out(shell, monkeypatch, tmp_path):
    monkeypatch.setattr(peers.MklMatrix, "library", tmp_path / "libmkl_rt.so")
    run = shell(f"bench A.mtx {QUICK} --json")
    assert (run.code, list(run.json["peers"])) == (0, ["prange"])
    assert "mkl is left out" in run.err


def test_prints_a_table_tunes_and_draws(shell):
    run = shell(f"bench A.mtx {QUICK} --tune --tune-seconds 0.01 --plot times.png")
    rows = [line.split() for line in run.out.split("\n\n")[1].splitlines()[1:]]
    assert rows[1][0] == "prange" and "the fastest threaded peer" in run.out
    rows = [row for row in rows if row[0] not in ("prange", "mkl")]
    assert [row[0] for row in rows] == ["scipy", "doall", "tiled", "tuned"]
    assert rows[0][2] == "1.00x" and all(len(row) == 6 for row in rows[1:])
    assert "Tuned: @sparse_tile(executor=" in run.out and "leaves out compiling" in run.out
    assert run.code == 0 and imread("times.png").std() > 0.05


def test_a_wrong_result_fails(shell, monkeypatch):
    plain = richardson.py_func

    def a_sweep_short(A, x, b, dinv, sweeps):
        plain(A, x, b, dinv, sweeps - 1)

    monkeypatch.setattr(type(richardson), "__call__", lambda _, *args: a_sweep_short(*args))
    run = shell(f"bench A.mtx {QUICK} --json")
    assert (run.code, run.json["agree"]) == (1, False)
    assert "doall and tiled differ from SciPy's" in run.err


def test_each_timed_inspection_is_a_real_one(grid, monkeypatch):
    arguments, seen, real = (*stable_arguments(Problem(grid)), 4), [], inspections.inspect
    richardson.with_options(executor="tiled")(*arguments)
    monkeypatch.setattr(inspections, "inspect", lambda *a, **k: seen.append(1) or real(*a, **k))
    timing.compare({"tiled": {"executor": "tiled"}}, arguments, 2, Progress(quiet=True))
    assert len(seen) == 2


def test_differences_do_not_hide_behind_a_nan():
    expected = np.array([4.0, np.nan, 1.0])
    assert timing.difference(np.array([4.0, np.nan, 2.0]), expected) == 0.25
    assert timing.difference(np.array([np.nan, np.nan, 1.0]), expected) == math.inf


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "dense",
    [np.zeros((3, 3)), [[2.0]], np.eye(9) - 1, [[0, 1e-320], [1e300, -1]], [[1, np.nan], [0, 1]]],
)
def test_any_square_matrix_can_be_timed(shell, dense):
    sp.save_npz("odd.npz", sp.csr_array(np.array(dense)))
    run = shell("bench odd.npz --rounds 1 --sweeps 512 --json")
    assert (run.code, run.json["agree"]) == (0, True)


def test_the_generated_matrix_is_like_a_shell():
    A = generator.shell(3_000_000).A
    assert 12 * A.nnz == pytest.approx(3_000_000, rel=0.15)
    assert {6 * (1 + neighbours) for neighbours in range(4, 9)} <= set(np.diff(A.indptr))
    assert (2 * A.diagonal() > abs(A).sum(axis=1)).all()
    assert ((A != 0) != (A.T != 0)).nnz == 0 and connected_components(A)[0] == 1


@pytest.mark.parametrize("cache", [1 << 20, 32 << 20, 256 << 20])
def test_the_generated_matrix_exceeds_the_cache(monkeypatch, cache):
    monkeypatch.setattr(generator, "last_level_cache", lambda: cache)
    assert 2 * cache < generator.default_bytes() < 10**9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A.mtx --size 1M", "either it or FILE"),
        ("--tune-seconds 3", "needs --tune"),
        ("--plot times.doc", "ends in .png"),
        ("--plot nowhere/times.png", "no folder"),
        ("--sweeps 0", "at least 1"),
        ("--sweeps 513", "more than 512"),
        ("--size 900000G", "memory"),
    ],
)
def test_mistakes_get_one_line(shell, line, message):
    run = shell(f"bench {line}")
    assert (run.code, run.err.count("\n")) == (2, 1) and message in run.err
