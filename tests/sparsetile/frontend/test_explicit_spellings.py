"""None, masks, objects passed to helpers, reductions into arrays and memmaps, in explicit loops."""

import copy
import textwrap
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from language import EXECUTORS, TILED, N, assert_same, compare, program, standard
from programs import function_of

from sparsetile import TilingError, sparse_tile
from sparsetile.runtime.session import Session

ROW = "for k in range(A.indptr[i], A.indptr[i + 1]):"
SLICES = "lo, hi = A.indptr[i], A.indptr[i + 1]; cols = A.indices[lo:hi]; vals = A.data[lo:hi]"


def loop_of(*lines):
    body = textwrap.indent("\n".join(lines), " " * 8)
    function = function_of(f"def program(A, x, y, z):\n    for i in range(len(y)):\n{body}\n")
    function.__globals__.update(find=find, entry=entry, halved=halved, largest=largest)
    return function


def ragged():
    """It has empty rows, rows without a diagonal entry, and rows with two."""
    rng = np.random.default_rng(1)
    lengths = rng.integers(0, 6, N)
    columns = (np.repeat(np.arange(N), lengths) + rng.integers(-2, 3, lengths.sum())) % N
    return sp.csr_array((rng.uniform(-0.3, 0.3, len(columns)), columns, np.cumsum([0, *lengths])))


def arguments(A=None, z=None):
    return [ragged() if A is None else A, standard("x"), standard("y"), z]


def neighbours():
    rng = np.random.default_rng(2)
    return np.where(rng.random((N, 4)) < 0.3, -1, (np.arange(N)[:, None] + [-2, -1, 1, 1]) % N)


def assert_row_sums(report):
    assert report.layouts and not any("scalar loop" in text for text in report.layouts), report


def assert_same_error(function, args):
    expected, found = copy.deepcopy(args), copy.deepcopy(args)
    with pytest.raises(Exception) as plain:
        function(*expected)
    with pytest.raises(plain.type) as tiled:
        sparse_tile(function, **TILED)(*found)
    assert str(tiled.value) == str(plain.value)
    assert_same(found, expected)


# ---- None


def find(A, row, column):
    for k in range(A.indptr[row], A.indptr[row + 1]):
        if A.indices[k] == column:
            return k
    return None


def entry(A, row, column, default=None):
    k = find(A, row, column)
    if k is None:
        return default
    return A.data[k]


def halved(value):
    if value is not None and value > 1:
        return value / 2


def largest(A, row):
    if A.indptr[row] == A.indptr[row + 1]:
        return None, 0.0
    where, best = None, None
    for k in range(A.indptr[row], A.indptr[row + 1]):
        if best is None or A.data[k] > best:
            where, best = A.indices[k], A.data[k]
    return where, best


PIVOT = f"""\
pivot, rest = None, x[i]
{ROW}
    if A.indices[k] == i: pivot = A.data[k]
    else: rest -= A.data[k] * y[A.indices[k]]"""


@pytest.mark.parametrize(
    "use",
    [
        "if pivot is not None: y[i] = rest * pivot",
        "if pivot == None: continue\ny[i] = rest * pivot",
        "y[i] = rest * (pivot or 1.0) + (not pivot) + (pivot == 0) + (None != pivot)",
        "other = pivot if i % 2 else None\ny[i] = rest if other is None else other",
    ],
)
def test_none_for_a_missing_pivot(use):
    assert_row_sums(compare(loop_of(PIVOT, use), arguments()))


@pytest.mark.parametrize(
    "body",
    [
        "k = find(A, i, i)\nif k is not None: y[i] = A.data[k] * x[A.indices[k]]",
        "y[i] = entry(A, i, i, 2.0) + (entry(A, i, i + 1) or 0)",
        "v = halved(halved(3 * x[i]))\ny[i] = -1 if v is None else v",
        "j, v = largest(A, i)\nif j is not None: y[i] = v * x[j]",
        "j = i - 1 if i % 3 else None\nif j is not None: y[j] += x[i]",
        "k = next((k for k in range(A.indptr[i], A.indptr[i + 1]) if A.indices[k] == i), None)\n"
        "if k is not None: y[i] = A.data[k]",
        f"{ROW}\n    if A.data[k] > 0:\n        v = A.data[k]\n        break\n"
        "else: v = None\ny[i] = 0 if None in (v, 1) else v",
        "y[i] = x[i] if z is None else z[i]\nv = z\ny[i] += v is None",
        f"v = None\n{ROW}\n    if A.data[k] > 0:\n        v = A.data[k]\n        break\n"
        "else: continue\ny[i] = v",
    ],
)
def test_none_for_not_found(body):
    compare(loop_of(body), arguments())


@pytest.mark.parametrize(
    "use",
    [
        "y[i] = rest / pivot",
        "v = float(pivot)\ny[i] = v is None",
        "y[i] = rest\nunused = -pivot",
        "y[i] = max(pivot, 0.0)",
        "y[i] = A.data[find(A, i, i) + 0]",
    ],
)
def test_arithmetic_on_none_raises(use):
    A = standard("A").tolil()
    A[N // 2, N // 2] = 0
    assert_same_error(loop_of(PIVOT, use), arguments(sp.csr_array(A)))


def test_numpy_stores_none_as_nan():
    function, found, expected = loop_of(PIVOT, "y[i] = pivot"), arguments(), arguments()
    function(*expected)
    with pytest.warns(RuntimeWarning, match="None"):
        sparse_tile(function)(*found)
    assert_same(found, expected)


# ---- Masks


@pytest.mark.parametrize(
    "body",
    [
        "off = cols != i\ny[i] = vals[off] @ x[cols[off]] + vals[~off].sum()",
        "y[i] = x[i] - 0.1 * np.sum(vals[cols < i] * y[cols[cols < i]])",
        "on = cols == i\nd = vals[on][0] if on.any() else 1.0\n"
        "y[i] = d - 0.1 * np.dot(vals[~on], y[cols][~on])",
        "m = (cols < i) | (cols == i)\ny[i] = np.inner(vals[m], x[cols[m]])\n"
        "if i in cols: y[i] += vals[cols == i][-1]",
        "row = slice(lo, hi)\nm = A.indices[row] > i\ny[i] = A.data[row][m] @ x[A.indices[row][m]]",
        "at = np.where(cols > i)[0]\ny[i] = vals[at] @ x[cols[at]]",
        "y[i] = 0\nfor j, v in zip(cols[cols != i], vals[cols != i]): y[i] += v * x[j]",
    ],
)
def test_masks_that_reach_the_vector_code(body):
    assert_row_sums(compare(loop_of(SLICES, body), arguments()))


@pytest.mark.parametrize(
    "body",
    [
        "m = vals > 0\ny[i] = m.sum() + len(vals[m]) + cols[m].size + m.all() + any(m)",
        "v = vals[cols != i]\nif v.size and v.max() > 0: y[i] = v[v > 0].mean() + min(v)",
        "off = cols != i\nif not off.any(): continue\n"
        "strong = off & (abs(vals) >= 0.5 * np.abs(vals[off]).max())\ny[i] = x[cols[strong]].sum()",
        "at = np.flatnonzero(cols == i)\nif len(at) > 0: y[i] = vals[at[0]] + at[-1]",
        "y[i] = np.linalg.norm(vals[x[cols] > 1])\nfor j in cols[vals < 0]: y[i] += x[j]",
    ],
)
def test_masks_on_slices(body):
    compare(loop_of(SLICES, body), arguments())


@pytest.mark.parametrize(
    "body",
    [
        "nb = z[i]\ny[i] = x[nb[nb >= 0]].sum() + np.count_nonzero(nb >= 0)",
        "ok = z[i] >= 0\nif ok.any(): y[i] = y[z[i, ok]].mean() + z[i][ok][0] + z[i][ok].max()",
        "for j in z[i][z[i] >= 0]: y[j] += x[i]",
        "v = x[z[i]] - 1\nv[v < 0] = 0\nv[z[i] < 0] *= 2\ny[i] = v.sum()",
        "nb = z[i]\ny[nb[nb >= 0]] += x[i]",
    ],
)
def test_masks_on_short_rows(body):
    compare(loop_of(body), arguments(z=neighbours()))


@program
def test_masks_on_rows_of_rows(A, cells, mask, pos, force, area):
    for c in range(len(cells)):
        free = ~mask[cells[c]]
        if free.any():
            area[c] = pos[cells[c][free]].max(axis=0)[1] + pos[cells[c]][free].sum()
    for i in range(N):
        cols, vals = row_of(A, i)
        force[i] = pos[cols[cols != i]].mean(axis=0) - vals[cols < i] @ pos[cols[cols < i]]


@pytest.mark.parametrize(
    "body",
    [
        "y[i] = vals[cols == i][0]",
        "y[i] = vals[vals > 0].max()",
        "y[i] = x[cols + 5][cols < 9].sum()",
    ],
)
def test_errors_under_masks(body):
    function, args = loop_of(SLICES, body), arguments()
    if "+ 5" in body:  # found at inspection
        with pytest.raises(IndexError):
            sparse_tile(function)(*args)
    else:
        assert_same_error(function, args)


def test_different_masks_do_not_line_up():
    function = loop_of(SLICES, "y[i] = vals[cols < i] @ x[cols[cols > i]]")
    with pytest.raises(TilingError, match="different masks"):
        sparse_tile(function)(*arguments())


# ---- Objects


def row_times(A, x, row, scale=1.0):
    total = 0.0
    for k in range(A.indptr[row], A.indptr[row + 1]):
        total += A.data[k] * x[A.indices[k]]
    return scale * total


def row_of(matrix, row):
    lo, hi = matrix.indptr[row], matrix.indptr[row + 1]
    return matrix.indices[lo:hi], matrix.data[lo:hi]


def residual(system, x, row, product=row_times):
    return system.b[row] - product(system.A, x, row=row)


class Smoother:
    def __init__(self, A, b):
        self.A, self.b, self.omega, self.x = A, b, 0.1, np.zeros(N)

    def row_times(self, x, row):
        A = self.A
        cols, vals = row_of(A, row)
        return vals @ x[cols]

    def relax(self, row):
        self.x[row] += self.omega * (self.b[row] - self.row_times(self.x, row))

    def __call__(self, row):
        return self.dot(row)

    def dot(self, row):
        return row_times(self.A, self.b, row)

    def sweep(self):
        for _ in range(3):
            for i in range(len(self.b)):
                self.relax(i)
        return self.x


@program(layout="vector")
def test_two_matrices_passed_to_one_helper(A, L, x, y):
    for i in range(len(y)):
        y[i] = row_times(A, x, i) - row_times(row=i, x=x, A=L, scale=2)


@pytest.mark.parametrize("kind", [SimpleNamespace, namedtuple("System", "A b")])
def test_an_object_passed_on(kind):
    def residuals(system, x, y):
        for i in range(len(y)):
            y[i] = residual(system, x, i)

    args = [kind(A=standard("A"), b=standard("b")), standard("x"), standard("y")]
    compare(residuals, args, layout="vector")


def test_methods():
    def sweep(A, b):
        smoother, y = Smoother(A, b), np.zeros(N)
        for i in range(N):
            smoother.relax(row=i)
        for i in range(N):
            y[i] = smoother(i) + smoother.row_times(smoother.x, i)
        return y

    compare(sweep, layout="vector")


def test_an_object_is_read_anew():
    tiled = sparse_tile(Smoother.sweep, **TILED)
    mine, plain = (Smoother(standard("A"), standard("b")) for _ in range(2))
    assert tiled.plan(mine).report().executor == "tiled"
    for name, value in [("omega", 0.1), ("omega", 0.2), ("A", standard("L"))]:
        for each in (mine, plain):
            setattr(each, name, value)
        assert_same(tiled(mine), plain.sweep())


def test_a_tuple_of_arrays_passed_to_a_helper():
    def row_sum(csr, x, row):
        indptr, indices, data = csr
        return sum(data[k] * x[indices[k]] for k in range(indptr[row], indptr[row + 1]))

    def product(indptr, indices, data, x, y):
        csr = indptr, indices, data
        for i in range(len(y)):
            y[i] = row_sum(csr, x, i)

    compare(product, layout="vector")


def test_a_dictionary_and_a_string_passed_to_a_helper():
    def pick(mesh, i, side):
        return mesh["x"][mesh["order"][i]] if side == "far" else mesh["x"][i]

    def gather(order, x, y):
        mesh = {"x": x, "order": order}
        for i in range(N):
            y[i] = pick(mesh, i, "far") - pick(mesh, i, side="near")

    compare(gather)


def test_a_helper_that_is_a_whole_sweep_is_not_an_iteration():
    def sweep(A, x, step):
        for i in range(len(x)):
            x[i] -= 0.1 * row_times(A, x, i) / (step + 1)

    def steps(A, x):
        for step in range(3):
            sweep(A, x, step)

    compare(steps, untiled=None, stretches=None)


# ---- Reductions into arrays


def runs_in_any_order(function, args):
    """Whether no loop scatters or has an order."""
    orders, original = [], Session.emit
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Session,
            "emit",
            lambda s, call: (orders.append(call.iteration_order), original(s, call)),
        )
        sparse_tile(function, **TILED)(*copy.deepcopy(args))
    return orders and not any(orders)


@pytest.mark.parametrize(
    ("body", "z"),
    [
        ("z[0] += x[i]; z[-1] -= 1; z[2] = z[2] + y[i]", np.ones(3)),
        ("for c in range(3): z[c] += c * x[i]", np.ones(3, np.float32)),
        ("for c in range(len(z)): z[c, 1] += c * x[i]", np.ones((3, 2), complex)),
        (f"{ROW} z[len(y)] += A.data[k] * x[A.indices[k]]", np.ones(2000)),
        ("z += x[i] * np.array([1.0, y[i]])", np.ones(2)),
        ("z[0] = max(z[0], x[i])\nif y[i] > z[1]: z[1] = y[i]", np.array([0, np.nan])),
        ("z[i % 2] = min(math.sqrt(x[i]), z[i % 2])", np.array([np.nan, 9, np.nan])),
        ("z[:] = np.maximum(z, np.array([A.indices[i], -i]))", np.zeros(2, int)),
        ("z[A.indices[i] % 5] += 1", np.zeros(5, np.int32)),
        ("z[int(100 * x[i]) - 100] += 1", np.zeros(100, np.uint8)),
        ("z[int(4 * x[i]), i % 2] += y[i]", np.zeros((7, 2))),
        ("if x[i] > 1.4: z[0] = True", np.zeros(2, bool)),
    ],
)
def test_reductions_into_an_array(body, z):
    function, args = loop_of(body), arguments(z=z)
    compare(function, args)
    assert runs_in_any_order(function, args)


@pytest.mark.parametrize(
    "body",
    [
        "z[0] += x[i]; y[i] = z[0]",
        "z[0] += x[i]; z[1] = max(z[1], z[0])",
        "z[i % 2] = max(x[i], z[i % 2]); y[i] = z[0]",
    ],
)
def test_an_array_that_is_also_read_keeps_its_order(body):
    compare(loop_of(body), arguments(z=np.zeros(2)))


@program
def test_sums_by_name_and_by_attribute(edges, pos, force):
    box, low, total = SimpleNamespace(virial=np.zeros((3, 3))), pos[0], np.zeros(3)
    for a, b in edges:
        r = pos[a] - pos[b]
        force[a] += r
        box.virial += np.outer(r, r)
        low = np.minimum(low, pos[a])
        total = r + total
    return box, low, total


@program(untiled="another name")
def test_a_sum_that_starts_from_a_row_that_changes(edges, pos, force):
    total = force[edges[0, 0]]
    for a, b in edges:
        force[a] += pos[b]
        total = total + pos[b]
    return total


@program(untiled="another type")
def test_a_sum_that_changes_its_type(order, pos):
    total = np.zeros(3, int)
    for i in range(N):
        total = total + pos[order[i]]
    return total


@program(depth=2)
def test_a_sum_for_each_step(A, x, y):
    norms = np.zeros(6)
    for step in range(6):
        for i in range(N):
            y[i] = 0.1 * row_times(A, x, i)
            norms[step] += y[i] ** 2
        x, y = y, x
    return norms


@program(stretches=None)
def test_sums_that_the_next_loop_reads(pos, order):
    counts, history = np.zeros(4), []
    for _ in range(3):
        centre = np.zeros(3)
        counts[:] = 0
        for i in range(N):
            centre += pos[order[i]]
            counts[order[i] % 4] += pos[i, 0]
        centre /= N
        for i in range(N):
            pos[i] -= centre / counts[order[i] % 4]
        history.append(counts[0])
    return centre, counts, history


@pytest.mark.parametrize(
    "body",
    ["z[0] += math.sqrt(x[i] - 0.51)", "z[int(2.02 * x[i])] += 1", "z[0] += 1; z[3] += x[i]"],
)
def test_an_error_leaves_the_sums_so_far(body):
    assert_same_error(loop_of(body), arguments(z=np.zeros(3)))


def test_an_accumulator_that_is_part_of_an_operand():
    def run(x, y):
        first = x[:1]
        for i in range(N):
            first[0] += 1
            y[i] = x[0]
        for i in range(N):
            first[0] += x[i]

    compare(run, untiled=None, stretches=None)


# ---- Memmaps


def mapped(path, array, mode):
    np.save(path, array)
    return np.load(path, mmap_mode=mode)


def smooth(indptr, indices, data, b, x, total):
    y = b.copy()
    for _ in range(3):
        for i in range(len(b)):
            lo, hi = indptr[i], indptr[i + 1]
            y[i] = b[i] - 0.1 * data[lo:hi] @ x[indices[lo:hi]]
            total[0] += y[i]
        for i, value in enumerate(y):
            x[i] = value + b[indices[i]]
    return y


@pytest.mark.parametrize("options", EXECUTORS)
def test_memmaps(tmp_path, options):
    names, tiled = ("indptr", "indices", "data", "b", "x"), sparse_tile(smooth, **options)
    expected = [*map(standard, names), np.zeros(1)]
    modes = "r", "r+", "r", "c", "r+", "r+"
    found = [mapped(tmp_path / f"{k}.npy", expected[k], mode) for k, mode in enumerate(modes)]
    report = tiled.plan(*found).report()
    assert report.executor != "python" and not report.notes, report
    for _ in range(2):
        result = tiled(*found)
        assert type(result) is np.memmap
        assert_same(np.asarray(result), smooth(*expected))
        assert_same([*map(np.asarray, found)], expected)
        found[1][5] = expected[1][5] = 0
    found[4].flush()
    assert_same(np.load(tmp_path / "4.npy"), expected[4])


def shift(order, x, y):
    for i in range(len(y)):
        y[i] = x[order[i]] + 1


def test_a_read_only_memmap_is_not_written(tmp_path):
    y = mapped(tmp_path / "y.npy", standard("y"), "r")
    with pytest.raises(ValueError, match="read-only"):
        sparse_tile(shift)(standard("order"), standard("x"), y)


def test_two_mappings_of_one_file(tmp_path):
    y, expected = mapped(tmp_path / "y.npy", standard("y"), "r+"), standard("y")
    sparse_tile(shift)(standard("order"), np.load(tmp_path / "y.npy", mmap_mode="r"), y)
    shift(standard("order"), expected, expected)
    assert_same(np.asarray(y), expected)
