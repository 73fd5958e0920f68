"""What the interpreter has cost, against what the kernels have saved. Both are counted, not timed.

The unit is the time that SciPy takes for one entry of a product, about a nanosecond.
"""

import math
from dataclasses import dataclass

from sparsetile.kernels.chain import Call

STATEMENT, CALL, RUN, BREAK = 6_000, 15_000, 70_000, 40_000
_SAVED_BY_ONE_THREAD, _SAVED_BY_THREADS = 0.15, 0.5


@dataclass(slots=True)
class Balance:
    threads: int
    statements: int = 0
    breaks: int = 0
    spent: float = 0.0
    """Apart from the statements and the breaks."""
    queued: float = 0.0

    def add(self, call: Call, cost: float) -> None:
        """Plain Python is always far slower at an explicit loop."""
        self.spent += CALL
        self.queued += cost if call.kernel.elementwise else math.inf

    @property
    def gain(self) -> float:
        saved = self.queued * (_SAVED_BY_THREADS if self.threads > 1 else _SAVED_BY_ONE_THREAD)
        return saved - self.spent - STATEMENT * self.statements - BREAK * self.breaks
