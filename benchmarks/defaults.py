"""How near the default options come to the best.

    python benchmarks/defaults.py [MATRIX or FILE ...] [--tune SECONDS]

Without names: every stand-in, and every real square matrix with a full diagonal in --data. The
public call does 64 Jacobi sweeps under each executor; with --tune, also with the tuned options.
"""

import argparse
from pathlib import Path

import elements
import matrices
import numpy as np
from baselines import geometric_mean, hardware, in_turns, print_row, print_table
from jacobi import jacobi

from sparsetile import read_matrix

EXECUTORS, SWEEPS = ("serial", "doall", "tiled"), 64
ENTRIES_PER_TIMING = 2_000_000


def problems(names):
    for name in names:
        if name in matrices.NAMES or name in elements.RECIPES:
            yield name, matrices.load(name)
        elif (A := read_matrix(name)).shape[0] == A.shape[1] and A.diagonal().all():
            yield Path(name).name.partition(".")[0], A


def measure(A, args):
    b, x = np.ones(A.shape[0], A.dtype), np.zeros(A.shape[0], A.dtype)
    arguments = A, b, x, SWEEPS, 0.1  # damped, so that no matrix overflows
    plan = jacobi.plan(*arguments)
    chosen, functions = plan.report().executor, {"auto": jacobi}
    if args.tune:
        best = plan.tune(args.tune)
        functions["tuned"] = jacobi.with_options(**best)
        chosen += "; tuned: " + " ".join(str(value) for value in best.values())
    else:
        functions |= {name: jacobi.with_options(executor=name) for name in EXECUTORS}
    repeats = int(np.clip(ENTRIES_PER_TIMING // A.nnz, 1, 50))

    def run(function):
        for _ in range(repeats):
            x[:] = 0
            function(*arguments)

    rounds = args.rounds * (1 if repeats == 1 else 5)
    seconds = in_turns({key: lambda f=f: run(f) for key, f in functions.items()}, rounds, 0)
    return chosen, {key: 1e3 * taken / repeats for key, taken in seconds.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="MATRIX")
    parser.add_argument("--data", type=Path, default=elements.MESHES.parent / "matrices")
    parser.add_argument("--tune", type=float, metavar="SECONDS")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    files = sorted(str(path) for path in args.data.glob("*") if path.suffix != ".csv")
    print(f"{hardware()}; milliseconds a call\n")
    ratios = []
    for name, A in problems(args.names or [*matrices.NAMES, *files]):
        chosen, ms = measure(A, args)
        if not ratios:
            print_table(["matrix", "entries", "chose", *ms, "auto / best"], [])
        ratios.append(ms["auto"] / min(taken for key, taken in ms.items() if key != "auto"))
        print_row([name, f"{A.nnz:,}", chosen, *ms.values(), ratios[-1]])
    print(f"\nauto / best: geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
