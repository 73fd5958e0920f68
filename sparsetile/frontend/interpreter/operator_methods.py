"""What the methods of a `LinearOperator` come to since SciPy 1.18, for arrays of the right shape.

The interpreter enters these instead: SciPy's own now dispatch on the array library, and on batches.
"""

from typing import Any

import numpy as np


def matmul(self: Any, x: Any) -> Any:
    return self.__mul__(x)


def dot(self: Any, x: Any) -> Any:
    return self.matvec(x) if x.ndim == 1 else self.matmat(x)


def matvec(self: Any, x: Any) -> Any:
    return np.reshape(self._matvec(x), (self.shape[0],))


def rmatvec(self: Any, x: Any) -> Any:
    return np.reshape(self._rmatvec(x), (self.shape[1],))


def matmat(self: Any, x: Any) -> Any:
    return self._matmat(x)


def rmatmat(self: Any, x: Any) -> Any:
    return self._rmatmat(x)


def by_one_column(self: Any, x: Any) -> Any:
    return np.array(self._matvec(x[:, 0]))[..., None]
