"""Every executor equals the plain function on random programs, and every plan passes its check.

Set SPARSETILE_TEST_PROGRAMS to try more of them.
"""

import os

from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st
from language import assert_same, outcome
from programs import Writer, function_of, random_arguments

from sparsetile import sparse_tile

seeds = st.integers(0, 2**32)
tilings = st.fixed_dictionaries(
    {
        "tile_bytes": st.sampled_from([600, 2000, 8000]),
        "threads": st.integers(1, 3),
        "depth": st.sampled_from([None, 1, 3]),
        "partitioner": st.sampled_from(["levels", "parcubed", "rectilinear"]),
    }
)


def check_program(source, args, tiling):
    plain = function_of(source)
    expected = outcome(plain, args)
    for executor in ("serial", "doall", "tiled"):
        tiled = sparse_tile(plain, executor=executor, **tiling)
        assert_same(outcome(tiled, args), expected)
        assert tiled.plan(*args).check()
    assert_same(outcome(tiled, args), expected)  # now from what the first call left behind


@given(seeds, tilings)
@settings(
    max_examples=int(os.environ.get("SPARSETILE_TEST_PROGRAMS", 25)),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
)
def test_random_programs(seed, tiling):
    note(source := Writer(seed).program())
    check_program(source, random_arguments(seed), tiling)
