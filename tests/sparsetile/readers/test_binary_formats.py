"""MAT and NumPy files, archives and meshes."""

import gzip
import io
import os
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sparsetile.readers import FormatError, meshes, read_matrix, read_problem, read_vector

DENSE = np.array([[4.0, 0, 1], [2, 5, 0], [0, 3, 6]])
SPARSE = sp.csc_array(DENSE)
B = np.array([[1.0], [2], [3]])
XY = np.arange(6.0).reshape(3, 2)


def written(write, *args, **options):
    file = io.BytesIO()
    write(file, *args, **options)
    return file.getvalue()


def market(array):
    return written(scipy.io.mmwrite, array)


def assert_whole_problem(problem, A=DENSE):
    assert_array_equal(problem.A.toarray(), A)
    assert_array_equal(problem.b, B[:, 0])
    assert_array_equal(problem.coords, XY)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("A", [SPARSE, SPARSE * (1 + 2j), SPARSE != 0, SPARSE * 0, DENSE])
def test_mat_problem_struct(save, A, compress):
    fields = {"title": "t", "Zeros": sp.csc_array(DENSE == 0), "A": A, "b": sp.csc_array(B)}
    fields["aux"] = {"notes": np.array(["a", 1], object), "coord": XY.astype(np.int16)}
    path = save(written(scipy.io.savemat, {"Problem": fields}, do_compression=compress), "p.mat")
    assert_whole_problem(read_problem(path), sp.csr_array(A).toarray())
    assert read_problem(path).name == "p"


@pytest.mark.parametrize("version", ["4", "5"])
def test_a_mat_file_of_several_matrices_asks_which(save, version):
    arrays = {"K": SPARSE, "M": sp.csc_array(np.eye(4)), "b": B.T, "Kxy": XY}
    path = save(written(scipy.io.savemat, arrays, format=version))
    assert_whole_problem(read_problem(f"{path}:K"))
    assert read_problem(f"{path}:M").b is None
    with pytest.raises(FormatError, match=r"several matrices \('K', 'M'\)"):
        read_matrix(path)
    with pytest.raises(FormatError, match="no matrix named 'Q'"):
        read_matrix(f"{path}:Q")


def test_mat_73(tmp_path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    path = tmp_path / "p.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        pairs = (SPARSE.data * (1 + 2j)).view([("real", float), ("imag", float)])
        file["Problem/A/data"], file["Problem/b"], file["Problem/aux/coord"] = pairs, B.T, XY.T
        file["Problem/A/ir"] = SPARSE.indices.astype(np.uint64)
        file["Problem/A/jc"] = SPARSE.indptr.astype(np.uint64)
        file["Problem/A"].attrs["MATLAB_sparse"] = np.uint64(3)
        for name in ("", "/aux", "/A", "/b", "/aux/coord"):
            kind = "struct" if name in ("", "/aux") else "double"
            file[f"Problem{name}"].attrs["MATLAB_class"] = np.bytes_(kind)
    path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM" + path.read_bytes()[128:])
    assert_whole_problem(read_problem(path), DENSE * (1 + 2j))

    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(FormatError, match="truncated"):
        read_matrix(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"\[hdf5\]"):
        read_matrix(path)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_npz_of_scipy(save, layout):
    A = read_matrix(save(written(sp.save_npz, SPARSE.astype(np.float32).asformat(layout))))
    assert A.dtype == np.float64
    assert_array_equal(A.toarray(), DENSE)


def test_dense_numpy_files(save):
    assert_whole_problem(read_problem(save(written(np.savez, A=DENSE, b=B[:, 0], coords=XY))))
    packed = gzip.compress(written(np.save, DENSE.astype(">i2")))
    assert_array_equal(read_matrix(save(packed)).toarray(), DENSE)
    with pytest.raises(FormatError, match="holds object"):
        read_matrix(save(written(np.save, DENSE.astype(object))))


@pytest.mark.parametrize(
    "damage", [{"indices": [0, 9]}, {"indptr": [0, 5, 2]}, {"shape": [2, 2**60]}]
)
def test_npz_indices_are_checked(save, damage):
    arrays = {"format": "csr", "shape": [2, 2], "data": [1, 1], "indices": [0, 1]}
    with pytest.raises(FormatError):
        read_matrix(save(written(np.savez, **{**arrays, "indptr": [0, 1, 2], **damage})))


def petsc(integer, scalar, A, dense=False):
    """A matrix and a vector, as MatView and VecView write them."""
    stored = sp.csr_array(A)
    pattern = [-1] if dense else [stored.nnz, *np.diff(stored.indptr), *stored.indices]
    parts = [1211216, *A.shape, *pattern], A if dense else stored.data, [1211214, 3], B
    types = (integer, scalar) * 2
    return b"".join(np.array(part, kind).tobytes() for part, kind in zip(parts, types, strict=True))


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("integer", [">i4", ">i8"])
@pytest.mark.parametrize(("scalar", "A"), [(">f8", DENSE), (">f4", DENSE), (">c16", 1j * DENSE)])
def test_petsc(save, integer, scalar, A, dense):
    path = save(petsc(integer, scalar, A, dense))
    assert_array_equal(read_matrix(path).toarray(), A)
    assert_array_equal(read_problem(path).b, B[:, 0])
    assert_array_equal(read_vector(path), B[:, 0])


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("scalar", [">f8", ">c8"])
def test_petsc_values_tell_complex_singles_from_doubles(save, scalar, scale):
    values = (scale * np.random.default_rng(0).normal(size=(3, 40))).view(complex)
    A = (values if scalar == ">c8" else values.real).astype(scalar[1:])
    assert_array_equal(read_matrix(save(petsc(">i4", scalar, A))).toarray(), A)


def test_petsc_tiny_imaginary_parts_do_not_pass_for_doubles(save):
    A = 1 + 1e-12j * np.random.default_rng(0).normal(size=(3, 40))
    with pytest.raises(FormatError, match="real doubles or complex singles"):
        read_matrix(save(petsc(">i4", ">c8", A)))


@pytest.mark.parametrize("factor", [1j, 1 + 2j, 0.1 - 0.3j])
def test_petsc_complex_singles_of_few_digits(save, factor):
    A = (factor * DENSE).astype("c8")
    assert_array_equal(read_matrix(save(petsc(">i4", ">c8", A))).toarray(), A)


@pytest.mark.parametrize("factor", [np.pi + 1j / 3, np.pi])
def test_petsc_scalars_in_doubt_can_be_chosen(save, factor):
    A = (factor * np.eye(3)).astype("c8")
    path = save(petsc(">i4", ">c8", A))
    with pytest.raises(FormatError, match="FILE:real or FILE:complex"):
        read_matrix(path)
    assert_array_equal(read_problem(f"{path}:complex").A.toarray(), A)
    assert_array_equal(read_vector(f"{path}:complex.b"), B[:, 0])
    assert_array_equal(read_matrix(f"{path}:real").toarray(), A.astype(">c8").view(">f8"))


def test_petsc_singles_with_a_first_guess_of_zeros(save):
    zeros = np.array([1211214, 4], ">i4").tobytes() + bytes(16)
    assert_array_equal(read_matrix(save(petsc(">i4", ">f4", DENSE) + zeros)).toarray(), DENSE)


def test_a_petsc_file_that_is_cut_short(save):
    whole = petsc(">i4", ">f8", DENSE)
    for length in set(range(4, len(whole))) - {len(whole) - 32}:  # where the matrix ends
        with pytest.raises(FormatError, match=r"PETSc file is .*damaged"):
            read_matrix(save(whole[:length]))


def members(folder="p/"):
    arrays = {"p_b": B, "p_x": 9 * B, "p": SPARSE, "p_coord": XY}
    found = {f"{folder}{name}.mtx": market(array) for name, array in arrays.items()}
    return {f"{folder}._p.mtx": b"\0\5", f"{folder}p_notes.txt": b"words", **found}


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:bz2", "w:xz"])
@pytest.mark.parametrize("folder", ["p/", "", "./other/"])
def test_tar_archives(save, tar, mode, folder):
    assert_whole_problem(read_problem(save(tar(members(folder), mode))))


def test_zip_archive_and_unpacked_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        for name, content in members().items():
            archive.writestr(name, content)
        archive.extractall(tmp_path)
    assert_whole_problem(read_problem(tmp_path / "p.zip"))
    assert_whole_problem(read_problem(tmp_path / "p"))
    with pytest.raises(FormatError, match="it is a folder"):
        read_matrix(tmp_path)


def test_a_matrix_whose_own_name_ends_in_b(save, tar):
    path = save(tar({"p_b/p_b_b.mtx": market(B), "p_b/p_b.mtx": market(SPARSE)}))
    assert read_problem(path).A.shape == (3, 3) and read_problem(path).b.shape == (3,)


def test_other_matrices_of_a_problem_are_passed_over(save, tar):
    others = {"p/p_G/p_G_1.mtx": b"not read", "p/extra.mtx": b"not read"}
    assert_whole_problem(read_problem(save(tar(others | members()))))


def test_archive_mistakes(save, tar):
    path = save(tar({"k.mtx": market(SPARSE), "m.mtx": market(2 * SPARSE)}))
    assert_array_equal(read_matrix(f"{path}:m").toarray(), 2 * DENSE)
    for content, message in [
        (path.read_bytes(), "choose a matrix .* 'k', 'm'"),
        (tar({"p/notes.txt": b"words"}), "no matrix file"),
        (tar({"p/p.mtx": market(SPARSE) + b"1 1 1\n"}), r"\(p/p.mtx\), line 10: .* more entries"),
        (tar(members())[:-4], "truncated"),
        (tar({"p/p.mtx": market(SPARSE), "p/p_b.mtx": market(B)}, "w")[:1024], "no end mark"),
        (tar({"p/p.mtx": market(SPARSE), "p/p_b.mtx": market(B[:2])}), "side has 2 rows"),
    ]:
        with pytest.raises(FormatError, match=message):
            read_problem(save(content))


@pytest.mark.parametrize("write", [scipy.io.mmwrite, sp.save_npz])
def test_a_pipe(write):
    reader, writer = os.pipe()
    with open(writer, "wb") as pipe:
        pipe.write(written(write, SPARSE))
    with open(reader, "rb"):
        assert_array_equal(read_matrix(f"/dev/fd/{reader}").toarray(), DENSE)


POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]])
NEIGHBOURS = [[0, 1, 1, 0], [1, 0, 1, 1], [1, 1, 0, 1], [0, 1, 1, 0]]


def two_triangles(path, file_format, **options):
    meshio = pytest.importorskip("meshio")
    mesh = meshio.Mesh(POINTS, [("triangle", np.array([[0, 1, 2], [1, 3, 2]], np.int32))])
    meshio.write(path, mesh, file_format, **options)
    return path.read_bytes()


@pytest.mark.parametrize(
    ("name", "file_format", "options", "disguise"),
    [
        ("m.dat", "gmsh", {"binary": True}, gzip.compress),
        ("m.dat", "gmsh22", {"binary": False}, lambda data: data.decode().encode("utf-16")),
        ("m.dat", "vtk", {"binary": False}, lambda data: data.replace(b"\n", b"\r\n")),
        ("m.dat", "vtu", {}, bytes),
        ("m.inp", "abaqus", {}, bytes),
        ("m.meshb", "medit", {}, bytes),
    ],
)
def test_meshes(tmp_path, name, file_format, options, disguise):
    path = tmp_path / name
    path.write_bytes(disguise(two_triangles(path, file_format, **options)))
    problem = read_problem(path)
    assert_array_equal(problem.A.toarray(), NEIGHBOURS)
    assert_array_equal(problem.coords, POINTS)


def test_damaged_meshes_neither_print_nor_exit_nor_hang(tmp_path, save, capfd, monkeypatch):
    whole = two_triangles(tmp_path / "m.msh", "gmsh", binary=False)
    capfd.readouterr()
    monkeypatch.setattr(meshes, "_BASE_CPU_SECONDS", 1)
    for content, message in [
        (whole[:-20], "truncated"),
        (whole[: whole.rindex(b"$EndElements")], "not closed"),
        (b"OFF\n", "no end"),
        (b"BEGIN BULK\n", "no end"),
        (b"OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 7\n", "not among the mesh's 3"),
    ]:
        with pytest.raises(FormatError, match=message):
            read_matrix(save(content, "m.bdf"))
    assert capfd.readouterr() == ("", "")
