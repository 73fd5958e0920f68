"""The parameters of the stationary methods, from the eigenvalues of the scaled matrix."""

import math

import numpy as np

from sparsetile.solvers.spectrum import Spectrum

# A lower bound that is too high slows Chebyshev's method far more than one that is too low.
_BELOW_THE_ESTIMATE, _GREATEST_FALL = 0.8, 100


def jacobi_damping(found: Spectrum, ceiling: float) -> float:
    """The `omega` for which the slowest error shrinks fastest. 1, if none makes all shrink.

    No eigenvalue is above `ceiling`.
    """
    if not found.is_positive:
        return 1.0
    values = np.append(found.ritz_values, min(found.upper, ceiling))
    most = (2 * values.real / abs(values) ** 2).min()
    omegas = most * np.linspace(0, 1, 200)[1:-1]
    return float(omegas[abs(1 - np.outer(omegas, values)).max(axis=1).argmin()])


def over_relaxation(found: Spectrum) -> float:
    """Young's `omega` for Gauss-Seidel. On a Hermitian, definite matrix any below 2 converges."""
    if not (found.is_hermitian and 0 < found.lowest < 1):
        return 1.0
    return 2 / (1 + math.sqrt(found.lowest * (2 - found.lowest)))


def lowered_bound(lower: float, upper: float, degree: int, reduction: float) -> float:
    """A better lower bound, after a Chebyshev polynomial has left this share of the residual.

    If that is more than the bounds promise, there is an eigenvalue at which the polynomial is as
    large, or one below it.
    """
    centre, radius = (upper + lower) / 2, (upper - lower) / 2
    angle = degree * math.acosh(centre / radius)
    # In logarithms, because the polynomials overflow.
    excess = math.log(reduction) + float(np.logaddexp(angle, -angle)) - math.log(2)
    if excess <= 0:
        return lower
    angle = excess + math.log1p(math.sqrt(-math.expm1(-2 * excess)))
    eigenvalue = centre - radius * math.cosh(angle / degree)
    return max(_BELOW_THE_ESTIMATE * eigenvalue, lower / _GREATEST_FALL)
