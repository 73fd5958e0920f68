"""Generated source becomes a module, named by its hash, and then an address of machine code."""

import functools
import hashlib
import linecache
import sys
import types
from typing import Any

import numba

from sparsetile.kernels.backend.numba_internals import global_compiler_lock, start_of
from sparsetile.kernels.backend.switch import require_jit

_SIGNATURE = (numba.int64,) * 4


@functools.cache
def address_of(function: Any) -> int:
    """Where a `@kernel` function starts. `intrinsics.call` can call it for good."""
    require_jit("a kernel")
    with global_compiler_lock:
        function.compile(_SIGNATURE)
        return start_of(function.overloads[_SIGNATURE])


@functools.cache
def compile_source(source: str) -> int:
    """The address of the function `run` in this source."""
    name = "sparsetile_kernel_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    with global_compiler_lock:
        if name not in sys.modules:
            module = types.ModuleType(name)
            path = f"<{name}>"
            linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
            exec(compile(source, path, "exec"), vars(module))
            sys.modules[name] = module
        return address_of(sys.modules[name].run)
