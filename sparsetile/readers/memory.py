"""Refusing a header that claims more than this machine can hold, before allocating for it."""

from sparsetile.kernels.support.system import system
from sparsetile.readers.errors import ContentError


def check_bytes(needed: int, what: str, line: int | None = None) -> None:
    if needed > 2**24 and needed > (limit := system.memory_bytes()):
        raise ContentError(
            f"{what} would need {needed / 2**30:,.1f} GiB of memory, "
            f"and there are {limit / 2**30:,.1f} GiB",
            line,
        )


def check_matrix(shape: tuple[int, int], entries: int, line: int | None = None) -> None:
    """The entries exist twice while they are sorted, and a row is of no use without a vector."""
    what = f"a {shape[0]:,} x {shape[1]:,} matrix with {entries:,} entries"
    check_bytes(24 * max(shape) + 28 * entries, what, line)
