"""SciPy's parser reads large Matrix Market files, but only what it cannot misread."""

import gzip
import io
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sparsetile.readers import FormatError, cleanliness, matrix_market, read_matrix, text

quick = settings(derandomize=True, deadline=None, max_examples=150, database=None)

PIECES = [*"0179 \t\n.eE+-,%#Dx\0é", "", " 1", "e-5", "e999", "e-999", "1" * 30, "nan"]
EDITS = st.lists(
    st.tuples(st.integers(0, 999), st.integers(0, 2), st.sampled_from(PIECES)), max_size=2
)
VALUES = ["1", "-2.5", ".5", "3.", "1e5", "-1.25E-10", "6.e+1", "0.1234567890123456789"]
FIELDS = {"pattern": 0, "integer": 1, "real": 1, "complex": 2}


@pytest.fixture(autouse=True, scope="module")
def every_file_is_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrix_market, "_FEWEST_FOR_SCIPY", 1)
        patch.setattr(text, "BLOCK_BYTES", 1024)
        yield


def edited_lines(seed, integers, reals, edits):
    rng = np.random.default_rng(seed)
    rows = ([*rng.integers(1, 99, integers), *rng.choice(VALUES, reals)] for _ in range(12))
    body = "".join(" ".join(map(str, row)) + "\n" for row in rows)
    for place, length, piece in edits:
        start = place % len(body)
        body = body[:start] + piece + body[start + length :]
    return (body + "\n").encode()


@quick
@given(
    seed=st.integers(0, 999), form=st.sampled_from([(2, 0), (2, 1), (2, 2), (0, 1)]), edits=EDITS
)
def test_the_check_agrees_with_a_regular_expression(seed, form, edits):
    block = edited_lines(seed, *form, edits)
    fields = [rb"\d+"] * form[0] + [rb"(?=\S)[-+]?\d*\.?\d*([eE][-+]?\d+)?"] * form[1]
    lines = list(filter(None, (line.strip(b" \t") for line in block.split(b"\n"))))
    clean = all(re.fullmatch(rb"[ \t]+".join(fields), line) for line in lines)
    assert cleanliness.count_clean_lines(block, *form) == (len(lines) if clean else None)


def outcome(path):
    try:
        return repr(read_matrix(path).todok().items())
    except FormatError as error:
        return str(error)


@quick
@given(seed=st.integers(0, 999), field=st.sampled_from([*FIELDS, "array"]), edits=EDITS)
def test_both_parsers_give_the_same_matrix_or_the_same_error(save, seed, field, edits):
    if field == "array":
        header, body = "array real general\n4 3", edited_lines(seed, 0, 1, edits)
    else:
        header = f"coordinate {field} general\n99 99 12"
        body = edited_lines(seed, 2, FIELDS[field], edits)
    path = save(f"%%MatrixMarket matrix {header}\n".encode() + body)
    found = outcome(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrix_market, "_FEWEST_FOR_SCIPY", 10**9)
        assert found == outcome(path)


def market(A, **options):
    file = io.BytesIO()
    scipy.io.mmwrite(file, A, **options)
    return file.getvalue()


@pytest.mark.parametrize("order", ["csr", "csc", "coo"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian", "skew-symmetric"])
def test_a_clean_file_never_reaches_our_parser(save, tar, monkeypatch, order, symmetry):
    monkeypatch.delattr(matrix_market, "_read_entries")
    A = sp.random_array((60, 60), density=0.05, rng=0) * (1 + 2j) + sp.eye_array(60, k=0)
    A = {"symmetric": A + A.T, "hermitian": A + A.conj().T, "skew-symmetric": A - A.T}.get(
        symmetry, A
    )
    listed = A.asformat(order).tocoo()
    if order == "coo":
        listed = sp.coo_array((listed.data[::-1], (listed.row[::-1], listed.col[::-1])), A.shape)
    content = market(listed, symmetry=symmetry)
    for packed in (content, content.replace(b"\n", b"\r\n") + b"\r\n", tar({"a/a.mtx": content})):
        found = read_matrix(save(packed))
        assert found.has_canonical_format
        assert_array_equal(found.toarray(), A.toarray())


def test_an_oddity_far_into_a_file_is_forgiven_or_explained(save, tar):
    content = market(sp.coo_array(np.diag(np.arange(1.0, 501))))
    forgiven = content.replace(b"500 500 5E2", b"500 500 7D2")
    for packed in (forgiven, tar({"a/a.mtx": forgiven})):
        assert read_matrix(save(packed))[499, 499] == 700
    with pytest.raises(FormatError, match="line 503: '7,5' is not a number"):
        read_matrix(save(content.replace(b"500 500 5E2", b"500 500 7,5")))
    with pytest.raises(FormatError, match="gzip stream is truncated"):
        read_matrix(save(gzip.compress(content)[:-30]))


def test_the_check_outlives_its_place_in_the_cache(monkeypatch):
    """Two threads may compile at once, and the cache keeps the code of only one."""
    monkeypatch.setattr(cleanliness, "_compiled", cleanliness._compiled.__wrapped__)
    assert cleanliness.count_clean_lines(b"1 2\n" * 99, 2, 0) == 99


def test_a_comment_may_touch_a_number(save):
    content = "%%MatrixMarket matrix coordinate real general\n1 1 1%size\n1 1 4% the value\n"
    assert read_matrix(save(content))[0, 0] == 4


def test_ctrl_c_passes_through_scipy(save, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(cleanliness, "count_clean_lines", interrupt)
    with pytest.raises(KeyboardInterrupt):
        read_matrix(save(market(sp.eye_array(3))))
