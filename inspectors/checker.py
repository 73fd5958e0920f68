"""An independent proof that a schedule keeps every dependence of its chain.

It shares nothing with tile growth, and never looks at the sharing graph or at how steps were fused.
It replays the operations in program order, from the indices that the kernels really use.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from sparsetile.inspectors.inspection import Inspection, storage_key
from sparsetile.inspectors.schedule import Schedule
from sparsetile.inspectors.steps import Operation, Step
from sparsetile.kernels import accesses, ir
from sparsetile.kernels.chain import Call, Sequence
from sparsetile.kernels.numbering import Touches


class ScheduleError(AssertionError):
    pass


@dataclass(frozen=True, eq=False)
class _Access:
    """In an operation, each of `blocks` touches a buffer in the matching one of `owners`."""

    operation: int
    step: int
    sequence: Sequence
    where: str
    blocks: np.ndarray
    owners: np.ndarray
    writes: bool


class Checker:
    def __init__(self, inspection: Inspection) -> None:
        self.inspection, self.layout = inspection, inspection.layout
        self._reaches: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}
        self._ordered: set[Hashable] = set()

    def check(self, schedule: Schedule, steps: list[Step]) -> None:
        task, turn = self.check_every_block_runs_once(schedule, steps)
        done_before = self.check_no_task_waits_for_a_later_one(schedule)
        self.check_conflicts_keep_their_order(schedule, steps, task, turn, done_before)
        for step in steps:
            for operation in step.operations:
                if operation.call is not None:
                    self.check_rows_keep_their_order(operation.call)

    def check_every_block_runs_once(
        self, schedule: Schedule, steps: list[Step]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Also gives, by step and block, its task and the turn at which it runs."""
        runs, task, turn = np.zeros((3, len(steps), self.layout.blocks), np.int64)
        clock = 0
        for number, step in enumerate(schedule.task_step.tolist()):
            own = schedule.ranges[schedule.task_ranges[number] : schedule.task_ranges[number + 1]]
            for first, last in own.tolist():
                if not (0 <= first < last <= self.layout.blocks and 0 <= step < len(steps)):
                    raise ScheduleError(f"task {number} runs blocks or a step that do not exist")
                turns = clock + np.arange(last - first)
                backward = steps[step].sequence == Sequence.BACKWARD
                turn[step, first:last] = turns[::-1] if backward else turns
                runs[step, first:last] += 1
                task[step, first:last] = number
                clock += last - first
        if (runs != 1).any():
            step, block = np.argwhere(runs != 1)[0]
            raise ScheduleError(f"step {step} runs {runs[step, block]} times on block {block}")
        return task, turn

    def check_no_task_waits_for_a_later_one(self, schedule: Schedule) -> np.ndarray:
        """Also gives, for each task and tile, the last task of that tile that is surely done."""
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

    def check_conflicts_keep_their_order(
        self,
        schedule: Schedule,
        steps: list[Step],
        task: np.ndarray,
        turn: np.ndarray,
        done_before: np.ndarray,
    ) -> None:
        def precedes(first: _Access, a: np.ndarray, second: _Access, b: np.ndarray) -> np.ndarray:
            early, late = task[first.step, a], task[second.step, b]
            lead = turn[second.step, b] - turn[first.step, a]
            in_turn = (lead > 0) | ((lead == 0) & (first.operation <= second.operation))
            waited = done_before[late, schedule.task_tile[early]] >= early
            return np.where(early == late, in_turn, waited)

        def require(first: _Access, second: _Access) -> None:
            a, b = _meetings(first, second)
            kept = precedes(first, a, second, b)
            if first.operation == second.operation:
                reverse = precedes(second, b, first, a)
                if first.sequence >= Sequence.FORWARD:
                    kept = np.where((a < b) == (first.sequence == Sequence.FORWARD), kept, reverse)
                else:
                    kept |= reverse
            if not kept.all():
                at = kept.argmin()
                kind = "anti" if not first.writes else "output" if second.writes else "flow"
                raise ScheduleError(
                    f"a {kind} dependence is broken: {second.where} (step {second.step}, block "
                    f"{b[at]}) does not wait for {first.where} (step {first.step}, block {a[at]})"
                )

        history: dict[int, list[_Access]] = defaultdict(list)
        operations = ((s, op) for s, step in enumerate(steps) for op in step.operations)
        for number, (step, operation) in enumerate(operations):
            found = list(self._accesses(number, step, operation))
            for slot, access in found:
                history[slot].append(access)
                for earlier in history[slot]:
                    if earlier.writes or access.writes:
                        require(earlier, access)
            for slot, access in found:
                # What came before a write to every block is now ordered through that write.
                if access.writes and access.blocks is access.owners:
                    history[slot] = [a for a in history[slot] if a.operation == number]

    def check_rows_keep_their_order(self, call: Call) -> None:
        """Within one loop, iterations that meet are in different batches, in the right order."""
        keys = [storage_key(*pair) for pair in call.products()]
        key = call.kernel, call.maps and call.maps.key, call.sequence, *keys
        if key in self._ordered:
            return
        numbering = self.layout.numberings[call.size]
        batch = np.repeat(
            np.arange(len(numbering.batch_starts) - 1), np.diff(numbering.batch_starts)
        )
        rank = np.argsort(self.layout.sequences.get(call.size, numbering.order))[numbering.order]
        for near in filter(None, map(self.inspection.own_groups.get, keys)):
            rows = np.repeat(np.arange(call.size), np.diff(near.starts))
            in_order = np.sign(near.columns - rows) == np.sign(rank[near.columns] - rank[rows])
            if not (in_order & (batch[rows] == batch[near.columns])).all():
                raise ScheduleError(
                    f"the rows of a group of {call.where} do not run in their order"
                )
        for array in call.kernel.accesses.carried:
            rows, elements, writes = self._entries(call, array, keys)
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
                if (meet if call.sequence < Sequence.FORWARD else wrong).any():
                    at = (wrong if wrong.any() else meet).argmax()
                    first, second = numbering.order[rows[[early[at], late[at]]]]
                    raise ScheduleError(
                        f"iterations {first} and {second} of {call.where} touch the same element, "
                        "but do not keep their order"
                    )
        self._ordered.add(key)

    def _entries(self, call: Call, array: int, keys: list[Hashable]) -> list[np.ndarray]:
        """Each access to an array: the iteration's position, the element's, and if it writes."""
        mode, found = call.kernel.accesses.modes[array], []
        if mode & (accesses.READ | accesses.WRITE):
            found.append((np.arange(call.size), np.arange(call.size), mode & accesses.WRITE))
        for key, product in zip(keys, call.kernel.loop.products, strict=True):
            if product.array == array:
                found.append((*self.inspection.storages[key].entries(), False))
        for _, slot, writes in filter(lambda use: use[0] == array, _map_uses(call)):
            assert call.maps is not None
            tables = self.inspection.tables[call.maps.key]
            pattern = tables.pattern(tables.columns[slot])
            found.append((pattern.row_of_entries(), pattern.indices, writes))
        columns = zip(*((r, e, np.full(len(r), bool(w))) for r, e, w in found), strict=True)
        return [np.concatenate(column) for column in columns]

    def _accesses(
        self, number: int, step: int, operation: Operation
    ) -> Iterator[tuple[int, _Access]]:
        call, slots = operation.call, operation.slots
        common = (
            number,
            step,
            call.sequence if call else Sequence.ANY,
            call.where if call else "a copy",
        )
        own = np.arange(self.layout.blocks)
        for slot, mode in zip(slots, operation.modes, strict=True):
            if mode & (accesses.READ | accesses.WRITE):
                yield slot, _Access(*common, own, own, bool(mode & accesses.WRITE))
        if call is None:
            return
        for pair, product in zip(call.products(), call.kernel.loop.products, strict=True):
            key = storage_key(*pair)
            reach = self._reach(key, self.inspection.storages[key].touches)
            yield slots[product.array], _Access(*common, *reach, False)
        if call.maps is not None:
            touches = self.inspection.map_touches(call.maps.key)
            for array, slot, writes in _map_uses(call):
                reach = self._reach((call.maps.key, slot), touches[slot])
                yield slots[array], _Access(*common, *reach, writes)

    def _reach(self, key: Hashable, touches: Touches) -> tuple[np.ndarray, np.ndarray]:
        if key not in self._reaches:
            owner, owners = self.layout.block_of_positions(touches.size), []
            for first, last in itertools.pairwise(self.layout.block_batches.tolist()):
                starts = touches.starts[first : last + 1]
                bases = np.repeat(touches.bases[first:last], np.diff(starts))
                positions = bases + touches.offsets[starts[0] : starts[-1]]
                owners.append(np.unique(owner[positions[positions >= 0]]))
            blocks = np.repeat(np.arange(len(owners)), [len(each) for each in owners])
            self._reaches[key] = blocks, np.concatenate(owners)
        return self._reaches[key]


def _map_uses(call: Call) -> set[tuple[int, int, bool]]:
    """Which array the loop reaches through which map, and whether to write."""
    loop, uses = call.kernel.loop, call.kernel.accesses
    slots = {(m.index, m.set): slot for slot, m in enumerate(uses.maps)}
    nodes = accesses.evaluated(loop, set(uses.nests), *loop.body)
    targets = {id(node.target) for node in nodes if isinstance(node, ir.Store)}
    return {
        (node.array, slots[node.index, loop.arrays[node.array].set], id(node) in targets)
        for node in nodes
        if isinstance(node, ir.Element)
        if not loop.arrays[node.array].table and not accesses.is_own(loop, node)
    }


def _meetings(first: _Access, second: _Access) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a block of `first` and a block of `second` that touch the same owner."""
    order = np.argsort(first.owners, kind="stable")
    low, high = (
        np.searchsorted(first.owners[order], second.owners, side) for side in ("left", "right")
    )
    counts = high - low
    partner = np.repeat(low - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    return first.blocks[order][partner], np.repeat(second.blocks, counts)
