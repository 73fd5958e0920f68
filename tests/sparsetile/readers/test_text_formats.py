"""Matrix Market, Harwell-Boeing and METIS, in every disguise and with every mistake."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sparsetile.readers import FormatError, read_matrix, read_problem, text

quick = settings(derandomize=True, deadline=None, max_examples=60, database=None)

BANNER = "%%MatrixMarket matrix coordinate real general\n"
MARKET = BANNER + "% café\n3 3 4\n1 2 5\n2 1 5\n2 3 7\n3 2 7\n"
BOEING = """\
café                                                                    KEY
             3             1             1             1             0
RSA                        3             3             2             0
(4I3)           (2I3)           (2E10.2)
  1  2  3  3
  2  3
  5.00E+00  7.00E+00
"""
METIS = "% café\n3 2 1\n2 5\n1 5 3 7\n2 7\n"
PATH_GRAPH = [[0, 5, 0], [5, 0, 7], [0, 7, 0]]

DISGUISES = {
    "plain": str.encode,
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf16": lambda s: s.replace("\n", "\r\n").encode("utf-16"),
    "utf16be_unmarked": lambda s: s.encode("utf-16-be"),
    "utf32": lambda s: s.encode("utf-32"),
    "latin1": lambda s: s.encode("latin-1"),
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "cr": lambda s: s.replace("\n", "\r").encode(),
    "blank_lines": lambda s: ("\n" + s.replace("\n", "\n \n")).encode(),
    "tabs": lambda s: s.replace(" ", "\t").encode(),
    "indented": lambda s: s.replace("\n", "\n ").encode(),
    "upper": lambda s: s.upper().encode(),
    "lower": lambda s: s.lower().encode(),
    "no_last_newline": lambda s: s.rstrip().encode(),
    "gzip": lambda s: gzip.compress(s.encode()),
    "gzip_twice": lambda s: gzip.compress(gzip.compress(s.encode())),
    "bzip2": lambda s: bz2.compress(s.encode("utf-16")),
    "xz": lambda s: lzma.compress(s.encode()),
}


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("sample", [MARKET, BOEING, METIS], ids=["market", "boeing", "metis"])
def test_the_way_a_file_was_saved_changes_nothing(save, sample, disguise):
    assert_array_equal(read_matrix(save(DISGUISES[disguise](sample))).toarray(), PATH_GRAPH)


@pytest.mark.parametrize("block_bytes", range(301, 308))
def test_blocks_may_end_anywhere(save, monkeypatch, block_bytes):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    lines = [BANNER.strip(), "400 400 400", *(f"{i} {i} {i / 8}" for i in range(1, 401))]
    A = read_matrix(save("\r\n".join(lines).encode("utf-16")))
    assert_array_equal(A.diagonal(), np.arange(1, 401) / 8)
    lines[350] = "401 1 1"
    with pytest.raises(FormatError, match="line 351: row 401"):
        read_matrix(save("\r\n".join(lines)))


@quick
@given(
    seed=st.integers(0, 2**16),
    n=st.integers(2, 9),
    symmetry=st.sampled_from(["general", "symmetric", "skew-symmetric", "hermitian"]),
    is_complex=st.booleans(),
    dense=st.booleans(),
)
def test_reads_what_scipy_writes_bit_for_bit(save, seed, n, symmetry, is_complex, dense):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(n, n)) * 10.0 ** rng.integers(-300, 300, (n, n))
    M = (M + 1j * M[::-1] if is_complex else M) * (rng.random((n, n)) < 0.5)
    M = {"symmetric": M + M.T, "skew-symmetric": M - M.T, "hermitian": M + M.conj().T}.get(
        symmetry, M[1:]
    )
    file = io.BytesIO()
    scipy.io.mmwrite(file, M if dense else sp.coo_array(M), symmetry=symmetry, precision=17)
    A = read_matrix(save(file.getvalue()))
    assert isinstance(A, sp.csr_array) and A.has_canonical_format and A.indices.dtype == np.int32
    assert A.nnz == np.count_nonzero(M)
    assert_array_equal(A.toarray(), M)


def test_market_numbers_in_every_spelling(save):
    words = ["+1", "1.5D+2", "-.5", "2.", "1e999", "-Infinity", "NaN", "1E-2 % why"]
    body = "".join(f"{i}.0 1 {word}\n" for i, word in enumerate(words, 1))
    A = read_matrix(save(f"{BANNER}8 1 8\n{body}"))
    assert_array_equal(A.toarray()[:, 0], [1, 150, -0.5, 2, np.inf, -np.inf, np.nan, 0.01])


def test_duplicates_add_up_and_either_triangle_will_do(save):
    banner = BANNER.replace("general", "symmetric")
    A = read_matrix(save(f"{banner}3 3 4\n2 1 2\n2 1 3\n2 3 7\n3 3 0\n"))
    assert A.nnz == 4
    assert_array_equal(A.toarray(), PATH_GRAPH)


@pytest.mark.parametrize("size", ["0 0 0", "2 3 0"])
def test_a_matrix_without_entries(save, size):
    A = read_matrix(save(f"{BANNER}{size}\n"))
    assert [*A.shape, A.nnz] == [int(word) for word in size.split()]


def boeing(kind, shape, entries, formats, body, side_lines=0):
    return f"title\n9 1 1 1 {side_lines}\n{kind} {shape} {entries} 0\n{formats}\n{body}"


@pytest.mark.parametrize(
    ("form", "line", "expected"),
    [
        ("(2D8.1)", "-1.5D+01-2.5d-01", [-15, -0.25]),
        ("(2D8.1)", " 1.5D 01 2.5D 00", [15, 2.5]),
        ("(2E8.1)", " 1.5-100 2.5+100", [1.5e-100, 2.5e100]),
        ("(1P2E8.1)", " 1.5E+01     2.5", [15, 0.25]),
        ("(-1P,2F8.1)", "     1.5     2.5", [15, 25]),
        ("(2F8.3)", "    1500     2.5", [1.5, 2.5]),
        ("(2(1X,1PE7.1))", " 1.5E+01 2.5E+00", [15, 2.5]),
        ("(2G12.3)", "    1.50    2.50    ", [1.5, 2.5]),
        ("(2ES9.1E3)", " 1.5E+001     -Inf", [15, -np.inf]),
        ("(1X,2F4.1)", "1-1.5-2.5", [-1.5, -2.5]),
        ("(2(F3.1,2X))", "1.5ab2.5cd", [1.5, 2.5]),
        ("(T3,F3.1,TR2,1P,F4.1)", "##1.5##25.0", [1.5, 2.5]),
        ("(2(1X,F3.1))", "-1.5-2.5", [-1.5, -2.5]),
        ("(1P,1(2(1X,E7.1)))", " 1.5E+01 2.5E+00", [15, 2.5]),
        ("(1H ,2F3.1)", " 1.52.5", [1.5, 2.5]),
        ("(2(F3.1,', '))", "1.5, 2.5, ", [1.5, 2.5]),
        ("(2X,F3.0)", "99150\n99250", [150, 250]),
        ("(2X,1(F3.0))", "99150\n250", [150, 250]),
        ("(2I2)", "1213", [12, 13]),
        ("(2E36.1)", f"{'1.5':>36}{'2.5':>36}CARD0007", [1.5, 2.5]),
    ],
)
def test_fortran_fields(save, form, line, expected):
    path = save(boeing("RRA", "2 1", 2, f"(2I1) (2I1) {form}", f"13\n12\n{line}\n"))
    assert_array_equal(read_matrix(path).toarray()[:, 0], expected)


@pytest.mark.parametrize(
    ("kind", "upper"), [("CSA", 1 + 2j), ("CHA", 1 - 2j), ("CZA", -1 - 2j), ("cua", 0)]
)
def test_boeing_symmetries(save, kind, upper):
    path = save(boeing(kind, "2 2", 1, "(3I2) (3I2) (2F4.1)", " 1 2 2\n 2\n 1.0 2.0\n"))
    assert_array_equal(read_matrix(path).toarray(), [[0, upper], [1 + 2j, 0]])


@pytest.mark.parametrize(
    ("line", "sides", "expected"),
    [
        ("FGX 1", " 3.0 4.0\n 9.0 9.0\n 9.0 9.0\n", [3, 4]),
        ("F 2 0", " 3.0 4.0 5.0\n 6.0\n", [[3, 5], [4, 6]]),
        ("M 2 2", " 1 2 3\n 2 1\n 3.0 4.0\n", [[0, 4], [3, 0]]),
    ],
)
def test_boeing_right_hand_sides(save, line, sides, expected):
    formats = f"(3I2) (3I2) (3F4.1) (3F4.1)\n{line}"
    path = save(boeing("RUA", "2 2", 1, formats, f" 1 2 2\n 2\n 1.0\n{sides}", side_lines=3))
    assert_array_equal(read_problem(path).b, expected)


def test_reads_the_misaligned_boeing_files_of_scipy(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    A = sp.random_array((60, 60), density=0.1, format="csc", rng=0)
    A.data -= 0.5
    scipy.io.hb_write(tmp_path / "a.rua", A)
    assert_array_equal(read_matrix(tmp_path / "a.rua").toarray(), A.toarray())


@quick
@given(seed=st.integers(0, 2**16), n=st.integers(1, 9), flags=st.integers(0, 7))
def test_metis_graphs_with_weights_and_lone_vertices(save, seed, n, flags):
    rng = np.random.default_rng(seed)
    W = np.triu(rng.integers(1, 9, (n, n)) * (rng.random((n, n)) < 0.3), 1)
    W += W.T
    lines = [f"{n} {np.count_nonzero(W) // 2} {flags:03b} 2"]
    for row in W:
        words = ["4"] * (flags >> 2) + ["6 0"] * (flags >> 1 & 1)
        words += [f"{j + 1} {row[j]}" if flags & 1 else f"{j + 1}" for j in np.flatnonzero(row)]
        lines += ["% a vertex", " ".join(words)]
    A = read_matrix(save("\n".join(lines) + "\n\n"))
    assert_array_equal(A.toarray(), W if flags & 1 else W != 0)


def test_metis_mesh(save):
    A = read_matrix(save("2\n1 2 3\n2 3 4\n"))
    assert_array_equal(A.toarray(), [[0, 1, 1, 0], [1, 0, 1, 1], [1, 1, 0, 1], [0, 1, 1, 0]])


@pytest.mark.parametrize(
    ("sample", "old", "new", "message"),
    [
        (MARKET, "3 2 7\n", "", "line 6: the file ends after 3 of 4"),
        (MARKET, "3 3 4", "3 3 3", "line 7: there are more entries than the 3"),
        (MARKET, "2 3 7", "2 4 7", "line 6: column 4 is not one of 1 to 3"),
        (MARKET, "2 3 7", "0 3 7", "line 6: row 0 .* counts from 1"),
        (MARKET, "2 3 7", "1.5 3 7", "line 6: row 1.5"),
        (MARKET, "2 3 7", "2 3 7,5", "line 6: '7,5' is not a number; use a point"),
        (MARKET, "2 3 7", "2 3 7 1", "line 6: expected 3 numbers"),
        (MARKET, "2 3 7", "2 3", "line 6: expected 3 numbers"),
        (MARKET, "3 3 4", "3 3", "line 3: expected the size"),
        (MARKET, "3 3 4", f"3 3 {10**15}", "line 3: .* GiB of memory"),
        (MARKET, "3 3 4", f"{10**25} 3 4", "line 3: .* GiB of memory"),
        (MARKET, "general", "symmetric", r"stores both \(1, 2\) and \(2, 1\)"),
        (MARKET, "real", "reel", "line 1: the field 'reel'"),
        (MARKET, BANNER, "", "line 2: the numbers have no header"),
        (MARKET, BANNER, "Title\n" + BANNER, "line 2: .* must be the first line"),
        (MARKET, MARKET, "", "empty"),
        (MARKET, MARKET, "<!DOCTYPE html>", "web page"),
        (MARKET, MARKET, "version https://git-lfs", "Git LFS"),
        (BOEING, "7.00E+00\n", "7.0", "line 7: the file ends in the middle"),
        (BOEING, "  5.00E+00  7.00E+00\n", "", "line 6: the file ends after 0 of 2 values"),
        (BOEING, "7.00E+00\n", "7.00E+00\n  1.00E+00\n", "line 8: .* follows the end"),
        (BOEING, "\n  2  3\n", "\n  2  4\n", "line 6: among the row indices, 4 is not"),
        (BOEING, "  1  2  3  3", "  1  3  2  3", "line 5: the pointers do not rise"),
        (BOEING, "  1  2  3  3", "  1  2  2  2", "line 5: the pointers cover 1 entries, not 2"),
        (BOEING, "(2E10.2)", "(2A10)", "line 4: the Fortran format"),
        (BOEING, "RSA", "RSE", "line 3: type RSE is elemental"),
        (BOEING, "   2   ", f" {10**15} ", "line 3: .* GiB of memory"),
        (METIS, "3 2 1", "4 2 1", "line 5: .* ends after 3 of 4 vertices"),
        (METIS, "3 2 1", "2 2 1", "line 5: .* more than the 2 vertices"),
        (METIS, "3 2 1", "3 3 1", "line 2: .* 3 edges need 6 neighbours"),
        (METIS, "\n2 7", "\n9 7", "line 5: .* vertex 9 is not one of 1 to 3"),
        (METIS, "\n2 7", "\n1 7", "line 4: .* 2 lists 3, but 3 does not list 2"),
        (METIS, "\n2 7", "\n2 8", "line 4: .* different weights"),
        (METIS, "\n2 7", "\n2", "line 5: .* lacks a weight"),
    ],
    ids=lambda value: "" if len(value) > 40 else value,
)
def test_mistakes_are_named_with_file_and_line(save, sample, old, new, message):
    assert old in sample
    with pytest.raises(FormatError, match=rf"sample\.dat.*{message}"):
        read_matrix(save(sample.replace(old, new, 1)))


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_a_compressed_file_is_checked_to_its_last_byte(save, codec):
    with pytest.raises(FormatError, match="truncated or damaged"):
        read_matrix(save(codec.compress(BOEING.encode())[:-2]))
