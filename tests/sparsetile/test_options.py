import os
from dataclasses import dataclass

import numpy as np
import pytest
from sample_loops import TINY_TILES, assert_as_plain, jacobi, system

from sparsetile import sparse_tile
from sparsetile.kernels.support import limits


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tile_size", 1000),
        ("_tilings", {}),
        ("executor", "fast"),
        ("executor", None),
        ("partitioner", "best"),
        ("partitioner", None),
        ("tile_bytes", 0),
        ("tile_bytes", "1MB"),
        ("depth", -1),
        ("depth", 2.5),
        ("threads", 0),
        ("threads", True),
        ("threads", 10**6),
        ("reorder", "yes"),
        ("coords", [[0.0, np.nan]]),
        ("coords", np.zeros((2, 2, 2))),
        ("coords", "xyz"),
        ("coords", [[1, 2], [3]]),
    ],
)
def test_a_bad_option_is_refused_at_once_by_name(name, value):
    for configure in (sparse_tile, jacobi.with_options):
        with pytest.raises((TypeError, ValueError), match=name):
            configure(**{name: value})


@pytest.mark.parametrize(
    "options",
    [
        {"tile_bytes": 1},
        {"tile_bytes": 10**30},
        {"depth": 1},
        {"depth": 10**30},
        {"threads": np.int8(1)},
        {"threads": 64},
        {"threads": None, "depth": None, "tile_bytes": None},
    ],
)
def test_extreme_options(options):
    assert_as_plain(jacobi.with_options(**TINY_TILES | options), *system(), 5)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux has affinities")
def test_threads_follow_the_cpus_that_the_process_may_use(monkeypatch):
    for name in "SPARSETILE_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(limits, "_quota", lambda: limits.MOST_THREADS)
    function = jacobi.with_options(executor="doall")
    for cpus in ({0, 2, 5}, {1}):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cpus=cpus: cpus)
        assert function.plan(*system(), 2).report().threads == len(cpus)


def test_a_partitioner_of_the_user_s():
    @dataclass
    class Stripes:
        calls: int = 0

        def __call__(self, graph, parts):
            self.calls += 1
            return np.arange(graph.shape[0]) % parts

    stripes = Stripes()
    assert_as_plain(jacobi.with_options(partitioner=stripes, **TINY_TILES), *system(), 5)
    assert stripes.calls == 1


def test_coordinates():
    function = jacobi.with_options(partitioner="geometric", **TINY_TILES)
    with pytest.raises(ValueError, match="needs the option coords"):
        function(*system(), 5)
    points = np.indices((20, 20)).reshape(2, -1).T
    assert_as_plain(function.with_options(coords=points), *system(), 5)
    with pytest.raises(ValueError, match="coords"):
        function.with_options(coords=points[:-1])(*system(), 5)
