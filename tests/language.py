"""Compare a decorated function with the undecorated one, and look at how it was tiled."""

import copy
import functools
import inspect
from types import SimpleNamespace
from unittest import mock

import numpy as np
import scipy.sparse as sp

from sparsetile import sparse_tile
from sparsetile.runtime.balance import Balance

SIDE = 18
N = SIDE * SIDE
TILED = {"executor": "tiled", "tile_bytes": 3000, "threads": 2}
EXECUTORS = TILED, {"executor": "doall", "tile_bytes": 3000, "threads": 2}, {"executor": "serial"}


@functools.cache
def _standard_data():
    rng = np.random.default_rng(0)
    line = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    shuffle = rng.permutation(N)
    S = sp.csr_array(sp.kronsum(line, line))[shuffle][:, shuffle]
    S.sort_indices()
    A = S.copy()
    A.data *= rng.uniform(0.9, 1.1, A.nnz)
    edges = np.column_stack(sp.triu(S, 1).nonzero())
    corner = np.argsort(shuffle).reshape(SIDE, SIDE)
    cells = np.stack([corner[1:, 1:], corner[:-1, 1:], corner[1:, :-1]], -1).reshape(-1, 3)
    P = sp.csr_array((np.ones(N), shuffle // 4, np.arange(N + 1)))
    return {
        **{"A": A, "S": S, "P": P, "L": sp.csr_array(sp.tril(A)), "U": sp.csr_array(sp.triu(A))},
        **{"indptr": A.indptr.copy(), "indices": A.indices.copy(), "data": A.data.copy()},
        **{name: rng.uniform(0.5, 1.5, N) for name in ("b", "x", "y", "u")},
        **{name: rng.uniform(0.5, 1.5, (N, 3)) for name in ("B", "X", "pos", "force")},
        **{"d": A.diagonal(), "V": rng.random((6, N)), "c": rng.uniform(0.1, 0.2, 5), "n": N},
        **{"edges": edges, "w": rng.random(len(edges)), "cells": cells, "order": shuffle},
        **{"area": rng.random(len(cells)), "K": rng.random((len(cells), 3, 3))},
        **{"mask": rng.random(N) < 0.2, "boundary": shuffle[:20].copy(), "log": []},
    }


def never_left_to_numpy():
    """Keeps small inputs in the tiers, which "auto" would leave to plain Python."""
    return mock.patch.object(Balance, "is_loss", lambda *_: False)


def arguments_of(function, **given):
    """Each parameter gets the standard data of its name, unless it is given or has a default."""
    data = _standard_data() | given
    parameters = inspect.signature(function).parameters.values()
    return [data.get(p.name, p.default) for p in parameters]


def assert_same(found, expected, path="result"):
    """Equal up to rounding, and of the same types."""
    assert type(found) is type(expected), f"{path}: {type(found)} for {type(expected)}"
    if sp.issparse(found):
        assert_same(found.toarray(), expected.toarray(), path)
    elif isinstance(found, np.ndarray | np.number | float | complex):
        found, expected = np.asarray(found), np.asarray(expected)
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape), path
        if found.dtype.kind in "fc":
            share = np.finfo(found.dtype).eps ** 0.6
            scale = np.abs(expected[np.isfinite(expected)]).max(initial=1e-3)
            np.testing.assert_allclose(found, expected, share, share * scale, err_msg=path)
        else:
            np.testing.assert_array_equal(found, expected, err_msg=path)
    elif isinstance(found, list | tuple):
        assert len(found) == len(expected), path
        for k, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{path}[{k}]")
    elif isinstance(found, dict):
        assert_same(sorted(found.items()), sorted(expected.items()), path)
    elif isinstance(found, SimpleNamespace):
        assert_same(vars(found), vars(expected), path)
    elif not callable(found):
        assert found == expected, path


def outcome(function, args):
    """The result, the arguments afterwards, and which of them the result is or holds."""
    args = copy.deepcopy(args)
    with np.errstate(all="ignore"):
        result = function(*args)
    parts = [p for p in (result if type(result) is tuple else [result]) if type(p) is np.ndarray]
    return result, args, [[part is other for other in (*args, *parts)] for part in parts]


def compare(function, args=None, *, untiled=False, stretches=False, layout=None, depth=0, **given):
    """Every executor must match the plain function. Returns the report of the tiled one.

    No statement may run `untiled`, and none may end `stretches`, unless that is given: as a part
    of the remark, which the report must then have.
    """
    args = arguments_of(function, **given) if args is None else args
    expected, tiled = outcome(function, args), sparse_tile(function)
    for options in (*EXECUTORS, TILED):
        assert_same(outcome(tiled.with_options(**options), args), expected)
    with never_left_to_numpy():
        assert_same(outcome(tiled, args), expected)
    plan = tiled.with_options(**TILED).plan(*args)
    assert plan.check()
    assert_same(outcome(plan, args), expected)
    report = plan.report()
    for wanted, start in ((untiled, "runs untiled"), (stretches, "ends a tiled stretch")):
        remarks = [note["remark"] for note in report.notes if note["remark"].startswith(start)]
        if wanted is not None:
            assert any(wanted in r for r in remarks) if wanted else not remarks, report
    if untiled is False:
        assert report.executor == "tiled", report
    if layout == "vector":
        assert report.layouts and not any("scalar" in text for text in report.layouts), report
    assert report.depth >= depth, report
    return report


def program(function=None, **expectations):
    """Make a test of a function, whose parameters name the standard data that it takes."""
    if function is None:
        return functools.partial(program, **expectations)

    def test():
        compare(function, **expectations)

    return test


def standard(name):
    return copy.deepcopy(_standard_data()[name])
