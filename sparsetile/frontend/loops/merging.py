"""Join the partial results of a loop's `accumulators` with the arrays that they belong to."""

import functools
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import arrays
from sparsetile.frontend.loops.accumulators import Accumulator
from sparsetile.kernels.backend.codegen import identity
from sparsetile.kernels.chain import Call, Value
from sparsetile.kernels.ir.index_evaluation import Evaluator
from sparsetile.kernels.ir.refusals import NeedsPython
from sparsetile.runtime.arrays import Vector, overlap
from sparsetile.runtime.session import Session

_JOINS = {"sum": np.add, **dict.fromkeys(("max", "maximum", "fmax"), np.maximum)}
_JOINS |= dict.fromkeys(("min", "minimum", "fmin"), np.minimum)


class Merge:
    """It is made before the loop is queued, and raises unless `finish` will succeed."""

    def __init__(
        self, session: Session, accumulator: Accumulator, array: Any, scalars: list[Any]
    ) -> None:
        self.session, self.accumulator, memory = session, accumulator, session.memory
        self.target: Any = array if type(array) is Vector else memory.known(array) or array
        self.shape = arrays.shape_of(array)
        self.positions = _positions(accumulator, self.shape, scalars)
        self.join = _JOINS[accumulator.kind]
        if type(self.target) is Vector:
            if len(self.shape) > 2:
                raise NeedsPython("an array that it adds to has more than two axes")
            memory.will_queue_write(self.target)
            self.host, self.dtype = self.target.backing, self.target.value.dtype
        else:
            memory.prepare_item(array, ...)
            self.host, self.dtype = array, array.dtype

    def overlaps(self, array: np.ndarray | None) -> bool:
        return self.host is not None and array is not None and overlap(self.host, array)

    def finish(self, call: Call) -> None:
        session, target = self.session, self.target
        index = np.unravel_index(np.unique(self.positions), self.shape)
        if type(target) is not Vector:  # a store that waits for the queue, and so ends no tile
            new = session.later(functools.partial(self._joined, call, index), may_raise=False)
            session.memory.set_item(target, tuple(axis.tolist() for axis in index), new)
            return
        session.memory.reads.is_complete = False
        session.settle()
        totals = np.full(self.shape, self._nothing(call), self._totals(call).dtype)
        totals[index] = self._totals(call)
        operand = Vector(Value(self.shape, totals.dtype, totals), totals)
        name = self._ufunc().__name__
        arrays.assign(session, target, arrays.ufunc(session, name, target, operand))
        # If no other loop reads it, NumPy can keep it from the next break on.
        session.sizes.discard(self.shape[0])

    def _ufunc(self) -> np.ufunc:
        kind = self.accumulator.kind
        return getattr(np, kind) if kind.startswith("f") else self.join

    def _nothing(self, call: Call) -> Any:
        """The total of no terms, which leaves any element as it is."""
        if self.accumulator.kind.startswith("f") and self.dtype.kind == "f":
            return np.nan
        return identity(call.kernel.loop.reductions[self.accumulator.first])

    def _totals(self, call: Call) -> np.ndarray:
        """For each element in turn. Two indices that are written differently may mean one."""
        first, (_, numbers) = self.accumulator.first, np.unique(self.positions, return_inverse=True)
        partials = np.array(call.partials[first : first + len(numbers)])
        start = identity(call.kernel.loop.reductions[first])
        totals = np.full(numbers.max() + 1, start, partials.dtype)
        with np.errstate(all="ignore"):
            self.join.at(totals, numbers, self.join.reduce(partials, 1, partials.dtype))
        totals[totals == start] = self._nothing(call)
        return totals.astype(self.dtype) if self.dtype.kind in "iu" else totals

    def _joined(self, call: Call, index: tuple[np.ndarray, ...]) -> list[Any]:
        with np.errstate(all="ignore"):
            return list(self._ufunc()(self.target[index], self._totals(call)).astype(self.dtype))


def _positions(accumulator: Accumulator, shape: tuple[int, ...], scalars: list[Any]) -> np.ndarray:
    """Where the element of each reduction lies in the flattened array."""
    if accumulator.elements is None:
        return np.arange(np.prod(shape))
    evaluate = Evaluator({}, {}, scalars).evaluate
    lanes = [[*map(evaluate, index)] for index in accumulator.elements]
    indices, lengths = np.array([[part.values for part in row] for row in lanes]), np.array(shape)
    is_valid = all(part.valid for row in lanes for part in row)
    if not (is_valid and ((-lengths <= indices) & (indices < lengths)).all()):
        raise NeedsPython("it adds to an element that is out of bounds")
    return np.ravel_multi_index(tuple(indices.T), shape, "wrap")


def check_apart(session: Session, merges: list[Merge]) -> None:
    """The array must be no other operand of the loop, for it only changes at the end."""
    for number, merge in enumerate(merges):
        others = *session.memory.read_in_place.values(), *(m.host for m in merges[:number])
        if any(map(merge.overlaps, others)):
            raise NeedsPython("it uses an array that it adds to under another name too")
