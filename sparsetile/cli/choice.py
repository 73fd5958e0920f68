"""Which methods `sparsetile solve` tries on a matrix, and with which parameters."""

import argparse
import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsetile import progress
from sparsetile.solvers import parameters, preconditioners, spectrum
from sparsetile.solvers.preconditioners import Polynomial

KRYLOV = "cg", "bicgstab", "gmres"
_ON_ONE_PROCESS = "gauss-seidel", "gmres", "ilu"
# Young's formula needs the lowest eigenvalue, which is the last to be found.
_STEPS_FOR_DAMPING, _STEPS_FOR_OVER_RELAXATION = 30, 200
# An incomplete factorization runs on one thread, and may hold twenty times the entries.
_MOST_ENTRIES_TO_FACTORIZE = 2_000_000


@dataclass(frozen=True)
class Choice:
    """It holds no matrix or vector, so that it can be sent to all ranks."""

    method: str
    preconditioner: str | None = None
    polynomial: Polynomial | None = None
    """For the preconditioners "polynomial" and "jacobi", and the bounds of Chebyshev's method."""
    omega: float | None = None
    needs_definite: bool = False

    @property
    def degree(self) -> int | None:
        is_polynomial = self.preconditioner == "polynomial"
        return self.polynomial.degree if self.polynomial and is_polynomial else None

    def with_polynomial(self, polynomial: Polynomial) -> "Choice":
        name = "polynomial" if polynomial.degree else "jacobi"
        bare = replace(polynomial, A=None, inverse=None)
        return replace(self, preconditioner=name, polynomial=bare)

    def __str__(self) -> str:
        if self.degree:
            return f"{self.method} with a polynomial of degree {self.degree}"
        if self.preconditioner not in (None, "none"):
            return f"{self.method} with {self.preconditioner}"
        return self.method + ("" if self.omega in (None, 1) else f" with omega {self.omega:.4g}")


def check_flags(args: argparse.Namespace) -> None:
    method = args.method
    if args.preconditioner is not None and method not in (*KRYLOV, "auto"):
        raise ValueError(f"--preconditioner is for --method {', '.join(KRYLOV)} or auto")
    if args.omega is not None and method not in ("jacobi", "gauss-seidel"):
        raise ValueError(f"--omega is for --method jacobi or gauss-seidel, not {method}")
    if args.preconditioner == "ilu" and method == "cg":
        raise ValueError("ilu is not symmetric, as cg needs: use it with gmres or bicgstab")
    for name in (method, args.preconditioner):
        if args.mpi and name in _ON_ONE_PROCESS:
            raise ValueError(f"{name} runs on one process only: leave out --mpi, or choose another")


class Chooser:
    """`inverse` is that of the diagonal, with stand-ins for its zeros."""

    def __init__(
        self, A: Any, inverse: np.ndarray, options: dict[str, Any], args: argparse.Namespace
    ) -> None:
        self._A, self._inverse, self._options, self._args = A, inverse, options, args

    def choices(self) -> tuple[list[Choice], str | None]:
        """In the order to try them. For `auto`, also what it saw in the matrix."""
        method = self._args.method
        if method == "auto":
            return self._automatic()
        if method in KRYLOV:
            if method == "cg" and not self._is_hermitian:
                progress.remark("the matrix is not symmetric (Hermitian), so cg may not converge")
            return [self._krylov(method, self._args.preconditioner or "polynomial")], None
        if method == "chebyshev":
            return [Choice(method, polynomial=self._bounds())], None
        return [Choice(method, omega=self._omega())], None

    def _estimate(self, **keywords: Any) -> spectrum.Spectrum:
        return spectrum.estimate(self._A, self._inverse, self._options, **keywords)

    @functools.cached_property
    def _spectrum(self) -> spectrum.Spectrum:
        return self._estimate()

    @property
    def _ceiling(self) -> float:
        return spectrum.gershgorin_bound(self._A, self._inverse)

    @functools.cached_property
    def _is_hermitian(self) -> bool:
        """The spectrum tells that of the matrix divided by the signs of its diagonal."""
        unsigned = abs(self._inverse).astype(self._inverse.dtype)
        if np.array_equal(unsigned, self._inverse):
            return self._spectrum.is_hermitian
        return spectrum.estimate(self._A, unsigned, self._options, steps=2).is_hermitian

    @functools.cached_property
    def _polynomial(self) -> Polynomial:
        found = preconditioners.fitted_to(self._spectrum, Polynomial(self._A, self._inverse), None)
        if self._args.mpi:  # the ranks cannot work it out later
            return replace(found, ceiling=self._ceiling)
        return found

    def _omega(self) -> float:
        if self._args.omega != "auto":
            return self._args.omega or 1.0
        if self._args.method == "jacobi":
            return parameters.jacobi_damping(
                self._estimate(steps=_STEPS_FOR_DAMPING), self._ceiling
            )
        return parameters.over_relaxation(self._estimate(steps=_STEPS_FOR_OVER_RELAXATION))

    def _bounds(self) -> Polynomial:
        found, ceiling = self._estimate(steps=_STEPS_FOR_DAMPING), self._ceiling
        upper = min(max(found.upper, 1.0), ceiling)  # the mean of the eigenvalues is 1
        lower = min(found.lowest, 0.99 * upper) if found.is_positive else upper / 100
        return Polynomial(None, None, lower=lower, upper=upper, ceiling=ceiling)

    def _krylov(self, method: str, preconditioner: str) -> Choice:
        if preconditioner == "polynomial":
            return Choice(method).with_polynomial(self._polynomial)
        if preconditioner == "jacobi":
            return Choice(method).with_polynomial(Polynomial(None, None))
        return Choice(method, preconditioner)

    def _automatic(self) -> tuple[list[Choice], str]:
        args, diagonal = self._args, self._A.diagonal()
        zeros, signs = int((diagonal == 0).sum()), np.sign(diagonal.real)
        is_mixed, is_hermitian = signs.min() < 0 < signs.max(), self._is_hermitian
        may_be_definite = is_hermitian and not (zeros or is_mixed) and self._spectrum.is_positive
        best = args.preconditioner or ("jacobi" if zeros or is_mixed else "polynomial")
        choices = []
        if is_hermitian and best != "ilu":  # CG often solves an indefinite system too
            # Only the diagonal in the preconditioner gives a negative matrix positive steps.
            needs_definite = may_be_definite and bool(best != "none" or signs[0] > 0)
            choices.append(replace(self._krylov("cg", best), needs_definite=needs_definite))
        choices.append(self._krylov("bicgstab", best))
        if args.preconditioner is None and choices[-1].degree:  # the polynomial may be at fault
            choices.append(self._krylov("bicgstab", best := "jacobi"))
        choices.append(self._krylov("gmres", best))
        if args.preconditioner is None and self._A.nnz <= _MOST_ENTRIES_TO_FACTORIZE:
            choices.append(Choice("gmres", "ilu"))
        symmetry = "Hermitian" if self._A.dtype.kind == "c" else "symmetric"
        seen = "not " * (not is_hermitian) + symmetry
        if zeros:
            seen += f", with {zeros:,} zero{'s' * (zeros > 1)} on the diagonal"
        elif is_mixed:
            seen += ", with both signs on the diagonal"
        elif not diagonal.imag.any():
            seen += f", with a {'positive' if signs[0] > 0 else 'negative'} diagonal"
        return [c for c in choices if not (args.mpi and c.method in _ON_ONE_PROCESS)], seen
