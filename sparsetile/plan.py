"""A function inspected for some arguments."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from sparsetile.compiled import Compiled
from sparsetile.executors.log import Limit, Log
from sparsetile.inspectors.balancers import METHODS
from sparsetile.inspectors.checking.checker import Checker
from sparsetile.inspectors.tiling.affinity import shared_bytes, with_affinity
from sparsetile.inspectors.tiling.schedule import Schedule
from sparsetile.kernels.backend.switch import is_jit_disabled
from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.kernels.formats.storage import StoredMatrix
from sparsetile.options import Options
from sparsetile.planning.trials import Trials
from sparsetile.planning.tuning import tuned
from sparsetile.report import Report, main_pass, report_of
from sparsetile.runtime.snapshot import Snapshot

_TRACED_SECONDS = 1.0
_TRIED_ITERATIONS = 64
_TRIALS_IN_A_SEARCH = 100


class Plan:
    """A function inspected for some arguments. Call it as the function.

    `TiledFunction.plan` makes it: do not construct one yourself.

    It holds a snapshot of the matrices and index arrays that it was made with, so it does not look
    for changes in those; any others are checked as usual. After changing one in place, make a new
    plan.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from sparsetile import sparse_tile
    >>> @sparse_tile
    ... def jacobi(A, b, x, sweeps):
    ...     dinv = 1 / A.diagonal()
    ...     for _ in range(sweeps):
    ...         x += dinv * (b - A @ x)
    >>> A = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100)).tocsr()
    >>> b, x = np.ones(100), np.zeros(100)
    >>> plan = jacobi.plan(A, b, x, 40)  # x is unchanged
    >>> plan.check()
    True
    >>> plan(A, b, x, 40)
    >>> np.allclose(A @ x, b)
    True
    """

    def __init__(
        self,
        compiled: Compiled,
        options: Options,
        bound: tuple[Any, ...],
        args: tuple[Any, ...],
        keywords: dict[str, Any],
    ) -> None:
        self._compiled, self._bound = compiled, bound
        self._arguments = args, keywords
        self._prepare(options)

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        """Call the function, without hashing the arrays in the snapshot.

        Parameters
        ----------
        *args, **keywords
            The function's arguments. Any may differ from those that the plan was made with.

        Returns
        -------
        object
            What the function returns.
        """
        if is_jit_disabled():
            return self._compiled.function(*self._bound, *args, **keywords)
        function = self._compiled.refreshed()
        if self._compiled.regions is not self._context.regions:
            self._prepare(self._options)
        return self._context.anew().call(function, self._bound + args, keywords)

    def report(self) -> Report:
        """A printable summary: executor, tiles, layout, each stage's time, what is not tiled.

        Returns
        -------
        Report
            It prints as text, and as a table in a notebook.
        """
        return report_of(self._compiled.function.__qualname__, self._log)

    @property
    def source(self) -> str:
        """The generated code: each kernel, then each matrix product."""
        launches = self._log.launches
        calls = (op.call for each in launches for step in each.steps for op in step.operations)
        stored = self._stored()
        own = {kernel: text for matrix in stored for kernel, text in matrix.kernels.items()}
        sources = {own.get(c.kernel, c.kernel.source): f"the loop at {c.where}" for c in calls if c}
        sources |= {s: f"a product: {m.storage.describe()}" for m in stored for s in m.sources}
        return "\n\n".join(f"# ---- {title}\n{source}" for source, title in sources.items())

    @property
    def order(self) -> np.ndarray | None:
        """The order in which a forward loop that carries a dependence visits its elements.

        A backward one takes the reverse. None if there is no such loop; of the longest, if several.
        """
        inspections = (launch.scheduler.inspection for launch in reversed(self._log.launches))
        sequences = (order for each in inspections for order in each.blocking.sequences.values())
        longest = max(sequences, key=len, default=None)
        return None if longest is None else longest.astype(np.intp)

    def check(self) -> bool:
        """Prove, independently of tile growth, that the schedules keep every dependence.

        Under MPI all ranks must call it, and all raise if one finds a fault.

        Returns
        -------
        bool
            Always True.

        Raises
        ------
        AssertionError
            If a schedule breaks a dependence.
        """
        checker_of = functools.cache(Checker)
        with self._context.checking():
            for launch in self._log.launches:
                checker, program = checker_of(launch.scheduler.inspection), launch.program
                if launch.split is None:
                    checker.check_passes(program.passes, launch.steps)
                else:
                    checker.check_split(launch.split, launch.steps, program.choice.threads)
        return True

    def plot(self, *panels: str) -> Any:
        """Draw the tiles. Needs matplotlib.

        Parameters
        ----------
        *panels : {"iterations", "graph", "matrix", "mesh", "timeline"}
            By default, all that apply. For the timeline, the function runs once on copies.

        Returns
        -------
        matplotlib.figure.Figure
            One figure with all the panels.

        Raises
        ------
        ValueError
            If a panel is unknown or does not apply, or if no loop was compiled.
        """
        from sparsetile.plots import plan_figure

        matrices = self._originals.matrices
        return plan_figure(self._log, self._traced, matrices, self._options.coords, panels)

    def tune(self, seconds: float = 30.0) -> dict[str, Any]:
        """Try executors, tile sizes, depths and seeds on copies of the data, and adopt the fastest.

        Parameters
        ----------
        seconds : float, default 30
            The time to spend. A trial that has begun is finished, so it may be exceeded by a few
            trials.

        Returns
        -------
        dict
            The adopted `executor`, `partitioner`, `tile_bytes` and `depth`, for `with_options`.
        """
        if not 0 < seconds < math.inf:
            raise ValueError(f"seconds must be positive and finite, not {seconds}")
        if self._log.launches:
            measure = functools.partial(self._seconds_with, Limit(seconds / _TRIALS_IN_A_SEARCH))
            tile_bytes = main_pass(self._log.launches)[0].scheduler.tile_bytes
            best = tuned(self._options, tile_bytes, measure, seconds)
            if best is not self._options:
                self._prepare(best)
        names = "executor", "partitioner", "tile_bytes", "depth"
        return {name: getattr(self._options, name) for name in names}

    def rebalance(self, method: str = "refine") -> None:
        """Time each tile in a run on copies, and give it a preferred thread with `balance`.

        A thread prefers its own tiles, and steals others when none of them can go on. Results keep
        their bits.

        Parameters
        ----------
        method : str, default "refine"
            A method of `sparsetile.balance`.
        """
        if method not in METHODS:
            raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
        snapshot = self._context.snapshot
        assert snapshot is not None
        affinity = dict(snapshot.affinity)
        measured: dict[Schedule, Any] = {}
        originals = {new: old for old, new in affinity.items()}
        for launch in self._traced().launches:
            for schedule, seconds in launch.task_seconds():
                _, total = measured.get(schedule, (launch, 0))
                measured[schedule] = launch, total + seconds
        for schedule, (launch, seconds) in measured.items():
            inspection, threads = launch.scheduler.inspection, launch.program.choice.threads
            if threads > 1 and inspection.graph is not None:
                shared = shared_bytes(schedule, inspection.graph, inspection.block_bytes)
                balanced = with_affinity(schedule, shared, seconds, threads, method)
                affinity[originals.get(schedule, schedule)] = balanced
        snapshot.affinity, snapshot.replays = affinity, {}

    def __reduce__(self) -> Any:
        """As the function and its arguments: machine code cannot leave its process."""
        return Plan, (self._compiled, self._options, self._bound, *self._arguments)

    def __repr__(self) -> str:
        return str(self.report())

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()

    def _traced(self) -> Log:
        return self._trials.run(self._options, Limit(_TRACED_SECONDS), self._context.snapshot)[0]

    def _seconds_with(self, limit: Limit, options: Options) -> float:
        return sum(launch.seconds for launch in self._trials.run(options, limit)[0].launches)

    def _prepare(self, options: Options) -> None:
        args, keywords = self._arguments
        self._trials = Trials(self._compiled, ((*self._bound, *args), keywords))
        log, replicas = self._trials.run(options)
        if log.is_partial:
            # Plain Python computes what the loops need, so some iterations must really run.
            with contextlib.suppress(Exception):  # the call itself will raise it
                tried = self._trials.run(options, Limit(0, _TRIED_ITERATIONS))
                log, replicas = tried if tried[0].launches or not log.launches else (log, replicas)
            log.synced = True
        snapshot = Snapshot()
        self._options, self._log, self._originals = options, log, replicas
        arguments = *self._bound, *args, *keywords.values()
        self._context = context = self._compiled.context(options, arguments, snapshot)
        for entry in log.entries:
            snapshot.planned.keep(entry, ())
            context.inspections.keep(entry, replicas.matrices or _index_arrays(replicas.arrays))
        snapshot.kept = self._stored()
        if log.synced or not replicas.shares_matrices:
            return  # the function may change its matrices as it goes
        shapes = {found[:2] for found in log.fingerprints}  # type: ignore[index]
        for array in replicas.arrays:
            if (array.dtype, array.shape) in shapes:
                found = fingerprint(array, context.tiling.threads)
                if found in log.fingerprints and found not in log.masks:
                    snapshot.hold(array, found)
        for matrix in replicas.matrices:
            arrays = (matrix.indptr, matrix.indices, matrix.data) if matrix.format == "csr" else ()
            if arrays and all(id(array) in snapshot.fingerprints for array in arrays):
                for summed in log.diagonal_kinds:
                    found = context.changes.diagonal_of(*arrays, summed)
                    snapshot.diagonals[(*map(id, arrays), summed)] = found

    def _stored(self) -> list[StoredMatrix]:
        kept = (item for launch in self._log.launches for item in launch.program.kept)
        return list(dict.fromkeys(item for item in kept if isinstance(item, StoredMatrix)))


def _index_arrays(arrays: list[np.ndarray]) -> list[np.ndarray]:
    return [array for array in arrays if array.dtype.kind in "iu"]
