"""Vectors in and out, and writing all or nothing."""

import errno
import os

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from sparsetile.readers import FormatError, read_vector, write_atomically, write_vector
from sparsetile.readers.vectors import read_columns


@pytest.mark.parametrize(
    "name", ["x.mtx", "x.npy", "x.txt", "x.csv", "x.tsv", "x.mtx.gz", "x.npy.xz"]
)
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
        "1+0i,2,3",
        "b\n1\n2\n3",
        '"Load case 7, 2024",,\n,,\nforce (N)\n1,,\n2,,\n3,,\n',
        "2024 test run\n\n1\n2# two\n3",
        "#########\n#b\n#########\n1 # 50%\n2\n3",
        "Vec Object: 1 MPI process\n  type: seq\n1.\n2.\n3.",
        ",0\n0,1\n1,2\n2,3",
        '"","x"\n"a",1\n"b",2\n"c",3',
        "node,b\n2,2\n1,1\n3,3",
        "1,0;2,0;3,0",
        "b,node\n2,2\n1,1\n3,3",
        '"x"\n"1" 1\n"2" 2\n"3" 3',
        "1#one\n2#two\n3",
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
        ("1\nb\n1\n", "line 2: 'b' is not a number"),
        ("b\n", "line 1: 'b' has no numbers under it"),
        ("50%\n25%\n", "line 1: '50%' is not a number; write a percentage"),
        ("1\n50 %\n", "line 2: '%' is not a number"),
        ("50 %;25 %\n", "line 1: '%' is not a number"),
        ("1.5,#N/A\n2.5,#N/A\n", "line 1: '#N/A' is not a number"),
        ("1.5 #N/A\n2.5 #N/A\n", "line 1: '#N/A' is not a number"),
        ("#N/A,1.5\n2.5,3.5\n", "line 1: '#N/A' is not a number"),
        ("b\n#DIV/0!\n2\n", "line 2: '#DIV/0!' is not a number"),
        ("1\n#WERT!\n2\n", "line 2: '#WERT!' is not a number"),
        ("1\n#####\n2\n", "line 2: '#####' is not a number"),
        ("1.5\n-1.#IND\n", "line 2: '-1.#IND' is not a number"),
        ("NA\n1\n", "line 1: 'NA' is not a number"),
        ("$5\n1\n", "line 1: '.5' is not a number"),
        ("1.5x\n1\n", "line 1: '1.5x' is not a number"),
        ("5kg\n1\n", "line 1: '5kg' is not a number"),
        ("oops,1.5\n2.5,3.5\n", "line 1: 'oops' is not a number"),
        ("1 234;2 345\n", "line 1: a cell holds two numbers"),
        ("1,234;2,345\n", "line 1: '1,234' is not a number"),
        ("Force, N\n1,5\n2,5\n", "line 2: '1,5' is not a number"),
        ("node,b\n1,0.5\n7,0.5\n", "'node' does not number the rows"),
        ("%%MatrixMarket matrix array real general\n1 1\n50%\n", "line 3: '50%' is not"),
        ("x\ty\tz\n1\t\t2\n3\t\t4\n", "line 2: a value is missing"),
        ("# id x\n1 0.5\n7 0.5\n", "'id' does not number the rows"),
        ("# nothing\n", "no numbers"),
        ("\0\0\1", "binary"),
    ],
)
def test_doubtful_text_is_refused(save, content, message):
    with pytest.raises(FormatError, match=message):
        read_vector(save(content))


@pytest.mark.parametrize(
    ("title", "first"),
    [
        ("# node coordinates", 0),
        ("Point positions", 0.5),
        ("# row major", 0.5),
        ("# grid point", 0),
    ],
)
def test_a_title_is_not_taken_for_a_column_of_row_numbers(save, title, first):
    path = save(f"{title}\n{first} 0.5\n1 0.5\n")
    assert_array_equal(read_vector(path), [[first, 0.5], [1, 0.5]])


@pytest.mark.parametrize(("name", "x"), [("x.mat", [1]), ("x.txt", ["a"]), ("x.txt", 1.0)])
def test_what_cannot_be_written_leaves_no_file(tmp_path, name, x):
    with pytest.raises(ValueError, match=name):
        write_vector(tmp_path / name, x)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("suffix", ["vtu", "XLS", "parquet", "pkl", "png", "txt.zst", "tar.gz"])
def test_a_suffix_never_lies(tmp_path, suffix):
    with pytest.raises(ValueError, match="not as"):
        write_vector(tmp_path / f"x.{suffix}", [1])


@pytest.mark.parametrize("suffix", ["dat", "part.64", "out", "sol", "vec", "x", "ptn"])
def test_other_suffixes_are_text(tmp_path, suffix):
    write_vector(tmp_path / f"x.{suffix}", [1, 2])
    assert (tmp_path / f"x.{suffix}").read_text() == "1\n2\n"


@pytest.mark.parametrize(
    ("name", "write"), [("v.mat", scipy.io.savemat), ("v.npz", lambda p, a: np.savez(p, **a))]
)
def test_named_arrays(tmp_path, name, write):
    path, v = tmp_path / name, np.arange(3.0)
    write(path, {"anything": v})
    assert_array_equal(read_vector(path), v)
    write(path, {"A": np.eye(3), "b": v, "x": 2 * v})
    assert_array_equal(read_vector(path), v)
    assert_array_equal(read_vector(f"{path}:x"), 2 * v)
    assert_array_equal(read_columns(path, "x0", 3).ravel(), 2 * v)
    with pytest.raises(FormatError, match="choose an array with FILE:NAME"):
        read_columns(path, "coords", 3)
    with pytest.raises(FormatError, match="no one array named 'y'"):
        read_vector(f"{path}:y")


def test_a_name_alone_does_not_make_an_array_the_right_one(tmp_path):
    path, v = tmp_path / "v.npz", np.arange(3.0)
    np.savez(path, B=np.eye(3), rhs=v, nodes=v, pos=np.ones((3, 2)))
    assert_array_equal(read_columns(path, "rhs", 3).ravel(), v)
    assert_array_equal(read_columns(path, "coords", 3), np.ones((3, 2)))
    np.savez(path, x=v, y=v)
    with pytest.raises(FormatError, match="choose an array"):
        read_columns(path, "coords", 3)


def test_a_full_disk_is_named_and_keeps_the_old_file(tmp_path):
    (tmp_path / "x").write_text("old")
    with pytest.raises(OSError) as caught, write_atomically(tmp_path / "x"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert caught.value.filename == str(tmp_path / "x")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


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
