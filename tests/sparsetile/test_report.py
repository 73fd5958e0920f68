import json
from xml.etree import ElementTree

import pytest
from sample_loops import TINY_TILES, converge, diffuse, fresh, jacobi, mesh, system

from sparsetile import sparse_tile
from sparsetile.report import _size


def test_the_figures_of_a_tiled_plan():
    A, b, x = system()
    report = fresh(jacobi, **TINY_TILES, depth=4).plan(A, b, x, 8).report().as_dict()
    assert json.loads(json.dumps(report)) == report
    expected = {"function": "jacobi", "executor": "tiled", "threads": 3, "partitioner": "levels"}
    expected |= {"sets": [400], "depth": 4, "steps": 4, "notes": []}
    assert {name: report[name] for name in expected} == expected
    assert 3 < report["tiles"] <= report["tasks"] <= 4 * report["tiles"]
    assert 4 <= report["critical_path"] < report["tasks"]
    assert 1 < report["parallelism"] <= report["tiles"]
    assert A.data.nbytes < report["data_bytes"] < 5 * A.data.nbytes
    assert 0 < report["bytes_per_tile"] < report["data_bytes"] / 3
    assert {"renumber", "pack values", "schedule"} <= report["stages"].keys()


def test_auto_says_why():
    report = jacobi.plan(*system(), 8).report()
    assert (report.executor, report.threads, report.tiles) == ("serial", 1, 1)
    assert "too little work" in str(report)


@sparse_tile
def with_a_sort(A, b, x):
    for _ in range(3):
        x += 0.1 * (b - A @ x)
        x[(b < 0.5) & (x > 0)] = sorted(x)[0]


PLANS = {
    "tiled": lambda: jacobi.with_options(**TINY_TILES).plan(*system(), 8),
    "mesh": lambda: diffuse.with_options(**TINY_TILES).plan(*mesh(), 3),
    "tested": lambda: converge.plan(*system(), 1e-3),
    "partly plain": lambda: with_a_sort.plan(*system()),
    "empty": lambda: jacobi.plan(*system(), 0),
}


def test_what_is_not_tiled_is_named():
    (note,) = with_a_sort.with_options(executor="serial").plan(*system()).report().notes
    assert note["place"].startswith("test_report.py:")
    assert note["source"] == "x[(b < 0.5) & (x > 0)] = sorted(x)[0]"
    assert "plain Python" in note["remark"]


@pytest.mark.parametrize("name", PLANS)
def test_it_prints_in_a_terminal_and_in_a_notebook(name):
    formatters = pytest.importorskip("IPython.core.formatters")
    plan = PLANS[name]()
    for shown in (plan, plan.report()):
        assert str(shown).isascii()
        assert max(map(len, str(shown).splitlines())) <= 100
        forms, _ = formatters.DisplayFormatter().format(shown)
        assert forms["text/plain"] == str(plan.report())
        text = "".join(ElementTree.fromstring(forms["text/html"]).itertext())
        assert plan.report().reason in text
        assert all(note["source"] in text for note in plan.report().notes)


def test_sizes():
    sizes = 0, 999, 1000, 999_999, 1_234_567, 5 * 10**12
    assert [*map(_size, sizes)] == ["0 B", "999 B", "1 kB", "1 MB", "1.23 MB", "5 TB"]
