"""The part of a run that the pictures show, and the colour of each tile."""

import functools
from dataclasses import dataclass

import numpy as np

from sparsetile.executors.log import Launch, Log
from sparsetile.inspectors.inspection import Inspection
from sparsetile.inspectors.tiling.schedule import Schedule
from sparsetile.inspectors.tiling.steps import Step
from sparsetile.plots.style import TILE_COLOURS
from sparsetile.report import main_pass

_FEWEST_STEPS = 8
_MOST_TILES_APART = 64
_HUES_FOR_MANY = 20


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tiles of one pass."""

    schedule: Schedule
    steps: list[Step]
    inspection: Inspection

    @functools.cached_property
    def of_blocks(self) -> np.ndarray:
        """The tile of each step and block."""
        return self.schedule.task_tile[self.schedule.task_of_blocks()]

    def of_elements(self, size: int, step: int = 0) -> np.ndarray:
        """The tile of each element of a set, in the user's numbering."""
        blocking = self.inspection.blocking
        blocks = blocking.block_of_positions(size)[blocking.numberings[size].position]
        return self.of_blocks[step][blocks]

    @property
    def sharing_a_hue(self) -> int:
        """Hundreds of colours would blur to grey, so runs of tiles then differ only in shade."""
        count = self.schedule.tiles
        return 1 if count <= _MOST_TILES_APART else -(-count // _HUES_FOR_MANY)

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """Colours take turns, but a tile passes over those of the tiles that it waits for."""
        schedule, choices = self.schedule, len(TILE_COLOURS)
        if self.sharing_a_hue > 1:
            tile_numbers = np.arange(schedule.tiles)
            hues = TILE_COLOURS[tile_numbers // self.sharing_a_hue % choices]
            return hues * (1 - 0.12 * (tile_numbers % 2))[:, None]
        starts = schedule.task_waits[schedule.tile_tasks]
        chosen = np.zeros(schedule.tiles, int)
        for tile in range(1, schedule.tiles):
            awaited = schedule.task_tile[schedule.waits[starts[tile] : starts[tile + 1]]]
            clashes = np.bincount(chosen[awaited], minlength=choices)
            turn = (chosen[tile - 1] + 1 + np.arange(choices - 1)) % choices
            chosen[tile] = turn[clashes[turn].argmin()]
        return TILE_COLOURS[chosen]


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The deepest pass of a run and, if it is short, some that follow, each after a barrier."""

    launch: Launch
    first: int
    passes: list[Tiles]

    @classmethod
    def of(cls, log: Log) -> "Excerpt":
        launch, first = main_pass(log.launches)
        passes: list[Tiles] = []
        for schedule, step, count in launch.program.passes[first:]:
            steps = launch.steps[step : step + count]
            passes.append(Tiles(schedule, steps, launch.scheduler.inspection))
            if sum(len(each.steps) for each in passes) >= _FEWEST_STEPS:
                break
        return cls(launch, first, passes)

    @property
    def main(self) -> Tiles:
        return self.passes[0]

    def traces(self) -> list[np.ndarray]:
        """For each pass, the start, end and thread of each task."""
        return [rows for _, rows in self.launch.traces()][self.first :][: len(self.passes)]
