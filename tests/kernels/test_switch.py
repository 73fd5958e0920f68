"""Under NUMBA_DISABLE_JIT, all runs as plain Python, or names the variable."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_loops import output_of, start_script

from sparsetile.kernels.formats import patterns

SCRIPT = """
    import contextlib, importlib.util, io
    import pytest, scipy.io, sparsetile
    from sample_loops import *
    from sparsetile import cli, solvers

    A, b, x = system()
    tiled = jacobi.with_options(**TINY_TILES)
    plan = tiled.plan(A, b, x, 3)
    for through in (tiled, plan):
        assert_as_plain(jacobi, A, b, x, 3, through=through)
        assert "NUMBA_DISABLE_JIT" in through.report().reason
    assert plan.check() and plan.tune() and plan.rebalance() is None

    for solve in (solvers.jacobi, solvers.gauss_seidel, solvers.block_jacobi):
        x = np.zeros_like(b)
        solve(A.tocsc(), x, b, iterations=50)
        assert_close(A @ x, b)
    assert_close(A @ solvers.cg(A, b, rtol=1e-13)[0], b)
    damaged = A.copy()
    damaged.indices[7] = 2**30
    with pytest.raises(ValueError, match="damaged"):
        solvers.cg(damaged, b)

    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        sparsetile.partition(A, 4)

    if importlib.util.find_spec("mpi4py"):
        mpi = sparsetile.mpi
        spread = mpi.DistributedMatrix(A)
        assert_close(mpi.gather(spread @ mpi.scatter(b, spread)), A @ b)

    scipy.io.mmwrite(path := __file__ + ".mtx", A)
    assert cli.main(["solve", path, "--quiet"]) == 0
    for command in (["bench"], ["inspect"], ["partition", "--parts", "2"]):
        with contextlib.redirect_stderr(io.StringIO()) as errors:
            assert cli.main([*command, path]) == 2
        assert "NUMBA_DISABLE_JIT" in errors.getvalue()
    """


def test_without_the_compiler(tmp_path):
    assert "converged" in output_of(start_script(tmp_path, SCRIPT, NUMBA_DISABLE_JIT="1"))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(0, 3), max_size=5), max_size=4), st.integers(0, 2))
def test_the_diagonal_in_numpy(rows, duplicates):
    indptr = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    indices = np.array([column for row in rows for column in row], np.int32)
    arrays = indptr, indices, np.arange(1.0, len(indices) + 1)
    np.testing.assert_array_equal(
        patterns._diagonal_in_numpy(*arrays, duplicates), patterns.diagonal(*arrays, duplicates, 1)
    )
