import json
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from sparsetile.cli import main


@pytest.fixture
def grid(tmp_path, monkeypatch):
    """A diagonally dominant matrix on a shuffled 20 x 20 grid, kept as A.mtx in this folder."""
    monkeypatch.chdir(tmp_path)
    line = sp.diags_array([-1.0, 2.2, -0.9], offsets=[-1, 0, 1], shape=(20, 20))
    order = np.random.default_rng(0).permutation(400)
    A = sp.csr_array(sp.kronsum(line, line))[order][:, order].sorted_indices()
    scipy.io.mmwrite("A.mtx", A)
    np.savetxt("xy.txt", np.indices((20, 20)).reshape(2, -1).T[order])
    return A


@pytest.fixture
def shell(grid, capsys):
    """Run a command line beside A.mtx."""

    def run(line):
        code, (out, err) = main(line.split()), capsys.readouterr()
        parsed = json.loads(out) if "--json" in line else None
        return SimpleNamespace(code=code, out=out, err=err, json=parsed)

    return run
