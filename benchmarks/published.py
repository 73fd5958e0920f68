"""Functions of published packages, imported unchanged and decorated, against their plain selves.

python benchmarks/published.py [CASE ...] [--entries 5e6] [--rounds N] [--threads 2] [--small]
                               [--json FILE] [--report]

A speed-up is the plain function's time over the decorated one's. BLAS keeps its default threads.

first  The first call of a new decoration, on a pattern that no decoration has seen. The machine
       code is already loaded, and decorating is not timed.
warm   A later call, after three on the same matrix.
error  The largest difference from the plain result, relative to that array's largest entry.
"""

import argparse
import functools
import json
import sys
import time
import traceback
import warnings
from pathlib import Path
from statistics import median

import matrices
import numpy as np
import published_cases
import published_others
from baselines import COOL_DOWN, hardware, print_row, print_table

from sparsetile import sparse_tile

CASES = {case.name: case for case in published_cases.CASES + published_others.CASES}
MESH, ENTRIES_A_ROW = "thermal2_like", 7
SMALL_ROWS = 100, 1_000, 10_000, 100_000
WARM_UP_CALLS, ROUNDS = 3, 5
# Without --rounds, a small case gets about this many seconds of plain calls, within these limits.
SMALL_SECONDS, FEWEST_ROUNDS, MOST_ROUNDS = 1.0, 7, 300
THREADED_BLAS_ROWS = 10_000  # above this, BLAS leaves threads spinning
# An output is right within the tolerance, or within the margin times what rounding explains.
# Dot products summed from left to right came to 100 times that, in cg on 200,000 rows.
TOLERANCE, ROUNDING_MARGIN = 1e-10, 1000


class WrongResult(Exception):
    pass


def mesh(rows):
    scale = (rows + 0.5) / matrices.RECIPES[MESH][0]
    return (matrices.load if rows > max(SMALL_ROWS) else matrices.generate)(MESH, scale)


def renumbered(A, row):
    """The same mesh under another pattern: this row and the next have changed places."""
    order = np.arange(A.shape[0])
    pair = np.array([row, row + 1]) % len(order)
    order[pair] = pair[::-1]
    return A[order][:, order].sorted_indices()


def relative_error(found, expected):
    if found.shape != expected.shape or found.dtype != expected.dtype:
        raise WrongResult(f"{found.dtype}{found.shape}, not {expected.dtype}{expected.shape}")
    found, expected = found.astype(float), expected.astype(float)
    return float(abs(found - expected).max() / (abs(expected).max() or 1))


class Problem:
    """A case on one matrix. It times calls, and checks them against the first plain one."""

    def __init__(self, case, A):
        self.case, self.A, self.arguments = case, A, case.prepare(A)
        self.expected, self.error = None, 0.0

    def run(self, function):
        args, keywords = self.arguments()
        start = time.perf_counter()
        result = function(*args, **keywords)
        seconds = time.perf_counter() - start
        return seconds, [np.array(output) for output in self.case.outputs(result, args)]

    def time_plain(self):
        seconds, outputs = self.run(self.case.function())
        self.expected = self.expected or outputs
        return seconds

    def time_decorated(self, decorated):
        seconds, outputs = self.run(decorated)
        for index, error in enumerate(self.errors(outputs)):
            if not (error <= TOLERANCE or error <= ROUNDING_MARGIN * self.rounding[index]):
                raise WrongResult(
                    f"output {index} differs by {error:.1e}; "
                    f"rounding explains {self.rounding[index]:.1e}"
                )
            self.error = max(self.error, error)
        return seconds

    def errors(self, outputs):
        return [relative_error(*pair) for pair in zip(outputs, self.expected, strict=True)]

    @functools.cached_property
    def rounding(self):
        """How far each plain output moves when the last bits of the matrix change.

        Krylov methods amplify rounding, up to 1e-5 in 50 steps, and so the order of a sum too.
        """
        nudged = (Problem(self.case, self.A * (1 + bits * 2.0**-52)) for bits in (1, 3, 5))
        return np.max([self.errors(each.run(self.case.function())[1]) for each in nudged], axis=0)


def warmed_up(problem, threads):
    decorated = sparse_tile(problem.case.function(), threads=threads)
    for _ in range(WARM_UP_CALLS):
        problem.time_decorated(decorated)
    return decorated


def measure_large(case, A, options):
    """Medians. Warming up also loads the machine code that the first calls need."""
    problem = Problem(case, A)
    problem.time_plain()
    decorated = warmed_up(problem, options.threads)
    turns, error = [], 0.0
    for turn in range(options.rounds or ROUNDS):
        unseen = Problem(case, renumbered(A, turn))
        unseen.time_plain()  # for the result to expect
        new = sparse_tile(case.function(), threads=options.threads)
        contestants = (
            problem.time_plain,
            functools.partial(unseen.time_decorated, new),
            functools.partial(problem.time_decorated, decorated),
        )
        turns.append(take_turns(contestants, COOL_DOWN))
        error = max(error, problem.error, unseen.error)
        del unseen, new, contestants  # a networkx graph takes a gigabyte
    plain, first, warm = map(median, zip(*turns, strict=True))
    figures = {"plain_ms": 1e3 * plain, "first": plain / first, "warm": plain / warm}
    return figures | {"error": error}, decorated


def measure_small(case, A, options):
    """The best of many short calls."""
    problem = Problem(case, A)
    problem.time_plain()
    decorated = warmed_up(problem, options.threads)
    affordable = int(SMALL_SECONDS / problem.time_plain())
    rounds = options.rounds or min(max(affordable, FEWEST_ROUNDS), MOST_ROUNDS)
    cool_down = COOL_DOWN if A.shape[0] > THREADED_BLAS_ROWS else 0
    contestants = problem.time_plain, functools.partial(problem.time_decorated, decorated)
    plain, warm = map(
        min, zip(*(take_turns(contestants, cool_down) for _ in range(rounds)), strict=True)
    )
    figures = {"plain_ms": 1e3 * plain, "warm": plain / warm, "lost_us": 1e6 * (warm - plain)}
    return figures | {"error": problem.error}, decorated


def take_turns(contestants, cool_down):
    seconds = []
    for timed in contestants:
        if cool_down:
            time.sleep(cool_down)
        seconds.append(timed())
    return seconds


def run_case(case, A, measure, columns, options):
    """Print a row of the table, and return it as a record."""
    record = {"case": case.name, "group": case.group, "rows": A.shape[0], "entries": A.nnz}
    try:
        figures, decorated = measure(case, A, options)
        cells = (figures[column] for column in columns)
        print_row([case.name, case.group, *cells, f"{figures['error']:.0e}"])
        if options.report:
            print(f"\n{decorated.report()}\n", flush=True)
    except Exception as error:
        print_row([case.name, case.group, *[""] * len(columns), "WRONG"])
        traceback.print_exc()
        return record | {"right": False, "failure": f"{type(error).__name__}: {error}"}
    return record | {"right": True} | figures


def summarize(records, ratios):
    """The medians and minima are of the cases that are right."""
    statistics = [(ratio, statistic) for ratio in ratios for statistic in (median, min)]
    print()
    print_table(["group", "right", *(f"{ratio}, {f.__name__}" for ratio, f in statistics)], [])
    for group in sorted({record["group"] for record in records}):
        members = [record for record in records if record["group"] == group]
        right = [record for record in members if record["right"]]
        cells = (f(record[ratio] for record in right) if right else "" for ratio, f in statistics)
        print_row([group, f"{len(right)} of {len(members)}", *cells])


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"A, B, or any of {', '.join(CASES)}")
    add("--entries", type=float, default=5e6, help="of the matrix (default: 5e6)")
    add("--rounds", type=int, help=f"default: {ROUNDS}, or with --small as many as suit the case")
    add("--threads", type=int, default=2, help="of the decorated function (default: 2)")
    add("--small", action="store_true", help="warm calls on 100 to 100,000 rows")
    add("--json", type=Path, metavar="FILE", help="write the figures there too")
    add("--report", action="store_true", help="print the report of each case's last warm call")
    options = parser.parse_args()
    if unknown := set(options.cases) - {*CASES, "A", "B"}:
        parser.error(f"unknown case {min(unknown)!r}")
    if not ENTRIES_A_ROW * min(SMALL_ROWS) <= options.entries < 2**31:
        parser.error(f"--entries must be at least {ENTRIES_A_ROW * min(SMALL_ROWS)}, below 2**31")
    if options.threads < 1 or (options.rounds is not None and options.rounds < 1):
        parser.error("--threads and --rounds must be positive")
    return options


def installed_cases(names):
    for case in CASES.values():
        if not names or case.name in names or case.group in names:
            if case.installed():
                yield case
            else:
                print(f"{case.name} is skipped: pip install {case.package}")


def main():
    options = parse_options()
    warnings.filterwarnings("ignore", r"max_iter=\d+ was reached")  # LabelSpreading's, as intended
    warnings.filterwarnings("ignore", "Input has data type int64")  # from within Diffusion.fit
    print(f"{hardware()}, {options.threads} threads")
    cases = list(installed_cases(options.cases))
    if options.small:
        sizes, measure, ratios = SMALL_ROWS, measure_small, ["warm"]
        columns = {"plain_ms": "plain, ms", "warm": "warm", "lost_us": "lost, microseconds"}
    else:
        sizes = [round(options.entries / ENTRIES_A_ROW)]
        measure, ratios = measure_large, ["first", "warm"]
        columns = {"plain_ms": "plain, ms", "first": "first", "warm": "warm"}
    records = []
    for rows in sizes:
        A = mesh(rows)
        print()
        print_table([f"{rows:,} rows, {A.nnz:,} entries", "group", *columns.values(), "error"], [])
        found = [run_case(case, A, measure, columns, options) for case in cases]
        summarize(found, ratios)
        records += found
    if options.json:
        document = {"hardware": hardware(), "threads": options.threads, "cases": records}
        options.json.write_text(json.dumps(document, indent=1) + "\n")
    return 0 if all(record["right"] for record in records) else 1


if __name__ == "__main__":
    sys.exit(main())
