"""Telling an event log, in which one job has a row at each station that it visits, from a log of arrivals."""

import numpy as np

from desalloc_gym.logs.cells import TEXT
from desalloc_gym.logs.columns import names_job
from desalloc_gym.logs.context import Column, ReadContext, quoted
from desalloc_gym.logs.units import split_header


def job_numbers(
    ids: Column, jobs: np.ndarray, arrival: np.ndarray, duration: np.ndarray, context: ReadContext
) -> np.ndarray | None:
    """Each row's job, or None if no id repeats. Repeats in a column that was only guessed to hold ids are refused.

    `jobs` are the positions of the rows in order of arrival, which is also the order of the other arrays.

    A customer may well come twice. Such an id stands for a job only if most rows follow one of its others closely.
    """
    encoded = ids.cells.dictionary_encode()
    if len(encoded.dictionary) == len(ids.cells) - ids.cells.null_count:
        return None
    blank = np.isin(encoded.dictionary.cast(TEXT).to_numpy(zero_copy_only=False), ("-", "-1", "NA", "N/A", "null"))
    codes = encoded.indices.fill_null(-1).to_numpy()[jobs]
    order = np.argsort(codes, kind="stable")
    before, after = order[:-1], order[1:]
    repeats = (codes[before] == codes[after]) & ~np.append(blank, True)[codes[after]]
    if context.options.job or context.lists_visits:
        nameless = np.append(blank, True)[codes]
        return np.where(nameless, len(blank) + np.arange(len(codes)), codes) if repeats.any() else None
    pause, usual = arrival[after] - arrival[before] - np.nan_to_num(duration[before]), np.nansum(duration) / len(jobs)
    brief = split_header(ids.name)[0].startswith(("call", "request"))
    if brief and repeats.any() and np.median(pause[repeats]) > 100 * usual:
        context.note(f"The ids in column {ids.name!r} repeat only after long pauses, so they are taken to start over.")
        return None
    if not names_job(ids.name):
        close = (pause >= 0) & (pause <= min(10 * usual, (arrival[-1] - arrival[0]) / 20))
        if len(encoded.dictionary) < 20 or len(jobs) > 20 * len(encoded.dictionary) or (repeats & close).mean() < 0.4:
            return None
    if repeats.any():
        first = np.flatnonzero(repeats)[after[repeats].argmin()]
        rows, value = ids.rows[jobs[[before[first], after[first]]]], ids.cells[int(jobs[after[first]])].as_py()
        raise context.error(
            f"this is an event log, with several rows for one job: column {quoted([ids.name])} has {quoted([value])} "
            f"in rows {rows[0]} and {rows[1]}, and {repeats.sum():,} repeats in all. Such rows are not separate "
            f"arrivals. To follow each job through the network, name that column with {context.spell('job')}. If the "
            f"rows are unrelated jobs after all, set {context.spell('job')} to ''."
        )
    return None
