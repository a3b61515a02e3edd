"""What a result depends on, besides its scenario and its agent."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
from importlib import metadata
from itertools import chain
from pathlib import Path

from desalloc_gym.util.package import FOLDERS, LINKED, PACKAGE, VERSION

LIBRARIES = ("gymnasium", "numba", "numpy", "pydantic", "scikit-learn", "scipy")
LEARNING_LIBRARIES = ("sb3-contrib", "stable-baselines3", "torch")


def file_hash(path: str | Path) -> str | None:
    """None if the file cannot be read."""
    try:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def source_hash(package: Path) -> str:
    """A hash of the code and the shipped data, which change more often than the version number.

    Submissions are left out, since no episode depends on them.
    """
    found: dict[str, str | None] = {}
    beside = [] if LINKED else FOLDERS.values()
    for folder, inner, names in chain(*(os.walk(top, followlinks=True) for top in (package, *beside))):
        inner[:] = [name for name in inner if not name.startswith((".", "__pycache__", "submissions"))]
        paths = [Path(folder, name) for name in names if not name.startswith(".")]
        found |= {Path(os.path.relpath(path, package)).as_posix(): file_hash(path) for path in paths}
    return hashlib.sha256(repr(sorted(found.items())).encode()).hexdigest()[:20]


@functools.cache
def versions(learning: bool = False) -> dict[str, str]:
    """`learning` adds the libraries that only a user's own agent may need, where they are installed."""
    found = {
        "desalloc-gym": VERSION,
        "source": source_hash(PACKAGE),
        "python": ".".join(platform.python_version_tuple()[:2]),
    }
    for library in LIBRARIES + (LEARNING_LIBRARIES if learning else ()):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def surroundings(files: dict[str, bytes]) -> str:
    """A hash of the installed packages' versions, and of the environment variables that these source files name."""
    source = b"".join(content for path, content in files.items() if path.endswith(".py"))
    named = {word.decode() for word in re.findall(rb"""(?<=["'])\w+(?=["'])""", source)}
    variables = {name: os.environ[name] for name in sorted(named) if name in os.environ}
    installed = sorted({found.name for folder in sys.path for found in Path(folder).glob("*.dist-info")})
    return hashlib.sha256(repr([variables, installed]).encode()).hexdigest()[:20]
