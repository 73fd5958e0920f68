"""`@compiled`: numba without the GIL, cached in the user's private folder.

numba's own cache writes beside the source, trusts damaged files, and misses edits to the functions
that a function calls. This one keys each entry on every source file that went into it.
"""

import functools
import hashlib
import linecache
import pickle
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize

from sparsetile.kernels import cache


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. Division follows NumPy: by zero, it gives infinity."""
    return _cached(_njit(function, nogil=True))


def kernel(function: Callable[..., Any]) -> Any:
    """A function of four integers that only machine code calls, through `modules.address_of`."""
    return _cached(_njit(function, no_cpython_wrapper=True))


def inlined(function: Callable[..., Any]) -> Any:
    """A small helper of compiled functions, always merged into them. Python cannot call it."""
    return _njit(function, forceinline=True, no_cpython_wrapper=True)


def unaliased(function: Callable[..., Any]) -> Any:
    """An inlined helper that never reads through one pointer what it wrote through another."""
    return _njit(function, forceinline=True, no_cpython_wrapper=True, pipeline_class=_NoAlias)


def _njit(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)


def _cached(dispatcher: Any) -> Any:
    dispatcher._cache = _CodeCache(dispatcher.py_func)
    return dispatcher


class _NoAlias(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


class _CodeCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        payload = cache.load(self._entry(signature, context.codegen()))
        if payload is None:
            return None
        context.refresh()
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            cache.store(self._entry(signature, result.codegen), serialize.dumps(result._reduce()))

    def _entry(self, signature: Any, codegen: Any) -> str:
        versions = sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK
        key = str(signature), codegen.magic_tuple(), versions, _sources(self._function.__module__)
        digest = hashlib.sha256(repr((self._function.__qualname__, key)).encode()).hexdigest()
        return f"{self._function.__name__}-{digest[:32]}"


@functools.cache
def _sources(module_name: str) -> str:
    """A digest of a module, and of every module whose compiled functions it can reach."""
    digests, waiting = {}, [module_name, __name__]
    while waiting:
        name = waiting.pop()
        if name in digests:
            continue
        module = sys.modules[name]
        # Generated modules have no file, but their name is already a digest of their text.
        path = getattr(module, "__file__", None)
        text = "".join(linecache.getlines(path, vars(module))) if path else ""
        digests[name] = hashlib.sha256(text.encode()).hexdigest()
        for value in list(vars(module).values()):
            if type(value).__module__.startswith("numba."):
                definition = getattr(value, "py_func", None) or getattr(value, "_defn", None)
                if definition is not None:
                    waiting.append(definition.__module__)
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()
