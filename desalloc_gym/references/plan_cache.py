"""The policies and plans of the references: those shipped with the package, and a cache on disk for any others."""

import functools
import logging
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from desalloc_gym.util.files import atomic_write, cache_folder

FORMAT = 1  # raise it when a search changes, so that cached results are found anew
SHIPPED = Path(__file__).with_name("plans")  # holds one file for each task


def recall(key: str) -> Any:
    """The array with this name. A missing, damaged or outdated file gives None."""
    try:
        return _shipped()[key] if key in _shipped() else _read(_cached(key))[key]
    except (OSError, ValueError, LookupError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return None


def remember(key: str, array: Any) -> None:
    try:
        _write(_cached(key), {key: array})
    except (OSError, RuntimeError) as error:  # RuntimeError: there is no home folder
        remedy = "set DESALLOC_CACHE to a folder you can write to"
        logging.getLogger(__name__).warning("the result of a search was not cached (%s); %s", error, remedy)


def ship(task: str, arrays: dict[str, Any]) -> Path:
    _write(path := SHIPPED / f"{task}.npz", arrays)
    _shipped.cache_clear()
    return path


def _cached(key: str) -> Path:
    return cache_folder() / "plans" / f"{key}.npz"


@functools.cache
def _shipped() -> dict[str, Any]:
    return {key: array for path in sorted(SHIPPED.glob("*.npz")) for key, array in _read(path).items()}


def _read(path: Path) -> dict[str, Any]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
        arrays = dict(stored)
    return arrays if arrays.pop("format") == FORMAT else {}


def _write(path: Path, arrays: dict[str, Any]) -> None:
    small = {key: a.astype(np.min_scalar_type(a.max())) if a.dtype.kind in "iu" else a for key, a in arrays.items()}
    with atomic_write(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, format=FORMAT, **small)
