"""Sparse tiling for iterative solver loops."""

from pathlib import Path as _Path

# In a checkout, kernels/, inspectors/ and executors/ lie beside this package, not inside it.
if not (_Path(__file__).parent / "kernels").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))
