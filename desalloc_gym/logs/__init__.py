"""Reading users' logs, as a table of jobs or of counts."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike
from typing import TYPE_CHECKING

from desalloc_gym.logs.log import Counts, Log, LogError, LogOptions

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Counts", "Log", "LogError", "LogOptions", "read_log"]

_DEFAULTS = LogOptions()


def read_log(
    source: str | PathLike[str] | pd.DataFrame, options: LogOptions = _DEFAULTS, *, spell: Callable[[str], str] = str
) -> Log | Counts:
    """Read a log that has a row for each job, or a count for each bin of time.

    Args:
        source: The path of a file, or a DataFrame.
        options: What the log does not show by itself.
        spell: Maps a field of `LogOptions` to the way the user writes it, such as `--day-first`, for messages.

    Raises:
        LogError: If the log cannot be read, or could be read in two ways.
    """
    import pyarrow as pa  # pandas and Arrow are slow to import

    from desalloc_gym.logs.files import read

    log = read(source, options, spell)
    pa.default_memory_pool().release_unused()  # that of the file's cells, which would otherwise stay with the process
    return log
