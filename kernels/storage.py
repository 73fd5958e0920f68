"""The table of matrix layouts, and a matrix stored in one of them."""

from dataclasses import dataclass

import numpy as np

from sparsetile.kernels import modules
from sparsetile.kernels.numbering import addresses
from sparsetile.kernels.rowwise import Rowwise
from sparsetile.kernels.sliced import Sliced

Storage = Sliced | Rowwise
# Fastest first. The last takes everything.
LAYOUTS: tuple[type[Storage], ...] = (Sliced, Rowwise)


@dataclass(frozen=True, eq=False)
class StoredMatrix:
    """`words` holds the address of the product's code, then of the values, then of the layout."""

    storage: Storage
    values: np.ndarray
    source: str
    words: np.ndarray
    address: int

    @staticmethod
    def of(storage: Storage, values: np.ndarray, source: str) -> "StoredMatrix":
        words = np.array([modules.compile_source(source), *addresses(values, *storage.arrays())])
        return StoredMatrix(storage, values, source, words, words.ctypes.data)
