"""Notice changes in matrices and index arrays, and hash each as seldom as is safe."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from types import FunctionType, MemberDescriptorType
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.executors.inspections import InspectionCache
from sparsetile.executors.log import Log
from sparsetile.kernels.formats import patterns
from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.kernels.ir.scalar_types import NAME_OF_CLASS, NAME_OF_DTYPE
from sparsetile.runtime.arrays import overlap
from sparsetile.runtime.inert import is_inert
from sparsetile.runtime.snapshot import Snapshot

# Their hash takes less time than it does to start the search for a diagonal.
_FEW_ENTRIES = 4096


@dataclass(eq=False, slots=True)
class ChangeDetector:
    """The rewritten function calls `diagonal`, and a `will_` method before each plain statement."""

    inspections: InspectionCache
    threads: int
    snapshot: Snapshot | None
    log: Log | None
    known: dict[int, tuple[np.ndarray, Hashable]] = field(default_factory=dict)
    """By identity: arrays that have not been written since their fingerprints were taken."""
    runs_code: bool = False
    """Whether a statement that looks harmless has an operand that runs the user's code."""

    def will_write(self, array: Any = None) -> None:
        """Forget what is known of an array's contents; without one, of every array's."""
        if type(array) in NAME_OF_CLASS:
            return
        array = array if type(array) is np.ndarray else None
        for key, (known, _) in [*self.known.items()]:
            if array is None or overlap(array, known):
                del self.known[key]
        if self.snapshot:
            self.snapshot.will_write(array)

    def will_use(self, value: Any, attributes: tuple[str, ...]) -> None:
        if not is_inert(value, attributes):
            self.runs_code = True
            self.will_write()

    def will_set(self, base: Any, name: str) -> None:
        """Setting an attribute changes no array's contents, unless it runs code."""
        member = getattr(type(base), name, None)
        is_stored = type(member) is MemberDescriptorType or not hasattr(member, "__set__")
        if not is_stored or isinstance(type(base).__setattr__, FunctionType):
            self.will_write()

    def diagonal(self, matrix: Any, is_quiet: bool = False) -> Any:
        """`matrix.diagonal()`, which SciPy finds on one thread in the time of several sweeps.

        `is_quiet` if nothing that could change the matrix stands between here and the next region.
        """
        if type(matrix) in (sp.csr_array, sp.csr_matrix):
            shape, data = matrix.shape, matrix.data
            if len(shape) == 2 and shape[0] <= shape[1] and data.dtype in NAME_OF_DTYPE:
                if len(matrix.indptr) != shape[0] + 1:
                    raise ValueError(f"indptr must have {shape[0] + 1} entries")
                will_hash = self.inspections.entries or data.size < _FEW_ENTRIES
                if is_quiet and will_hash and not (self.snapshot or self.log or self.runs_code):
                    return self._known_diagonal(matrix).copy()
                values, _ = self.diagonal_of(matrix.indptr, matrix.indices, data, True)
                return values.copy() if self.snapshot else values
        return matrix.diagonal()

    def _known_diagonal(self, matrix: Any) -> np.ndarray:
        """The region needs the fingerprints anyway, and they tell if the last diagonal holds."""
        arrays = matrix.indptr, matrix.indices, matrix.data
        key = [*map(self.fingerprint, arrays)]
        return self.inspections.diagonal(matrix, key, lambda: self.diagonal_of(*arrays, True)[0])

    def diagonal_of(self, indptr: Any, indices: Any, data: Any, summed: bool) -> Any:
        if self.log:
            self.log.diagonal_kinds.add(summed)
        key = id(indptr), id(indices), id(data), summed
        if self.snapshot and not self.snapshot.is_doubted and key in self.snapshot.diagonals:
            return self.snapshot.diagonals[key]
        return patterns.diagonal(indptr, indices, data, summed, self.threads)

    def fingerprint(self, array: np.ndarray) -> Hashable:
        held = self.snapshot.trusted(self.threads) if self.snapshot else self.known
        if (known := held.get(id(array)) or self.known.get(id(array))) is None:
            known = self.known[id(array)] = array, fingerprint(array, self.threads)
            if self.log:
                self.log.fingerprints.add(known[1])
        return known[1]

    def check_unchanged(self, arrays: Iterable[np.ndarray]) -> None:
        """Raise if a plan must inspect an array that has changed since it was made."""
        for array in arrays:
            held = self.snapshot and self.snapshot.fingerprints.get(id(array))
            if held and held[1] != fingerprint(array, self.threads):
                raise ValueError(
                    "this call needs more than the plan holds, and a matrix or index array has "
                    "changed since the plan was made: make a new plan"
                )

    def plan_is_current(self) -> bool:
        """Whether plain Python would see the matrices that a plan holds."""
        return self.snapshot is None or self.snapshot.is_current(self.threads)
