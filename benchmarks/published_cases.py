"""Functions of SciPy, pyamg and the graph libraries, with the arguments that published.py passes.

Each makes about `PRODUCTS` sparse products a call. They are group A. Group B, from other packages,
is in published_others.py.
"""

import importlib.util
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

PRODUCTS = 50
DAMPING = 0.85  # of PageRank


def returned(result, args):
    """What the function returned, each member of a tuple on its own."""
    return result if isinstance(result, tuple) else (result,)


def attributes(*names):
    """For a method that leaves its results in the instance."""
    return lambda result, args: [getattr(args[0], name) for name in names]


@dataclass(frozen=True)
class Case:
    """A published function, and how to call it.

    `prepare(A)` does the set-up for a symmetric positive definite CSR matrix. It returns a function
    that gives fresh `(args, keywords)` for one call. `outputs(result, args)` lists the arrays and
    numbers to compare after that call.
    """

    name: str
    group: str
    package: str  # as pip knows it
    target: str  # module:function
    prepare: Callable
    outputs: Callable

    def installed(self):
        module = self.target.partition(":")[0]
        return importlib.util.find_spec(module.partition(".")[0]) is not None

    def function(self):
        return pkgutil.resolve_name(self.target)


def cases_of(group):
    """An empty list of cases, and a decorator that adds one for a `prepare` function."""
    cases = []

    def case(package, target, outputs=returned):
        def add(prepare):
            cases.append(Case(prepare.__name__, group, package, target, prepare, outputs))
            return prepare

        return add

    return cases, case


def call(*args, **keywords):
    return args, keywords


def random_values(A, *columns):
    return np.random.default_rng(1).random((A.shape[0], *columns))


def spectral_bound(A):
    return float(abs(A).sum(axis=1).max())


def adjacency(A):
    """The mesh as a weighted graph with no self-loops, in the class that graph libraries take."""
    W = sp.csr_matrix(sp.diags_array(A.diagonal()) - A)
    W.eliminate_zeros()
    return W


def random_walk(A):
    W = adjacency(A)
    return sp.csr_matrix(W.multiply(1 / W.sum(axis=1)))


def seeds(A, classes):
    """A label for every twentieth node, and -1 for the others."""
    labels = np.full(A.shape[0], -1)
    labels[::20] = np.arange(len(labels[::20])) % classes
    return labels


def pagerank_tolerance(A, order):
    """The change, in the norm of this order, that step `PRODUCTS` of PageRank falls under."""
    walk, x = random_walk(A).T, np.full(A.shape[0], 1 / A.shape[0])
    changes = []
    for _ in range(PRODUCTS):
        x, previous = DAMPING * (walk @ x) + (1 - DAMPING) / len(x), x
        changes.append(np.linalg.norm(x - previous, order))
    return float(np.sqrt(changes[-2] * changes[-1]))


def linear_system(A, **options):
    b = random_values(A)
    return lambda: call(A, b.copy(), **options)


CASES, case = cases_of("A")


@case("scipy", "scipy.sparse.linalg:cg")
def scipy_cg(A):
    return linear_system(A, rtol=0.0, maxiter=PRODUCTS)


@case("scipy", "scipy.sparse.linalg:bicgstab")
def scipy_bicgstab(A):
    return linear_system(A, rtol=0.0, maxiter=PRODUCTS // 2)


@case("scipy", "scipy.sparse.linalg:minres")
def scipy_minres(A):
    return linear_system(A, rtol=0.0, maxiter=PRODUCTS)


@case("scipy", "scipy.sparse.linalg:gmres")
def scipy_gmres(A):
    """Two cycles, each of which ends with a product for the residual."""
    return linear_system(A, rtol=0.0, restart=PRODUCTS // 2 - 1, maxiter=2)


@case("scipy", "scipy.sparse.linalg:lsqr")
def scipy_lsqr(A):
    return linear_system(A, atol=0.0, btol=0.0, conlim=0.0, iter_lim=PRODUCTS // 2)


@case("scipy", "scipy.sparse.linalg:lsmr")
def scipy_lsmr(A):
    return linear_system(A, atol=0.0, btol=0.0, conlim=0.0, maxiter=PRODUCTS // 2)


@case("scipy", "scipy.sparse.linalg._expm_multiply:_expm_multiply_simple_core")
def scipy_expm_multiply(A):
    """Heat flow in two steps, with the matrix shifted by its mean diagonal as in expm_multiply."""
    mean = -A.diagonal().mean()
    shifted = sp.csr_array(-A - mean * sp.eye_array(A.shape[0]))
    time = 5 / spectral_bound(shifted)
    return linear_system(shifted, t=time, mu=mean, m_star=PRODUCTS // 2, s=2, tol=0.0)


@case("pyamg", "pyamg.krylov:cg")
def pyamg_cg(A):
    """Every eighth iteration has a second product, for the residual."""
    return linear_system(A, tol=0.0, maxiter=PRODUCTS * 8 // 9 - 1)


@case("pyamg", "pyamg.krylov:steepest_descent")
def pyamg_steepest_descent(A):
    return linear_system(A, tol=0.0, maxiter=PRODUCTS // 2)


@case("pyamg", "pyamg.relaxation.relaxation:polynomial", lambda result, args: [args[1]])
def pyamg_polynomial(A):
    """A Chebyshev smoother of degree 5."""
    from pyamg.relaxation.chebyshev import chebyshev_polynomial_coefficients

    b, top = random_values(A), spectral_bound(A)
    coefficients = -chebyshev_polynomial_coefficients(top / 30, top, 5)[:-1]
    return lambda: call(A, np.zeros_like(b), b.copy(), coefficients.copy(), PRODUCTS // 5)


def lanczos_outputs(result, args):
    """Once the basis has lost orthogonality, rounding decides its vectors and the rest of H."""
    _, ritz_values, H, basis, breakdown = result
    extremes = ritz_values.real.min(), ritz_values.real.max()
    return H[:10, :10], *extremes, H.shape, np.hstack(basis).T @ basis[-1], breakdown


@case("pyamg", "pyamg.util.linalg:_approximate_eigenvalues", lanczos_outputs)
def pyamg_lanczos(A):
    start = random_values(A, 1)
    return lambda: call(A, PRODUCTS, symmetric=True, initial_guess=start.copy())


def keys_and_values(result, args):
    return list(result), list(result.values())


@case("networkx", "networkx.algorithms.link_analysis.pagerank_alg:_pagerank_scipy", keys_and_values)
def networkx_pagerank(A):
    """It raises unless it converges. Each call turns the graph into a matrix, in Python."""
    import networkx

    graph = networkx.from_scipy_sparse_array(sp.triu(adjacency(A), format="csr"))
    tolerance = pagerank_tolerance(A, 1) / A.shape[0]
    return lambda: call(graph, alpha=DAMPING, tol=tolerance)


@case("scikit-network", "sknetwork.ranking:PageRank.fit", attributes("scores_"))
def sknetwork_pagerank(A):
    from sknetwork.ranking import PageRank

    W = adjacency(A)
    return lambda: call(PageRank(DAMPING, n_iter=PRODUCTS, tol=0.0), W)


@case("scikit-network", "sknetwork.regression:Diffusion.fit", attributes("values_"))
def sknetwork_diffusion(A):
    from sknetwork.regression import Diffusion

    W, temperatures = adjacency(A), seeds(A, 2)
    return lambda: call(Diffusion(n_iter=PRODUCTS), W, temperatures.astype(float))


@case("scikit-network", "sknetwork.regression:Dirichlet.fit", attributes("values_"))
def sknetwork_dirichlet(A):
    from sknetwork.regression import Dirichlet

    W, temperatures = adjacency(A), seeds(A, 2)
    return lambda: call(Dirichlet(n_iter=PRODUCTS), W, temperatures.astype(float))


@case("scikit-network", "sknetwork.ranking:Katz.fit", attributes("scores_"))
def sknetwork_katz(A):
    """The series converges: a node has six neighbours on average."""
    from sknetwork.ranking import Katz

    W = adjacency(A)
    return lambda: call(Katz(damping_factor=0.125, path_length=PRODUCTS), W)


@case(
    "scikit-learn",
    "sklearn.semi_supervised:LabelSpreading.fit",
    attributes("label_distributions_", "transduction_", "n_iter_"),
)
def sklearn_label_spreading(A):
    """Three classes, so each product is with a block of three vectors."""
    from sklearn.semi_supervised import LabelSpreading

    W, points, labels = adjacency(A), random_values(A, 2), seeds(A, 3)
    options = {"kernel": lambda X, Y: W, "alpha": 0.8, "max_iter": PRODUCTS, "tol": 0.0}
    return lambda: call(LabelSpreading(**options), points.copy(), labels.copy())
