"""Array statements mean what they mean in NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from language import N, arguments_of, compare, outcome, program, standard

from sparsetile import sparse_tile


def jacobi(A, b, x, sweeps=5, omega=0.9):
    dinv = omega / A.diagonal()
    for _ in range(sweeps):
        x += dinv * (b - A @ x)
    return x


def products(A, x, y):
    for _ in range(2):
        y = A @ x
        x = A.T @ y
    return x, y


@pytest.mark.parametrize("sweeps", [1, 2, 7, 600])
def test_any_number_of_sweeps(sweeps):
    compare(jacobi, sweeps=sweeps, layout="vector", depth=min(sweeps, 2))


def test_no_sweeps():
    compare(jacobi, sweeps=0, untiled=None)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("name", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_formats(name, kind):
    compare(products, A=getattr(sp, f"{name}_{kind}")(standard("A")))


@pytest.mark.parametrize("width", [np.int32, np.int64])
def test_unsorted_duplicate_entries_and_empty_rows(width):
    rng = np.random.default_rng(1)
    indptr = np.cumsum([0, *rng.integers(0, 7, N)]).astype(width)
    indices = rng.integers(0, N // 9, indptr[-1]).astype(width) * 9
    A = sp.csr_array((rng.random(len(indices)), indices, indptr), shape=(N, N))
    assert A.indices.dtype == width and not A.has_canonical_format
    compare(products, A=A)


@pytest.mark.parametrize(
    ("of_matrix", "of_vector"), ["ff", "fd", "df", "FF", "dD", "Df", "ld", "ll", "ib", "?d"]
)
def test_result_types(of_matrix, of_vector):
    def scaled(A, x):
        for _ in range(2):
            x = 2 * (A @ x) - x
        return x, A @ x

    unit = 1 + 1j if of_matrix in "FD" else 1
    A, x = (standard("A") * unit).astype(of_matrix), (3 * standard("x")).astype(of_vector)
    compare(scaled, A=A, x=x)


def test_an_update_that_does_not_fit_raises_as_in_numpy():
    with pytest.raises(TypeError, match="Cannot cast"):
        sparse_tile(jacobi)(*arguments_of(jacobi, x=np.ones(N, int)))


def test_shapes_that_do_not_match_raise_as_in_scipy():
    with pytest.raises(ValueError, match="mismatch"):
        sparse_tile(jacobi)(*arguments_of(jacobi, x=np.ones(N + 1)))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_and_infinity_reach_only_the_rows_that_read_them(bad):
    for at in (0, N - 1):
        x = standard("x").copy()
        x[at] = bad
        compare(jacobi, x=x, sweeps=2)
        assert np.isfinite(outcome(jacobi, arguments_of(jacobi, x=x, sweeps=2))[0]).sum() > N / 2


def test_the_same_array_twice():
    x = standard("x")
    compare(jacobi, [standard("A"), x, x])


@pytest.mark.parametrize("b_of", [np.s_[1:], np.s_[:0:-1], np.s_[:-1]])
def test_overlapping_views(b_of):
    results = []
    for function in (jacobi, sparse_tile(jacobi)):
        results.append(memory := np.linspace(1, 2, N + 1))
        function(standard("A"), memory[b_of], memory[:-1])
    np.testing.assert_allclose(*results)


def test_strided_and_read_only_arrays():
    results, b = [], standard("b").copy()
    b.flags.writeable = False
    for function in (jacobi, sparse_tile(jacobi)):
        results.append(X := standard("X").copy())
        function(standard("A"), b, X[::-1, 1])
    np.testing.assert_allclose(*results)
    with pytest.raises(ValueError, match="read-only"):
        sparse_tile(jacobi)(standard("A"), b, b)


def test_a_vector_that_is_the_matrix_s_own_values():
    def scale(A, x):
        for _ in range(3):
            x *= 1 + 0.1 * (A @ x)

    results = []
    for function in (scale, sparse_tile(scale)):
        A = sp.csr_array(sp.diags_array(standard("b").copy()))
        function(A, A.data)
        results.append(A.data)
    np.testing.assert_allclose(*results)


@program(depth=3)
def test_rebinding_leaves_the_argument_alone(A, b, x, d):
    for _ in range(5):
        x = x + (b - A.dot(x)) / d
    return x


@program(depth=3)
def test_swaps(A, b, x, y, d):
    for _ in range(5):
        y[:] = x + (b - A @ x) / d
        x, y = y, x
    return x, y


@program
def test_second_names_and_copies(A, x):
    for _ in range(3):
        same, old = x, x.copy()
        first = second = A @ x
        first *= 0.1
        same -= second
        older = np.array(old)
        old += 1
    return same, old, older, first, second


@program
def test_a_view_stays_a_view(A, x):
    for _ in range(3):
        y = A @ x
        view = y[:]
        y *= 0.1
        x += view
    return y


@program(depth=2)
def test_several_and_rectangular_matrices(A, P, b, x):
    for _ in range(3):
        coarse = P.T @ (b - A @ x)
        x += 0.05 * (P @ coarse) + 0.01 * (x @ A) - 0.01 * A.transpose().dot(x)
    return coarse


@program
def test_matrices_that_the_loop_makes(A, L, U, b, x):
    for _ in range(3):
        x += (b - (L + U.conj().T) @ x - 0.1 * A @ L @ x + -A @ x / 9) / A.diagonal()


def test_the_star_of_old_style_matrices():
    def star(A, x):
        for _ in range(3):
            x = 0.1 * A * x + x * A
        return x

    compare(star, A=sp.csr_matrix(standard("A")))


@program
def test_elementwise_functions(A, x, y):
    for _ in range(2):
        z = np.tanh(A @ x) + np.sqrt(np.abs(y)) * np.exp(-(x**2))
        x = np.where((z > 0.5) & ~(y < 1), np.maximum(z, y), np.clip(z, 0.2, 0.9) % 0.3)
    return x, z > 1, (10 * z).astype(np.int32) // 3


@program
def test_ufuncs_with_out(A, b, x, y):
    for _ in range(3):
        np.subtract(b, A @ x, out=y)
        np.multiply(y, 0.1, y)
        x[...] += y
        np.copyto(b, x)
        y.fill(2)


@program(depth=3)
def test_scalars_that_change(A, b, x, c):
    rho, p = 0.5, np.zeros_like(x)
    for k in range(5):
        rho, old = 1 / (4 - rho), rho
        p = rho * old * p + c[k] * (b - A @ x)
        x += p if k % 2 else p / (k + 1)
    return rho, k


@program(depth=3)
def test_loops_over_coefficients(A, b, x, c):
    for k, (first, second) in enumerate(zip(c, reversed([1, 2, 3, 4, 5]), strict=True)):
        x += first / (second + k) * (b - A @ x)


@program(depth=3)
def test_rows_of_a_basis(A, V):
    for k in range(len(V) - 1):
        V[k + 1] = A @ V[k] - 0.5 * V[k, :]


@program(depth=2)
def test_columns_of_a_basis(A, X):
    for k in range(2):
        X[:, k + 1] = A.dot(X[:, k])


@pytest.mark.parametrize("order", "CF")
def test_blocks_of_right_hand_sides(order):
    def block_jacobi(A, B, X, d):
        for _ in range(4):
            R = B - A @ X
            X += R / d[:, None]
        return np.linalg.norm(R)

    compare(block_jacobi, X=np.array(standard("X"), order=order), depth=2)


@program(depth=3)
def test_boundary_conditions(A, u, mask, boundary, c):
    for k in range(5):
        u -= 0.1 * (A @ u)
        u[0] = u[-1] = 0.25
        u[mask] = c[k]
        u[boundary] += 0.125
        u[3:8] = c
        u[u > 1.2] = 1.2


@program
def test_reading_one_element(A, u, log):
    for _ in range(3):
        u -= 0.1 * (A @ u)
        log.append(u[5])
        u[0] = u[1]


@program
def test_reductions(A, x, y, log):
    for _ in range(2):
        x = A @ x
        log.append((x @ y, np.dot(x, x), x.sum(), sum(y), x.mean(), abs(x).max(), np.min(x)))
        log.append((np.linalg.norm(x, np.inf), np.linalg.norm(x, 1), scipy.linalg.norm(x)))
        log.append(((x > 0).all(), np.any(x > 9), np.count_nonzero(x > 1), np.allclose(x, y)))


@pytest.mark.parametrize("at", [0, 7])
def test_extremes_of_nan(at):
    def extremes(A, x, y, log):
        for _ in range(2):
            x = A @ x
            log.append((max(x + y), min(x + y), (x + y).max()))

    y = standard("y").copy()
    y[at] = np.nan
    compare(extremes, y=y)


def test_complex_reductions():
    def products(A, x, log):
        for _ in range(2):
            x = A @ x.conj() * 1j
            log.append((np.vdot(x, x), x @ x, np.linalg.norm(x), x.real.sum()))

    compare(products, x=standard("x") + 1j * standard("y"))


@program
def test_statements_without_a_loop(A, b, x):
    r = b - A @ x
    s = A @ r
    return r, s


@pytest.mark.parametrize("function", [jacobi, products])
def test_gathers_give_the_same_bits(function):
    args, tiled = arguments_of(function), sparse_tile(function)
    expected = outcome(tiled.with_options(executor="serial"), args)[0]
    for options in [
        {"executor": "doall", "threads": 3},
        {"executor": "tiled", "threads": 1, "tile_bytes": 1500, "depth": 3},
        {"executor": "tiled", "threads": 4, "tile_bytes": 6000, "partitioner": "parcubed"},
        {"executor": "tiled", "threads": 2, "tile_bytes": 2500, "partitioner": "rectilinear"},
    ]:
        np.testing.assert_array_equal(outcome(tiled.with_options(**options), args)[0], expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floor_division_of_floats(dtype):
    def divide(A, x, y, u):
        for _ in range(1):
            product, quotient = A @ np.ones(len(x)), x // y
            for i in range(len(x)):
                u[i] = x[i] // y[i]
        return product, quotient, np.signbit(quotient) & (quotient == 0)

    hard = [-7, 7, 0.7, -0.7, 1, 0.1, 0.0, -0.0, np.inf, -np.inf, np.nan, 6, -3, 1e-9, 9, 2, 3, 4]
    x, y = (grid.ravel().astype(dtype) for grid in np.meshgrid(hard, hard))
    x[abs(y) == dtype(1e-9)] *= 1e-9  # keep the quotients small, so that one too many shows
    compare(divide, x=x, y=y)


@program
def test_a_product_that_is_returned(A, x):
    return A @ (A @ x)
