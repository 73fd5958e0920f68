"""How to copy data. No `__copy__`, `__reduce__` or `__init__` of the user's is trusted to do it."""

import array
import contextlib
import copy
import functools
import random
import threading
import types
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.planning.replicas.memory import Memory
from sparsetile.planning.replicas.sharing import is_native

ReplicaOf = Callable[[Any], Any]
Fill = Callable[[Any, ReplicaOf], Any]


@dataclass(slots=True)
class Recipe:
    """All replicas are made before any is filled, so that cycles need no care."""

    make: Callable[..., Any]
    """Takes the replicas of `needs`."""
    needs: Sequence[Any] = ()
    holds: Collection[Any] = ()
    """What the two fills ask for."""
    fill: Fill | None = None
    fill_items: Fill | None = None
    """Runs after every `fill`, because the hash of a key may depend on its attributes."""


_NUMPY_RANDOM = np.random.Generator, np.random.RandomState, np.random.BitGenerator
_BARE = {np.ndarray, list, tuple, dict, set, frozenset}
_DICT_VIEWS: dict[type, Any] = {type(v({})): v for v in (dict.keys, dict.values, dict.items)}
_FRESH: dict[type, Any] = {type(make()): make for make in (threading.Lock, threading.RLock)}


def recipe_for(value: Any, memory: Memory) -> Recipe | None:
    """None if there is no safe way."""
    kind: Any = type(value)
    if kind in _FRESH:
        return Recipe(_FRESH[kind])
    if issubclass(kind, (*_NUMPY_RANDOM, np.random.SeedSequence)):
        is_numpys = kind.__module__.startswith("numpy.")
        return Recipe(lambda: copy.deepcopy(value)) if is_numpys else None
    if kind is slice:
        return Recipe(slice, (value.start, value.stop, value.step))
    if kind is types.MappingProxyType:
        return Recipe(kind, (dict(value),))
    if kind in _DICT_VIEWS:
        return Recipe(_DICT_VIEWS[kind], (dict(value.mapping),))
    if kind is np.void:  # a row of a structured array is a view
        return Recipe(lambda row: row[()], (np.array(value),))
    if kind is memoryview:
        memory.add(value, plain := np.asarray(value))
        return Recipe(lambda: memory.array(value, plain).data)
    if kind in (bytearray, array.array):
        memory.add(value, np.frombuffer(value, np.uint8))
        return Recipe(lambda: memory.owner(value))
    native = next(base for base in kind.__mro__ if is_native(base) or base is random.Random)
    recipe = _array(value, memory) if native is np.ndarray else _contents(value, native)
    return recipe if recipe is None or kind in _BARE else _with_attributes(value, recipe)


def _contents(value: Any, native: Any) -> Recipe | None:
    """What the class's part in C holds. `make` takes the replica of the class first."""
    kind = type(value)
    if native in (object, types.SimpleNamespace):
        return Recipe(native.__new__, (kind,))
    if native in (int, float, complex, str, bytes):
        return Recipe(
            lambda replica: native.__new__(replica, *native.__getnewargs__(value)), (kind,)
        )
    if native in (tuple, frozenset):
        items = tuple(native.__iter__(value))
        return Recipe(lambda replica, *parts: native.__new__(replica, parts), (kind, *items))
    if native in (list, set, deque):
        items, more = tuple(native.__iter__(value)), (value.maxlen,) if native is deque else ()

        def add_items(replica: Any, of: ReplicaOf) -> None:
            native.__init__(replica, map(of, items), *more)

        return Recipe(native.__new__, (kind,), items, None, add_items)
    if native in (dict, OrderedDict, defaultdict):
        pairs = list(native.items(value))
        factory = value.default_factory if native is defaultdict else None

        def add_pairs(replica: Any, of: ReplicaOf) -> None:
            if factory is not None:
                native.__init__(replica, of(factory))
            for key, item in pairs:
                native.__setitem__(replica, of(key), of(item))

        parts = [factory, *(part for pair in pairs for part in pair)]
        return Recipe(native.__new__, (kind,), parts, None, add_pairs)
    if native is functools.partial:
        names = list(value.keywords)

        def partial(replica: Any, function: Any, args: Any, *values: Any) -> Any:
            return native.__new__(replica, function, *args, **dict(zip(names, values, strict=True)))

        return Recipe(partial, (kind, value.func, value.args, *value.keywords.values()))
    if native is random.Random:

        def generator(replica: Any) -> Any:
            native.setstate(made := native.__new__(replica), native.getstate(value))
            return made

        return Recipe(generator, (kind,))
    return None


def _array(value: np.ndarray, memory: Memory) -> Recipe:
    kind, plain = type(value), np.asarray(value)
    if not plain.dtype.hasobject:
        memory.add(value, plain)
        return Recipe(functools.partial(memory.array, value, plain), (kind,))
    base = value.base
    if isinstance(base, np.ndarray) and base.flags.owndata and plain.dtype.kind != "T":
        shape_and_type = plain.shape, plain.dtype
        offset = plain.ctypes.data - base.ctypes.data

        def view(replica: Any, whole: np.ndarray) -> np.ndarray:
            flat = np.asarray(whole).ravel(order="K")
            return np.ndarray.__new__(replica, *shape_and_type, flat, offset, plain.strides)

        return Recipe(view, (kind, base))
    columns = [list(field.flat) for field in _object_fields(plain)]

    def fill(replica: np.ndarray, of: ReplicaOf) -> None:
        for field, items in zip(_object_fields(np.asarray(replica)), columns, strict=True):
            field[...] = np.fromiter(map(of, items), object, len(items)).reshape(field.shape)

    def make(replica: Any) -> np.ndarray:
        return plain.copy(order="K").view(replica)

    return Recipe(make, (kind,), [item for items in columns for item in items], None, fill)


def _object_fields(table: np.ndarray) -> list[np.ndarray]:
    if table.dtype.names:
        return [field for name in table.dtype.names for field in _object_fields(table[name])]
    return [table] if table.dtype == object else []


def attributes_of(value: Any) -> dict[str, Any]:
    try:
        return object.__getattribute__(value, "__dict__")
    except AttributeError:
        return {}


def _with_attributes(value: Any, recipe: Recipe) -> Recipe:
    attributes, slots = dict(attributes_of(value)), []
    for depth, kind in enumerate(type(value).__mro__):
        for name, member in vars(kind).items() if "__slots__" in vars(kind) else ():
            if type(member) is types.MemberDescriptorType:
                with contextlib.suppress(AttributeError):  # it is not set
                    slots.append((depth, name, member.__get__(value)))

    def fill(replica: Any, of: ReplicaOf) -> None:
        attributes_of(replica).update({name: of(item) for name, item in attributes.items()})
        for depth, name, item in slots:
            vars(type(replica).__mro__[depth])[name].__set__(replica, of(item))

    recipe.holds = [*recipe.holds, *attributes.values(), *(item for _, _, item in slots)]
    recipe.fill = fill
    return recipe
