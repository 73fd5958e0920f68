import copy
import inspect
import pickle

import numba
import pytest
from sample_loops import TINY_TILES, assert_as_plain, assert_close, jacobi, richardson, system

from sparsetile import TilingError, sparse_tile


class Smoother:
    def __init__(self):
        self.A, self.b, self.x = system()

    @sparse_tile(**TINY_TILES)
    def smooth(self, sweeps=3):
        """Some sweeps."""
        for _ in range(sweeps):
            self.x += 0.1 * (self.b - self.A @ self.x)
        return self.x

    @staticmethod
    @sparse_tile
    def apply(A, x):
        return A @ x

    @classmethod
    @sparse_tile
    def named(cls, A, x):
        return cls.__name__, A @ x


def undecorated(A, x):
    return A @ x


def test_it_looks_like_the_function():
    assert (jacobi.__name__, jacobi.__module__) == ("jacobi", "sample_loops")
    assert str(inspect.signature(jacobi)) == "(A, b, x, sweeps, omega=1.0)"
    assert inspect.isfunction(jacobi.py_func)
    assert repr(jacobi) == "<sparse_tile jacobi>"
    assert Smoother().smooth.__doc__ == "Some sweeps."
    assert str(inspect.signature(Smoother().smooth)) == "(sweeps=3)"


def test_keywords_and_defaults():
    A, b, x = system()
    expected = jacobi.py_func(A, b, x.copy(), 3, 0.5)
    assert_close(jacobi(omega=0.5, sweeps=3, x=x.copy(), b=b, A=A), expected)
    assert_close(jacobi.plan(A, b, x=x, sweeps=1)(A, b, x, omega=0.5, sweeps=3), expected)
    with pytest.raises(TypeError, match=r"jacobi\(\) missing 1 required positional argument"):
        jacobi(A, b, x)


def test_methods():
    A, b, x = system()
    expected = richardson.py_func(A, b, x.copy(), 3)
    assert_close(Smoother().smooth(), expected)
    assert_close(Smoother.smooth(Smoother()), expected)
    assert_close(Smoother().smooth.py_func(), expected)
    assert_close(Smoother().smooth.with_options(executor="serial")(), expected)
    plan = Smoother().smooth.plan()
    assert plan.report().executor == "tiled"
    assert_close(plan(), expected)
    assert_close(Smoother().apply(A, x), A @ x)
    assert Smoother.named(A, x)[0] == Smoother().named(A, x)[0] == "Smoother"


def test_with_options_adds_to_the_options_and_leaves_the_original():
    tiled = jacobi.with_options(**TINY_TILES)
    shallow, args = tiled.with_options(depth=2).plan(*system(), 8).report(), (*system(), 8)
    assert (shallow.executor, shallow.threads, shallow.depth) == ("tiled", 3, 2)
    assert tiled.plan(*args).report().depth == 8
    assert jacobi.plan(*args).report().executor == "serial"


def test_it_takes_the_function_out_of_numba_s_decorator_or_its_own():
    for decorated in (numba.njit(richardson.py_func), richardson):
        assert_as_plain(sparse_tile(decorated), *system(), 3)


@pytest.mark.parametrize("wrong", ["tiled", 3, len, Smoother])
def test_it_decorates_only_functions(wrong):
    with pytest.raises(TypeError, match="decorates a function"):
        sparse_tile(wrong)


def restored(value):
    return pickle.loads(pickle.dumps(value))


def test_pickling():
    A, b, x = system()
    twin = restored(jacobi.with_options(**TINY_TILES))
    assert twin.py_func is jacobi.py_func
    assert twin.plan(A, b, x, 3).report().threads == 3
    assert_close(restored(sparse_tile(undecorated))(A, x), A @ x)
    assert_close(restored(Smoother().smooth)(), Smoother().smooth())
    assert_close(restored(Smoother.apply)(A, x), A @ x)


def test_a_local_function_can_be_copied_but_not_pickled():
    @sparse_tile
    def local(A, x):
        return A @ x

    assert_as_plain(copy.deepcopy(local), *system()[:2])
    with pytest.raises(pickle.PicklingError, match="local"):
        pickle.dumps(local)


def test_a_tiling_error_crosses_processes():
    error = restored(TilingError("why", "how", "loop.py", 3, "x = y"))
    assert str(error) == "loop.py, line 3: why\n    x = y\nInstead: how"
