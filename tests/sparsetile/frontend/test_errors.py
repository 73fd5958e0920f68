"""What cannot be tiled says where, why, and what to write instead."""

import inspect

import numpy as np
import pytest
from language import arguments_of, program

from sparsetile import TilingError, sparse_tile

REFUSED = []


def refused(reason):
    """The line that the error must name ends in `# here`."""
    return lambda function: REFUSED.append(pytest.param(function, reason, id=function.__name__))


@refused("cannot run inside")
def printing(edges, u, y):
    for a, b in edges:
        print(a)  # here
        y[a] += u[b]


@refused("cannot be compiled")
def unknown_function(edges, u, y):
    for a, b in edges:
        y[a] += np.sinc(u[b]) + np.random.random()  # here


@refused("leaves the loop early")
def searching(order, u):
    for i in range(len(u)):
        if u[order[i]] > 1:
            break  # here


@refused("may carry a value")
def running_total(order, u, y):
    total = 0.0
    for i in range(len(u)):
        y[i] = total  # here
        total += u[order[i]]


@refused("used after the loop")
def last_value(order, u, y):
    for i in range(len(u)):  # here
        value = u[order[i]]
        y[i] = value
    return value


@refused("used after the loop")
def last_value_in_the_outer_test(order, u, y):
    gap = 1.0
    while gap > 2:
        for i in range(len(u)):
            y[i] = u[i]
    while gap > 0.5:
        for i in range(len(u)):  # here
            gap = u[order[i]] / 9
            y[i] = gap


@refused("depends on the loop's own data")
def computed_target(order, u, y):
    for i in range(len(u)):
        y[int(10 * u[order[i]])] *= 2  # here


@refused("neither a number nor a NumPy array")
def indexing_a_matrix(A, order, y):
    for i in range(len(y)):
        y[i] = A[i, order[i]]  # here


@refused("writes to a slice")
def scatter_by_slice(indptr, indices, data, x, y):
    for i in range(len(x)):
        y[indices[indptr[i] : indptr[i + 1]]] += x[i]  # here


@refused("hang over")
def window(order, u, y):
    for i in range(len(u)):
        y[order[i]] = u[i - 1 : i + 2].sum()  # here


@refused("changed since")
def stale_slice(indptr, indices, x):
    for i in range(len(x)):
        old = x[indices[indptr[i] : indptr[i + 1]]]
        x[i] = 0.0
        x[i] += old.sum()  # here


@refused("both a number and an array")
def number_then_row(indptr, indices, X, B):
    for i in range(len(X)):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total = total + X[indices[k]]  # here
        B[i] = total


@refused("changes a list")
def list_as_row(order, u, y):
    for i in range(len(y)):
        parts = [0, 0]
        parts[0] += u[order[i]]  # here
        y[i] = parts[0]


@refused("list of rows")
def views_in_a_tuple(edges, pos):
    for a, b in edges:
        for end in (pos[a], pos[b]):  # here
            end[0] = 0


@refused("no diagonal entry")
def missing_diagonal(P, y):
    for i in range(len(y)):  # here
        for k in range(P.indptr[i], P.indptr[i + 1]):
            if P.indices[k] == i:
                diagonal = P.data[k]
        y[i] = diagonal


@pytest.mark.parametrize(("function", "reason"), REFUSED)
def test_the_error_names_the_line_the_reason_and_a_remedy(function, reason):
    lines, first = inspect.getsourcelines(function)
    (offset,) = (k for k, line in enumerate(lines) if line.endswith("# here\n"))
    tiled, args = sparse_tile(function), arguments_of(function)
    for call in (tiled, tiled, tiled.plan):
        with pytest.raises(TilingError, match=reason) as caught:
            call(*args)
        error = caught.value
        assert (error.file, error.line) == (__file__, first + offset)
        assert error.source == lines[offset].strip() and error.remedy
        assert all(str(part) in str(error) for part in (error.line, error.source, error.remedy))


def test_an_error_in_a_helper_names_the_helper_s_line():
    def noisy(value):
        print(value)
        return value

    @sparse_tile
    def gather(order, u, y):
        for i in range(len(y)):
            y[i] = noisy(u[order[i]])

    with pytest.raises(TilingError) as caught:
        gather(*arguments_of(gather.py_func))
    assert caught.value.source == "print(value)"


@program
def test_a_loop_that_is_never_reached_is_no_error(A, order, x, n):
    for _ in range(3):
        x[:] = A @ x
        if n < 0:
            for i in range(n):
                print(x[order[i]])


def test_functions_that_cannot_be_decorated():
    def no_loop(x):
        return x + 1

    def generator(A, x):
        for _ in range(3):
            yield A @ x

    for function, reason in ((no_loop, "no loop"), (generator, "generator"), (lambda: 0, "lambda")):
        with pytest.raises(TilingError, match=reason):
            sparse_tile(function)
