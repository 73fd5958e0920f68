"""`sparsetile solve --mpi`. Rank 0 reads, prints and writes; all ranks share the sweeps."""

import argparse
import time
from typing import Any

from sparsetile import mpi
from sparsetile.cli import iteration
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
            system = iteration.load(args)
    with Progress(args.quiet or team.rank > 0) as progress:
        progress.show("sharing out the rows, and inspecting")
        started = time.perf_counter()
        A = mpi.scatter(system and system.A)
        dinv, b, x = (mpi.scatter(getattr(system, name, None), A) for name in ("dinv", "b", "x"))
        options = team.comm.bcast(system and system.options)
        arrays = A, x, b, dinv
        outcome, details = iteration.solve(arrays, options, started, args, progress, team.size)
    solution, code = mpi.gather(x), 0
    details = {"ranks": team.size, "halo_depth": A.statistics()["depth"]} | details
    with team.together("writes the result"):
        if team.rank == 0:
            code = iteration.finish(system, solution, outcome, args, details)
    return team.comm.bcast(code)
