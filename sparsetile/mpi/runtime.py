"""Show the interpreter whole matrices and vectors, so that every rank queues the same calls.

It only needs their shapes and types. The target then runs each call on the rank's own part.
"""

import ast
import linecache
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from types import CellType
from typing import Any, NoReturn

import numpy as np

from sparsetile.errors import TilingError
from sparsetile.executors.inspections import InspectionCache
from sparsetile.executors.interrupts import Abort, Interrupts
from sparsetile.executors.mpi.calls import CheckedCall
from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.executors.mpi.loops import NotLocal, local_loop
from sparsetile.executors.mpi.target import Ranks, collectively
from sparsetile.executors.mpi.team import row_bytes
from sparsetile.executors.program import Fault
from sparsetile.kernels import ir
from sparsetile.kernels.chain import Call, Value
from sparsetile.kernels.formats.matrices import DIAGONAL, LOWER, UPPER, Matrix
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.kernels.ir.scalar_types import NAME_OF_DTYPE
from sparsetile.mpi.base import Distributed, is_part
from sparsetile.mpi.matrices import CsrArray, DistributedMatrix
from sparsetile.mpi.vectors import DistributedVector, wrapped
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.cells import contents, fill
from sparsetile.runtime.context import Context
from sparsetile.runtime.memory import LARGEST_UNDONE_BYTES, UserMemory
from sparsetile.runtime.operands import Operands
from sparsetile.runtime.pacing import MOST_CALLS, RUN_AHEAD, Stretch
from sparsetile.runtime.session import Session
from sparsetile.runtime.speculation import Speculation

# In matrix entries for each rank: about a second, after which what the loop prints is shown.
_STRETCH_COST = 2e9
_IN_SCOPE = (
    "on distributed data, write array statements, or loops over rows i that write at i and gather "
    "through `for k in range(A.indptr[i], A.indptr[i + 1])` from arrays that they do not write"
)


class StandIns:
    """Arrays like a whole matrix's indptr, indices and data, but with no memory behind them."""

    def __init__(self) -> None:
        self._of: dict[CsrArray, np.ndarray] = {}
        self._by_base: dict[int, CsrArray] = {}

    def of(self, array: CsrArray) -> np.ndarray:
        if array not in self._of:
            base = np.zeros(1, array.dtype)
            base.flags.writeable = False
            self._of[array] = np.ndarray(array.shape, array.dtype, base, strides=(0,))
            self._by_base[id(base)] = array
        return self._of[array]

    def behind(self, value: Any) -> CsrArray | None:
        """What a stand-in stands for. A view of one is of no use."""
        found = self._by_base.get(id(value.base)) if type(value) is np.ndarray else None
        if found is not None and value is not self._of[found]:
            raise NotTileable(f"it takes a part of the matrix's {found.name}")
        return found

    def removed(self, value: Any) -> Any:
        if type(value) is tuple:
            parts = tuple(map(self.removed, value))
            return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
        found = self.behind(value)
        return value if found is None else found


class RankMemory(UserMemory):
    context: "RankContext"
    is_in_loop = False
    """Whether the statement at hand is a loop, which may need compiling."""

    def outside(self, value: Any) -> Any:
        if isinstance(value, DistributedVector):
            self._await_array(value.local)
            return self.vector(value)  # type: ignore[arg-type]
        if isinstance(value, CsrArray):
            return self.context.stand_ins.of(value)
        if self.context.stand_ins.behind(value) is None and self._may_be_empty_elsewhere(value):
            raise NotTileable("it uses what may be a rank's own part, and some rank has no rows")
        return value

    def change(self, array: np.ndarray, function: Callable[..., Any], *args: Any) -> None:
        distribution = self.context.distribution
        is_like_part = array.shape[:1] == distribution.rows.shape
        if is_like_part and distribution.counts.max() * row_bytes(array) > LARGEST_UNDONE_BYTES:
            self._queue.settle()  # as the rank with the largest part is about to
        super().change(array, function, *args)

    def _may_be_empty_elsewhere(self, value: Any) -> bool:
        """An empty array overlaps nothing, so its rank would run on while the others sync."""
        distribution = self.context.distribution
        if not (distribution.has_empty_rank and type(value) is np.ndarray and value.ndim):
            return False
        # A rank that has all the rows cannot tell an array like its part from one like the whole.
        is_unclear = distribution.counts.max() == distribution.size and not self.is_in_loop
        return is_part(value) or (is_unclear and len(value) in (0, distribution.size))

    def expose(self, vector: Vector) -> np.ndarray:
        raise NotTileable("it keeps a view of a distributed vector, or stores one in a list")

    def known(self, array: Any) -> Vector | None:
        if isinstance(array, DistributedVector):
            return self.vectors.get(id(array))
        return super().known(array)

    def _admit(self, array: Any) -> Vector:
        if (csr_array := self.context.stand_ins.behind(array)) is not None:
            return Vector(Value(array.shape, array.dtype, csr_array), array)  # type: ignore[arg-type]
        if not isinstance(array, DistributedVector):
            if array.ndim and len(array) != self.context.distribution.size:
                raise NotTileable("an array does not have the rows of the distributed matrix")
            return super()._admit(array)
        self.context.check(array)
        self._make_current(array)  # type: ignore[arg-type]
        vector = Vector(Value(array.shape, array.dtype, array), array)  # type: ignore[arg-type]
        self.vectors[id(array)] = vector
        return vector

    def fingerprint(self, array: np.ndarray) -> Hashable:
        found = self.context.stand_ins.behind(array)
        return super().fingerprint(array) if found is None else found

    def _read(self, array: np.ndarray) -> None:
        if self.context.stand_ins.behind(array) is not None:
            raise NotTileable("it reads an array of the distributed matrix")
        super()._read(array)


class RankOperands(Operands):
    context: "RankContext"

    def scipy_matrix(self, matrix: Any, transposed: bool) -> Matrix:
        if not isinstance(matrix, DistributedMatrix):
            raise NotTileable("the matrix is not distributed")
        return self._whole(collectively(matrix.transpose) if transposed else matrix)

    def csr_matrix(self, arrays: tuple[np.ndarray, ...], shape: Any, kept: int) -> Matrix:
        matrix = self._owner(arrays)
        if kept & LOWER and kept & UPPER:
            return replace(self._whole(matrix), skips_diagonal=not kept & DIAGONAL)
        return self._whole(collectively(matrix._part, kept))

    def diagonal(self, arrays: tuple[np.ndarray, ...], rows: int, summed: bool) -> Any:
        self.context.check(matrix := self._owner(arrays))
        return matrix._diagonal(summed)

    def _owner(self, arrays: tuple[np.ndarray, ...]) -> DistributedMatrix:
        found = [self.context.stand_ins.behind(array) for array in arrays]
        matrix = found[0].matrix if found[0] is not None else None
        if matrix is None or found != [matrix.indptr, matrix.indices, matrix.data]:
            raise NotTileable("its indptr, indices and data are not one distributed matrix's")
        return matrix

    def _whole(self, matrix: DistributedMatrix) -> Matrix:
        self.context.check(matrix)
        key = matrix._identity
        return Matrix(matrix.shape, matrix.dtype, matrix.nnz, lambda: (key, key), matrix, _nowhere)


class RankStretch(Stretch):
    """Neither clocks nor what a rank prints have a say, for those differ between ranks."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__(ranks.environment.inspections.pace, ranks.environment.tiling.depth)
        self._ranks = ranks

    def is_full(self, calls: int, speculation: Speculation, is_dry: bool) -> bool:
        queued, halo = self.iterations, self._ranks.halo
        if speculation.has_guesses and queued >= (self.depth or self.ahead):
            return True
        if queued % (halo.depth if halo else self.depth or RUN_AHEAD[1]):
            return calls >= 16 * MOST_CALLS  # else a superstep would be cut short
        return self.cost / self._ranks.team.size >= _STRETCH_COST or calls >= MOST_CALLS


class RankSession(Session):
    has_all_rows = False
    memory_type = RankMemory
    operands_type = RankOperands
    context: "RankContext"
    target: Ranks
    memory: RankMemory

    def begin(self, statement: Any, where: str) -> None:
        super().begin(statement, where)
        self.memory.is_in_loop = isinstance(statement.plain.node, ast.For | ast.While)

    def emit(self, call: Call) -> None:
        rows = self.context.distribution.size
        self.context.files[call.where.rpartition(":")[0]] = self.frame.scope.source.file
        if call.kernel.elementwise and (
            call.size != rows or any(v and isinstance(v.host, CsrArray) for v in call.inputs)
        ):
            raise NotTileable("it does not run over the rows of the distributed matrix")
        try:
            known = _checked(call, rows, self.context.stand_ins.behind)
        except NotLocal as refusal:
            raise Abort(self.context.error_at(call.where, str(refusal))) from None
        super().emit(call)
        self.target.checked[call] = known

    def close(self) -> None:
        super().close()
        for cell in self.variables.cells():
            fill(cell, self.context.stand_ins.removed(contents(cell)))

    def _written_back(self) -> list[Vector]:
        """Whole arrays are gathered one by one, so all ranks must take them in one order."""
        places = {vector: k for k, vector in enumerate(self.memory.vectors.values())}
        return sorted(super()._written_back(), key=lambda vector: places.get(vector, -1))

    def _new_array(self, value: Value) -> DistributedVector:
        distribution = self.context.distribution
        rows = np.empty((len(distribution.rows), *value.shape[1:]), value.dtype)
        return wrapped(rows, distribution)


class RankContext(Context):
    def __post_init__(self) -> None:
        first = next(value for value in self.arguments if isinstance(value, Distributed))
        self.distribution: Distribution = first._distribution
        self.inspections, self.stand_ins = InspectionCache(), StandIns()
        super().__post_init__()
        self.is_tiered = self.is_free = False
        self.files: dict[str, str] = {}
        """The path of each file that has queued a loop, by its name."""
        if self.log is not None and not self.log.dry:
            raise TilingError(
                "a plan cannot time trial runs on distributed arguments",
                "tune a plan of one rank's `A.local[:, A.rows]`, or call mpi.rebalance",
            )

    def run(self, region: int, names: Callable[[], Any]) -> Any:
        with self.distribution.team.together("comes to the end of the loops"):
            try:
                return super().run(region, names)
            except Fault as fault:
                raise self.error_for(fault) from None

    def may_replay(self) -> bool:
        return False

    def open_session(self, cells: list[CellType], interrupts: Interrupts) -> Session:
        ranks = Ranks(self, interrupts, self.distribution)
        session = RankSession(ranks, self.changes, cells, RankStretch(ranks))
        session.sizes.add(self.distribution.size)
        return session

    def steps_into(self, has_product_loop: bool, values: Any) -> bool:
        return False  # what a rank sees of its arguments could differ from the others'

    def checking(self) -> Any:
        return self.distribution.team.together("checks a plan")

    def segments(self, iterations: Any) -> Iterable[Any]:
        return (iterations,)

    def check(self, operand: Any) -> None:
        if not operand._distribution.matches(self.distribution):
            raise NotTileable("its rows are not on the same ranks as those of the first argument")
        if operand.dtype not in NAME_OF_DTYPE:
            raise NotTileable(f"arrays of {operand.dtype} are not supported")

    def error_for(self, fault: Fault) -> Exception:
        """No rank could run the loop as plain Python, to raise the error itself."""
        if fault.kind is ir.Inexact:
            error: Exception = self.error_at(fault.where, fault.message)
        else:
            error = fault.kind(fault.message)
        for note in (f"in the loop at {fault.where}", *getattr(fault, "__notes__", ())):
            error.add_note(note)
        return error

    def error_at(self, where: str, reason: str) -> TilingError:
        name, _, number = where.rpartition(":")
        file, line = self.files.get(name, name), int(number)
        return TilingError(reason, _IN_SCOPE, file, line, linecache.getline(file, line).strip())


Distributed._context_type = RankContext


def _checked(call: Call, rows: int, csr_array_of: Callable[[Any], CsrArray | None]) -> CheckedCall:
    loop = call.kernel.loop
    if call.size > rows:
        raise NotLocal(f"it has more iterations than the matrix's {rows} rows")
    found: dict[int, Any] = {slot: value.host for slot, value in enumerate(call.inputs) if value}
    found |= {slot: csr_array_of(table) for slot, table in call.tables.items()}
    if call.maps is not None:
        if not all(isinstance(source, CsrArray) for source in call.maps.sources.values()):
            raise NotLocal("it follows an index array that is not a distributed matrix's")
        found |= call.maps.sources
    arrays = {slot: array for slot, array in found.items() if isinstance(array, CsrArray)}
    if len({array.matrix for array in arrays.values()}) > 1:
        raise NotLocal("it walks the rows of two matrices, other than for a plain product")
    roles = tuple(arrays[k].name if k in arrays else None for k in range(len(loop.arrays)))
    owners = [matrix.owner for matrix in call.matrices] + [a.matrix for a in arrays.values()]
    return CheckedCall(local_loop(call.kernel, roles, call.size < rows), arrays, owners)


def _nowhere() -> NoReturn:
    raise NotTileable("no rank has the whole matrix")
