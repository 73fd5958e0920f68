"""Caches, seats and tiles on large machines."""

import os
import threading
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from topologies import EPYC, HYBRID, MIB, XEON, one_cache, running_on

from sparsetile import sparse_tile
from sparsetile.executors import thread_pool, worker
from sparsetile.kernels.support import machine, threads
from sparsetile.kernels.support.system import Cpu, Linux, system


def listed(numbers):
    """As Linux writes a set of CPUs."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def write_sysfs(root, cpus):
    for cpu in cpus:
        core = listed([other.number for other in cpus if other.core == cpu.core])
        shared = listed([other.number for other in cpus if other.cache == cpu.cache])
        files = {"topology/thread_siblings_list": core, f"node{cpu.node}/cpulist": ""}
        for index, level, size, sharers in (2, 2, MIB, core), (3, 3, cpu.cache_bytes, shared):
            values = {"level": level, "size": f"{size >> 10}K", "shared_cpu_list": sharers}
            files |= {f"cache/index{index}/{name}": value for name, value in values.items()}
        for name, value in files.items():
            path = root / f"sys/devices/system/cpu/cpu{cpu.number}" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{value}\n")
    if atoms := [cpu.number for cpu in cpus if cpu.speed < 1]:
        (root / "sys/devices/cpu_atom").mkdir()
        (root / "sys/devices/cpu_atom/cpus").write_text(listed(atoms))


@pytest.mark.parametrize("cpus", [EPYC, XEON, HYBRID], ids=["EPYC", "Xeon", "hybrid"])
def test_linux_reads_the_allowed_cpus(tmp_path, cpus):
    write_sysfs(tmp_path, cpus)
    assert Linux(tmp_path).describe(range(len(cpus))) == cpus
    assert Linux(tmp_path).describe({19, 9}) == [cpus[9], cpus[19]]


def test_a_system_that_tells_nothing_has_one_cache(tmp_path):
    assert Linux(tmp_path).describe({0, 1}) == one_cache(16 * MIB)


@pytest.mark.parametrize("flags, caches", [("fpu hypervisor avx2", 2), ("fpu avx2", 8)])
def test_a_hypervisor_that_repeats_the_cache_brings_no_more(tmp_path, flags, caches):
    """On bare metal, such as an EPYC 72F3, each core does have an L3."""
    write_sysfs(tmp_path, [Cpu(n, n, n, 32 * MIB, n // 4) for n in range(8)])
    (tmp_path / "proc").mkdir()
    (tmp_path / "proc/cpuinfo").write_text(f"flags\t\t: {flags}\n")
    with running_on(Linux(tmp_path).describe(range(8))):
        assert machine.cache_for(8) == caches * 16 * MIB


def test_an_interrupted_move_leaves_the_thread_free(monkeypatch):
    masks = []

    def set_affinity(_, cpus):
        masks.append(cpus)
        if len(masks) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    monkeypatch.setattr(os, "sched_setaffinity", set_affinity, raising=False)
    monkeypatch.setattr(Linux, "current_cpu", lambda _: 0)
    with pytest.raises(KeyboardInterrupt):
        Linux().move_to({2})
    assert masks == [{2}, {0, 1, 2}]


def test_only_caches_in_use_count():
    with running_on(EPYC):
        found = [machine.cache_for(count) // MIB for count in (1, 8, 9, 64, 128, 1000)]
        assert found == [16, 16, 32, 128, 128, 128]
    with running_on([EPYC[n] for n in (8, 72, 40)], current=40):
        assert [machine.cache_for(count) // MIB for count in (1, 2, 64)] == [16, 32, 32]
    with running_on(one_cache(32 * MIB)):
        assert machine.cache_for(16) == machine.cache_for(2) == 16 * MIB


def test_threads_fill_the_nearest_cores_first():
    with running_on(EPYC, current=24):
        first, second, third = machine.places(24)[::8]
        assert (first, second) == (
            {*range(24, 32), *range(88, 96)},
            {*range(16, 24), *range(80, 88)},
        )
        assert 32 in third
        assert Counter(seat.domain for seat in machine.seats(64)) == dict.fromkeys(range(8), 8)
    with running_on(XEON, current=5):
        assert [seat.node for seat in machine.seats(34)] == [1] * 16 + [0] * 16 + [1] * 2
    with running_on(HYBRID, current=20):
        assert machine.places(10) == [set(range(16))] * 8 + [set(range(16, 24))] * 2
        assert machine.places(2) == [set(range(16))] * 2


def test_a_few_threads_follow_their_caller(monkeypatch):
    with running_on(XEON, current=0):
        machine.seats(1)
        with monkeypatch.context() as patch:
            patch.setattr(system, "current_cpu", lambda: 1)
            assert machine.places(3) == [set(range(1, 64, 2))] * 3
            assert machine.places(17)[0] == set(range(0, 64, 2))


def test_consecutive_shares_are_touched_from_one_node(monkeypatch):
    here = threading.local()
    with running_on(XEON), monkeypatch.context() as patch:
        patch.setattr(system, "move_to", lambda cpus: setattr(here, "node", min(cpus) % 2))
        assert threads.on_threads(40, lambda *_: here.node) == [0] * 24 + [1] * 16


def jacobi(A, b, x, sweeps):
    for _ in range(sweeps):
        x += 0.2 * (b - A @ x)
    return x


def grid(*sides):
    A = sp.csr_array((1, 1))
    for side in sides:
        A = sp.kronsum(A, sp.diags_array([-0.5, 1.0, -0.5], offsets=[-1, 0, 1], shape=(side,) * 2))
    A = sp.csr_array(A)
    A.data *= np.random.default_rng(0).uniform(0.9, 1, A.nnz)
    return A, np.ones(A.shape[0])


def shrunk(cpus):
    return [cpu._replace(cache_bytes=cpu.cache_bytes >> 7) for cpu in cpus]


@pytest.mark.parametrize("cpus, count", [(EPYC, 64), (XEON, 32)], ids=["EPYC", "Xeon"])
def test_a_pipeline_stays_within_one_cache(cpus, count):
    A, b = grid(40, 3000)
    with running_on(shrunk(cpus)):
        function = sparse_tile(jacobi, executor="tiled", threads=count, tile_bytes=12_000)
        plan = function.plan(A, b, 0 * b, 16)
        assert plan.check()
        assert np.array_equal(plan(A, b, 0 * b, 16), jacobi(A, b, 0 * b, 16))
        (launch,), domains = plan._log.launches, len({cpu.cache for cpu in cpus})
    (schedule, *_), sizes = launch.program.passes[0], launch.scheduler.inspection.block_bytes
    domain = schedule.domain[schedule.task_tile[schedule.task_of_blocks()]]
    shares = np.array([np.bincount(step, sizes) for step in domain]).mean(axis=0) / sizes.sum()
    np.testing.assert_allclose(shares, [1 / domains] * domains, rtol=0.1)
    assert (domain[1:] != domain[:-1]).mean() < 0.02
    packed_by = (np.cumsum(sizes) - 1) * domains // sizes.sum()
    assert (domain == packed_by).mean() > 0.9
    starts = [task for task in range(len(schedule.task_step)) if not schedule.predecessors(task)]
    assert len(set(schedule.domain[schedule.task_tile[starts]])) == domains
    assert len(set(schedule.gang)) < schedule.tiles / 4


@pytest.mark.parametrize("executor", ["tiled", "doall"])
@pytest.mark.parametrize("partitioner", ["levels", "parcubed"])
def test_one_thread_can_finish_the_work_of_all_domains(monkeypatch, executor, partitioner):
    A, b = grid(24, 24, 24)
    options = {"executor": executor, "partitioner": partitioner, "tile_bytes": 20_000}
    monkeypatch.setattr(thread_pool, "run", lambda job, _: worker.work_alone(job))
    with running_on(shrunk(EPYC)):
        plan = sparse_tile(jacobi, threads=24, **options).plan(A, b, 0 * b, 6)
        assert plan.check()
        assert np.array_equal(plan(A, b, 0 * b, 6), jacobi(A, b, 0 * b, 6))
    assert set(plan._log.launches[0].program.passes[0].schedule.domain) == {0, 1, 2}


def test_surplus_threads_keep_their_tiles():
    A, b = grid(40, 3000)
    with running_on(one_cache(2 * MIB)):
        plans = (sparse_tile(jacobi, threads=n).plan(A, b, 0 * b, 32) for n in (2, 16))
        assert [plan.report().executor for plan in plans] == ["tiled"] * 2
