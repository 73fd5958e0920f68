"""Threads that join a job, and stay a moment in machine code in case another follows."""

import atexit
import contextlib
import ctypes
import functools
import os
import time

import numpy as np

from sparsetile.executors.worker import work, work_alone
from sparsetile.kernels.backend.atomics import atomic_load, fetch_add
from sparsetile.kernels.backend.convention import THREADS
from sparsetile.kernels.backend.intrinsics import nanoseconds, pointer, yield_cpu
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.support.threads import start

_ROUND, _JOB, _SEATS, _INSIDE, _AWAKE = range(5)
"""The words of a *gate*, through which a caller hands jobs to its helper threads: a counter that is
odd while a job is open, the job's address, the next free thread number, how many helpers may be
looking at the job, and how many are in machine code."""
_LINGER_NANOSECONDS = 4_000_000

_current_cpu = getattr(ctypes.PyDLL(None), "sched_getcpu", lambda: -1)
_idle_gates: list[np.ndarray] = []
os.register_at_fork(after_in_child=_idle_gates.clear)


@functools.cache
def prepare(in_parallel: bool) -> None:
    """Compile now, not while a job waits or is timed."""
    words = _serve.typeof_pyval(np.zeros(1, np.int64))
    for function in (_serve, _lead) if in_parallel else (work_alone,):
        function.compile((words,))
    if in_parallel:
        _open.compile((words, words))


def run(job: np.ndarray, threads: int) -> None:
    """Return when the job is done and no other thread looks at it any more."""
    if threads == 1:
        work_alone(job)
        return
    try:
        gate = _idle_gates.pop()
    except IndexError:
        gate = np.zeros(8, np.int64)
        prepare(True)
    try:
        for _ in range(_open(gate, job)):
            start(_serve_elsewhere, gate, _current_cpu())
    except RuntimeError:  # the system has no more threads, but one can do all of a job
        return
    finally:
        _lead(gate)
    _idle_gates.append(gate)  # only if it counts its threads rightly


def _serve_elsewhere(gate: np.ndarray, leader_cpu: int) -> None:
    """After a call of BLAS, its threads spin on the other CPUs for a while. They yield to anyone,
    but make those CPUs look busy, so that the system would wake this thread beside its leader."""
    if leader_cpu >= 0 and _current_cpu() == leader_cpu:
        with contextlib.suppress(OSError):  # if there is no other
            allowed = os.sched_getaffinity(0)
            os.sched_setaffinity(0, allowed - {leader_cpu})
            os.sched_setaffinity(0, allowed)
    _serve(gate)


@atexit.register
def _let_threads_leave() -> None:
    """The interpreter frees machine code as it exits."""
    deadline = time.monotonic() + 1
    while any(gate[_AWAKE] for gate in _idle_gates) and time.monotonic() < deadline:
        time.sleep(0.001)
    time.sleep(0.001 * bool(_idle_gates))


@compiled
def _open(gate: np.ndarray, job: np.ndarray) -> int:
    """Publish the job, and return how many threads must be woken for it."""
    gate[_JOB], gate[_SEATS] = job.ctypes.data, 1
    fetch_add(gate, _ROUND, 1)
    missing = max(0, job[THREADS] - 1 - atomic_load(gate, _AWAKE))
    fetch_add(gate, _AWAKE, missing)
    return missing


@compiled
def _lead(gate: np.ndarray) -> None:
    if gate[_ROUND] & 1:
        work(gate[_JOB], np.int64(0))
        fetch_add(gate, _ROUND, 1)
        while atomic_load(gate, _INSIDE):
            yield_cpu()


@compiled
def _serve(gate: np.ndarray) -> None:
    served, deadline = 0, nanoseconds() + _LINGER_NANOSECONDS
    while True:
        current = atomic_load(gate, _ROUND)
        if current & 1 and current != served:
            served = current
            fetch_add(gate, _INSIDE, 1)
            if atomic_load(gate, _ROUND) == current:
                seat = fetch_add(gate, _SEATS, 1)
                if seat < pointer(gate[_JOB], np.int64)[THREADS]:
                    work(gate[_JOB], seat)
                    deadline = nanoseconds() + _LINGER_NANOSECONDS
            fetch_add(gate, _INSIDE, -1)
        elif nanoseconds() < deadline:
            yield_cpu()
        else:
            fetch_add(gate, _AWAKE, -1)
            # A job that opened just now may have counted on this thread.
            if atomic_load(gate, _ROUND) == current:
                return
            fetch_add(gate, _AWAKE, 1)
