"""Finding the problem among the named arrays of a MAT or NumPy file."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsetile.readers.assembly import Matrix
from sparsetile.readers.errors import ContentError
from sparsetile.readers.problem import Contents


@dataclass(frozen=True)
class Variable:
    """A two-dimensional array of numbers, not yet read. Fields of structs have dotted names."""

    shape: tuple[int, ...]
    sparse: bool
    load: Callable[[], Matrix]


def choose(variables: dict[str, Variable], wanted: str | None) -> Contents:
    name = _matrix_name(variables, wanted)
    scope = name[: name.rfind(".") + 1]
    rows = variables[name].shape[0]
    coords = [
        other
        for other, variable in variables.items()
        if other.startswith(scope)
        and other.lower().endswith(("coord", "coords", "xy", "xyz"))
        and variable.shape[0] == rows
    ]
    if f"{scope}aux.coord" in variables:
        coords = [f"{scope}aux.coord"]
    b = variables.get(f"{scope}b")
    if b and wanted and rows not in b.shape:
        b = None  # it belongs to another matrix of the file
    return Contents(
        variables[name].load(),
        b.load() if b else None,
        variables[coords[0]].load() if len(coords) == 1 else None,
    )


def _matrix_name(variables: dict[str, Variable], wanted: str | None) -> str:
    for name in (wanted, f"{wanted}.A") if wanted else ("Problem.A", "A"):
        if name in variables:
            return name
    matrices = [name for name, variable in variables.items() if variable.sparse]
    matrices = matrices or [name for name, found in variables.items() if min(found.shape) > 1]
    if not matrices:
        raise ContentError("it holds no matrix")
    listed = ", ".join(map(repr, matrices[:20]))
    if wanted:
        raise ContentError(f"it holds no matrix named {wanted!r}, only {listed}")
    if len(matrices) > 1:
        raise ContentError(f"it holds several matrices ({listed}); choose one with FILE:NAME")
    return matrices[0]
