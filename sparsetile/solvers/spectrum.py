"""Estimate the eigenvalues of a matrix that is scaled by its diagonal, from a few products."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from sparsetile.decorator import sparse_tile
from sparsetile.solvers import diagonals, smoothers
from sparsetile.solvers.loops import arnoldi_step

_STEPS, _MOST_ARNOLDI_STEPS = 10, 20
# Ritz values lie inside the spectrum. After ten steps the largest is seldom this far inside.
_MARGIN = 1.08


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Of `inverse_diagonal * A`."""

    ritz_values: np.ndarray
    lowest_error: float
    """How far an eigenvalue may be from the Ritz value with the lowest real part."""
    is_hermitian: bool
    """Whether `A` is, and its diagonal has one sign."""

    @property
    def lowest(self) -> float:
        return float(self.ritz_values.real.min())

    @property
    def upper(self) -> float:
        """Most likely above the real part of every eigenvalue."""
        return _MARGIN * float(self.ritz_values.real.max())

    @property
    def is_positive(self) -> bool:
        return self.lowest > 0


def inverse_diagonal(A: Any) -> np.ndarray:
    """Of a CSR matrix. In place of a zero stands the row's largest magnitude, or else 1."""
    diagonal = diagonals.diagonal(A)
    diagonal = diagonal.astype(np.result_type(diagonal, 1.0))
    if len(zeros := np.flatnonzero(diagonal == 0)):
        largest = abs(A[zeros]).max(axis=1).toarray().ravel()
        sign = -1 if diagonal.real.max() <= 0 and diagonal.any() else 1
        diagonal[zeros] = sign * np.where(largest > 0, largest, 1)
    return 1 / diagonal


def gershgorin_bound(A: Any, inverse: np.ndarray) -> float:
    """No eigenvalue of `inverse * A` has a larger magnitude."""
    magnitudes = type(A)((abs(A.data), A.indices, A.indptr), shape=A.shape)
    return float((abs(inverse) * (magnitudes @ np.ones(A.shape[0]))).max())


@smoothers.ignoring_float_errors
def estimate(
    A: Any, inverse: np.ndarray, options: smoothers.Options, steps: int = _STEPS
) -> Spectrum:
    """By Lanczos's method, or by Arnoldi's if that shows that the matrix is not Hermitian."""
    rows, eps = A.shape[0], np.finfo(inverse.dtype).eps
    start = (np.random.default_rng(0).random(rows) - 0.5).astype(inverse.dtype)
    start /= scipy.linalg.norm(start)
    # Scaled from both sides, a Hermitian matrix stays so.
    right = np.sqrt(abs(inverse))
    left = inverse / right
    lanczos = smoothers.with_options(_lanczos, options)
    centres, sides, asymmetry = lanczos(A, left, right, start, min(steps, rows), math.sqrt(eps))
    if not np.isfinite([*centres, *sides]).all():
        raise ValueError("A holds a NaN or an infinity, or overflows when divided by its diagonal")
    if max(asymmetry, np.abs(np.imag(centres)).max()) <= 100 * eps * max(*np.abs(centres), *sides):
        values, vectors = scipy.linalg.eigh_tridiagonal(np.real(centres), sides[:-1])
        return Spectrum(values, float(sides[-1] * abs(vectors[-1, 0])), True)
    arnoldi = smoothers.with_options(_arnoldi, options)
    H = arnoldi(A, left, right, start, min(steps, _MOST_ARNOLDI_STEPS, rows), math.sqrt(eps))
    values, vectors = scipy.linalg.eig(H[:-1])
    return Spectrum(values, float(abs(H[-1, -1] * vectors[-1, values.real.argmin()])), False)


@sparse_tile
def _lanczos(
    A: Any, left: Any, right: Any, v: Any, steps: int, negligible: float
) -> tuple[list[Any], list[Any], float]:
    """The tridiagonal matrix, and the difference of its first entries above and below."""
    centres, sides, above, overlaps = [], [], [], []
    old, scaled, side = np.zeros_like(v), right * v, v.real.dtype.type(0)
    for _ in range(steps):
        w = left * (A @ scaled)
        centre = np.vdot(v, w)
        above.append(np.vdot(old, w))
        overlaps.append(np.vdot(old, v))
        w = w - centre * v - side * old
        side = np.linalg.norm(w)
        centres.append(centre)
        sides.append(side)
        if not side > negligible:
            break
        old, v = v, w / side
        scaled = right * v
    if len(above) < 2:
        return centres, sides, 0.0
    # Near the identity much cancels, and the first two vectors are far from orthogonal.
    return centres, sides, abs(above[1] - sides[0] - centres[0] * overlaps[1])


@sparse_tile
def _arnoldi(A: Any, left: Any, right: Any, v: Any, steps: int, negligible: float) -> np.ndarray:
    """The Hessenberg matrix."""
    basis, H = np.empty((steps + 1, len(v)), v.dtype), np.zeros((steps + 1, steps), v.dtype)
    basis[0] = v
    for k in range(1, steps + 1):
        column, height = arnoldi_step(basis, k, left * (A @ (right * basis[k - 1])), False)
        H[:k, k - 1] = column
        H[k, k - 1] = height
        if not height > negligible:
            break
    return H[: k + 1, :k]
