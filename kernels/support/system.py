"""All that depends on the operating system. `system` is the one that we run on.

Only Linux has been run. The branches for macOS and Windows are tested against imitations.
"""

import contextlib
import ctypes
import faulthandler
import functools
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

_ASSUMED_CACHE_BYTES = 16 << 20
_ATOM_SPEED = 0.6


class Cpu(NamedTuple):
    """A hardware thread. CPUs with the same `core`, `cache` or NUMA `node` share it."""

    number: int
    core: int
    cache: int
    cache_bytes: int
    """Of the last-level cache."""
    node: int = 0
    speed: float = 1
    """Less than 1 for an efficiency core."""


class Clock(NamedTuple):
    """A C function that takes `arguments`, and then the address of two words to fill."""

    function: str
    arguments: tuple[int, ...]
    nanoseconds: tuple[float, float]
    """What a unit of each word is worth."""


class System:
    """Any POSIX system."""

    yield_function = "sched_yield"
    """The name of the C function."""

    def clock(self) -> Clock:
        return Clock("clock_gettime", (getattr(time, "CLOCK_MONOTONIC", 0),), (1e9, 1))

    def yield_cpu(self) -> None:
        os.sched_yield() if hasattr(os, "sched_yield") else time.sleep(0)

    def at_fork(self, **hooks: Callable[[], Any]) -> None:
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(**hooks)

    def allowed_cpus(self) -> Collection[int]:
        if hasattr(os, "sched_getaffinity"):
            return os.sched_getaffinity(0)
        return range(os.cpu_count() or 1)

    def describe(self, cpus: Collection[int]) -> list[Cpu]:
        """Where threads cannot be placed, all count as sharing one cache."""
        size = self._cache_bytes() or _ASSUMED_CACHE_BYTES
        return [Cpu(number, number, 0, size) for number in sorted(cpus)]

    def _cache_bytes(self) -> int:
        return 0

    def current_cpu(self) -> int:
        """Or -1."""
        return -1

    def move_to(self, cpus: Collection[int]) -> None:
        """Put this thread on one of these CPUs. The system stays free to move it on."""

    def has_busy_native_threads(self) -> bool:
        """Whether a thread that Python did not start is running, as BLAS's do after use."""
        return False

    def cpu_quota(self) -> float | None:
        """The CPUs' worth of time that a container or a batch job grants."""
        return None

    def memory_bytes(self) -> int:
        try:
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        except (AttributeError, OSError, ValueError):
            return sys.maxsize

    def cache_folder(self) -> Path:
        """Where the user's programs keep what they can make again."""
        return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))

    def is_private(self, status: os.stat_result) -> bool:
        """Whether no other user can write to the file."""
        return hasattr(os, "getuid") and status.st_uid == os.getuid() and not status.st_mode & 0o022

    def flush_c_streams(self) -> None:
        with contextlib.suppress(OSError, TypeError, AttributeError):
            self._c_library.fflush(None)

    @functools.cached_property
    def _c_library(self) -> Any:
        return ctypes.CDLL(None)

    def end_process_after(self, cpu_seconds: int) -> None:
        """Even if it hangs in C code, and without a core file."""
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_CPU)
        limit = int(time.process_time()) + cpu_seconds
        if most == resource.RLIM_INFINITY or limit < most:
            resource.setrlimit(resource.RLIMIT_CPU, (limit, most))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    def ran_out_of_time(self, exit_code: int, printed: str) -> bool:
        """Whether `end_process_after` is what ended a child."""
        return exit_code == -signal.SIGXCPU


class Linux(System):
    def __init__(self, root: Path = Path("/")) -> None:
        self._root = root
        """The folder with /sys and /proc."""

    def describe(self, cpus: Collection[int]) -> list[Cpu]:
        try:
            found = [self._cpu(number) for number in sorted(cpus)]
        except ValueError:  # some virtual machines and sandboxes tell nothing
            return super().describe(cpus)
        fastest = max(cpu.speed for cpu in found)
        return [cpu._replace(speed=cpu.speed / fastest) for cpu in found]

    def _cpu(self, number: int) -> Cpu:
        folder = self._root / f"sys/devices/system/cpu/cpu{number}"
        # ARM's firmware often lists caches without their sizes.
        level, size, sharers = max(
            (
                int(_text(cache / "level")),
                int(_text(cache / "size").removesuffix("K") or 0) << 10,
                _cpu_list(cache / "shared_cpu_list"),
            )
            for cache in folder.glob("cache/index*")
        )
        if not size:
            raise ValueError("the size of the last-level cache is not known")
        siblings = _cpu_list(folder / "topology/thread_siblings_list") or [number]
        node = min((int(link.name[4:]) for link in folder.glob("node[0-9]*")), default=0)
        speed: float = int(_text(folder / "cpu_capacity") or 1)
        if atoms := _cpu_list(self._root / "sys/devices/cpu_atom/cpus"):  # Intel's efficiency cores
            speed = _ATOM_SPEED if number in atoms else 1
        # A hypervisor that makes each core a socket shows the host's one L3 once for each.
        is_repeated = level >= 3 and sharers == siblings and self._is_virtual
        cache = -1 - node if is_repeated else min(sharers)
        return Cpu(number, min(siblings), cache, size, node, speed or 1)

    @functools.cached_property
    def _is_virtual(self) -> bool:
        return "hypervisor" in _text(self._root / "proc/cpuinfo").split()

    def current_cpu(self) -> int:
        return self._getcpu()

    @functools.cached_property
    def _getcpu(self) -> Any:
        """It keeps the GIL: to wait for that again would take far longer than the call."""
        return ctypes.PyDLL(None).sched_getcpu

    def move_to(self, cpus: Collection[int]) -> None:
        if self.current_cpu() not in cpus:
            with contextlib.suppress(OSError, AttributeError):  # if none of them is allowed
                allowed = os.sched_getaffinity(0)
                try:
                    os.sched_setaffinity(0, allowed.intersection(cpus))
                finally:  # Ctrl-C must not leave the user's thread pinned
                    os.sched_setaffinity(0, allowed)

    def has_busy_native_threads(self) -> bool:
        ours = {str(thread.native_id) for thread in threading.enumerate()}
        others = (task for task in self._root.glob("proc/self/task/*") if task.name not in ours)
        return any(_text(task / "stat").rpartition(") ")[2][:1] == "R" for task in others)

    def cpu_quota(self) -> float | None:
        quotas = []
        for group in self._cgroups("cpu"):
            first_version = _text(group / "cpu.cfs_quota_us"), _text(group / "cpu.cfs_period_us")
            quota, *period = _text(group / "cpu.max").split() or first_version
            if quota.isdigit() and period and period[0].isdigit() and int(period[0]):
                quotas.append(int(quota) / int(period[0]))
        return min(quotas, default=None)

    def memory_bytes(self) -> int:
        names = "memory.max", "memory.limit_in_bytes"
        limits = (_text(group / name) for group in self._cgroups("memory") for name in names)
        return min([super().memory_bytes(), *(int(limit) for limit in limits if limit.isdigit())])

    def _cgroups(self, controller: str) -> Iterator[Path]:
        """This process's control groups and all above them, in versions 1 and 2. Each can limit."""
        own = {}
        for line in _text(self._root / "proc/self/cgroup").splitlines():
            controllers, _, path = line.partition(":")[2].partition(":")
            if not controllers or controller in controllers.split(","):
                own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
        mounts = _text(self._root / "proc/self/mountinfo")
        for top, place, kind, options in re.findall(_CGROUP_MOUNT, mounts):
            if kind in own and (kind == "cgroup2" or controller in options.split(",")):
                # A container may be shown its own group alone, under a name of the host's.
                top, place = _unescaped(top), _unescaped(place)
                below = own[kind].relative_to(top).parts if own[kind].is_relative_to(top) else ()
                for depth in range(len(below) + 1 if ".." not in below else 1):
                    yield self._root.joinpath(place.lstrip("/"), *below[:depth])


_CGROUP_MOUNT = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""


def _cpu_list(path: Path) -> list[int]:
    """From text such as "0-3,8"."""
    ranges = re.findall(r"(\d+)(?:-(\d+))?", _text(path))
    return [cpu for first, last in ranges for cpu in range(int(first), int(last or first) + 1)]


class MacOS(System):
    def _cache_bytes(self) -> int:
        """Apple's own chips have no L3. Their fast cores, of level 0, share an L2."""
        names = "hw.l3cachesize", "hw.perflevel0.l2cachesize", "hw.l2cachesize"
        return max(map(self._sysctl, names))

    def _sysctl(self, name: str) -> int:
        value, size = ctypes.c_uint64(), ctypes.c_size_t(8)
        places = ctypes.pointer(value), ctypes.pointer(size)
        failed = self._c_library.sysctlbyname(name.encode(), *places, None, ctypes.c_size_t(0))
        return 0 if failed else value.value

    def cache_folder(self) -> Path:
        return Path(os.path.expanduser("~/Library/Caches"))


class Windows(System):
    yield_function = "SwitchToThread"
    # A SYSTEM_LOGICAL_PROCESSOR_INFORMATION is eight 32-bit words, and a MEMORYSTATUSEX 64 bytes.
    _RECORD_WORDS, _RELATION, _CACHE_SIZE, _RELATION_CACHE = 8, 2, 5, 2
    _STATUS_WORDS, _TOTAL_MEMORY = 8, 1
    _WALL_TIME_FACTOR = 4

    @functools.cached_property
    def _kernel32(self) -> Any:
        return vars(ctypes)["WinDLL"]("kernel32")

    @functools.cached_property
    def _c_library(self) -> Any:
        return ctypes.CDLL("ucrtbase")

    def clock(self) -> Clock:
        self._kernel32.QueryPerformanceFrequency(ticks := ctypes.pointer(ctypes.c_int64()))
        return Clock("QueryPerformanceCounter", (), (1e9 / ticks[0], 0))

    def _cache_bytes(self) -> int:
        ask, size = self._kernel32.GetLogicalProcessorInformation, ctypes.c_uint32()
        ask(None, ctypes.pointer(size))
        if not ask(words := (ctypes.c_uint32 * (size.value // 4))(), ctypes.pointer(size)):
            return 0
        relations = words[self._RELATION :: self._RECORD_WORDS]
        records = zip(relations, words[self._CACHE_SIZE :: self._RECORD_WORDS], strict=True)
        return max((size for kind, size in records if kind == self._RELATION_CACHE), default=0)

    def memory_bytes(self) -> int:
        status = (ctypes.c_uint64 * self._STATUS_WORDS)(8 * self._STATUS_WORDS)
        is_known = self._kernel32.GlobalMemoryStatusEx(status)
        return status[self._TOTAL_MEMORY] if is_known else sys.maxsize

    def cache_folder(self) -> Path:
        return Path(os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/AppData/Local"))

    def is_private(self, status: os.stat_result) -> bool:
        """The mode says nothing here. A user's own folders are private by their access lists."""
        return True

    def end_process_after(self, cpu_seconds: int) -> None:
        faulthandler.dump_traceback_later(self._WALL_TIME_FACTOR * cpu_seconds, exit=True)

    def ran_out_of_time(self, exit_code: int, printed: str) -> bool:
        return "Timeout (" in printed


_SYSTEMS: dict[str, type[System]] = {"linux": Linux, "darwin": MacOS, "win32": Windows}
system = _SYSTEMS.get(sys.platform, System)()
