"""The table of matrix layouts, and a matrix stored in one of them."""

from dataclasses import dataclass

import numpy as np

from sparsetile.kernels.backend import modules
from sparsetile.kernels.formats.numbering import addresses
from sparsetile.kernels.formats.rowwise import Rowwise
from sparsetile.kernels.formats.sliced import Sliced

Storage = Sliced | Rowwise
# Fastest first. The last takes everything.
LAYOUTS: tuple[type[Storage], ...] = (Sliced, Rowwise)


@dataclass(frozen=True, eq=False)
class StoredMatrix:
    """The words at `address` hold the addresses of the product's code, the values and the layout.

    The three words before them are for `own_group.with_own_group`.
    """

    storage: Storage
    values: np.ndarray
    source: str
    address: int
    kept: tuple[np.ndarray, ...]

    @staticmethod
    def of(
        storage: Storage, values: np.ndarray, source: str, own_group: tuple[np.ndarray, ...]
    ) -> "StoredMatrix":
        before = addresses(*own_group) or [0, 0, 0]
        code = modules.compile_source(source)
        words = np.array([*before, code, *addresses(values, *storage.arrays())])
        return StoredMatrix(storage, values, source, words[3:].ctypes.data, (words, *own_group))
