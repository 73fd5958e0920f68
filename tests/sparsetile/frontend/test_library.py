"""Every spelling in the library's table, in all three places, against plain NumPy.

The calls are made from the definitions' signatures, so a new entry is tested without a change here.
"""

import inspect
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from language import TILED, assert_same, compare, outcome, standard
from launcher import launch, needs_mpi
from programs import function_of

from sparsetile import sparse_tile
from sparsetile.frontend import library

# What a required parameter gets, by its name. Any other gets an array.
ARGUMENTS = {"dtype": "np.complex128", "a_min": "1", "a_max": "2.5", "test": "{a} != 1"}
WITH_OPTIONS = [
    *(f"np.linalg.norm({{a}}, {order})" for order in ("None", "1", "2", "ord=np.inf")),
    "np.clip({a}, 1, None)",
    "np.isclose({a}, {b}, atol=0.9)",
    "np.allclose({a}, {b}, 0.1, 9.0)",
    "np.ones_like({a}, dtype=np.int32)",
]
DTYPES = np.float64, np.int32, np.complex128


def call_of(spelling):
    """The text of a call, with {a} and {b} for its arrays."""
    _, *parameters = inspect.signature(library.ENTRIES[spelling].definition).parameters.values()
    names = [
        p.name for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    arrays = iter(["{a}", *["{b}"] * len(names)])
    args = [ARGUMENTS.get(name) or next(arrays) for name in names]
    if library.METHODS.get(spelling.__name__) is spelling:
        return f"{args[0]}.{spelling.__name__}({', '.join(args[1:])})"
    text = f"np{spelling.__module__.removeprefix('numpy')}.{spelling.__name__}({', '.join(args)})"
    return f"np.zeros_like({text})" if spelling is np.empty_like else text


CALLS = [*map(call_of, library.ENTRIES), *WITH_OPTIONS]


def data_for(call):
    """Pairs of vectors, of each type for which NumPy has the function and needs no order."""
    x, u = 3 * standard("x") - 1.5, 3 * standard("u") - 1.5
    for dtype in DTYPES:
        a, b = (
            (v + 1j * w if dtype is np.complex128 else v).astype(dtype) for v, w in [(x, u), (u, x)]
        )
        if dtype is not np.complex128 or not needs_real_numbers(call):
            yield a, b


def needs_real_numbers(call):
    """Whether NumPy refuses complex numbers, or compares them."""

    class Unordered(np.ndarray):
        def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
            if ufunc.__name__ in ("maximum", "minimum", "clip") and self.dtype.kind == "c":
                raise TypeError
            return getattr(ufunc, method)(*(np.asarray(each) for each in inputs), **keywords)

    try:
        evaluated(call, *[np.ones(3, complex).view(Unordered)] * 2)
    except TypeError:
        return True
    return False


def evaluated(call, a, b):
    return eval(call.format(a="a", b="b"), {"np": np, "a": a, "b": b})


def check(text, args):
    """It must be tiled throughout, and give what the plain function gives."""
    plain = function_of(text)
    tiled = sparse_tile(plain, **TILED)
    assert_same(outcome(tiled, args), outcome(plain, args))
    assert not tiled.plan(*args).report().notes


@pytest.mark.parametrize("call", CALLS)
def test_array_statements(call):
    text = f"""def program(A, x, a, b):
    for _ in range(2):
        x += 0.1 * (A @ x)
        y = {call.format(a="a", b="b")} * 1
    return y"""
    for a, b in data_for(call):
        check(text, [standard("A"), standard("x"), a, b])


@pytest.mark.parametrize("number", range(len(DTYPES)))
def test_explicit_loops(number):
    """A kernel has many calls, to save compiling. Column k of `y` belongs to call k."""
    calls = [call for call in CALLS if number < len([*data_for(call)])]
    cells, pair = standard("cells"), [*data_for("{a}")][number]
    for some in np.array_split(calls, 4):  # the time for a kernel grows faster than its length
        lines = ["def program(cells, a, b, y):", "    for i in range(len(y)):"]
        for k, call in enumerate(some):
            lines.append(f"        y[i, {k}] = {call.format(a='a[cells[i]]', b='b[cells[i]]')}")
        check("\n".join(lines), [cells, *pair, np.zeros((len(cells), len(some), 3), complex)])


@needs_mpi
def test_distributed_vectors():
    path = [str(Path(__file__).parent), *sys.path]
    script = f"import sys; sys.path += {path!r}; import test_library; test_library.on_ranks()"
    done = launch(2, "-c", script)
    assert done.returncode == 0, done.stderr


def test_slices_of_varying_length_and_axes_of_rows():
    def program(indptr, indices, data, x, y, K, area):
        for i in range(len(y)):
            row, near = data[indptr[i] : indptr[i + 1]], x[indices[indptr[i] : indptr[i + 1]]]
            y[i] = np.inner(row, near) + np.vdot(row, near) + np.linalg.norm(row, 1)
            y[i] += np.count_nonzero(row > 0) + row.astype(np.float32).mean()
        for c in range(len(area)):
            area[c] = K[c].max(axis=0) @ np.linalg.norm(K[c], axis=1) + np.linalg.norm(K[c], "fro")

    compare(program)


def test_a_function_of_the_user_may_be_named_like_a_method():
    def halved(v):
        return v / 2

    def program(cells, u, area, tools, kits, z=2j):
        for c in range(len(area)):
            area[c] = tools.clip(u[cells[c, 0]]) + kits[0].round(u[cells[c, 1]])
            area[c] += np.clip(u[cells[c, 2]], 1, np.inf) * z.conjugate().imag

    compare(program, tools=SimpleNamespace(clip=halved), kits=[SimpleNamespace(round=halved)])


def on_ranks():
    from sparsetile import mpi

    matrix = mpi.scatter(standard("A"))
    for call in CALLS:
        for pair in data_for(call):
            found = evaluated(call, *(mpi.scatter(vector, matrix) for vector in pair))
            if isinstance(found, mpi.DistributedVector):
                found = mpi.gather(found, root=None)
            assert_same(found, evaluated(call, *pair), call)


@pytest.mark.parametrize(
    ("statement", "dtype"),
    [
        ("r = K[i].conj(); K[i, 0] = 77; y[i] = r[0]", float),
        ("r = np.real(K[i]); K[i, 0] = 77; y[i] = r[0]", float),
        ("r = np.imag(K[i]); K[i, 0] = 77j; y[i] = r[0]", complex),
        ("y[i] = np.isclose(K[i, 0], 2**24 + 1, 0, 0)", np.float32),
    ],
)
def test_views_and_python_numbers_in_a_loop(statement, dtype):
    source = f"def program(K, y):\n    for i in range(len(y)):\n        {statement}\n"
    compare(function_of(source), [np.full((99, 3), 2**24, dtype), np.zeros(99)], untiled=None)


@pytest.mark.parametrize("call", ["np.clip(2.0, None, y)", "np.isclose(y, 2**24 + 1, 0, 0)"])
def test_python_numbers_in_an_array_statement(call):
    body = f"for _ in range(2):\n        y = 0 * (A @ x) + x\n        z = {call}\n    return z\n"
    A = standard("A").astype(np.float32)
    compare(
        function_of(f"def program(A, x):\n    {body}"), [A, np.full(A.shape[0], 2**24, np.float32)]
    )


def test_a_python_number_lacks_the_methods_of_arrays():
    def rounded(y):
        for i in range(len(y)):
            y[i] = (0.5 * i).round()

    with pytest.raises(AttributeError, match="round"):
        sparse_tile(rounded)(np.zeros(99))
