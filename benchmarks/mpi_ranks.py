"""Jacobi on ranks of one thread, against one process with as many threads, and against PETSc.

All are started once, load their own rows, and then take turns. Run it twice: the first run
compiles, which adds to the peak of memory.
"""

import argparse
import contextlib
import json
import math
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matrices
from baselines import hardware, in_turns, print_row, print_table

WORKER = Path(__file__).with_name("mpi_worker.py")
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
HEADER = [
    *("matrix", "threads, ms", "ranks, ms", "ranks / threads", "PETSc, ms", "PETSc / ranks"),
    *("depth", "messages", "process, MB", "rank, MB", "share", "share of the growth"),
]


@contextlib.contextmanager
def contestant(command, ranks, *arguments):
    """A function that gives an order to all its ranks, and returns the answer."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        os.chmod(folder, 0o755)  # the command may run as another user
        for rank in range(ranks):
            os.mkfifo(f"{folder}/{rank}", 0o644)
        command = [*command, WORKER, *map(str, arguments), f"{folder}/"]
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
        process = stack.enter_context(subprocess.Popen(command, **streams))

        def answer():
            if not (line := process.stdout.readline()):
                raise SystemExit(f"{command} has failed")
            return json.loads(line)

        def order(text):
            for pipe in pipes:
                print(text, file=pipe, flush=True)
            return answer()

        answer()
        pipes = [stack.enter_context(open(f"{folder}/{rank}", "w")) for rank in range(ranks)]
        yield order


def measure(name, args):
    path = matrices.FOLDER / f"{name}.npz"
    if not path.exists():
        matrices.load(name)
    launches = {
        "threads": ([sys.executable], 1, {"threads": args.ranks}),
        "ranks": (
            [MPIEXEC, "-n", str(args.ranks), sys.executable],
            args.ranks,
            {"threads": 1, "depth": args.depth},
        ),
    }
    if args.petsc:
        launches["petsc"] = shlex.split(args.petsc), args.ranks, {}
    with contextlib.ExitStack() as stack:
        orders = {
            kind: stack.enter_context(
                contestant(command, ranks, kind, path, args.sweeps, json.dumps(options))
            )
            for kind, (command, ranks, options) in launches.items()
        }
        turns = {kind: lambda order=order: order("sweep") for kind, order in orders.items()}
        seconds = in_turns(turns, args.rounds, cool_down=0.05)
        facts = {kind: order("facts") for kind, order in orders.items()}
    one, rank = facts["threads"], facts["ranks"]
    if not all(math.isclose(found["norm"], one["norm"], rel_tol=1e-9) for found in facts.values()):
        raise SystemExit(f"the results differ: {facts}")
    ms = {kind: 1e3 * taken / args.sweeps for kind, taken in seconds.items()}
    petsc = (ms["petsc"], ms["petsc"] / ms["ranks"]) if args.petsc else ("", "")
    growth = (rank["peak"] - rank["idle"]) / (one["peak"] - one["idle"])
    return [
        *(name, ms["threads"], ms["ranks"], ms["ranks"] / ms["threads"], *petsc, rank["depth"]),
        f"{rank['messages'] / (1 + args.rounds):g} for {args.sweeps}",
        *(round(one["peak"]), round(rank["peak"]), f"{rank['peak'] / one['peak']:.0%}"),
        f"{growth:.0%}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["thermal2_like", "pwtk_like", "audikw_1_like"])
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--sweeps", type=int, default=64)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--depth", type=int, help="of the halo (default: chosen)")
    parser.add_argument("--petsc", metavar="COMMAND", help='as in "mpiexec -n 2 /usr/bin/python3"')
    args = parser.parse_args()
    print(hardware())
    print_table(HEADER, [])
    for name in args.names:
        print_row(measure(name, args))


if __name__ == "__main__":
    main()
