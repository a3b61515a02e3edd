"""A log with a count of jobs for each bin of time, as monitoring systems export it."""

import numpy as np

from desalloc_gym.logs.bins import spread
from desalloc_gym.logs.context import Column, ReadContext
from desalloc_gym.logs.log import Log
from desalloc_gym.logs.numeric import floats, normalised_numbers
from desalloc_gym.logs.stations import read_stations
from desalloc_gym.logs.times import Times
from desalloc_gym.util import limits

FIRST_BINS = 100  # from which their width is read


def counted_jobs(columns: dict[str, Column], times: Times, context: ReadContext) -> Log:
    """Each row's time begins its bin. Its jobs come at random in the bin, and have no durations."""
    column = columns["count"]
    counts = floats(normalised_numbers(column, context) if column.is_text else column.cells)
    context.bad_cells(column, ~((counts >= 0) & (counts % 1 == 0)), "is not a whole number of jobs")
    if "station" in columns:
        context.bad_cells(columns["station"], ~columns["station"].filled, "names no station")
    kept = context.kept(column.rows)
    if not 0 < counts[kept].sum() <= limits.LOG_ROWS:
        raise context.error(f"the counts add up to {counts[kept].sum():,.0f}, and must be 1 to {limits.LOG_ROWS:,}.")
    stations, station = ("all",), np.zeros(kept.sum(), np.int32)
    if "station" in columns:
        stations, station = read_stations(columns["station"], kept, context)  # type: ignore[assignment]

    order = np.argsort(times.values[kept], kind="stable")
    index = np.flatnonzero(kept)[order]
    starts = times.since(np.zeros(1) if times.plain else times.values[index[:1]])[index]
    if not (width := context.options.bin):
        if not len(gaps := np.diff(np.unique(starts)[:FIRST_BINS])):
            raise context.error(f"every row has the same time. Give the width of a bin with {context.spell('bin')}.")
        context.note(f"A bin is taken to be {(width := gaps.min()):g} long. If not, set {context.spell('bin')}.")
    rows = np.repeat(np.arange(len(index)), counts[index].astype(np.int64))
    arrival = spread(starts[rows], width)
    by_time = np.argsort(arrival, kind="stable")
    return Log(
        arrival=arrival[by_time],
        station=station[order][rows][by_time],
        stations=stations,
        duration=np.full(len(rows), np.nan),
        rejected=np.zeros(len(rows), bool),
        start=None,
        columns={role: columns[role].name for role in ("arrival", "count", "station") if role in columns},
        notes=tuple(context.notes),
        origin=times.moment(index[0], context),
        warnings=tuple(context.warnings),
    )
