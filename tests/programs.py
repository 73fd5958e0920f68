"""Random programs of the loop language, with random data for them.

There are two sets, of sizes n and m. Every value that is stored passes through a bounded
function or is scaled down, so that rounding errors stay small.

A program is a few statements out of a stock of `STOCK`. So a long run compiles each statement's
kernels once, and spends its time on new combinations of statements, data and options.
"""

import functools
import linecache
import math
import random
import textwrap
from types import SimpleNamespace

import numba
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

VECTORS = {"n": ["x", "y", "z"], "m": ["u", "v"]}
# By the set of their rows, then that of their columns.
MATRICES = {("n", "n"): ["A", "B"], ("m", "m"): ["M"], ("n", "m"): ["P"], ("m", "n"): ["R"]}
PARAMETERS = "n, m, x, y, z, u, v, X, A, B, M, P, R, to_n, to_m, pairs, c, log"
PARAMETERS += ", mask, i8, u8, i32, u64, f32, whole, state"
INTEGERS = ["i8", "u8", "i32", "u64"]
STOCK = 1200
PROLOGUE = """\
s, d = 0.5, A.diagonal()
def forced(a):
    return a + 0.01 * (i % 7) * t
def gained(a):
    return state.gain * a + 0.1 * s
def counted(a):
    nonlocal s
    s = 0.5 * s + 0.01 * t
    log.append(t)
    return a
walker, op = Walker(A, x), aslinearoperator(B)
both = 0.5 * op @ LinearOperator(A.shape, lambda w: A @ w, lambda w: A.T @ w, dtype=float) - op.T
basis, scaled = np.ones((3, n)), functools.partial(damped, by=0.25)"""


def bend(a, b=0.5):
    return a * b if a > b else math.cos(a)


def spread(X, j, row):
    half = 0.5 * row
    X[j] -= 0.04 * np.sin(half)


def damped(v, by=0.5):
    return by * v


def relax(A, b, x, sweeps=1):
    for _ in range(sweeps):
        x += 0.1 * np.sin(b - A @ x)
    return x


def size_of(v, kind="max"):
    if kind == "max":
        return abs(v).max()
    total = v @ v
    if total > 1e3:
        raise ValueError("it grows")
    return total / len(v)


def cycle(matrices, b, level=0):
    if level == len(matrices):
        return np.cos(b)
    return np.sin(b + matrices[level].T @ cycle(matrices, matrices[level] @ b, level + 1))


def checked_root(value):
    try:
        return math.sqrt(value), True
    except ValueError:
        return 0.25, False


class Walker:
    def __init__(self, matrix, start):
        self.matrix, self.position, self.steps = matrix, start.copy(), 0

    @property
    def half(self):
        return 0.5 * self.position

    def step(self, push):
        self.position = np.sin(self.matrix @ self.position + push)
        self.steps += 1
        return self.position

    def __matmul__(self, vector):
        return self.matrix @ vector - 0.01 * self.steps * vector


@numba.njit
def keyed(a, b):
    return a * 1000 + b % 7


@numba.njit
def halved(values, j):
    return (values[j] + values[j]) // 4


class Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.names = 0

    def program(self):
        body = [self.from_stock() for _ in range(self.random.randint(2, 5))]
        count = self.pick([1, 2, 3, 5, 11])
        head = self.pick(
            [f"for t in range({count}):", f"t = 0\nwhile t < {count} and s != 77:\n    t += 1"]
        )
        loop = f"{head}\n{indented(body)}"
        if self.random.random() < 0.3:
            loop = f"try:\n{indented([loop])}\nexcept (ValueError, ArithmeticError):\n    s = -s"
        lines = "\n".join(
            [PROLOGUE, loop, "return float(s), t, x, y, z, u, v, walker.position, basis"]
        )
        return f"def program({PARAMETERS}):\n{indented([lines])}\n"

    def from_stock(self):
        if self.random.random() < 0.15:
            head = self.pick(["for _ in range(2):", "if t % 2:", "if t == 2:"])
            return f"{head}\n{indented([self.from_stock(), self.from_stock()])}"
        if self.random.random() < 0.2:
            writer = Writer(f"Krylov {self.random.randrange(STOCK // 10)}")
            return writer.krylov(writer.pick("nnm"))
        return Writer(f"statement {self.random.randrange(STOCK)}").statement()

    def statement(self):
        kinds = [self.array_statement] * 4 + [self.element_loop, self.row_loop, self.integers] * 2
        kinds += [self.reduction, self.exit, self.bookkeeping, self.change, self.change]
        kinds += [self.call, self.spelling] * 3
        return self.pick([*kinds, self.closure, self.state, self.error])(self.pick("nnm"))

    def fresh(self):
        self.names += 1
        return f"a{self.names}"

    def vector(self, size):
        return self.pick(VECTORS[size])

    def scalar(self):
        return self.pick(["0.5", "0.25", "math.sin(s)", "c[t % 4]", "(1 / (t + 2))"])

    def array(self, size, depth=2):
        if depth == 0:
            return self.vector(size)
        a, b, other = self.array(size, depth - 1), self.array(size, 0), self.pick("nm")
        operand = self.array(other, depth - 1)
        return self.pick(
            [
                f"({self.pick(MATRICES[size, other])} @ {operand})",
                f"{self.pick(MATRICES[size, other])}.dot({operand})",
                f"({self.pick(MATRICES[other, size])}.T @ {operand})",
                f"({a} - {self.scalar()} * {b})",
                f"({a} * {b})",
                f"damped({a})",
                f"np.where({b} > 0.123, {a}, {self.scalar()})",
            ]
        )

    def array_statement(self, size):
        (a, b), value = self.random.sample(VECTORS[size], 2), self.array(size)
        return self.pick(
            [
                f"{a} = np.sin({value})",
                f"{a}[:] = np.cos({value})",
                f"{a} += 0.1 * np.tanh({value})",
                f"{a} *= 0.5\n{a} -= 0.1 * {self.array(size, 1)}",
                f"{a}, {b} = {b}, {a}",
                f"{a} = {b}" + self.pick(["", ".copy()"]),
                f"{a}[{self.pick(['0', '::3', f'to_{size}', f'{b} > 0.321'])}] = {self.scalar()}",
                "X[:] = np.sin(A @ X) * x[:, None]",
            ]
        )

    def index(self, loop, size):
        """An index into the set `size`, in a loop over the set `loop`."""
        options = [f"to_{size}[i]", f"(i + 1) % {size}", f"to_{size}[to_{loop}[i]]"]
        options += ["i", "i", "i", "i - 1"] * (loop == size)
        return self.pick(options + ["pairs[i, 0]", "pairs[i][1]"] * ((loop, size) == ("m", "n")))

    def element(self, loop):
        size = self.pick("nm")
        return f"{self.vector(size)}[{self.index(loop, size)}]"

    def number(self, loop):
        a, b, j = self.element(loop), self.element(loop), self.index(loop, "n")
        return self.pick(
            [
                a,
                f"{a} * {b}",
                f"{a} - c[i % 4] * t",
                f"bend({a})",
                f"({a} if {b} > 0.123 else 0.5)",
                f"max({a}, {b})",
                f"X[{j}, 1]",
                f"{self.vector('n')}[pairs[i % m]].sum()",
                f"np.dot(X[{j}], X[{self.index(loop, 'n')}, :])",
            ]
        )

    def store(self, loop, value):
        target, j = self.element(loop), self.index(loop, "n")
        return self.pick(
            [
                f"{target} = math.sin({value})",
                f"{self.vector(loop)}[i] = np.cos({value})",
                f"{target} += 0.05 * math.tanh({value})",
                f"{target} -= 0.05 * math.sin({value})",
                f"spread(X, {j}, X[{self.index(loop, 'n')}] + {value})",
                f"p = X[{j}]\nold = p * 1\np[0] = math.sin({value})\n{target} = old[0] * p[0]",
                f"X[{j}] += 0.02 * np.sin(X[{self.index(loop, 'n')}] - ({value}))",
            ]
        )

    def header(self, size):
        ranges = [size] * 4 + [f"1, {size} - 1", f"{size} - 1, -1, -1", f"0, {size}, 2"]
        return f"for i in range({self.pick(ranges)}):"

    def element_loop(self, size):
        q, total = self.fresh(), self.fresh()
        body = [f"{q} = {self.number(size)}"]
        for _ in range(self.random.randint(1, 2)):
            store = self.store(size, f"{q} + {self.number(size)}")
            tests = f"{q} > 0.234", "i % 3", "to_n[i] > 5"
            body += [
                self.pick(
                    [
                        *[store] * 3,
                        f"if {self.pick(tests)}:\n{indented([store])}",
                        f"if {self.pick(tests)}:\n    continue\n{store}",
                        f"for k in range(i % 3):\n    {q} *= 0.5\n{indented([store])}",
                    ]
                )
            ]
        fold = self.pick([f"{total} += {q}", f"{total} = max({total}, {q})", "pass", "pass"])
        loop = f"{total} = 0.0\n{self.header(size)}\n{indented([*body, fold])}"
        return loop + f"\ns = 0.5 * s + {total} / {size}" * (fold != "pass")

    def row_loop(self, size):
        other, q = self.pick([size, size, "n", "m"]), self.fresh()
        A, x = self.pick(MATRICES[size, other]), self.vector(other)
        bounds = f"{A}.indptr[i]", f"{A}.indptr[i + 1]"
        entries, row = "range({}, {})".format(*bounds), "[{}:{}]".format(*bounds)
        term = f"{A}.data[k] * {x}[{A}.indices[k]]"
        test = f"{A}.indices[k] {self.pick(['!=', '<', '>=', '=='])} i"
        own = self.vector(size)
        inner = self.pick(
            [
                f"for k in {entries}:\n    {q} -= {term}",
                f"for k in {entries}:\n    if {test}:\n        {q} += {term}",
                f"for k in {entries}:\n    {own}[i] += {term}",
                f"for k in {entries}:\n    {x}[{A}.indices[k]] += 0.1 * {A}.data[k] * {q}",
                f"for j in {A}.indices{row}:\n    {q} += 0.1 * {x}[j]",
                f"for k in {entries}:\n    {q} {self.pick(['=', '*='])} {term}",
                f"{q} += {A}.data{row} @ {x}[{A}.indices{row}]",
                f"{q} += sum({term} for k in {entries} if {test})",
            ]
        )
        last = self.pick([f"{own}[i] = math.sin({q})"] * 2 + [self.store(size, q)])
        if f"{own}[i] += {term}" in inner and not last.startswith(f"{own}[i] ="):
            last += f"\n{own}[i] = math.sin({own}[i])"  # or it could grow without bound
        start = self.pick([self.element(size)] * 3 + ["0.0", "2", "i", "-0.5"])
        return f"{self.header(size)}\n{indented([f'{q} = {start}', inner, last])}"

    def measure(self, size):
        a, b = self.array(size, 1), self.vector(size)
        return self.pick(
            [f"np.linalg.norm({a}) / {size} ** 0.5", f"{a} @ {b} / {size}", f"abs({a}).max()"]
        )

    def reduction(self, size):
        return f"s = {self.measure(size)}"

    def formula(self, size):
        a, b = self.measure(size), self.measure(size)
        return self.pick(
            [
                a,
                f"{a} / (1 + abs({b}))",
                f"-math.sqrt(abs({a}) + t) * s",
                f"max({a}, {b}) - np.minimum({b}, 0.25)",
                f"0.1 / float((1 + abs({a})) * (t - {self.random.randint(2, 9)}))",
                f"math.sqrt({a} + {self.random.randint(2, 9)}.123 - t)",
            ]
        )

    def krylov(self, size):
        """Reductions that feed array statements, among exit tests; or the powers of a matrix."""
        (a, b), q = self.random.sample(VECTORS[size], 2), self.fresh()
        update = f"{a} = np.sin({q} * {self.array(size, 1)})"
        return self.pick(
            [
                f"{q} = {self.formula(size)}\n{update}\n{b} += 0.1 * np.sin({a} - {q} / 3)",
                f"{q} = {self.formula(size)}\n{self.exit(size)}\n{update}",
                f"{q} = {self.formula(size)}\n{update}\n{self.exit(size)}\n{b} *= 0.5",
                f"c[1] = np.sin(1) * abs(np.cos({b})).max()\n{a} *= c[1]\nlog.append({a})",
                "for k in range(2):\n    basis[k + 1] = A @ basis[k]",
                f"log.append({self.pick(MATRICES[size, size])} @ {a})\n{b} = np.sin(log[-1])",
            ]
        )

    def exit(self, size):
        test = f"{self.measure(size)} + 0.1 * t > {self.random.uniform(0.3, 1.6):.4f}"
        last = self.pick(["break", "break", "return t, x, u", "continue", "s = 77"])
        return f"if {test}:\n{indented([self.pick(['pass', self.array_statement(size)]), last])}"

    def bookkeeping(self, size):
        a = self.vector(size)
        return self.pick(
            [
                f"log.append({self.measure(size)})",
                f"log.append({a}.copy())",
                f"log.append({a}[1])",
                f"log.append({self.measure(size)})\nif log[-1] > 0.789:\n    break",
                f"if t % 3 == 1:\n    log.extend({a}[:2])",
                f"if t == 2:\n    np.put({a}, 1, 0.75)",
                "if t == 2:\n    A.data *= 0.5",
                f"if t == 1:\n    to_{size}[:] = to_{size}[::-1].copy()",
            ]
        )

    def change(self, size):
        """Of a matrix, an index array or a mask, in each of the ways that a write can take."""
        A, measure = self.pick(MATRICES[size, self.pick("nm")]), self.measure(size)
        return self.pick(
            [
                f"{A}.data[0] = 0.3 * math.sin({measure})",
                f"{A}.data[t % 3] *= -1",
                f"{A}.data[:] = 0.3 * np.sin(3 * {A}.data + t)",
                f"{A}.data[::2] *= 0.5",
                f"np.multiply({A}.data, 0.9, out={A}.data)",
                f"for k in range(len({A}.data)):\n    {A}.data[k] *= 0.9",
                f"{A}.indices[t] = t",
                f"to_{size}[t] = int({measure} > 0.432)",
                f"to_{size}[1:5] = t",
                "pairs[t, 0] = t",
                "mask[t] = not mask[t]",
                f"mask[:{size}] = {self.vector(size)} > 0.123",
                "x[:] = np.sin(x + d)",
                "d = A.diagonal()",
            ]
        )

    def integers(self, size):
        a, b = (f"{self.pick(INTEGERS)}[{self.index(size, 'n')}]" for _ in range(2))
        q, array, start = self.fresh(), self.pick(INTEGERS), self.pick(["0", "-1", "2**40", "1e9"])
        operator = self.pick(["+", "-", "*", "//", "%", "<", "=="])
        value = self.pick(
            [
                f"{a} {operator} {b}",
                f"{a} {operator} (i % 5)",
                f"({a} if i % 2 else -1) {operator} 3",
                f"min({start}, {a}) {operator} {b}",
                f"max({a}, {b}) >> (i % 3)",
                f"np.fmod({a}, 5)",
                f"int({a}) % 1000 * 3**(i % 9)",
                f"keyed({a}, i)",
                f"halved({array}, to_n[i])",
                "(0.1 if mask[i] else f32[i]) > 0.1",
            ]
        )
        fold = self.pick([f"{q} += {a}", f"{q} -= {a}", f"{q} = min({q}, {a})"])
        inner = f"for k in range(i % 3):\n    {q} = max({q}, {array}[to_n[k]])"
        return self.pick(
            [
                f"{self.header(size)}\n    whole[i] = ({value}) % 100",
                f"{self.header(size)}\n    whole[i] = ({value}) % 100",
                f"{self.header(size)}\n{indented([f'{q}_ = {start}', inner.replace(q, q + '_')])}"
                f"\n    whole[i] = {q}_ % 100",
                f"{q} = {start}\n{self.header(size)}\n    if mask[i]:\n        {fold}"
                f"\nlog.append({q})",
                f"{array}[:] = {array} {self.pick(['*', '//', '%', '>>'])} (t + 2) + 5",
                f"{self.header(size)}\n    {array}[i] = whole[i] * {self.pick([1, 1, 1, 2])}",
            ]
        )

    def closure(self, size):
        own, other = self.vector(size), self.element(size)
        chosen = f"{self.vector(size)}[to_{size}[i] if mask[i] else i]"
        return self.pick(
            [
                f"{self.header(size)}\n    {own}[i] = math.sin(forced({other}))",
                f"{self.header(size)}\n    {own}[i] = math.sin(gained({other}))",
                f"{self.header(size)}\n    {own}[i] = math.cos(bend({chosen}, b=s))",
                f"{own}[:] = np.sin(gained({self.array(size, 1)}))",
            ]
        )

    def state(self, size):
        return self.pick(
            [
                "state.steps += 1",
                "state.gain = 0.9 * math.cos(t)",
                f"state.gain = math.sin({self.measure(size)})",
                "state.w = np.sin(state.w + A @ x)",
                "y += 0.1 * np.sin(state.gain * state.w)",
                f"c[t % 4] = math.sin({self.measure(size)})",
                "c *= 0.9",
                "log.append(t)",
            ]
        )

    def call(self, size):
        (a, b), value, measure = (
            self.random.sample(VECTORS["n"], 2),
            self.array("n", 1),
            self.measure(size),
        )
        return self.pick(
            [
                f"relax(A, {value}, {a}, {self.pick([1, 2, 't % 3'])})",
                f"{a} = np.sin(2 * {b} + relax(B, x={b}, b={value}))",
                f"{a} += 0.1 * np.sin(counted({value}) * s)",
                f"{a} = cycle([R, M], {value})",
                f"{a} = np.sin(walker.half + walker.step({value}) - walker.half)",
                f"{a}[:] = np.cos(walker @ {value})",
                f"{a} = np.sin({self.pick(['op', 'both', 'both.T', 'op.H'])} @ {value})",
                f"{a} -= 0.1 * np.sin({self.pick(['op', 'both'])}.rmatvec({value}))",
                f"{a} = np.sin(scaled({value}) + (lambda w: w * s)({b}))",
                f"if t > 1 and size_of({value}, {self.pick(['max', 'sum'])!r}) > 0.987:\n    break",
                f"s, fine = checked_root({measure} - 0.2345)\nlog.append(fine)",
                f"{a} = np.sin(sum(k * w for k, w in zip((0.5, 0.25), [{a}, {b}])))",
                f"for state.steps in range(2):\n    {a} = np.sin({value})",
            ]
        )

    def spelling(self, size):
        (a, b), value = self.random.sample(VECTORS[size], 2), self.array(size, 1)
        other = self.pick("nm")
        return self.pick(
            [
                f"{a}[1:-1] = np.sin({b}[2:] - {value}[:-2])",
                f"{a}[::2] += 0.1 * np.sin({value})[::2]",
                f"{a} = np.sin({self.array(other, 1)}[to_{other}[:{size}]])",
                f"{a}[to_{size}[:7]] {self.pick(['=', '+='])} 0.2 * np.sin({value}[:7])",
                f"{a}[mask[:{size}]] = np.cos({value})[mask[:{size}]]",
                f"s = math.sin({value}[~mask[:{size}]].sum() + {a}[3])",
                f"X[:] = np.sin(A @ X / (1 + abs(X).{self.pick(['sum', 'max'])}(axis=0)))",
                f"X[:, 1] = np.sin(X.sum(axis=1) + {self.array('n', 1)})",
                f"{a} = np.sin({value}.reshape(-1, 1)).ravel()",
                f"view = {a}.reshape(-1, 1)\nview *= 0.5\n{b} = np.sin(view[:, 0] + {a})",
                f"x = np.sin((A * c[0]).T @ x + B.multiply(d[:, None]) @ {self.array('n', 1)})",
                "basis[t % 3] = np.sin(x)\ny = np.sin(y - basis[:2].T @ (basis[:2] @ y) / n)",
            ]
        )

    def error(self, size):
        """It is raised in some later iteration, if at all."""
        own, other, late = self.vector(size), self.element(size), self.random.randint(2, 9)
        bodies = [
            f"{own}[i] = 0.3 * math.sqrt({other} + {late}.123 - t)",
            f"{own}[i] = math.sin({other}) + 1 // (i + {late} * 9 - 9 * t + 1)",
            f"if t == {late} and i > 20:\n    raise ValueError(f'row {{i}}')\n{own}[i] *= 0.5",
        ]
        return self.pick(
            [
                *(f"{self.header(size)}\n{indented([body])}" for body in bodies),
                f"s = math.sin(math.log({self.measure(size)} + {late}.123 - t))",
                f"if t > 1 and math.sqrt({self.measure(size)} + {late}.123 - t) > 9:\n    break",
            ]
        )


def indented(statements):
    return textwrap.indent("\n".join(statements), "    ")


def function_of(source):
    name = f"<program {hash(source):x}>"
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    namespace = {"np": np, "math": math, "bend": bend, "spread": spread, "damped": damped}
    namespace |= {"keyed": keyed, "halved": halved, "functools": functools, "Walker": Walker}
    followed = relax, size_of, cycle, checked_root, LinearOperator, aslinearoperator
    namespace |= {each.__name__: each for each in followed}
    exec(compile(source, name, "exec"), namespace)
    return namespace["program"]


def random_arguments(seed):
    rng = np.random.default_rng(seed)
    n, m = (int(size) for size in rng.integers(40, 160, 2))
    m = n if rng.random() < 0.15 else m
    reach = rng.choice([0.03, 0.1, 1.0])

    def near(rows, count, size):
        """Indices below `size`, about where the rows are among `count`."""
        return ((rows / count + reach * rng.uniform(-1, 1, rows.shape)) * size).astype(int) % size

    def matrix(rows, columns):
        lengths = rng.integers(0, 6, rows)
        indices = near(np.repeat(np.arange(rows), lengths), rows, columns)
        arrays = rng.uniform(-0.3, 0.3, len(indices)), indices, np.cumsum([0, *lengths])
        return sp.csr_array(arrays, shape=(rows, columns))

    vectors = [rng.uniform(-1, 1, shape) for shape in (n, n, n, m, m, (n, 2))]
    if rng.random() < 0.15:
        vectors[1] = vectors[0]
    matrices = [matrix(*shape) for shape in ((n, n), (n, n), (m, m), (n, m), (m, n))]
    maps = [near(np.arange(max(n, m)), max(n, m), size) for size in (n, m)]
    pairs = near(np.arange(2 * m).reshape(m, 2), 2 * m, n).astype(np.int32)
    most = max(n, m)
    integers = [rng.integers(-120, 120, most).astype(t) for t in ("i1", "u1", "i4", "u8")]
    integers[2] *= 10**7
    mixed = rng.random(most) < 0.5, *integers, rng.random(most, np.float32), np.zeros(most, int)
    state = SimpleNamespace(steps=0, gain=0.5, w=rng.random(n))
    return [n, m, *vectors, *matrices, *maps, pairs, rng.random(4), [], *mixed, state]


def change_between_calls(args, seed):
    """What a caller may do in place, before it calls again."""
    rng, named = np.random.default_rng(seed), dict(zip(PARAMETERS.split(", "), args, strict=True))
    named["state"].gain *= rng.choice([1, -1])
    for name in rng.choice(["A", "B", "P", "to_n", "to_m", "pairs", "mask", "c"], rng.integers(3)):
        if sp.issparse(array := named[name]):
            array = array.data if rng.random() < 0.7 else array.indices
        array[:] = np.roll(array, 1, axis=0)
