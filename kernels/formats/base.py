"""The protocol of a matrix format: how a matrix is packed, and the code that multiplies by it.

A format works in *positions*, the inspector's numbering of rows and of columns. In a `Numbering`,
`order[p]` is the user's index at position p, and `position` is its inverse. Batch b holds positions
`batch_starts[b]` to `batch_starts[b + 1]`. Rows and columns have the same number of batches.
`order` and `position` are int32, and `batch_starts` is int64.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from sparsetile.kernels.formats.numbering import Numbering, Touches
from sparsetile.kernels.formats.patterns import Pattern


class ProductType(NamedTuple):
    """The types of `sums = A @ x`."""

    value: np.dtype[Any]
    """Of the packed values and of the sums."""
    x: np.dtype[Any]
    width: int
    """The number of vectors: `x` and the sums are row-major, with this many columns."""
    carried: bool
    """Whether the loop writes the vector that the product reads."""
    fastmath: bool = False
    """Whether a row's terms may be fused and reordered."""
    symmetry: int = 0
    """Of `formats.symmetry`. It is only looked for under `fastmath`."""
    is_coded: bool = False
    """Whether the values are those of `without_repeats`."""


class MatrixFormat(ABC):
    """An instance is the packed pattern of one matrix, without values. It never changes."""

    touches: Touches
    """The column positions that each batch reads. The schedules are made from this. For renumbered
    CSR it is `Touches.of(indptr[rows.batch_starts], column_positions, pattern.columns)`."""

    @staticmethod
    def takes(kind: ProductType) -> bool:
        """Whether the format has code for such a product. By default it has code for all."""
        return True

    @staticmethod
    @abstractmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skipped: int, threads: int
    ) -> "MatrixFormat | None":
        """The packed pattern, or None to leave this one to the next format of the table.

        `pattern` is the user's CSR, checked, but perhaps unsorted and with duplicates. `skipped`
        says which entries must join no sum: `own_group.kept_entries(pattern, rows, skipped)` lists
        the others. The work may take up to `threads` threads.
        """

    @abstractmethod
    def pack(
        self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int, spare: Any
    ) -> np.ndarray:
        """The values for the product, as a contiguous array of `dtype` that is not the user's.

        `data` is the user's, with a value for each of `pattern.indices`. `spare` is None, or an
        earlier result that may be overwritten and returned.
        """

    def without_repeats(self, values: np.ndarray, threads: int) -> dict[str, np.ndarray] | None:
        """Optional: a shorter form of the result of `pack`, as "values" and other named arrays."""
        return None

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """The contiguous arrays that the product needs, by the names that its source uses.

        No name may be that of a field of `MatrixRecord`.
        """

    @abstractmethod
    def source(self, kind: ProductType) -> tuple[str, str]:
        """The product as numba source: any imports and helpers, and a body indented by 4 spaces.

        The body sets the sums of the rows of batch number `batch`, from `sums[0]` on. `backward`
        hints that the batch before is next. `x`, `sums`, `values` and the names from `arrays()`
        hold addresses, to be indexed as `pointer(x, np.float64)[k]`. `np`, `pointer`, `prefetch`,
        `inlined` and `unaliased` are imported already.

        To give the bits of the other formats, each row must start from zero and add its terms one
        by one, in the user's stored order, with `x` converted to `kind.value`.
        """

    def fused_source(self, kind: ProductType) -> tuple[str, str] | None:
        """Optional: as `source`, but the body hands on each vector of sums from its registers.

        It does so by `totals = finish(totals, given, row, count, vector)`, for `count` rows from
        the batch's `row` on. It must not change the names that it is given.
        """
        return None

    @abstractmethod
    def bytes_before(self, value_bytes: float) -> np.ndarray:
        """Shape (batches + 1,): the bytes of values and indices before each batch, to size tiles.

        One value takes `value_bytes`.
        """

    @abstractmethod
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays of shape (entries,): the row and column position of each term of the sums.

        `plan.check()` holds the schedules against this. So decode it from `arrays()`, as the
        product does, and never from `touches`.
        """

    @abstractmethod
    def describe(self) -> str:
        """A few words for `plan.report().layouts`."""


class ScatteringFormat(MatrixFormat):
    """Its product takes two steps. In the first, each batch reads x and fills its part of a buffer,
    the *outbox*. The second is `source`, whose `x` is that outbox.

    `touches` and `entries` are those of the first step.
    """

    senders: Touches
    """For each batch, a position in each batch whose part of the outbox it reads."""

    @abstractmethod
    def lengths_needed(self) -> tuple[int, int]:
        """The values in the outbox, and in the private memory that the first step needs."""

    @abstractmethod
    def scatter_source(self, kind: ProductType) -> tuple[str, str]:
        """As `source`, for the first step. It has the addresses `outbox` and `scratch`."""

    @abstractmethod
    def collected(self) -> tuple[np.ndarray, np.ndarray]:
        """As `entries`: each row that reads the outbox, and a position in the batch that wrote."""
