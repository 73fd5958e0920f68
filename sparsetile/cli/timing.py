"""Time the Jacobi loop as SciPy and threaded peers run it, and under several sets of options."""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from sparsetile.cli import flags
from sparsetile.cli.operands import stable_arguments
from sparsetile.cli.peers import COOL_DOWN, peers_of
from sparsetile.decorator import sparse_tile
from sparsetile.kernels.support.limits import default_threads
from sparsetile.kernels.support.machine import last_level_cache
from sparsetile.progress import Progress
from sparsetile.readers import Problem
from sparsetile.solvers.loops import richardson

BASELINE = "scipy"

_SHORTEST_TURN = 0.02
# Idle threads spin for a moment, which would slow the next contestant.
_PAUSE = 0.01
_INSPECTIONS = 3

Options = dict[str, Any]


@dataclass(frozen=True)
class Result:
    seconds_per_sweep: float
    speed_up: float
    inspection_seconds: float | None
    break_even_sweeps: int | None
    """None if it never does."""
    difference: float | None
    """None for the peers, of which one does less than a sweep."""


def measure(
    problem: Problem, args: argparse.Namespace, progress: Progress
) -> tuple[dict[str, Any], dict[str, Result]]:
    """The facts that `bench --json` prints, and the result of each contestant."""
    A, arguments = problem.A, (*stable_arguments(problem), args.sweeps)
    options = flags.options_for(problem, args)
    variants = {name: options | {"executor": name} for name in ("doall", "tiled")}
    progress.show("inspecting")
    plan = richardson.with_options(**options).plan(*arguments)
    default = plan.report()
    tiled = richardson.with_options(**variants["tiled"]).plan(*arguments).report()
    facts = {
        "name": problem.name,
        "rows": A.shape[0],
        "entries": A.nnz,
        "csr_bytes": A.data.nbytes + A.indices.nbytes + A.indptr.nbytes,
        "cache_bytes": last_level_cache(),
        "sweeps": args.sweeps,
        "rounds": args.rounds,
        "tiled": tiled.as_dict() | {"function": "jacobi"},  # the method, not its loop
        "auto": {"executor": default.executor, "reason": default.reason},
    }
    if args.tune:
        progress.show("tuning")
        found = plan.tune(args.tune_seconds or flags.TUNING_SECONDS)
        facts["tuned"], variants["tuned"] = found, options | found
    progress.show("preparing the threaded peers")
    peers = peers_of(*arguments, options.get("threads") or default_threads())
    results = compare(variants, arguments, args.rounds, progress, peers)
    facts["peers"] = {name: vars(results.pop(name)) for name in peers}
    return facts, results


def compare(
    variants: dict[str, Options],
    arguments: tuple[Any, ...],
    rounds: int,
    progress: Progress,
    peers: Mapping[str, Callable[[], Any]] = MappingProxyType({}),
) -> dict[str, Result]:
    """`arguments` are those of `richardson`. Every call starts from x = 0."""
    _, x, *_, sweeps = arguments
    functions: dict[str, Callable[..., Any]] = {BASELINE: richardson.py_func}
    functions |= {name: richardson.with_options(**options) for name, options in variants.items()}
    functions |= {name: lambda *_, run=run: run() for name, run in peers.items()}
    answers = {}
    for name, function in functions.items():
        progress.show(f"warming up {name}")
        _timed_call(function, arguments)
        answers[name] = x.copy()
    time.sleep(COOL_DOWN * bool(peers))
    turns: dict[str, list[float]] = {name: [] for name in functions}
    inspections: dict[str, list[float]] = {name: [] for name in variants}
    for number in range(rounds):
        progress.show(f"timing, round {number + 1} of {rounds}")
        for name, function in functions.items():
            turns[name].append(_turn(function, arguments) / sweeps)
            time.sleep(COOL_DOWN * (name in peers))
        if number < _INSPECTIONS:
            for name, seconds in _timed_inspections(variants, arguments).items():
                inspections[name].append(seconds)

    results, baseline = {}, statistics.median(turns[BASELINE])
    for name in functions:
        seconds = statistics.median(turns[name])
        inspection = statistics.median(inspections[name]) if name in variants else None
        repaid = break_even(inspection, baseline - seconds)
        apart = None if name in peers else difference(answers[name], answers[BASELINE])
        results[name] = Result(seconds, baseline / seconds, inspection, repaid, apart)
    return results


def break_even(inspection: float | None, saving: float) -> int | None:
    return math.ceil(inspection / saving) if inspection is not None and saving > 0 else None


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    """The largest, relative to the largest entry. Infinite if only one has a NaN somewhere."""
    finite = np.isfinite(expected)
    if (np.isfinite(found) != finite).any():
        return math.inf
    gap = np.abs(found[finite] - expected[finite]).max(initial=0)
    return float(gap / (np.abs(expected[finite]).max(initial=0) or 1))


def _turn(function: Callable[..., Any], arguments: tuple[Any, ...]) -> float:
    time.sleep(_PAUSE)
    calls, seconds = 0, 0.0
    while seconds < _SHORTEST_TURN:
        calls, seconds = calls + 1, seconds + _timed_call(function, arguments)
    return seconds / calls


def _timed_call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> float:
    arguments[1].fill(0)
    with np.errstate(all="ignore"):
        started = time.perf_counter()
        function(*arguments)
        return time.perf_counter() - started


def _timed_inspections(
    variants: dict[str, Options], arguments: tuple[Any, ...]
) -> dict[str, float]:
    """A function decorated anew knows no matrix, but finds its machine code already loaded."""
    seconds, plans = {}, []
    for name, options in variants.items():
        function = sparse_tile(richardson.py_func, **options)
        started = time.perf_counter()
        # Kept, because memory that was just freed would make the next one look faster.
        plans.append(function.plan(*arguments))
        seconds[name] = time.perf_counter() - started
    return seconds
