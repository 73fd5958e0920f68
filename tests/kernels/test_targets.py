"""The vector code is right on CPUs without AVX-512."""

import os
import platform
import subprocess
import sys

import pytest
from numba.core.codegen import get_host_cpu_features
from support import ROOT

HASWELL = "+avx,+avx2,+fma,+bmi,+bmi2,+f16c,+lzcnt,+movbe,+popcnt,+sse4.1,+sse4.2,+ssse3,+64bit"

SCRIPT = """
import numpy as np, patterns
from sparsetile import solvers

for A in patterns.cloud(500), patterns.grid(6, 70), patterns.nodes(99, 6, dropped=0.3):
    b = np.cos(np.arange(A.shape[0]))
    ours, plain = np.zeros((2, len(b)))
    solvers.jacobi(A, ours, b, 5, executor="tiled", tile_bytes=4000, threads=2)
    for _ in range(5):
        plain += (b - A @ plain) / A.diagonal()
    np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-15)

from numba.core.registry import cpu_target
print(*cpu_target.target_context.codegen().magic_tuple()[1:])
"""


@pytest.mark.parametrize(("cpu", "features"), [("haswell", HASWELL), ("generic", "")])
def test_jacobi_on(cpu, features):
    if features and (platform.machine() != "x86_64" or "+avx2" not in get_host_cpu_features()):
        pytest.skip("this CPU has no AVX2")
    held = {
        "NUMBA_CPU_NAME": cpu,
        "NUMBA_CPU_FEATURES": features,
        "PYTHONPATH": str(ROOT / "tests"),
    }
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env=os.environ | held,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == f"{cpu} {features}".split()
