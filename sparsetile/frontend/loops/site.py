"""An explicit loop at run time: look at its operands, find its kernel, and queue a call of it."""

import ast
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from sparsetile.frontend.interpreter import arrays
from sparsetile.frontend.interpreter.callees import Split
from sparsetile.frontend.interpreter.expressions import evaluator
from sparsetile.frontend.interpreter.frame import SELDOM, Frame, Scope
from sparsetile.frontend.interpreter.iterators import iterations_of
from sparsetile.frontend.interpreter.matrices import is_matrix
from sparsetile.frontend.loops import headers, inputs, kinds, reductions, tallies
from sparsetile.frontend.loops.compiler import CompiledLoop, Signature, compile_loop
from sparsetile.frontend.loops.hoisting import Hoister, Operand
from sparsetile.frontend.loops.operands import SMALL_SHARE, Sorting, key_of, length_of, sorting_of
from sparsetile.frontend.loops.queueing import abort, queue
from sparsetile.frontend.loops.rows import CannotLower
from sparsetile.frontend.loops.updates import Updates
from sparsetile.frontend.source import (
    contains,
    may_multiply,
    multiplies_matrices,
    names_in,
    root_of,
    subscripts_in,
)
from sparsetile.kernels.chain import Call
from sparsetile.kernels.formats.validation import LARGEST_SET
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable, OutOfDate
from sparsetile.kernels.support.bounded import BoundedCache
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.cells import UNBOUND, contents, fill

_SHORT, _LONG = 16, 4096
_MOST_SIGNATURES = 64


class Refusal(NamedTuple):
    reason: str
    is_over_elements: bool
    """If not, it may be a loop over time, whose body can still be queued."""
    bug: Exception | None = None


class _OverTime(NotTileable):
    """The loop's steps are whole sweeps."""


def site_of(scope: Scope, node: ast.For | ast.While) -> "LoopSite | None":
    header = headers.counted(node) if isinstance(node, ast.For) else None
    return LoopSite(scope, header) if header and kinds.may_run_over_elements(header.loop) else None


class LoopSite:
    """One `for` statement that may be an explicit loop, with the kernels compiled for it so far."""

    def __init__(self, scope: Scope, header: headers.Counted) -> None:
        node = header.loop
        self.scope, self.node, self.where = scope, node, scope.source.place(node)
        hoister = Hoister(node.body, names_in(node.target, *node.body, context=ast.Store))
        self.body, self.variable = hoister.body, ast.unparse(node.target)
        self.count = _counter(scope, header)
        self.operands = inputs.inputs_of(scope, hoister)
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
        self.temporaries = assigned - {*self.reductions} - {self.variable}
        self.cells = {scope.cell_of[name]: name for name in assigned & scope.cell_of.keys()}
        self.is_indirect = kinds.is_indirect(node)
        if self.is_indirect:
            stores = (s for s in subscripts_in(node) if isinstance(s.ctx, ast.Store))
            scope.set_names |= {root_of(s) for s in stores if isinstance(s.value, ast.Name)}
        updated = (getattr(s.target, "id", "") for s in node.body if isinstance(s, ast.AugAssign))
        self.updated_cells = [scope.cell_of[name] for name in updated if name in scope.cell_of]
        self.only_calls = not kinds.indexes_by_variable(node)
        self.is_nest = any(contains(statement, ast.For) for statement in node.body)
        self.is_simple = not (self.is_nest or may_multiply(node))
        self.has_moving_range = bool(names_in(node.iter) & scope.rebound_names)
        self.compiled = BoundedCache[Signature, CompiledLoop | CannotLower](_MOST_SIGNATURES)
        self.prepared = BoundedCache[Hashable, tuple[Sorting, CompiledLoop]](_MOST_SIGNATURES)
        self.updates = updates = Updates(scope, header)
        self.in_place = functools.cache(lambda names: LoopSite(scope, updates.rewritten(names)))

    def run(self, frame: Frame) -> Refusal | None:
        try:
            with frame.memory.memmaps.as_arrays():
                return self._run(frame)
        except Split:
            raise
        except Exception as error:
            return Refusal("", True, error)

    def _run(self, frame: Frame) -> Refusal | None:
        for _ in range(2):
            try:
                self._queue(frame)
                return None
            except _OverTime as refusal:
                return Refusal(str(refusal), False)
            except OutOfDate as refusal:
                reason = str(refusal)
                frame.graph_break(self.node, "ends a tiled stretch", reason, SELDOM)
            except NeedsPython as refusal:
                return Refusal(str(refusal), not self._has_long_steps(frame))
            except CannotLower as refusal:
                return self._refuse(frame, refusal)
            except NotTileable as refusal:
                if isinstance(refusal, Split) and refusal.node in ast.walk(self.node.iter):
                    raise
                return Refusal(str(refusal), self.is_indirect)
        return Refusal(reason, True)

    def _refuse(self, frame: Frame, found: CannotLower) -> Refusal:
        """Leave it to plain Python; but raise if it reads indices, for that would be too slow."""
        if self.only_calls or self._has_long_steps(frame):
            return Refusal(found.reason, False)
        if not self.is_indirect:
            return Refusal(found.reason, self.is_simple and len(self.count(frame)) > SMALL_SHARE)
        if frame.is_foreign and frame.session.has_all_rows:
            return Refusal(found.reason, True)
        source, node = found.source or self.scope.source, found.node or self.node
        raise abort(frame.session, source.error(node, found.reason, found.remedy)) from None

    def _has_long_steps(self, frame: Frame) -> bool:
        """Whether it computes with whole vectors, or is a short series of products."""
        for part in kinds.used_whole(self.node):
            try:
                value = evaluator(self.scope, part)(frame)
            except NotTileable:
                continue
            if is_matrix(value) or length_of(value) > _SHORT:
                return True
        is_short = multiplies_matrices(self.node) and not self.is_nest
        return is_short and len(self.count(frame)) <= _SHORT

    def _check_sweeps(self, frame: Frame, outer: int) -> None:
        """Treat it as a loop over time if an inner loop is the one over the elements."""
        for sweep, count in self.sweeps:
            try:
                inner = len(count(frame))
            except NotTileable:
                inner = LARGEST_SET * sweep.overwrites
            longest = max(outer, _SHORT) * (1 if sweep.feeds_back else _SHORT)
            if inner > (min(outer, _SHORT) if sweep.overwrites else longest):
                raise _OverTime

    def _queue(self, frame: Frame) -> None:
        for value in (contents(frame.cells[cell]) for cell in self.updated_cells):
            if (
                type(value) is Vector
                and len(value.value.shape) == 1
                and value.value.shape[0] > _LONG
            ):
                raise _OverTime  # as in Gram-Schmidt, each step updates a whole vector
        try:
            count = self.count(frame)
        except (OutOfDate, Split):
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
        frame.memory.read_in_place.clear()
        with self.updates.arrays(frame) as names:
            (self.in_place(names) if names else self)._queue_over(frame, count)

    def _queue_over(self, frame: Frame, count: range) -> None:
        session = frame.session
        cells = {id(frame.cells[cell]): name for cell, name in self.cells.items()}
        values, roots = inputs.evaluated(frame, self.operands, cells)
        key = key_of(session, count, values)
        sorting, loop = self.prepared.get(key) or self._prepare(key, count, values, roots)
        if loop.conditions and not loop.is_current():
            sorting, loop = self._prepare(key, count, values, roots)
        starts = [start(frame) for start in self.starts]
        if any(type(start) not in arrays.SCALARS for start in starts):
            raise CannotLower("it adds to a whole array", "index the array")
        if loop.conditions:
            frame.memory.reads.conditions.add(loop.is_current)
        call, merges = queue(session, loop, sorting.operands(values, count))
        session.sizes.update([value.shape[0] for value in (*call.inputs, *call.outputs) if value])
        self._set_variables(frame, call, loop, starts, count[-1])
        for merge in merges:
            merge.finish(call)

    def _prepare(
        self, key: Hashable, count: range, values: list[Any], roots: list[str]
    ) -> tuple[Sorting, CompiledLoop]:
        self._check_steps(len(count), values)
        if any(
            isinstance(v, inputs.Helper) and v.form.captured & {*self.reductions} for v in values
        ):
            raise CannotLower("a function reads a variable that the loop adds to", "pass it a copy")
        fixed = self.fixed + [root not in self.scope.changed_names for root in roots]
        sorting = sorting_of(key, values, fixed, self.direct)
        # Each run costs as much as one over the whole set, and each new range an inspection.
        whole = max(sorting.sizes) if len(count) <= SMALL_SHARE else sorting.sizes[0]
        if self.has_moving_range and len(count) * SMALL_SHARE < whole:
            raise NeedsPython("it visits only a few elements at a time")
        loop = self._loop_for(sorting.signature)
        if self.only_calls and loop.has_sweep:
            raise _OverTime
        found = self.prepared[key] = sorting, loop
        return found

    def _check_steps(self, count: int, values: list[Any]) -> None:
        """Treat it as a loop over time if each of a few steps, such as colours, is a long loop."""
        long_arrays = sum(length_of(value) > _SHORT * _SHORT for value in values)
        if self.is_nest and count <= _SHORT and long_arrays > 1 and not self.direct:
            raise _OverTime

    def _set_variables(
        self, frame: Frame, call: Call, loop: CompiledLoop, starts: list[Any], last: int
    ) -> None:
        cell_of = self.scope.cell_of
        for (name, slots), start in zip(loop.tallies.items(), starts, strict=True):
            fold = functools.partial(tallies.result, call, slots)
            frame.set(cell_of[name], frame.session.later(fold, start))
        if self.variable in cell_of:
            frame.set(cell_of[self.variable], last)
        for name in self.temporaries:
            frame.set_cells.add(cell_of[name])
            fill(frame.cells[cell_of[name]], UNBOUND)

    def _loop_for(self, signature: Signature) -> CompiledLoop:
        found = self.compiled.get(signature)
        if found is None or (isinstance(found, CompiledLoop) and not found.is_current()):
            try:
                self._check_names()
                source = self.scope.source
                found = compile_loop(source, self.node, self.body, self.reductions, signature)
            except CannotLower as refusal:
                found = refusal.again()
            self.compiled[signature] = found
        if isinstance(found, CannotLower):
            raise found.again()
        return found

    def _check_names(self) -> None:
        node, source = self.node, self.scope.source
        if node.orelse or self.variable in names_in(*node.body, context=ast.Store):
            raise CannotLower("it has an else, or assigns to its own variable", "do without")
        code = source.function.__code__
        shared = {
            *code.co_freevars,
            *kinds.captured_elsewhere(source.tree, node),
        } & self.temporaries
        shared |= {*self.temporaries, *self.reductions} - self.scope.cell_of.keys()
        shared |= {self.variable} & source.global_names
        for name in sorted(shared | kinds.read_after(source.tree, node, self.temporaries)):
            reason = f"`{name}` is set by the iterations, and used after the loop"
            remedy = "store it in an array; or only add to it, or write m = max(m, value)"
            raise CannotLower(reason, remedy)


def _counter(scope: Scope, header: headers.Counted) -> Callable[[Frame], range]:
    counted = evaluator(scope, header.loop.iter)
    sequences = [evaluator(scope, sequence) for sequence in header.sequences]
    callees = [(evaluator(scope, name), function) for name, function in header.built_ins]

    def count_range(frame: Frame) -> range:
        found = iterations_of(counted(frame))
        if found is None or type(found.items) is not range:
            raise NotTileable("it does not run over a range")
        return found.items

    def count_items(frame: Frame) -> range:
        lengths = {length_of(sequence(frame)) for sequence in sequences}
        if min(lengths) < 0:
            raise NotTileable("it does not run over arrays")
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
