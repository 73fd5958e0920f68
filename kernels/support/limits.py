"""How many threads to use if the caller does not say."""

import contextlib
import functools
import math
import os

from sparsetile.kernels.support.system import system

MOST_THREADS = 4096
_OWN_VARIABLE, _OTHER_VARIABLES = "SPARSETILE_NUM_THREADS", ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")

_pool_limit: int | None = None
"""What threadpoolctl has set."""


def default_threads(cpus: int | None = None) -> int:
    """On so many CPUs, or on all that we may use."""
    cpus = cpus or usable_cpus()
    return min(_pool_limit, cpus) if _pool_limit else _threads_of_environment(cpus)


def usable_cpus() -> int:
    """How many threads can run at once, under the affinity mask and a container's quota."""
    return min(len(system.allowed_cpus()), _quota())


@functools.cache
def _quota() -> int:
    return max(1, math.ceil(system.cpu_quota() or MOST_THREADS))


def _threads_of_environment(cpus: int) -> int:
    if text := os.environ.get(_OWN_VARIABLE, "").strip():
        if not 0 < _count_in(text) <= MOST_THREADS:
            raise ValueError(
                f"{_OWN_VARIABLE} must be a whole number from 1 to {MOST_THREADS}, not {text!r}"
            )
        return int(text)
    for name in _OTHER_VARIABLES:
        # OpenMP takes a list, with a number for each level of nesting.
        if (value := os.environ.get(name)) and (count := _count_in(value.partition(",")[0])):
            return min(count, cpus)
    return cpus


def _count_in(text: str) -> int:
    try:
        return max(0, int(text))
    except ValueError:
        return 0


class _Unlimited(int):
    """A count that was read under no limit. threadpoolctl hands it back to lift its own."""


def _register_with_threadpoolctl() -> None:
    from threadpoolctl import LibController, register

    class Controller(LibController):
        user_api = internal_api = "sparsetile"
        # It knows a pool by a loaded library, and the one that runs our code is llvmlite's.
        filename_prefixes = "libllvmlite", "llvmlite"

        def get_num_threads(self) -> int:
            with contextlib.suppress(ValueError):  # our own calls will name the bad variable
                return default_threads() if _pool_limit else _Unlimited(default_threads())
            return _Unlimited(1)

        def set_num_threads(self, num_threads: int) -> None:
            global _pool_limit
            _pool_limit = None if isinstance(num_threads, _Unlimited) else max(1, num_threads)

        def get_version(self) -> None:
            return None

    register(Controller)


system.at_fork(after_in_child=_quota.cache_clear)
with contextlib.suppress(ImportError):  # without it, or before its version 3.2
    _register_with_threadpoolctl()
