"""Meshes in the shapes that Gmsh writes them. Each is a square of two triangles."""

import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sparsetile.readers import FormatError, read_matrix, read_problem

POINTS = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]
NEIGHBOURS = [[0, 1, 1, 0], [1, 0, 1, 1], [1, 1, 0, 1], [0, 1, 1, 0]]
# The tags have gaps, and are out of order.
NODES = "9 0 0 0{0}\n2 1 0 0{0}\n5 0 1 0{0}\n4 1 1 0{0}\n"


def msh(version, **sections):
    sections = {"MeshFormat": version, **sections}
    bodies = {k: v.encode() if isinstance(v, str) else v for k, v in sections.items()}
    return b"".join(b"$%s\n%s\n$End%s\n" % (k.encode(), v, k.encode()) for k, v in bodies.items())


def binary_41(order):
    def pack(code, *numbers):
        return struct.pack(order + code, *numbers)

    nodes = pack("4q3iq4q", 1, 4, 2, 9, 2, 1, 1, 4, 9, 2, 5, 4)
    nodes += b"".join(pack("5d", *point, 0.5, 0.5) for point in POINTS)
    elements = pack("4q3iq8q", 1, 2, 1, 2, 2, 1, 2, 2, 1, 9, 2, 5, 2, 2, 4, 5)
    return msh(b"4.1 1 8\n" + pack("i", 1), Entities=b"\0$\xff", Nodes=nodes, Elements=elements)


def binary_22():
    nodes = (struct.pack("<i3d", tag, *p) for tag, p in zip((9, 2, 5, 4), POINTS, strict=True))
    groups = [1, 1, 1, 1, 0, 9, 2], [2, 1, 1, 2, 0, 9, 2, 5], [2, 1, 1, 3, 0, 2, 4, 5]
    elements = b"3\n" + np.concatenate(groups).astype("<i4").tobytes()
    return msh(b"2.2 1 8\n\1\0\0\0", Nodes=b"4\n" + b"".join(nodes), Elements=elements)


MESHES = {
    "1": f"$NOD\n4\n{NODES.format('')}$ENDNOD\n".encode()
    + b"$ELM\n2\n1 2 0 1 3 9 2 5\n2 2 0 1 3 2 4 5\n$ENDELM\n",
    "2.2 parametric, partitioned": msh(
        "2.2 0 8",
        PhysicalNames='1\n2 7 "$Nodes"',
        ParametricNodes="4\n" + NODES.format(" 2 1 0.5 0.5"),
        Elements="3\n1 15 2 0 1 9\n2 2 5 0 1 2 1 -2 9 2 5\n3 2 2 0 1 2 4 5",
    ),
    "2 as Netgen spells it, with a foreign section": msh(
        "2.000000 0 8",
        **{"My (notes)": "none"},
        Nodes="4\n" + NODES.format(""),
        Elements="2\n1 2 2 1 1 9 2 5\n2 2 2 1 1 2 4 5",
    ),
    "2.2 binary": binary_22(),
    "3": msh("3 0 8", Nodes="4\n" + NODES.format(" 0"), Elements="2\n1 2 1 3 9 2 5\n2 2 1 3 2 4 5"),
    "4.0": msh(
        "4 0 8",
        Nodes="1 4\n1 2 0 4\n" + NODES.format(""),
        Elements="1 2\n1 2 2 2\n1 9 2 5\n2 2 4 5",
    ),
    "4.1 with all elements saved": msh(
        "4.1 0 8",
        Entities="0 1 1 0\n1 0 0 0 1 0 0 0 0\n1 0 0 0 1 1 0 1 7 0",
        PartitionedEntities="2\n0\n0 0 0 0",
        Nodes="3 4 2 9\n0 1 0 0\n1 1 1 2\n9\n2\n0 0 0 0\n1 0 0 1\n2 1 0 2\n5\n4\n0 1 0\n1 1 0",
        Elements="2 3 1 3\n1 1 1 1\n1 9 2\n2 1 2 2\n2 9 2 5\n3 2 4 5",
    ),
    "4.1 binary": binary_41("<"),
    "4.1 big-endian": binary_41(">"),
    "off": b"OFF 4 2 0\n0 0 0\n1 0 0\n0 1 0\n1 1 0\n3 0 1 2\n3 1 3 2 255 0 0\n",
}


@pytest.mark.parametrize("name", MESHES)
def test_every_version(save, name):
    problem = read_problem(save(MESHES[name]))
    assert_array_equal(problem.A.toarray(), NEIGHBOURS)
    assert_array_equal(problem.coords, POINTS)


@pytest.mark.parametrize("name", [name for name in MESHES if name != "off"])
def test_every_truncation_is_refused(save, name):
    for length in range(0, len(MESHES[name]) - 1, 3):
        with pytest.raises(FormatError):
            read_matrix(save(MESHES[name][:length]))


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    name=st.sampled_from(list(MESHES)),
    place=st.integers(0, 999),
    piece=st.sampled_from(
        [b"", b"\n", b" ", b"0", b"-", b"9" * 12, b"e99", b".5", b"\xff", b"\x7f"]
    ),
)
def test_an_edited_mesh_is_read_or_refused(save, name, place, piece):
    content = bytearray(MESHES[name])
    content[place % len(content) : place % len(content) + 1] = piece
    try:
        read_matrix(save(content)).check_format(full_check=True)
    except FormatError as error:
        assert "sample.dat" in str(error)


def test_nastran_bulk_data_with_unmarked_continuations(save):
    pytest.importorskip("meshio")
    cards = [["GRID", k, 0, f"{k}.", "0.", "0."] for k in range(1, 11)]
    cards += [["CTETRA", 1, 1, *range(1, 7)], ["", *range(7, 11)], ["ENDDATA"]]
    deck = "".join("".join(f"{field:<8}" for field in card) + "\n" for card in cards)
    assert read_matrix(save(deck, "m.bdf")).nnz == 90


def test_second_order_abaqus(save):
    pytest.importorskip("meshio")
    nodes = "".join(f"{k}, {k}, 0, 0\n" for k in range(1, 7))
    deck = f"*NODE\n{nodes}*ELEMENT, type=CPS6, ELSET=Surface1\n1, 1, 2, 3, 4, 5, 6\n"
    assert read_matrix(save(deck, "m.inp")).nnz == 30


def test_wedges_of_second_order(save):
    pytest.importorskip("meshio")
    nodes = "".join(f"{k}, {k}, 0, 0\n" for k in range(1, 16))
    deck = f"*NODE\n{nodes}*ELEMENT, type=C3D15\n1, {', '.join(map(str, range(1, 16)))}\n"
    assert read_matrix(save(deck, "m.inp")).nnz == 15 * 14


def test_off_may_list_its_edges(save):
    assert read_matrix(save("OFF\n3 1 3\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n0 1\n1 2\n2 0\n")).nnz == 6


@pytest.mark.parametrize(
    "body",
    [
        "0 0 0 1 0 0\n0 1 0 1 1 0\n3 0 1 2\n3 1 3 2 255 0 0\n",
        "0 0 0 1 0 0 0 1 0 1 1 0 3 0 1 2 3 1 3 2\n",
        "0 0\n0 1\n0 0\n0 1\n0 1\n1 0\n3\n0 1 2\n3\n1 3 2\n",
    ],
)
def test_off_may_break_its_lines_anywhere(save, body):
    problem = read_problem(save(f"OFF\n4 2 0\n{body}"))
    assert (read_matrix(save(MESHES["off"])) != problem.A).nnz == 0
    assert problem.coords.tolist() == [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]
    with pytest.raises(FormatError, match="announces 5 points"):
        read_matrix(save(f"OFF\n5 2 0\n{body}"))


def test_a_valid_file_beyond_meshio_is_not_called_damaged(save):
    pytest.importorskip("meshio")
    content = "MeshVersionFormatted 2\nDimension\n2\nVertices\n1\n0 0 1\nEdgesP2\n1\n1 1 1 1\nEnd\n"
    with pytest.raises(FormatError, match="meshio cannot read this medit mesh") as caught:
        read_matrix(save(content))
    assert "damaged" not in str(caught.value).partition("sample.dat")[2]
    with pytest.raises(FormatError, match="not read: save it as"):
        read_matrix(save("3 2 0 0\n1 0 0 0\n2 1 0 0\n3 0 1 0\n", "m.node"))
