"""Find all that a call can reach. Each thing is shared, copied or, failing both, withheld."""

import contextlib
import io
import random
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.formats.matrices import ARRAY_NAMES
from sparsetile.planning.replicas import objects
from sparsetile.planning.replicas.definitions import Definitions, users_parts
from sparsetile.planning.replicas.memory import Memory
from sparsetile.planning.replicas.objects import Recipe
from sparsetile.planning.replicas.sharing import Sharing, holds_only_scalars, is_atom
from sparsetile.planning.replicas.withheld import TrialStopped, Withheld, uncopyable

_MATRICES = sp.sparray, sp.spmatrix
_SHARED_FORMATS = "csr", "csc", "bsr"
# `ufunc.at`, Fortran routines and raw pointers write to an array although it is read-only.
_IGNORE_READ_ONLY = {
    *("at", "fortran", "blas", "lapack", "get_blas_funcs", "get_lapack_funcs"),
    *("scipy.linalg.blas", "scipy.linalg.lapack", "ctypes", "cffi", "__array_interface__"),
    *(f"overwrite_{name}" for name in ("a", "b", "c", "x", "ab", "data", "input")),
}


class Replicas:
    """Arrays are copied. With `shares_matrices`, matrices are shared read-only, to save memory."""

    def __init__(self, shares_matrices: bool) -> None:
        self.shares_matrices = shares_matrices
        self.arrays: list[np.ndarray] = []
        self.matrices: list[Any] = []
        """The originals that the call holds as data, and not through other functions or classes."""

    @contextlib.contextmanager
    def of_call(
        self, function: types.FunctionType, source: types.CodeType, arguments: Any, written: Any
    ) -> Iterator[tuple[Any, Any]]:
        """Replicas of the function and its arguments.

        `source` is its code as it was written. The modules in `written` are copied even if they are
        a library's.
        """
        copier = _Copier(function, source, written)
        definitions = copier.find([function, arguments], data_only=True)
        for value in copier.originals():
            if issubclass(type(value), np.ndarray):
                self.arrays.append(value)
            elif issubclass(type(value), _MATRICES):
                self.matrices.append(value)
        copier.find(definitions, data_only=False)
        states = random.getstate(), np.random.get_state(legacy=False)
        try:
            copier.build(self.shares_matrices)
            yield copier.replica_of(function), copier.replica_of(arguments)
        finally:
            copier.release()
            random.setstate(states[0])
            np.random.set_state(states[1])


class _Copier:
    """It keeps stacks of its own, since data may be nested deeper than Python recurses."""

    def __init__(self, function: Any, source: types.CodeType, written: Iterable[Any]) -> None:
        self._function, self._source = function, source
        self._sharing, self._memory = Sharing(function.__globals__), Memory()
        self._definitions = Definitions(self._sharing)
        self._never_shared = {id(function), *map(id, written)}
        self._recipes: dict[int, tuple[Any, Recipe]] = {}
        self._replicas: dict[int, Any] = {}

    def originals(self) -> Iterator[Any]:
        return (value for value, _ in self._recipes.values())

    def find(self, values: Iterable[Any], data_only: bool) -> list[Any]:
        """Give a recipe to all that these reach. Returns the definitions that it has put off."""
        stack, later, seen = list(values), [], set[int]()
        while stack:
            value = stack.pop()
            if not is_atom(value) and id(value) not in self._recipes:
                if type(value) is list and holds_only_scalars(value):  # such as the rows of LIL
                    self._replicas[id(value)] = value.copy()
                    self._recipes[id(value)] = value, _ALREADY_MADE
                elif id(value) not in self._never_shared and self._sharing.allows(value):
                    self._recipes[id(value)] = value, _given(value)
                elif data_only and Definitions.covers(value) and value is not self._function:
                    later.append(value)
                else:
                    recipe = self._recipe_for(value)
                    self._recipes[id(value)] = value, recipe
                    parts = *recipe.needs, *recipe.holds
                    stack += [part for part in reversed(parts) if not is_atom(part)]
            if not stack:
                stack = [v for v in self._definitions.named_values() if id(v) not in seen]
                seen.update(map(id, stack))
        return later

    def build(self, shares_matrices: bool) -> None:
        names = self._definitions.attributes | {_routine_name(v) for v in self.originals()}
        self._memory.place(shares_matrices, is_flag_obeyed=names.isdisjoint(_IGNORE_READ_ONLY))
        for value, _ in self._recipes.values():
            self._make(value)
        for stage in ("fill", "fill_items"):
            for key, (value, recipe) in self._recipes.items():
                if (fill := getattr(recipe, stage)) and type(self._replicas[key]) is not Withheld:
                    try:
                        fill(self._replicas[key], self.replica_of)
                    except Exception as error:  # other replicas already hold this one
                        name = type(value).__name__
                        raise TrialStopped(f"copying a {name} raised {error!r}") from None

    def replica_of(self, value: Any) -> Any:
        if is_atom(value):
            return value
        if id(value) in self._replicas:
            return self._replicas[id(value)]
        return value if self._sharing.allows(value) else _UNNAMED

    def release(self) -> None:
        self._definitions.release()
        self._recipes.clear()
        self._replicas.clear()

    def _recipe_for(self, value: Any) -> Recipe:
        kind = type(value)
        if value is self._function:
            return self._definitions.function(value, self._source)
        ours = (base for base in kind.__mro__ if base.__module__.startswith("sparsetile."))
        if any("_replica" in vars(base) for base in ours) and not users_parts(kind):
            return Recipe(value._replica)  # distributed arguments copy themselves
        if kind is io.TextIOWrapper and not value.closed and not value.readable():
            return Recipe(io.StringIO)  # a log
        if issubclass(kind, io.IOBase):
            return _given(Withheld("a file, whose contents and position are the real call's"))
        if issubclass(kind, Iterator):
            return _given(Withheld("an iterator, whose items are the real call's to take"))
        if hasattr(kind, "__del__") and not Definitions.covers(value):
            # We copy the user's classes without `__del__`, but a library's would run.
            ends = (base for base in kind.__mro__ if "__del__" in vars(base))
            if any(map(self._sharing.allows, ends)):
                return _given(uncopyable(value))
        if issubclass(kind, _MATRICES) and value.format in _SHARED_FORMATS:
            held = objects.attributes_of(value)
            self._memory.shareable |= {id(held.get(name)) for name in ARRAY_NAMES[value.format]}
        try:
            recipe = self._definitions.recipe_for(value) or objects.recipe_for(value, self._memory)
        except Exception:  # such as a memoryview that has been released
            recipe = None
        return recipe or _given(uncopyable(value))

    def _make(self, first: Any) -> None:
        stack = [first]
        while stack:
            value, recipe = self._recipes[id(stack[-1])]
            if id(value) not in self._replicas:
                needs = (part for part in recipe.needs if not is_atom(part))
                if missing := [part for part in needs if id(part) not in self._replicas]:
                    stack += missing
                    continue
                try:
                    self._replicas[id(value)] = recipe.make(*map(self.replica_of, recipe.needs))
                except (Exception, TrialStopped):
                    self._replicas[id(value)] = uncopyable(value)
            stack.pop()


_ALREADY_MADE = Recipe(list)
_UNNAMED = Withheld("a global variable that its code does not name")


def _routine_name(value: Any) -> str:
    """The true name of a module or routine, which the code may know by an alias."""
    if type(value) is types.ModuleType:
        return vars(value).get("__name__", "")
    return value.__name__ if type(value) is types.BuiltinMethodType else type(value).__name__


def _given(replica: Any) -> Recipe:
    return Recipe(lambda: replica)
