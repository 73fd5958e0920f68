"""Planning, tuning and rebalancing change nothing that the function can reach."""

import abc
import array
import collections
import dataclasses
import enum
import functools
import gc
import io
import logging
import math
import mmap
import random
import threading
import tracemalloc
import types
import typing
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from numpy.typing import NDArray
from sample_loops import TINY_TILES, assert_as_plain, system
from scipy.linalg.blas import dscal
from scipy.sparse.linalg import aslinearoperator

from sparsetile import sparse_tile
from sparsetile.executors import inspections

GLOBAL = np.ones(4)


@sparse_tile(**TINY_TILES)
def meddle(A, b, x, thing, change):
    _ = change(thing)
    for _ in range(2):
        x += 0.1 * (b - A @ x)
        _ = change(thing)


def tried(thing, change):
    """Plan and time a function that applies `change` before its loop and in it, to the end."""
    plan = meddle.plan(*system(), thing, change)
    assert plan.report().executor == "tiled", plan.report()
    plan.rebalance()


pytestmark = pytest.mark.filterwarnings("error:a timed run")
Pair = collections.namedtuple("Pair", "x y")


class Box:
    def __init__(self, x):
        self.x = x

    def get(self):
        return self.x


class Selfish(Box):
    def __copy__(self, *_):
        return self

    __deepcopy__ = __copy__


class Slotted:
    __slots__ = ("__hidden", "unset")

    def __init__(self, x):
        self.__hidden = x

    def get(self):
        return self.__hidden


class Tupled(tuple):
    def __new__(cls, x, y):
        return super().__new__(cls, (x, y))


class Tagged(np.ndarray):
    pass


class Number(float):
    pass


class Abstract(abc.ABC, typing.Generic[typing.AnyStr]):
    @abc.abstractmethod
    def get(self): ...


class Derived(Box, Abstract[str]):
    def get(self):
        return super().get()


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    name: str
    x: object = dataclasses.field(compare=False)


class Colour(enum.Enum):
    RED = 1


def with_x(holder, x):
    holder.x = x
    return holder


def in_objects(x, dtype=object):
    table = np.zeros(3, dtype)
    (table["o"] if table.dtype.names else table)[1] = x
    return table


def nested(x):
    for _ in range(3000):
        x = ([x],)
    return x


def innermost(x):
    while type(x) is tuple:
        x = x[0][0]
    return x


def read_only(x):
    view = x.view()
    view.flags.writeable = False
    return view


def unlocked(view):
    view.flags.writeable = True
    return view


def locked(box):
    with box.lock:
        logging.getLogger("test").debug("%s", Colour.RED)
        return box.x


def decorated_closure(x):
    @sparse_tile
    def inner():
        for _ in range(1):
            x[:] += 0
        return x

    return inner


RECORD = [("f", float), ("o", object)]
HOLDERS = {
    "own copy": (Selfish, Box.get),
    "slots": (Slotted, lambda h: h.get()),
    "lock": (lambda x: types.SimpleNamespace(x=x, lock=threading.Lock()), locked),
    "uncopyable member": (lambda x: Box((x, mmap.mmap(-1, 8))), lambda h: h.x[0]),
    "object array": (in_objects, lambda h: h[1]),
    "object view": (lambda x: in_objects(x)[1:], lambda h: h[0]),
    "record array": (lambda x: in_objects(x, RECORD), lambda h: h["o"][1]),
    "record": (lambda x: in_objects(x, RECORD)[1], lambda h: h["o"]),
    "structured view": (lambda x: x.view([("f", float)]), lambda h: h["f"]),
    "array subclass": (lambda x: with_x(np.zeros(2).view(Tagged), x), lambda h: h.x),
    "masked": (lambda x: np.ma.array(x, mask=[0, 1, 0, 0]), lambda h: h.data),
    "set": (lambda x: {Box(x)}, lambda h: next(iter(h)).x),
    "frozenset": (lambda x: frozenset({Box(x)}), lambda h: next(iter(h)).x),
    "key": (lambda x: {Frozen("a", x): 1}, lambda h: [k.x for k in h if h[k]].pop()),
    "dataclass": (lambda x: Frozen("a", x), lambda h: dataclasses.replace(h, name="b").x),
    "named tuple": (lambda x: Pair(x, 0), lambda h: h._replace(y=1).x),
    "tuple subclass": (lambda x: Tupled(x, 0), lambda h: h[0]),
    "float subclass": (lambda x: with_x(Number(2), x), lambda h: h.x),
    "super": (Derived, lambda h: h.get()),
    "ordered": (lambda x: collections.OrderedDict(x=x), lambda h: h["x"]),
    "proxy": (lambda x: types.MappingProxyType({"x": x}), lambda h: h["x"]),
    "deep": (nested, innermost),
    "unlocked view": (read_only, unlocked),
    "memoryview": (memoryview, np.asarray),
    "closure": (lambda x: lambda: x, lambda h: h()),
    "default": (lambda x: lambda y=x: y, lambda h: h()),
    "cached": (lambda x: functools.cache(lambda: x), lambda h: h()),
    "decorated": (decorated_closure, lambda h: h()),
    "plan": (lambda x: decorated_closure(x).plan(), lambda h: h()),
    "method": (lambda x: Box(x).get, lambda h: h()),
    "built-in method": (lambda x: x.view, lambda h: h()),
    "slot wrapper": (lambda x: [x].__getitem__, lambda h: h(0)),
    "partial": (lambda x: functools.partial(np.asarray, x), lambda h: h()),
    "class": (lambda x: type("Config", (), {"x": x}), lambda h: h.x),
    "class of an instance": (lambda x: type("Config", (), {"x": x})(), lambda h: h.x),
    "module": (lambda x: with_x(types.ModuleType("settings"), x), lambda h: h.x),
    "operator": (lambda x: aslinearoperator(x.reshape(2, 2)), lambda h: h.A),
    "matrix attribute": (lambda x: with_x(sp.eye_array(2, format="csr"), x), lambda h: h.x),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_an_array_is_safe_wherever_it_is_held(name):
    (hold, reach), x = HOLDERS[name], np.ones(4)
    tried(hold(x), lambda holder: reach(holder).fill(0))
    assert x.all()


def test_a_global_that_a_helper_writes():
    tried(GLOBAL, lambda _: GLOBAL.fill(0))
    assert GLOBAL.all()


def test_no_copy_is_finalised(tmp_path):
    class Owner(Box):
        def __del__(self):
            (tmp_path / "released").touch()

    tried(owner := Owner(np.ones(4)), lambda owner: owner.x.fill(0))
    gc.collect()
    assert owner.x.all()
    assert not (tmp_path / "released").exists()


def test_attributes_of_classes_and_modules():
    class Counted:
        calls = 0

    @sparse_tile
    def counting(A, x, counted):
        type(counted).calls += 1
        Counted.fresh = settings.fresh = math.fresh = 1
        for _ in range(2):
            x[:] = A @ x

    settings = types.ModuleType("settings")
    counting.plan(*system()[:2], Counted()).rebalance()
    assert Counted.calls == 0
    assert not any(hasattr(each, "fresh") for each in (Counted, settings, math))


def test_buffers_and_files_in_memory(tmp_path):
    def change(buffers):
        for buffer in buffers:
            buffer[0] = 9
        buffers[0].append(1)
        buffers[-1].flush()

    mapped = np.memmap(tmp_path / "x", float, "w+", shape=4)
    tried(buffers := (bytearray(2), array.array("d", [0]), mapped), change)
    assert [buffer[0] for buffer in buffers] == [0, 0, 0]
    assert len(buffers[0]) == 2


def test_copies_overlap_as_the_originals_do():
    def change(pairs):
        for first, second in pairs:
            first[-1] += 1
            assert second[0] == first[-1]

    x, table, raw, objects = np.zeros(9), np.zeros((4, 3)), bytearray(4), np.zeros(3, object)
    pairs = [
        (x[:5], read_only(x)[4:]),
        (x, x[::-2]),
        (table[:, 1], table[-1, 1:]),
        (raw, np.frombuffer(raw, np.uint8)[3:]),
        (memoryview(raw)[:2], memoryview(raw)[1:]),
        (objects[:2], objects[1:]),
    ]
    tried(pairs, change)
    assert not any(map(np.any, (x, table, list(raw), objects)))


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_random_generators(make):
    generator = make(0)
    tried((generator, generator.random), lambda both: both[0].random() + both[1]())
    assert generator.random() == make(0).random()


@pytest.mark.parametrize("kind", ["csr", "csc", "bsr", "coo", "dia", "lil", "dok"])
@pytest.mark.parametrize("subclass", [False, True])
def test_matrices(kind, subclass):
    def change(A):
        A *= 2
        if kind in ("lil", "dok"):
            A[0, 1] = 5

    A = sp.eye_array(4, format=kind)
    A = type("Mine", (type(A),), {})(A) if subclass else A
    tried(A, change)
    assert_array_equal(A.toarray(), np.eye(4))


@pytest.mark.parametrize(
    "change",
    [
        lambda A: A.sort_indices(),
        lambda A: abs(A).max(),
        lambda A: unlocked(A.data).fill(0),
        lambda A: np.add.at(A.data, [0], 1.0),
        lambda A: dscal(2.0, A.data),
    ],
)
def test_a_lent_matrix(change):
    A = sp.csr_array(([1.0, 2.0], [1, 0], [0, 2, 2]), shape=(2, 2))
    tried(A, change)
    assert (A.indices.tolist(), A.data.tolist()) == ([1, 0], [1, 2])


@pytest.mark.parametrize(
    ("make", "use", "words"),
    [
        (io.StringIO, lambda file: print(1, file=file), "a file"),
        (lambda: iter([1]), next, "an iterator"),
        (lambda: mmap.mmap(-1, 8), np.asarray, "type mmap"),
        (lambda: weakref.ref(GLOBAL), lambda ref: ref().fill(0), "type ReferenceType"),
    ],
)
def test_what_cannot_be_copied_stops_the_trial_and_the_report_says_so(make, use, words):
    report = meddle.plan(*system(), make(), lambda thing: use(thing)).report()
    assert report.executor == "python"
    assert words in report.reason
    assert words in report.notes[0]["remark"]


def test_a_file_in_the_loop_stops_only_timed_runs():
    @sparse_tile(**TINY_TILES)
    def logged(A, b, x, file):
        for _ in range(2):
            file.write("step")
            x += 0.1 * (b - A @ x)

    plan = logged.plan(*system(), file := io.StringIO())
    assert plan.report().executor == "tiled"
    with pytest.warns(UserWarning, match="stopped at .* a file"):
        assert plan.tune(0.1)["tile_bytes"] == TINY_TILES["tile_bytes"]
    assert file.getvalue() == ""


def test_any_annotation():
    @sparse_tile
    def annotated(A: "Unknown", x: NDArray[np.float64], k: int | None = None) -> NDArray:  # noqa: F821
        def same(y: NDArray[np.float64], z: typing.Any = None) -> list[int] | None:
            return y

        x: NDArray = same(x)
        for _ in range(2):
            x = A @ x
        return x

    plan = annotated.with_options(**TINY_TILES).plan(*(args := system()[:2]))
    assert plan.report().executor == "tiled"
    assert_as_plain(annotated, *args, through=plan)


def test_a_copied_helper_gives_the_inspection_that_the_call_needs(monkeypatch):
    def column(indices, k):
        return indices[k]

    @sparse_tile(**TINY_TILES)
    def gather(indices, x, y):
        for k in range(len(y)):
            y[k] = x[column(indices, k)]

    args = np.arange(400)[::-1].copy(), np.arange(400.0), np.zeros(400)
    plan = gather.plan(*args)
    monkeypatch.delattr(inspections, "inspect")
    assert_as_plain(gather, *args, through=plan)


def test_matrices_and_what_lies_between_the_items_of_a_view_are_not_copied():
    things = sp.eye_array(10**6, format="csr"), np.zeros((100, 10**4))[:, 0]
    tried(things, len)
    tracemalloc.start()
    try:
        tried(things, len)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()
