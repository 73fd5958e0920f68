"""The decorator works wherever a function can be defined, and keeps Python's rules of scope."""

from __future__ import annotations

import subprocess
import sys
from typing import TYPE_CHECKING

import numba
import numpy as np
import pytest
from language import compare, program, standard

from sparsetile import TilingError, sparse_tile

if TYPE_CHECKING:
    from numpy.typing import NDArray

SWEEPS_DONE = 0
CELL = """\
@sparse_tile
def power(A, x):
    for _ in range(3):
        x = A @ x
    return x
"""


def cubed(x):
    A = standard("A")
    return A @ (A @ (A @ x))


def test_closures_and_globals():
    A, calls = standard("A"), 0

    @sparse_tile
    def power(x: NDArray, /, *, times=3):
        global SWEEPS_DONE
        nonlocal calls

        def unused(y: NDArray): ...

        for _ in range(times):
            x: NDArray = A @ x
            calls += 1
            SWEEPS_DONE += 1
        return x

    before = SWEEPS_DONE
    np.testing.assert_allclose(power(standard("x")), cubed(standard("x")))
    A = 2 * A
    np.testing.assert_allclose(power(standard("x")), 8 * cubed(standard("x")))
    assert calls == SWEEPS_DONE - before == 6


class Base:
    def times(self):
        return 3


class Power(Base):
    def __init__(self):
        self.__matrix, self.x = standard("A"), standard("x")

    @property
    def size(self):
        return np.abs(self.x).max()

    @sparse_tile
    def run(self):
        sizes = []
        for _ in range(super().times()):
            self.x[:] = self.__matrix @ self.x
            sizes.append(self.size)
        return sizes

    def bind_private_names(self):
        import math as __math

        class __Box:
            size = 2

        for _ in range(3):
            self.x[:] = self.__matrix @ self.x
        match {1: 2}:
            case {**__rest}:
                return __math.pi, __Box.size, __rest


def test_private_names_of_imports_classes_and_patterns():
    assert sparse_tile(Power.bind_private_names)(Power()) == Power().bind_private_names()


def test_methods_private_names_and_properties():
    first, second = Power(), Power()
    np.testing.assert_allclose(first.run(), second.run.py_func())
    np.testing.assert_allclose(first.x, cubed(standard("x")))


def test_recursion():
    @sparse_tile
    def power(A, x, times):
        for _ in range(min(times, 1)):
            x = power(A, A @ x, times - 1)
        return x

    np.testing.assert_allclose(power(standard("A"), standard("x"), 3), cubed(standard("x")))


@program
def test_shadowed_built_ins(A, x):
    abs, sum = np.negative, np.max
    for _ in range(2):
        x = abs(A @ x) / sum(x)
    return x


@program
def test_a_generator_s_variable_is_its_own(indptr, data, y):
    k = 7
    for i in range(len(y)):
        y[i] = sum(data[k] for k in range(indptr[i], indptr[i + 1])) + k
    return i, k


def test_helpers_that_numba_has_compiled():
    @numba.njit
    def limited(value, bound=1.0):
        return min(value, bound)

    def limit(order, u, y):
        for i in numba.prange(len(y)):
            y[i] = limited(u[order[i]])

    compare(limit)


def test_ipython(tmp_path):
    pytest.importorskip("IPython")
    setup = "from sparsetile import sparse_tile\nimport numpy as np, scipy.sparse as sp"
    use = "print(power(2 * sp.eye_array(3, format='csr'), np.ones(3)))"
    script = f"""\
from IPython.core.interactiveshell import InteractiveShell
shell = InteractiveShell.instance(ipython_dir={str(tmp_path)!r})
for cell in {[setup, CELL, use]!r}:
    shell.run_cell(cell, store_history=True).raise_error()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "[8. 8. 8.]" in done.stdout, done.stdout + done.stderr


def test_no_source():
    with pytest.raises(TilingError, match=r"source of power cannot be found(.|\n)*in a file"):
        exec(compile(CELL, "<nowhere>", "exec"), {"sparse_tile": sparse_tile})


def test_a_file_that_has_changed(tmp_path):
    path, namespace = tmp_path / "edited.py", {"sparse_tile": lambda function: function}
    exec(compile(CELL, path, "exec"), namespace)
    path.write_text("def other():\n    pass\n")
    with pytest.raises(TilingError, match="no longer holds"):
        sparse_tile(namespace["power"])


def test_a_helper_whose_file_has_changed_is_not_read_from_it(tmp_path):
    path, namespace = tmp_path / "helper.py", {}
    exec(compile(text := "def scaled(v):\n    return 2 * v\n", path, "exec"), namespace)
    path.write_text(text.replace("2", "3"))

    def apply(A, x, y, scaled):
        for _ in range(2):
            x[:] = scaled(A @ x)
            for i in range(len(x)):
                y[i] = scaled(x[i])

    compare(apply, scaled=namespace["scaled"], untiled="edited")
