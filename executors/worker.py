"""The machine code that runs a job: passes of task graphs, with no Python between tasks.

Serial, doall and tiled runs differ only in their schedules. A job is an array of 64-bit words: the
header below, then tables that the header points to by offset.
"""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.atomics import (
    atomic_load,
    atomic_store,
    compare_and_swap,
    fetch_add,
)
from sparsetile.kernels.backend.intrinsics import call, nanoseconds, pointer, yield_cpu
from sparsetile.kernels.backend.jit import compiled, inlined

PASSES, THREADS, STEPS, OPERATIONS, BATCHES, SCRATCH, SCRATCH_BYTES, TRACE = range(8)
# A kernel's error code, its operation, and a request that loops which might never end do so.
FAULT, CULPRIT, STOP = range(8, 11)
HEADER = 16
# A pass is: its schedule's address, its first step, the offset of its state, its first trace row.
PASS_WORDS = 4
# The state of a pass counts finished tiles, then for each tile twice its finished tasks, plus one
# while a thread holds it. Entries are a cache line apart.
STATE_STRIDE = 8

_SPINS_BEFORE_YIELDING = 100
_AFFINITY_REACH = 16


@inlined
def _is_ready(schedule: Any, state: Any, task: int) -> bool:
    tile_tasks, task_tile = pointer(schedule[1], np.int64), pointer(schedule[2], np.int64)
    task_waits, waits = pointer(schedule[6], np.int64), pointer(schedule[7], np.int64)
    for k in range(task_waits[task], task_waits[task + 1]):
        tile = task_tile[waits[k]]
        if tile_tasks[tile] + (atomic_load(state, STATE_STRIDE * (tile + 1)) >> 1) <= waits[k]:
            return False
    return True


@inlined
def _claim(schedule: Any, state: Any, lowest: int, thread: int, threads: int) -> int:
    """Take the first tile that can go on, one of the thread's own if one is near. Or -1."""
    tile_tasks, affinity = pointer(schedule[1], np.int64), pointer(schedule[8], np.int64)
    for stealing in range(affinity[0] < 0, 2):
        end = schedule[0] if stealing else min(schedule[0], lowest + _AFFINITY_REACH * threads)
        for tile in range(lowest, end):
            if stealing or affinity[tile] == thread:
                at = STATE_STRIDE * (tile + 1)
                seen = atomic_load(state, at)
                task = tile_tasks[tile] + (seen >> 1)
                is_free = not seen & 1 and task < tile_tasks[tile + 1]
                if is_free and _is_ready(schedule, state, task):  # noqa: SIM102
                    if compare_and_swap(state, at, seen, seen + 1):
                        return tile
    return -1


@inlined
def _run_task(address: int, schedule: Any, first_step: int, task: int, scratch: int) -> bool:
    job, fault = pointer(address, np.int64), pointer(scratch, np.int64)
    task_ranges, ranges = pointer(schedule[4], np.int64), pointer(schedule[5], np.int64)
    batches = pointer(job[BATCHES], np.int64)
    step = job[STEPS] + 2 * (first_step + pointer(schedule[3], np.int64)[task])
    first_operation, backward, last_operation = job[step], job[step + 1], job[step + 2]
    for run in range(task_ranges[task], task_ranges[task + 1]):
        first, last = ranges[2 * run], ranges[2 * run + 1]
        # Several operations take turns on each block, while it is in the nearest cache.
        stride = last - first if last_operation - first_operation == 1 else 1
        for turn in range(0, last - first, stride):
            block = last - turn - stride if backward else first + turn
            for operation in range(first_operation, last_operation):
                at = job[job[OPERATIONS] + operation]
                call(
                    job[at],
                    address + 8 * (at + 1),
                    batches[block],
                    batches[block + stride],
                    scratch,
                )
                if fault[0]:
                    if compare_and_swap(job, FAULT, 0, fault[0]):
                        job[CULPRIT] = operation
                        atomic_store(job, STOP, 1)
                    return False
    return True


@compiled
def work(address: int, thread: int) -> None:
    """Help with the job until it is done, or a kernel has failed. Any thread can do all of it."""
    job = pointer(address, np.int64)
    threads, scratch = job[THREADS], job[SCRATCH] + thread * job[SCRATCH_BYTES]
    fault = pointer(scratch, np.int64)
    fault[0], fault[1] = 0, address + 8 * STOP
    for number in range(job[PASSES]):
        entry = pointer(address + 8 * (HEADER + PASS_WORDS * number), np.int64)
        schedule, state = pointer(entry[0], np.int64), pointer(address + 8 * entry[2], np.int64)
        tiles, tile_tasks = schedule[0], pointer(schedule[1], np.int64)
        lowest = spins = 0
        while atomic_load(state, 0) < tiles:
            if atomic_load(job, FAULT):
                return
            while lowest < tiles and atomic_load(state, STATE_STRIDE * (lowest + 1)) == 2 * (
                tile_tasks[lowest + 1] - tile_tasks[lowest]
            ):
                lowest += 1
            tile = _claim(schedule, state, lowest, thread, threads)
            if tile < 0:
                spins += 1
                if spins > _SPINS_BEFORE_YIELDING:
                    yield_cpu()
                continue
            at, spins, stays = STATE_STRIDE * (tile + 1), 0, True
            task = tile_tasks[tile] + (atomic_load(state, at) >> 1)
            while stays:
                started = nanoseconds() if job[TRACE] else 0
                if not _run_task(address, schedule, entry[1], task, scratch):
                    return
                if job[TRACE]:
                    row = pointer(job[TRACE] + 24 * (entry[3] + task), np.int64)
                    row[0], row[1], row[2] = started, nanoseconds(), thread
                task += 1
                finished = task == tile_tasks[tile + 1]
                # A thread that only ran ahead for want of other work goes back to look for some.
                stays = (
                    not finished and tile < lowest + threads and _is_ready(schedule, state, task)
                )
                atomic_store(state, at, 2 * (task - tile_tasks[tile]) + stays)
                if finished:
                    fetch_add(state, 0, 1)


@compiled
def work_alone(job: np.ndarray) -> None:
    work(np.int64(job.ctypes.data), np.int64(0))
