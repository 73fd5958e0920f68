"""The options of `@sparse_tile`, checked once."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from sparsetile.inspectors.ordering.blocking import BLOCK_BYTES
from sparsetile.inspectors.partitioners import NEED_COORDS, PARTITIONERS, whole_number
from sparsetile.inspectors.tiling.scheduler import Tiling
from sparsetile.inspectors.tiling.seeds import Partitioner
from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.kernels.support.limits import MOST_THREADS, default_threads

EXECUTORS = ("auto", "tiled", "doall", "serial")
_BLOCKS_PER_TILE = 4


@dataclass(frozen=True)
class Options:
    executor: str = "auto"
    partitioner: Partitioner = "levels"
    tile_bytes: int | None = None
    depth: int | None = None
    threads: int | None = None
    coords: np.ndarray | None = field(default=None, repr=False)
    reorder: bool = False
    strict: bool = False
    fastmath: bool = False
    _tilings: dict[int, Tiling] = field(default_factory=dict, init=False, repr=False, compare=False)

    def updated(self, changes: dict[str, Any]) -> "Options":
        names = [option.name for option in fields(self) if option.init]
        if unknown := changes.keys() - names:
            raise TypeError(f"unknown option {min(unknown)!r}: choose from {', '.join(names)}")
        return replace(self, **{name: _checked(name, value) for name, value in changes.items()})

    def tiling(self, offered_threads: int | None = None) -> Tiling:
        threads = self.threads or offered_threads or default_threads()
        if (found := self._tilings.get(threads)) is None:
            if self.coords is None and str(self.partitioner) in NEED_COORDS:
                raise ValueError(f"the {self.partitioner!r} partitioner needs the option coords")
            coords_key = None if self.coords is None else fingerprint(self.coords, 1)
            shaping = self.executor, self.partitioner, self.tile_bytes, self.depth, threads
            found = self._tilings[threads] = Tiling(*shaping, self.coords, coords_key)
        return found

    def __getstate__(self) -> dict[str, Any]:
        """Fingerprints mean nothing in another process."""
        return vars(self) | {"_tilings": {}}

    @functools.cached_property
    def token(self) -> Hashable:
        """Stands for the options that decide whether a call may run as plain Python."""
        shaping = self.executor, str(self.partitioner), self.tile_bytes, self.depth
        return *shaping, self.threads, self.strict

    @property
    def block_bytes(self) -> int:
        return min(BLOCK_BYTES, (self.tile_bytes or 1 << 60) // _BLOCKS_PER_TILE)


def _checked(name: str, value: Any) -> Any:
    if name == "executor" and not (isinstance(value, str) and value in EXECUTORS):
        raise ValueError(f"unknown executor {value!r}: choose from {', '.join(EXECUTORS)}")
    if name == "partitioner" and not callable(value) and str(value) not in PARTITIONERS:
        raise ValueError(f"unknown partitioner {value!r}: choose from {', '.join(PARTITIONERS)}")
    if name == "partitioner" and not isinstance(value, Hashable):
        return lambda graph, parts: value(graph, parts)
    if name in ("reorder", "strict", "fastmath") and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    if value is None:
        return None
    if name in ("tile_bytes", "depth", "threads"):
        value = whole_number(name, value, least=1)
        if name == "threads" and value > MOST_THREADS:
            raise ValueError(f"threads must be at most {MOST_THREADS}, not {value}")
    if name == "coords":
        try:
            value = np.array(value, float)
        except (TypeError, ValueError):
            raise TypeError("coords must be an array of numbers") from None
        if value.ndim not in (1, 2) or not np.isfinite(value).all():
            raise ValueError("coords must be finite, with one point for each row")
    return value
