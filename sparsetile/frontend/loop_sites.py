"""An explicit loop at run time: look at its operands, find its kernel, and queue a call of it."""

import ast
import functools
from typing import Any, NamedTuple

import numpy as np

from sparsetile.frontend import arrays, loop_kinds
from sparsetile.frontend.elements import ArraySlot
from sparsetile.frontend.expressions import evaluator, iterations_of
from sparsetile.frontend.frame import Frame, Scope
from sparsetile.frontend.loop_compiler import ArrayKind, CompiledLoop, Signature, compile_loop
from sparsetile.frontend.source import Unsupported, names_in
from sparsetile.frontend.terms import Term
from sparsetile.kernels import accesses, ir, maps
from sparsetile.kernels import scalar_types as types
from sparsetile.kernels.chain import Call, Sequence, Value
from sparsetile.kernels.maps import CannotTabulate, Maps
from sparsetile.kernels.patterns import LARGEST_SET
from sparsetile.runtime.operands import Vector, overlap
from sparsetile.runtime.session import UNBOUND, Session
from sparsetile.runtime.signals import Abort, NotTileable, OutOfDate

_SMALL_SHARE = 64
_SHORT_SWEEP = 16
_MOST_SIGNATURES = 64


class Refusal(NamedTuple):
    reason: str
    is_over_elements: bool
    """If not, it may be a loop over time, whose body can still be queued."""


class _Operands(NamedTuple):
    signature: Signature
    arrays: list[Any]
    scalars: list[Any]
    sizes: list[int]


class LoopSite:
    def __init__(self, scope: Scope, node: ast.For) -> None:
        self.scope, self.node, self.where = scope, node, scope.source.place(node)
        hoister = loop_kinds.Hoister(node)
        self.body, self.variable = hoister.body, ast.unparse(node.target)
        self.range = evaluator(scope, node.iter)
        self.operands = [evaluator(scope, operand) for operand in hoister.operands]
        self.fixed = [_root(operand) not in scope.changed_names for operand in hoister.operands]
        self.sweeps = [(evaluator(scope, r), writes) for r, writes in loop_kinds.inner_sweeps(node)]
        self.reductions = loop_kinds.reductions(node)
        self.starts = [evaluator(scope, ast.Name(name)) for name in self.reductions]
        self.temporaries = hoister.assigned - self.reductions.keys() - {self.variable}
        self.is_indirect = loop_kinds.is_indirect(node)
        self.direct = _written_at(self.variable, self.body)
        self.compiled: dict[Signature, CompiledLoop | Unsupported] = {}

    def run(self, frame: Frame) -> Refusal | None:
        session = frame.session
        if self._is_over_time(frame):
            return Refusal("", False)
        for _ in range(2):
            session.where = self.where
            session.temporaries.clear()
            try:
                self._queue(frame)
                return None
            except OutOfDate as refusal:
                reason = str(refusal)
                self.scope.note(frame, self.node, f"ends a tiled stretch: {reason}")
                frame.sync()
            except CannotTabulate as refusal:
                return Refusal(str(refusal), True)
            except Unsupported as found:
                if not self.is_indirect:
                    return Refusal(found.reason, False)
                error = (found.source or self.scope.source).error(
                    found.node, found.reason, found.remedy
                )
                raise _abort(session, error) from None
            except Exception as error:
                return Refusal(str(error), self.is_indirect)
        return Refusal(reason, True)

    def _count(self, frame: Frame, evaluate: Any) -> range:
        found = iterations_of(frame, evaluate(frame))
        if found is None or type(found.items) is not range:
            raise NotTileable("it does not run over a range")
        return found.items

    def _is_over_time(self, frame: Frame) -> bool:
        """Whether an inner loop is the one over the elements."""
        for evaluate, writes_same_places in self.sweeps:
            try:
                inner, outer = (len(self._count(frame, each)) for each in (evaluate, self.range))
            except Exception:
                if writes_same_places:
                    return True
            else:
                if inner > (
                    min(outer, _SHORT_SWEEP) if writes_same_places else max(outer, _SHORT_SWEEP)
                ):
                    return True
        return False

    def _queue(self, frame: Frame) -> None:
        session, cell_of = frame.session, self.scope.cell_of
        try:
            count = self._count(frame, self.range)
            if not count and not self.node.orelse:
                return
            session.read_in_place.clear()
            values = [operand(frame) for operand in self.operands]
            starts = [start(frame) for start in self.starts]
        except OutOfDate:
            raise
        except NotTileable as refusal:
            raise Unsupported(
                self.node, str(refusal), "put it in a variable before the loop"
            ) from None
        if any(type(start) not in arrays.SCALARS for start in starts):
            raise Unsupported(self.node, "it adds to a whole array", "index the array")
        operands = self._classified(session, count, values)
        loop = self._loop_for(operands.signature)
        session.is_pure &= not (loop.assumptions or loop.diagonals)
        call = self._call(session, loop, operands)
        session.emit(call)
        session.sizes.update(value.shape[0] for value in (*call.inputs, *call.outputs) if value)
        for slot, (name, kind) in enumerate(self.reductions.items()):
            fold = functools.partial(_folded, call, slot, kind, loop.term_types[slot])
            frame.set(cell_of[name], session.later(fold, starts[slot]))
        frame.set(cell_of[self.variable], count[-1])
        for name in self.temporaries:
            frame.set(cell_of[name], UNBOUND)
            del frame.cells[cell_of[name]].cell_contents

    def _classified(self, session: Session, count: range, values: list[Any]) -> _Operands:
        low, high = min(count[0], count[-1]), max(count[0], count[-1]) + 1
        if low < 0 or high > LARGEST_SET:
            raise Unsupported(self.node, "its range is negative or too large", "count up from 0")
        is_array = [type(value) in (Vector, np.ndarray) for value in values]
        # The loop runs over the set of the array that it writes at its own index, if it has one.
        lengths = (arrays.shape_of(values[k])[:1] for k in self.direct if is_array[k])
        sizes = [next((n for shape in lengths for n in shape if n >= high), high)]
        described: list[Any] = []
        kinds: list[ArrayKind] = []
        found: list[Any] = []
        scalars: list[Any] = []
        for value, fixed in zip(values, self.fixed, strict=True):
            if type(value) is np.ndarray and not value.ndim:
                value = arrays.eagerly(session, lambda zero_axes: zero_axes[()], value)
            if type(value) in (Vector, np.ndarray):
                slot = next(
                    (k for k, other in enumerate(found) if _same_array(value, other)), len(found)
                )
                if slot == len(found):
                    found.append(value)
                    kinds.append(_kind_of(value, fixed, sizes))
                described.append(ArraySlot(slot))
            elif type(value) in arrays.SCALARS:
                scalars.append(value := session.force(value))
                if type(value) is int and abs(value) >= 2**63:
                    raise CannotTabulate("an integer does not fit 64 bits")
                described.append(ir.Scalar(types.NAME_OF_CLASS[type(value)], len(scalars) - 1))
            else:
                described.append(value if callable(value) and type(value) is not Term else None)
        scalar_types = tuple(types.NAME_OF_CLASS[type(value)] for value in scalars)
        stride = 0 if len(count) == sizes[0] else min(abs(count.step), 2)
        scalars += (low, high, abs(count.step)) if stride else ()
        signature = Signature(tuple(described), tuple(kinds), scalar_types, count.step < 0, stride)
        return _Operands(signature, found, scalars, sizes)

    def _loop_for(self, signature: Signature) -> CompiledLoop:
        found = self.compiled.get(signature)
        if found is None or (isinstance(found, CompiledLoop) and not found.is_current()):
            if len(self.compiled) >= _MOST_SIGNATURES:
                self.compiled.clear()
            try:
                self._check_names()
                found = compile_loop(
                    self.scope.source, self.node, self.body, self.reductions, signature
                )
            except Unsupported as refusal:
                found = Unsupported(refusal.node, refusal.reason, refusal.remedy, refusal.source)
            self.compiled[signature] = found
        if isinstance(found, Unsupported):
            raise Unsupported(found.node, found.reason, found.remedy, found.source)
        return found

    def _check_names(self) -> None:
        node, source = self.node, self.scope.source
        if node.orelse or self.variable in names_in(*node.body, context=ast.Store):
            raise Unsupported(node, "it has an else, or assigns to its own variable", "do without")
        shared = set(source.function.__code__.co_freevars) & self.temporaries
        shared |= names_in(node, context=ast.Store) - self.scope.cell_of.keys()
        for name in sorted(shared | loop_kinds.read_after(source.tree, node, self.temporaries)):
            reason = f"`{name}` is set by the iterations, and used after the loop"
            raise Unsupported(
                node, reason, "store it in an array; or only add to it, or write m = max(m, value)"
            )

    def _call(self, session: Session, loop: CompiledLoop, operands: _Operands) -> Call:
        kernel, uses, size = loop.kernel, loop.kernel.accesses, operands.sizes[0]
        given = list(operands.arrays)

        def hosts(slots: Any) -> tuple[np.ndarray, ...]:
            return tuple(_host(session, given[slot]) for slot in slots)

        for spec in loop.diagonals:
            given += _guarded(
                session, session.operands.diagonal, hosts(spec.slots), size, spec.summed
            )
            if spec.required and not given[-1].all():
                reason = f"row {given[-1].argmin()} has no diagonal entry, so it would use that of the row before"
                raise Unsupported(
                    self.node, reason, "give the variable a value before the inner loop"
                )
        matrices = [
            session.operands.csr_matrix(
                hosts(spec.slots), (size, arrays.shape_of(given[p.array])[0]), spec.kept
            )
            for spec, p in zip(loop.matrices, kernel.loop.products, strict=True)
        ]
        tables = {k: hosts([k])[0] for k, array in enumerate(kernel.loop.arrays) if array.table}
        if any(not table.size for table in tables.values()):
            raise CannotTabulate("an array is empty")
        session.is_pure &= not tables
        found = self._maps(
            session,
            loop,
            operands,
            dict(zip(loop.index_arrays, hosts(loop.index_arrays), strict=True)),
        )

        vectors = {
            slot: given[slot] if type(given[slot]) is Vector else session.vector(given[slot])
            for slot, mode in enumerate(uses.modes)
            if mode
        }
        written = [slot for slot in vectors if uses.modes[slot] & accesses.WRITES]
        for slot in written:
            session.will_write(vectors[slot])
            home = vectors[slot].home
            if home is not None and any(
                overlap(home, read) for read in session.read_in_place.values()
            ):
                raise CannotTabulate(
                    "it reads one element of an array that it writes under another name"
                )
        inputs: list[Value | None] = [None] * len(given)
        outputs = list(inputs)
        for slot, vector in vectors.items():
            inputs[slot] = None if slot in uses.overwritten else vector.value
        for slot in written:
            before = vectors[slot].value
            outputs[slot] = vectors[slot].value = Value(before.shape, before.dtype)

        carries = any(p.array in uses.carried for p in kernel.loop.products) or (
            found and found.carries
        )
        sequence = Sequence.EXCLUSIVE if any(m.written for m in uses.maps) else Sequence.ANY
        if carries:
            sequence = Sequence.BACKWARD if kernel.loop.backward else Sequence.FORWARD
        return Call(
            kernel,
            size,
            inputs,
            outputs,
            operands.scalars,
            matrices,
            self.where,
            tables,
            found,
            sequence,
        )

    def _maps(
        self,
        session: Session,
        loop: CompiledLoop,
        operands: _Operands,
        hosts: dict[int, np.ndarray],
    ) -> Maps | None:
        kernel, context = loop.kernel, session.context
        if not kernel.accesses.maps:
            return None
        prints = map(session.operands.fingerprint, hosts.values())
        scalars = (operands.scalars[slot] for slot in loop.index_scalars)
        sizes = (operands.sizes[m.set] for m in kernel.accesses.maps)
        key = loop.shape_of_maps, operands.sizes[0], *sizes, *scalars, *prints
        if key not in session.operands.maps:
            session.operands.anchors += hosts.values()

            @functools.cache
            def tables() -> maps.Tables:
                context.check_unchanged(hosts.values())
                return maps.tabulate(
                    kernel.loop, kernel.accesses, operands.sizes, hosts, operands.scalars
                )

            facts = session.engine.known_maps(key)
            if facts is None:
                made = _guarded(session, tables)
                entries = max(made.size, *(len(column.targets) for column in made.columns))
                facts = entries, maps.carries(kernel.loop, kernel.accesses, made)
            session.operands.maps[key] = Maps(key, *facts, tables)
        return session.operands.maps[key]


def _abort(session: Session, error: Exception) -> Abort:
    session.settle_guards()  # the plain loop may never get here
    return Abort(error)


def _guarded(session: Session, function: Any, *args: Any) -> Any:
    """Bad indices raise at once, before anything is written."""
    try:
        return function(*args)
    except (IndexError, ValueError) as error:
        error.add_note(f"in the loop at {session.where}")
        raise _abort(session, error) from None


def _host(session: Session, array: Any) -> np.ndarray:
    """The array itself, to be read in place."""
    if type(array) is Vector:
        raise OutOfDate("it takes its indices or coefficients from an array that the tiles compute")
    session.await_effects(array)
    session.operands.watch(array)
    return array


def _root(operand: ast.expr) -> str:
    while isinstance(operand, ast.Subscript):
        operand = operand.value
    return ast.unparse(operand)


def _same_array(first: Any, second: Any) -> bool:
    if first is second or Vector in (type(first), type(second)):
        return first is second
    alike = (first.shape, first.strides, first.dtype) == (
        second.shape,
        second.strides,
        second.dtype,
    )
    return alike and np.may_share_memory(first, second) and first.ctypes.data == second.ctypes.data


def _kind_of(array: Any, fixed: bool, sizes: list[int]) -> ArrayKind:
    length, *row = arrays.shape_of(array)
    dtype = array.value.dtype if type(array) is Vector else array.dtype
    if dtype not in types.NAME_OF_DTYPE:
        raise CannotTabulate(f"arrays of {dtype} are not supported")
    if length not in sizes:
        sizes.append(length)
    described = ir.Array(types.NAME_OF_DTYPE[dtype], tuple(row), sizes.index(length))
    is_fixed = fixed and type(array) is not Vector
    return ArrayKind(described, is_fixed, length * _SMALL_SHARE <= sizes[0], length > sizes[0])


def _written_at(variable: str, body: list[ast.stmt]) -> list[int]:
    """The operands that the body assigns to at the loop's own index."""
    found = []
    for node in (inner for statement in body for inner in ast.walk(statement)):
        match node:
            case ast.Subscript(loop_kinds.Operand() as base, index, ast.Store()):
                first = index.elts[0] if isinstance(index, ast.Tuple) and index.elts else index
                found += [base.number] * (getattr(first, "id", None) == variable)
    return found


def _folded(call: Call, slot: int, kind: str, term_type: str, start: Any) -> Any:
    partials = call.partials[slot]
    total = partials.sum() if kind == "sum" else partials.max() if kind == "max" else partials.min()
    if kind == "sum":
        term_type = types.promoted(term_type, types.NAME_OF_CLASS[type(start)], "int")
    total = (
        total.item() if term_type in types.PYTHON_TYPES else total.astype(types.dtype_of(term_type))
    )
    return start + total if kind == "sum" else (max if kind == "max" else min)(start, total)
