"""Whatever is done to a file, it is read as a valid matrix or refused with a FormatError."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsetile.readers import FormatError, memory, read_problem, read_vector

A = sp.csc_array([[4.0, 0, 1], [2, 5, 0], [0, 3, 6]])


def written(write, *args, **options):
    file = io.BytesIO()
    write(file, *args, **options)
    return file.getvalue()


STRUCT = {"Problem": {"A": A * 1j, "b": np.ones((3, 1)), "aux": {"coord": np.eye(3)}}}
SAMPLES = {
    "market": written(scipy.io.mmwrite, A + A.T),
    "market_array": written(scipy.io.mmwrite, (A - A.T).toarray() * 1j),
    "boeing": b"t\n9 1 1 1 3\nRSA 2 2 2 0\n(3I2) (3I2) (1P,2D8.1) (3F4.1)\nM 2 2\n"
    b" 1 2 3\n 2 2\n 1.5D+01-2.5D 00\n 1 2 3\n 2 1\n 3.0 4.0\n",
    "elemental": b"t\n2 1 1 0\npse 3 2 4 0\n(3I2) (4I2)\n 1 3 5\n 1 2 2 3\n",
    "metis": b"% c\n3 2 11 1\n1 2 5\n1 1 5 3 7\n1 2 7\n",
    "metis_mesh": b"2\n1 2 3\n2 3 4\n",
    "mat4": written(scipy.io.savemat, {"A": A, "b": np.ones((3, 1))}, format="4"),
    "mat5": b"MATLAB 5".ljust(116) + written(scipy.io.savemat, STRUCT)[116:],
    "triplets": b"Title\ni,j,value\n1,1,4\n2,1,-1.5\n2,2,4\n",
    "edges": b"# Undirected\n# Nodes: 3\n4 3\n1 2\n2 3\n3 4\n",
    "dense": b',0,1\n0,"4",-1\n1,0,2.5\n',
    "petsc": np.array([1211216, 2, 2, 2, 1, 1, 0, 1], ">i4").tobytes()
    + np.ones(2, ">f8").tobytes(),
    "npy": written(np.save, A.toarray()),
    "vector": b"# x\n1.5, 2\n(1+2j), -3e4\n",
}
PIECES = [b"", b"\n", b" ", b"0", b"-", b"9" * 12, b"e9", b"nan", b"%", b".", b"\0", b"\xff\xff"]
EDITS = st.tuples(
    st.integers(0, 1000), st.integers(0, 2), st.sampled_from(PIECES) | st.binary(max_size=1)
)


@pytest.fixture(autouse=True, scope="module")
def small_machine():
    """A damaged size that would just fit in real memory must not be allocated by a test."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "system", SimpleNamespace(memory_bytes=lambda: 2**24))
        yield


def read_or_refuse(path, name):
    try:
        if name == "vector":
            assert read_vector(path).dtype in (float, complex)
        else:
            matrix = read_problem(path).A
            matrix.check_format(full_check=True)
            assert matrix.dtype in (float, complex)
    except FormatError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize("name", SAMPLES)
@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
def test_edited_files(save, name, edits):
    content = bytearray(SAMPLES[name])
    for place, length, piece in edits:
        start = place % len(content)
        content[start : start + length] = piece
    read_or_refuse(save(content), name)


def test_every_byte_of_a_mat_file(save):
    whole = SAMPLES["mat5"]
    for place in range(124, len(whole)):
        read_or_refuse(save(whole[:place] + b"\x77" + whole[place + 1 :]), "mat5")


@pytest.mark.parametrize("name", ["boeing", "elemental", "metis", "mat5", "npy", "market"])
def test_every_truncation_is_refused(save, name):
    whole = SAMPLES[name].removesuffix(b"\n")
    # In Matrix Market, a last number that is cut short is still a number.
    longest = whole.rindex(b" ") if name == "market" else len(whole)
    for length in range(longest):
        with pytest.raises(FormatError):
            read_problem(save(whole[:length]))
