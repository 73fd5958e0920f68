"""A function inspected for some arguments."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsetile.frontend.frame import DryRunOver
from sparsetile.inspectors.checker import Checker
from sparsetile.inspectors.homes import shared_bytes, with_homes
from sparsetile.kernels.fingerprint import fingerprint
from sparsetile.kernels.storage import StoredMatrix
from sparsetile.options import Options
from sparsetile.report import Report, main_pass, report_of
from sparsetile.runtime.context import Log, Snapshot
from sparsetile.runtime.shadows import Shadows
from sparsetile.tuning import tuned

if TYPE_CHECKING:
    from sparsetile.decorator import Compiled


class Plan:
    """Call it as the function. It holds a snapshot of the matrices and index arrays that it was
    made with, so it does not look for changes in those; any others are checked as usual."""

    def __init__(
        self,
        compiled: "Compiled",
        options: Options,
        bound: tuple[Any, ...],
        args: tuple[Any, ...],
        keywords: dict[str, Any],
    ) -> None:
        self._compiled, self._bound = compiled, bound
        self._arguments = (*bound, *args), keywords
        self._prepare(options)

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        return self._compiled.rewritten(*self._bound, *args, **keywords, _sparsetile_=self._context)

    def report(self) -> Report:
        """A printable summary: executor, tiles, layout, the time of each stage, what is not tiled."""
        return report_of(self._compiled.function.__qualname__, self._log)

    @property
    def source(self) -> str:
        """The generated code: each kernel, then each matrix product."""
        launches = self._log.launches
        calls = (op.call for each in launches for step in each.steps for op in step.operations)
        sources = {call.kernel.source: f"the loop at {call.where}" for call in calls if call}
        sources |= {m.source: f"a product: {m.storage.describe()}" for m in self._stored()}
        return "\n\n".join(f"# ---- {title}\n{source}" for source, title in sources.items())

    @property
    def order(self) -> np.ndarray | None:
        """The order in which a forward loop that carries a dependence visits its elements.

        A backward one takes the reverse. None if there is no such loop; of the longest, if several.
        """
        layouts = (launch.scheduler.inspection.layout for launch in reversed(self._log.launches))
        sequences = (sequence for layout in layouts for sequence in layout.sequences.values())
        longest = max(sequences, key=len, default=None)
        return None if longest is None else longest.astype(np.intp)

    def check(self) -> bool:
        """Prove that the schedules keep every dependence. Returns True, or raises AssertionError."""
        checkers: dict[Any, Checker] = {}
        for launch in self._log.launches:
            inspection = launch.scheduler.inspection
            checker = checkers.setdefault(inspection, Checker(inspection))
            done = 0
            for schedule, first, count in launch.program.passes:
                if first != done:
                    raise AssertionError(f"no pass runs step {done}")
                checker.check(schedule, launch.steps[first : (done := first + count)])
            if done != len(launch.steps):
                raise AssertionError(f"no pass runs step {done}")
        return True

    def plot(self, *panels: str) -> Any:
        """A matplotlib figure of "iterations", "graph", "matrix", "mesh" and "timeline".

        By default, all that apply. For the timeline, the function runs once on copies.
        """
        from sparsetile.plots import plan_figure

        matrices = self._originals.matrices
        return plan_figure(self._log, self._traced, matrices, self._options.coords, panels)

    def tune(self, seconds: float = 30.0) -> dict[str, Any]:
        """Try executors, tile sizes, depths and seeds on copies of the data, and adopt the fastest.

        Returns its options, for `with_options`.
        """
        if self._log.launches:
            tile_bytes = main_pass(self._log.launches)[0].scheduler.tile_bytes
            best = tuned(self._options, tile_bytes, self._seconds_with, seconds)
            if best is not self._options:
                self._prepare(best)
        names = "executor", "partitioner", "tile_bytes", "depth"
        return {name: getattr(self._options, name) for name in names}

    def rebalance(self, method: str = "refine") -> None:
        """Time each tile in a run on copies, and give it a home thread with `balance`.

        A thread prefers its own tiles, and steals others when none of them can go on.
        """
        assert self._context.snapshot is not None
        homes, measured = self._context.snapshot.homes, {}
        originals = {new: old for old, new in homes.items()}
        for launch in self._traced().launches:
            for schedule, seconds in launch.task_seconds():
                _, total = measured.get(schedule, (launch, 0))
                measured[schedule] = launch, total + seconds
        for schedule, (launch, seconds) in measured.items():
            inspection, threads = launch.scheduler.inspection, launch.program.choice.threads
            if inspection.graph is not None:
                shared = shared_bytes(schedule, inspection.graph, inspection.block_bytes)
                balanced = with_homes(schedule, shared, seconds, threads, method)
                homes[originals.get(schedule, schedule)] = balanced
        self._context.snapshot.replays.clear()

    def __repr__(self) -> str:
        return str(self.report())

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()

    def _traced(self) -> Log:
        return self._try(self._options, self._context.snapshot, dry=False)[0]

    def _seconds_with(self, options: Options) -> float:
        return sum(launch.seconds for launch in self._try(options, None, dry=False)[0].launches)

    def _prepare(self, options: Options) -> None:
        log, shadows = self._try(options, None, dry=True)
        snapshot = Snapshot()
        self._options, self._log, self._originals = options, log, shadows
        self._context = context = self._compiled.context(options, (), snapshot)
        for entry in log.entries:
            snapshot.store.keep(entry, ())
            context.store.keep(entry, shadows.matrices + _index_arrays(shadows.arrays))
        snapshot.kept = self._stored()
        if log.synced:
            return  # the function's own Python may change its matrices as it goes
        shapes = {found[:2] for found in log.prints}  # type: ignore[index]
        for array in shadows.arrays:
            if (array.dtype, array.shape) in shapes:
                found = fingerprint(array, context.tiling.threads)
                if found in log.prints:
                    snapshot.prints[id(array)] = array, found
        for matrix in shadows.matrices:
            arrays = (matrix.indptr, matrix.indices, matrix.data) if matrix.format == "csr" else ()
            if arrays and all(id(array) in snapshot.prints for array in arrays):
                for summed in log.diagonal_kinds:
                    snapshot.diagonals[(*map(id, arrays), summed)] = context.diagonal_of(
                        *arrays, summed
                    )

    def _try(self, options: Options, snapshot: Snapshot | None, dry: bool) -> tuple[Log, Shadows]:
        """Call the function on copies of the plan's arguments."""
        for lends in (True, False):
            log, shadows = Log(dry), Shadows(lends)
            args, keywords = shadows.of(self._arguments)
            context = self._compiled.context(options, (), snapshot, log)
            try:
                with contextlib.suppress(DryRunOver), np.errstate(all="ignore"):
                    self._compiled.rewritten(*args, **keywords, _sparsetile_=context)
                break
            except ValueError as error:
                if not (lends and "read-only" in str(error).lower()):
                    raise
        shadows.release()
        for launch in log.launches:  # let the copies go
            for call in (op.call for step in launch.steps for op in step.operations if op.call):
                call.inputs = call.outputs = []
        return log, shadows

    def _stored(self) -> list[StoredMatrix]:
        kept = (item for launch in self._log.launches for item in launch.program.kept)
        return list(dict.fromkeys(item for item in kept if isinstance(item, StoredMatrix)))


def _index_arrays(arrays: list[np.ndarray]) -> list[np.ndarray]:
    return [array for array in arrays if array.dtype.kind in "iu"]
