import numpy as np
import pytest
import scipy.sparse as sp


@pytest.fixture
def system():
    """A diagonally dominant matrix with an unsymmetric pattern, a guess and a source."""
    rng = np.random.default_rng(0)
    A = sp.diags_array([1.0] * 4, offsets=[-18, -1, 1, 18], shape=(360, 360), format="csr")
    A = A + sp.random_array(A.shape, density=0.001, rng=rng)
    A.data = rng.uniform(-1, 0, A.nnz)
    A = sp.csr_array(A + sp.diags_array(rng.uniform(0.5, 1, 360) + abs(A).sum(axis=1)))
    return A, rng.standard_normal(360), rng.standard_normal(360)
