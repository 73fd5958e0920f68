"""The Krylov methods as users call them, with the signatures of `scipy.sparse.linalg`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from sparsetile.options import Options
from sparsetile.solvers import arguments, krylov_runs, loops, smoothers
from sparsetile.solvers.krylov_loops import BREAKDOWN, REACHED, Monitor
from sparsetile.solvers.krylov_runs import Method, norm_of
from sparsetile.solvers.preconditioners import PolynomialOperator

_BREAKDOWN_INFO = -10
_UNLIMITED = 2**62


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], Any] | None = None,
    **options: Any,
) -> tuple[np.ndarray, int]:
    """Solve `A x = b` by conjugate gradients, for a Hermitian, definite `A`.

    If `A` or `M` proves to be indefinite, it goes on as SciPy does, and gives a `RuntimeWarning`.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator, shape (n, n)
        The matrix.
    b : array_like, shape (n,) or (n, 1)
        The right-hand side.
    x0 : array_like or "Mb", optional
        The first guess. By default, zeros.
    rtol, atol : float, default 1e-5 and 0
        The goal is `norm(b - A @ x) <= max(rtol * norm(b), atol)`.
    maxiter : int, default 10 n
        The most iterations.
    M : sparse matrix, ndarray or LinearOperator, optional
        Approximates the inverse of `A`. `polynomial_preconditioner` gains most from tiles.
    callback : callable, optional
        Gets `x` after each iteration.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    x : ndarray, shape (n,)
        The solution, or the last usable iterate.
    info : int
        0 only if `b - A @ x`, computed anew, meets the goal. Negative after a breakdown. Otherwise
        the iterations made: `maxiter`, or fewer if the residual has stopped falling.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> x, info = solvers.cg(A, [1.0, 1.0])
    >>> x.round(4).tolist(), info
    ([1.0, 1.0], 0)
    """
    system = _System(A, b, x0, rtol, atol, maxiter, M, options)
    monitor = Monitor(system.maxiter, _visitor(callback))
    x, ending = system.solve(Method("cg"), monitor)
    if monitor.is_indefinite:
        message = "A or M is indefinite, so cg may fail: bicgstab and gmres allow that"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return x, _info(ending, len(monitor.norms))


def bicgstab(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], Any] | None = None,
    **options: Any,
) -> tuple[np.ndarray, int]:
    """Solve `A x = b` by the stabilised biconjugate gradient method, for any square `A`.

    After a breakdown it starts again from where it is, as long as that lowers the residual.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator, shape (n, n)
        The matrix.
    b : array_like, shape (n,) or (n, 1)
        The right-hand side.
    x0 : array_like or "Mb", optional
        The first guess. By default, zeros.
    rtol, atol : float, default 1e-5 and 0
        The goal is `norm(b - A @ x) <= max(rtol * norm(b), atol)`.
    maxiter : int, default 10 n
        The most iterations.
    M : sparse matrix, ndarray or LinearOperator, optional
        Approximates the inverse of `A`. `polynomial_preconditioner` gains most from tiles.
    callback : callable, optional
        Gets `x` after each iteration.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    x : ndarray, shape (n,)
        The solution, or the last usable iterate.
    info : int
        0 only if `b - A @ x`, computed anew, meets the goal. Negative after a breakdown. Otherwise
        the iterations made: `maxiter`, or fewer if the residual has stopped falling.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [0.0, 1.0]])
    >>> x, info = solvers.bicgstab(A, [1.0, 1.0])
    >>> x.round(4).tolist(), info
    ([1.0, 1.0], 0)
    """
    system = _System(A, b, x0, rtol, atol, maxiter, M, options)
    monitor = Monitor(system.maxiter, _visitor(callback))
    x, ending = system.solve(Method("bicgstab"), monitor)
    return x, _info(ending, len(monitor.norms))


def gmres(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], Any] | None = None,
    callback_type: str | None = None,
    **options: Any,
) -> tuple[np.ndarray, int]:
    """Solve `A x = b` by the restarted generalised minimal residual method, for any square `A`.

    `M` is applied from the left, as in SciPy.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator, shape (n, n)
        The matrix.
    b : array_like, shape (n,) or (n, 1)
        The right-hand side.
    x0 : array_like or "Mb", optional
        The first guess. By default, zeros.
    rtol, atol : float, default 1e-5 and 0
        The goal is `norm(b - A @ x) <= max(rtol * norm(b), atol)`.
    restart : int, default 20
        The iterations of a cycle. Each keeps a vector.
    maxiter : int, default 10 n
        The most cycles.
    M : sparse matrix, ndarray or LinearOperator, optional
        Approximates the inverse of `A`. `polynomial_preconditioner` gains most from tiles.
    callback : callable, optional
        Gets what `callback_type` says.
    callback_type : {"legacy", "pr_norm", "x"}, default "legacy"
        "x": `x` after each cycle. "pr_norm": the norm of the preconditioned residual over that of
        `b`, after each iteration. "legacy": the same, and `maxiter` then counts iterations.
    **options
        The options of `sparse_tile`, such as `threads`.

    Returns
    -------
    x : ndarray, shape (n,)
        The solution, or the last usable iterate.
    info : int
        0 only if `b - A @ x`, computed anew, meets the goal. Negative after a breakdown. Otherwise
        the cycles made: `maxiter`, or fewer if the residual has stopped falling.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import solvers
    >>> A = sp.csr_array([[2.0, -1.0], [0.0, 1.0]])
    >>> x, info = solvers.gmres(A, [1.0, 1.0])
    >>> x.round(4).tolist(), info
    ([1.0, 1.0], 0)
    """
    if callback_type not in (None, "legacy", "pr_norm", "x"):
        raise ValueError(f"unknown callback_type {callback_type!r}: choose from legacy, pr_norm, x")
    restart = 20 if restart is None else arguments.count("restart", restart, least=1)
    system, visit = _System(A, b, x0, rtol, atol, maxiter, M, options), _visitor(callback)
    method, monitor = Method("gmres", restart, system.maxiter), Monitor(_UNLIMITED)
    if callback_type == "x":
        monitor.visit = visit
    elif visit is not None:
        size = system.size
        method = method._replace(report_norm=lambda norm: visit(norm / size))
    if visit is not None and callback_type in (None, "legacy"):
        monitor.limit = system.maxiter
    x, ending = system.solve(method, monitor)
    return x, _info(ending, monitor.cycles if monitor.limit == _UNLIMITED else len(monitor.norms))


class _System:
    """The arguments that all the methods share, checked."""

    def __init__(
        self,
        A: Any,
        b: Any,
        x0: Any,
        rtol: Any,
        atol: Any,
        maxiter: Any,
        M: Any,
        options: smoothers.Options,
    ) -> None:
        Options().updated(options)
        self.A, self.options = _operator("A", A), options
        rows = self.A.shape[0]
        self.M: Any = None
        if M is not None:
            if (M := _operator("M", M)).shape != self.A.shape:
                raise ValueError(f"A and M differ in shape: {self.A.shape} and {M.shape}")
            self.M = (
                M.polynomial
                if type(M) is PolynomialOperator
                else functools.partial(loops.product.py_func, M)
            )
        b = _vector("b", b, self.A)
        kinds = self.A.dtype, b.dtype, *([np.complex64] if _is_complex(M) else [])
        dtype = np.result_type(
            *(kind if kind in arguments.FLOATS else _widest(kind) for kind in kinds)
        )
        self.b = b.astype(dtype, copy=False)
        self.x = self._first_guess(x0, M)
        self.size = norm_of(self.b)
        rtol, atol = _tolerance("rtol", rtol), _tolerance("atol", atol)
        self.goal = max(rtol * self.size, atol) if self.size else atol
        self.maxiter = 10 * rows if maxiter is None else arguments.count("maxiter", maxiter)

    def _first_guess(self, x0: Any, M: Any) -> np.ndarray:
        if isinstance(x0, str) and x0 == "Mb":
            x0 = self.b if M is None else M @ self.b
        if x0 is None:
            return np.zeros_like(self.b)
        if _is_complex(x0 := _vector("x0", x0, self.A)) and not _is_complex(self.b):
            raise TypeError("x0 is complex, but A and b are real")
        return x0.astype(self.b.dtype) if self.b.any() else np.zeros_like(self.b)

    def solve(self, method: Method, monitor: Monitor) -> tuple[np.ndarray, str]:
        given = self.A, self.M, self.b, self.x, self.goal
        return krylov_runs.solve(method, *given, monitor, self.options)[:2]


def _operator(name: str, value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = np.asarray(value)
    elif not sp.issparse(value):
        try:
            value = aslinearoperator(value)
        except (TypeError, ValueError):
            kind = type(value).__name__
            raise TypeError(f"{name} must be a matrix or a LinearOperator, not {kind}") from None
    if len(value.shape) != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(f"{name} must be square, but its shape is {value.shape}")
    return smoothers.multiplier(value) if sp.issparse(value) else value


def _vector(name: str, value: Any, A: Any) -> np.ndarray:
    vector = arguments.vector(name, value, A)
    if vector.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must be one vector, but its shape is {vector.shape}")
    if not np.isfinite(vector).all():
        raise ValueError(f"{name} holds a NaN or an infinity")
    return vector.ravel()


def _is_complex(value: Any) -> bool:
    return value is not None and np.dtype(value.dtype).kind == "c"


def _widest(dtype: Any) -> type:
    return complex if np.dtype(dtype).kind == "c" else float


def _tolerance(name: str, value: Any) -> float:
    number = arguments.number(name, value, may_be_infinite=True)
    if type(number) is complex or not number >= 0:
        raise ValueError(f"{name} must be real and not negative, not {value!r}")
    return number


def _visitor(callback: Any) -> Callable[[Any], None] | None:
    """The callback without its result, which would end the solve."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")

    def visit(value: Any) -> None:
        callback(value)

    return visit


def _info(ending: str, count: int) -> int:
    return 0 if ending == REACHED else _BREAKDOWN_INFO if ending == BREAKDOWN else max(count, 1)
