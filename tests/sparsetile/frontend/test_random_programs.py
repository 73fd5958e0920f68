"""Every executor equals the plain function on random programs, and every plan passes its check.

`PYTHONPATH=tests python -m random_run` tries many more of them.
"""

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from random_run import check_program

pytestmark = pytest.mark.filterwarnings("ignore::sparsetile.errors.UntiledWarning")


@given(st.integers(0, 2**32))
@settings(max_examples=30, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
def test_random_programs(seed):
    for executor in ("serial", "doall", "tiled", "auto", "in place"):
        check_program(seed, executor)
