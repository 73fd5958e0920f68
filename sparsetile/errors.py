"""The error for code that cannot be tiled, and the warnings for code that ran untiled."""


class CompilerBugWarning(RuntimeWarning):
    """sparsetile itself has failed on a statement, which then ran as plain Python.

    The result is right, but the statement was not tiled. Please report it as a bug.

    Examples
    --------
    To raise it as an error, as a test suite might:

    >>> import warnings
    >>> from sparsetile.errors import CompilerBugWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", CompilerBugWarning)
    ...     # call the decorated function here
    """


class UntiledWarning(RuntimeWarning):
    """A compiled loop has met a value that it cannot handle, and ran as plain Python.

    An example is an integer beyond 64 bits. The result is that of the undecorated function.

    Examples
    --------
    To accept the slower run in silence:

    >>> import warnings
    >>> from sparsetile.errors import UntiledWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", UntiledWarning)
    ...     # call the decorated function here
    """


class TilingError(ValueError):
    """The code cannot be tiled. The message has the place, the reason and what to write instead.

    Parameters
    ----------
    reason : str
        Why the code cannot be tiled.
    remedy : str
        What to write instead.
    file : str, optional
        The file that holds the code. Empty if the place is not known.
    line : int, optional
        The number of the line in that file.
    source : str, optional
        The text of that line.

    Notes
    -----
    Each parameter is kept as an attribute of the same name.

    Examples
    --------
    >>> from sparsetile import TilingError, sparse_tile
    >>> try:
    ...     sparse_tile(lambda x: 2 * x)
    ... except TilingError as error:
    ...     print(error.reason)
    ...     print(error.remedy)
    <lambda> has no loop, no matrix product and no call
    decorate a function that leads to the loop
    """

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
