"""The default number of threads, under variables, containers and threadpoolctl."""

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits
from topologies import MIB, one_cache, running_on

from sparsetile import sparse_tile
from sparsetile.kernels.support import limits
from sparsetile.kernels.support.limits import default_threads
from sparsetile.kernels.support.system import Linux, System, system

OWN, NUMBA, OMP = "SPARSETILE_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"


@pytest.fixture(autouse=True)
def eight_cpus(monkeypatch):
    for name in OWN, NUMBA, OMP:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(system, "cpu_quota", lambda: None)
    limits._quota.cache_clear()
    with running_on(one_cache(32 * MIB, 8)):
        yield
    limits._quota.cache_clear()


@pytest.mark.parametrize(
    "variables, threads",
    [
        ({}, 8),
        ({OMP: "3"}, 3),
        ({OMP: "4,2"}, 4),
        ({OMP: "64"}, 8),
        ({NUMBA: "5", OMP: "1"}, 5),
        ({NUMBA: "many", OMP: " 2 "}, 2),
        ({OMP: "0", OWN: ""}, 8),
        ({OMP: "-1"}, 8),
        ({OWN: "12", NUMBA: "1", OMP: "1"}, 12),
    ],
)
def test_variables(monkeypatch, variables, threads):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert default_threads() == threads


@pytest.mark.parametrize("value", ["0", "-2", "two", "1.5", "5000"])
def test_a_bad_value_of_our_own_variable_is_named(monkeypatch, value):
    monkeypatch.setenv(OWN, value)
    with pytest.raises(ValueError, match=f"{OWN} must be .* not '{value}'"):
        default_threads()
    assert threadpool_info()


@pytest.mark.parametrize("quota, threads", [(0.2, 1), (2, 2), (2.5, 3), (100, 8)])
def test_a_quota(monkeypatch, quota, threads):
    monkeypatch.setattr(system, "cpu_quota", lambda: quota)
    monkeypatch.setenv(OMP, "8")
    assert default_threads() == threads


def test_threadpoolctl_limits_and_restores(monkeypatch):
    @sparse_tile(executor="doall")
    def jacobi(A, b, x):
        for _ in range(2):
            x += 0.2 * (b - A @ x)

    def threads(function=jacobi):
        function(sp.eye_array(500, format="csr"), np.ones(500), np.zeros(500))
        return function.report().threads

    with threadpool_limits(3):
        with threadpool_limits(1):
            assert (threads(), threads(jacobi.with_options(threads=2))) == (1, 2)
        assert threads() == 3
    with threadpool_limits(1, user_api="blas"):
        assert default_threads() == 8
    monkeypatch.setenv(OMP, "2")  # no limit has stayed behind
    assert threads() == 2


def test_a_default_that_changes_under_threadpoolctl_leaves_no_limit(monkeypatch):
    with threadpool_limits(1, user_api="blas"):
        monkeypatch.setenv(OMP, "3")
    assert default_threads() == 3
    with threadpool_limits(3):
        monkeypatch.delenv(OMP)
        assert default_threads() == 3
    assert default_threads() == 8


def linux_with(root, groups, mounts, files):
    mounts = [f"30 25 0:26 {mount}" for mount in mounts]
    lists = {"proc/self/cgroup": "\n".join(groups), "proc/self/mountinfo": "\n".join(mounts)}
    for name, text in (lists | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return Linux(root)


UNIFIED = "/ /sys/fs/cgroup rw,nosuid shared:9 - cgroup2 cgroup2 rw,nsdelegate"
JOB = "system.slice/slurmstepd.scope/job_7"
CONTAINERS = {
    "docker, version 2": (
        ["0::/"],
        [UNIFIED],
        {"cpu.max": "150000 100000", "memory.max": 5 * MIB},
    ),
    "slurm, version 2": (
        [f"0::/{JOB}/step_0/user/task_0"],
        [UNIFIED],
        {
            f"{JOB}/step_0/user/task_0/cpu.max": "max 100000",
            f"{JOB}/step_0/user/task_0/memory.max": "max",
            f"{JOB}/step_0/cpu.max": "400000 100000",
            f"{JOB}/step_0/memory.max": 5 * MIB,
            f"{JOB}/cpu.max": "75000 50000",
            f"{JOB}/memory.max": 9 * MIB,
            f"{JOB}0/cpu.max": "1000 100000",
        },
    ),
    "docker, version 1": (
        ["5:cpuset:/other", "4:cpu,cpuacct:/docker/a:b", "3:memory:/docker/a:b", "0::/"],
        [
            "/docker/a:b /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct",
            "/docker/a:b /sys/fs/cgroup/the\\040memory ro master:3 - cgroup cgroup rw,memory",
        ],
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 150000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "the memory/memory.limit_in_bytes": 5 * MIB,
        },
    ),
    "slurm, version 1": (
        ["4:cpu:/slurm/uid_1/job_7/step_0", "3:memory:/slurm/uid_1/job_7/step_0"],
        [f"/ /sys/fs/cgroup/{name} rw - cgroup cgroup rw,{name}" for name in ("cpu", "memory")],
        {
            "cpu/slurm/uid_1/job_7/step_0/cpu.cfs_quota_us": -1,
            "cpu/slurm/uid_1/job_7/step_0/cpu.cfs_period_us": 100000,
            "cpu/slurm/uid_1/cpu.cfs_quota_us": 150000,
            "cpu/slurm/uid_1/cpu.cfs_period_us": 100000,
            "memory/slurm/uid_1/job_7/step_0/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/uid_1/job_7/memory.limit_in_bytes": 5 * MIB,
        },
    ),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_tightest_control_group_counts(tmp_path, name):
    found = linux_with(tmp_path, *CONTAINERS[name])
    assert (found.cpu_quota(), found.memory_bytes()) == (1.5, 5 * MIB)


@pytest.mark.parametrize("text", ["", "max", "max 100000", "5 0", "a b", "\x00"])
def test_no_limit_or_an_unreadable_one(tmp_path, text):
    found = linux_with(tmp_path, ["0::/", "junk"], [UNIFIED], {"cpu.max": text, "memory.max": text})
    assert (found.cpu_quota(), found.memory_bytes()) == (None, System().memory_bytes())
