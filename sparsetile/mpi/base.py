"""What distributed matrices and vectors have in common."""

import linecache
import sys
import weakref
from typing import Any

import numpy as np

from sparsetile.errors import TilingError
from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.runtime.arrays import owner_of

_LIBRARIES = "sparsetile", "numpy", "scipy"
_parts = weakref.WeakValueDictionary[int, np.ndarray]()
"""By identity, the arrays that own the memory of `local` or `rows`, where some rank has none."""


class Distributed:
    _distribution: Distribution
    _context_type: Any
    """What a decorated function makes its context with, if it gets such an argument."""

    @property
    def rows(self) -> np.ndarray:
        """The numbers of this rank's rows, rising."""
        return self._as_part(self._distribution.rows)

    @property
    def _default_threads(self) -> int:
        return self._distribution.team.threads

    def _as_part(self, array: np.ndarray) -> np.ndarray:
        if self._distribution.has_empty_rank:
            owner = owner_of(array)
            _parts[id(owner)] = owner
        return array

    def _check_alike(self, other: "Distributed") -> None:
        if not self._distribution.matches(other._distribution):
            raise ValueError(
                "the operands have their rows on different ranks: build each vector like its "
                "matrix, and pass them all to rebalance together"
            )

    def __array__(self, *_: Any, **__: Any) -> Any:
        reason = f"it needs the whole of a {type(self).__name__}, which no rank has"
        raise out_of_scope(reason, "use this rank's part, `.local`, or call `mpi.gather`")

    def __reduce__(self) -> Any:
        raise TypeError(f"a {type(self).__name__} cannot be pickled: save `.local` and `.rows`")


def is_part(array: np.ndarray) -> bool:
    """Whether it is a view of a `local` or `rows` that is empty on some rank. All ranks agree."""
    return id(owner_of(array)) in _parts


def out_of_scope(reason: str, remedy: str) -> TilingError:
    """The error, at the line of the user's code that is running."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    file, line = frame.f_code.co_filename, frame.f_lineno
    return TilingError(reason, remedy, file, line, linecache.getline(file, line).strip())
