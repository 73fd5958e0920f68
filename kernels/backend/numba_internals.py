"""All that we use of numba beyond its documented interface, which any release may change.

If numba lacks what the disk cache needs, each process compiles anew, and nothing else changes.
"""

import contextlib
import functools
import gc
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numba

from sparsetile.kernels.support import cache

try:
    from numba.core.compiler_lock import global_compiler_lock
except ImportError:  # numba locks its compiler itself, so ours only has to order our own steps
    global_compiler_lock = threading.RLock()

# Kernels and their helpers have no closures and no array expressions. These passes find none, and
# then work out the lifetimes of all variables again, which takes a sixth of the time.
_OF_NO_USE_TO_KERNELS = "InlineClosureLikes", "NopythonRewrites"

EntryName = Callable[[Any, Any], str]
"""Given a signature and a description of the target CPU."""


def use_disk_cache(dispatcher: Any, entry_name: EntryName) -> None:
    """Let a function under `numba.njit` keep its machine code in our cache."""
    with contextlib.suppress(AttributeError):
        dispatcher._cache = _DiskCache(dispatcher._cache, entry_name)


class _DiskCache:
    """Whatever goes wrong here is a miss. The rest is left to numba's own idle cache."""

    def __init__(self, idle: Any, entry_name: EntryName) -> None:
        self._idle, self._entry_name = idle, entry_name

    def __getattr__(self, name: str) -> Any:
        return getattr(self._idle, name)

    def load_overload(self, *args: Any, **_: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            signature, context = args
            payload = cache.load(self._entry_name(signature, context.codegen().magic_tuple()))
            if payload is not None:
                rtsys.initialize(context)  # all that loading needs of `refresh`, which takes 0.5 s
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, *args: Any, **_: Any) -> None:
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            signature, result = args
            if not result.library.has_dynamic_globals:
                name = self._entry_name(signature, result.codegen.magic_tuple())
                cache.store(name, dumps(result._reduce()))


@functools.cache
def compiler_options(no_alias: bool = False) -> dict[str, Any]:
    """Options of `numba.njit` that give the same machine code sooner.

    With `no_alias`, LLVM may assume that no two pointers overlap. All this is only a hint.
    """
    try:
        from numba.core.compiler import Compiler
    except ImportError:
        return {}

    class Quick(Compiler):
        def define_pipelines(self) -> Any:
            with contextlib.suppress(AttributeError):
                if no_alias:
                    self.state.flags.noalias = True
            pipelines = super().define_pipelines()
            with contextlib.suppress(AttributeError, TypeError):
                for each in pipelines if self.state.flags.no_cpython_wrapper else ():
                    kept = [p for p in each.passes if p[0].__name__ not in _OF_NO_USE_TO_KERNELS]
                    each.passes[:] = kept
            return pipelines

        def compile_extra(self, *args: Any, **keywords: Any) -> Any:
            # It makes so many objects that the collector would scan the whole heap again and again.
            was_collecting = gc.isenabled()
            gc.disable()
            try:
                return super().compile_extra(*args, **keywords)
            finally:
                if was_collecting:
                    gc.enable()

    return {"pipeline_class": Quick}


def start_of(result: Any) -> int:
    """The address of one of a dispatcher's `overloads`, in numba's own calling convention."""
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def signature_of_call(dispatcher: Any, function: Any, argument_types: list[Any]) -> Any:
    """How numba types a call of `function` in the dispatcher's code. None if it cannot."""
    return dispatcher.typingctx.resolve_function_type(function, argument_types, {})


@functools.cache
def common_type(*kinds: Any) -> Any:
    """The type that numba gives a variable which may hold each of these."""
    return numba.njit(lambda: None).typingctx.unify_types(*kinds)


def frozen_values(result: Any) -> dict[str, Any] | None:
    """The globals and free variables in an overload's code. None if numba has not kept them."""
    blocks = getattr(getattr(result, "type_annotation", None), "blocks", None)
    return dict(_frozen_in(blocks)) if blocks else None


def _frozen_in(blocks: Any) -> Iterator[tuple[str, Any]]:
    for step in (step for block in blocks.values() for step in block.body):
        read: Any = getattr(step, "value", None)
        if type(read).__name__ in ("Global", "FreeVar"):
            yield read.name, read.value
