"""The arrays that a plan takes to be unchanged, and when it must hash them again."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsetile.executors.inspections import PlanInspections
from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.runtime.arrays import overlap, owner_of


@dataclass(eq=False)
class Snapshot(PlanInspections):
    fingerprints: dict[int, tuple[np.ndarray, Hashable]] = field(default_factory=dict)
    """The arrays that it trusts to be unchanged, by identity."""
    diagonals: dict[tuple[int, ...], Any] = field(default_factory=dict)
    kept: list[Any] = field(default_factory=list)
    replays: dict[Hashable, list[Any]] = field(default_factory=dict)
    is_doubted: bool = False
    """Whether the function itself may have written to one of the arrays."""
    token: object = field(default_factory=object)
    """Identifies the snapshot in cache keys, which must not keep it alive."""
    _owners: set[int] = field(default_factory=set)

    def hold(self, array: np.ndarray, found: Hashable) -> None:
        self.fingerprints[id(array)] = array, found
        self._owners.add(id(owner_of(array)))

    def will_write(self, array: np.ndarray | None) -> None:
        """Stop trusting the array at once: the write may be queued, so a hash could miss it."""
        if array is None:
            self.is_doubted = True
        elif id(owner_of(array)) in self._owners:
            held = self.fingerprints.items()
            self.fingerprints = {key: pair for key, pair in held if not overlap(pair[0], array)}
            if len(self.fingerprints) < len(held):
                self.diagonals = {}

    def is_current(self, threads: int) -> bool:
        return all(
            found == fingerprint(array, threads) for array, found in self.fingerprints.values()
        )

    def trusted(self, threads: int) -> dict[int, tuple[np.ndarray, Hashable]]:
        """The fingerprints that need no check. None are left if the function changed an array."""
        if self.is_doubted:
            if not self.is_current(threads):
                self.fingerprints, self.diagonals = {}, {}
            self.is_doubted = False
        return self.fingerprints
