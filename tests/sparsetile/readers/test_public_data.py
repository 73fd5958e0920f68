"""Real files, against the collection's index and against other readers."""

import csv
import gzip
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import DATA, needs_data

from sparsetile.readers import FormatError, collection, read_matrix, read_problem, read_vector

pytestmark = needs_data

INDEX = DATA / "matrices" / "ssstats.csv"
OTHERS = "can_24.psa west0479.rb west0479.rua lap_25.rb lap_25.pse farm.rb lp_afiro.rra"
OTHERS += " utm300.rua illc1033.rra mahindas.rua"
IN_COLLECTION = [path for path in sorted(DATA.glob("matrices/*")) if path != INDEX]
IN_COLLECTION += [DATA / "formats" / name for name in OTHERS.split()]


def each(paths):
    return pytest.mark.parametrize("path", list(paths), ids=lambda path: path.name)


def assert_same(A, B):
    assert A.shape == B.shape and (sp.csr_array(B) != A).nnz == 0


@each(IN_COLLECTION)
def test_size_agrees_with_the_index_and_values_with_scipy(path):
    hdf5 = path.read_bytes().startswith(b"MATLAB 7.3")
    if hdf5:
        pytest.importorskip("h5py")
    problem = read_problem(path)
    rows = list(csv.reader(INDEX.read_text().splitlines()[2:]))
    sizes = [[int(n) for n in row[2:5]] for row in rows if row[1] == problem.name]
    assert [*problem.A.shape, problem.A.nnz] in sizes
    if ".mtx" in path.suffixes:
        assert_same(problem.A, scipy.io.mmread(path))
    elif path.suffix == ".mat" and not hdf5:
        fields = scipy.io.loadmat(path, simplify_cells=True)["Problem"]
        assert_same(problem.A, fields["A"])
        b = fields.get("b")
        assert_array_equal(problem.b, b.toarray() if sp.issparse(b) else b)
        assert_array_equal(problem.coords, fields.get("aux", {}).get("coord"))


@each(path for path in sorted(DATA.glob("formats/*.mtx*")) if "vector" not in path.name)
def test_matrix_market_oddities(path):
    assert_same(read_matrix(path), scipy.io.mmread(path))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("formats/can_24.psa", "formats/can___24.mtx"),
        ("formats/lap_25.pse", "formats/lap_25.rb"),
        ("formats/west0479.rua", "formats/west0479.rb"),
        ("graphs/3elt.graph", "meshes/3elt.mat"),
        ("graphs/crack.graph", "meshes/crack.mat"),
    ],
)
def test_one_matrix_in_two_formats(one, other):
    assert_same(read_matrix(DATA / one), read_matrix(DATA / other))


@pytest.mark.parametrize(("name", "radius"), [("arc130.rua", 0.0832), ("bcsstk02.rsa", 1.48)])
def test_boeing_values_give_the_known_jacobi_radius(name, radius):
    A = read_matrix(DATA / "matrices" / name).toarray()
    iteration = np.eye(len(A)) - A / A.diagonal()[:, None]
    assert_allclose(abs(np.linalg.eigvals(iteration)).max(), radius, rtol=5e-3)


def test_right_hand_sides_and_vectors():
    path = DATA / "matrices/cavity14.tar.gz"
    with tarfile.open(path) as archive:
        b = scipy.io.mmread(archive.extractfile("cavity14/cavity14_b.mtx"))
    assert_array_equal(read_problem(path).b, b[:, 0])
    assert read_problem(DATA / "formats/mahindas.rua").b.shape == (1258, 55)
    for name in ("vector_array.mtx", "vector_coordinate.mtx"):
        assert_array_equal(read_vector(DATA / "formats" / name), [101, 202, 0, 404])


def test_a_graph_with_lone_vertices():
    path = DATA / "graphs/fe_body.graph.gz"
    lines = gzip.decompress(path.read_bytes()).splitlines()[1:]
    A = read_matrix(path)
    assert_array_equal(np.diff(A.indptr), [len(line.split()) for line in lines])
    side = read_vector(DATA / "graphs/fe_body.2.ptn")
    assert side @ A @ (1 - side) == 262  # the published cut


def test_meshes():
    pytest.importorskip("meshio")
    airfoil = read_problem(DATA / "meshes/mesh_NACA0012_inv.su2")
    assert airfoil.coords.shape == (5233, 2)
    assert airfoil.A.nnz // 2 == 5233 + 10216  # Euler's formula, with one hole
    assert_same(*(read_matrix(DATA / f"meshes/piece.{kind}.v41.msh") for kind in ("asc", "bin")))
    assert read_problem(f"{DATA}/meshes/meshes.mat:Tapir").A.nnz == 2 * 2846 + 1024


def test_triplets_without_a_header():
    i, j, values = np.loadtxt(DATA / "formats/t1").T
    assert_same(
        read_matrix(DATA / "formats/t1"), sp.coo_array((values, (i.astype(int), j.astype(int))))
    )


def test_a_metis_mesh_is_known_without_its_suffix(save):
    assert read_matrix(save((DATA / "graphs/metis.mesh").read_bytes())).shape == (4038, 4038)


def test_a_wrong_label_is_refused():
    with pytest.raises(FormatError, match="CSA to CUA"):
        read_matrix(DATA / "formats/young3c.csa")


def test_every_name_of_the_real_index_is_accepted():
    assert len(set(collection._read_index(INDEX))) == 2893
