"""`NUMBA_DISABLE_JIT=1`, which people set to debug or to measure coverage."""

import functools
from typing import Any, NoReturn

JIT_IS_DISABLED = "NUMBA_DISABLE_JIT is set"


class JitDisabled(RuntimeError):
    """What was asked for exists only as machine code."""


class Uncompiled:
    """Stands for a compiled function, which needs numba's intrinsics and its integers."""

    exists = False

    def __init__(self, function: Any) -> None:
        self.py_func, Uncompiled.exists = function, True

    def __call__(self, *args: Any, **keywords: Any) -> NoReturn:
        raise _refusal(self.py_func.__module__)


def is_jit_disabled() -> bool:
    """Once one of our modules has been imported without the compiler, that cannot be undone."""
    return Uncompiled.exists or bool(_numba_config().DISABLE_JIT)


def require_jit(purpose: str) -> None:
    if is_jit_disabled():
        raise _refusal(purpose)


def _refusal(purpose: str) -> JitDisabled:
    return JitDisabled(f"{purpose} needs machine code, but {JIT_IS_DISABLED}: unset it")


@functools.cache
def _numba_config() -> Any:
    import numba  # here, because the command line's --help must not wait for it

    return numba.config
