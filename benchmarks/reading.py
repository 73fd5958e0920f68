"""The time of `read_matrix` on large Matrix Market files, over that of `scipy.io.mmread`.

    python benchmarks/reading.py [CASE ...] [--rounds R]

`mmread` stops at coordinates, and `read_matrix` goes on to sorted CSR, so SciPy is timed both
without and with `.tocsr()`. Times are medians, taken in turns, with the file in the page cache.
"""

import argparse
import statistics
import time

import matrices
import numpy as np
import scipy.io
import scipy.sparse as sp
from baselines import hardware, print_table

from sparsetile import read_matrix

# name: (matrix, order of the entries, symmetry, field). The collection's files go by columns.
CASES = {
    "symmetric": ("pwtk_like", "columns", "symmetric", "real"),
    "by_columns": ("xenon2_like", "columns", "general", "real"),
    "by_rows": ("xenon2_like", "rows", "general", "real"),
    "shuffled": ("xenon2_like", "none", "general", "real"),
    "pattern": ("thermal2_like", "columns", "symmetric", "pattern"),
}
READERS = {
    "read_matrix": read_matrix,
    "mmread": scipy.io.mmread,
    "mmread + tocsr": lambda path: scipy.io.mmread(path).tocsr(),
}


def file_of(case):
    path = matrices.FOLDER / f"reading_{case}.mtx"
    if not path.exists():
        name, order, symmetry, field = CASES[case]
        A = matrices.load(name)
        A = (A.tocsc() if order == "columns" else A).tocoo()
        if order == "none":
            shuffle = np.random.default_rng(0).permutation(A.nnz)
            A = sp.coo_array((A.data[shuffle], (A.row[shuffle], A.col[shuffle])), shape=A.shape)
        draft = path.with_suffix(".draft.mtx")
        scipy.io.mmwrite(draft, A, field=field, symmetry=symmetry)
        draft.replace(path)
    return path


def measure(case, rounds):
    path = file_of(case)
    assert (read_matrix(path) != scipy.io.mmread(path).tocsr()).nnz == 0
    turns = {name: [] for name in READERS}
    for _ in range(rounds):
        for name, read in READERS.items():
            start = time.perf_counter()
            read(path)
            turns[name].append(time.perf_counter() - start)
    ours, *theirs = medians = [statistics.median(seconds) for seconds in turns.values()]
    times, ratios = (round(1e3 * each) for each in medians), (ours / each for each in theirs)
    return case, round(path.stat().st_size / 1e6), *times, *ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    print(hardware())
    header = "file", "MB", *(f"{name}, ms" for name in READERS), "over mmread", "over both"
    print_table(header, (measure(case, args.rounds) for case in args.cases))


if __name__ == "__main__":
    main()
