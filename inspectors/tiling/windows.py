"""Windows that slide down the levels as fast as the dependences make them.

A window keeps its size for any number of steps, and new ones enter at the far side. With several
coordinates, windows come in bands, and are about as wide as long.
"""

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.ordering.levels import typical_size
from sparsetile.inspectors.ordering.sorting import ranks

_SWOLLEN = 1.4
# Threads on neighbouring tiles make one long tile between them, so a band is somewhat wider.
_WIDENING = 1.15


class Windows:
    def __init__(
        self, coordinates: np.ndarray, graph: sp.csr_array, block_bytes: np.ndarray
    ) -> None:
        self.coordinates, self.block_bytes = coordinates, block_bytes
        self.rates = np.array([_rate(coordinate, graph) for coordinate in coordinates])

    def bands(self, size: int) -> np.ndarray:
        """The band of each block before any step, for windows of `size` bytes."""
        whole = np.zeros((1, len(self.block_bytes)), np.int64)
        return self._banded(whole, np.ones(1, bool), self.coordinates[:, None], size)[0]

    def cut(self, parts: np.ndarray, size: int) -> np.ndarray:
        """Tiles: the parts in their order, with those that outgrow `size` bytes cut into windows.

        `parts` and the result have the shape (steps, blocks).
        """
        # Where each block is, as seen from the windows.
        places = self.coordinates[:, None] + np.outer(self.rates, range(len(parts)))[:, :, None]
        is_swollen = self._heaviest(parts) > _SWOLLEN * size
        band = self._banded(parts, is_swollen, places, size)
        level = ranks(band, places[0])
        band_of, is_cut = np.zeros(level.max() + 1, np.int64), np.zeros(band.max() + 1, bool)
        band_of[level], is_cut[band] = band, is_swollen[parts]

        weights = self._heaviest(level)
        totals = np.bincount(band_of, weights)
        counts = np.where(is_cut, np.maximum(1, np.round(totals / size)), 1)
        middles = np.cumsum(weights) - weights / 2 - (np.cumsum(totals) - totals)[band_of]
        within = middles * (counts / np.maximum(totals, 1))[band_of]
        tile = np.clip(within, 0, counts[band_of] - 1) + (np.cumsum(counts) - counts)[band_of]
        return tile.astype(np.int32)[level]

    def _banded(
        self, parts: np.ndarray, is_cut: np.ndarray, places: np.ndarray, size: int
    ) -> np.ndarray:
        """The chosen parts, cut along all coordinates but the first."""
        if len(places) == 1:
            return parts
        cell = ranks(*(self.coordinates // self.rates[:, None]))
        side = max(1, size / max(1, typical_size(cell, self.block_bytes))) ** (1 / len(places))
        bands = []
        for place, rate in zip(places[:0:-1], self.rates[:0:-1], strict=True):
            low, high = np.full(len(is_cut), place.max()), np.zeros(len(is_cut), np.int64)
            np.minimum.at(low, parts.ravel(), place.ravel())
            np.maximum.at(high, parts.ravel(), place.ravel())
            extent = np.maximum(1, high - low + 1)
            count = np.maximum(1, np.round(is_cut * extent / (_WIDENING * side * rate))).astype(
                np.int64
            )
            bands.append((place - low[parts]) * count[parts] // extent[parts])
        return ranks(parts, *bands)

    def _heaviest(self, labels: np.ndarray) -> np.ndarray:
        """The most bytes that each label has in any step."""
        most = np.zeros(labels.max() + 1)
        for row in labels:
            np.maximum(most, np.bincount(row, self.block_bytes, len(most)), out=most)
        return most


def _rate(coordinate: np.ndarray, graph: sp.csr_array) -> int:
    """How far a dependence usually reaches in this coordinate. Growth mends the exceptions."""
    furthest = np.maximum.reduceat(coordinate[graph.indices], graph.indptr[:-1])
    return max(1, int(np.quantile(furthest - coordinate, 0.9)))
