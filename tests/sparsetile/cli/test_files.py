"""What all commands share in reading and writing files, and in showing progress."""

import gzip
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sparsetile import progress, read_problem
from sparsetile.readers import assembly, headerless

CUT = "partition A.mtx --method uniform --parts 2"


@pytest.mark.parametrize(
    "line",
    [
        "solve A.mtx --out A.mtx",
        "solve A.mtx --output ./link.mtx",
        "solve A.mtx --out hard.mtx",
        "solve A.mtx --x0 A.mtx --out A.mtx",
        "solve A.mtx --rhs b.txt --out b.txt",
        "solve A.mtx --rhs b.txt --x0 b.txt --out b.txt",
        "solve A.mtx --coords xy.txt --out xy.txt",
        "solve A.mtx --x0 arrays.dat:x --out arrays.dat",
        "solve arrays.dat:A --out arrays.dat",
        "solve p --out p/p_b.mtx",
        "solve G/m --out cache/collection/mat/G/m.mat",
        "partition A.mtx --parts 2 --out A.mtx",
        "partition A.mtx --parts 2 --weights b.txt --output b.txt",
        "inspect A.mtx --plot link.png",
        "bench A.mtx --plot link.png",
    ],
)
def test_no_input_is_overwritten(grid, shell, monkeypatch, line):
    monkeypatch.setenv("SPARSETILE_CACHE_DIR", os.path.abspath("cache"))
    np.savetxt("b.txt", np.ones(400))
    scipy.io.savemat("arrays.dat", {"A": grid, "x": np.ones(400)})
    os.link("A.mtx", "hard.mtx")
    for link in ("link.mtx", "link.png"):
        os.symlink("A.mtx", link)
    for path in map(Path, ("p/p.mtx", "p/p_b.mtx", "cache/collection/mat/G/m.mat")):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("kept")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    run = shell(line)
    assert run.code == 2 and "would overwrite an input" in run.err
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}


def test_parts_are_written_as_the_suffix_says(shell):
    for name in ("p.part.2", "p.npy", "p.txt.gz", "p.mtx"):
        assert shell(f"{CUT} --out {name}").code == 0
    parts = np.repeat([0, 1], 200)
    assert Path("p.part.2").read_bytes() == gzip.decompress(Path("p.txt.gz").read_bytes())
    for found in (np.loadtxt("p.part.2"), np.load("p.npy"), scipy.io.mmread("p.mtx").ravel()):
        assert_array_equal(found, parts)
    for name, message in [("no/p", "no folder no"), ("p.vtu", "not as .vtu")]:
        assert message in shell(f"partition ./absent --parts 2 --output {name}").err


def test_coordinates_and_weights_come_in_any_vector_format(shell):
    xy = np.loadtxt("xy.txt")
    np.savetxt("xy.csv", xy, "%d", ",", header="x,y", comments="", encoding="utf-16")
    np.savez("both.npz", coords=xy, weights=np.ones(400))
    for name in ("xy.txt", "xy.csv", "both.npz"):
        line = f"partition A.mtx --parts 2 --method orb --coords {name} --weights both.npz"
        assert shell(f"{line} --out p.txt").code == 0
        parts = np.loadtxt("p.txt")
        assert any(len(set(zip(parts, side, strict=True))) == 2 for side in xy.T < 10)


def test_format_settles_a_doubt(shell):
    Path("m.csv").write_text("4,1,0\n1,4,1\n0,1,4\n")
    run = shell("solve m.csv")
    assert run.code == 2 and "--format triplets" in run.err and "--format dense" in run.err
    assert shell("solve m.csv --format dense --json").json["entries"] == 7
    assert "unknown format 'csv'" in shell("inspect ./absent --format csv").err
    assert "leave out --format" in shell("solve A.mtx --format dense").err
    assert all(name in "".join(shell("bench --help").out.split()) for name in headerless.FORMATS)


def test_a_conclusion_about_a_file_is_said(shell):
    Path("g.txt").write_text("0 1\n1 2\n2 3\n")
    line = "partition g.txt --method uniform --parts 2"
    assert "g.txt is read as an edge list, counted from 0" in shell(line).err
    assert shell(f"{line} --quiet").err == ""
    Path("g.txt").write_text("2\n1 2 3\n2 3 4\n")
    assert "g.txt is read as a METIS mesh" in shell(line).err


def test_a_guess_among_arrays_is_said(shell):
    np.savez("w.npz", x=np.ones(400), load=np.ones(400))
    assert "the array 'load' is taken" in shell("partition A.mtx --parts 2 --weights w.npz").err


@pytest.mark.parametrize(("first", "is_explained"), [(0, True), (400, True), (7, False)])
def test_a_vector_under_a_number_is_explained(shell, first, is_explained):
    np.savetxt("b.csv", [first, *np.ones(400)])
    run = shell("solve A.mtx --rhs b.csv")
    assert run.code == 2 and ("put a # before it" in run.err) == is_explained


def test_json_stays_alone_without_standard_error(shell, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert "No such file" in shell("solve ./absent --json").json["error"]
    sys.stderr.close()


def test_a_wide_sparse_right_hand_side_stays_sparse(grid, shell, monkeypatch):
    monkeypatch.setattr(assembly, "_FEW_VALUES", 1000)
    b = sp.eye_array(400, 50, format="csc")
    scipy.io.savemat("wide.mat", {"A": grid, "b": b})
    scipy.io.mmwrite("b.mtx", b)
    assert (read_problem("wide.mat").b != b).nnz == 0
    for source in ("wide.mat", "A.mtx --rhs b.mtx"):
        assert "choose some with --rhs-columns" in shell(f"solve {source}").err
        assert shell(f"solve {source} --rhs-columns 3 --out x.npy").code == 0
        assert_allclose(grid @ np.load("x.npy"), np.arange(400) == 2, atol=1e-7)
    assert "is 50" in shell("solve wide.mat --rhs-columns 50-51").err


def test_a_right_hand_side_that_is_not_needed_is_not_read(grid, shell):
    scipy.io.savemat("odd.mat", {"A": grid, "b": np.ones(7)})
    assert shell("partition odd.mat --method uniform --parts 2").code == 0


NOISY = """
import ctypes, sys
from sparsetile import cli
from sparsetile.cli import output, partition
def run(args):
    print("from Python")
    ctypes.CDLL(None).printf(b"from C")
    output.print_json({"cut": 1})
    return 0
partition.run = run
sys.exit(cli.main(["partition", "A.mtx", "--json"]))
"""


def test_json_has_standard_output_to_itself(shell):
    done = subprocess.run([sys.executable, "-c", NOISY], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == {"cut": 1}
    assert "from Python" in done.stderr and "from C" in done.stderr
    assert "standard output" in shell(f"{CUT} --out /dev/stdout --json").json["error"]


def test_writing_to_a_redirected_standard_output_keeps_what_it_held(grid):
    script = "from sparsetile.readers import write_vector as w; w('/dev/stdout', [1]); print('end')"
    Path("log").write_text("start\n")
    with open("log", "a") as log:
        subprocess.run([sys.executable, "-c", script], stdout=log, check=True)
    assert Path("log").read_text() == "start\n1\nend\n"


def test_reading_and_partitioning_show_on_a_terminal(shell, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown = shell(CUT).err
    assert "\rreading A.mtx: 0%" in shown and "\rpartitioning with uniform" in shown
    assert shell(f"{CUT} --quiet").err == ""


def test_compiling_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_TICKS", 0.001)
    with progress.Progress() as line:
        line.show("inspecting")
        numba.njit(lambda: 1)()
        time.sleep(0.01)
    shown = capsys.readouterr().err
    assert "\rinspecting: compiling" in shown and shown.endswith(" \r")
