"""The operations in which the library's definitions are written."""

from typing import Any, Protocol

import numpy as np


class Primitives(Protocol):
    """What array statements, explicit loops and distributed vectors each supply.

    A definition gets it as its first argument, `xp`. Its other arguments are opaque: an array or
    a number may be an expression that is computed later, so it must not use operators on them,
    nor branch on their values. It may pass Python's numbers wherever a number is expected.
    """

    unknown_norm: str = "the norm of order {} is not supported"

    def apply(self, function: Any, *values: Any, **keywords: Any) -> Any:
        """Call a ufunc, or an elementwise function of the table, on arrays or numbers."""

    def reduce(self, ufunc: np.ufunc, a: Any, axis: Any = None, dtype: Any = None) -> Any:
        """`ufunc.reduce`, for `add`, `maximum`, `minimum`, `logical_or` and `logical_and`.

        Only distributed vectors take a dtype.
        """

    def dot(self, a: Any, b: Any) -> Any:
        """`np.dot`"""

    def cast(self, a: Any, dtype: Any = None) -> Any:
        """A new array with the same values, of this type or else of its own."""

    def full_like(self, a: Any, fill: int, dtype: Any = None) -> Any:
        """`np.full_like`"""

    def scalar(self, kind: type, value: Any) -> Any:
        """`kind(value)`, where the value comes from a reduction."""

    def shape(self, a: Any) -> tuple[Any, ...]:
        """`a.shape`. In an explicit loop, the length of a slice is an opaque number."""

    def kinds(self, a: Any) -> set[str]:
        """Each `dtype.kind` that it may have. Only in an explicit loop can there be several."""

    def option(self, value: Any, what: str) -> Any:
        """The Python value of an argument that must be known now. `what` names it in errors."""

    def refusal(self, reason: str, remedy: str) -> Exception:
        """The error to raise for arguments that a definition does not cover."""

    def inexact(self, a: Any) -> Any:
        """The array itself, or in float64 if it holds integers or booleans."""
        return a if self.kinds(a) <= set("fc") else self.cast(a, float)

    def squared_magnitude(self, a: Any) -> Any:
        return self.apply(np.square, self.apply(np.absolute, a))

    def promoted(self, *values: Any) -> tuple[Any, ...]:
        """Prepare the operands of a function that NumPy computes in one type. None stays None."""
        return values

    def reused(self, a: Any) -> Any:
        """The same values, computed only once however often they are used."""
        return a

    def alias(self, a: Any) -> Any:
        """The result of a function for which NumPy may return its argument, and not a copy."""
        return a
