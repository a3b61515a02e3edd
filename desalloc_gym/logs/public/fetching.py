"""Getting a public log: from the cache, from a folder of the published files, or by download."""

import contextlib
import hashlib
import logging
import os
import tempfile
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from desalloc_gym.logs.log import Log, LogError
from desalloc_gym.logs.public.catalogue import File, data_set
from desalloc_gym.util.files import check_file
from desalloc_gym.util.storage import cache_folder, read_arrays, write_arrays

logger = logging.getLogger(__name__)

FORMAT = 1  # of a prepared file
GITHUB = "https://raw.githubusercontent.com"
TICKS = 10_000  # in a second. Prepared times are whole numbers, so that their hash is the same on every machine


def prepared_file(name: str) -> Path:
    return cache_folder() / "data" / f"{name}-{data_set(name).jobs_hash[:12]}.npz"


def address(file: File) -> str:
    return f"{os.environ.get('DESALLOC_MIRROR', GITHUB).rstrip('/')}/{file.folder}/{file.name}"


def public_log(name: str) -> Log:
    """The jobs of a public log, which is fetched and prepared on first use. Times count from its `origin`."""
    arrays = _stored(name) or _fetched(name)
    return Log(
        arrival=arrays["gaps"].cumsum() / TICKS,
        station=arrays["station"].astype(np.int32),
        stations=tuple(arrays["stations"].tolist()),
        duration=np.where(arrays["duration"] < 0, np.nan, arrays["duration"] / TICKS),
        rejected=np.zeros(len(arrays["gaps"]), bool),
        start=None,
        columns={"station": "station"} | ({"count": "count"} if (arrays["duration"] < 0).all() else {}),
        notes=(),
        origin=datetime.fromisoformat(str(arrays["origin"])),
    )


def jobs_hash(arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256(" ".join([str(arrays["origin"]), *arrays["stations"].tolist()]).encode())
    for column in ("gaps", "duration", "station"):
        digest.update(arrays[column].astype("<i8").data)
    return digest.hexdigest()


def prepare(name: str, files: list[Path]) -> dict[str, Any]:
    """The arrays of a prepared file."""
    from desalloc_gym.logs.public.preparation import PREPARE  # pandas is slow to import

    jobs = PREPARE[name](*files)
    ticks = np.rint(np.asarray(jobs.arrival, float) * TICKS).astype(np.int64)
    order = np.argsort(ticks, kind="stable")
    stations, station = np.unique(np.asarray(jobs.station, str), return_inverse=True)
    return {
        "origin": np.array(jobs.origin.isoformat(timespec="microseconds")),
        "stations": stations,
        "gaps": np.diff(ticks[order], prepend=0),
        "duration": np.nan_to_num(np.rint(np.asarray(jobs.duration, float) * TICKS), nan=-1).astype(np.int64)[order],
        "station": station[order].astype(np.int16),
    }


def _stored(name: str) -> dict[str, Any] | None:
    """A missing or damaged file gives None, and is prepared again."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        arrays = read_arrays(prepared_file(name))
        if arrays["format"] == FORMAT and jobs_hash(arrays) == data_set(name).jobs_hash:
            return arrays
    return None


def _fetched(name: str) -> dict[str, Any]:
    from filelock import FileLock

    about, path = data_set(name), prepared_file(name)
    check_file(path)
    with FileLock(path.with_suffix(".lock")), tempfile.TemporaryDirectory() as downloads:
        if arrays := _stored(name):  # by another process, meanwhile
            return arrays
        logger.warning("Preparing the log %r, once, in %s. %s. %s.", name, path.parent, about.credit, about.licence)
        files = [_at_hand(file) or _download(file, Path(downloads)) for file in about.files]
        try:
            arrays = prepare(name, files)
            fault = "" if jobs_hash(arrays) == about.jobs_hash else "its jobs are not the published ones"
        except Exception as error:  # readers raise almost any exception on a damaged file
            fault = f"it cannot be read ({error!r:.100})"
        if fault or not arrays:
            own = ", ".join(str(file) for file in files if file.parent != Path(downloads))
            remedy = f"Replace or remove {own}" if own else "Upgrade desalloc-gym, pandas and rdata"
            raise LogError(f"the log {name!r} was not accepted, since {fault}. {remedy}.")
        write_arrays(path, {"format": FORMAT, **arrays})
    return arrays


def _at_hand(file: File) -> Path | None:
    if not (folder := os.environ.get("DESALLOC_DATA")):
        return None
    if not Path(folder).expanduser().is_dir():
        raise LogError(f"DESALLOC_DATA is {folder}, which is not a folder. Correct it, or unset it to download.")
    path = Path(folder).expanduser() / file.name
    return path if path.is_file() else None


def _download(file: File, folder: Path) -> Path:
    from desalloc_gym.logs.public.download import download  # requests is slow to import

    logger.warning("Downloading %s", url := address(file))
    try:
        (folder / file.name).write_bytes(download(url, file.size, file.sha256))
    except LogError as fault:
        raise LogError(
            f"{url} was not downloaded, since {fault}. Nothing was kept. Try again, or put {file.name} in a folder and "
            "name that in the variable DESALLOC_DATA."
        ) from None
    return folder / file.name
