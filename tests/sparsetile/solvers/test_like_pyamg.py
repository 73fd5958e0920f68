"""Where a rearranged formula, a snapshot or a subclass could make us differ from pyamg."""

import copy
import functools
import pickle

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from pyamg.relaxation import relaxation
from pyamg.util.utils import get_block_diag

from sparsetile import solvers
from sparsetile.decorator import TiledFunction
from sparsetile.plan import Plan
from sparsetile.solvers import arguments

pytestmark = pytest.mark.filterwarnings("error:accelerate", "ignore::RuntimeWarning")

GUESSES = 1e20, np.inf, np.nan
SMOOTHERS = [
    ("jacobi", {}),
    ("jacobi", {"omega": 0.7}),
    ("gauss_seidel", {}),
    ("gauss_seidel", {"sweep": "backward"}),
    ("gauss_seidel", {"sweep": "symmetric"}),
    ("sor", {"omega": 0.8}),
    ("block_jacobi", {"blocksize": 3}),
    ("block_jacobi", {"blocksize": 3, "omega": 0.7}),
    ("polynomial", {"coefficients": [-0.02, 0.3]}),
]


def after(smoother, A, guess, b, **keywords):
    x = np.full(len(b), guess)
    smoother(A, x, b, **keywords)
    return x


@pytest.mark.parametrize(("name", "given"), SMOOTHERS)
def test_wild_first_guesses(system, name, given):
    whole, _, b = system
    for part in (sp.tril(whole), sp.triu(whole), sp.diags_array(whole.diagonal())):
        A = sp.csr_array(part)
        if name == "block_jacobi":  # pyamg fills its blocks with zeros, and 0 * inf is NaN
            A = A.tobsr((3, 3))
        for guess in GUESSES:
            ours, theirs = (
                after(getattr(m, name), A, guess, b, **given) for m in (solvers, relaxation)
            )
            assert_allclose(ours, theirs, rtol=1e-9)


def test_given_inverse_blocks(system):
    A, x, b = system
    blocks = sp.block_diag([A[k : k + 3, k : k + 3] for k in range(0, 360, 3)], "csr")
    given = {"Dinv": get_block_diag(blocks, 3), "blocksize": 3}
    assert_allclose(blocks @ after(solvers.block_jacobi, blocks, 1e20, b, **given), b)
    given["Dinv"] = 0.9 * given["Dinv"]
    assert_allclose(after(solvers.block_jacobi, A, x, A @ x, **given), x)


def hierarchy(smoother=("gauss_seidel", {"sweep": "symmetric"}), blocks=False):
    given = {"presmoother": smoother, "postsmoother": smoother, "max_coarse": 10}
    if blocks:
        return pyamg.smoothed_aggregation_solver(
            *pyamg.gallery.linear_elasticity((18, 18)), **given
        )
    return pyamg.ruge_stuben_solver(pyamg.gallery.poisson((12, 12), format="csr"), **given)


def pair(*args, **keywords):
    theirs = hierarchy(*args, **keywords)
    return solvers.accelerate(copy.deepcopy(theirs)), theirs


def source(ml):
    return np.random.default_rng(0).random(ml.levels[0].A.shape[0])


@pytest.mark.parametrize(
    ("name", "given"), [*SMOOTHERS[:6], ("block_gauss_seidel", {"blocksize": 3})]
)
def test_wild_guesses_and_rows_without_a_diagonal(system, name, given):
    A, _, b = system
    A[[17, 300], [17, 300]] = 0
    A, ml = sp.csr_array(sp.tril(A)), hierarchy()
    level, theirs = ml.levels[0], functools.partial(getattr(relaxation, name), **given)
    level.A, level.presmoother = A, theirs
    solvers.accelerate(ml)
    for guess in GUESSES:
        found, expected = (after(smoother, A, guess, b) for smoother in (level.presmoother, theirs))
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def scale(A):
    A.data[: A.indptr[3]] *= 1.1


def rebind(A):
    A.data = A.data * 1.05


def thin_out(A):
    A.data[1] = 0
    A.eliminate_zeros()


def smooth_directly(ml, b):
    return [
        after(level.postsmoother, level.A, 1.0, b[: level.A.shape[0]]) for level in ml.levels[:2]
    ]


USES = [
    lambda ml, b: [ml.solve(b, maxiter=2, cycle="W")],
    lambda ml, b: [ml.solve(b, maxiter=2, cycle="F", accel="gmres")],
    lambda ml, b: [ml.aspreconditioner() @ b],
    smooth_directly,
]


@pytest.mark.parametrize(
    ("smoother", "blocks"),
    [
        ("gauss_seidel", False),
        ("jacobi", False),
        ("chebyshev", False),
        ("gauss_seidel", True),
        ("block_gauss_seidel", True),
        ("block_jacobi", True),
    ],
)
def test_a_changed_matrix_gives_pyamgs_answer(smoother, blocks, monkeypatch):
    both = pair(smoother, blocks)
    b = source(both[0])
    changes = (0, scale), (1, rebind), (0, thin_out), (1, scale)
    for use, (number, change) in zip(USES, changes, strict=True):
        for ml in both:
            change(ml.levels[number].A)
        expected = np.concatenate(use(both[1], b))
        with monkeypatch.context() as patch:
            patch.setattr(relaxation, "amg_core", None)
            assert_allclose(np.concatenate(use(both[0], b)), expected, rtol=1e-7, atol=1e-12)


def test_inverse_blocks_changed_in_place():
    both = pair("block_gauss_seidel", blocks=True)
    for ml in both:
        ml.levels[0].A.block_D_inv *= 0.9
    assert_allclose(*(ml.solve(source(ml), maxiter=2) for ml in both))


@pytest.mark.parametrize("culprit", ["callback", "smoother", "accel"])
def test_a_change_in_the_middle_of_a_solve(culprit):
    def solved(ml):
        def change(*_):
            scale(ml.levels[0].A)

        def accel(A, b, M, **_):
            first = M @ b
            change()
            return M @ first, 0

        if culprit == "smoother":
            ml.levels[1].presmoother = change
        given = {"callback": {"callback": change}, "accel": {"accel": accel}}.get(culprit, {})
        return ml.solve(source(ml), maxiter=3, **given)

    assert_allclose(*map(solved, pair()))


@pytest.mark.parametrize("accel", [None, "cg"])
def test_one_check_a_solve(accel, monkeypatch):
    ml, checked, key = pair()[0], [], arguments.contents_key
    monkeypatch.setattr(arguments, "contents_key", lambda A: (checked.append(A), key(A))[1])
    monkeypatch.delattr(TiledFunction, "plan")
    ml.solve(source(ml), tol=1e-12, cycle="W", accel=accel)
    matrices = [getattr(level, name) for level in ml.levels[:-1] for name in "APR"]
    assert sorted(map(id, checked)) == sorted(map(id, matrices))


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy])
def test_copies_work_on_their_own_matrices(duplicate, blocks, monkeypatch):
    ours, theirs = pair("block_gauss_seidel", blocks)
    b, solver = source(ours), ours.coarse_solver
    before = ours.solve(b, maxiter=2)
    from_levels = pyamg.MultilevelSolver(duplicate(ours.levels))
    ours.coarse_solver = None  # pyamg's does not pickle
    whole = duplicate(ours)
    ours.coarse_solver = whole.coarse_solver = solver
    for ml in (from_levels, whole, theirs):
        scale(ml.levels[0].A)
    expected = theirs.solve(b, maxiter=2)
    monkeypatch.setattr(relaxation, "amg_core", None)
    assert_allclose(from_levels.solve(b, maxiter=2), expected)
    assert_allclose(whole.solve(b, maxiter=2), expected)
    assert_array_equal(ours.solve(b, maxiter=2), before)


@pytest.mark.parametrize("base", [sp.csr_array, sp.bsr_array])
@pytest.mark.parametrize(("name", "given"), [SMOOTHERS[k] for k in (1, 2, 6, 8)])
def test_a_subclass_means_what_it_does_in_pyamg(system, name, given, base):
    class Shifted(base):
        def __matmul__(self, x):
            return super().__matmul__(x) + x

        def diagonal(self, k=0):
            return super().diagonal(k) + 1

    A, (x, b) = Shifted(system[0]), system[1:]
    ours, theirs = (getattr(m, name) for m in (solvers, relaxation))
    assert_allclose(after(ours, A, x, b, **given), after(theirs, A, x, b, **given))
    assert_allclose(solvers.as_operator(ours, A, **given) @ b, after(theirs, A, 0.0, b, **given))
    assert_allclose(solvers.matrix_powers(A, x, 2), [x, A @ x, A @ (A @ x)])


def test_the_loops_never_see_an_error_state_that_raises(system, monkeypatch):
    def watched(call):
        def watching(*args, **keywords):
            seen.update(np.geterr().values())
            return call(*args, **keywords)

        return watching

    (A, x, b), ml, seen = system, hierarchy("block_gauss_seidel", blocks=True), set()
    for kind, name in (TiledFunction, "__call__"), (TiledFunction, "plan"), (Plan, "__call__"):
        monkeypatch.setattr(kind, name, watched(getattr(kind, name)))
    with np.errstate(all="raise"):
        for name, given in SMOOTHERS:
            after(getattr(solvers, name), A, np.inf, b, **given)
        solvers.matrix_powers(A, x, 2)
        solvers.as_operator(solvers.jacobi, A) @ b
        solvers.accelerate(ml).solve(source(ml), maxiter=1)
    assert seen == {"ignore"}
