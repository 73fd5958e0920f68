"""Polynomials in the matrix as preconditioners. They need no sums, so they run as deep tiles."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsetile.options import Options
from sparsetile.solvers import arguments, loops, smoothers, spectrum

# Both are even, which keeps the polynomial positive beyond an upper bound that is too low.
_HERMITIAN_DEGREE, _GENERAL_DEGREE = 24, 8
# The polynomial has degree * sqrt(lower / upper) of about this. With less, CG loses its speed-up
# near the end, and with more, it needs more products than under Jacobi's preconditioner.
_REACH = 0.8
_ELLIPSE_MARGIN = 1.2
# Further from the real axis, a few Ritz values say too little about the eigenvalues near zero.
_GREATEST_ASPECT = 0.25
# Divided by a diagonal within this factor of 1, a residual of norm 1e-16 to 1 stays within float32.
_SINGLE_RANGE = 1e15


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Chebyshev's iteration from zero, scaled by the diagonal. Degree 0 is Jacobi's method."""

    A: Any
    inverse: Any
    """Of the diagonal."""
    degree: int = 0
    lower: float = 1.0
    upper: float = 1.0
    aspect: float = 0.0
    """The eigenvalues lie in an ellipse from `lower` to `upper`. Its height over its width."""
    is_hermitian: bool = False
    ceiling: float | None = None
    """A proven upper bound, once there has been a reason to find one."""

    def map(self) -> Any:
        """A function that applies it to a vector."""
        A, inverse = self.A, self.inverse
        if not self.degree:
            return functools.partial(loops.scaled, inverse)
        centre = (self.upper + self.lower) / 2
        focus_squared = ((self.upper - self.lower) / 2) ** 2 * (1 - self.aspect**2)
        gain, weights = 1 / centre, []
        for _ in range(self.degree):
            old_gain, gain = gain, 1 / (2 * centre - focus_squared * gain)
            weights.append((focus_squared * gain * old_gain, 2 * gain))
        return functools.partial(loops.chebyshev_from_zero, A, inverse, 1 / centre, tuple(weights))

    def rounded_map(self) -> Any | None:
        """The `map` of float64 vectors, computed in float32. None if the matrix does not allow it.

        Half the bytes make tiles wider. The polynomial tells apart no eigenvalues below a
        thousandth of the largest, so the rounding costs few iterations, if any.
        """
        A, sizes = self.A, abs(self.inverse)
        if (
            A.dtype != np.float64
            or not 1 / _SINGLE_RANGE < sizes.min() <= sizes.max() < _SINGLE_RANGE
        ):
            return None
        rounded = sp.csr_array(A.shape, dtype=np.float32)
        rounded.indptr, rounded.indices, rounded.data = (
            A.indptr,
            A.indices,
            A.data.astype(np.float32),
        )
        single = replace(self, A=rounded, inverse=self.inverse.astype(np.float32))
        return functools.partial(loops.in_single_precision, single.map())

    def safer(self) -> "Polynomial":
        """What to try after this one has failed: a proven bound, and then the diagonal alone."""
        if self.is_hermitian:
            ceiling = self.ceiling or spectrum.gershgorin_bound(self.A, self.inverse)
            if self.upper < ceiling:
                return replace(self, upper=min(2 * self.upper, ceiling), ceiling=ceiling)
        return Polynomial(self.A, self.inverse)


class PolynomialOperator(LinearOperator):
    """Our own Krylov methods take the `polynomial` out, and make it part of their tiles."""

    def __init__(self, polynomial: Polynomial) -> None:
        super().__init__(polynomial.inverse.dtype, polynomial.A.shape)
        self.polynomial = polynomial

    @property
    def degree(self) -> int:
        return self.polynomial.degree

    @smoothers.ignoring_float_errors
    def _matvec(self, r: np.ndarray) -> np.ndarray:
        return self.polynomial.map()(np.asarray(r, np.result_type(self.dtype, r.dtype)).ravel())


def polynomial_preconditioner(A: Any, degree: int | None = None, **options: Any) -> LinearOperator:
    """A Chebyshev polynomial in `A`, scaled by its diagonal, that approximates the inverse.

    With it, a Krylov method makes a few more products than with the diagonal alone, but nearly all
    of them in deep tiles. The eigenvalues are estimated from ten products.

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        In any of SciPy's formats. Zeros on its diagonal are allowed.
    degree : int, optional
        The products with `A` in each application; 0 is Jacobi's preconditioner. By default it is
        chosen from the eigenvalues, and is 0 unless all are near the positive real axis.
    **options
        The options of `sparse_tile`, for the estimate.

    Returns
    -------
    LinearOperator
        The `M` for `cg`, `bicgstab` and `gmres`, or for SciPy's. It has the attribute `degree`.

    Raises
    ------
    ValueError
        If `A` is not finite, or if a positive `degree` is given and no such polynomial fits `A`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100)).tocsr()
    >>> M = solvers.polynomial_preconditioner(A)
    >>> x, info = solvers.cg(A, np.ones(100), rtol=1e-10, M=M)
    >>> info, np.allclose(A @ x, 1)
    (0, True)
    """
    Options().updated(options)
    degree = None if degree is None else arguments.count("degree", degree)
    return PolynomialOperator(fitted(arguments.square_csr(A), degree, options))


@smoothers.ignoring_float_errors
def fitted(A: Any, degree: int | None, options: smoothers.Options) -> Polynomial:
    jacobi = Polynomial(A, spectrum.inverse_diagonal(A))
    if degree == 0 or not A.shape[0]:
        return jacobi
    found = spectrum.estimate(A, jacobi.inverse, options)
    polynomial = fitted_to(found, jacobi, degree)
    if degree and not polynomial.degree:
        raise ValueError(
            f"no polynomial of degree {degree} fits A: scaled by its diagonal, it has eigenvalues "
            "outside the right half-plane, or too far from the real axis. Leave the degree out"
        )
    return polynomial


@smoothers.ignoring_float_errors
def fitted_to(found: spectrum.Spectrum, jacobi: Polynomial, degree: int | None) -> Polynomial:
    """`jacobi` itself, if no polynomial fits."""
    if not found.is_positive:
        return jacobi
    upper, lowest = found.upper, max(0.0, found.lowest - found.lowest_error)
    is_free, aspect = degree is None, _aspect(found.ritz_values, upper)
    if is_free and aspect > _GREATEST_ASPECT:
        return jacobi
    if degree is None:
        most = _HERMITIAN_DEGREE if found.is_hermitian else _GENERAL_DEGREE
        degree = min(most, 2 * math.ceil(math.sqrt(upper / lowest))) if lowest else most
    while degree:
        lower = max(lowest, upper * (_REACH / (degree + 1)) ** 2)
        polynomial = replace(jacobi, degree=degree, lower=lower, upper=upper, aspect=aspect)
        if found.is_hermitian:
            return replace(polynomial, is_hermitian=True)
        if _contracts(polynomial):
            return polynomial
        degree = degree // 4 * 2 if is_free else 0
    return jacobi


def _aspect(values: np.ndarray, upper: float) -> float:
    """Of an ellipse from 0 to `upper` round the values, but at most a circle."""
    heights = np.sqrt(values.real * (upper - values.real))
    return min(1.0, _ELLIPSE_MARGIN * float((abs(values.imag) / heights).max()))


def _contracts(polynomial: Polynomial) -> bool:
    """Whether it shrinks a random residual. The eigenvalues of a general matrix do not prove it."""
    A, inverse = polynomial.A, polynomial.inverse
    scale = np.sqrt(abs(inverse))
    r = (np.random.default_rng(1).random(len(inverse)) - 0.5).astype(inverse.dtype) / scale
    norms = [scipy.linalg.norm(scale * r)]
    for _ in range(2):  # the first application brings out what grows
        r = r - A @ polynomial.map()(r)
        norms.append(scipy.linalg.norm(scale * r, check_finite=False))
    return norms[2] <= norms[1] <= norms[0]
