"""Optional dependencies."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, needed_by: str) -> Any:
    """Import a module that comes with one of bundletr's extras, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name is None or error.name.partition(".")[0] != module.partition(".")[0]:
            raise
        raise ImportError(
            f"{needed_by} needs {error.name}, which is not installed. It comes with the extra "
            f"bundletr[{extra}]: in a clone, run pip install '.[{extra}]'",
            name=error.name,
        ) from None
