"""Arrays on disk: the one reader of such files, and the cache of results that take long to find."""

import io
import json
import logging
import os
import sys
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.util.files import atomic_write

Arrays = dict[str, NDArray[Any]]
Value = TypeVar("Value")


class Damaged(ValueError):
    """A file of arrays is not as it was written."""


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a compressed `.npz` file whole, or leave the earlier one."""
    with atomic_write(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_arrays(path: Path) -> Arrays:
    """The arrays of an `.npz` file, by name. It never runs code.

    Raises:
        Damaged: For any fault in the content. Unlike `np.load`, this tests every checksum.
        OSError: If the file cannot be opened.
    """
    content = io.BytesIO(path.read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            if any(entry.comment for entry in archive.infolist()):  # a wrong length there hides the later entries
                raise zipfile.BadZipFile
            members = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
        return {name: np.lib.format.read_array(member, allow_pickle=False) for name, member in members.items()}
    except MemoryError:
        raise
    except Exception:  # the readers of archives raise almost any exception on a damaged one
        raise Damaged(f"{path} is damaged") from None


def cache_folder() -> Path:
    """The variable DESALLOC_CACHE, or else the system's usual place."""
    if folder := os.environ.get("DESALLOC_CACHE"):
        return Path(folder)
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual) / "desalloc-gym"


@dataclass(frozen=True)
class Cache:
    """A file for each result, which is an array or what JSON can hold. A failure costs time, and stops nothing.

    Args:
        name: Of its folder.
        version: Results that were stored under another are found anew. Change it with the way they are found.
        parent: Where the folder is; by default in `cache_folder()`.
    """

    name: str
    version: object
    parent: Path | None = None

    def recall(self, key: str) -> Any:
        """The result with this key. None if its file is missing, damaged or outdated."""
        try:
            arrays = read_arrays(self._path(key))
            if arrays["label"].item() == self._label(key):
                return arrays["array"] if "array" in arrays else json.loads(arrays["json"].item())
        except (OSError, ValueError, LookupError, TypeError, RuntimeError):  # RuntimeError: there is no home folder
            pass
        return None

    def remember(self, key: str, value: object) -> None:
        content = {"array": value} if isinstance(value, np.ndarray) else {"json": json.dumps(value).encode()}
        try:
            write_arrays(self._path(key), {"label": self._label(key), **content})
        except (OSError, RuntimeError) as error:
            remedy = "" if self.parent else "; set DESALLOC_CACHE to a folder you can write to"
            logging.getLogger(__name__).warning("a result was not cached (%s)%s", error, remedy)

    def get(self, key: str, compute: Callable[[], Value]) -> Value:
        """The result with this key, which is computed and stored if it cannot be recalled."""
        if (value := self.recall(key)) is None:
            self.remember(key, value := compute())
        return value

    def _path(self, key: str) -> Path:
        return (self.parent or cache_folder()) / self.name / f"{key}.npz"

    def _label(self, key: str) -> str:
        return json.dumps([self.version, key])
