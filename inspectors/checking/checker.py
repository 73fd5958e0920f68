"""An independent proof that a schedule keeps every dependence of its chain.

It shares nothing with tile growth, and never looks at the sharing graph, at what that was made
from, or at how steps were fused. It replays the operations in program order, from the indices that
the kernels really use.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsetile.inspectors.checking.footprints import GROUP, OWN, Footprints, carried_arrays
from sparsetile.inspectors.checking.scalars import scalar_faults
from sparsetile.inspectors.distributed.phases import Split
from sparsetile.inspectors.inspection import Inspection, storage_key
from sparsetile.inspectors.tiling.schedule import Schedule
from sparsetile.inspectors.tiling.scheduler import Pass
from sparsetile.inspectors.tiling.steps import Operation, Step
from sparsetile.kernels.chain import Call, IterationOrder
from sparsetile.kernels.formats.patterns import concatenated_ranges

_NEVER = -1


class ScheduleError(AssertionError):
    pass


@dataclass(frozen=True, eq=False)
class _Access:
    """In an operation, each of `blocks` touches a buffer in the matching one of `owners`."""

    operation: int
    step: int
    iteration_order: IterationOrder
    where: str
    blocks: np.ndarray
    owners: np.ndarray
    writes: bool
    is_own: bool

    def only(self, kept: np.ndarray) -> "_Access":
        return replace(self, blocks=self.blocks[kept], owners=self.owners[kept])


class _Timetable:
    """For each step and block: its pass or `_NEVER`, its task there, and its turn in that task."""

    def __init__(self, passes: list[Pass], steps: list[Step], blocks: int, threads: int) -> None:
        self.schedules = [each.schedule for each in passes]
        self.runs, self.task, self.turn = np.zeros((3, len(steps), blocks), np.int64)
        self.pass_of = np.full_like(self.runs, _NEVER)
        for number, each in enumerate(passes):
            self._enter(number, each, steps)
        self._done_before = [_done_before(schedule) for schedule in self.schedules]
        # A lone thread takes the tiles in order, unless it is told to prefer some.
        self._in_order = [threads == 1 and len(set(s.affinity)) == 1 for s in self.schedules]

    def _enter(self, number: int, each: Pass, steps: list[Step]) -> None:
        schedule, clock = each.schedule, 0
        existing = range(max(0, each.first_step), min(len(steps), each.first_step + each.steps))
        for task, step in enumerate((each.first_step + schedule.task_step).tolist()):
            own = schedule.ranges[schedule.task_ranges[task] : schedule.task_ranges[task + 1]]
            for first, last in own.tolist():
                if not (0 <= first < last <= self.runs.shape[1] and step in existing):
                    raise ScheduleError(f"task {task} runs blocks or a step that do not exist")
                turns = clock + np.arange(last - first)
                backward = steps[step].iteration_order == IterationOrder.BACKWARD
                self.turn[step, first:last] = turns[::-1] if backward else turns
                self.runs[step, first:last] += 1
                self.task[step, first:last], self.pass_of[step, first:last] = task, number
                clock += last - first

    def check_runs(self, fewest: int) -> None:
        if (wrong := (self.runs < fewest) | (self.runs > 1)).any():
            step, block = np.argwhere(wrong)[0]
            raise ScheduleError(f"step {step} runs {self.runs[step, block]} times on block {block}")

    def precedes(self, first: _Access, a: np.ndarray, second: _Access, b: np.ndarray) -> np.ndarray:
        """Whether each block of `a` surely ends `first` before its match starts `second`."""
        early_pass, late_pass = self.pass_of[first.step, a], self.pass_of[second.step, b]
        lead = self.turn[second.step, b] - self.turn[first.step, a]
        in_turn = (lead > 0) | ((lead == 0) & (first.operation <= second.operation))
        result = early_pass < late_pass  # all threads meet at the end of a pass
        for number in np.unique(early_pass[early_pass == late_pass]):
            both = (early_pass == number) & (late_pass == number)
            early, late = self.task[first.step, a[both]], self.task[second.step, b[both]]
            done = self._done_before[number][late, self.schedules[number].task_tile[early]]
            waited = early < late if self._in_order[number] else done >= early
            result[both] = np.where(early == late, in_turn[both], waited)
        return result


class Checker:
    def __init__(self, inspection: Inspection) -> None:
        self.inspection, self.blocking = inspection, inspection.blocking
        self.footprints = Footprints(inspection)
        self._ordered: set[Hashable] = set()

    def check_passes(self, passes: list[Pass], steps: list[Step]) -> None:
        done = 0
        for schedule, first, count in passes:
            if first != done:
                raise ScheduleError(f"a pass starts at step {first}, in place of step {done}")
            self.check(schedule, steps[first : (done := first + count)])
        if done != len(steps):
            raise ScheduleError(f"no pass runs step {done}")
        if fault := next(scalar_faults(passes, steps), None):
            raise ScheduleError(fault)
        self.check_outboxes_keep_their_parts(steps)

    def check_outboxes_keep_their_parts(self, steps: list[Step]) -> None:
        """Footprints count a part as its batch's own, which holds for one pattern only."""
        patterns: dict[int, Hashable] = {}
        for _, operation in _operations(steps):
            if operation.scattered:
                pattern, outbox = operation.scattered[0].pattern_key, operation.slots[1]
                if patterns.setdefault(outbox, pattern) != pattern:
                    raise ScheduleError(f"two patterns scatter into buffer {outbox}")

    def check(self, schedule: Schedule, steps: list[Step]) -> None:
        """One pass, on any number of threads."""
        timetable = _Timetable([Pass(schedule, 0, len(steps))], steps, self.blocking.blocks, 2)
        timetable.check_runs(fewest=1)
        self.check_conflicts_keep_their_order(timetable, steps)

    def check_split(self, split: Split, steps: list[Step], threads: int) -> None:
        """The passes of one rank, which leave out the blocks that they take to be needless."""
        timetable = _Timetable([*split.early, *split.late], steps, self.blocking.blocks, threads)
        timetable.check_runs(fewest=0)
        runs = timetable.pass_of != _NEVER
        early = runs & (timetable.pass_of < len(split.early))
        self.check_nothing_early_touches_the_halo(split, steps, early)
        self.check_needed_rows_are_right(split, steps, runs)
        self.check_conflicts_keep_their_order(timetable, steps)

    def check_nothing_early_touches_the_halo(
        self, split: Split, steps: list[Step], early: np.ndarray
    ) -> None:
        size = len(split.levels)
        block = self.footprints.blocks(size)
        for step, operation in _operations(steps):
            for use in self.footprints.uses(operation.call):
                if (arriving := split.arriving.get(operation.slots[use.array])) is not None:
                    rows = self.footprints.rows_that_touch(use.route, arriving)
                    if (wrong := rows & early[step, block]).any():
                        raise ScheduleError(
                            f"{_where(operation)} (step {step}, block {block[wrong.argmax()]}) "
                            f"{'writes' if use.writes else 'reads'} a ghost before the halo arrives"
                        )

    def check_needed_rows_are_right(
        self, split: Split, steps: list[Step], runs: np.ndarray
    ) -> None:
        """Follow which rows of each buffer are right: those computed from rows that were."""
        levels = split.levels.astype(np.int32)
        block = self.footprints.blocks(len(levels))
        right = [levels <= depth for depth in split.held_before]
        for slot, arriving in split.arriving.items():
            right[slot] |= arriving
        for step, operation in _operations(steps):
            call, slots, *_ = operation
            uses, good = self.footprints.uses(call), runs[step, block]
            for use in uses:
                # A row that a loop does not write keeps what it had, unless the array is new.
                if not use.writes or (call and use.array not in split.new_arrays[call]):
                    good &= ~self.footprints.rows_that_touch(use.route, ~right[slots[use.array]])
            if call is not None:
                if call.matrices or call.tables:
                    good &= levels < split.depth  # the last level has no entries
                within_reach = levels <= call.scalars[-1]
                if (wrong := within_reach & ~good).any():
                    at = block[wrong.argmax()]
                    fault = "reads ghosts that are out of date" if runs[step, at] else "never runs"
                    raise ScheduleError(f"{call.where} (step {step}, block {at}) {fault}")
                if not call.kernel.elementwise:
                    good &= within_reach  # it skips the others
            for use in uses:
                if use.writes:
                    right[slots[use.array]] = good
        for slot, depth in enumerate(split.held_after):
            if not right[slot][levels <= depth].all():
                raise ScheduleError(f"buffer {slot} is wrongly taken to be right to level {depth}")

    def check_conflicts_keep_their_order(self, timetable: _Timetable, steps: list[Step]) -> None:
        def require(first: _Access, second: _Access) -> None:
            a, b = _meetings(first, second)
            kept = timetable.precedes(first, a, second, b)
            if first.operation == second.operation:
                reverse = timetable.precedes(second, b, first, a)
                if first.iteration_order.is_ordered:
                    forward = first.iteration_order == IterationOrder.FORWARD
                    kept = np.where((a < b) == forward, kept, reverse)
                else:
                    kept |= reverse
            if not kept.all():
                at = kept.argmin()
                kind = "an anti" if not first.writes else "an output" if second.writes else "a flow"
                raise ScheduleError(
                    f"{kind} dependence is broken: {second.where} (step {second.step}, block "
                    f"{b[at]}) does not wait for {first.where} (step {first.step}, block {a[at]})"
                )

        history: dict[int, list[_Access]] = defaultdict(list)
        for number, (step, operation) in enumerate(_operations(steps)):
            runs = timetable.pass_of[step] != _NEVER
            found = list(self._accesses(number, step, operation, runs))
            for slot, access in found:
                history[slot].append(access)
                for earlier in history[slot]:
                    if earlier.writes or access.writes:
                        require(earlier, access)
            for slot in {slot for slot, access in found if access.writes and access.is_own}:
                # What came before a write to a block is now ordered through that write.
                past = history[slot]
                left = (a if a.operation == number else a.only(~runs[a.owners]) for a in past)
                history[slot] = [access for access in left if len(access.blocks)]
        for _, operation in _operations(steps):
            if operation.call is not None:
                self.check_rows_keep_their_order(operation.call)

    def check_rows_keep_their_order(self, call: Call) -> None:
        """Within one loop, iterations that meet are in different batches, in the right order."""
        keys = [storage_key(*pair) for pair in call.products()]
        key = call.kernel, call.maps and call.maps.key, call.iteration_order, *keys
        if key in self._ordered:
            return
        numbering = self.blocking.numberings[call.size]
        lengths = np.diff(numbering.batch_starts)
        batch = np.repeat(np.arange(len(lengths)), lengths)
        rank = np.argsort(self.blocking.sequences.get(call.size, numbering.order))[numbering.order]
        for near in filter(None, map(self.inspection.own_groups.get, keys)):
            rows = np.repeat(np.arange(call.size), np.diff(near.starts))
            in_order = np.sign(near.columns - rows) == np.sign(rank[near.columns] - rank[rows])
            if not (in_order & (batch[rows] == batch[near.columns])).all():
                raise ScheduleError(
                    f"the rows of a group of {call.where} do not run in their order"
                )
        uses = self.footprints.uses(call)
        for array in carried_arrays(uses):
            # Entries within a group have just been checked, and are the only ones to share a batch.
            kept = [use for use in uses if use.array == array and use.route[:1] != (GROUP,)]
            found = [self.footprints.entries(use.route, call.size) for use in kept]
            rows, elements = np.concatenate(found, axis=1)
            writes = np.repeat([use.writes for use in kept], [len(each) for each, _ in found])
            order = np.lexsort((rank[rows], elements))
            rows, elements, writes = rows[order], elements[order], writes[order]
            index = np.arange(len(rows))
            previous = np.maximum.accumulate(np.where(writes, index, 0))
            following = np.minimum.accumulate(np.where(writes, index, len(rows) - 1)[::-1])[::-1]
            last_other = np.append(0, previous[:-1])
            for early, late in ((previous, index), (last_other, index), (index, following)):
                meet = (elements[early] == elements[late]) & (rows[early] != rows[late])
                meet &= writes[early] | writes[late]
                wrong = meet & (batch[rows[early]] >= batch[rows[late]])
                if (wrong if call.iteration_order.is_ordered else meet).any():
                    at = (wrong if wrong.any() else meet).argmax()
                    first, second = numbering.order[rows[[early[at], late[at]]]]
                    raise ScheduleError(
                        f"iterations {first} and {second} of {call.where} touch the same element, "
                        "but do not keep their order"
                    )
        self._ordered.add(key)

    def _accesses(
        self, number: int, step: int, operation: Operation, runs: np.ndarray
    ) -> Iterator[tuple[int, _Access]]:
        call = operation.call
        order = call.iteration_order if call else IterationOrder.ANY
        common = number, step, order, _where(operation)
        for slot, use in self.footprints.of_operation(operation):
            blocks, owners = self.footprints.block_pairs(use.route)
            access = _Access(*common, blocks, owners, use.writes, use.route == OWN)
            yield slot, access.only(runs[blocks])


def _operations(steps: list[Step]) -> Iterator[tuple[int, Operation]]:
    return ((number, op) for number, step in enumerate(steps) for op in step.operations)


def _where(operation: Operation) -> str:
    if operation.scattered:
        return "the scatter of a product"
    return operation.call.where if operation.call else "a copy"


def _done_before(schedule: Schedule) -> np.ndarray:
    """For each task and tile, the last task of that tile that is surely done."""
    tiles = np.repeat(np.arange(schedule.tiles), np.diff(schedule.tile_tasks))
    if not np.array_equal(tiles, schedule.task_tile):
        raise ScheduleError("the tiles and the tasks disagree on who belongs to whom")
    done = np.full((len(tiles), schedule.tiles), -1, np.int32)
    for task in range(len(tiles)):
        for earlier in schedule.predecessors(task):
            if not 0 <= earlier < task:
                raise ScheduleError(f"task {task} waits for task {earlier}, and may for ever")
            np.maximum(done[task], done[earlier], out=done[task])
            done[task, tiles[earlier]] = max(done[task, tiles[earlier]], earlier)
    return done


def _meetings(first: _Access, second: _Access) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a block of `first` and a block of `second` that touch the same owner."""
    order = np.argsort(first.owners, kind="stable")
    low = np.searchsorted(first.owners[order], second.owners, "left")
    counts = np.searchsorted(first.owners[order], second.owners, "right") - low
    _, partner = concatenated_ranges(low, counts)
    return first.blocks[order][partner], np.repeat(second.blocks, counts)
