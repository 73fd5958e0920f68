"""Group B of published.py: loops of sparse products from eight further packages."""

import numpy as np
import scipy.sparse as sp
from published_cases import (
    DAMPING,
    PRODUCTS,
    adjacency,
    attributes,
    call,
    cases_of,
    linear_system,
    pagerank_tolerance,
    random_values,
    random_walk,
    spectral_bound,
)

CASES, case = cases_of("B")


@case("pygsp", "pygsp.filters.approximations:cheby_op")
def pygsp_chebyshev(A):
    """A heat kernel applied to a signal on the graph."""
    from pygsp import filters, graphs

    graph, signal = graphs.Graph(adjacency(A)), random_values(A)
    graph.estimate_lmax("bounds")
    coefficients = filters.compute_cheby_coeff(filters.Heat(graph, scale=200), m=PRODUCTS)
    return lambda: call(graph, coefficients.copy(), signal.copy())


@case("pylops", "pylops.optimization.basic:cgls")
def pylops_cgls(A):
    from pylops import MatrixMult

    y = random_values(A)
    return lambda: call(MatrixMult(A), y.copy(), niter=PRODUCTS // 2 - 1, tol=0.0)


@case("pylops", "pylops.optimization.sparsity:fista")
def pylops_fista(A):
    """Three products an iteration, one of them for the cost."""
    from pylops import MatrixMult

    y, step = A @ random_values(A), spectral_bound(A) ** -2
    options = {"niter": round(PRODUCTS / 3), "eps": 1.0, "alpha": step, "tol": 0.0}
    return lambda: call(MatrixMult(A), y.copy(), **options)


@case("pyproximal", "pyproximal.optimization.primaldual:PrimalDual")
def pyproximal_primal_dual(A):
    """Denoising by Chambolle and Pock's method: minimize |x - y|^2 / 2 + |A x|_1 / 50."""
    from pylops import MatrixMult
    from pyproximal import L1, L2

    y, step = random_values(A), 0.95 / spectral_bound(A)
    options = {"tau": step, "mu": step, "niter": PRODUCTS // 2}
    return lambda: call(L2(b=y.copy()), L1(sigma=0.02), MatrixMult(A), np.zeros_like(y), **options)


@case("fast-pagerank", "fast_pagerank:pagerank_power")
def fast_pagerank_power(A):
    W = adjacency(A)
    return lambda: call(W, p=DAMPING, max_iter=PRODUCTS, tol=0.0)


@case("graphlearning", "graphlearning.utils:conjgrad")
def graphlearning_conjgrad(A):
    """A right-hand side for each of three classes, as in the package's Laplace learning."""
    matrix, B = sp.csr_matrix(A), random_values(A, 3)
    return lambda: call(matrix, B.copy(), max_iter=PRODUCTS - 1, tol=0.0)


@case("graphlearning", "graphlearning.graph:graph.page_rank")
def graphlearning_pagerank(A):
    """It has no iteration limit."""
    from graphlearning.graph import graph

    W, tolerance = adjacency(A), pagerank_tolerance(A, np.inf)
    return lambda: call(graph(W), alpha=DAMPING, tol=tolerance)


@case("pymdptoolbox", "mdptoolbox.mdp:ValueIteration.run", attributes("V", "policy", "iter"))
def mdptoolbox_value_iteration(A):
    """Two actions: a step of a random walk, or of a lazy one."""
    from mdptoolbox.mdp import ValueIteration

    states, walk = A.shape[0], random_walk(A)
    transitions = walk, sp.csr_matrix((walk + sp.identity(states)) / 2)
    rewards = random_values(A, 2)

    def arguments():
        # The constructor's checks take quadratic time and memory, so it gets two states only.
        solver = ValueIteration(np.array([np.eye(2)] * 2), np.diag([1.0, 2.0]), discount=0.95)
        solver.S, solver.P, solver.R = states, transitions, tuple(rewards.T.copy())
        solver.V, solver.thresh, solver.max_iter = np.zeros(states), 0.0, PRODUCTS // 2
        return call(solver)

    return arguments


def krylov_outputs(result, args):
    solution, info = result
    return solution is None, info.xk, info.numsteps, info.resnorms


@case("krylov", "krylov:qmr", krylov_outputs)
def krylov_qmr(A):
    return linear_system(A, tol=0.0, atol=0.0, maxiter=PRODUCTS // 2)


@case("deeptime", "deeptime.markov.tools.analysis._fingerprints:relaxation_matvec")
def deeptime_relaxation(A):
    """The mean of an observable of a Markov chain, at every fifth step."""
    walk, (start, observable) = random_walk(A), random_values(A, 2).T
    times = range(5, PRODUCTS + 1, 5)
    return lambda: call(walk, start / start.sum(), observable.copy(), times=list(times))
