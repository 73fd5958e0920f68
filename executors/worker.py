"""The machine code that runs a job: passes of task graphs, with no Python between tasks.

Serial, doall and tiled runs differ only in their schedules. See `convention` for the job.
"""

from typing import Any

import numpy as np

from sparsetile.kernels.backend import convention
from sparsetile.kernels.backend.atomics import (
    atomic_load,
    atomic_store,
    compare_and_swap,
    fetch_add,
)
from sparsetile.kernels.backend.convention import STATE_STRIDE, PassRecord, StepRecord, record_at
from sparsetile.kernels.backend.intrinsics import call, nanoseconds, pointer, yield_cpu
from sparsetile.kernels.backend.jit import compiled, inlined

_AFFINITY_REACH = 16
_SPINS_BEFORE_LEAVING = 256
"""So often a thread finds nothing ready in its own cache domain before it looks in others."""
_OWN_THREAD, _OWN_DOMAIN, _ANYWHERE = range(3)


@inlined
def _ints(address: int) -> Any:
    return pointer(address, np.int64)


@inlined
def _is_ready(schedule: Any, state: Any, task: int) -> bool:
    tile_tasks, task_tile = _ints(schedule.tile_tasks), _ints(schedule.task_tile)
    task_waits, waits = _ints(schedule.task_waits), _ints(schedule.waits)
    for k in range(task_waits[task], task_waits[task + 1]):
        tile = task_tile[waits[k]]
        if tile_tasks[tile] + (atomic_load(state, STATE_STRIDE * (tile + 1)) >> 1) <= waits[k]:
            return False
    return True


@inlined
def _is_finished(schedule: Any, state: Any, tile: int) -> bool:
    tile_tasks = _ints(schedule.tile_tasks)
    tasks = tile_tasks[tile + 1] - tile_tasks[tile]
    return atomic_load(state, STATE_STRIDE * (tile + 1)) == 2 * tasks


@inlined
def _claim(schedule: Any, state: Any, lowest: int, seat: Any, widest: int) -> int:
    """Take a tile that can go on, or return -1. The nearest scope that has one decides, then the
    first gang, and within that the tile that is furthest behind."""
    (thread, domain, crew), tiles, tile_tasks = seat, schedule.tiles, _ints(schedule.tile_tasks)
    affinity, domain_of, gang = (
        _ints(schedule.affinity),
        _ints(schedule.domain),
        _ints(schedule.gang),
    )
    task_step = _ints(schedule.task_step)
    for scope in range(affinity[0] < 0, widest + 1):
        end = min(tiles, lowest + _AFFINITY_REACH * crew) if scope == _OWN_THREAD else tiles
        best, best_seen, best_step = -1, 0, 0
        for tile in range(lowest * (scope != _ANYWHERE), end):
            if best >= 0 and gang[tile] != gang[best]:
                break
            is_own = affinity[tile] == thread if scope == _OWN_THREAD else domain_of[tile] == domain
            if is_own or scope == _ANYWHERE:
                seen = atomic_load(state, STATE_STRIDE * (tile + 1))
                task = tile_tasks[tile] + (seen >> 1)
                is_free = not seen & 1 and task < tile_tasks[tile + 1]
                is_better = is_free and (best < 0 or task_step[task] < best_step)
                if is_better and _is_ready(schedule, state, task):
                    best, best_seen, best_step = tile, seen, task_step[task]
        if best >= 0:
            is_won = compare_and_swap(state, STATE_STRIDE * (best + 1), best_seen, best_seen + 1)
            return best if is_won else -1
    return -1


@inlined
def _run_task(address: int, schedule: Any, first_step: int, task: int, scratch: int) -> bool:
    job, fault = _ints(address), _ints(scratch)
    task_ranges, ranges = _ints(schedule.task_ranges), _ints(schedule.ranges)
    batches = _ints(job[convention.BATCHES])
    number = first_step + _ints(schedule.task_step)[task]
    step = record_at(address + 8 * job[convention.STEPS], number, StepRecord)
    for run in range(task_ranges[task], task_ranges[task + 1]):
        first, last = ranges[2 * run], ranges[2 * run + 1]
        # Several operations take turns on each block, while it is in the nearest cache.
        stride = last - first if step.end_operation - step.first_operation == 1 else 1
        for turn in range(0, last - first, stride):
            block = last - turn - stride if step.backward else first + turn
            for operation in range(step.first_operation, step.end_operation):
                at = job[job[convention.OPERATIONS] + operation]
                arguments = address + 8 * (at + 1)
                call(job[at], arguments, batches[block], batches[block + stride], scratch)
                if fault[convention.ERROR_CODE]:
                    if compare_and_swap(job, convention.FAULT, 0, fault[convention.ERROR_CODE]):
                        job[convention.CULPRIT] = operation
                        atomic_store(job, convention.STOP, 1)
                    return False
    return not atomic_load(job, convention.FAULT)  # a product in place reports its own


@compiled
def work(address: int, thread: int, domain: int) -> None:
    """Help with the job until it is done, or a kernel has failed. Any thread can do all of it.

    A trace has a row for each task: when it started, when it ended, and its thread.
    """
    job = _ints(address)
    scratch = job[convention.SCRATCH] + thread * job[convention.SCRATCH_BYTES]
    threads, fault = job[convention.THREADS], _ints(scratch)
    fault[convention.ERROR_CODE], fault[convention.STOP_ADDRESS] = 0, address + 8 * convention.STOP
    for number in range(job[convention.PASSES]):
        entry = record_at(address + 8 * convention.HEADER, number, PassRecord)
        schedule = record_at(entry.schedule, 0, convention.ScheduleRecord)
        state = _ints(address + 8 * entry.state)
        tiles, tile_tasks = schedule.tiles, _ints(schedule.tile_tasks)
        domain_of, crew = _ints(schedule.domain), -(-threads // schedule.domains)
        own = domain % schedule.domains
        lowest = spins = 0  # the first tile of the own domain that is not finished
        while atomic_load(state, 0) < tiles:
            if atomic_load(job, convention.FAULT):
                return
            while lowest < tiles and (
                domain_of[lowest] != own or _is_finished(schedule, state, lowest)
            ):
                lowest += 1
            is_idle = lowest == tiles or (schedule.domains > 1 and spins > _SPINS_BEFORE_LEAVING)
            widest = _ANYWHERE if is_idle else _OWN_DOMAIN
            tile = _claim(schedule, state, lowest, (thread, own, crew), widest)
            if tile < 0:
                spins += 1
                if spins > job[convention.SPINS]:
                    yield_cpu()
                continue
            at, spins, stays = STATE_STRIDE * (tile + 1), 0, True
            task = tile_tasks[tile] + (atomic_load(state, at) >> 1)
            while stays:
                # While this task is held, no thread can be in a later pass.
                if number < job[convention.STOPPABLE] and atomic_load(job, convention.STOP):
                    compare_and_swap(job, convention.FAULT, 0, convention.INTERRUPTED)
                    return
                started = nanoseconds() if job[convention.TRACE] else 0
                if not _run_task(address, schedule, entry.first_step, task, scratch):
                    return
                if job[convention.TRACE]:
                    row = _ints(job[convention.TRACE] + 24 * (entry.first_task + task))
                    row[0], row[1], row[2] = started, nanoseconds(), thread
                task += 1
                finished = task == tile_tasks[tile + 1]
                # A thread that only ran ahead for want of other work goes back to look for some,
                # and so does one whose gang may have fallen behind.
                is_near = lowest == tiles or lowest <= tile < lowest + crew
                may_stay = not finished and is_near and schedule.gangs == tiles
                stays = may_stay and _is_ready(schedule, state, task)
                atomic_store(state, at, 2 * (task - tile_tasks[tile]) + stays)
                if finished:
                    fetch_add(state, 0, 1)


@compiled
def work_alone(job: np.ndarray) -> None:
    work(np.int64(job.ctypes.data), np.int64(0), np.int64(0))
