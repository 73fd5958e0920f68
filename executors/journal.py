"""What happened in one call, for its report. It keeps neither arrays nor inspections alive."""

import weakref
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sparsetile.inspectors.tiling.scheduler import Choice, Pass, Scheduler
from sparsetile.inspectors.tiling.steps import Step

IN_PLACE, PACKED, PLAIN = "in place", "packed", "python"


class Outline(NamedTuple):
    """A program, by its deepest pass."""

    tier: str
    choice: Choice
    steps: int
    cost: float
    depth: int
    scheduler: weakref.ref[Scheduler]
    schedule: weakref.ref[Any]


def deepest(steps: list[Step], passes: list[Pass]) -> Pass:
    return max(passes, key=lambda each: (each.steps, _cost(_steps_of(steps, each))))


def outline_of(
    tier: str, steps: list[Step], scheduler: Scheduler, choice: Choice, passes: list[Pass]
) -> Outline:
    main = deepest(steps, passes)
    own = _steps_of(steps, main)
    depth, references = len({step.iteration for step in own}), (scheduler, main.schedule)
    return Outline(tier, choice, len(own), _cost(own), depth, *map(weakref.ref, references))  # type: ignore[arg-type]


def _steps_of(steps: list[Step], each: Pass) -> list[Step]:
    return steps[each.first_step : each.first_step + each.steps]


def _cost(steps: list[Step]) -> float:
    return sum(step.cost for step in steps)


@dataclass(slots=True)
class Note:
    """Why a statement is not simply part of the tiles."""

    remark: str
    remedy: str = ""
    count: int = 0
    """How often it was a graph break."""


@dataclass(eq=False, slots=True)
class Journal:
    notes: dict[tuple[str, str], Note] = field(default_factory=dict)
    """By place and source line."""
    outline: Outline | None = None
    """Of the deepest pass in the highest tier."""
    reason: str = ""
    """Why a region ran as plain Python, if that was chosen."""
    plain_size: int = 0
    """Of the largest matrix or array in such a region."""
    has_interpreted: bool = False
    has_lost: bool = False
    """Whether a region has found that plain Python is faster."""

    def left_plain(self, reason: str, size: int) -> None:
        self.reason, self.plain_size, self.has_lost = reason, max(self.plain_size, size), True

    def ran(self, outline: Outline | None) -> None:
        known = self.outline
        if outline is not known and outline and (not known or _rank(outline) > _rank(known)):
            self.outline = outline


def _rank(outline: Outline) -> tuple[bool, int, float]:
    return outline.tier == PACKED, outline.steps, outline.cost
