"""Calls that touch no array of the chain, and so need no graph break."""

import abc
import cmath
import functools
import inspect
import logging
import math
import sys
import time
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, MethodType, UnionType
from typing import Any
from weakref import ProxyTypes

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend.interpreter import arrays, lookups, matrices
from sparsetile.frontend.interpreter.binding import Unbindable
from sparsetile.frontend.interpreter.callees import Opaque
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.lookups import is_constant
from sparsetile.frontend.interpreter.terms import Term
from sparsetile.frontend.resolving import member_of
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable
from sparsetile.kernels.ir.scalar_types import NAME_OF_CLASS
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.inert import lacks_attribute
from sparsetile.runtime.speculation import attempted

# Each with the most positional arguments that it takes before one that it writes to.
_NUMPY = {
    1: "sort argsort argmax argmin cumsum cumprod prod trace diag flip nonzero angle median",
    2: """array asarray asanyarray ascontiguousarray atleast_1d atleast_2d concatenate stack hstack
    vstack append outer kron cross triu tril diff ravel reshape squeeze transpose copy dot vdot
    inner polyval array_equal nan_to_num real_if_close isreal iscomplex""",
    4: "zeros ones empty full eye identity arange linspace full_like interp tile repeat roll",
}
_LINEAR_ALGEBRA = """norm solve inv det lstsq eig eigh eigvals eigvalsh svd qr cholesky pinv expm
solve_triangular eigh_tridiagonal eigvalsh_tridiagonal lu_solve cho_solve""".split()  # noqa: SIM905
_INPUTS = {getattr(np, name): n for n, names in _NUMPY.items() for name in names.split()}
_INPUTS[np.nan_to_num] = 1
_INPUTS |= {getattr(np.linalg, name): 2 for name in _LINEAR_ALGEBRA if hasattr(np.linalg, name)}
OF_SCALARS = {
    *(f for module in (math, cmath) for f in vars(module).values() if inspect.isbuiltin(f)),
    *(abs, min, max, round, pow, divmod, str, repr, format, sum, all, any),
    *NAME_OF_CLASS,
}
_OF_SEQUENCES = {min, max, sum, all, any, sorted, math.fsum, math.prod, float, int, complex, bool}
_OF_TYPES = {
    *(np.iscomplexobj, np.isrealobj, np.isscalar, np.ndim, np.shape, np.size),
    *(np.result_type, np.promote_types, np.issubdtype, np.finfo, np.iinfo, np.dtype),
}
_CLOCKS = {time.time, time.perf_counter, time.monotonic, time.process_time}
_CLOCKS |= {time.time_ns, time.perf_counter_ns, time.monotonic_ns}
_LEVELS = {name: getattr(logging, name.upper()) for name in ("debug", "info", "warning", "error")}
_CLASS = vars(object)["__class__"]
_PROGRESS = "update", "set_description", "set_postfix", "set_postfix_str", "refresh"


def is_pure(called: Any, count: int, keywords: dict[str, Any]) -> bool:
    """Whether this call of a library's function would write to none of its arguments."""
    if any(name in ("out", "key", "copy") or name.startswith("overwrite") for name in keywords):
        return False
    if called in _INPUTS or called in _OF_SEQUENCES:
        return count <= _INPUTS.get(called, 2)
    name = getattr(called, "__name__", "")
    is_of_scipy = called is getattr(sys.modules.get("scipy.linalg"), name, None)
    return is_of_scipy and name in _LINEAR_ALGEBRA and count <= 2


def is_of_scalars(called: Any) -> bool:
    """LAPACK's and BLAS's routines write to nothing but their arguments."""
    if type(called) is np.ufunc or called in OF_SCALARS:
        return True
    if type(called).__name__ == "fortran":
        name, linalg = called.__name__.rpartition(" ")[2], sys.modules.get("scipy.linalg")
        return linalg is not None and any(
            called is getattr(module, name, None) for module in (linalg.lapack, linalg.blas)
        )
    return False


def _stand_in(frame: Frame, value: Any) -> Any:
    """Something of the value's type and shape."""
    if type(value) in (Vector, Term):
        if not frame.session.has_all_rows:
            raise NotTileable("it asks for the type of a distributed vector")
        return _blank(arrays.shape_of(value), arrays.dtype_of(value))
    if isinstance(value, Unbindable):
        raise NotTileable(value.refusal)
    return frame.session.force(value)


@functools.lru_cache(64)
def _blank(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.broadcast_to(np.zeros((), dtype), shape)


def _is_simple_class(kind: Any) -> bool:
    if isinstance(kind, tuple | UnionType):
        return all(map(_is_simple_class, kind if isinstance(kind, tuple) else kind.__args__))
    return type(kind).__instancecheck__ in (type.__instancecheck__, abc.ABCMeta.__instancecheck__)


def _isinstance(frame: Frame, value: Any, kind: Any) -> bool:
    if not _is_simple_class(kind):
        raise Opaque("it asks a class that has a test of its own")
    if (
        member_of(own := type(_stand_in(frame, value)), "__class__") is not _CLASS
        or own in ProxyTypes
    ):
        raise Opaque("it asks for the class of an object that stands for another")
    frame.memory.reads.is_complete &= type(kind) is not tuple  # a replay would not check its items
    return attempted(issubclass, own, kind)


def _hasattr(frame: Frame, base: Any, name: Any) -> bool:
    frame.memory.reads.is_complete = False
    if type(name) is not str:
        raise NeedsPython("the name of an attribute is not a string")
    if type(base) in arrays.ARRAYS or is_constant(base):
        return hasattr(type(_stand_in(frame, base)), name)
    frame.memory.await_attributes_of(base)
    if not frame.memory.will_have(base, name) and lacks_attribute(_stand_in(frame, base), name):
        return False
    try:
        lookups.attribute(frame, base, name)
    except Opaque:  # a property may raise AttributeError
        raise Opaque(f"reading .{name} runs code") from None
    return True


def _getattr(frame: Frame, base: Any, name: Any, *default: Any) -> Any:
    if len(default) == 1 and not _hasattr(frame, base, name):
        return default[0]
    if type(name) is not str or len(default) > 1:
        raise NeedsPython("the arguments of getattr are wrong")
    return lookups.attribute(frame, base, name)


def _of_types(called: Any, frame: Frame, *values: Any) -> Any:
    given = [_stand_in(frame, value) for value in values]
    kinds = np.ndarray, np.dtype, type, sp.sparray, sp.spmatrix
    if called is not np.isscalar and not all(is_constant(v) or isinstance(v, kinds) for v in given):
        raise Opaque(f"it calls {called.__name__} on an object")
    return attempted(called, *given)


def _clock(called: Any, frame: Frame) -> Any:
    """Within one loop, it does not wait for the queue. Round a loop, it must time the whole."""
    session = frame.session
    if session.rounds is None or session.loops_begun != session.loops_at_clock:
        session.settle()
    session.loops_at_clock = session.loops_begun
    frame.memory.reads.is_complete = False
    return called()


def _super(frame: Frame, kind: Any, instance: Any) -> Any:
    frame.memory.reads.is_complete = False
    return attempted(super, kind, _stand_in(frame, instance))


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    isinstance: _isinstance,
    hasattr: _hasattr,
    getattr: _getattr,
    super: _super,
    type: lambda frame, value: type(_stand_in(frame, value)),
    callable: lambda frame, value: callable(_stand_in(frame, value)),
    sp.issparse: lambda frame, x: type(x) is matrices.Operator or sp.issparse(_stand_in(frame, x)),
    **{called: functools.partial(_of_types, called) for called in _OF_TYPES},
    **{called: functools.partial(_clock, called) for called in _CLOCKS},
}
"""Each takes the frame, then the arguments."""


def output_of(frame: Frame, called: Any, args: list[Any]) -> tuple[Any, list[Any]] | None:
    """If the call only shows its arguments: what to call in its place, with which of them."""
    if type(called) not in (BuiltinFunctionType, FunctionType, MethodType):
        return None
    owner, name = getattr(called, "__self__", None), getattr(called, "__name__", "")
    is_stream = owner is sys.stdout or owner is sys.stderr
    if called is print or (is_stream and name in ("write", "flush")):
        return called, args
    if name in _PROGRESS and getattr(called, "__module__", "") == "tqdm.std":
        return called, args
    if name not in _LEVELS:
        return None
    if called is getattr(logging, name) and logging.root.handlers:
        owner = logging.root
    elif getattr(called, "__func__", None) is not getattr(logging.Logger, name):
        return None
    if not owner.isEnabledFor(_LEVELS[name]):  # type: ignore[union-attr]
        frame.memory.reads.is_complete = False
        return None, []
    source, line = frame.scope.source, frame.session.statement.plain.node.lineno
    place = _LEVELS[name], source.file, line
    return functools.partial(_log, owner, place, source.function.__name__), args


def _log(logger: Any, place: tuple[Any, ...], function: str, message: Any, *args: Any) -> None:
    """The record names the user's line, as it would in plain Python."""
    logger.handle(logger.makeRecord(logger.name, *place, message, args, None, function))
