"""What a plan does, or a call did, in figures and words."""

import html
import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from sparsetile.executors.journal import PACKED, PLAIN, Journal, Outline, outline_of
from sparsetile.executors.log import Launch, Log

_COLUMNS = 100


@dataclass(frozen=True)
class Report:
    """What a plan does, or a call did. Print it, or use its attributes or `as_dict()`.

    `Plan.report` and `TiledFunction.report` make it: do not construct one yourself. The figures of
    tiles are those of the deepest pass.

    Attributes
    ----------
    function : str
        The function's name.
    tier : {"packed", "in place", "python"}
        The highest that any loop reached. Only packed data is renumbered and tiled.
    executor, reason : str
        What runs the loops, and why. The executor is "python" if nothing is tiled.
    threads : int
        The threads that run them.
    partitioner : str or None
        What made the seed partition, if the executor is "tiled".
    sets : list of int
        The sizes of the sets that loops run over.
    layouts : list of str
        How each matrix is stored.
    data_bytes, blocks : int
        What one sweep touches, and the blocks of rows that tiles are made of.
    depth, steps : int
        The iterations that a tile spans, and the fused loops in them.
    tiles, tasks, bytes_per_tile : int
        A task is one step of one tile. The bytes are those that a tile touches in a step.
    critical_path : int
        The tasks on the longest chain of dependences.
    parallelism : float
        All the work, over the work on that chain.
    stages : dict
        The seconds of each stage of inspection.
    notes : list of dict
        The `place`, `source` and `remark` of each statement that is not simply part of the tiles.
        `count` is how often it was a graph break, and `remedy` what to do about that.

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
    >>> report = jacobi.with_options(executor="tiled", depth=4).plan(A, b, x, 8).report()
    >>> report.executor, report.depth
    ('tiled', 4)
    >>> report.as_dict()["sets"]
    [100]
    """

    function: str
    executor: str = "python"
    reason: str = "no loop was queued for these arguments"
    threads: int = 1
    partitioner: str | None = None
    sets: list[int] = field(default_factory=list)
    layouts: list[str] = field(default_factory=list)
    data_bytes: int = 0
    blocks: int = 0
    depth: int = 0
    steps: int = 0
    tiles: int = 0
    tasks: int = 0
    bytes_per_tile: int = 0
    critical_path: int = 0
    parallelism: float = 1.0
    stages: dict[str, float] = field(default_factory=dict)
    notes: list[dict[str, Any]] = field(default_factory=list)
    tier: str = PLAIN

    def as_dict(self) -> dict[str, Any]:
        """The figures, for a log or a file.

        Returns
        -------
        dict
            A copy of each attribute under its name, in JSON types.
        """
        return asdict(self)

    def _rows(self) -> list[tuple[str, str]]:
        threads = counted(self.threads, "thread")
        rows = [("executor", f"{self.executor} on {threads}: {self.reason}")]
        rows += [("tier", self.tier)] * (self.tier != PLAIN)
        if self.blocks and self.tier == PACKED:
            sets = ", ".join(f"{size:,}" for size in self.sets)
            seed = f", seeded by {self.partitioner}" if self.partitioner else ""
            stages = ", ".join(f"{name} {1e3 * took:,.1f}" for name, took in self.stages.items())
            path = f"{self.critical_path:,} of {counted(self.tasks, 'task')}"
            rows += [
                (
                    "data",
                    f"{_size(self.data_bytes)} in {counted(self.blocks, 'block')}; sets of {sets}",
                ),
                *(("layout", layout) for layout in self.layouts),
                ("tiles", f"{self.tiles:,} of {_size(self.bytes_per_tile)} a step{seed}"),
                (
                    "depth",
                    f"{counted(self.depth, 'iteration')}, in {counted(self.steps, 'step')}",
                ),
                ("critical path", f"{path}; parallelism {self.parallelism:,.1f}"),
                ("stages (ms)", stages),
            ]
        return rows + [(note["place"], _text_of(note)) for note in self.notes]

    @property
    def _title(self) -> str:
        return f"plan of {self.function}"

    def __str__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        lines, room = [self._title], max(40, _COLUMNS - width - 4)
        for label, text in rows:
            for line in (
                part for whole in text.splitlines() for part in textwrap.wrap(whole, room)
            ):
                lines.append(f"  {label:<{width}}  {line}")
                label = ""
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        style = 'style="text-align: left; white-space: pre-wrap"'
        rows = "".join(
            f"<tr><th {style}>{html.escape(label)}</th><td {style}>{html.escape(text)}</td></tr>"
            for label, text in self._rows()
        )
        return f"<table><caption>{html.escape(self._title)}</caption>{rows}</table>"


class _ReportOfCall(Report):
    @property
    def _title(self) -> str:
        return f"last call of {self.function}"


def _text_of(note: dict[str, Any]) -> str:
    lines = [note["source"], note["remark"]]
    if note["count"]:
        lines.append(f"{counted(note['count'], 'graph break')}. Instead: {note['remedy']}")
    return "\n".join(lines)


def main_pass(launches: list[Launch]) -> tuple[Launch, int]:
    """The pass that does the most, as its launch and its number there."""
    passes = [(launch, k) for launch in launches for k in range(len(launch.program.passes))]

    def work(found: tuple[Launch, int]) -> tuple[int, float]:
        _, first, count = found[0].program.passes[found[1]]
        return count, sum(step.cost for step in found[0].steps[first : first + count])

    return max(passes, key=work)


def report_of(function: str, log: Log) -> Report:
    if not log.launches:
        return Report(function, reason=log.reason or Report.reason, notes=_notes(log))
    launch, _ = main_pass(log.launches)
    program = launch.program
    outline = outline_of(PACKED, launch.steps, launch.scheduler, program.choice, program.passes)
    return Report(function, **_figures(outline), notes=_notes(log))


def report_of_call(function: str, journal: Journal | None) -> Report:
    if journal is None:
        return _ReportOfCall(function, reason="it has not been called yet")
    if journal.outline is None:
        return _ReportOfCall(
            function, reason=journal.reason or Report.reason, notes=_notes(journal)
        )
    return _ReportOfCall(function, **_figures(journal.outline), notes=_notes(journal))


def _notes(journal: Journal) -> list[dict[str, Any]]:
    return [
        {"place": place, "source": source, **asdict(note)}
        for (place, source), note in journal.notes.items()
    ]


def _figures(outline: Outline) -> dict[str, Any]:
    """Those of tiles are lacking in place, and once the inspection has gone with its matrix."""
    choice, scheduler, schedule = outline.choice, outline.scheduler(), outline.schedule()
    figures = {"tier": outline.tier, **choice._asdict()}
    figures |= {"depth": outline.depth, "steps": outline.steps}
    if outline.tier != PACKED or scheduler is None or schedule is None:
        return figures
    inspection, seed = scheduler.inspection, scheduler.tiling.partitioner
    sizes = schedule.task_sums(inspection.block_bytes)
    path = schedule.critical_path(sizes)
    step_sizes = np.bincount(schedule.task_tile * outline.steps + schedule.task_step, sizes)
    layouts = [*inspection.layouts.values()]
    layouts += ["scalar loop, through renumbered index arrays"] * bool(inspection.tables)
    return figures | {
        "partitioner": str(getattr(seed, "__name__", seed)) if choice.executor == "tiled" else None,
        "sets": list(inspection.blocking.numberings),
        "layouts": layouts,
        "data_bytes": inspection.total_bytes,
        "blocks": inspection.blocking.blocks,
        "tiles": schedule.tiles,
        "tasks": len(sizes),
        "bytes_per_tile": int(step_sizes @ step_sizes / max(1, step_sizes.sum())),
        "critical_path": len(path),
        "parallelism": float(sizes.sum() / max(1, sizes[path].sum())),
        "stages": dict(inspection.stages),
    }


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _size(count: float) -> str:
    unit = min(4, (len(str(int(float(f"{count:.3g}")))) - 1) // 3)
    return f"{count / 1000**unit:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[unit]}"
