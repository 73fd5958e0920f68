"""The Object File Format. meshio reads it only with triangles, and with `OFF` alone on its line."""

import re

import numpy as np

from sparsetile.readers import assembly, tables
from sparsetile.readers.errors import ContentError
from sparsetile.readers.problem import Contents


def read(data: bytes) -> Contents:
    """Colours and normals, which follow a point or a face on its line, are passed over."""
    text = tables.without_comments(data, b"#")
    numbers, widths = tables.parse_long(re.sub(rb"[A-Z]*OFF", b"", text, count=1), 1)
    widths = widths[widths > 0]
    if not len(widths) or widths[0] < 2:
        raise ContentError("the header has no end: the numbers of points and faces are missing")
    edges = numbers[2] if widths[0] > 2 else 0  # few programs list them
    if not _are_counts(numbers[:2]) or len(widths) - 1 - numbers[:2].sum() not in (0, edges):
        is_plain = re.search(rb"[A-Z]OFF", text) is None  # else its points have more numbers
        if not is_plain or (regrouped := _regrouped(numbers, widths)) is None:
            raise ContentError(
                f"the header announces {numbers[0]:.15g} points and {numbers[1]:.15g} faces, "
                f"but {len(widths) - 1:,} lines follow"
            )
        widths = regrouped
    starts = np.cumsum(widths) - widths
    nodes = int(numbers[0])
    points, faces = slice(1, 1 + nodes), slice(1 + nodes, 1 + nodes + int(numbers[1]))
    sizes = numbers[starts[faces]]
    if not len(sizes):
        raise ContentError("the OFF mesh has no faces")
    if np.any(widths[points] < 3) or not _are_counts(sizes) or np.any(sizes >= widths[faces]):
        raise ContentError("a point lacks a coordinate, or a face lacks a corner")
    pointers = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
    shifts = np.repeat(starts[faces] + 1 - pointers[:-1], np.diff(pointers))
    members = numbers[shifts + np.arange(pointers[-1])]
    if tables.first_bad_index(members + 1, nodes) is not None:
        raise ContentError(f"a cell names a node that is not among the mesh's {nodes:,}")
    A = assembly.from_cells(nodes, pointers, members.astype(np.int64), diagonal=False)
    return Contents(A, coords=numbers[starts[points, None] + np.arange(3)])


def _regrouped(numbers: np.ndarray, widths: np.ndarray) -> np.ndarray | None:
    """How many numbers the header, each point and each face have, if lines do not show it."""
    header = min(int(widths[0]), 3)
    if not _are_counts(numbers[:2]) or header + numbers[:2] @ [3, 4] > len(numbers):
        return None
    nodes, faces = map(int, numbers[:2])
    at, found = header + 3 * nodes, [header, *[3] * nodes]
    if faces < len(widths) and widths[: len(widths) - faces].sum() == at:
        return np.concatenate([found, widths[len(widths) - faces :]])  # they may have colours
    for _ in range(faces):
        if at >= len(numbers) or not 3 <= numbers[at] < len(numbers):
            return None
        found.append(1 + int(numbers[at]))
        at += found[-1]
    return np.array(found) if at == len(numbers) else None


def _are_counts(numbers: np.ndarray) -> bool:
    return bool(np.all((numbers >= 0) & (numbers == np.floor(numbers))))
