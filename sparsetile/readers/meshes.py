"""Meshes, most of them through meshio: the matrix joins the nodes that share a cell.

On damaged input, meshio's readers print, exit or loop for ever, so they run in a child process.
"""

import codecs
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sparsetile.kernels.formats.validation import first_outside
from sparsetile.kernels.support.extras import require
from sparsetile.kernels.support.system import system
from sparsetile.readers import assembly, gmsh, memory, mesh_worker, off
from sparsetile.readers.errors import ContentError
from sparsetile.readers.problem import Contents

# How each format starts, and what shows that it is text throughout.
_SIGNATURES = {
    "gmsh": (rb"(?i)\s*\$(MeshFormat|Comments|NOD\s)", rb"(?i)\$MeshFormat\s+\S+\s+0\s|\$NOD\s"),
    "vtk": (rb"\s*# vtk DataFile", rb"(?im)^\s*ASCII\s*$"),
    "vtu": (rb"\s*(<[?!][^>]*>\s*)*<VTKFile", None),
    "su2": (rb"\s*(%[^\n]*\n\s*)*NDIME\s*=", rb""),
    "medit": (rb"\s*(#[^\n]*\n\s*)*MeshVersionFormatted", rb"MeshVersionFormatted"),
    "ply": (rb"ply\r?\n", rb"\nformat ascii"),
    "off": (rb"\s*(#[^\n]*\n\s*)*(ST)?C?N?OFF(\s*\n|\s*\d+\s+\d)", rb""),
}
# Formats that have no signature.
_SUFFIXES = {
    ".bdf": "nastran",
    ".cgns": "cgns",
    ".inp": "abaqus",
    ".med": "med",
    ".meshb": "medit",
    ".nas": "nastran",
    ".obj": "obj",
    ".stl": "stl",
    ".vol": "netgen",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
}
_OWN_READERS = {"gmsh": gmsh.read, "off": off.read}
# What mesh generators also write. Some would pass for tables.
_UNREAD_SUFFIX = re.compile(r"\.(unv|ply2|node|ele|neu|key|p3d|ir3|diff|geo|wrl|x3d|exo|ugrid)")
_ADVICE = "save it as Gmsh's .msh"
_START_BYTES = 2**14
_BASE_CPU_SECONDS = 3
_SLOWEST_BYTES_A_SECOND = 100_000
_ASCII_ONLY = bytes(range(128)) + b"?" * 128


def format_of(start: bytes, name: str) -> str | None:
    for file_format, (signature, _) in _SIGNATURES.items():
        if re.match(signature, start[:_START_BYTES]):
            return file_format
    return _SUFFIXES.get(Path(name).suffix.lower())


def refuse_unread(name: str) -> None:
    if _UNREAD_SUFFIX.fullmatch(suffix := Path(name).suffix.lower()):
        raise ContentError(
            f"{suffix} is a format of meshes that is not read: {_ADVICE}; "
            "or, if it holds a matrix, give --format"
        )


def is_text(start: bytes, file_format: str) -> bool:
    _, mark = _SIGNATURES.get(file_format, (None, None))
    return mark is not None and re.search(mark, start[:1024]) is not None


def tidy(block: bytes, file_format: str) -> bytes:
    """Remove what meshio trips over. In VTK, a blank line may be the title."""
    block = block.translate(_ASCII_ONLY)
    return block if file_format == "vtk" else re.sub(rb"(?m)^[ \t]*\n", b"", block)


def read(source: Path | Iterable[bytes], file_format: str) -> Contents:
    """Read a file where it lies, beside any files that it refers to, or else from its blocks."""
    if file_format in _OWN_READERS:
        return _OWN_READERS[file_format](_whole(source))
    if file_format == "nastran":
        source = [_as_bulk_data(_whole(source))]
    require("meshio", "mesh", "reading a mesh")
    with tempfile.TemporaryDirectory(prefix="sparsetile-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        if isinstance(source, Path):
            path = source.absolute()
        else:
            path = folder / "mesh"
            with open(path, "wb") as copy:
                copy.writelines(source)
        _convert(path, file_format, folder / "result.npz")
        with np.load(folder / "result.npz") as result:
            points, sizes, members = result["points"], result["sizes"], result["members"]
    if points.ndim != 2 or not len(members):
        raise ContentError(f"the {file_format} mesh has no points or no cells")
    if first_outside(members, len(points)) is not None:
        raise ContentError(f"a cell names a node that is not among the mesh's {len(points):,}")
    pointers = np.concatenate([[0], np.cumsum(sizes)])
    A = assembly.from_cells(len(points), pointers, members, diagonal=False)
    return Contents(A, coords=points)


def _whole(source: Path | Iterable[bytes]) -> bytes:
    data = bytearray()
    if isinstance(source, Path):
        memory.check_bytes(2 * source.stat().st_size, "the mesh")
        return source.read_bytes()
    for block in source:
        memory.check_bytes(2 * len(data), "the mesh")
        data += block
    return bytes(data)


def _as_bulk_data(deck: bytes) -> bytes:
    """Gmsh writes Nastran's bulk data alone, without the line that meshio looks for.

    meshio also drops a continuation that has no mark, unless the line before it is padded.
    """
    deck = deck.removeprefix(codecs.BOM_UTF8).translate(_ASCII_ONLY, b"\r" * (b"\n" in deck))
    deck = re.sub(rb"(?m)^[^,$\n]+(?=\n {8,}\S)", lambda line: line[0][:72].ljust(80), deck)
    return deck if re.search(rb"(?m)^\s*BEGIN BULK", deck) else b"BEGIN BULK\n" + deck


def _convert(path: Path, file_format: str, result: Path) -> None:
    size = path.stat().st_size
    if file_format == "xdmf":  # its arrays lie in other files
        size += sum(heavy.stat().st_size for heavy in path.parent.glob("*.h5"))
    seconds = _BASE_CPU_SECONDS + size // _SLOWEST_BYTES_A_SECOND
    worker = Path(mesh_worker.__file__)
    child = subprocess.run(
        [sys.executable, "-P", worker, path, file_format, result, str(seconds)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if not child.returncode:
        return
    said = [line.strip()[:200] for line in child.stdout.splitlines() if line.strip()] or ["crashed"]
    if system.ran_out_of_time(child.returncode, child.stdout):
        cause = "found no end to it"
    else:  # meshio gives its reason before it exits, and a traceback ends with it
        cause = said[-1 if child.returncode == mesh_worker.RAISED else 0]
    cause = cause.replace(f" {path}", "")
    if file_format == "cgns":
        cause = "it reads only the CGNS that it writes itself"
    # meshio knows only a part of each format, so its failure does not show that a file is bad.
    raise ContentError(
        f"meshio cannot read this {file_format} mesh ({cause}); if it is complete, {_ADVICE}"
    )
