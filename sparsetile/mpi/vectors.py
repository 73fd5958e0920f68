"""An array whose rows are spread over the ranks. It behaves as the whole array would in NumPy."""

import math
import operator
from collections.abc import Callable
from functools import partial, wraps
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.frontend import library
from sparsetile.frontend.library.primitives import Primitives
from sparsetile.mpi.base import Distributed, out_of_scope

_OWN_PART = "use this rank's part, `.local`, or call `mpi.gather`"
_REDUCING = np.add, np.multiply, np.maximum, np.minimum, np.logical_and, np.logical_or


class DistributedVector(Distributed, NDArrayOperatorsMixin):
    """A vector, or a block of vectors, of which each rank holds some rows.

    Building one is collective, as are reductions: every rank must make the same call. Elementwise
    operations need no other rank.

    Parameters
    ----------
    local : array_like, shape (len(like.rows),) or (len(like.rows), m)
        This rank's values, one (or one row) for each of `like.rows`. They are copied.
    like : DistributedMatrix or DistributedVector
        Says which rows each rank holds.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from sparsetile import mpi
    >>> A = mpi.scatter(sp.eye_array(4, format="csr"))
    >>> x = mpi.DistributedVector(2.0 * A.rows, like=A)
    >>> x.shape, float(x.sum())
    ((4,), 12.0)
    >>> mpi.gather(A @ x + 1, root=None)
    array([1., 3., 5., 7.])
    """

    _local: np.ndarray
    _memory: object
    """Views share it. Addresses could not tell, for an empty rank has none."""

    def __init__(self, local: Any, like: Distributed) -> None:
        if not isinstance(like, Distributed):
            raise TypeError(
                f"like must be a distributed matrix or vector, not {type(like).__name__}"
            )
        team, count = like._distribution.team, len(like.rows)
        with team.together("builds a vector"):
            array = checked_values(np.array(local, order="C"))
            if len(array) != count:
                raise ValueError(f"rank {team.rank} has {count} rows, but gives {len(array)}")
        kinds = team.from_all((array.dtype, array.shape[1:], count))
        # What an empty rank gives, such as [], says nothing about the type.
        kinds = [kind for kind in kinds if kind[2]]
        if len(shapes := {kind[1] for kind in kinds}) > 1:
            raise ValueError(f"the ranks give rows of different shapes: {sorted(shapes)}")
        dtype = np.result_type(*(kind[0] for kind in kinds))
        array = array.astype(dtype, copy=False) if count else np.empty((0, *kinds[0][1]), dtype)
        self._local, self._distribution, self._memory = array, like._distribution, object()

    @property
    def local(self) -> np.ndarray:
        """This rank's rows. They may be changed in place."""
        return self._as_part(self._local)

    @local.setter
    def local(self, values: Any) -> None:
        self._local[...] = values

    @property
    def shape(self) -> tuple[int, ...]:
        return self._distribution.size, *self._local.shape[1:]

    dtype: Any = property(lambda self: self._local.dtype)
    flags: Any = property(lambda self: self._local.flags)
    ndim: Any = property(lambda self: self._local.ndim)
    size: Any = property(lambda self: math.prod(self.shape))
    real: Any = property(lambda self: self._view(self._local.real))
    imag: Any = property(lambda self: self._view(self._local.imag))

    @property
    def T(self) -> "DistributedVector":
        if self.ndim > 1:
            raise out_of_scope("it transposes a block of distributed vectors", _OWN_PART)
        return self

    def __len__(self) -> int:
        return self._distribution.size

    def __repr__(self) -> str:
        return f"<DistributedVector {self.shape} of {self.dtype}, {len(self._local)} rows here>"

    def __bool__(self) -> bool:
        raise ValueError("the truth of a distributed vector is ambiguous: use any() or all()")

    def __iter__(self) -> Any:
        raise out_of_scope("it iterates over a distributed vector", _OWN_PART)

    def __getitem__(self, index: Any) -> "DistributedVector":
        return self._view(self._local[self._keeping_rows(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, DistributedVector) and index.dtype == bool and np.ndim(value) == 0:
            self._check_alike(index)
            self._local[index._local] = value
        else:
            np.copyto(self[index], value, casting="unsafe")  # type: ignore[arg-type]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method == "reduce" and ufunc in _REDUCING and keywords.keys() <= {"axis", "dtype"}:
            return _reduced(ufunc, *inputs, **{"axis": 0, **keywords})
        if ufunc is np.matmul and method == "__call__" and not keywords:
            return _dot(*inputs)
        if method != "__call__" or ufunc.signature:
            raise out_of_scope(f"{ufunc.__name__}.{method} needs other ranks' rows", _OWN_PART)
        if not (targets := keywords.pop("out", ())):
            return _elementwise(ufunc, *inputs, **keywords)
        if len(targets) > 1:
            raise out_of_scope(f"{ufunc.__name__} has several outputs", "do without `out`")

        def into(target: np.ndarray, *args: Any, **given: Any) -> None:
            ufunc(*args, out=target, **given)

        return _written(into, *targets, *inputs, **keywords)

    def __array_function__(self, function: Any, _: Any, args: Any, keywords: Any) -> Any:
        if function not in _FUNCTIONS or keywords.get("out") is not None:
            raise out_of_scope(f"{function.__name__} does not take distributed vectors", _OWN_PART)
        return _FUNCTIONS[function](*args, **keywords)

    def copy(self) -> "DistributedVector":
        return wrapped(self._local.copy(), self._distribution)

    def astype(self, dtype: Any, copy: bool = True) -> "DistributedVector":
        if not copy and self.dtype == dtype:
            return self
        return wrapped(self._local.astype(dtype), self._distribution)

    def fill(self, value: Any) -> None:
        self._local.fill(value)

    def conj(self) -> Any:
        return np.conjugate(self) if self.dtype.kind == "c" else self

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _elementwise(np.clip, self, min, max)

    def dot(self, other: Any) -> Any:
        return _dot(self, other)

    def mean(self, axis: int | None = None) -> Any:
        total = _reduced(np.add, self, axis, None if self.dtype.kind in "fc" else float)
        return total / (self.size if axis is None else self.shape[axis])

    conjugate = conj
    _replica = __copy__ = copy

    if TYPE_CHECKING:  # the library's other methods are added at the end of the file

        def __getattr__(self, name: str) -> Callable[..., Any]: ...

    def __deepcopy__(self, _: Any) -> "DistributedVector":
        return self.copy()

    def _view(self, local: np.ndarray) -> "DistributedVector":
        view = wrapped(local, self._distribution)
        view._memory = self._memory
        return view

    def _keeping_rows(self, index: Any) -> tuple[Any, ...]:
        first, *rest = (index or (...,)) if type(index) is tuple else (index,)
        is_basic = all(isinstance(part, int | np.integer | slice | None) for part in rest)
        if first is ...:
            is_whole = sum(part is not None for part in rest) < self.ndim
        else:
            is_whole = type(first) is slice and first.indices(len(self)) == (0, len(self), 1)
        if not (is_whole and is_basic):
            raise out_of_scope(
                "it picks elements of a distributed vector, which may be on another rank",
                "write an array statement, or a loop over all rows that gathers through a "
                "distributed matrix's indptr and indices; or " + _OWN_PART,
            )
        return (first if first is ... else slice(None)), *rest


def wrapped(local: np.ndarray, distribution: Distribution) -> DistributedVector:
    vector = object.__new__(DistributedVector)
    vector._local, vector._distribution, vector._memory = local, distribution, object()
    return vector


def checked_values(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biufc" or array.ndim not in (1, 2) or 0 in array.shape[1:]:
        found = f"{array.dtype} of shape {array.shape}"
        raise ValueError(f"a vector must hold numbers along one or two axes, not {found}")
    return array


def _own_parts(operands: tuple[Any, ...]) -> tuple[Distribution, list[Any]]:
    """This rank's rows of each operand. A plain array stands for the same array on every rank."""
    spread = [operand for operand in operands if isinstance(operand, DistributedVector)]
    shapes = [np.shape(operand) for operand in operands]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"operands of shapes {', '.join(map(str, shapes))} do not match. A distributed vector "
            "has the shape of the whole; DistributedVector(part, like) makes one from parts"
        ) from None
    for vector in spread:
        spread[0]._check_alike(vector)
        if vector.ndim != len(shape) or len(vector) != shape[0]:
            raise out_of_scope(
                "it broadcasts a distributed vector along the rows", "use x[:, None]"
            )

    def own(operand: Any, found: tuple[int, ...]) -> Any:
        if isinstance(operand, DistributedVector):
            return operand.local
        has_rows = len(found) == len(shape) and found[0] == shape[0]
        return np.asarray(operand)[spread[0].rows] if has_rows else operand

    return spread[0]._distribution, list(map(own, operands, shapes))


def _own_arguments(args: Any, keywords: Any) -> tuple[Distribution, list[Any], dict[str, Any]]:
    arrays = [key for key, value in keywords.items() if isinstance(value, np.ndarray | Distributed)]
    distribution, parts = _own_parts((*args, *(keywords[key] for key in arrays)))
    keywords = keywords | dict(zip(arrays, parts[len(args) :], strict=True))
    return distribution, parts[: len(args)], keywords


def _elementwise(function: Any, *args: Any, **keywords: Any) -> Any:
    distribution, parts, keywords = _own_arguments(args, keywords)
    result = function(*parts, **keywords)
    if type(result) is tuple:
        return tuple(wrapped(each, distribution) for each in result)
    return wrapped(result, distribution)


def _written(write: Callable[..., None], target: Any, *args: Any, **keywords: Any) -> Any:
    distribution, parts, keywords = _own_arguments((target, *args), keywords)
    write(*parts, **keywords)
    if not isinstance(target, DistributedVector):
        target[...] = distribution.gathered(parts[0])
    return target


def _from_all(distribution: Distribution, name: str, part: Any) -> np.ndarray:
    """The results of the ranks that have rows. Every rank joins them in the same order."""
    team, part = distribution.team, np.asarray(part)
    team.meet(f"takes a {name} to {part.shape} of {part.dtype}")
    return team.stacked(part)[distribution.has_rows]


def _reduced(ufunc: Any, vector: Any, axis: int | None = None, dtype: Any = None) -> Any:
    local = vector.local
    if axis is not None and range(vector.ndim)[operator.index(axis)] > 0:
        return wrapped(ufunc.reduce(local, axis, dtype), vector._distribution)
    stand_in = local if len(local) else np.zeros((1, *local.shape[1:]), local.dtype)
    parts = _from_all(vector._distribution, ufunc.__name__, ufunc.reduce(stand_in, axis, dtype))
    return ufunc.reduce(parts, 0, parts.dtype)


def _first_extreme(function: Any, vector: DistributedVector) -> Any:
    if vector.ndim > 1:
        raise out_of_scope(f"it takes {function.__name__} of a block of vectors", _OWN_PART)
    value, row = vector.dtype.type(0), np.int64(0)
    if len(vector.rows):
        value, row = vector.local[at := function(vector.local)], vector.rows[at]
    values, rows = (_from_all(vector._distribution, function.__name__, v) for v in (value, row))
    return np.sort(rows)[function(values[np.argsort(rows)])]


def _dot(a: Any, b: Any, product: Any = np.dot) -> Any:
    if np.ndim(a) == 2 and not isinstance(b, Distributed):
        return wrapped(product(a.local, b), a._distribution)
    if np.shape(a) != np.shape(b) or (np.ndim(a) != 1 and product is not np.vdot):
        reason = f"it multiplies shapes {np.shape(a)} and {np.shape(b)} across the ranks"
        raise out_of_scope(reason, "multiply elementwise, and sum along axis 0")
    distribution, parts = _own_parts((a, b))
    part = product(*parts)
    return _from_all(distribution, "dot product", part).sum(dtype=part.dtype)


def _like(function: Any, vector: DistributedVector, *args: Any, **keywords: Any) -> Any:
    if keywords.get("shape") is not None:
        raise out_of_scope(f"{function.__name__} gets another shape", "use np.zeros(shape)")
    return wrapped(function(vector.local, *args, **keywords), vector._distribution)


def _where(*args: Any) -> Any:
    if len(args) == 1:
        raise out_of_scope("it lists the places of a distributed vector", _OWN_PART)
    return _elementwise(np.where, *args)


def _shares_memory(a: Any, b: Any, *_: Any) -> bool:
    if isinstance(a, DistributedVector) and isinstance(b, DistributedVector):
        return a._memory is b._memory
    return _of_parts(np.may_share_memory, a, b)


def _of_parts(function: Any, *args: Any) -> Any:
    return function(*(arg.local if isinstance(arg, DistributedVector) else arg for arg in args))


class _AcrossRanks(Primitives):
    """An array is a `DistributedVector`, and a reduction gives the same number on every rank."""

    unknown_norm = "it takes the norm of order {}"
    reduce, dot, refusal = staticmethod(_reduced), staticmethod(_dot), staticmethod(out_of_scope)  # type: ignore[assignment]
    shape, full_like = staticmethod(np.shape), staticmethod(np.full_like)  # type: ignore[assignment]

    def apply(self, function: Any, *values: Any, **keywords: Any) -> Any:
        return function(*values, **keywords)

    def cast(self, a: Any, dtype: Any = None) -> Any:
        return a.copy() if dtype is None else a.astype(dtype)

    def scalar(self, kind: type, value: Any) -> Any:
        return kind(value)

    def kinds(self, a: Any) -> set[str]:
        return {np.result_type(a).kind}

    def option(self, value: Any, what: str) -> Any:
        return value


def _method(function: Any) -> Callable[..., Any]:
    @wraps(function, assigned=("__name__", "__doc__"))
    def method(self: DistributedVector, *args: Any, **keywords: Any) -> Any:
        return self.__array_function__(function, (), (self, *args), keywords)

    return method


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{f: partial(entry.definition, _AcrossRanks()) for f, entry in library.ENTRIES.items()},
    **{f: partial(_elementwise, f) for f, entry in library.ENTRIES.items() if entry.each},
    # These do more than the library's: they give views, take blocks or take further arguments.
    **{getattr(np, name): operator.attrgetter(name) for name in ("shape", "ndim", "real", "imag")},
    **{f: partial(_like, f) for f in (np.zeros_like, np.ones_like, np.empty_like, np.full_like)},
    **{f: partial(_dot, product=f) for f in (np.inner, np.vdot)},
    np.where: _where,
    np.mean: DistributedVector.mean,  # sums integers as NumPy does, without a copy in floats
    # The rest are not in the library.
    **{f: partial(_of_parts, f) for f in (np.result_type, np.iscomplexobj, np.isrealobj)},
    **{f: partial(_first_extreme, f) for f in (np.argmin, np.argmax)},
    np.nan_to_num: partial(_elementwise, np.nan_to_num),
    np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
    np.copyto: partial(_written, np.copyto),
    np.may_share_memory: _shares_memory,
}
_METHODS = library.METHODS | {"argmin": np.argmin, "argmax": np.argmax}
for _name in _METHODS.keys() - vars(DistributedVector).keys():
    setattr(DistributedVector, _name, _method(_METHODS[_name]))
