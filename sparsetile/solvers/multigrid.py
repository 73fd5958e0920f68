"""Put our loops into a pyamg multilevel solver."""

import warnings
from typing import Any

from sparsetile.options import Options
from sparsetile.solvers import solves
from sparsetile.solvers.cycles import Cycles
from sparsetile.solvers.replacements import SIDES, Irreplaceable, Level, Replacement, recognised

_Replacement, _Level = Replacement, Level  # pickles of earlier releases name them here


def accelerate(ml: Any, **options: Any) -> Any:
    """Make a pyamg solver run its cycles as a plan that computes the same.

    A smoother that has no equal here stays, with a warning; then pyamg runs the cycle, with the
    other smoothers replaced. Each solve looks once for changes in the levels' matrices, and plans
    again if it finds any.

    Parameters
    ----------
    ml : pyamg.MultilevelSolver
        The solver, which is changed in place.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    pyamg.MultilevelSolver
        `ml` itself.

    Examples
    --------
    >>> import numpy as np
    >>> import pyamg
    >>> from sparsetile import solvers
    >>> A, b = pyamg.gallery.poisson((20,), format="csr"), np.ones(20)
    >>> ml = solvers.accelerate(pyamg.ruge_stuben_solver(A))
    >>> np.allclose(A @ ml.solve(b, tol=1e-10), b)
    True
    """
    levels = getattr(ml, "levels", None)
    if not isinstance(levels, list):
        raise TypeError(f"accelerate takes a pyamg MultilevelSolver, not {type(ml).__name__}")
    Options().updated(options)
    replacements, left = [], dict[str, dict[int, None]]()
    for number, level in enumerate(levels[:-1]):
        made = Level(level.A, options)
        for side in SIDES:
            if not hasattr(level, side):
                raise ValueError(f"level {number} has no {side}: call change_smoothers first")
            original = getattr(level, side)
            if isinstance(original, Replacement):
                original = original.original
            try:
                if recognised(original)[0] != "none":
                    replacement = Replacement(made, original)
                    replacement.current()
                    replacements.append((level, side, replacement))
            except Irreplaceable as reason:
                name = getattr(original, "__name__", type(original).__name__)
                left.setdefault(f"{name} ({reason})", {})[number] = None
    if left:
        parts = (f"{what} on level {', '.join(map(str, where))}" for what, where in left.items())
        warnings.warn(f"accelerate left these as they are: {'; '.join(parts)}", stacklevel=2)
    for level, side, replacement in replacements:
        setattr(level, side, replacement)
    solves.mark_solves(ml)
    ml._cycles = Cycles(options)
    ml._cycles.prepare(ml)
    return ml
