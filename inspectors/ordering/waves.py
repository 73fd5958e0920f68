"""Level scheduling of loops that carry a dependence, such as Gauss-Seidel.

A *wave* is a level of the dependence graph: iterations that can run side by side and still keep
the loop's order. The word keeps it apart from the breadth-first levels of `levels.py`. A *section*
is a run of consecutive iterations whose waves are formed together.
"""

import math
from dataclasses import dataclass

import numpy as np

from sparsetile.inspectors.ordering.levels import Levels
from sparsetile.inspectors.ordering.sorting import sorted_by
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.formats.patterns import Pattern

# A longer section of the user's order has wider waves, but each wave then roams over more data.
_WAVE_ROWS = 40
_COLOUR_ROWS = 128
# A section needs many tasks, for the next one to follow it closely.
_SECTION_BLOCKS = 32
_USUAL_SECTIONS, _FEWEST_SECTIONS = 16, 4


@dataclass(frozen=True, eq=False)
class Waves:
    order: np.ndarray
    """The iterations wave by wave. Of two that conflict, the earlier is in an earlier wave."""
    wave: np.ndarray
    section: np.ndarray
    """The wave and the section of each item of `order`. No wave crosses a section."""


def waves_of(
    sequence: np.ndarray, breaks: np.ndarray | None, reads: Pattern, writes: Pattern, least: int
) -> Waves:
    """Iteration i writes element i and those of `writes`, and reads those of `reads`.

    Sections start where `breaks` is set, or else after many blocks of `least` rows with wide
    waves. Without breaks, a row goes in the earliest wave that the whole loop allows. So a wave
    needs only earlier waves of the section before, and the sections of a sweep form a pipeline.
    """
    starts = np.zeros(len(sequence), bool) if breaks is None else breaks
    level = np.empty(len(sequence), np.int32)
    last_uses = np.full((2, reads.columns), -1, np.int32)
    arrays = reads.indptr, reads.indices, writes.indptr, writes.indices
    _number_waves(sequence, *arrays, last_uses, starts, level)
    if breaks is None:
        fewest = min(_SECTION_BLOCKS * least, len(sequence) // _USUAL_SECTIONS)
        _find_sections(
            level[sequence], max(least, fewest), len(sequence) // _FEWEST_SECTIONS + 1, starts
        )
    section = np.empty(len(sequence), np.int32)
    section[sequence] = np.cumsum(starts)
    order = sorted_by(section, sorted_by(level, sequence))
    level, section = level[order], section[order]
    is_new = (np.diff(level, prepend=-1) != 0) | (np.diff(section, prepend=-1) != 0)
    return Waves(order, np.cumsum(is_new, dtype=np.int32), section)


def parallel_order(
    graph: Pattern, levels: Levels, first: int, count: int
) -> tuple[np.ndarray, ...]:
    """An order for the vertices from `first` on, and where its sections start.

    Even bands of levels come before odd ones, so threads can take a band each. In a section of a
    band, rows go colour by colour, so that vectors can take eight.
    """
    colour = np.full(graph.rows, -1, np.int32)
    taken = np.full(np.diff(graph.indptr).max(initial=0) + 2, -1, np.int32)
    _colour(graph.indptr, graph.indices, colour, taken)
    vertices = levels.order[(levels.order >= first) & (levels.order < first + count)]
    colours = 1 + int(np.quantile(colour[vertices[:: 1 + count // 9999]], 0.95))
    level_sizes = np.bincount(levels.coordinates[0, vertices]).astype(float)
    width = math.ceil(_WAVE_ROWS * colours * count / (level_sizes @ level_sizes))
    band = levels.coordinates[0] // width
    vertices = sorted_by(band % 2, vertices)
    starts = np.flatnonzero(np.diff(band[vertices], prepend=-1))
    lengths = np.diff(starts, append=count)
    section_lengths = -(-lengths // np.maximum(1, lengths // (_COLOUR_ROWS * colours)))
    is_start = (np.arange(count) - starts.repeat(lengths)) % section_lengths.repeat(lengths) == 0
    section = np.zeros(graph.rows, np.int32)
    section[vertices] = np.cumsum(is_start)
    return sorted_by(section, sorted_by(colour, vertices)) - np.int32(first), is_start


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
    starts: np.ndarray,
    wave: np.ndarray,
) -> None:
    last_write, last_read = last_uses[0], last_uses[1]
    floor, top = 0, -1
    for at in range(len(sequence)):
        if starts[at]:
            floor = top + 1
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
        top = max(top, after + 1)


@compiled
def _find_sections(level: np.ndarray, least: int, most: int, starts: np.ndarray) -> None:
    last_seen = np.full(len(level), -1, np.int32)
    first = waves = 0
    for at in range(len(level)):
        if at - first >= max(least, min(_WAVE_ROWS * waves, most)):
            starts[at], first, waves = True, at, 0
        waves += last_seen[level[at]] < first
        last_seen[level[at]] = at
