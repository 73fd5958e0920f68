"""When inspection pays. It is decided by counted work, so a script gives the same bits each time.

A *sweep* is one product, in place, with each matrix of the chain. A *chain* lasts from one graph
break to the next.
"""

import weakref
from dataclasses import dataclass
from typing import Any

# Inspection takes as long as 20 to 40 sweeps, and packed sweeps take a third to two thirds less.
_REPAID_AHEAD, _REPAID_BY_EARLIER_CHAINS, _REPAID_BEHIND = 64, 32, 160
# Its fixed part is as much as it spends on this many entries.
_FIXED_ENTRIES = 100_000
# To hash the matrices and renumber the vectors, and perhaps to pack new values.
SHORTEST_PACKED_CHAIN = 12
# By then, a chain has shown which matrices it uses.
_FIRST_SWEEPS = 3


@dataclass(eq=False, slots=True)
class Account:
    """What one function has done with matrices of one shape and number of entries."""

    entries: int
    credit: float = 0.0
    """The sweeps since the last inspection, in chains that were long enough to pack."""
    last_chain: float = 0.0
    was_inspected: bool = False
    is_rebuilt: bool = False
    """Whether such a matrix has come again after the last one died."""
    _owner: Any = None

    def meet(self, owner: Any) -> None:
        self.is_rebuilt |= self._owner is not None and self._owner() is None
        self._owner = weakref.ref(owner)

    def is_long(self, sweeps: float) -> bool:
        """Whether a chain that has got this far can be expected to repay its entry."""
        return max(sweeps, self.last_chain) >= SHORTEST_PACKED_CHAIN

    def repays_inspection(self, behind: float, ahead: float) -> bool:
        """The chain at hand has done `behind` sweeps, and has queued `ahead` more."""
        unit = 1 + _FIXED_ENTRIES / self.entries
        if ahead >= unit * _REPAID_AHEAD or self.credit + behind >= unit * _REPAID_BEHIND:
            return True
        return self.credit >= unit * _REPAID_BY_EARLIER_CHAINS and behind + ahead >= _FIRST_SWEEPS

    def end_chain(self, sweeps: float, was_packed: bool) -> None:
        self.last_chain = sweeps
        if sweeps >= SHORTEST_PACKED_CHAIN and not was_packed:
            self.credit += sweeps

    def admits_replay(self, sweeps: float) -> bool:
        """Count a chain that is replayed in place, unless it is time to move up."""
        if sweeps >= SHORTEST_PACKED_CHAIN and self.repays_inspection(0, sweeps):
            return False
        self.end_chain(sweeps, False)
        return True
