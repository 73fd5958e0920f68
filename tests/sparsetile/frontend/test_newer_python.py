"""What Python 3.12 and 3.13 changed: syntax, inlined comprehensions, and `locals()`."""

import importlib
import sys

import pytest
from language import compare, program

from sparsetile import TilingError

if sys.version_info >= (3, 12):
    NEW = importlib.import_module("python312")
    TILED, WITH_PLAIN_PYTHON = NEW.TILED, NEW.WITH_PLAIN_PYTHON
else:
    TILED = WITH_PLAIN_PYTHON = []

count = 3


@pytest.mark.parametrize("function", TILED)
def test_new_syntax_is_tiled(function):
    compare(function)


@pytest.mark.parametrize("function", WITH_PLAIN_PYTHON)
def test_new_syntax_that_needs_plain_python(function):
    compare(function, untiled=None)


@pytest.mark.skipif(not TILED, reason="it needs Python 3.12")
def test_an_alias_cannot_read_the_temporary_of_an_explicit_loop():
    with pytest.raises(TilingError, match=r"`total` is set by the iterations, and used after"):
        compare(NEW.an_alias_of_a_temporary)


def power(A, x):
    tables = {count: 0 for count in "ab"}, {count for count in "ab"}, [count for count in "ab"]  # noqa: C416, C420
    for _ in range(count):
        x = A @ x
    return x, tables


def test_a_comprehension_hides_no_global():
    compare(power)


def power_with_closures(A, x):
    later = [lambda: count for count in range(2)]  # noqa: B023
    for _ in range(count):
        x = A @ x
    return x, later[0]()


@program(untiled=None)
def test_nor_in_a_callee(A, x, log):
    x, _ = power(A, x)
    for _ in range(2):
        x, tables = power(A, x)
        x, last = power_with_closures(A, x)
        log.append((tables, last))
    return x


def test_nor_a_free_variable_or_a_built_in():
    sweeps = 2

    def function(A, x):
        before = [(sweeps, range) for sweeps, range in [(7, 8)]]
        for _ in range(sweeps):
            x = A @ x
        return x, before, sweeps

    compare(function)


@program(untiled=None)
def test_nor_a_variable_of_the_function(A, x, log):
    for k in range(3):
        x = A @ x
        log.append([[k + j for k in range(j)] for j in range(k + 1)])
        log.append([lambda: k for k in range(5)][0]())  # noqa: B023, RUF015
        log.append([(last := k * count) for k in range(2)])
        log.append([count for count in range(k)] + [count, k])  # noqa: C416
    return x, k, last


@program(untiled="a global name")
def test_a_global_that_a_comprehension_names_can_be_set(A, x):
    global latest
    before = [latest + 1 for latest in range(2)]
    for step in range(3):
        x = A @ x
        latest = step
    return x, before, globals()["latest"]


@program(untiled=None)
def test_locals_has_the_function_s_variables_and_no_others(A, x, log):
    unnamed = 5
    log.append(sorted(locals()))
    for step in range(2):
        x = A @ x
        log.append((sorted(vars()), dir(), eval("unnamed + step"), locals()["x"].copy()))
        log.append([eval("k") for k in range(step + 1)])
    return x, sorted(locals())


@program(untiled=None)
def test_writes_through_the_frame(A, x, log):
    """Only since Python 3.13 does `f_locals` set a variable. `locals()` and `exec` never do."""
    limit = 1
    for step in range(3):
        x = A @ x
        locals()["limit"] = -1
        exec("limit = -2")
        log.append(limit)
        sys._getframe().f_locals["limit"] = step
        log.append(limit)
    return x


def doubled_in_its_frame(A, x):
    factor = 1
    for _ in range(2):
        x = A @ x
        sys._getframe().f_locals["factor"] = 2 * factor
    return x, factor, sorted(locals())


@program(untiled=None)
def test_a_callee_that_looks_at_its_frame(A, x, log):
    log.append(doubled_in_its_frame(A, x))
    for _ in range(2):
        log.append(doubled_in_its_frame(A, A @ x))


@program
def test_a_scalar_takes_the_dtype_of_an_array(A, x, c):
    """As in `minres` of SciPy 1.18, which only newer Pythons get."""
    narrow = c.astype("float32").dtype
    for k in range(3):
        x = A @ x
        last = c[k].astype(narrow)
    return x, last
