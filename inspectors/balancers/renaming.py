"""Number the parts of a new assignment so that as many tasks as possible stay where they are."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from sparsetile.inspectors.balancers.problem import Problem


def renamed_to_stay(problem: Problem, owner: np.ndarray) -> np.ndarray:
    if problem.previous is None or np.array_equal(owner, problem.previous):
        return owner
    parts = problem.parts
    overlap = sp.csr_array((np.ones(problem.size), (owner, problem.previous)), (parts, parts))
    # A spare column for each new part lets it go unmatched. Zero would mean no edge, so add one.
    overlap.data += 1
    choices = sp.hstack([overlap, sp.eye_array(parts)], format="csr")
    choices.indptr, choices.indices = (
        index.astype(np.int32) for index in (choices.indptr, choices.indices)
    )
    names = min_weight_full_bipartite_matching(choices, maximize=True)[1].astype(np.int64)
    unmatched = names >= parts
    names[unmatched] = np.setdiff1d(np.arange(parts), names)
    return names[owner]
