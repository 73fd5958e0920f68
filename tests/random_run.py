"""Compare random programs with their decorated selves, and print those that differ.

PYTHONPATH=tests python -m random_run FIRST_SEED COUNT
"""

import contextlib
import copy
import random
import sys
import traceback
import warnings
from collections import Counter

import numpy as np
from language import assert_same, never_left_to_numpy
from programs import Writer, change_between_calls, function_of, random_arguments

from sparsetile import sparse_tile
from sparsetile.errors import CompilerBugWarning, UntiledWarning


def outcome(function, args):
    """The result or the error, the arguments afterwards, and which of them the result holds."""
    try:
        with np.errstate(all="ignore"):
            result = function(*args)
    except (ValueError, ArithmeticError) as error:
        return type(error).__name__, str(error), args
    parts = [part for part in result if type(part) is np.ndarray]
    return result, args, [[part is other for other in (*args, *parts)] for part in parts]


def check_program(seed, executor=None):
    """Two calls with a change between them, then a plan. Returns what became of the program."""
    plain, pick = function_of(source := Writer(seed).program()), random.Random(seed).choice
    options = {
        "executor": executor
        or pick(["serial", "doall", "tiled", "tiled", "auto", *["in place"] * 3]),
        "tile_bytes": pick([600, 2000, 8000]),
        "threads": pick([1, 2, 3]),
        "depth": pick([None, 1, 3]),
        "partitioner": pick(["levels", "parcubed", "rectilinear"]),
    }
    if options["executor"] == "in place":
        options = {"threads": options["threads"]}
    tiled = sparse_tile(plain, **options)
    ours, theirs = random_arguments(seed), random_arguments(seed)
    try:
        for _ in range(2):
            with never_left_to_numpy() if len(options) == 1 else contextlib.nullcontext():
                assert_same(outcome(tiled, ours), expected := outcome(plain, theirs))
            # From the same bits again, so that rounding errors do not add up.
            theirs = copy.deepcopy(ours)
            for args in (ours, theirs):
                change_between_calls(args, seed)
        plan = tiled.plan(*ours)
        assert plan.check()
        assert_same(outcome(plan, ours), outcome(plain, theirs))
    except Exception as error:
        error.add_note(f"seed {seed}, {options}\n{source}")
        raise
    return plan.report().executor, "raises" if type(expected[0]) is str else "returns"


def main(first, count):
    warnings.simplefilter("error", CompilerBugWarning)
    warnings.simplefilter("ignore", UntiledWarning)
    fates = Counter()
    for seed in range(first, first + count):
        try:
            fates[check_program(seed)] += 1
        except Exception:
            fates["different"] += 1
            print(traceback.format_exc(limit=-3), flush=True)
        if fates.total() % 500 == 0 or fates.total() == count:
            print(f"{fates.total()} programs: {dict(fates)}", flush=True)
    return fates["different"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
