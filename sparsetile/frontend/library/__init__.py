"""What NumPy's functions mean: one table for array statements, explicit loops and MPI vectors.

Each function is defined once, in terms of `Primitives`. These are supplied by
`interpreter/functions.py`, `loops/calls.py` and `sparsetile/mpi/vectors.py`. Each of the three also
has a short table of its own, which comes first, for what has no meaning in the other two. Ufuncs
are listed in `kernels/ir/scalar_types.py`.
"""

import functools
import inspect
import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from sparsetile.frontend.library import elementwise, reductions


class Function:
    """A line of the table.

    Parameters
    ----------
    definition
        Takes the primitives, then NumPy's parameters in NumPy's order, up to but without `out`.
        It may be given as ``"module:function"``, for a module of this package.
    *spellings
        The functions that mean it, and the methods, such as `ndarray.sum`.
    each
        Whether it works on each element by itself. An explicit loop then applies the definition
        to single numbers of one type each, and a distributed vector calls NumPy on its own rows.
    """

    def __init__(self, definition: Any, *spellings: Any, each: bool = False) -> None:
        if isinstance(definition, str):
            definition = pkgutil.resolve_name(f"{__name__}.{definition}")
        self.definition, self.spellings, self.each = definition, spellings, each


TABLE = [
    Function(reductions.total, np.sum, ndarray.sum),
    Function(reductions.mean, np.mean, ndarray.mean),
    Function(partial(reductions.fold, np.maximum), np.max, np.amax, ndarray.max),
    Function(partial(reductions.fold, np.minimum), np.min, np.amin, ndarray.min),
    Function(partial(reductions.fold, np.logical_or), np.any, ndarray.any),
    Function(partial(reductions.fold, np.logical_and), np.all, ndarray.all),
    Function(reductions.count_nonzero, np.count_nonzero),
    Function(reductions.allclose, np.allclose),
    Function(reductions.norm, np.linalg.norm),
    Function(lambda xp, a, b: xp.dot(a, b), np.dot, ndarray.dot),
    Function(reductions.inner, np.inner),
    Function(reductions.vdot, np.vdot),
    Function(lambda xp, a: xp.cast(a), np.copy, ndarray.copy),
    Function(lambda xp, a, dtype: xp.cast(a, float if dtype is None else dtype), ndarray.astype),
    Function(lambda xp, a, dtype=None: xp.full_like(a, 0, dtype), np.zeros_like, np.empty_like),
    Function(lambda xp, a, dtype=None: xp.full_like(a, 1, dtype), np.ones_like),
    Function(elementwise.clip, np.clip, ndarray.clip, each=True),
    Function(elementwise.rounded, np.round, np.around, ndarray.round, each=True),
    Function(elementwise.conjugate, ndarray.conj, ndarray.conjugate, each=True),
    Function(elementwise.isclose, np.isclose, each=True),
    # Every `apply` knows these three, as if they were ufuncs.
    Function(lambda xp, test, a, b: xp.apply(np.where, test, a, b), np.where, each=True),
    Function(lambda xp, a: xp.apply(np.real, a), np.real, each=True),
    Function(lambda xp, a: xp.apply(np.imag, a), np.imag, each=True),
]
ENTRIES = {spelling: entry for entry in TABLE for spelling in entry.spellings}
METHODS = {f.__name__: f for f in ENTRIES if f.__qualname__.startswith("ndarray.")}


@functools.cache
def takes(definition: Callable[..., Any], count: int, *keywords: str) -> bool:
    """Whether it can be called with so many arguments after its first, and these keywords."""
    try:
        inspect.signature(definition).bind(*range(1 + count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True
