"""The caches of this machine."""

import functools
import threading
from pathlib import Path

_CPU = Path("/sys/devices/system/cpu/cpu0/cache")
_ASSUMED = 16 << 20, 8
# Tiles in flight fill only part of the cache: their edges, and other programs, want the rest.
_USABLE = 0.5


@functools.cache
def last_level_cache() -> tuple[int, int]:
    """The bytes of the largest cache, and how many CPUs share it."""
    try:
        return max(
            (int((folder / "size").read_text().strip().removesuffix("K")) << 10, _sharers(folder))
            for folder in _CPU.glob("index*")
        )
    except (OSError, ValueError):
        return _ASSUMED


def cache_for(threads: int) -> int:
    """The bytes of cache that so many threads can count on together."""
    size, sharers = last_level_cache()
    return int(_USABLE * size * max(1, threads // sharers))


def _sharers(folder: Path) -> int:
    mask = (folder / "shared_cpu_map").read_text().strip().replace(",", "")
    return max(1, int(mask, 16).bit_count())


def has_busy_native_threads() -> bool:
    """Whether a thread that Python did not start is running, as BLAS's do for a while after use."""
    ours = {str(thread.native_id) for thread in threading.enumerate()}
    try:
        others = (task for task in Path("/proc/self/task").iterdir() if task.name not in ours)
        return any((task / "stat").read_text().rpartition(") ")[2][0] == "R" for task in others)
    except OSError:
        return False
