"""What NumPy's functions mean: one table for array statements, explicit loops and MPI vectors.

Each function is defined once, in terms of `Primitives`. These are supplied by
`interpreter/functions.py`, `loops/calls.py` and `sparsetile/mpi/vectors.py`. Each of the three also
has a short table of its own, which comes first, for what has no meaning in the other two. Ufuncs
are listed in `kernels/ir/scalar_types.py`.
"""

import functools
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from sparsetile.frontend.library import elementwise, reductions


class Entry:
    """A line of the table.

    Parameters
    ----------
    definition
        Takes the primitives, then NumPy's parameters in NumPy's order, up to but without `out`.
    *spellings
        The functions that mean it, and the methods, such as `ndarray.sum`.
    each
        Whether it works on each element by itself. An explicit loop then applies the definition
        to single numbers of one type each, and a distributed vector calls NumPy on its own rows.
    """

    def __init__(self, definition: Callable[..., Any], *spellings: Any, each: bool = False) -> None:
        self.definition, self.spellings, self.each = definition, spellings, each


TABLE = [
    Entry(reductions.total, np.sum, ndarray.sum),
    Entry(reductions.mean, np.mean, ndarray.mean),
    Entry(partial(reductions.fold, np.maximum), np.max, np.amax, ndarray.max),
    Entry(partial(reductions.fold, np.minimum), np.min, np.amin, ndarray.min),
    Entry(partial(reductions.fold, np.logical_or), np.any, ndarray.any),
    Entry(partial(reductions.fold, np.logical_and), np.all, ndarray.all),
    Entry(reductions.count_nonzero, np.count_nonzero),
    Entry(reductions.allclose, np.allclose),
    Entry(reductions.norm, np.linalg.norm),
    Entry(lambda xp, a, b: xp.dot(a, b), np.dot, ndarray.dot),
    Entry(reductions.inner, np.inner),
    Entry(reductions.vdot, np.vdot),
    Entry(lambda xp, a: xp.cast(a), np.copy, ndarray.copy),
    Entry(lambda xp, a, dtype: xp.cast(a, float if dtype is None else dtype), ndarray.astype),
    Entry(lambda xp, a, dtype=None: xp.full_like(a, 0, dtype), np.zeros_like, np.empty_like),
    Entry(lambda xp, a, dtype=None: xp.full_like(a, 1, dtype), np.ones_like),
    Entry(elementwise.clip, np.clip, ndarray.clip, each=True),
    Entry(elementwise.rounded, np.round, np.around, ndarray.round, each=True),
    Entry(elementwise.conjugate, ndarray.conj, ndarray.conjugate, each=True),
    Entry(elementwise.isclose, np.isclose, each=True),
    # Every `apply` knows these three, as if they were ufuncs.
    Entry(lambda xp, test, a, b: xp.apply(np.where, test, a, b), np.where, each=True),
    Entry(lambda xp, a: xp.apply(np.real, a), np.real, each=True),
    Entry(lambda xp, a: xp.apply(np.imag, a), np.imag, each=True),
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
