"""Libraries that only some features need."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import a module, or say which of femspde's extras brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.split(".")[0].replace("sklearn", "scikit-learn")
        raise ImportError(
            f'This needs {package}: pip install {package}, or pip install ".[{extra}]" in '
            f"femspde's source folder. ({error})"
        ) from error
