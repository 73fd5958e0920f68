"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    remedy = f'in the sparsetile checkout, run pip install ".[{extra}]"'
    try:
        return importlib.import_module(module)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module:
            raise ImportError(f"{purpose} needs {module}: {remedy}") from error
        cause = f"{type(error).__name__}: {error}"
        raise ImportError(f"{purpose} needs {module}, whose import fails with {cause}") from error
