"""The calling convention: what Python and machine code hand each other, as 64-bit *words*.

Whoever writes a word and whoever reads it both take its place from this module.

A *kernel* is `run(words, first, last, scratch)`. It does batches `first` to `last` of its set, and
finds its `Arguments` at the address `words`. A *product* is `run(matrix, x, sums, turn)`. It writes
the row sums of one batch, for the `MatrixRecord` at the address `matrix`. `turn` is the batch, or
its complement if the batches are run backward.

A *job* is one array of words, which the workers run:

    header       `HEADER` words
    passes       a `PassRecord` each
    steps        a `StepRecord` each
    operations   for each, the offset of its kernel's address, which the kernel's arguments follow
    kernels      those addresses and arguments
    states       for each pass, the progress of its tiles

An *offset* counts words from the start of the job. A record holds only integers and addresses.
"""

import itertools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from numba import types
from numba.extending import intrinsic

from sparsetile.kernels import ir
from sparsetile.kernels.ir.accesses import READ, Accesses

PASSES, THREADS, STEPS, OPERATIONS, BATCHES, SCRATCH, SCRATCH_BYTES, TRACE = range(8)
"""A job's header: two counts, two offsets, the address of each block's first batch, the address of
the scratch memory and its bytes a thread, and the address of the trace or 0."""
FAULT, CULPRIT, STOP, SPINS, STOPPABLE = range(8, 13)
"""Its next cache line changes during the run: the first error code, the operation that gave it,
and a request to stop. Loops that might never end heed that, and so do the first `STOPPABLE` passes,
between tasks. `SPINS` is how often an idle thread looks for a task before it yields its CPU."""
DAMAGED, INTERRUPTED, EXITED = -1, -2, -3
"""As the `FAULT`: a product in place has met a bad offset or index; a pass has heeded `STOP`;
exit 0 of the formulas holds. Their other exits count down from there."""
HEADER, STATE_STRIDE = 16, 8
"""The state of a pass counts finished tiles, then for each tile twice its finished tasks, plus one
while a thread holds it. These counters are `STATE_STRIDE` words, a cache line, apart."""
ERROR_CODE, STOP_ADDRESS = range(2)
"""A thread's scratch memory starts with 0 or 1 + the number of an error in `ir.Loop.errors`, and
the address of the job's `STOP`."""
SCRATCH_HEADER, SCRATCH_SLACK = 64, 768
"""In bytes: where the row sums of a batch start, and how far each product may overrun its own."""

_TWO_REALS, _TWO_WORDS = struct.Struct("dd"), struct.Struct("qq")


class PassRecord(NamedTuple):
    """The address of a `ScheduleRecord`, the offset of the state, and the first row of trace."""

    schedule: int
    state: int
    first_task: int
    first_step: int


class StepRecord(NamedTuple):
    """A range of the job's operations, and whether they go through their blocks backward."""

    first_operation: int
    end_operation: int
    backward: int


class ScheduleRecord(NamedTuple):
    """The numbers of tiles, cache domains and gangs, then the addresses of `Schedule`'s arrays."""

    tiles: int
    domains: int
    gangs: int
    tile_tasks: int
    task_tile: int
    task_step: int
    task_ranges: int
    ranges: int
    task_waits: int
    waits: int
    affinity: int
    domain: int
    gang: int


class MatrixRecord(NamedTuple):
    """The addresses of a product and of the packed values, and those of an `OwnGroup` or zeros.

    The addresses of the format's own arrays follow the record.
    """

    code: int
    values: int
    group_starts: int = 0
    group_columns: int = 0
    group_values: int = 0


class InPlaceRecord(NamedTuple):
    """Stands for a `MatrixRecord` where a product reads the user's own arrays.

    The addresses are those of the product, the matrix's arrays, its rows' batches and the job.
    `entries` counts values, blocks or diagonals, which are `height` by `width`. `is_checked` is 1
    if an earlier step has followed all the indices.
    """

    code: int
    values: int
    first: int
    second: int
    batch_starts: int
    job: int
    is_checked: int
    rows: int
    columns: int
    entries: int
    height: int
    width: int


class ScatterRecord(NamedTuple):
    """The addresses that a kernel needs for `sums = matrix @ x`, where the matrix scatters."""

    matrix: int
    x: int
    sums: int


class GatherRecord(NamedTuple):
    """The arguments of a transfer: row r of `target` becomes row `indices[r]` of `source`.

    All are addresses but `width`, the units in a row. If `indices` is 0, the rows keep their order.
    A transfer that scatters has the indices on the side of its target.
    """

    batch_starts: int
    indices: int
    source: int
    target: int
    width: int


class FormulaRecord(NamedTuple):
    """An operation of `kernels.formulas`, and the places of its result and operands.

    They count words from the evaluator's arguments. A total has the place of the address of its
    partials, then the bytes of one. An exit has the place of its test, then its own number.
    """

    operation: int
    target: int
    first: int
    second: int


@intrinsic
def record_at(_: Any, address: Any, number: Any, kind: Any) -> Any:
    """In compiled code: record `number` of an array of records of the class `kind`."""
    count = len(kind.instance_class._fields)
    result = types.NamedUniTuple(types.int64, count, kind.instance_class)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        records = builder.inttoptr(args[0], context.get_value_type(result).as_pointer())
        return builder.load(builder.gep(records, [args[1]]))

    return result(types.int64, types.int64, kind), emit


class Arguments:
    """Which word of a loop's kernel holds each argument. Lists follow the loop's own numbering."""

    def __init__(self, loop: ir.Loop, uses: Accesses) -> None:
        words = itertools.count()
        self.batch_starts, self.order = next(words), next(words)
        """The addresses of these two arrays of the loop's `Numbering`."""
        self.arrays = [next(words) for _ in loop.arrays]
        self.lengths = {slot: next(words) for slot, array in enumerate(loop.arrays) if array.table}
        self.scalars = [(next(words), next(words)) for _ in loop.scalars]
        """Two words each: see `scalar_words`."""
        self.matrices = [next(words) for _ in loop.products]
        """The address of each product's `MatrixRecord`."""
        self.operands = [next(words) for _ in loop.products]
        """The address of what each product reads: its array, or an outbox."""
        read = (slot for slot, mode in enumerate(uses.modes) if mode == READ and loop.products)
        self.verdicts = {slot: next(words) for slot in read}
        """Beside a product, for each array that is only read: an address for `uniform.row_mask`."""
        self.nests = {level: (next(words), next(words)) for level in uses.nests}
        """For each inner loop that the inspector lists, the addresses of its starts and counts."""
        self.maps = [next(words) for _ in uses.maps]
        self.partials = [next(words) for _ in loop.reductions]
        """For each reduction, the address of an array that takes one result a batch."""
        self.size = next(words)


def scalar_words(kinds: Sequence[str], scalars: Sequence[Any]) -> list[int]:
    """Two words for each scalar, by the kind of its dtype: an integer and 0, or two doubles."""
    words: list[int] = []
    for slot, scalar in enumerate(scalars):
        if kinds[slot] in "fc":
            words += _TWO_WORDS.unpack(_TWO_REALS.pack(scalar.real, scalar.imag))
        else:
            words += (int(scalar) + 2**63) % 2**64 - 2**63, 0
    return words


def real_words(reals: Sequence[float]) -> list[int]:
    return [*struct.unpack(f"{len(reals)}q", struct.pack(f"{len(reals)}d", *reals))]
