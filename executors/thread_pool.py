"""Threads that join a job, and stay a moment in machine code in case another follows."""

import atexit
import functools
import time

import numpy as np

from sparsetile.executors.worker import work, work_alone
from sparsetile.kernels.backend.atomics import atomic_load, compare_and_swap, fetch_add
from sparsetile.kernels.backend.convention import THREADS
from sparsetile.kernels.backend.intrinsics import nanoseconds, pointer, yield_cpu
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.support import machine
from sparsetile.kernels.support.limits import MOST_THREADS
from sparsetile.kernels.support.system import system
from sparsetile.kernels.support.threads import start

_ROUND, _JOB, _INSIDE, _SEATS = 0, 1, 2, 8
"""The words of a *gate*, through which a caller hands jobs to its helper threads: a counter that is
odd while a job is open, the job's address, how many helpers may be looking at the job, and from
`_SEATS` on a word for each thread number."""
_EMPTY, _CALLED, _TAKEN = range(3)
"""A seat has no thread, is to get one from the caller, or has one in or near machine code."""
_LINGER_NANOSECONDS = 4_000_000

_idle_gates: list[np.ndarray] = []
system.at_fork(after_in_child=_idle_gates.clear)


@functools.cache
def prepare(in_parallel: bool) -> None:
    """Compile now, not while a job waits or is timed."""
    words, number = map(_serve.typeof_pyval, (np.zeros(1, np.int64), np.int64(0)))
    if in_parallel:
        _serve.compile((words, number, number))
        _lead.compile((words,))
        _open.compile((words, words))
    else:
        work_alone.compile((words,))


def run(job: np.ndarray, threads: int) -> None:
    """Return when the job is done and no other thread looks at it any more."""
    if threads == 1:
        work_alone(job)
        return
    try:
        gate = _idle_gates.pop()
    except IndexError:
        gate = np.zeros(_SEATS + MOST_THREADS, np.int64)
        prepare(True)
    try:
        if _open(gate, job):
            _wake(gate, threads)
    except RuntimeError:  # the system has no more threads, but one can do all of a job
        return
    finally:
        _lead(gate)
    _idle_gates.append(gate)  # only if it counts its threads rightly


def _wake(gate: np.ndarray, threads: int) -> None:
    places, seats = machine.places(threads), machine.seats(threads)
    system.move_to(places[0])
    # After a call of BLAS, its threads spin on the other CPUs for a while. They yield to anyone,
    # but make those CPUs look busy, so that the system would wake a helper beside its leader.
    own = {system.current_cpu()}
    for thread in range(1, threads):
        if gate[_SEATS + thread] == _CALLED:
            gate[_SEATS + thread] = _TAKEN
            start(_take_seat, gate, thread, seats[thread].domain, places[thread] - own)


def _take_seat(gate: np.ndarray, thread: int, domain: int, cpus: frozenset[int]) -> None:
    system.move_to(cpus)
    _serve(gate, np.int64(thread), np.int64(domain))


@atexit.register
def _let_threads_leave() -> None:
    """The interpreter frees machine code as it exits."""
    deadline = time.monotonic() + 1
    while any(gate[_SEATS:].any() for gate in _idle_gates) and time.monotonic() < deadline:
        time.sleep(0.001)
    time.sleep(0.001 * bool(_idle_gates))


@compiled
def _open(gate: np.ndarray, job: np.ndarray) -> int:
    """Publish the job, and return how many threads must be woken for it."""
    gate[_JOB], missing = job.ctypes.data, 0
    fetch_add(gate, _ROUND, 1)
    for seat in range(_SEATS + 1, _SEATS + job[THREADS]):
        missing += compare_and_swap(gate, seat, _EMPTY, _CALLED)
    return missing


@compiled
def _lead(gate: np.ndarray) -> None:
    if gate[_ROUND] & 1:
        work(gate[_JOB], np.int64(0), np.int64(0))
        fetch_add(gate, _ROUND, 1)
        while atomic_load(gate, _INSIDE):
            yield_cpu()


@compiled
def _serve(gate: np.ndarray, thread: int, domain: int) -> None:
    served, deadline = 0, nanoseconds() + _LINGER_NANOSECONDS
    while True:
        current = atomic_load(gate, _ROUND)
        if current & 1 and current != served:
            served = current
            fetch_add(gate, _INSIDE, 1)
            is_open = atomic_load(gate, _ROUND) == current
            if is_open and thread < pointer(gate[_JOB], np.int64)[THREADS]:
                work(gate[_JOB], thread, domain)
                deadline = nanoseconds() + _LINGER_NANOSECONDS
            fetch_add(gate, _INSIDE, -1)
        elif nanoseconds() < deadline:
            yield_cpu()
        else:
            fetch_add(gate, _SEATS + thread, -_TAKEN)
            # A job that opened just now has counted on this thread, or has called another.
            is_wanted = atomic_load(gate, _ROUND) != current
            if not (is_wanted and compare_and_swap(gate, _SEATS + thread, _EMPTY, _TAKEN)):
                return
