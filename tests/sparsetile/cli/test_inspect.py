import sys
from pathlib import Path

import pytest

from sparsetile.plan import Plan

TILED = "inspect A.mtx --executor tiled --tile-bytes 4k --depth 3"


def test_the_flags_reach_the_plan(shell):
    run = shell(f"{TILED} --partitioner parcubed --threads 3 --check --code --json")
    expected = {"rows": 400, "partitioner": "parcubed", "threads": 3, "depth": 3, "check": True}
    assert run.code == 0 and {key: run.json[key] for key in expected} == expected
    assert run.json["function"] == "jacobi"
    assert run.json["tiles"] > 3 and "def " in run.json["code"]


def test_says_how_to_see_tiles_on_a_small_matrix(shell):
    assert "add --executor tiled" in shell("inspect A.mtx").out
    assert "add --executor tiled" not in shell(TILED).out


def test_a_graph_needs_no_diagonal(shell):
    Path("ring.graph").write_text("4 4\n2 4\n1 3\n2 4\n1 3\n")
    run = shell("inspect ring.graph --check")
    assert run.code == 0 and "4 rows, 8 entries" in run.out and "keeps every" in run.out


def test_a_failed_check_has_its_exit_code(shell, monkeypatch):
    def check(plan):
        raise AssertionError("task 3 runs too early")

    monkeypatch.setattr(Plan, "check", check)
    run = shell(f"{TILED} --check --json")
    assert (run.code, run.json["check"]) == (1, False) and "task 3 runs too early" in run.err


@pytest.mark.parametrize(
    ("name", "mark"), [("t.PNG", b"PNG"), ("t.svg", b"<svg"), ("t.pdf", b"PDF")]
)
def test_writes_the_format_of_the_suffix(shell, name, mark):
    assert shell(f"{TILED} --coords xy.txt --panels mesh --plot {name}").code == 0
    assert mark in Path(name).read_bytes()[:300]


def test_names_the_extra_that_draws(shell, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    run = shell("inspect ./absent.mtx --plot t.png")
    assert run.code == 2 and ".[plot]" in run.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("./absent.mtx --panels graph", "needs --plot"),
        ("./absent.mtx --panels graph,dag --plot t.png", "unknown panel 'dag'"),
        ("A.mtx --panels mesh --plot t.png", "give them with --coords"),
    ],
)
def test_mistakes_get_one_line(shell, line, message):
    run = shell(f"inspect {line}")
    assert (run.code, run.err.count("\n")) == (2, 1) and message in run.err
    assert not Path("t.png").exists()
