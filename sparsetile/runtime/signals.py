"""How the parts of a call tell each other that the fast path ends here."""

from typing import Any

from sparsetile.executors.program import Fault


class Rollback(BaseException):
    """All state is back at a statement that the interpreter had run ahead of.

    It is a test that `holds` after all; or else it must run as plain Python, perhaps for a `fault`.
    """

    def __init__(self, position: Any, fault: Fault | None = None, holds: bool = False) -> None:
        self.position, self.fault, self.holds = position, fault, holds


class TrialOver(BaseException):
    """A plan's timed run on copies has gone on for long enough."""
