"""Every operator, function and reduction, on the edge values of every type, against NumPy.

Set SPARSETILE_TEST_ALL_TYPES to try all pairs of types, and every ufunc as an array statement.
"""

import itertools
import math
import os
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from programs import function_of

from sparsetile import sparse_tile
from sparsetile.errors import UntiledWarning
from sparsetile.frontend.interpreter.operations import OPERATORS
from sparsetile.frontend.loops import calls, scalar_functions, scalars
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NotTileable

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")

EVERYTHING = bool(os.environ.get("SPARSETILE_TEST_ALL_TYPES"))
NAMES_IN_A_KERNEL = 20
NUMPY_TYPES = [name for name in types.TAGS if name not in types.PYTHON_TYPES]
SYMBOLS = "+ - * / // % ** & | ^ << >> - + ~ < <= > >= == !="
BINARY, UNARY = {}, {}
for symbol, (function, name) in zip(SYMBOLS.split(), OPERATORS.values(), strict=True):
    table, text = (UNARY, f"{symbol}a") if getattr(np, name).nin == 1 else (BINARY, f"a {symbol} b")
    table[text] = lambda *args, function=function, name=name: scalars.operation(
        function, name, *args
    )
CHOICES = {"max(a, b)": max, "min(a, b)": min}
apply = calls.RowsAndSlices(None).apply  # single numbers need no state
CHOICES = {text: lambda *args, f=f: apply(f, *args) for text, f in CHOICES.items()}
FUNCTIONS = {}
COUNTS = {function: count for function, (_, count) in scalar_functions.KNOWN.items()}
for function, count in (COUNTS | {np.round: 1, np.around: 1, np.clip: 3}).items():
    name = function.__name__
    module = next(m for m, holder in (("np.", np), ("math.", math), ("", None))
                  if holder is None or getattr(holder, name, None) is function)  # fmt: skip
    names = ["a", "b", "a"][:count]
    FUNCTIONS[f"{module}{name}({', '.join(names)})"] = lambda a, b, f=function, n=count: apply(
        f, *[a, b, a][:n]
    )


def edge_values(name):
    dtype = types.dtype_of(name)
    if dtype.kind == "b":
        values = [False, True]
    elif dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        values = [low, low + 1, -7, -1, 0, 1, 2, 5, 8 * dtype.itemsize, 70, 2**53 + 1, high]
        values = [value for value in values if low <= value <= high]
    elif dtype.kind == "f":
        most, least = float(np.finfo(dtype).max), float(np.finfo(dtype).tiny)
        values = [-math.inf, -7.0, -0.5, -0.0, 0.0, least, 0.7, 1.0, 2.5, 2.0**53, 2.0**63, most]
        values += math.inf, math.nan
    else:
        values = [0, 1, -2, 1j, 0.5 - 0.25j, -3 + 4j, 1e-20j, complex(math.inf, 1)]
        values += [complex(1, math.nan), complex(-1, -0.0), 1e30 + 1e30j]
    return np.array(values, dtype)


def read(name, array):
    return f"{name}({array}[i])" if name in types.PYTHON_TYPES else f"{array}[i]"


def taken(name, value):
    return value.item() if name in types.PYTHON_TYPES else value


def is_close(found, expected):
    """`found` has passed through an array of the widest type of its kind."""
    if not isinstance(expected, float | complex | np.inexact):
        return found == expected
    eps = np.finfo(np.asarray(expected).dtype).eps
    expected = complex(expected)
    if not np.isfinite(expected):
        return repr(complex(found)) == repr(expected) or (expected.imag and not np.isfinite(found))
    tiny = 1e-37 if eps > 1e-10 else 1e-300
    return abs(found / 2 - expected / 2) <= 200 * eps * abs(expected / 2) + tiny


def check_operations(first, second, operations):
    """Returns those that can be compiled. The time for a kernel grows faster than its length."""
    lowered, given = {}, (ir.Scalar(first, 0), ir.Scalar(second, 1))
    for text, lower in operations.items():
        try:
            lowered[text] = lower(*given[: 1 + (text not in UNARY)]).type
        except NotTileable:
            continue
    # The namesakes in `math` and NumPy share a kernel, where their precisions may clash.
    name_of = {text: text.partition("(")[0].rpartition(".")[2] for text in lowered}
    names, results = [*dict.fromkeys(name_of.values())], []
    for at in range(0, len(names), NAMES_IN_A_KERNEL):
        some = names[at : at + NAMES_IN_A_KERNEL]
        results += check_kernel(
            first, second, {t: lowered[t] for t in lowered if name_of[t] in some}
        )
    # Plain Python would pass this test too, so nearly all must really have been compiled.
    assert sum(found is None for found in results) <= (0.25 if "complex" in first else 0.1) * len(
        results
    )
    return set(lowered)


def check_kernel(first, second, lowered):
    """Each iteration picks one of the operations, which come with their types, and two values."""
    lines = ["for i in range(len(which)):", f"    a, b = {read(first, 'x')}, {read(second, 'y')}"]
    for number, (text, result) in enumerate(lowered.items()):
        kinds = types.kinds(result)
        store = "wide" if kinds & {"f", "c"} else "large" if kinds == {"u"} else "whole"
        if "uint64" in result and store == "whole":
            store = "wide"
        lines += [f"    if which[i] == {number}:", f"        {store}[i] = {text}"]
    head = "def program(which, x, y, wide, large, whole):\n    "
    plain = function_of(head + "\n    ".join(lines))
    tiled = sparse_tile(plain, executor="serial")

    def run(function, cases):
        which, x, y = (np.array(column) for column in zip(*cases, strict=True))
        outputs = [np.zeros(len(cases), dtype) for dtype in (complex, np.uint64, np.int64)]
        function(which, x, y, *outputs)
        return [w if w != 0 else int(u) + int(k) for w, u, k in zip(*outputs, strict=True)]

    sound, raising, texts = {}, [], list(lowered)
    codes, seconds = [compile(text, "", "eval") for text in texts], edge_values(second)
    for number, a, b in itertools.product(range(len(texts)), edge_values(first), seconds):
        text, names = texts[number], {"np": np, "math": math}
        names |= {"a": taken(first, a), "b": taken(second, b)}
        if "b" not in text.rpartition("(")[2] and b.tobytes() != seconds[0].tobytes():
            continue
        is_power = any(mark in text for mark in ("**", "<<", "pow"))
        if is_power and type(names["b"]) is int and b > 100 and type(names["a"]) in (int, bool):
            continue  # Python would not finish
        if is_power and "complex" in first + second and 1e3 < max(abs(a), abs(b)) < math.inf:
            continue  # no digit of the phase is right
        try:
            result = eval(codes[number], names)
        except (ArithmeticError, ValueError, TypeError):
            raising.append((number, a, b))
            continue
        result = result[()] if isinstance(result, np.ndarray) else result
        if types.NAME_OF_CLASS.get(type(result)) in types.alternatives(lowered[text]) and not (
            type(result) is int and not -(2**63) <= result < 2**63
        ):
            sound[len(sound)] = (number, a, b), result
        else:
            raising.append((number, a, b))

    def shown(case):
        return f"{texts[case[0]]} for {taken(first, case[1])!r}, {taken(second, case[2])!r}"

    def compiled(cases):
        """The results, with None wherever the loop goes back to plain Python."""
        padded = cases + cases[-1:] * (max(32, 1 << len(cases).bit_length()) - len(cases))
        try:
            return run(tiled, padded)[: len(cases)]
        except (UntiledWarning, ArithmeticError, ValueError, TypeError) as error:
            assert isinstance(error, UntiledWarning) or error.__notes__, error
            half = len(cases) // 2
            return compiled(cases[:half]) + compiled(cases[half:]) if half else [None]

    assert (
        not tiled.plan(
            *(
                np.resize(a, 32)
                for a in (0, edge_values(first), edge_values(second), 0j, np.uint64(0), 0)
            )
        )
        .report()
        .notes
    )
    results = compiled([case for case, _ in sound.values()]) if sound else []
    wrong = [
        f"{shown(case)}: {found!r}, not {expected!r}"
        for found, (case, expected) in zip(results, sound.values(), strict=True)
        if found is not None and not is_close(found, expected)
    ]
    wrong += [f"{shown(case)}: no fault" for case in raising if compiled([case]) != [None]]
    assert not wrong, f"{len(wrong)} wrong:\n" + "\n".join(wrong)
    return results


@pytest.mark.parametrize("name", types.TAGS)
def test_everything_on_one_type(name):
    done = check_operations(name, name, UNARY | BINARY | CHOICES | FUNCTIONS)
    assert {"a + b", "a * b", "a / b", "a == b", "abs(a)", "np.add(a, b)"} <= done


PAIRS = [("int", name) for name in ("uint8", "int32", "uint64", "float32", "float", "bool_")]
PAIRS += [("int8", "int"), ("int64", "uint64"), ("uint32", "int8"), ("float32", "float")]
PAIRS += [("float", "int64"), ("bool", "int16"), ("complex", "float32"), ("float32", "int32")]
if EVERYTHING:
    PAIRS = list(itertools.permutations(types.TAGS, 2))


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_operators_on_two_types(first, second):
    assert {"a + b", "a == b"} <= check_operations(first, second, BINARY | CHOICES)


FOLDS = "s += v", "s -= v", "s = max(s, v)", "s = min(v, s)", "s = np.maximum(s, v)"
FOLDS += "s = np.minimum(v, s)", "s = s + v"
STARTS = [0, 0.1, 1e300, -1, 2**63 - 1, 2**70, False, np.int8(100), np.float32(1), math.nan]


def outcome(function, *args):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UntiledWarning)
            result = function(*args)
    except (ArithmeticError, ValueError, TypeError) as error:
        return type(error)
    return result


def assert_same_number(found, expected, what):
    assert type(found) is type(expected), (what, found, expected)
    assert found is expected or is_close(found, expected), (what, found, expected)


@pytest.mark.parametrize("name", types.TAGS)
def test_reductions_of_explicit_loops(name):
    values = edge_values(name)
    tame = (
        values[np.isfinite(values) & (np.abs(values) < 100)]
        if values.dtype.kind in "fc"
        else values
    )
    for fold in FOLDS[: 2 if values.dtype.kind == "c" else None]:
        if values.dtype.kind == "b" and "-=" in fold:
            continue
        body = f"v = {read(name, 'x')}\n        if picked[i]:\n            {fold}"
        source = (
            f"def program(x, picked, s):\n    for i in range(len(x)):\n        {body}\n    return s"
        )
        tiled = sparse_tile(plain := function_of(source), executor="serial")
        x = np.resize(tame if "max" not in fold and "min" not in fold else values, 40)
        for start, picked in itertools.product(
            STARTS, (x != x + 1, np.zeros(40, bool), x.real > 0)
        ):
            expected = outcome(plain, x, picked, start)
            assert_same_number(outcome(tiled, x, picked, start), expected, (fold, start, picked))


REDUCTIONS = "x.sum()", "sum(x)", "x.mean()", "x.max()", "x.min()", "x.any()", "x.all()", "x @ x"
REDUCTIONS += ("np.linalg.norm(x)",)


@pytest.mark.parametrize("name", NUMPY_TYPES)
def test_reductions_of_arrays_rows_and_slices(name):
    values = edge_values(name)
    values = values[np.abs(values) < 100] if values.dtype.kind in "fc" else values
    X = np.resize(values, (20, 5))
    texts = [r for r in REDUCTIONS if values.dtype.kind != "c" or r not in ("x.max()", "x.min()")]
    listed = "".join(f"\n        log.append({text})" for text in texts)
    plain = function_of(f"def program(A, x, log):\n    for _ in range(1):\n        A @ A{listed}")
    logs = [], []
    for function, log in zip((plain, sparse_tile(plain, executor="serial")), logs, strict=True):
        function(sp.eye_array(100, format="csr"), X.ravel(), log)
    for text, expected, found in zip(texts, *logs, strict=True):
        assert_same_number(found, expected, text)

    of_slices = [text for text in texts if "m" not in text[2] and "a" not in text[2]]
    for taking, some in (("X[i]", texts), ("flat[ends[i] : ends[i + 1]]", of_slices)):
        # Its square tells a narrow type from a wide one.
        stores = (f"s = {text}\n        out[i, {k}] = s * s" for k, text in enumerate(some))
        body = "\n        ".join([f"x = {taking}", *stores])
        head = "def program(X, flat, ends, out):\n    for i in range(len(out)):\n        "
        plain, outs = function_of(head + body), np.zeros((2, 20, len(some)), complex)
        for function, out in zip((plain, sparse_tile(plain, executor="serial")), outs, strict=True):
            function(X, X.ravel(), np.arange(21) * 9 // 2 // 2 * 2, out)
        np.testing.assert_allclose(outs[1], outs[0], rtol=1e-5, atol=1e-9)


ON_ARRAYS = [(n, t) for n in ("fmod", "floor_divide", "right_shift") for t in ("int8", "int64")]
ON_ARRAYS += [("remainder", "uint64"), ("floor_divide", "float32"), ("left_shift", "uint16")]
if EVERYTHING:
    ON_ARRAYS = list(itertools.product(types.UFUNCS.values(), NUMPY_TYPES))


@pytest.mark.parametrize(("ufunc", "name"), ON_ARRAYS)
def test_a_ufunc_as_an_array_statement(ufunc, name):
    x, y = (np.ravel(each) for each in np.meshgrid(edge_values(name), edge_values(name)))
    call = f"np.{ufunc}({'x, y' if getattr(np, ufunc).nin == 2 else 'x'})"
    source = f"def program(A, x, y):\n    for _ in range(1):\n        z = {call}\n    return A, z"
    plain, A = function_of(source.replace("z = ", "A, z = A, ")), sp.eye_array(len(x), format="csr")
    expected, found = (outcome(f, A, x, y) for f in (plain, sparse_tile(plain, executor="serial")))
    if isinstance(expected, type):
        assert found is expected
    else:
        assert found[1].dtype == expected[1].dtype
        assert all(map(is_close, found[1].tolist(), expected[1]))


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_the_norm_of_scipy_keeps_its_scaling(dtype):
    @sparse_tile(executor="serial")
    def size(A, x):
        for _ in range(2):
            s = scipy.linalg.norm(A @ x)
        return s

    A, limits = sp.eye_array(50, dtype=dtype, format="csr"), np.finfo(dtype)
    for item in (0, limits.tiny, np.sqrt(limits.tiny) / 9, 1, limits.max / 9, np.inf, np.nan):
        x = np.full(50, item, dtype)
        expected, found = outcome(size.py_func, A, x), outcome(size, A, x)
        assert found is expected or (
            type(found) is float and found == pytest.approx(expected, abs=0)
        )
