"""What every balancing method is given, and how its answer is judged and numbered."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

TOLERANCE = 0.05

_TOTAL_WEIGHT = 2**24


@dataclass(frozen=True)
class Problem:
    """A symmetric task graph in CSR form, without self-loops, and no more parts than tasks.

    `shared` is positive, `loads` are not all zero, and both are scaled so that sums stay finite.
    """

    indptr: np.ndarray
    indices: np.ndarray
    shared: np.ndarray
    loads: np.ndarray
    parts: int
    previous: np.ndarray | None

    @property
    def size(self) -> int:
        return len(self.loads)

    @property
    def adjacency(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.indptr, self.indices, self.shared

    @property
    def is_packing(self) -> bool:
        """Whether there is no cut to choose. Partitioning libraries mishandle these cases."""
        return len(self.indices) == 0 or self.parts in (1, self.size)

    @property
    def bytes_per_task(self) -> float:
        """What the mean task shares with all its neighbours; 1 if nothing is shared."""
        return float(self.shared.sum() / self.size) if len(self.shared) else 1.0

    @cached_property
    def heaviest_first(self) -> np.ndarray:
        return np.argsort(-self.loads, kind="stable")

    @cached_property
    def limit(self) -> float:
        """The load that no part should pass: the tolerance, unless that is plainly out of reach."""
        running = np.concatenate(([0.0], np.cumsum(self.loads[self.heaviest_first])))
        # Some part gets k + 1 of the k * parts + 1 heaviest tasks: at best the lightest of them.
        k = np.arange((self.size - 1) // self.parts + 1)
        unavoidable = np.max(running[k * self.parts + 1] - running[k * self.parts - k], initial=0)
        tolerated = (1 + TOLERANCE) * running[-1] / self.parts
        # The margins keep rounding from passing the tolerance, or from failing an exact fit.
        return float(max(tolerated * (1 - 1e-9), unavoidable * (1 + 1e-9)))

    def part_loads(self, owner: np.ndarray) -> np.ndarray:
        return np.bincount(owner, self.loads, self.parts)

    def peak(self, owner: np.ndarray) -> float:
        """The heaviest part's load, or the limit if that is more: below it all are as good."""
        return max(float(self.part_loads(owner).max()), self.limit)

    def cost(self, owner: np.ndarray, migration: float) -> float:
        """The bytes cut, plus `migration` for each task moved."""
        is_cut = np.repeat(owner, np.diff(self.indptr)) != owner[self.indices]
        moved = 0 if self.previous is None else np.count_nonzero(owner != self.previous)
        return float(self.shared[is_cut].sum() / 2 + migration * moved)

    def best(self, incumbent: np.ndarray, rivals: list[np.ndarray], migration: float) -> np.ndarray:
        """The cheapest of the best balanced, and never one that peaks above `incumbent`."""
        candidates = [incumbent, *rivals]
        peaks = [self.peak(owner) for owner in candidates]
        bar = min(peaks)
        if bar > self.limit:
            # With the limit out of reach, a sliver of balance is not worth any number of moves.
            bar = min(1.01 * bar, peaks[0])
        balanced = (owner for owner, peak in zip(candidates, peaks, strict=True) if peak <= bar)
        return min(balanced, key=lambda owner: self.cost(owner, migration))

    def origins(self, owner: np.ndarray) -> np.ndarray:
        """The parts that migrations are counted from."""
        return owner.copy() if self.previous is None else self.previous

    def renamed_to_stay(self, owner: np.ndarray) -> np.ndarray:
        """Number the parts of a new assignment so that as many tasks as possible stay put."""
        if self.previous is None or np.array_equal(owner, self.previous):
            return owner
        parts = self.parts
        overlap = sp.csr_array((np.ones(self.size), (owner, self.previous)), (parts, parts))
        # A spare column for each new part lets it go unmatched. Zero means no edge, so add one.
        overlap.data += 1
        choices = sp.hstack([overlap, sp.eye_array(parts)], format="csr")
        choices.indptr, choices.indices = (
            index.astype(np.int32) for index in (choices.indptr, choices.indices)
        )
        names = min_weight_full_bipartite_matching(choices, maximize=True)[1].astype(np.int64)
        unmatched = names >= parts
        names[unmatched] = np.setdiff1d(np.arange(parts), names)
        return names[owner]

    def integer_loads(self) -> np.ndarray:
        """The loads, with none above a part's share, lest a bisection be left without tasks.

        A task that heavy gets a part to itself whatever its load, so the others share the rest.
        """
        loads = integer_weights(self.loads)
        descending = loads[self.heaviest_first]
        rest = np.cumsum(descending[::-1])[::-1][: self.parts]
        share = np.min(rest / np.arange(self.parts, 0, -1))
        return np.minimum(loads, max(int(share), 1))


def integer_weights(values: np.ndarray) -> np.ndarray:
    """As the partitioning libraries need them: positive integers whose sums fit in 32 bits."""
    return np.maximum(np.rint(values / values.sum() * _TOTAL_WEIGHT), 1).astype(np.int64)
