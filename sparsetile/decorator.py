"""`@sparse_tile`."""

import functools
import inspect
import pickle
import pkgutil
import types
from collections.abc import Callable
from typing import Any, overload

from sparsetile.compiled import Compiled
from sparsetile.executors.journal import Journal
from sparsetile.options import Options
from sparsetile.plan import Plan
from sparsetile.report import Report, report_of_call


class TiledFunction:
    """A function whose loops run as tiles. It means what `py_func` means.

    `sparse_tile` makes it: do not construct one yourself.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import sparse_tile
    >>> @sparse_tile
    ... def jacobi(A, b, x, sweeps):
    ...     dinv = 1 / A.diagonal()
    ...     for _ in range(sweeps):
    ...         x += dinv * (b - A @ x)
    >>> A = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100)).tocsr()
    >>> b, x = np.ones(100), np.zeros(100)
    >>> jacobi.with_options(executor="tiled", depth=4)(A, b, x, 8)
    >>> plain = np.zeros(100)
    >>> jacobi.py_func(A, b, plain, 8)
    >>> np.allclose(x, plain)
    True
    """

    def __init__(self, compiled: Compiled, options: Options, bound: tuple[Any, ...] = ()) -> None:
        functools.update_wrapper(self, compiled.function)
        self._compiled, self._options, self._bound = compiled, options, bound
        self._last_call: list[Journal | None] = [None]
        if bound:  # so that its signature leaves the instance out
            self.__wrapped__ = self.py_func

    @property
    def py_func(self) -> Callable[..., Any]:
        """The undecorated function."""
        function = self._compiled.function
        return types.MethodType(function, *self._bound) if self._bound else function

    @property
    def _has_options(self) -> bool:
        """If not, a decorated caller steps into it as into any other function."""
        return self._options.coords is not None or self._options != Options()

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        """Call the function. It compiles on first use, and inspects once that pays.

        Parameters
        ----------
        *args, **keywords
            The function's arguments.

        Returns
        -------
        object
            What the function returns.
        """
        return self._compiled.call(self._options, self._bound + args, keywords, self._last_call)

    def report(self) -> Report:
        """How the last call ran: its tier, and each graph break with its line, count and remedy.

        Returns
        -------
        Report
            It prints as text, and as a table in a notebook.
        """
        return report_of_call(self._compiled.function.__qualname__, self._last_call[0])

    def with_options(self, **options: Any) -> "TiledFunction":
        """The same function with some options changed.

        Parameters
        ----------
        **options
            Options of `sparse_tile`. The others keep their values.

        Returns
        -------
        TiledFunction
            A new function, which shares its inspections with this one.
        """
        return TiledFunction(self._compiled, self._options.updated(options), self._bound)

    def plan(self, /, *args: Any, **keywords: Any) -> Plan:
        """Inspect for these arguments now, without changing them.

        The statements before the loops run, on copies of the data. So do a few iterations, if the
        loops stand in a callee or need what plain Python computes between them.

        Parameters
        ----------
        *args, **keywords
            The function's arguments.

        Returns
        -------
        Plan
            Call it as the function, or ask it how the loops will run.
        """
        return Plan(self._compiled, self._options, self._bound, args, keywords)

    def __get__(self, instance: Any, owner: type | None = None) -> "TiledFunction":
        if instance is None or self._bound:
            return self
        method = TiledFunction(self._compiled, self._options, (instance,))
        method._last_call = self._last_call
        return method

    def __reduce__(self) -> Any:
        return TiledFunction, (self._compiled, self._options, self._bound)

    def __repr__(self) -> str:
        return f"<sparse_tile {self._compiled.function.__qualname__}>"


def _pickled(compiled: Compiled) -> Any:
    """By name, as functions are pickled."""
    name = f"{compiled.function.__module__}:{compiled.function.__qualname__}"
    try:
        found = inspect.unwrap(pkgutil.resolve_name(name))
    except (ImportError, AttributeError, ValueError):
        found = None
    if found is not inspect.unwrap(compiled.function):
        raise pickle.PicklingError(f"cannot pickle {name}: it is not found under that name")
    return _compiled_by_name, (name,)


# Pickles name this module, which `compiled` cannot import.
Compiled.__reduce__ = _pickled  # type: ignore[assignment, method-assign]


def _compiled_by_name(name: str) -> Compiled:
    found = inspect.unwrap(pkgutil.resolve_name(name), stop=lambda f: type(f) is TiledFunction)
    if type(found) is TiledFunction:
        return found._compiled
    return Compiled(getattr(found, "py_func", found))


@overload
def sparse_tile(function: Callable[..., Any], /, **options: Any) -> TiledFunction: ...
@overload
def sparse_tile(**options: Any) -> Callable[[Callable[..., Any]], TiledFunction]: ...


def sparse_tile(function: Any = None, /, **options: Any) -> Any:
    """Run the loops of a function as sparse tiles, with the same result.

    Write `@sparse_tile`, or `@sparse_tile(threads=4, depth=8)` with options. The loops may also
    stand in the functions that it calls. They start on your own arrays, and move to tiles once the
    work repays an inspection.

    Parameters
    ----------
    function : function, optional
        A function or method. Its source is needed, so define it in a file, or in IPython or
        Jupyter.
    **options
        Any of those under Other Parameters.

    Returns
    -------
    TiledFunction
        The decorated function. Without `function`, a decorator that applies the options.

    Other Parameters
    ----------------
    executor : {"auto", "tiled", "doall", "serial"}, default "auto"
        "tiled" runs tiles that span several loops, as a task graph. "doall" puts a barrier after
        each loop. "serial" uses one thread. "auto" chooses among them, and may use fewer threads.
    partitioner : str or callable, default "levels"
        The seed partition of the tiles: a method's name, or a function `(graph, parts)`. That gets
        a `csr_array` that links blocks of rows, and returns an integer label for each block.
    tile_bytes : int, optional
        The data that a tile touches in one sweep. By default, a thread's share of the cache.
    depth : int, optional
        The iterations of the outer loop that a tile spans. By default, those of 32 fused loops.
    threads : int, optional
        At most 4,096. By default, the CPUs that the process may use, within a container's quota and
        the limits of SPARSETILE_NUM_THREADS, NUMBA_NUM_THREADS, OMP_NUM_THREADS and threadpoolctl.
    coords : array_like, optional
        A point for each row, for the geometric partitioners.
    reorder : bool, default False
        Let loops that carry a dependence, such as Gauss-Seidel, run in an order that the inspector
        chooses. This changes the result: see `Plan.order`.
    strict : bool, default False
        Raise `TilingError` at the first graph break, in place of running it as plain Python.
    fastmath : bool, default False
        Let the terms of a row be fused and reordered. A matrix with several unknowns a node that
        is exactly symmetric or Hermitian is then read once for both halves.

    Raises
    ------
    TypeError, ValueError
        If an option is unknown or invalid.
    TilingError
        If the code cannot be tiled. Some causes show only when the function is called.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import sparse_tile
    >>> @sparse_tile
    ... def jacobi(A, b, x, sweeps):
    ...     dinv = 1 / A.diagonal()
    ...     for _ in range(sweeps):
    ...         x += dinv * (b - A @ x)
    >>> A = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100)).tocsr()
    >>> b, x = np.ones(100), np.zeros(100)
    >>> jacobi(A, b, x, 40)
    >>> np.allclose(A @ x, b)
    True
    """
    checked = Options().updated(options)
    if function is None:
        return functools.partial(sparse_tile, **options)
    plain = getattr(function, "py_func", function)
    bound: tuple[Any, ...] = ()
    if isinstance(plain, types.MethodType):
        bound, plain = (plain.__self__,), plain.__func__
    if not isinstance(plain, types.FunctionType):
        raise TypeError(
            f"sparse_tile decorates a function, and takes options by name; got {function!r}"
        )
    return TiledFunction(Compiled(plain), checked, bound)
