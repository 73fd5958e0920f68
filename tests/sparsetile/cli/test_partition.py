import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from sparsetile.cli import main
from sparsetile.inspectors.partitioners import PARTITIONERS
from sparsetile.inspectors.partitioners.rectilinear import METHODS


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Partition a path of 12 vertices: the exit code, the output and the errors."""
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("path.mtx", sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(12, 12)))
    return lambda options: (main(["partition", "path.mtx", *options.split()]), *capsys.readouterr())


def test_prints_figures_and_writes_a_part_file(run):
    code, output, _ = run("--parts 3 --output path.part")
    lines = dict(line.split() for line in output.splitlines())
    assert (code, lines["cut"], lines["imbalance"]) == (0, "2", "1")
    assert float(lines["seconds"]) > 0
    assert np.loadtxt("path.part").tolist() == [0] * 4 + [1] * 4 + [2] * 4


def test_counts_the_pieces_after_each_phase(run):
    assert (
        "3 after inflate, 3 after join, 3 after fold" in run("--parts 3 --method parcubed-paper")[1]
    )


def test_takes_weights_and_coordinates_from_files(run):
    np.savetxt("w", [5] * 2 + [1] * 10)
    np.savetxt("xy", np.column_stack((np.zeros(12), np.arange(12))))
    _, output, _ = run("--parts 2 --method orb --weights w --coords xy --output p --json")
    assert json.loads(output)["imbalance"] == 1
    assert np.loadtxt("p").tolist() == [0] * 2 + [1] * 10


def test_grid_of_blocks(run):
    report = json.loads(run("--method opal --max-load 10 --json")[1])
    assert report["row_cuts"] == report["col_cuts"] == [0, 4, 8, 12]
    assert (report["parts"], report["max_load"], report["cut"]) == (3, 10, 2)


def test_help_lists_every_method(run):
    words = "".join(run("--help")[1].split())
    assert [method for method in (*PARTITIONERS, *METHODS) if method not in words] == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give --parts"),
        ("--parts 13", "cannot cut 12 vertices"),
        ("--parts 2 --method best", "unknown method 'best'"),
        ("--parts 2 --method geometric", "needs coordinates"),
        ("--parts 2 --tolerance 0.1", "--tolerance does not apply to parcubed"),
        ("--parts 2 --weights path.mtx", "weights must have shape (12,)"),
        ("--method pal --max-load 0", "no cuts can meet"),
    ],
)
def test_mistakes_get_one_line(run, options, message):
    code, _, errors = run(options)
    assert (code, errors.count("\n")) == (2, 1)
    assert message in errors
