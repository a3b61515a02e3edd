"""Users' files: writing one whole or not at all, and refusing one of an unknown format."""

import contextlib
import errno
import io
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO

_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def each_of(paths: Paths) -> list[str]:
    """One path or name, or several, as a list of texts."""
    return [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Give a path to write to, with the same suffix. That file replaces `path` only if the block ends well."""
    check_file(path)
    with _explained(path):
        if path.exists() and not path.is_file():  # a pipe or a device, which must stay one
            yield path
            return
        target = path.resolve()  # and a link stays a link
        draft = target.with_name(f".{uuid.uuid4().hex}{path.suffix}")
        try:
            yield draft
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def check_file(path: Path) -> None:
    """Make the file's folder, or say why the file could not be written. Call it before long work."""
    with _explained(path):
        if path.is_dir():
            raise OSError(f"{path} is a folder; give the name of a file")
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        if path.is_file() or not path.exists():
            _try_folder(path.resolve().parent)


def check_folder(folder: Path) -> None:
    """Make the folder, or say why files could not be written in it."""
    with _explained(folder):
        _try_folder(folder)


def open_text(file: IO[bytes]) -> IO[str]:
    """A user's file as text, with any line end as a newline.

    Args:
        file: Open at its start and seekable, in UTF-8, UTF-16, UTF-32 or Windows-1252.
    """
    import chardet

    blocks = iter(lambda: file.read(1 << 16), b"")
    first = next(blocks, b"")
    sample = next((block for block in chain([first], blocks) if not block.isascii()), first)  # ASCII tells nothing
    file.seek(0)
    encoding = chardet.detect(sample, include_encodings=_ENCODINGS)["encoding"]
    return io.TextIOWrapper(file, encoding or "utf-8", "replace")


def read_text(path: str | os.PathLike[str]) -> str:
    """The whole of a user's text file. See `open_text`."""
    return open_text(io.BytesIO(Path(path).read_bytes())).read()


def no_formula(name: str) -> str:
    """A spreadsheet takes a cell as text after an apostrophe. Some split cells at a semicolon or a tab too."""
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", name)


def check_format(path: Path, found: object, known: int) -> None:
    if isinstance(found, str):
        raise ValueError(f"{path} has its format as text; write the number without quotes, as in format = {known}")
    if found != known:
        raise ValueError(f"{path} has format {found!r}, and this version reads format {known}; upgrade desalloc-gym")


def _try_folder(folder: Path) -> None:
    if folder.is_file():
        raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None:  # already explained
            raise
        raise OSError(f"{path}: cannot be written ({error.strerror}); put that right, or choose another path") from None
