"""`@compiled`: numba without the GIL, cached in the user's private folder.

numba's own cache writes beside the source, trusts damaged files, and misses edits to the functions
that a function calls. This one keys each entry on every source file that went into it.
"""

import functools
import hashlib
import linecache
import re
import sys
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from sparsetile.kernels.backend.numba_internals import (
    compiler_options,
    global_compiler_lock,
    use_disk_cache,
)
from sparsetile.kernels.backend.switch import Uncompiled, is_jit_disabled
from sparsetile.kernels.support.system import system

_CHANGES_NO_CODE = re.compile("THREAD|CACHE|CUDA|DUMP|WARN|COLOR|HELP|TRACEBACKS|DISABLE_JIT")


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. Division follows NumPy: by zero, it gives infinity."""
    return _cached(_njit(function, nogil=True))


def portable(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a function that means the same in Python, where it runs without numba."""
    return function if is_jit_disabled() else compiled(function)


def parallel(function: Callable[..., Any]) -> Any:
    """With numba's own `prange`, which only the baseline of `sparsetile bench` uses."""
    return _cached(_njit(function, parallel=True))


def kernel(function: Callable[..., Any]) -> Any:
    """A function of four integers that only machine code calls, through `modules.address_of`."""
    return _cached(_njit(function, no_cpython_wrapper=True))


def inlined(function: Callable[..., Any]) -> Any:
    """A small helper of compiled functions, always merged into them. Python cannot call it."""
    return _njit(function, forceinline=True, no_cpython_wrapper=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """A helper that LLVM merges only where it pays: a tree of calls would grow exponentially."""
    return _njit(function, no_cpython_wrapper=True)


def unaliased(function: Callable[..., Any]) -> Any:
    """An inlined helper that never reads through one pointer what it wrote through another."""
    return _njit(function, forceinline=True, no_cpython_wrapper=True, no_alias=True)


def _njit(function: Callable[..., Any], no_alias: bool = False, **options: Any) -> Any:
    # Now, because the files may have been replaced by the time of the first call.
    for name in (function.__module__, *_files_of_compiled(function.__globals__), __name__):
        _text_digest(name)
    if is_jit_disabled():
        return Uncompiled(function)
    options |= compiler_options(no_alias)
    return numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)


def _cached(dispatcher: Any) -> Any:
    use_disk_cache(dispatcher, functools.partial(_entry_name, dispatcher.py_func))
    return dispatcher


def _entry_name(function: Callable[..., Any], signature: Any, target: Any) -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    key = str(signature), target, versions, _settings(), _sources(function.__module__)
    digest = hashlib.sha256(repr((function.__qualname__, key)).encode()).hexdigest()
    return f"{function.__name__}-{digest[:32]}"


def _settings() -> list[tuple[str, Any]]:
    """Those of numba that may change the code. One that we have never heard of counts too."""
    return sorted(
        (name, value)
        for name, value in vars(numba.config).items()
        if name.isupper() and isinstance(value, int | float | str | tuple | None)
        if not _CHANGES_NO_CODE.search(name)
    )


@functools.cache
def _sources(module_name: str) -> str:
    """A digest of a module, and of every module whose compiled functions it can reach."""
    digests, waiting = {}, [module_name, __name__]
    while waiting:
        name = waiting.pop()
        if name in digests:
            continue
        members = dict(vars(sys.modules[name]))
        # Constants are compiled in, and may come from a module that has no compiled function.
        constants = {k: v for k, v in members.items() if k.isupper() and type(v) in (int, float)}
        digests[name] = _text_digest(name), sorted(constants.items())
        waiting += _files_of_compiled(members)
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()


def _files_of_compiled(members: dict[str, Any]) -> Iterator[str]:
    for value in members.values():
        if type(value) is ModuleType and value.__name__.startswith(f"{__package__}."):
            yield value.__name__  # its functions may be called through it
        if type(value).__module__.startswith("numba."):
            definition = getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)
            if definition is not None:
                yield definition.__module__


@functools.cache
def _text_digest(module_name: str) -> str:
    module = sys.modules.get(module_name)
    # Generated modules have no file, but their name is already a digest of their text.
    path = getattr(module, "__file__", None)
    text = "".join(linecache.getlines(path, vars(module))) if path else ""
    return hashlib.sha256(text.encode()).hexdigest()


def _free_locks() -> None:
    """After a fork, no thread is left to release what the others held."""
    global_compiler_lock.release()
    if sys.version_info < (3, 12):  # where each cached property has a lock
        ours = [m for name, m in sys.modules.items() if name.startswith("sparsetile.")]
        for kind in (v for module in ours for v in vars(module).values() if isinstance(v, type)):
            for member in vars(kind).values():
                if isinstance(member, functools.cached_property):
                    member.lock = threading.RLock()  # type: ignore[attr-defined]


# A fork waits for the compiler: a child could never use one that was copied half way through.
system.at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=_free_locks,
)
