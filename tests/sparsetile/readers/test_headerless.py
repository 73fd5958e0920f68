"""Edge lists, triplets and dense tables, and telling them from each other and from METIS."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sparsetile.readers import FormatError, read_matrix, text

PATH = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
BOTH_WAYS = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
TRIANGLE = [[0, 1, 1], [0, 0, 1], [0, 0, 0]]
STRIP = "".join(f"{k} {k + 1} {k + 2}\n" for k in range(1, 10))
M = [[4, -1], [0, 2.5]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1 2\n1 3\n2 3\n", TRIANGLE),
        ("0,1\n0,2\n1,2\n0,1\n", TRIANGLE),
        (
            "# Directed graph: g.txt\n# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n0\t1\n1\t2\n",
            PATH,
        ),
        ("# Undirected graph: g\n0\t1\n1\t2\n2\t1\n", BOTH_WAYS),
        ("% sym unweighted\n% 2 3 3\n1 2\n2 3\n", BOTH_WAYS),
        ("# Nodes: 3 Edges: 2\n30 500\n500 7000\n", PATH),
        ("7 214328887\n214328887 514328887\n7 214328887\n", PATH),
        ("target,source\n1,0\n2,1\n", PATH),
        ("source,target,weight,time\n1,2,1,1400\n2,3,1,1500\n", PATH),
        ("1 2 1.0\n2 3 1.0\n1 3 0.5\n1 3 0.5\n", TRIANGLE),
        ("4\n1 1 4\n2 2 4\n3 3 4\n4 4 4\n", 4 * np.eye(4)),
        ("row,col,value\n0,0,4\n0,1,-1\n1,1,2.5\n", M),
        ("value;j;i\n4;1;1\n-1;2;1\n2,5;2;2\n", M),
        (",row,col,data\n0,0,0,4\n1,0,1,-1\n2,1,1,2.5\n", M),
        ("2 2 3\n1 1 4\n1 2 -1\n2 2 2.5\n", M),
        ("2 2\n1 1 4\n1 2 -1\n2 2 2.5\n", M),
        ("i j re im\n1 1 0 1\n2 2 1 0\n", [[1j, 0], [0, 1]]),
        ("4,-1\n0,2.5\n", M),
        ("Stiffness\n\nu1;u2\n4;-1\n0;2,5\n", M),
        (",0,1\n0,4,-1\n1,0,2.5\n", M),
        ('"","V1","V2"\n"1",4,-1\n"2",0,2.5\n', M),
        ("2\n4 -1\n0 2.5\n", M),
        ("0,1,2\n4,-1,0\n-1,4,-1\n0,-1,4\n", [[4, -1, 0], [-1, 4, -1], [0, -1, 4]]),
        ("3 3\n2 3 % 1\n1 3 % 2\n1 2 % 3\n", 1 - np.eye(3)),
        ("3 3%sizes\n2 3%\tfirst\n1 3\n1 2\n", 1 - np.eye(3)),
        ("# rows cols nnz\n2 2 3\n1 1 4\n1 2 -1\n2 2 2.5\n", M),
        ("rows,cols,entries\n2,2,3\n1,1,4\n1,2,-1\n2,2,2.5\n", M),
        ("# row col value\n2 2 3\n1 1 4\n1 2 -1\n2 2 2.5\n", M),
        ("row,col,value\n2,2,1\n1,1,4\n", [[4, 0], [0, 1]]),
        ("index,row,col,value\n0,0,0,4\n1,0,1,-1\n2,1,1,2.5\n", M),
        ("row,col,imag,real\n1,1,1,0\n2,2,0,1\n", [[1j, 0], [0, 1]]),
        ("source,target,time,weight\n1,2,1400,2\n2,3,1500,2\n", 2 * np.array(PATH)),
        ('"V1" "V2"\n"1" 4 -1\n"2" 0 2.5\n', M),
        ("0,1,2\n0,0,4.0\n0,1,-1.0\n1,0,0.0\n1,1,2.5\n", M),
        ("0\t1\t2\n1.0\t1.0\t4.0\n1.0\t2.0\t-1.0\n2.0\t1.0\t0.0\n2.0\t2.0\t2.5\n", M),
        ("0,1,2\n0,0,0.5\n1,1,1.5\n2,2,2.5\n3,3,3.5\n", np.diag(np.arange(4) + 0.5)),
        ("0,1\n4,-1.0\n0,2.5\n", M),
        ("0,1\n0.5,2.5\n", [[0, 1], [0.5, 2.5]]),
        ("0 1 2 3\n1 0 1 2\n2 1 0 1\n3 2 1 0\n", abs(np.arange(4) - np.arange(4)[:, None])),
        ("row,col,value\n0,1,2\n1,0,3.0\n", [[0, 2], [3, 0]]),
        ("1 + 2i  3 - 4e-1i\n0.5+ 1j  1\n", [[1 + 2j, 3 - 0.4j], [0.5 + 1j, 1]]),
        ("1 +2i, 3 -4i\n0.5, -1i\n", [[1 + 2j, 3 - 4j], [0.5, -1j]]),
        ("0 1 {}\n1 2 {}\n1 2 {}\n", PATH),
        ("# Undirected\n\n0,1,{}\n# more\n1,2,{'name': 'a b c d e', 'tint': '#f00'}", BOTH_WAYS),
        ("0 0 {'weight': 4}\n0 1 {'w': 7, 'weight': -1.0}\n1 1 {'weight': np.float64(2.5)}\n", M),
        ("1 2 {'in': {'weight': 5}}\n2 1 {'weight': np.int64(3), 'x': nan}\n", [[0, 1], [3, 0]]),
        ("4\t\t-1\n0\t\t2.5\t\n", M),
    ],
)
def test_one_reading_fits(save, content, expected):
    assert_array_equal(read_matrix(save(content)).toarray(), expected)


@pytest.mark.parametrize(
    ("content", "entries"),
    [
        ("1 1 4\n2 2 4\n3 3 4\n", {"triplets": 3, "dense": 9}),
        ("3\n1 1 4\n2 2 4\n3 3 4\n", {"triplets": 3, "dense": 9}),
        ("3\n1 2 4\n1 3 4\n2 3 4\n", {"triplets": 3, "dense": 9, "metis-mesh": 12}),
        ("4\n1 2 9\n2 3 9\n3 4 7\n4 1 7\n", {"triplets": 4, "metis-mesh": 20}),
        ("4 3\n1 2\n2 3\n3 4\n", {"sized-edges": 3, "edges": 4}),
        ("3 3 3\n1 2 5\n2 1 5\n2 3 7\n", {"sized-triplets": 3, "triplets": 4}),
        ("# Directed graph\n4 3\n1 2\n2 3\n3 4\n", {"sized-edges": 3, "edges": 4}),
        ("3\n1 2\n2 3\n3 4\n", {"edges": 3, "metis-mesh": 6}),
        ("4 2\n1 2\n2 1\n2 3\n3 2\n", {"sized-edges": 4, "edges": 5}),
        ("# A directed graph\n1 2 1 7 7\n2 3 1 7 7\n", {"edges": 2, "dense": 10}),
        (f"10\n{STRIP}1 1 2\n", {"triplets": 10, "metis-mesh": 38}),
        ("0,1,2\n1,1,4\n2,2,4\n3,3,4\n1,2,1\n", {"triplets": 5}),
        ("0 1 2\n1 1 4\n2 2 4.5\n3 3 4\n1 2 1\n", {"triplets": 5}),
        ("0,1\n4,-1\n-1,4\n", {"dense": 5}),
        ("1 2 5 1400\n2 3 7 1500\n", {"triplets": 2, "edges": 2, "dense": 8}),
    ],
)
def test_all_possible_readings_are_offered_and_work(save, content, entries):
    with pytest.raises(FormatError) as caught:
        read_matrix(save(content))
    offered = re.findall(r"--format ([\w-]+)", str(caught.value))
    assert {name: read_matrix(save(content), format=name).nnz for name in offered} == entries


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t", "1 2\n1 3\n2 x\n", "line 3: .*edge list.*'x' is not a number"),
        ("t", "1 1 4\n2 2 4\n3 3 4\n-4 4 4\n", r"entry 4 \(-4 4 4\) does not start with two"),
        ("t", "1 1 4\n2 2 #N/A\n3 3 4\n4 4 4\n", "line 2: .*'#N/A' is not a number"),
        ("t", "5\n1 1 4\n2 2 4\n", "announces '5', but 2 entries follow"),
        ("t", "3 3 7\n1 1 4\n2 2 4\n3 3 4\n", "could be triplets under a line with their size"),
        ("t", "row,col,value\n1,1,\n2,2,\n", "line 2: a value is missing"),
        ("t", "row,col,value,time\n1,1,4,7\n2,2,4,8\n", "could be triplets .* or an edge list"),
        ("t", "1,1,4\n#Error,2,4\n3,3,4\n4,4,4\n", "line 2: '#Error' is not a number"),
        ("t", "1,1,4\n#HIÁNYZIK,2,4\n3,3,4\n4,4,4\n", "line 2: '#HIÁNYZIK' is not a number"),
        ("t", "4.5\t\t1\n1\t4.5\t\n\t1\t4.5\n", "line 1: a value is missing"),
        ("t", "4\n1 1 4\n2 2 4\n3 3 4\n4 4\n", "line 5: expected 3 numbers.*--format metis-mesh"),
        ("t", "0,1,2\n1,1,4\n2,2,4\n3,3,4\n", "line 1: .*number the columns.*put a # before it"),
        ("t", "1 1 2+1i\n2 2 1 +2i\n", r"line 2: .*'1 \+2i' may be one complex number or two"),
        ("t", "1.5, 2 -3\n4, 5 -6\n", "line 1: .*a cell holds two numbers"),
        ("t", "0 1 {}\n1 2 {'weight': 2\n", "line 2: .*not two vertices and a dictionary"),
        ("t", "0 1 {}\n1 2 {'weight': 'heavy'}\n", "line 2: .*heavy.* is not a real number"),
        ("t", "0 1 {}\n1 2 {weight=2}\n", "line 2: .*not a dictionary"),
        ("t", "*Vertices 5\n*Edges\n1 2\n2 3\n", "Pajek"),
        ("t", "1.5\n2.5\n", "one column is a vector"),
        ("t", "Dear all,\nsee below\n", "line 1: 'Dear all,' starts none of the known formats"),
        ("t", "%%MatrixMarkt matrix coordinate real symmetric\n1 1 1\n1 1 1\n", "banner starts"),
        ("t.mtx", "2 2 2\n1 1 4\n2 2 4\n", "lacks the Matrix Market banner"),
        ("t.graph", "3 3\n2 3\n1 3\n1 1\n", "read as a METIS graph.*--format edges"),
    ],
)
def test_mistakes(save, name, content, message):
    with pytest.raises(FormatError, match=message):
        read_matrix(save(content, name))


@pytest.mark.parametrize("n", [4, 6])
@pytest.mark.parametrize("header", ["# adjacency matrix of an undirected graph", None])
def test_an_adjacency_matrix_is_no_edge_list(save, header, n):
    A, path = np.eye(n, k=1) + np.eye(n, k=-1), save("")
    header = header or ",".join(f"node{k + 1}" for k in range(n))
    np.savetxt(path, A, "%d", ",", header=header, comments="")
    assert_array_equal(read_matrix(path).toarray(), A)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    seed=st.integers(0, 2**16),
    n=st.integers(5, 12),
    base=st.integers(0, 1),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";"]),
    layout=st.sampled_from(["dense", "triplets", "counted", "ordered", "sized"]),
)
def test_what_numpy_writes_is_read_exactly(save, seed, n, base, separator, layout):
    rng = np.random.default_rng(seed)
    dense = rng.integers(1, 9, (n, n)) * (rng.random((n, n)) < 0.3) + np.eye(n)
    dense *= rng.choice([1, np.pi])
    A, path = sp.coo_array(dense), save("")
    sizes = {"counted": [A.nnz], "ordered": [n], "sized": [n, n, A.nnz]}.get(layout, [])
    listed = np.column_stack([A.row + base, A.col + base, A.data])
    if layout == "sized":
        listed[:, :2] += 1 - base
    header = separator.join(map(str, sizes))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", 1100)
        table = dense if layout == "dense" else listed
        np.savetxt(path, table, "%.17g", separator, header=header, comments="")
        assert_array_equal(read_matrix(path).toarray(), dense)
