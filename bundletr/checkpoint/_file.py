"""The checkpoint file: a ZIP archive of a JSON header and NumPy arrays (docs/checkpoints.md)."""

import json
import os
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FORMAT, VERSION = "bundletr checkpoint", 1
_HEADER = "header.json"


class Contents(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, Any]


def refusal(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"checkpoint {str(path)!r} {reason}. It was left untouched; delete it or give another path "
        "to start afresh"
    )


def write(path: Path, contents: Contents) -> None:
    """Replace the file in one step, so that it is whole whenever the process dies."""
    draft = path.with_name(path.name + ".tmp")
    try:
        with draft.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                header = {"format": FORMAT, "version": VERSION, **contents.header}
                archive.writestr(_HEADER, json.dumps(header))
                for name, array in contents.arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def read(path: Path) -> Contents:
    if path.is_dir():
        raise refusal(path, "is a directory")
    with path.open("rb") as file:
        start = file.read(2)
        if not b"PK".startswith(start):
            raise refusal(path, "is not a checkpoint of bundletr")
        try:
            with zipfile.ZipFile(file) as archive:
                header = _header(path, archive)
                names = [name for name in archive.namelist() if name != _HEADER]
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
                arrays = {name[:-4]: np.load(archive.open(name)) for name in names}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise refusal(path, "is truncated or damaged") from error
    return Contents(header, arrays)


def _header(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    header: Any = None
    with suppress(KeyError, ValueError):
        header = json.loads(archive.read(_HEADER))
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise refusal(path, "is not a checkpoint of bundletr")
    if header.get("version") != VERSION:
        versions = f"format version {header.get('version')}, and this release reads up to {VERSION}"
        raise refusal(path, f"is from a newer bundletr: it has {versions}")
    return header
