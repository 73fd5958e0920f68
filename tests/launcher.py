"""Start real MPI ranks on this machine."""

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

# The one beside Python belongs to the MPI library that mpi4py will load.
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")

needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="mpi4py or mpiexec is missing"
)


def launch(ranks, *arguments, seconds=900):
    """Run Python on so many ranks. A hang fails the test; the limit allows for a cold compile."""
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, text=True, env=environment, **pipes) as process:
        try:
            out, err = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGTERM)  # mpiexec passes it on to the ranks
            pytest.fail(f"the ranks hang: {process.communicate(timeout=30)}")
    return subprocess.CompletedProcess(command, process.returncode, out, err)
