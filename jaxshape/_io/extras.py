"""Optional dependencies, imported when they are first needed."""

import importlib
from types import ModuleType


def require(module: str, extra: str, package: str | None = None) -> ModuleType:
    """Import `module`, or raise an error that gives the command to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a clone of jaxshape.'
        ) from error
