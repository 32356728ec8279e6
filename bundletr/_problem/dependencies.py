"""Imports that can fail for a reason that the user can mend."""

import importlib
import os
import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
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


def require_our_subproblems() -> None:
    if (loaded := sys.modules.get("subproblems")) is not None:
        file = getattr(loaded, "__file__", None)
        folders = list(getattr(loaded, "__path__", ()))
    elif (spec := find_spec("subproblems")) is not None:
        file = spec.origin
        folders = list(spec.submodule_search_locations or ())
    else:
        return
    ours = os.path.realpath(Path(__file__).parents[2] / "subproblems")
    is_beside_us = ours in map(os.path.realpath, folders)
    if is_beside_us or PathFinder.find_spec("_bundle_qp", folders) is not None:
        return
    theirs = folders[0] if folders else file
    raise ImportError(
        f"{theirs or loaded} hides the package 'subproblems', which is a part of bundletr. "
        "Give yours another name, such as 'my_subproblems', and start Python again",
        name="subproblems",
        path=theirs,
    )
