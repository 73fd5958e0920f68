"""`@sparse_tile`."""

import copyreg
import functools
import inspect
import pickle
import pkgutil
import types
from collections.abc import Callable
from typing import Any, overload

from sparsetile.compiled import Compiled
from sparsetile.options import Options
from sparsetile.plan import Plan


class TiledFunction:
    """A function whose loops run as tiles. It means what `py_func` means."""

    def __init__(self, compiled: Compiled, options: Options, bound: tuple[Any, ...] = ()) -> None:
        functools.update_wrapper(self, compiled.function)
        self._compiled, self._options, self._bound = compiled, options, bound
        if bound:  # so that its signature leaves the instance out
            self.__wrapped__ = self.py_func

    @property
    def py_func(self) -> Callable[..., Any]:
        """The undecorated function."""
        function = self._compiled.function
        return types.MethodType(function, *self._bound) if self._bound else function

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        function = self._compiled.refreshed()
        context = self._compiled.context(self._options, (*args, *keywords.values()))
        return function(*self._bound, *args, **keywords, _sparsetile_=context)

    def with_options(self, **options: Any) -> "TiledFunction":
        """The same function with some options changed. The two share their inspections."""
        return TiledFunction(self._compiled, self._options.updated(options), self._bound)

    def plan(self, /, *args: Any, **keywords: Any) -> Plan:
        """Inspect for these arguments now, without running the loops or changing anything."""
        return Plan(self._compiled, self._options, self._bound, args, keywords)

    def __get__(self, instance: Any, owner: type | None = None) -> "TiledFunction":
        if instance is None or self._bound:
            return self
        return TiledFunction(self._compiled, self._options, (instance,))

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


copyreg.pickle(Compiled, _pickled)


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

    Options:
        executor: "auto", "tiled", "doall" or "serial".
        partitioner: the seed of the tiles: a name, or a function `(graph, parts)` of labels.
        tile_bytes: the data that a tile touches in one sweep. By default, its share of the cache.
        depth: the iterations of the outer loop that a tile spans.
        threads: by default, the CPUs that the process may use.
        coords: a point for each row, for the geometric partitioners.
        reorder: let loops that carry a dependence run in an order that the inspector chooses.
    """
    checked = Options().updated(options)
    if function is None:
        return functools.partial(sparse_tile, **options)
    plain = getattr(function, "py_func", function)
    if not isinstance(plain, types.FunctionType):
        raise TypeError(
            f"sparse_tile decorates a function, and takes options by name; got {function!r}"
        )
    return TiledFunction(Compiled(plain), checked)
