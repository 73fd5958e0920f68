"""`balance`, against brute force, plain Python and its own promises."""

import importlib.util
import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

from sparsetile.inspectors.balancers import METHODS, balance
from sparsetile.inspectors.balancers.arguments import checked_problem
from sparsetile.inspectors.balancers.levelling import repaired

LIBRARIES = {
    "graph": "scotchpy",
    "repartition": "scotchpy",
    "metis": "pymetis",
    "mtkahypar": "mtkahypar",
}


def needing_library(*methods):
    def missing(method):
        return method in LIBRARIES and importlib.util.find_spec(LIBRARIES[method]) is None

    marks = {name: pytest.mark.skipif(missing(name), reason="needs an extra") for name in methods}
    return pytest.mark.parametrize("method", [pytest.param(m, marks=marks[m]) for m in methods])


every_method = needing_library(*METHODS)
levelling_methods = needing_library("refine", "graph", "repartition")
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def heaviest(loads, owner):
    return max(
        sum(load for load, p in zip(loads, owner, strict=True) if p == q) for q in set(owner)
    )


def cut(graph, owner):
    return graph.toarray()[owner[:, None] != owner].sum()


def chain(size):
    return sp.eye_array(size, k=1, format="csr")


def random_graph(rng, size, edges):
    return sp.coo_array((rng.random(edges), rng.integers(0, size, (2, edges))), (size, size))


@st.composite
def problems(draw, most_tasks, most_parts, amounts):
    size, parts = draw(st.integers(1, most_tasks)), draw(st.integers(1, most_parts))
    task = st.integers(0, size - 1)
    edges = draw(st.lists(st.tuples(task, task, amounts), max_size=3 * size))
    rows, columns, values = zip(*edges, strict=True) if edges else ([], [], [])
    graph = sp.coo_array((np.array(values, float), (rows, columns)), (size, size))
    loads = draw(st.lists(amounts, min_size=size, max_size=size))
    previous = draw(st.lists(st.integers(0, parts - 1), min_size=size, max_size=size))
    return graph, loads, parts, np.array(previous)


tiny_problems = problems(7, 3, st.integers(0, 30))


@pytest.fixture(scope="module")
def benchmark():
    spec = importlib.util.spec_from_file_location("balancing", ROOT / "benchmarks/balancing.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@seeded
@given(problems(30, 6, st.integers(1, 50)))
def test_greedy_gives_the_heaviest_task_to_the_lightest_part(problem):
    graph, loads, parts, _ = problem
    totals = [0] * parts
    for load in sorted(loads, reverse=True):
        totals[totals.index(min(totals))] += load
    owner = balance(graph, loads, parts, method="greedy")
    assert sorted(np.bincount(owner, loads, parts)) == sorted(totals)


@levelling_methods
@seeded
@given(tiny_problems)
def test_balance_is_near_the_optimum(method, problem):
    graph, loads, parts, previous = problem
    everything = np.array(list(itertools.product(range(parts), repeat=len(loads))))
    optimum = np.max([(everything == part) @ loads for part in range(parts)], axis=0).min()
    greedy = heaviest(loads, balance(graph, loads, parts, method="greedy"))
    found = heaviest(loads, balance(graph, loads, parts, previous=previous, method=method))
    assert optimum <= greedy <= 4 / 3 * optimum
    assert found <= 1.05 * greedy


@needing_library("refine", "repartition")
@seeded
@given(problems(40, 8, st.integers(1, 50)))
def test_rebalancing_never_makes_the_balance_worse(method, problem):
    graph, loads, parts, previous = problem
    owner = balance(graph, loads, parts, previous=previous, method=method)
    greedy = heaviest(loads, balance(graph, loads, parts, method="greedy"))
    assert heaviest(loads, owner) <= max(heaviest(loads, previous), 1.05 * greedy)
    if method == "refine":
        assert heaviest(loads, owner) <= heaviest(loads, previous)


@seeded
@given(problems(12, 4, st.integers(1, 9)))
def test_parts_are_named_so_that_fewest_tasks_move(problem):
    graph, loads, parts, previous = problem
    afresh = balance(graph, loads, parts, method="greedy")
    named = balance(graph, loads, parts, previous=previous, method="greedy")
    assert np.array_equal(afresh[:, None] == afresh, named[:, None] == named)
    renamings = itertools.permutations(range(parts))
    assert sum(named != previous) == min(sum(np.array(r)[afresh] != previous) for r in renamings)


def test_refine_leaves_a_balanced_assignment_alone():
    previous = np.arange(40) % 4
    assert np.array_equal(balance(chain(40), np.ones(40), 4, previous=previous), previous)


@pytest.mark.parametrize("size", [20, 2000])
def test_refine_moves_only_the_overload_and_only_at_the_boundary(size):
    previous = (np.arange(size) >= 0.7 * size).astype(int)
    owner = balance(chain(size), np.ones(size), 2, previous=previous)
    assert sum(owner != previous) <= round(0.175 * size) + 1
    assert np.bincount(owner).max() <= 1.05 * size / 2
    assert cut(chain(size), owner) <= (1 if size == 20 else 4)


def test_refine_swaps_when_no_move_fits():
    loads = [6, 6, 4, 4]
    owner = balance(chain(4), loads, 2, previous=[0, 0, 1, 1])
    assert heaviest(loads, owner) == 10


def test_repair_separates_heavy_tasks_that_fit_in_no_other_part():
    loads = np.array([5, 5] + [1] * 14)
    start = np.array([0, 0] + [1] * 7 + [2] * 7)
    problem, _ = checked_problem(chain(16), loads, 3, None)
    owner = repaired(problem, start)
    assert list(np.bincount(owner, loads)) == [8, 8, 8]
    assert sum(owner != start) == 5


@needing_library("graph", "repartition", "metis", "mtkahypar")
def test_hidden_clusters_are_found(method):
    rng = np.random.default_rng(0)
    cluster = rng.permutation(np.arange(48) % 6)
    graph = sp.csr_array(100.0 * (cluster[:, None] == cluster)) + chain(48)
    owner = balance(graph, np.ones(48), 6, previous=np.zeros(48, int), method=method)
    assert np.array_equal(owner[:, None] == owner, cluster[:, None] == cluster)


@needing_library("graph")
def test_small_cuts_are_close_to_brute_force(method):
    rng = np.random.default_rng(1)
    halves = [np.isin(np.arange(10), half) for half in itertools.combinations(range(10), 5)]
    found = optimum = 0
    for _ in range(10):
        graph = random_graph(rng, 10, 30)
        found += cut(graph, balance(graph, np.ones(10), 2, method=method))
        optimum += min(cut(graph, half) for half in halves)
    assert optimum * (1 - 1e-12) <= found <= 1.05 * optimum


@needing_library("graph")
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(("name", "most_bytes"), [("near-neighbour", 0.5), ("4-D stencil", 0.68)])
def test_skewed_task_graphs(benchmark, name, most_bytes, clustered, method):
    rng, graph = np.random.default_rng(100), benchmark.GRAPHS[name]
    loads = benchmark.skewed_loads(rng, clustered)
    assert loads.max() == pytest.approx(5 * loads.mean())
    previous = balance(graph, loads, 256, method=method)
    greedy_bytes = cut(graph, balance(graph, loads, 256, method="greedy"))
    assert np.bincount(previous, loads).max() <= 1.05 * loads.sum() / 256
    assert cut(graph, previous) <= most_bytes * greedy_bytes

    loads = benchmark.drifted(rng, loads)
    afresh = balance(graph, loads, 256, previous=previous, method=method)
    for gentle in "repartition", "refine":
        owner = balance(graph, loads, 256, previous=previous, method=gentle)
        assert np.bincount(owner, loads).max() <= 1.05 * loads.sum() / 256
        assert sum(owner != previous) <= sum(afresh != previous) / 5
        assert cut(graph, owner) <= most_bytes * greedy_bytes


@every_method
@settings(seeded, max_examples=40)
@given(problems(24, 30, st.sampled_from([0.0, 5e-324, 1e-9, 1.0, 3.0, 1e12, 1.7e308])))
def test_extreme_input_gives_a_valid_answer_and_is_left_untouched(method, problem):
    graph, loads, parts, previous = problem
    loads = np.array(loads)
    arrays = graph.data, graph.row, graph.col, loads, previous
    copies = [array.copy() for array in arrays]
    owner = balance(graph, loads, parts, previous=previous, method=method)
    assert owner.shape == loads.shape and owner.dtype == np.int64
    assert owner.min() >= 0 and owner.max() < parts
    assert not np.shares_memory(owner, previous)
    assert all(map(np.array_equal, arrays, copies))


@every_method
@pytest.mark.parametrize(
    ("graph", "loads", "parts", "sizes"),
    [
        (sp.csr_array((0, 0)), [], 3, []),
        (sp.csr_array((6, 6)), [1] * 6, 3, [2, 2, 2]),
        (sp.eye_array(6), [1] * 6, 3, [2, 2, 2]),
        (chain(6), [1] * 6, 1, [6]),
        (chain(3), [1] * 3, 10**15, [1, 1, 1]),
        (chain(6), [0] * 6, 2, [3, 3]),
        (chain(6), [1e308] * 6, 2, [3, 3]),
    ],
    ids=["no tasks", "no edges", "self-loops", "one part", "spare parts", "idle", "huge"],
)
def test_degenerate_input_is_balanced_quietly(method, graph, loads, parts, sizes, capfd):
    owner = balance(graph, loads, parts, previous=[parts - 1] * len(loads), method=method)
    assert list(np.unique(owner, return_counts=True)[1]) == sizes
    assert capfd.readouterr() == ("", "")


@every_method
def test_the_answer_ignores_format_direction_units_and_thread(method):
    rng = np.random.default_rng(2)
    graph, loads = random_graph(rng, 60, 200).tocsr(), rng.random(60)
    previous = rng.integers(0, 5, 60)
    forms = [graph, graph.T, sp.lil_matrix(graph), graph * 1024, graph + sp.eye_array(60)]

    def solve(form, unit=64.0):
        return balance(form, loads * unit, 5, previous=previous, method=method)

    expected = solve(graph, 1.0)
    with ThreadPoolExecutor(2) as pool:
        assert all(np.array_equal(owner, expected) for owner in pool.map(solve, forms))


def damaged(name, position, value):
    graph = chain(3)
    getattr(graph, name)[position] = value
    return graph


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"graph": np.eye(3)}, TypeError, "SciPy sparse matrix"),
        ({"graph": sp.csr_array((3, 4))}, ValueError, "square"),
        ({"graph": -chain(3)}, ValueError, "bytes in graph must be finite and not negative"),
        ({"graph": chain(3) * 1j}, TypeError, "real numbers"),
        ({"graph": damaged("indices", 0, 99)}, ValueError, "not a valid sparse matrix"),
        ({"graph": damaged("indptr", 1, 10**6)}, ValueError, "not a valid sparse matrix"),
        ({"loads": [1, 1]}, ValueError, "each of the 3 tasks"),
        ({"loads": [1, np.nan, 1]}, ValueError, "loads must be finite"),
        ({"loads": [1, -1, 1]}, ValueError, "not negative"),
        ({"loads": ["a", "b", "c"]}, TypeError, "real numbers"),
        ({"parts": 0}, ValueError, "at least 1"),
        ({"parts": 2.0}, TypeError, "integer"),
        ({"previous": [0, 1]}, ValueError, "each of the 3 tasks"),
        ({"previous": [0, 1, 2]}, ValueError, r"previous\[2\] is 2"),
        ({"previous": [0.0, 1.0, 1.0]}, TypeError, "integers"),
        ({"method": "best"}, ValueError, "choose from greedy"),
        ({"method": "repartition"}, ValueError, "needs previous"),
    ],
)
def test_bad_input_names_the_cause(change, error, message):
    with pytest.raises(error, match=message):
        balance(**{"graph": chain(3), "loads": [1, 1, 1], "parts": 2} | change)


@pytest.mark.parametrize("method", LIBRARIES)
def test_only_library_methods_need_an_extra(method, monkeypatch):
    for library in LIBRARIES.values():
        monkeypatch.setitem(sys.modules, library, None)
    arguments = {"graph": chain(4), "loads": [1] * 4, "parts": 2, "previous": [0] * 4}
    assert list(np.bincount(balance(**arguments))) == [2, 2]
    with pytest.raises(ImportError, match="pip install"):
        balance(**arguments, method=method)


def test_importing_loads_no_method_and_no_library():
    names = {f"sparsetile.inspectors.balancers.{module}" for module in METHODS.values()}
    script = "import sys, sparsetile.inspectors.balancers; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not (names | set(LIBRARIES.values())) & set(loaded)


def test_a_graph_whose_index_arrays_differ_in_type():
    graph = sp.eye_array(8, format="csr")
    graph.indptr = graph.indptr.astype(np.int64)
    assert np.bincount(balance(graph, np.ones(8), 2)).tolist() == [4, 4]
