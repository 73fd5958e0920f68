"""What distributed matrices and vectors have in common."""

import linecache
import sys
from typing import Any

import numpy as np

from sparsetile.errors import TilingError
from sparsetile.executors.mpi.distribution import Distribution

_LIBRARIES = "sparsetile", "numpy", "scipy"


class Distributed:
    _distribution: Distribution
    _context_type: Any
    """What a decorated function makes its context with, if it gets such an argument."""

    @property
    def rows(self) -> np.ndarray:
        """The numbers of this rank's rows, rising."""
        return self._distribution.rows

    @property
    def _default_threads(self) -> int:
        return self._distribution.team.threads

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


def out_of_scope(reason: str, remedy: str) -> TilingError:
    """The error, at the line of the user's code that is running."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    file, line = frame.f_code.co_filename, frame.f_lineno
    return TilingError(reason, remedy, file, line, linecache.getline(file, line).strip())
