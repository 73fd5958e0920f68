"""`sparsetile solve --mpi`. Rank 0 reads, chooses, prints and writes; all ranks share the work."""

import argparse
import time
from typing import Any

from sparsetile import mpi
from sparsetile.cli import solution
from sparsetile.cli.methods import Operands
from sparsetile.executors.mpi.team import Team, is_shared
from sparsetile.progress import Progress

_MISTAKE = 2


def run(args: argparse.Namespace) -> int:
    team = Team.of(None)
    try:
        return _run(args, team)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        if team.rank > 0 and is_shared(error):
            return _MISTAKE  # rank 0 says why
        raise


def _run(args: argparse.Namespace, team: Team) -> int:
    system: Any = None
    with team.together("reads the problem"):
        if team.rank == 0:
            system = solution.load(args)
    with Progress(args.quiet or team.rank > 0) as progress:
        progress.show("sharing out the rows")
        started, whole = time.perf_counter(), system and system.operands
        A = mpi.scatter(whole and whole.A)
        inverse, b, x = (mpi.scatter(getattr(whole, v, None), A) for v in ("inverse", "b", "x"))
        options, choices = team.from_root(system and (whole.options, system.choices))
        operands = Operands(A, inverse, b, x, options, team.size)
        sharing = time.perf_counter() - started
        attempts = solution.solve(operands, choices, args, progress)
    gathered, code = mpi.gather(x), 0
    details = {"ranks": team.size, "halo_depth": A.statistics()["depth"]}
    with team.together("writes the result"):
        if team.rank == 0:
            code = solution.finish(system, gathered, attempts, args, details, sharing)
    return team.from_root(code)
