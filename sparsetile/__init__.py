"""Sparse tiling for iterative solver loops: put `@sparse_tile` on the function."""

import importlib as _importlib
from pathlib import Path as _Path
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

__version__ = "0.1.0"

# In a checkout, kernels/, inspectors/ and executors/ lie beside this package. Symbolic links bring
# them inside, also for editors and type checkers. Without links, as on Windows, look beside it.
if not (_Path(__file__).parent / "kernels").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

if _TYPE_CHECKING:
    import sparsetile.solvers as solvers
    from sparsetile.decorator import sparse_tile
    from sparsetile.errors import TilingError
    from sparsetile.inspectors.balancers import balance
    from sparsetile.partitioning import partition, rectilinear
    from sparsetile.readers import read_matrix, read_problem

__all__ = [
    "TilingError",
    "balance",
    "partition",
    "read_matrix",
    "read_problem",
    "rectilinear",
    "solvers",
    "sparse_tile",
]

# Imported on first use, so that reading a file or asking for --help does not wait for numba.
_MODULE_OF = {
    "TilingError": "errors",
    "balance": "inspectors.balancers",
    "partition": "partitioning",
    "read_matrix": "readers",
    "read_problem": "readers",
    "rectilinear": "partitioning",
    "sparse_tile": "decorator",
}


def __getattr__(name: str) -> _Any:
    is_module = name in ("solvers", "mpi")
    if not is_module and name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = _importlib.import_module(f"{__name__}.{_MODULE_OF.get(name, name)}")
    except AttributeError as error:  # Python would drop it, and say that we lack the name
        raise ImportError(f"importing {__name__}.{name} fails with {error!r}") from error
    return module if is_module else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
