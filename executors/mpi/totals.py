"""Reductions over the ranks."""

import contextlib
from collections.abc import Iterator

import numpy as np

from sparsetile.kernels.backend.codegen import identity
from sparsetile.kernels.chain import Call
from sparsetile.kernels.ir.scalar_types import dtype_of

_JOINS = {"sum": np.add, "maximum": np.maximum, "minimum": np.minimum}
_JOINS |= {"max": np.fmax, "min": np.fmin}


class Totals:
    """This rank's share of every reduction of some calls, as the bytes of one message."""

    def __init__(self, calls: list[Call]) -> None:
        reductions = [(call, r) for call in calls for r in call.kernel.loop.reductions]
        self._cells: dict[Call, list[np.ndarray]] = {}
        for call, reduction in reductions:
            cell = np.full(1, identity(reduction), dtype_of(reduction.type))
            self._cells.setdefault(call, []).append(cell)

    @contextlib.contextmanager
    def adding(self, calls: list[Call]) -> Iterator[None]:
        """Round a run of some batches of these calls. The other batches must count for nothing."""
        parts = [
            part
            for call in calls
            for part in zip(
                call.kernel.loop.reductions, call.partials, self._cells.get(call, ()), strict=True
            )
        ]
        for reduction, partials, _ in parts:
            partials.fill(identity(reduction))
        yield
        with np.errstate(all="ignore"):
            for reduction, partials, cell in parts:
                join = _JOINS[reduction.kind]
                join(cell, join.reduce(partials, dtype=cell.dtype), out=cell)

    def made_up(self) -> dict[Call, list[np.ndarray]]:
        """In place of `of_ranks`, for a dry run."""
        return {call: [*map(np.ones_like, cells)] for call, cells in self._cells.items()}

    def message(self) -> list[np.ndarray]:
        return [cell.view(np.uint8) for cells in self._cells.values() for cell in cells]

    def of_ranks(self, messages: np.ndarray) -> dict[Call, list[np.ndarray]]:
        """For each call and reduction, the shares in these messages."""
        at = 0
        return {
            call: [
                messages[:, at : (at := at + cell.itemsize)].copy().view(cell.dtype).ravel()
                for cell in cells
            ]
            for call, cells in self._cells.items()
        }
