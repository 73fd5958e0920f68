"""The examples of the loop language give the right numbers, and are tiled."""

import functools
import runpy

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import ROOT

TILED = {"executor": "tiled", "tile_bytes": 4000, "threads": 2}


@functools.cache
def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def untiled_lines(function, *arguments):
    plan = function.with_options(**TILED).plan(*arguments)
    report = plan.report()
    assert plan.check()
    assert report.tiles > 1
    return [note["source"] for note in report.notes if "run ahead" not in note["remark"]]


@pytest.mark.parametrize(
    ("name", "sizes", "expected"),
    [
        ("two_sweeps", [30], "from 0.375 in the corners to 0.5 inside"),
        ("solve_to_tolerance", [100], "141 sweeps"),
        ("unstructured_mesh", [40, 100], "mass 0.0201054692"),
        ("molecular_dynamics", [5], "total -5.641"),
        ("pagerank", [2000], "add up to 1.000000000"),
        ("multigrid", [12], "accelerated  8 cycles"),
    ],
)
def test_what_it_prints(name, sizes, expected, capsys):
    example(name)["main"](*sizes)
    assert expected in capsys.readouterr().out


def test_two_sweeps():
    two_sweeps, problem = (example("two_sweeps")[name] for name in ("two_sweeps", "problem"))
    arguments = A, _, _, u, v = problem(30)
    assert untiled_lines(two_sweeps, *arguments) == []
    two_sweeps.with_options(**TILED)(*arguments)
    neighbours = np.diff(A.indptr) - 1
    assert_allclose(v, 1 / 4)
    assert_allclose(u, 1 / 4 + neighbours / 16)


def test_the_solve_stops_where_the_plain_loop_does():
    solve, problem = (example("solve_to_tolerance")[name] for name in ("solve", "problem"))
    A, b, exact = problem(30)
    x, plain_x = np.zeros(900), np.zeros(900)
    assert untiled_lines(solve, A, b, x, 1e-8) == []
    history = solve.with_options(**TILED)(A, b, x, 1e-8)
    assert_allclose(history, solve.py_func(A, b, plain_x, 1e-8), rtol=1e-6)
    assert history[-1] < 1e-8 * np.linalg.norm(b) <= history[-2]
    assert_allclose(x, plain_x, atol=1e-13)
    assert_allclose(x, exact, atol=1e-7)


def test_the_dye_is_conserved_stays_within_its_bounds_and_follows_the_vortex():
    names = example("unstructured_mesh")
    mesh, transport = names["mesh_of"](30), names["transport"]
    arguments = *_, dye, _, dt = names["problem"](mesh)
    start = dye.copy()
    assert mesh.area.sum() == pytest.approx(1)
    assert untiled_lines(transport, *arguments, 60) == []
    transport.with_options(**TILED)(*arguments, 60)

    shape, edges = (len(mesh.sides), len(dye)), np.arange(len(mesh.sides))
    left, right = (sp.csr_array((np.ones(shape[0]), (edges, s)), shape) for s in mesh.sides.T)
    flux = left * (mesh.flow.clip(0) + mesh.conductance)[:, None]
    flux -= right * ((-mesh.flow).clip(0) + mesh.conductance)[:, None]
    expected = start.copy()
    for _ in range(60):
        expected += dt / mesh.area * ((right - left).T @ (flux @ expected))
    assert_allclose(dye, expected, atol=1e-13)
    assert mesh.area @ dye == pytest.approx(mesh.area @ start, rel=1e-13)
    assert 0 <= dye.min() < dye.max() < start.max()
    assert (mesh.area * dye) @ mesh.centres[:, 0] / (mesh.area @ dye) > 0.6


def test_molecular_dynamics_keeps_energy_and_momentum_and_misses_no_pair():
    names = example("molecular_dynamics")
    state = position, velocity, force, box = names["crystal"](5)
    simulate, energies = names["simulate"], names["energies"]
    (line,) = untiled_lines(simulate, *state, 0.002, 40)
    assert line.startswith("return KDTree")
    before = energies(position, velocity, box)
    simulate.with_options(**TILED)(*state, 0.002, 40)
    after = energies(position, velocity, box)
    assert after[0] < 0.6 * before[0]
    assert sum(after) == pytest.approx(sum(before), abs=1e-3)
    assert_allclose(velocity.sum(axis=0), 0, atol=1e-10)

    offsets = position[:, None] - position
    offsets -= box * np.round(offsets / box)
    distance = np.linalg.norm(offsets, axis=2) + np.diag(np.full(len(position), np.inf))
    push = (48 * distance**-14 - 24 * distance**-8) * (distance < names["CUTOFF"])
    assert_allclose(force, (push[..., None] * offsets).sum(axis=1), atol=1e-9)


def test_pagerank_solves_the_google_matrix():
    pagerank, links = example("pagerank")["pagerank"], example("pagerank")["random_web"](600)
    assert untiled_lines(pagerank, links) == []
    rank, iterations = pagerank.with_options(**TILED)(links)
    surfing = links.toarray()
    surfing[surfing.sum(axis=1) == 0] = 1
    surfing /= surfing.sum(axis=1, keepdims=True)
    expected = np.linalg.solve(np.eye(600) - 0.85 * surfing.T, np.full(600, 0.15 / 600))
    assert_allclose(rank, expected, atol=1e-10)
    assert iterations == pagerank.py_func(links)[1]


def test_multigrid_takes_the_same_cycles():
    A, b, results = example("multigrid")["compare"](12)
    (_, before, _), (x, after, _) = results.values()
    assert_allclose(after, before, rtol=1e-5)
    assert np.linalg.norm(b - A @ x) < 1e-8 * np.linalg.norm(b)
