"""Vectors in and out, and writing all or nothing."""

import os

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from sparsetile.readers import FormatError, read_vector, write_atomically, write_vector


@pytest.mark.parametrize("name", ["x.mtx", "x.npy", "x.txt", "x.csv", "x.mtx.gz", "x.npy.xz"])
@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    x=arrays.arrays(
        st.sampled_from([np.float64, np.float32, np.complex128, np.int32, bool]),
        st.sampled_from([(1,), (5,), (3, 2)]),
    )
)
def test_round_trip_keeps_every_digit(save, name, x):
    path = save(b"old", name)
    write_vector(path, x)
    assert_array_equal(read_vector(path), x)


def test_other_programs_read_what_we_write(tmp_path):
    x = np.random.default_rng(0).normal(size=(4, 2))
    for name, read in {"x.mtx": scipy.io.mmread, "x.npy": np.load, "x.gz": np.loadtxt}.items():
        write_vector(tmp_path / name, x)
        assert_array_equal(read(tmp_path / name), x)
    write_vector(tmp_path / "parts", np.array([0, 1]))
    assert (tmp_path / "parts").read_text() == "0\n1\n"


@pytest.mark.parametrize(
    "content",
    [
        "1 2 3",
        "# b\n1\n\n2\n3 % last\n",
        "1,2,3",
        "1.0, 2, 3",
        "1;2;3",
        '"1","2","3"\n,,\n',
        "(1+0j)\n2\n3",
    ],
)
def test_plain_text(save, content):
    assert_array_equal(read_vector(save(content.encode("utf-16"))), [1, 2, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,5\n", "line 1: '1,5' is not a number; use a point"),
        ("1,5, 2,5\n", "line 1: '1,5,' is not a number"),
        ("1.234,5\n2.345,5\n", "line 1: '1.234,5' is not a number"),
        ("1,234.5\n2,345.5\n", "line 1: '1,234.5' is not a number"),
        ('"1,5"\n', "line 1: .* is not a number"),
        ("1\n2 3\n", "line 2: expected 1 number"),
        ("1.0,,3\n", "line 1: a value is missing"),
        ("b\n1\n", "line 1: 'b' is not a number"),
        ("# nothing\n", "no numbers"),
        ("\0\0\1", "binary"),
    ],
)
def test_doubtful_text_is_refused(save, content, message):
    with pytest.raises(FormatError, match=message):
        read_vector(save(content))


@pytest.mark.parametrize(("name", "x"), [("x.mat", [1]), ("x.txt", ["a"]), ("x.txt", 1.0)])
def test_what_cannot_be_written_leaves_no_file(tmp_path, name, x):
    with pytest.raises(ValueError, match=name):
        write_vector(tmp_path / name, x)
    assert not os.listdir(tmp_path)


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    (tmp_path / "x").write_text("old")
    with pytest.raises(KeyboardInterrupt), write_atomically(tmp_path / "x") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_links_modes_and_pipes_survive(tmp_path):
    (tmp_path / "x").touch(0o600)
    (tmp_path / "link").symlink_to("x")
    write_vector(tmp_path / "link", [1])
    assert (tmp_path / "x").read_text() == "1\n"
    assert (tmp_path / "x").stat().st_mode & 0o777 == 0o600
    reader, writer = os.pipe()
    with open(reader, "rb", 0) as pipe, open(writer, "wb"):
        write_vector(f"/dev/fd/{writer}", [2])
        assert pipe.read(9) == b"2\n"


def test_a_missing_folder_is_reported_by_the_path_given(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        write_vector(tmp_path / "missing" / "x.txt", [1])
    assert caught.value.filename == str(tmp_path / "missing" / "x.txt")
