"""Loops over elements, in the spellings of numba's users."""

# ruff: noqa: B007  (these loops hand their last index back, as solvers do)
import math

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from language import EXECUTORS, TILED, N, arguments_of, compare, outcome, program, standard

from sparsetile import sparse_tile

vector = program(layout="vector", depth=2)
STIFFNESS = 0.3


@vector
def test_two_sweeps(A, d, b, u, y):
    for _ in range(2):
        for i in range(A.shape[0]):
            s = b[i]
            for k in range(A.indptr[i], A.indptr[i + 1]):
                s -= A.data[k] * u[A.indices[k]]
            y[i] = u[i] + s / d[i]
        for i in numba.prange(A.shape[0]):
            s = b[i]
            for k in range(A.indptr[i], A.indptr[i + 1]):
                s -= A.data[k] * y[A.indices[k]]
            u[i] = y[i] + s / d[i]


def textbook_jacobi(indptr, indices, data, b, x, y):
    for _ in range(3):
        for i in range(len(b)):
            s = 0
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if j != i:
                    s += data[k] * x[j]
                else:
                    diagonal = data[k]
            y[i] = (b[i] - s) / diagonal
        x, y = y, x
    return x


@pytest.mark.parametrize(("width", "values"), ["id", "ld", "If", "lD"])
def test_textbook_jacobi(width, values):
    given = {name: standard(name).astype(width) for name in ("indptr", "indices")}
    given |= {name: standard(name).astype(values) for name in ("data", "b", "x", "y")}
    compare(textbook_jacobi, layout="vector" if values != "D" else None, depth=2, **given)


@vector
def test_rows_as_slices(indptr, indices, data, x, y):
    for _ in range(2):
        for i in range(len(x)):
            lo, hi = indptr[i], indptr[i + 1]
            y[i] = np.dot(data[lo:hi], x[indices[lo:hi]])
        for i in range(len(x)):
            lo, hi = indptr[i : i + 2]
            columns, values = indices[lo:hi], data[lo:hi]
            x[i] = (values @ y[columns] + (values * y[columns]).sum()) / 9


@vector
def test_rows_by_zip_and_generator(A, x, y):
    for _ in range(2):
        ptr, columns, values = A.indptr, A.indices, A.data
        for i in range(len(x)):
            y[i] = 0.0
            for j, a in zip(columns[ptr[i] : ptr[i + 1]], values[ptr[i] : ptr[i + 1]], strict=True):
                y[i] += a * x[j]
        for i in range(len(x)):
            x[i] = sum(
                y[columns[k]] * values[k] for k in range(ptr[i], ptr[i + 1]) if columns[k] != i
            )


@vector
def test_rows_under_a_condition(A, mask, x, y):
    for _ in range(3):
        for i in range(1, len(x) - 1):
            if not mask[i]:
                s = 0.0
                for k in range(A.indptr[i], A.indptr[i + 1]):
                    if A.indices[k] == i:
                        continue
                    s = s + A.data[k] * x[A.indices[k]]
                y[i] = s
        x[:] = 0.1 * y


@program
def test_neighbour_lists(indptr, indices, x, y):
    for _ in range(2):
        for i in range(len(x)):
            neighbours = indices[indptr[i] : indptr[i + 1]]
            s = x[neighbours[-1]] + x[neighbours].mean()
            for rank, j in enumerate(neighbours):
                s += rank * (x[j] - x[i])
            y[i] = s / len(neighbours)
        x, y = y, x


@program
def test_a_transposed_product_by_scatter(indptr, indices, data, x, y):
    for _ in range(2):
        y[:] = 0
        for i, value in enumerate(x):
            for k in range(indptr[i], indptr[i + 1]):
                y[indices[k]] += data[k] * value
        x -= 0.1 * y


def diffuse(edges, w, u, y):
    for _ in range(4):
        y[:] = 0.0
        for e in range(len(edges)):
            a, b = edges[e, 0], edges[e, 1]
            q = w[e] * (u[b] - u[a])
            y[a] += q
            y[b] -= q
        u += 0.1 * y


def test_edges_and_array_statements_in_one_chain():
    compare(diffuse, depth=2)


def test_negative_indices_wrap():
    compare(diffuse, edges=standard("edges") - N)


def test_scatters_give_the_same_bits_on_every_run():
    args = arguments_of(diffuse)
    plan = sparse_tile(diffuse, **TILED).plan(*args)
    assert len({outcome(plan, args)[1][2].tobytes() for _ in range(8)}) == 1


@program(depth=2)
def test_loops_over_the_rows_of_arrays(edges, w, u, y):
    for _ in range(3):
        for a, b in edges:
            y[a] = y[a] + 0.1 * u[b]
        for (a, b), weight in zip(edges, w, strict=True):
            u[b] -= 0.1 * weight * y[a]
        for e, (a, b) in enumerate(edges):
            w[e] = abs(u[a] - u[b])
    return e


@program
def test_cells_edges_and_vertices(cells, area, K, u, y):
    for _ in range(2):
        for c, corners in enumerate(cells):
            area[c] = u[corners].mean() + max(u[corners])
            local = K[c] @ u[corners]
            for k in range(3):
                y[corners[k]] += area[c] * local[k]
        for c in range(len(cells)):
            for v in cells[c]:
                u[v] -= 0.01 * y[v]


def test_numpy_adds_once_to_an_element_that_is_picked_twice():
    def assemble(cells, area, y):
        for c in range(len(cells)):
            y[cells[c]] += area[c]

    cells = standard("cells")
    cells[::2, 1] = cells[::2, 0]
    compare(assemble, cells=cells)


def spring(r, rest=1.0):
    if r > 2:
        return 0.0
    return STIFFNESS * (r - rest) * math.exp(-r)


@program(depth=2)
def test_particles_by_component(edges, pos, force):
    energy = 0.0
    for _ in range(3):
        force[:] = 0
        for p in range(edges.shape[0]):
            i, j = edges[p]
            r2 = 0.0
            for k in range(pos.shape[1]):
                r2 += (pos[i, k] - pos[j][k]) ** 2
            f = spring(math.sqrt(r2), rest=0.5)
            energy += f * f
            for k in range(3):
                force[i, k] -= f * (pos[i, k] - pos[j, k])
                force[j, k] += f * (pos[i, k] - pos[j, k])
        pos += 0.1 * force
    return energy


def test_particles_by_row():
    def forces(edges, pos, force, box):
        for _ in range(2):
            for i, j in edges:
                d = pos[i] - pos[j, :]
                d -= box * np.round(d / box)
                r = np.linalg.norm(d)
                if r < 0.6:
                    f = spring(r) * d / r + np.cross(d, np.array([0, 0, 1])) * d.dot(d)
                    force[i] += f
                    force[j] -= f
            for i in range(len(pos)):
                here = pos[i]
                here += 0.1 * force[i]
                force[i, :2] = here[1], here[0]

    compare(forces, box=np.array([1.0, 0.9, 0.8]), depth=2)


@program
def test_a_temporary_row(indptr, indices, data, X, B):
    for i in range(len(X)):
        total, last = np.zeros(3), X[i].copy()
        for k in range(indptr[i], indptr[i + 1]):
            total += data[k] * X[indices[k]]
            last = last[1] * 0.5 + X[indices[k]] - last
            total[0] = total[2]
        B[i] = total + last


@program
def test_a_row_is_read_before_it_is_written(X, B):
    for i in range(len(X)):
        X[i, 1:] = X[i, :2]
        view, snapshot = B[i], B[i] + 0
        B[i, 0], B[i, 1] = B[i, 1], B[i, 0]
        X[i] += view - 2 * snapshot


@pytest.mark.parametrize("weights", [None, standard("b")])
def test_options_that_rule_out_a_branch(weights):
    def smooth(edges, u, y, weights, mode="add"):
        for a, b in edges:
            scale = 1.0 if weights is None else weights[a]
            if mode == "add":
                y[a] += scale * u[b]
            else:
                print("never compiled")

    compare(smooth, weights=weights)


@program
def test_reductions(edges, u):
    total, count, high, low, top, least, seen, never = 1, 0, 0.0, np.inf, 0.0, 9.0, False, True
    for a, b in edges:
        gap = u[a] - u[b]
        total = total + gap
        count += gap > 0
        high = max(high, gap)
        top = max(abs(gap), top)
        least = np.minimum(least, gap)
        if low > gap:
            low = gap
        if gap > 0.9:
            seen = True
        if gap > 9:
            never = False
    return total, count, high, low, top, least, seen, never


def test_relaxation_until_nothing_changes():
    def shortest_paths(edges, w, u):
        changed, rounds = True, 0
        while changed:
            changed = False
            for e, (a, b) in enumerate(edges):
                if u[a] + w[e] < u[b]:
                    u[b] = u[a] + w[e]
                    changed = True
            rounds += 1
        return rounds

    compare(shortest_paths, u=standard("u") * 9)


@program(depth=4)
def test_a_convergence_test_on_an_explicit_loop(indptr, indices, data, d, b, x, y):
    for sweep in range(99):
        error = 0.0
        for i in range(len(b)):
            r = b[i]
            for k in range(indptr[i], indptr[i + 1]):
                r -= data[k] * x[indices[k]]
            y[i] = x[i] + r / d[i]
            error += r * r
        x[:] = y
        if error**0.5 < 1e-2:
            break
    return sweep, error


def sor(A, b, x, order, omega=1.2):
    for _ in range(3):
        for i in range(len(b)):
            s, diagonal = 0.0, 0.0
            for k in range(A.indptr[i], A.indptr[i + 1]):
                if A.indices[k] == i:
                    diagonal = A.data[k]
                else:
                    s += A.data[k] * x[A.indices[k]]
            if diagonal != 0:
                x[i] = (1 - omega) * x[i] + omega * (b[i] - s) / diagonal


def symmetric_gauss_seidel(indptr, indices, data, d, b, x):
    for _ in range(2):
        for i in range(len(b)):
            row = indices[indptr[i] : indptr[i + 1]]
            x[i] += (b[i] - data[indptr[i] : indptr[i + 1]] @ x[row]) / d[i]
        for i in reversed(range(len(b))):
            r = b[i]
            for k in range(indptr[i], indptr[i + 1]):
                r -= data[k] * x[indices[k]]
            x[i] += r / d[i]


@pytest.mark.parametrize("function", [sor, symmetric_gauss_seidel])
def test_sweeps_in_the_user_s_order(function):
    compare(function, layout="vector", depth=2 if function is sor else 1)
    args = arguments_of(function)
    results = [outcome(sparse_tile(function, **options), args)[1] for options in EXECUTORS]
    for result in results[1:]:
        np.testing.assert_array_equal(result[2], results[0][2])
        np.testing.assert_array_equal(result[-1], results[0][-1])


def test_reordering_is_exposed_and_the_same_on_any_number_of_threads():
    A, b, x, _, omega = args = arguments_of(sor)
    plans = [sparse_tile(sor, **TILED | {"threads": t}, reorder=True).plan(*args) for t in (1, 3)]
    order, results = plans[0].order, [outcome(plan, args)[1][2] for plan in plans]
    assert sorted(order) == list(range(N)) != list(order)
    np.testing.assert_array_equal(*results)
    sor(A[order][:, order], b[order], expected := x[order], None, omega)
    np.testing.assert_allclose(results[0][order], expected)


@program
def test_triangular_solves(L, U, b, x, y):
    for i in range(len(b)):
        values = L.data[L.indptr[i] : L.indptr[i + 1]]
        columns = L.indices[L.indptr[i] : L.indptr[i + 1]]
        y[i] = (b[i] - np.dot(values[:-1], y[columns[:-1]])) / values[-1]
    for i in range(len(b) - 1, -1, -1):
        x[i] = y[i]
        for k in range(U.indptr[i] + 1, U.indptr[i + 1]):
            x[i] -= U.data[k] * x[U.indices[k]]
        x[i] /= U.data[U.indptr[i]]


@program
def test_a_sweep_in_a_given_order(A, order, d, b, x):
    for rows in (order, order[::-1]):
        for i in rows:
            r = b[i]
            for k in range(A.indptr[i], A.indptr[i + 1]):
                r -= A.data[k] * x[A.indices[k]]
            x[i] += r / d[i]


@program
def test_red_and_black(u, b, n):
    for _ in range(2):
        for colour in range(2):
            for i in range(1 + colour, n - 1, 2):
                u[i] = 0.5 * (u[i - 1] + u[i + 1]) + b[i]


@program(depth=2)
def test_time_levels_in_one_array(V, n):
    for t in range(5):
        for i in range(n):
            V[t + 1, i] = 0.5 * (V[t, i - 1] + V[t, (i + 1) % n])


def test_a_grid():
    def heat(u, v):
        for _ in range(2):
            for i in range(1, u.shape[0] - 1):
                for j in range(1, u.shape[1] - 1):
                    v[i, j] = 0.25 * (u[i - 1, j] + u[i + 1, j] + u[i, j - 1] + u[i, j + 1])
            u, v = v, u

    compare(heat, list(np.random.default_rng(0).random((2, 30, 40))), depth=2)


def test_the_same_array_as_source_and_target():
    x = standard("x")
    compare(textbook_jacobi, x=x, y=x)


@program(untiled="in NumPy")
def test_an_index_array_that_is_rebuilt(edges, u, y):
    for step in range(4):
        if step % 2 == 0:
            pairs = np.roll(edges, step + 1)[step:]
        for a, b in pairs:
            y[a] += u[b]


@program
def test_a_table_indexed_by_the_data(c, u, order):
    for i in range(len(u)):
        k = min(int(u[i] * 3), 4)
        while k > 1 and c[k] > 0.15:
            k -= 1
        u[i] = c[k] * order[i]


@program(untiled="a few elements")
def test_a_while_loop_over_rows_is_left_to_python(indptr, indices, data, x, y):
    i = 0
    while i < len(y):
        for k in range(indptr[i], indptr[i + 1]):
            y[i] += data[k] * x[indices[k]]
        i += 1


@program(untiled="carry a value")
def test_a_running_total_is_left_to_python(x, y):
    total = 0.0
    for i in range(len(x)):
        total += x[i]
        y[i] = total


@pytest.mark.parametrize("function", [diffuse, textbook_jacobi])
def test_bad_indices_raise_before_anything_is_written(function):
    edges, indices = standard("edges"), standard("indices")
    edges[-1, 1] = indices[-1] = N
    args = [a.copy() for a in arguments_of(function, edges=edges, indices=indices)]
    before = [a.copy() for a in args]
    with pytest.raises(IndexError, match=str(N)):
        sparse_tile(function)(*args)
    assert all(map(np.array_equal, args, before))


def test_errors_of_python_s_arithmetic_and_of_the_user():
    @sparse_tile
    def roots(x, limit):
        for i in range(len(x)):
            if x[i] > limit:
                raise OverflowError("too large")
            x[i] = math.sqrt(x[i])

    with pytest.raises(ValueError, match="math domain"):
        roots(-np.ones(N), 1)
    with pytest.raises(OverflowError, match="too large"):
        roots(np.ones(N), 0)


def test_a_helper_s_globals_are_never_stale(monkeypatch):
    def apply(x):
        for i in range(len(x)):
            x[i] = spring(x[i])

    tiled = sparse_tile(apply)
    for stiffness in (0.3, 0.3, 0.7):
        monkeypatch.setitem(globals(), "STIFFNESS", stiffness)
        found, expected = (outcome(f, [standard("x")])[1][0] for f in (tiled, apply))
        np.testing.assert_allclose(found, expected)


def test_duplicate_diagonal_entries():
    A = standard("A")
    rows = np.repeat(np.arange(N), np.diff(A.indptr))
    twice = np.argsort(np.tile(rows, 2), kind="stable")
    arrays = np.r_[A.data, 2 * A.data][twice], np.tile(A.indices, 2)[twice], 2 * A.indptr
    compare(sor, A=sp.csr_array(arrays))


def row_product(indptr, indices, data, x, i):
    s = 0.0
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        s += data[k] * x[np.uint32(indices[k])]
    return s


def relax(indptr, indices, data, b, x, i):
    x[i] += 0.2 * (b[i] - row_product(indptr, indices, data, x, i))


@vector
def test_helpers_that_take_arrays(indptr, indices, data, b, x, y):
    for _ in range(3):
        for i in range(len(x)):
            s = y[i]
            y[i] = row_product(indptr, indices, data, x, i) - s
        for i in range(len(x)):
            relax(indptr, indices, data, b, x, i)


def direction(d):
    r = np.sqrt(d @ d)
    unit = d / r
    return unit, r


def following(i, n):
    return (i + 1) % n


@program
def test_helpers_of_rows_and_of_indices(pos, force, n):
    for i in range(n):
        d = pos[following(i, n)] - pos[i]
        unit, r = direction(d)
        force[following(i, n)] += r * r * unit - d


@program(untiled="function of numbers")
def test_a_loop_that_is_left_to_python_between_tiled_statements(A, x, y):
    for _ in range(2):
        y[:] = A @ x
        for i in range(len(y)):
            y[i] = math.fsum((i, 0.5))
        x += y


@program
def test_a_variable_that_holds_several_types_in_turn(x, y, u):
    for i in range(len(x)):
        value = x[i] > 1
        y[i] = ~value
        value = int(x[i] * 9)
        y[i] += u[value] + (value & 3)
        value = 0.5
        y[i] *= value
