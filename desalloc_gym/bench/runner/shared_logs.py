"""Pickling that sends each log apart, so that a process holds one copy however many episodes it is given."""

import io
import pickle
from collections.abc import Mapping
from typing import Any

from desalloc_gym.model import Trace
from desalloc_gym.model.fingerprint import fingerprint


def dumps(value: Any) -> tuple[bytes, dict[str, Trace]]:
    """The value without its logs, and those by their hashes."""
    file, logs = io.BytesIO(), {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            if not isinstance(obj, Trace):
                return None
            logs[name := fingerprint(obj)] = obj
            return name

    Pickler(file).dump(value)
    return file.getvalue(), logs


def loads(pickled: bytes, logs: Mapping[str, Trace]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Trace:
            return logs[name]

    return Unpickler(io.BytesIO(pickled)).load()
