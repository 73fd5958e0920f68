"""Functions that work element by element, and are not ufuncs."""

from typing import Any

import numpy as np

from sparsetile.frontend.library.primitives import Primitives


def clip(xp: Primitives, a: Any, a_min: Any, a_max: Any) -> Any:
    if a_min is None and a_max is None:
        raise xp.refusal("it clips to no bound", "leave it out")
    a, low, high = xp.promoted(a, a_min, a_max)
    raised = a if low is None else xp.apply(np.maximum, a, low)
    return raised if high is None else xp.apply(np.minimum, raised, high)


def rounded(xp: Primitives, a: Any) -> Any:
    return xp.alias(a) if xp.kinds(a) <= set("iu") else xp.apply(np.rint, a)


def conjugate(xp: Primitives, a: Any) -> Any:
    """The method. Unlike the ufunc, it returns a real array itself."""
    return xp.apply(np.conjugate, a) if "c" in xp.kinds(a) else xp.alias(a)


def isclose(xp: Primitives, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    apply, a, b = xp.apply, xp.reused(a), xp.inexact(xp.reused(b))
    allowed = apply(np.add, atol, apply(np.multiply, rtol, apply(np.absolute, b)))
    near = apply(np.less_equal, apply(np.absolute, apply(np.subtract, a, b)), allowed)
    near = apply(np.logical_and, near, apply(np.isfinite, b))
    return apply(np.logical_or, near, apply(np.equal, a, b))
