"""Which Python function a call comes to, and whether we may step into it."""

import functools
import operator
import sysconfig
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import scipy.sparse as sp

from sparsetile.frontend.introspection import FRAME_READERS
from sparsetile.runtime.inert import is_of_sparse_matrices

_STANDARD_LIBRARY = sysconfig.get_path("stdlib"), "<frozen "
# Their Python is a thin layer over machine code. We know what it means, or it is a graph break.
_OPAQUE = "numpy.", "numba.", "llvmlite.", "sparsetile.", "tqdm."
_EXCEPT = (
    f"{sp.get_index_dtype.__module__}.",  # small helpers, which SciPy's solvers call on vectors
    "sparsetile.solvers.loops.",
    "sparsetile.frontend.interpreter.operator_methods.",
)
_MOST_WRAPPERS = 8


class Resolved(NamedTuple):
    function: Any
    args: list[Any]
    keywords: dict[str, Any]


def resolved(called: Any, args: Any, keywords: dict[str, Any]) -> Resolved:
    """The same call, without its layers of bound methods, partials and callable objects."""
    for _ in range(_MOST_WRAPPERS):
        kind = type(called)
        if kind is MethodType:
            called, args = called.__func__, [called.__self__, *args]
        elif kind is functools.partial:
            called, args, keywords = called.func, [*called.args, *args], called.keywords | keywords
        elif kind is FunctionType:
            break
        elif is_decorated(called):
            called = called.py_func
        elif found := _special_method("__call__", called, *args):
            called, args = found
        else:
            break
    return Resolved(called, args, keywords)


def is_decorated(value: Any) -> bool:
    return type(value).__module__ == "sparsetile.decorator"


def member_of(kind: type, name: str) -> Any:
    """What a class or one of its bases defines under this name, or None. It runs no descriptor."""
    for base in kind.__mro__:
        if name in (members := base.__dict__):
            return members[name]
    return None


def method_of_operator(function: Any, *operands: Any) -> tuple[Any, list[Any]] | None:
    """The method in Python that an operator tries first, with its arguments."""
    name, first, last = function.__name__.rstrip("_"), operands[0], operands[-1]
    if function in _REFLECTED:
        return None
    if found := _special_method(f"__{name}__", *operands):
        is_overruled = type(last) is not type(first) and issubclass(type(last), type(first))
        return None if is_overruled else found
    defers = type(first) in (int, float, complex) or (
        type(first).__module__.startswith(("numpy", "sparsetile"))
        and getattr(type(last), "__array_ufunc__", True) is None
    )
    return _special_method(f"__r{name}__", last, first) if defers else None


def after_refusal(function: Any, *operands: Any) -> Any:
    """Go on with an operator, after the method that it tried first has given `NotImplemented`."""
    name, first, last = function.__name__.rstrip("_"), operands[0], operands[-1]
    if len(operands) == 1:
        return NotImplemented
    was_forward = _special_method(f"__{name}__", first) is not None
    has_other = type(first) is not type(last) and member_of(type(last), f"__r{name}__")
    result = getattr(last, f"__r{name}__")(first) if was_forward and has_other else NotImplemented
    if result is not NotImplemented:
        return result
    kinds = " and ".join(repr(type(operand).__name__) for operand in operands)
    raise TypeError(f"unsupported operand type(s) for {_SYMBOLS.get(name, name)}: {kinds}")


_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "matmul": "@", "truediv": "/", "pow": "** or pow()"}


def _special_method(name: str, owner: Any, *args: Any) -> tuple[Any, list[Any]] | None:
    member = member_of(type(owner), name)
    if type(member) is staticmethod:
        return member.__func__, [*args]
    return (
        (member, [owner, *args]) if type(member) is FunctionType or is_decorated(member) else None
    )


_REFLECTED = {operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne}


def may_step_into(function: Any) -> bool:
    if type(function) is not FunctionType:
        return False
    return _is_open(function.__code__, f"{function.__globals__.get('__name__')}.")


@functools.lru_cache(4096)
def _is_open(code: CodeType, module: str) -> bool:
    path = code.co_filename
    if path.startswith(_STANDARD_LIBRARY) and "-packages" not in path:
        return False
    is_library = module.startswith(_OPAQUE) or is_of_sparse_matrices(module)
    is_opaque = is_library and not module.startswith(_EXCEPT)
    looks_at_frames = FRAME_READERS.intersection(code.co_names)
    return not (is_opaque or looks_at_frames or {"inspect", "stack"} <= {*code.co_names})
