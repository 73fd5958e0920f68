"""Loops that carry a dependence: waves of iterations that can run side by side in their order."""

from dataclasses import dataclass

import numpy as np

from sparsetile.inspectors.levels import Levels, sorted_by
from sparsetile.kernels.jit import compiled
from sparsetile.kernels.patterns import Pattern

# A longer stretch of the user's order has wider waves, but each wave then roams over more data.
_WAVE_ROWS = 48
_LONGEST_STRETCH = 1 << 17


@dataclass(frozen=True, eq=False)
class Waves:
    order: np.ndarray
    """The iterations wave by wave. Of two that conflict, the earlier is in an earlier wave."""
    wave: np.ndarray
    stretch: np.ndarray
    """The wave and the stretch of each item of `order`. No wave crosses a stretch."""


def waves_of(
    sequence: np.ndarray, breaks: np.ndarray | None, reads: Pattern, writes: Pattern, least: int
) -> Waves:
    """Iteration i writes element i and those of `writes`, and reads those of `reads`.

    Stretches start where `breaks` is set, or else where one of `least` rows has wide waves.
    """
    automatic = breaks is None
    starts = np.zeros(len(sequence), bool) if breaks is None else breaks
    wave = np.empty(len(sequence), np.int32)
    last_uses = np.full((2, reads.columns), -1, np.int32)
    arrays = reads.indptr, reads.indices, writes.indptr, writes.indices
    _number_waves(sequence, *arrays, last_uses, automatic, least, starts, wave)
    stretch = np.empty(len(sequence), np.int32)
    stretch[sequence] = np.cumsum(starts)
    order = sorted_by(wave, sequence)
    return Waves(order, wave[order], stretch[order])


def parallel_order(
    graph: Pattern, levels: Levels, first: int, count: int
) -> tuple[np.ndarray, ...]:
    """An order for the vertices from `first` on, and where its stretches start.

    Even levels come before odd ones, so threads can take a level each. Within a stretch of a level,
    rows go colour by colour, so that vectors can take eight.
    """
    colour = np.full(graph.rows, -1, np.int32)
    taken = np.full(np.diff(graph.indptr).max(initial=0) + 2, -1, np.int32)
    _colour(graph.indptr, graph.indices, colour, taken)
    vertices = levels.order[(levels.order >= first) & (levels.order < first + count)]
    vertices = sorted_by(levels.first % 2, vertices)
    level = levels.first[vertices]
    is_start = np.diff(level, prepend=-1) != 0
    level_start = np.flatnonzero(is_start)
    within = np.arange(count) - np.repeat(level_start, np.diff(level_start, append=count))
    usual_colours = 1 + int(np.quantile(colour[vertices[:: 1 + count // 9999]], 0.95))
    is_start |= within % (_WAVE_ROWS * usual_colours) == 0
    stretch = np.zeros(graph.rows, np.int32)
    stretch[vertices] = np.cumsum(is_start)
    return sorted_by(stretch, sorted_by(colour, vertices)) - np.int32(first), is_start


@compiled
def _colour(indptr: np.ndarray, indices: np.ndarray, colour: np.ndarray, taken: np.ndarray) -> None:
    for vertex in range(len(colour)):
        for k in range(np.uint64(indptr[vertex]), np.uint64(indptr[vertex + 1])):
            taken[min(colour[indices[k]] + 1, len(taken) - 1)] = vertex
        free = 0
        while taken[free + 1] == vertex:
            free += 1
        colour[vertex] = free


@compiled
def _number_waves(
    sequence: np.ndarray,
    read_starts: np.ndarray,
    reads: np.ndarray,
    write_starts: np.ndarray,
    writes: np.ndarray,
    last_uses: np.ndarray,
    automatic: bool,
    least: int,
    starts: np.ndarray,
    wave: np.ndarray,
) -> None:
    last_write, last_read = last_uses[0], last_uses[1]
    floor, top, rows = 0, -1, 0
    for at in range(len(sequence)):
        if automatic and rows >= least:
            starts[at] = rows >= min(_WAVE_ROWS * (top + 1 - floor), _LONGEST_STRETCH)
        if starts[at]:
            floor, rows = top + 1, 0
        own = sequence[at]
        read = range(np.uint64(read_starts[own]), np.uint64(read_starts[own + 1]))
        written = range(np.uint64(write_starts[own]), np.uint64(write_starts[own + 1]))
        after = max(floor - 1, last_write[own], last_read[own])
        for k in read:
            after = max(after, last_write[reads[k]])
        for k in written:
            after = max(after, last_write[writes[k]], last_read[writes[k]])
        wave[own] = last_write[own] = after + 1
        for k in read:
            last_read[reads[k]] = max(last_read[reads[k]], after + 1)
        for k in written:
            last_write[writes[k]] = after + 1
        top, rows = max(top, after + 1), rows + 1
