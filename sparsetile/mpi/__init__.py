"""Run a decorated function on many processes: give it a distributed matrix and vectors.

Import this module on every rank. From then on, an uncaught error on one rank ends them all.
"""

from sparsetile.kernels.support.extras import require as _require

_require("mpi4py", "mpi", "sparsetile.mpi")

from sparsetile.mpi import runtime as _runtime  # noqa: E402, F401
from sparsetile.mpi.matrices import DistributedMatrix  # noqa: E402
from sparsetile.mpi.migration import rebalance  # noqa: E402
from sparsetile.mpi.scattering import gather, scatter  # noqa: E402
from sparsetile.mpi.vectors import DistributedVector  # noqa: E402

__all__ = ["DistributedMatrix", "DistributedVector", "gather", "rebalance", "scatter"]
