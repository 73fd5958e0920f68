"""macOS and Windows, as far as Linux can imitate them."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import ROOT

from sparsetile.kernels.support.system import MacOS, System, Windows

AS_ON_WINDOWS = """
import ctypes, importlib, os, pkgutil, signal, struct, sys, time
import llvmlite.binding, numba, numpy as np, scipy.sparse as sp, scipy.sparse.linalg, scipy.io
import multiprocessing, tempfile, threadpoolctl, urllib.request, uuid
numba.njit(lambda: 1)()  # numba itself must still find Linux

libc = ctypes.CDLL(None)
@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_int64))
def counter(ticks):
    ticks[0] = time.monotonic_ns() // 100
    return 1
for name, code in ("SwitchToThread", libc.sched_yield), ("QueryPerformanceCounter", counter):
    llvmlite.binding.add_symbol(name, ctypes.cast(code, ctypes.c_void_p).value)

class Kernel32:
    def QueryPerformanceFrequency(self, ticks):
        ticks[0] = 10**7
    def GlobalMemoryStatusEx(self, status):
        assert struct.unpack_from("I", status) == (64,)
        struct.pack_into("Q", status, 8, 3 << 30)
        return 1
    def GetLogicalProcessorInformation(self, buffer, size):
        record = struct.Struct("QI4xBBHII4x").pack  # mask, relation, then a CACHE_DESCRIPTOR
        data = record(1, 0, 1, 0, 0, 1 << 30, 0) + record(1, 2, 2, 8, 64, 1 << 20, 0)
        data += record(3, 2, 3, 16, 64, 24 << 20, 0)
        if buffer is None:
            size[0] = len(data)
            return 0
        ctypes.memmove(buffer, data, len(data))
        return 1

ctypes.WinDLL, ctypes.PyDLL = {"kernel32": Kernel32()}.get, None
for name in ("fork register_at_fork getuid sysconf sched_yield sched_getaffinity sched_setaffinity"
).split():
    delattr(os, name)
del time.CLOCK_MONOTONIC, signal.SIGXCPU
sys.modules["resource"] = sys.modules["fcntl"] = None
sys.platform = "win32"
from sparsetile.kernels.support.system import system
sys.platform = "linux"

import sparsetile
for module in pkgutil.walk_packages(sparsetile.__path__, "sparsetile."):
    if not {"mpi", "plots", "__main__"} & {*module.name.split(".")}:
        importlib.import_module(module.name)
from sparsetile.kernels.backend.intrinsics import nanoseconds
from sparsetile.kernels.support import machine

now = numba.njit(lambda: nanoseconds())
assert now() - 200 <= time.monotonic_ns() <= now() + 200
assert (machine.last_level_cache(), system.memory_bytes()) == (24 << 20, 3 << 30)

@sparsetile.sparse_tile(threads=2)
def halve(A, x):
    for _ in range(4):
        x = 0.5 * (A @ x)
    return x

A = sp.eye_array(400_000, format="csr")
assert (halve(A, np.ones(400_000)) == 1 / 16).all() and halve.report().threads == 2
"""


def python(*arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)


@pytest.mark.skipif(sys.platform != "linux", reason="the imitation is built on Linux")
def test_the_decorator_runs_on_an_imitation_of_windows(tmp_path):
    (script := tmp_path / "script.py").write_text(AS_ON_WINDOWS)
    child = python(script, LOCALAPPDATA=str(tmp_path), SPARSETILE_CACHE_DIR="")
    assert child.returncode == 0, child.stderr
    assert any((tmp_path / "sparsetile" / "code").iterdir())


@pytest.mark.parametrize("kind", [System, Windows])
def test_a_child_that_never_ends_is_ended(kind):
    code = f"from {kind.__module__} import {kind.__name__} as S; S._WALL_TIME_FACTOR = 0.1\n"
    child = python("-c", code + "S().end_process_after(1); sum(range(10**15))")
    assert kind().ran_out_of_time(child.returncode, child.stderr)
    assert not kind().ran_out_of_time(1, "ValueError")


@pytest.mark.parametrize(
    "known, size",
    [
        ({b"hw.l2cachesize": 256 << 10, b"hw.l3cachesize": 9 << 20}, 9 << 20),
        ({b"hw.l2cachesize": 4 << 20, b"hw.perflevel0.l2cachesize": 12 << 20}, 12 << 20),
        ({}, 16 << 20),
    ],
    ids=["Intel", "Apple", "unknown"],
)
def test_the_cache_of_a_mac(known, size):
    def sysctlbyname(name, value, length, new, new_length):
        assert length[0] == ctypes.sizeof(value.contents) and new is None
        value[0] = known.get(name, -1)
        return 0 if name in known else -1

    (mac := MacOS())._c_library = SimpleNamespace(sysctlbyname=sysctlbyname)
    assert [cpu.cache_bytes for cpu in mac.describe(range(2))] == [size, size]
    assert mac.cache_folder() == Path.home() / "Library" / "Caches"
