"""The owner of the user's memory while a region runs. Every read and write of it passes here.

The queue runs later than the statements that fill it, so three things can be out of step:

- an array whose new value is still in the queue (a vector that is *ahead*);
- a store that waits for the queue, as `history.append(norm)` does;
- whatever was derived from an array that is *watched*: fingerprints, packed matrices, index tables.

Each method brings into step what its access needs, or raises `OutOfDate` with nothing changed. It
also keeps the record from which a run can be replayed. An access that it cannot describe there
rules a replay out. Any other code must be preceded by `Session.sync`, and may then do anything.
"""

import operator
import weakref
from collections.abc import Callable, Hashable
from types import CellType, FunctionType
from typing import Any, Protocol

import numpy as np

from sparsetile.executors.target import Environment
from sparsetile.kernels.chain import Value
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable, OutOfDate
from sparsetile.kernels.ir.scalar_types import NAME_OF_DTYPE
from sparsetile.runtime.arrays import Vector, memory_key, overlap, owner_of
from sparsetile.runtime.cells import Attribute
from sparsetile.runtime.changes import ChangeDetector
from sparsetile.runtime.inert import is_plain_method
from sparsetile.runtime.memmaps import Memmaps
from sparsetile.runtime.reads import ATTRIBUTE, CELL, GLOBAL, ITEM, Reads, look_up
from sparsetile.runtime.speculation import Pending, Speculation, attempted, resolved

_ABSENT = object()
_LENGTH = len
"""As a key: the end of a list, to which `append` adds."""
_ATTRIBUTES = vars
"""As a key: what is stored in a dictionary through the object that it belongs to."""
LARGEST_UNDONE_BYTES = 1 << 16
_FEW_VECTORS = 6


class Settles(Protocol):
    def settle(self) -> None: ...


class UserMemory:
    def __init__(
        self,
        context: Environment,
        changes: ChangeDetector,
        speculation: Speculation,
        queue: Settles,
        attributes: dict[tuple[int, str], Attribute],
    ) -> None:
        self.context, self.changes, self._is_dry = context, changes, context.is_dry
        self._speculation, self._queue = speculation, queue
        self._attributes = attributes
        self.reads, self.memmaps = Reads(), Memmaps()
        self.exposed: dict[Vector, Hashable] = {}
        """The vectors whose backings we have made, with their keys."""
        self.vectors: dict[Hashable, Vector] = {}
        self.watched: dict[int, np.ndarray] = {}
        self.read_in_place: dict[int, np.ndarray] = {}
        """The arrays whose contents have lately been read."""
        self._by_identity: dict[int, Vector] = {}
        self._owners: set[int | None] | None = None
        """The allocations of the vectors, once they are needed."""
        self._waiting: dict[Hashable, Any] = {}
        """The objects that waiting stores will change, by their place."""
        self._shown: Any = None
        """One of those that only output will change, which leaves its methods as they are."""
        self._latest: dict[Hashable, tuple[Any, Any, Any]] = {}
        """The container, key and value of the last waiting store to a place."""

    # ---- What the session tells it

    def settled(self) -> None:
        """No store waits any more. A dry run makes none, and so must remember them all."""
        self._waiting.clear()
        self._shown = None
        if not self._is_dry:
            self._latest.clear()

    def keep_only(self, vectors: Any) -> None:
        self.vectors = {key: vector for key, vector in self.vectors.items() if vector in vectors}
        self._by_identity = {id(vector.backing): vector for vector in self.vectors.values()}
        self.exposed = {vector: key for vector, key in self.exposed.items() if vector in vectors}

    def let_go(self) -> None:
        """All arrays are up to date, and none is in use."""
        self.vectors, self._by_identity, self.watched, self.exposed = {}, {}, {}, {}
        self.memmaps.views.clear()

    def will_run_anything(self) -> None:
        self.reads.is_complete = False
        self.changes.will_write()

    # ---- Reads of variables, attributes and items

    def outside(self, value: Any) -> Any:
        """What the interpreter takes a value of the user's for."""
        if type(value) is np.memmap and self.memmaps.are_arrays:
            self.reads.is_complete = False
            return self.memmaps.view(value)
        return value

    def variable(self, cell: CellType, number: int | None, of: FunctionType | None = None) -> Any:
        """`number` is its place in the region or in a closure, unless this run has set it."""
        try:
            value = cell.cell_contents
        except ValueError:
            raise NeedsPython("a variable has no value") from None
        if number is not None and self.reads.is_complete:
            self.reads.note(CELL, of, number, value)
        if type(value) is Pending and value.known:
            return value.value
        return self.outside(value)

    def global_name(self, namespace: dict[str, Any], name: str, of: FunctionType | None) -> Any:
        if self._waiting:
            self._await(id(namespace))
        value = attempted(look_up, namespace, name)
        if self.reads.is_complete:
            self.reads.note(GLOBAL, of, name, value)
        return self.outside(value)

    def attribute(self, base: Any, name: str) -> Any:
        """Getting it must run none of the user's code."""
        if self._attributes and (held := self._attributes.get((id(base), name))):
            return resolved(held.cell.cell_contents)
        if self._waiting and not (base is self._shown and is_plain_method(base, name)):
            self.await_attributes_of(base)
        if self._latest and (stored := self._stored(base, name)) is not _ABSENT:
            return stored
        value = attempted(getattr, base, name)
        if self.reads.is_complete:
            self.reads.note(ATTRIBUTE, base, name, value)
        return self.outside(value)

    def await_attributes_of(self, base: Any) -> None:
        self._await(id(getattr(base, "__dict__", None)))

    def will_have(self, base: Any, name: str) -> bool:
        """Whether a waiting store gives it this attribute."""
        return (id(base), name) in self._attributes or self._stored(base, name) is not _ABSENT

    def item(self, base: Any, index: Any) -> Any:
        """Of an array, or of a built-in container."""
        if type(base) is dict:
            self._await_attributes(base)
        if self._latest and (stored := self._stored(base, index)) is not _ABSENT:
            return stored
        if type(base) is np.ndarray:
            if type(attempted(operator.getitem, base, index)) is not np.ndarray:
                self._read(base)  # a view is only read when it is used
        elif self._waiting:
            self._await(id(base))
            if not (type(base) is list and type(index) is int and 0 <= index < len(base)):
                self._await((id(base), _LENGTH))
        self.reads.note(ITEM, base, index, value := attempted(operator.getitem, base, index))
        return self.outside(value)

    def contents(self, container: Any) -> Any:
        """An array or a built-in container, of which anything may be read now."""
        if type(container) is np.ndarray:
            self._read(container)
        else:
            self._await(id(container))
            self._await((id(container), _LENGTH))
            self._await_attributes(container)
        self.reads.is_complete = False
        return container

    # ---- Arrays that the queue uses

    def known(self, array: np.ndarray) -> Vector | None:
        return self._by_identity.get(id(array)) or self.vectors.get(memory_key(array))

    def vector(self, array: np.ndarray) -> Vector:
        return self.known(array) or self._admit(array)

    def expose(self, vector: Vector) -> np.ndarray:
        """The array of a vector, for a view or a container to hold. The next sync fills it."""
        self.reads.is_complete = False
        if vector.backing is None:
            vector.backing = np.empty(vector.value.shape, vector.value.dtype)
            key = self.exposed[vector] = memory_key(vector.backing)
            self.vectors[key] = self._by_identity[id(vector.backing)] = vector
            self._owners = None
        return vector.backing

    def drop_unseen(self) -> None:
        """Take back the exposed arrays that nothing holds any more, so that none is written."""
        for vector, key in [*self.exposed.items()]:
            identity, alive = id(vector.backing), weakref.ref(vector.backing)
            vector.backing = None
            vector.backing = alive()
            if vector.backing is None:
                del self.exposed[vector], self.vectors[key], self._by_identity[identity]

    def watch(self, array: np.ndarray) -> np.ndarray:
        """An array that is taken to stay as it is, until the next `let_go`."""
        if id(array) not in self.watched:
            self._make_current(array)
            self.watched[id(array)] = array
        return array

    def fingerprint(self, array: np.ndarray) -> Hashable:
        return self.changes.fingerprint(self.watch(array))

    def will_queue_write(self, vector: Vector) -> None:
        if not vector.is_ahead:
            self._claim(vector.backing, vector)

    def _admit(self, array: np.ndarray) -> Vector:
        if array.dtype not in NAME_OF_DTYPE:
            raise NotTileable(f"arrays of {array.dtype} are not supported")
        if not array.ndim or not array.size:
            raise NotTileable("an array is empty, or has no axis")
        self._make_current(array)
        vector = Vector(Value(array.shape, array.dtype, array), array)
        self.vectors[memory_key(array)] = self._by_identity[id(array)] = vector
        self._owners = None
        return vector

    # ---- Writes that the queue does not compute. None of them may fail.

    def set_attribute(self, base: Any, name: str, value: Any) -> None:
        old = getattr(base, "__dict__", {}).get(name, _ABSENT)
        if hasattr(getattr(type(base), name, None), "__set__"):
            old = getattr(base, name, _ABSENT)
        undo = (delattr, base, name) if old is _ABSENT else (setattr, base, name, old)
        place = id(getattr(base, "__dict__", base)), _ATTRIBUTES
        self._store(place, (base, name), (setattr, base, name, value), undo)

    def prepare_item(self, base: Any, index: Any) -> None:
        """Raises unless `set_item` will succeed."""
        if type(base) is np.ndarray:
            self._claim(base)
        elif type(base) is list:
            self._await((id(base), _LENGTH))
        elif self._attributes:
            self._await_attributes(base)
        if type(base) is not dict:
            attempted(operator.getitem, base, index)

    def set_item(self, base: Any, index: Any, value: Any) -> None:
        """One item of an array, a list or a dictionary."""
        undo: tuple[Any, ...] = operator.delitem, base, index
        if type(base) is not dict or index in base:
            undo = operator.setitem, base, index, base[index]
        self._store(id(base), (base, index), (operator.setitem, base, index, value), undo)

    def append(self, items: list[Any], value: Any) -> None:
        self._store((id(items), _LENGTH), (items, -1), (items.append, value), (items.pop,))

    def print(self, function: Callable[..., Any], *args: Any) -> None:
        """It cannot be taken back, so it waits for all that is queued."""
        self.reads.is_complete = False
        if not self.context.log:
            self._speculation.output(function, args)

    def will_change(self, base: Any) -> None:
        """Output that waits may set its attributes, as a progress bar's `update` does."""
        if self._speculation.is_open and hasattr(base, "__dict__"):
            is_only_shown = base is self._shown or id(base.__dict__) not in self._waiting
            self._waiting[id(base.__dict__)], self._shown = base, base if is_only_shown else None

    def change(self, array: np.ndarray, function: Callable[..., Any], *args: Any) -> None:
        """Call a function that writes the array, now."""
        self._claim(array)
        speculation = self._speculation
        if speculation.has_guesses or array.nbytes > LARGEST_UNDONE_BYTES:
            self._queue.settle()
        self._await_array(array)
        self.reads.is_complete = False
        if not self._is_dry:
            speculation.note_store((np.copyto, array, array.copy()) if speculation.is_open else ())
            attempted(function, array, *args)

    def set_aside(self, array: np.ndarray) -> None:
        """Before Python reads and writes it with no sync. Nothing may be queued."""
        self.reads.is_complete = False
        self._claim(array)
        self._speculation.note_store(())

    # ---- Hazards

    def _read(self, array: np.ndarray) -> None:
        self._make_current(array)
        self.read_in_place[id(array)] = array

    def _make_current(self, array: np.ndarray) -> None:
        self._await_array(array)
        if self._is_alone(array):
            return
        if any(v.is_ahead and overlap(array, v.backing) for v in self.vectors.values()):
            raise OutOfDate("it reads part of an array that the tiles are changing")

    def _claim(self, array: Any, own: Vector | None = None) -> None:
        """Before any write to an array: nothing else may stand for its memory."""
        if not array.flags.writeable:
            if self.context.log:
                self.context.log.met_read_only = True
            raise NotTileable("it writes to a read-only array")
        vectors = () if self._is_alone(array) else self.vectors.values()
        others = [vector.backing for vector in vectors if vector is not own]
        if any(overlap(array, other) for other in (*others, *self.watched.values())):
            raise OutOfDate("it writes to memory that the tiles use under another name")
        self.changes.will_write(array)

    def _is_alone(self, array: Any) -> bool:
        """Whether it is sure to share no memory with a vector. Few vectors are soon compared."""
        if len(self.vectors) < _FEW_VECTORS:
            return False
        if self._owners is None:
            self._owners = {_allocation(vector.backing) for vector in self.vectors.values()}
        return None not in self._owners and _allocation(array) not in (None, *self._owners)

    def _await(self, place: Hashable) -> None:
        if place in self._waiting:
            self._queue.settle()

    def _await_attributes(self, container: Any) -> None:
        """It may be the `__dict__` of an object."""
        self._await((id(container), _ATTRIBUTES))
        if any(getattr(a.base, "__dict__", None) is container for a in self._attributes.values()):
            raise OutOfDate("it uses the dictionary of an object that holds an array of the tiles")

    def _await_array(self, array: np.ndarray) -> None:
        targets = (other for other in self._waiting.values() if type(other) is np.ndarray)
        if self._waiting and any(overlap(array, other) for other in targets):
            self._queue.settle()

    def _store(self, place: Hashable, at: tuple[Any, Any], call: Any, undo: Any) -> None:
        """`call` ends with the value that `at`, a container and a key, then holds."""
        self.reads.is_complete = False
        is_apart = type(at[0]) is list and type(call[-1]) is not Pending
        is_apart = is_apart and self._waiting.keys().isdisjoint((id(at[0]), (id(at[0]), _LENGTH)))
        if self._is_dry or not self._speculation.store(call, undo, is_apart):
            self._latest[self._slot(*at)] = *at, call[-1]
            if not self._is_dry:
                self._waiting[place] = at[0]

    def _stored(self, container: Any, key: Any) -> Any:
        """Spares `history[-1]` the wait for the `append` before it."""
        holder, stored_key, value = self._latest.get(self._slot(container, key), (None,) * 3)
        is_same = holder is container and type(stored_key) is type(key) and stored_key == key
        return resolved(value) if is_same else _ABSENT

    def _slot(self, container: Any, key: Any) -> Hashable:
        """Stores to different slots cannot overwrite each other. Any two arrays might overlap."""
        if type(container) is np.ndarray:
            return None
        is_exact = type(key) is str or (self._is_dry and type(key) is int)
        return id(container), key if is_exact else None


def _allocation(array: Any) -> int | None:
    """The identity of the array that owns its memory, or None if something else does."""
    owner = owner_of(array) if type(array) is np.ndarray else None
    return id(owner) if type(owner) is np.ndarray and owner.flags.owndata else None
