"""Check what a solver is given, before anything is written."""

import cmath
import operator
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.backend.switch import is_jit_disabled
from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.kernels.formats.matrices import ARRAY_NAMES, Source, matrix_of
from sparsetile.kernels.formats.validation import checked_matrix
from sparsetile.kernels.ir.scalar_types import NAME_OF_DTYPE
from sparsetile.kernels.support.limits import default_threads
from sparsetile.runtime.inert import overrides_scipy

FLOATS = tuple(map(np.dtype, ("float32", "float64", "complex64", "complex128")))

# An inspection lives as long as its matrix, so one made from `A` must live as long as `A` does.
_derived: dict[int, dict[str, tuple[Hashable, sp.csr_array]]] = {}


def square(A: Any) -> Any:
    if not sp.issparse(A) and not isinstance(A, np.ndarray):
        raise TypeError(f"A must be a SciPy sparse matrix, not {type(A).__name__}")
    if len(A.shape) != 2 or A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square, but its shape is {A.shape}")
    if A.dtype not in NAME_OF_DTYPE:
        raise TypeError(f"a matrix of {A.dtype} is not supported: convert it with astype")
    if sp.issparse(A) and is_jit_disabled():
        checked_matrix(A)  # SciPy's products will run, which would crash on a bad index
    return A


def square_csr(A: Any) -> Any:
    """The stored entries of `A`, in a CSR type of SciPy's own. A copy is kept while `A` lives."""
    if type(square(A)) in (sp.csr_array, sp.csr_matrix):
        return A
    kind = getattr(A, "format", None)
    if kind == "csr":  # pyamg reads the arrays of a subclass, and calls none of its methods
        plain = sp.csr_array(A.shape, dtype=A.dtype)
        plain.indptr, plain.indices, plain.data = arrays_of(A)
        return plain
    if kind not in ARRAY_NAMES or not A.shape[0] or (kind != "bsr" and overrides_scipy(type(A))):
        return derived(A, "csr", None, lambda: sp.csr_array(A))
    key = contents_key(A)
    return derived(A, "csr", key, lambda: _converted(A))


def arrays_of(A: Any) -> tuple[np.ndarray, ...]:
    return tuple(getattr(A, name) for name in ARRAY_NAMES[A.format])


def contents_key(A: Any) -> tuple[Hashable, ...]:
    """Changes whenever the matrix does. It costs one pass over the arrays."""
    return A.format, A.shape, *(fingerprint(array, default_threads()) for array in arrays_of(A))


def derived(A: Any, purpose: str, key: Hashable, make: Callable[[], Any]) -> sp.csr_array:
    """What `make` gives, kept while `A` lives, and made again if the key is new or None."""
    if id(A) not in _derived:
        _derived[id(A)] = {}
        weakref.finalize(A, _derived.pop, id(A), None)
    old_key, old = _derived[id(A)].get(purpose, (None, None))
    if key is not None and key == old_key:
        return old
    new = make()
    if old is not None and _same_pattern(old, new):
        old.data, new = new.data, old
    _derived[id(A)][purpose] = key, new
    return new


def _converted(A: Any) -> sp.csr_array:
    """Unlike SciPy's conversions, it checks the indices."""
    pattern, data = matrix_of(Source(A.format, arrays_of(A)), A.shape, id, None).csr()
    indptr = pattern.indptr.astype(sp.get_index_dtype(maxval=len(data)))
    return sp.csr_array((data, pattern.indices.view(np.int32), indptr), shape=A.shape)


def _same_pattern(first: Any, second: Any) -> bool:
    same_rows = np.array_equal(first.indptr, second.indptr)
    return same_rows and np.array_equal(first.indices, second.indices)


def vectors(A: Any, x: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
    """Views of `x` and `b` of one shape, with one axis unless they have several columns."""
    if not isinstance(x, np.ndarray):
        raise TypeError(f"x is updated in place, so it must be an array, not {type(x).__name__}")
    if not x.flags.writeable:
        raise ValueError("x is updated in place, but it is read-only")
    x, b = _squeezed(vector("x", x, A)), _squeezed(vector("b", b, A))
    if x.shape != b.shape:
        raise ValueError(f"x and b differ in shape: {x.shape} and {b.shape}")
    if x.dtype not in FLOATS:
        raise TypeError(f"x must be of float32, float64, complex64 or complex128, not of {x.dtype}")
    if x.dtype.kind != "c" and "c" in (A.dtype.kind, b.dtype.kind):
        raise TypeError(f"x must be complex, as {'A' if A.dtype.kind == 'c' else 'b'} is")
    if b.dtype != x.dtype or np.may_share_memory(x, b):
        b = b.astype(x.dtype)
    return x, b


def vector(name: str, value: Any, A: Any) -> np.ndarray:
    array, rows = np.asarray(value), A.shape[0]
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not {_described(value)}")
    if array.ndim not in (1, 2) or len(array) != rows:
        raise ValueError(f"{name} must have shape ({rows},) or ({rows}, m), not {array.shape}")
    return array


def _squeezed(array: np.ndarray) -> np.ndarray:
    return array[:, 0] if array.shape[1:] == (1,) else array


def _described(value: Any) -> str:
    return f"of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__


def count(name: str, value: Any, least: int = 0) -> int:
    try:
        whole = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}") from None
    if whole < least:
        raise ValueError(f"{name} must be at least {least}, not {whole}")
    return whole


def number(name: str, value: Any, may_be_infinite: bool = False) -> Any:
    """A Python float or complex, which leaves the precision to the arrays."""
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = complex(array.item())
    if not (may_be_infinite or cmath.isfinite(result)):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return result if result.imag else result.real
