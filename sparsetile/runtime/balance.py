"""What the interpreter has cost, against what the kernels have saved. Both are counted, not timed.

The unit is the time that SciPy takes for one entry of a product. The interpreter's costs are those
between kernels, which have pushed it out of the cache: about three times those of a tight loop.
"""

import math
from dataclasses import dataclass, replace

from sparsetile.kernels.chain import Call

STATEMENT, CALL, RUN, BREAK = 12_000, 40_000, 300_000, 400_000
# The share of NumPy's time that kernels save: in place, and in chains long enough to be packed.
_SAVED_BY_ONE_THREAD, _SAVED_BY_THREADS = (0.05, 0.3), (0.35, 0.55)
_ROUNDS_OF_A_LONG_CHAIN = 8


@dataclass(slots=True)
class Balance:
    threads: int
    statements: int = 0
    rounds: int = 0
    breaks: int = 0
    spent: float = 0.0
    """Apart from the statements and the breaks."""
    queued: float = 0.0
    has_rivals: bool = False
    """Whether another library's threads hold the CPUs, so that ours save nothing."""

    def add(self, call: Call, cost: float) -> None:
        """Plain Python is always far slower at an explicit loop."""
        self.spent += CALL
        self.queued += cost if call.kernel.elementwise else math.inf

    def copy(self) -> "Balance":
        return replace(self)

    def breaks_often(self, start: "Balance") -> bool:
        return (self.breaks - start.breaks) * _ROUNDS_OF_A_LONG_CHAIN > self.rounds - start.rounds

    def is_loss(self, start: "Balance | None" = None) -> bool:
        """Since the start of the session, or since a copy was taken."""
        start = start or Balance(self.threads)
        shares = _SAVED_BY_THREADS if self.threads > 1 else _SAVED_BY_ONE_THREAD
        share = 0 if self.has_rivals else shares[not self.breaks_often(start)]
        spent = self.spent - start.spent + STATEMENT * (self.statements - start.statements)
        return share * (self.queued - start.queued) < spent + BREAK * (self.breaks - start.breaks)
