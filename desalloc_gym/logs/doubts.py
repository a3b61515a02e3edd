"""Checking a reading against common sense. One that is unlikely stops, and one that is doubtful gets a warning."""

import numpy as np

from desalloc_gym.logs.context import ReadContext
from desalloc_gym.logs.log import Log
from desalloc_gym.util.times import UNIT_NAMES

FEWEST = 5  # jobs from which to judge


def check_reading(log: Log, lasted: np.ndarray, bare_times: bool, context: ReadContext) -> None:
    """`lasted` marks the jobs whose rows have a positive duration, and `bare_times` have no unit."""
    spell, options, served = context.spell, context.options, log.duration[~log.rejected]
    if log.rejected.any() and len(served) and lasted[log.rejected].all() and not lasted[~log.rejected].any():
        raise context.error(
            f"by column {log.columns['rejected']!r}, only the rejected jobs have durations, so it seems to say the "
            f"opposite. List the values that mean rejected with {spell('rejected_values')}."
        )
    span = log.arrival[-1] - log.arrival[0]
    if len(served) < FEWEST or not span:
        return
    if bare_times and options.duration_scale:  # which gives seconds, if the column counts something else
        doubt = f"the times in column {next(iter(log.columns.values()))!r} have no unit"
        remedy = f"Give it with {spell('time_unit')} ({UNIT_NAMES})."
        if not (log.arrival % 1).any() and served.sum() < span / 10 and options.duration_scale < 1:
            raise context.error(f"{doubt}. As seconds they would leave the system nearly idle. {remedy}")
        context.warnings.append(f"T{doubt[1:]}, and are taken to be in that of the scaled durations. {remedy}")
    elif (typical := float(np.median(served))) > span:
        context.warnings.append(
            f"The typical duration ({typical:,.6g}) is longer than the whole log ({span:,.6g}). Check the units, and "
            f"if need be set {spell('duration_unit')} or {spell('time_unit')}."
        )
    elif context.assumed_seconds and (log.arrival % 1).any() and not (served % 1).any() and typical >= 10:
        context.warnings.append(
            f"Column {log.columns['duration']!r} has whole numbers beside times with fractions of a second, so it may "
            f"count milliseconds and not seconds. Say which with {spell('duration_unit')}."
        )
