"""Array statements on parts of arrays, on columns and on thin dense matrices stay in the chain."""

import operator

import numpy as np
import pytest
import scipy.sparse as sp
from language import N, compare, program, standard


@program(depth=2)
def test_fixed_masks_and_indices(A, x, y, b, mask, boundary, log):
    for _ in range(3):
        x = 0.2 * (A @ x)
        x[mask] = b[mask]
        x[~mask] *= y[~mask]
        y[boundary] += 0.1 * x[boundary + 1 - 1]
        log.append((sum(x[boundary]), x[mask].max(), x[boundary[:0]].sum()))
    return x


@program
def test_a_repeated_index_is_written_once(A, x, y):
    rows = np.array([3, 5, 3, -1, 3])
    for _ in range(2):
        x = 0.2 * (A @ x)
        y[rows] += x[:5]
        x[[7, 7]] = y[[1, 2]]
    return x


@program(depth=2)
def test_the_interior_of_a_grid(A, x):
    old, new = np.r_[1.0, x, 0.0], np.zeros(N + 2)
    for _ in range(3):
        new[1:-1] = 0.1 * (A @ old[1:-1]) + old[2:] - old[:-2]
        new[0] = 1.0
        old[:] = new
    return old, new


@pytest.mark.parametrize("value", [-0.0, np.nan, -np.inf, 1 - 0j, np.int8(-128), True])
def test_one_element_keeps_its_bits(value):
    def probe(A, x, values, log):
        for _ in range(2):
            x = A @ x
            chosen = np.where(x == x, values, values)
            log.append(repr(chosen[-3]))

    compare(probe, values=np.full(N, value))


@program
def test_a_number_for_each_column(A, X, B, x):
    for _ in range(3):
        Y = A @ X
        step = np.sum(X * B, axis=0) / np.linalg.norm(Y, axis=0) ** 2
        X += step * Y - Y.mean(axis=0)[None, :]
        X /= np.abs(X).sum(axis=1)[:, None]
        X[:, 1] += x / np.sum(x, axis=0)
        x = X[:, 0] + X.max(axis=-1)
    return x


@pytest.mark.parametrize("width", [2, 20])
def test_a_row_is_read_whole_before_it_is_written(width):
    def normalized(A, X):
        for _ in range(2):
            X = A @ X
            X /= np.abs(X).sum(axis=1, keepdims=True)
            X = X - X[:, 0][:, None] + X.max(axis=0, keepdims=True)
        return X

    compare(normalized, X=np.random.default_rng(0).random((N, width)))


@program
def test_one_result_in_two_arrays(A, x, log):
    for _ in range(2):
        x[:] = 0.1 * (A @ x)
        log.append(x.copy())


@program
def test_a_first_selection_after_the_queue_has_run(A, x, y):
    for _ in range(2):
        u = A @ x
        y = y * (u @ u) / 1e3
        u[1:] = u[:-1]
        x = 0.1 * u + y
    return x, u


@program(stretches=None, untiled=None)
def test_a_strided_view_of_a_new_array_is_copied_by_ravel(A, X):
    for _ in range(2):
        column = (A @ X)[:, 0]
        flat = column.ravel()
        flat += 1
    return column, flat


@program
def test_columns_and_their_views(A, x, log):
    column = x.reshape(-1, 1)
    for _ in range(3):
        new = A @ column
        flat = new.ravel()
        flat *= 0.2
        column += new / (new.T @ new)
        log.append((new.T @ column).item() + x[0])
    return flat, new, np.shares_memory(flat, new)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_the_matrix_class():
    def power(M, v, log):
        for _ in range(3):
            w = M * v + 0.5 * v
            v = w / np.linalg.norm(w)
            v -= np.multiply(v, v) * (v.T * w)
            log.append(abs(v).sum() + v[2, 0])
        return np.asarray(v), type(v).__name__

    def run(M, x, log):
        return power(M, np.asmatrix(x).T, log)

    def with_an_array(A, x):
        v = np.asmatrix(x).T
        for _ in range(2):
            v = A @ v
        return v

    compare(run, M=sp.csr_matrix(standard("A")))
    compare(with_an_array)


@program(depth=2)
def test_unbound_and_stored_methods(A, x, log):
    dot, append = A.dot, log.append
    for _ in range(3):
        x = 0.1 * (dot(x) + type(A).dot(A, x) - operator.matmul(A, x))
        append(np.ndarray.sum(x))
    return x


@program(depth=2)
def test_rows_scaled_by_a_fixed_vector(A, x, d):
    for _ in range(3):
        x = (A * (1 / d)[:, None]).T @ x - sp.diags_array(1 / d) @ A @ x + A.multiply(d) @ x / 50
    return x


@pytest.mark.parametrize("order", "CF")
def test_arnoldi_with_a_dense_basis(order):
    def arnoldi(A, Q, H):
        for k in range(1, 5):
            w = A @ Q[:, k - 1]
            H[:k, k - 1] = h = Q[:, :k].conj().T @ w
            w -= np.dot(Q[:, :k], h)
            Q[:, k] = w / np.linalg.norm(w)

    def run(A, x):
        Q, H = np.zeros((N, 5), order=order), np.zeros((5, 4))
        Q[:, 0] = x / np.linalg.norm(x)
        arnoldi(A, Q, H)
        return Q, H

    compare(run, untiled=None, stretches=False)
