"""An explicit loop at run time: look at its operands, find its kernel, and queue a call of it."""

import ast
import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from sparsetile.frontend import arrays
from sparsetile.frontend.expressions import evaluator
from sparsetile.frontend.frame import Frame, Scope
from sparsetile.frontend.iterators import iterations_of
from sparsetile.frontend.loops import headers, kinds, reductions
from sparsetile.frontend.loops.compiler import CompiledLoop, Signature, compile_loop
from sparsetile.frontend.loops.hoisting import Hoister, Operand
from sparsetile.frontend.loops.operands import ARRAYS, SMALL_SHARE, Sorting, key_of, sorting_of
from sparsetile.frontend.loops.queueing import abort, call_of
from sparsetile.frontend.loops.rows import CannotLower
from sparsetile.frontend.matrices import is_matrix
from sparsetile.frontend.source import (
    Unsupported,
    contains,
    may_multiply,
    multiplies_matrices,
    names_in,
    root_of,
    subscripts_in,
)
from sparsetile.kernels.chain import Call
from sparsetile.kernels.maps import CannotTabulate
from sparsetile.kernels.patterns import LARGEST_SET
from sparsetile.runtime.session import UNBOUND, fill
from sparsetile.runtime.signals import NotTileable, OutOfDate

_SHORT = 16
_MOST_SIGNATURES = 64


class Refusal(NamedTuple):
    reason: str
    is_over_elements: bool
    """If not, it may be a loop over time, whose body can still be queued."""


class _OverTime(Exception):
    """The loop's steps are whole sweeps."""


def site_of(scope: Scope, node: ast.For | ast.While) -> "LoopSite | None":
    header = headers.counted(node) if isinstance(node, ast.For) else None
    return LoopSite(scope, header) if header and kinds.may_run_over_elements(header.loop) else None


class LoopSite:
    def __init__(self, scope: Scope, header: headers.Counted) -> None:
        node = header.loop
        self.scope, self.node, self.where = scope, node, scope.source.place(node)
        hoister = Hoister(node)
        self.body, self.variable = hoister.body, ast.unparse(node.target)
        self.count = _counter(scope, header)
        self.operands = [evaluator(scope, operand) for operand in hoister.operands]
        self.fixed = [root_of(operand) not in scope.changed_names for operand in hoister.operands]
        self.direct = _written_at(self.variable, self.body)
        self.sweeps = [
            (sweep, _counter(scope, inner))
            for sweep in kinds.sweeps_in(node)
            if (inner := headers.counted(sweep.loop))
        ]
        self.reductions = reductions.reductions(node.body)
        self.starts = [evaluator(scope, ast.Name(name)) for name in self.reductions]
        assigned = {name for name in hoister.assigned if not headers.is_private(name)}
        self.temporaries = assigned - self.reductions.keys() - {self.variable}
        self.is_indirect = kinds.is_indirect(node)
        if self.is_indirect:
            stores = (s for s in subscripts_in(node) if isinstance(s.ctx, ast.Store))
            scope.set_names |= {root_of(s) for s in stores if isinstance(s.value, ast.Name)}
        self.is_nest = any(contains(statement, ast.For) for statement in node.body)
        self.is_simple = not (self.is_nest or may_multiply(node))
        self.has_moving_range = bool(names_in(node.iter) & scope.rebound_names)
        self.compiled: dict[Signature, CompiledLoop | Unsupported] = {}
        self.met: dict[Hashable, tuple[Sorting, CompiledLoop]] = {}

    def run(self, frame: Frame) -> Refusal | None:
        session = frame.session
        for _ in range(2):
            session.where = self.where
            session.temporaries.clear()
            try:
                self._queue(frame)
                return None
            except _OverTime as refusal:
                return Refusal(str(refusal), False)
            except OutOfDate as refusal:
                reason = str(refusal)
                self.scope.note(frame, self.node, f"ends a tiled stretch: {reason}")
                frame.sync()
            except CannotTabulate as refusal:
                return Refusal(str(refusal), True)
            except CannotLower as refusal:
                return self._refuse(frame, Unsupported(self.node, refusal.reason, refusal.remedy))
            except Unsupported as found:
                return self._refuse(frame, found)
            except Exception as error:
                return Refusal(str(error), self.is_indirect)
        return Refusal(reason, True)

    def _refuse(self, frame: Frame, found: Unsupported) -> Refusal:
        """As plain Python, a loop over a sparse structure would be too slow to be meant."""
        if self._has_long_steps(frame):
            return Refusal(found.reason, False)
        if not self.is_indirect:
            return Refusal(found.reason, self.is_simple and len(self.count(frame)) > SMALL_SHARE)
        error = (found.source or self.scope.source).error(found.node, found.reason, found.remedy)
        raise abort(frame.session, error) from None

    def _has_long_steps(self, frame: Frame) -> bool:
        """Whether it computes with whole vectors, or is a short series of products."""
        for part in kinds.used_whole(self.node):
            with contextlib.suppress(Exception):
                value = evaluator(self.scope, part)(frame)
                if is_matrix(value) or (
                    type(value) in ARRAYS and arrays.shape_of(value)[0] > _SHORT
                ):
                    return True
        is_short = multiplies_matrices(self.node) and not self.is_nest
        return is_short and len(self.count(frame)) <= _SHORT

    def _check_sweeps(self, frame: Frame, outer: int) -> None:
        """Give way if an inner loop is the one over the elements."""
        for sweep, count in self.sweeps:
            try:
                inner = len(count(frame))
            except Exception:
                inner = LARGEST_SET * sweep.overwrites
            longest = max(outer, _SHORT) * (1 if sweep.feeds_back else _SHORT)
            if inner > (min(outer, _SHORT) if sweep.overwrites else longest):
                raise _OverTime

    def _queue(self, frame: Frame) -> None:
        session = frame.session
        try:
            count = self.count(frame)
        except OutOfDate:
            raise
        except NotTileable:
            count = None
        self._check_sweeps(frame, len(count or ()))
        if count is None:
            raise _OverTime("it runs over neither a range nor NumPy arrays of one length")
        if not count and not self.node.orelse:
            return
        if not count or min(count[0], count[-1]) < 0 or max(count[0], count[-1]) >= LARGEST_SET:
            raise CannotLower("its range is negative or too large", "count up from 0")
        session.read_in_place.clear()
        try:
            values = [operand(frame) for operand in self.operands]
            starts = [start(frame) for start in self.starts]
        except OutOfDate:
            raise
        except NotTileable as refusal:
            raise CannotLower(str(refusal), "put it in a variable before the loop") from None
        key = key_of(session, count, values)
        sorting, loop = self.met.get(key) or self._meet(key, count, values)
        if loop.assumptions and not loop.is_current():
            sorting, loop = self._meet(key, count, values)
        if any(type(start) not in arrays.SCALARS for start in starts):
            raise CannotLower("it adds to a whole array", "index the array")
        if loop.assumptions:
            frame.reads.conditions.add(loop.is_current)
        call = call_of(session, loop, sorting.operands(values, count))
        session.emit(call)
        session.sizes.update([value.shape[0] for value in (*call.inputs, *call.outputs) if value])
        self._set_variables(frame, call, loop, starts, count[-1])

    def _meet(self, key: Hashable, count: range, values: list[Any]) -> tuple[Sorting, CompiledLoop]:
        self._check_steps(len(count), values)
        sorting = sorting_of(key, values, self.fixed, self.direct)
        # Each run costs as much as one over the whole set, and each new range an inspection.
        whole = max(sorting.sizes) if len(count) <= SMALL_SHARE else sorting.sizes[0]
        if self.has_moving_range and len(count) * SMALL_SHARE < whole:
            raise CannotTabulate("it visits only a few elements at a time")
        if len(self.met) >= _MOST_SIGNATURES:
            self.met.clear()
        found = self.met[key] = sorting, self._loop_for(sorting.signature)
        return found

    def _check_steps(self, count: int, values: list[Any]) -> None:
        """Give way if each of a few steps, such as colours, has a loop over long arrays."""
        if self.is_nest and count <= _SHORT:
            lengths = [
                arrays.shape_of(v)[0] for v in values if type(v) in ARRAYS and arrays.shape_of(v)
            ]
            if sum(length > _SHORT * _SHORT for length in lengths) > 1 and not self.direct:
                raise _OverTime

    def _set_variables(
        self, frame: Frame, call: Call, loop: CompiledLoop, starts: list[Any], last: int
    ) -> None:
        cell_of = self.scope.cell_of
        for slot, (name, kind) in enumerate(self.reductions.items()):
            fold = functools.partial(_folded, call, slot, kind, loop.term_types[slot])
            frame.set(cell_of[name], frame.session.later(fold, starts[slot]))
        if self.variable in cell_of:
            frame.set(cell_of[self.variable], last)
        for name in self.temporaries:
            frame.set_cells.add(cell_of[name])
            fill(frame.cells[cell_of[name]], UNBOUND)

    def _loop_for(self, signature: Signature) -> CompiledLoop:
        found = self.compiled.get(signature)
        if found is None or (isinstance(found, CompiledLoop) and not found.is_current()):
            if len(self.compiled) >= _MOST_SIGNATURES:
                self.compiled.clear()
            try:
                self._check_names()
                source = self.scope.source
                found = compile_loop(source, self.node, self.body, self.reductions, signature)
            except Unsupported as refusal:
                found = refusal.again()
            self.compiled[signature] = found
        if isinstance(found, Unsupported):
            raise found.again()
        return found

    def _check_names(self) -> None:
        node, source = self.node, self.scope.source
        if node.orelse or self.variable in names_in(*node.body, context=ast.Store):
            raise Unsupported(node, "it has an else, or assigns to its own variable", "do without")
        code = source.function.__code__
        shared = {*code.co_freevars, *self.scope.captured_names} & self.temporaries
        shared |= {*self.temporaries, *self.reductions} - self.scope.cell_of.keys()
        shared |= {self.variable} & self.scope.global_names
        for name in sorted(shared | kinds.read_after(source.tree, node, self.temporaries)):
            reason = f"`{name}` is set by the iterations, and used after the loop"
            remedy = "store it in an array; or only add to it, or write m = max(m, value)"
            raise Unsupported(node, reason, remedy)


def _counter(scope: Scope, header: headers.Counted) -> Callable[[Frame], range]:
    counted = evaluator(scope, header.loop.iter)
    sequences = [evaluator(scope, sequence) for sequence in header.sequences]
    callees = [(evaluator(scope, name), function) for name, function in header.built_ins]

    def count_range(frame: Frame) -> range:
        found = iterations_of(frame, counted(frame))
        if found is None or type(found.items) is not range:
            raise NotTileable("it does not run over a range")
        return found.items

    def count_items(frame: Frame) -> range:
        values = [sequence(frame) for sequence in sequences]
        if any(type(value) not in ARRAYS for value in values):
            raise NotTileable("it does not run over arrays")
        lengths = {arrays.shape_of(value)[0] for value in values}
        if len(lengths) > 1 or any(callee(frame) is not meant for callee, meant in callees):
            raise NotTileable("it does not run over arrays of one length")
        return range(*lengths)[:: -1 if header.is_reversed else 1]

    return count_items if sequences else count_range


def _written_at(variable: str, body: list[ast.stmt]) -> list[int]:
    """The operands that the body assigns to at the loop's own index."""
    found = []
    for node in subscripts_in(*body):
        match node:
            case ast.Subscript(Operand() as base, index, ast.Store()):
                first = index.elts[0] if isinstance(index, ast.Tuple) and index.elts else index
                found += [base.number] * (getattr(first, "id", None) == variable)
    return found


def _folded(call: Call, slot: int, kind: str, term_type: str, start: Any) -> Any:
    return reductions.result(call.partials[slot], kind, term_type, start)
