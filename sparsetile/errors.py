"""The error for code that cannot be tiled, and the warnings for code that ran untiled."""


class CompilerBugWarning(RuntimeWarning):
    """sparsetile itself has failed on a statement, which then ran as plain Python."""


class UntiledWarning(RuntimeWarning):
    """A compiled loop has met a value that it cannot handle, and ran as plain Python."""


class TilingError(ValueError):
    """The code cannot be tiled. The message has the place, the reason and what to write instead."""

    def __init__(
        self, reason: str, remedy: str, file: str = "", line: int = 0, source: str = ""
    ) -> None:
        super().__init__(reason, remedy, file, line, source)
        self.reason, self.remedy = reason, remedy
        self.file, self.line, self.source = file, line, source

    def __str__(self) -> str:
        place = f"{self.file}, line {self.line}: " if self.file else ""
        quoted = f"\n    {self.source}" if self.source else ""
        return f"{place}{self.reason}{quoted}\nInstead: {self.remedy}"
