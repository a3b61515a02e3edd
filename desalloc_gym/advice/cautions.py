"""What in a log or an answer should make the user doubt it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from desalloc_gym.advice.document import listed
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.model import Allocation
from desalloc_gym.sim.fast.multi_server import UNLIMITED, replay

EVIDENCE = 12  # expected arrivals whose absence shows a cap; by chance, Poisson traffic brings none 6 times in 10⁶


def cautions(jobs: StationJobs, question: Question, advised: Allocation, loss: float) -> Iterator[str]:
    spell, names = question.spell, np.array(jobs.stations, object)
    caps = [_cap(jobs, rows, question, station) for station, rows in enumerate(jobs.rows)]
    if capped := [f"{name!r} at {cap}" for name, cap in zip(names, caps, strict=True) if cap]:
        yield (
            f"The log looks capped (jobs present: {listed(capped)}) and holds no rejected jobs there. Those who found "
            f"it full are missing, so demand and loss are understated. Log them, in a column named with "
            f"{spell('rejected')}."
        )
    yield from patience_cautions(jobs, question)
    servers = question.capacity(advised)[0]
    if not servers.all():
        closed = listed([repr(name) for name in names[servers == 0]])
        yield f"The advice leaves no server at {closed}, whose jobs are all lost. Prevent it with {spell('minimum')}."
    work = np.add.reduceat(jobs.duration, jobs.bounds[:-1])
    queued = (question.fixed == UNLIMITED) | (question.resource == "slots")
    held = {"": servers} | ({} if question.current is None else {"current ": question.capacity(question.current)[0]})
    for which, count in held.items():
        if (overloaded := queued & (work > count * jobs.span) & (np.diff(jobs.bounds) >= 30)).any():
            remedy = f"Check option {spell('servers')}." if question.resource == "slots" else "More servers are needed."
            yield (
                f"More work comes to {listed([repr(name) for name in names[overloaded]])} than the {which}servers "
                f"there can do. Slots only put off the loss, and waits grow with the length of the log. {remedy}"
            )
            break
    if question.max_wait is not None and question.max_loss is None and loss > 0:
        yield f"The target counts only the wait of jobs that are served. To bound the loss, add {spell('max_loss')}."


def patience_cautions(jobs: StationJobs, question: Question) -> Iterator[str]:
    if question.impatient and question.waits and jobs.gave_up is not None and not jobs.patience_summary():
        yield (
            "Some jobs abandoned, but the log does not say how long they and the others waited, so all are taken "
            f"to wait for ever. That asks for too much. Name the column of waits with {question.spell('wait')}."
        )


def _cap(jobs: StationJobs, rows: slice, question: Question, station: int) -> int:
    arrival, duration = jobs.arrival[rows], jobs.duration[rows]
    if jobs.rejected[rows].any() or len(arrival) < EVIDENCE:
        return 0
    cap = apparent_cap(arrival, (arrival if jobs.start is None else jobs.start[rows]) + duration)
    if not cap and jobs.start is None and question.resource == "slots":  # the servers say when each job began
        start = replay(arrival, duration, question.fixed[[station]], np.array([UNLIMITED]), np.zeros(1, np.int64))[1]
        cap = apparent_cap(arrival, start + duration)
    return cap


def apparent_cap(arrival: Any, end: Any) -> int:
    """A number of jobs present at which arrivals all but stop, though it lasted long enough for many; or 0."""
    order, end = np.arange(len(arrival)), np.sort(end)
    found = np.maximum(order - np.searchsorted(end, arrival, side="right"), 0)  # the jobs that each arrival finds
    left = np.maximum(np.searchsorted(arrival, end, side="left") - order - 1, 0)  # and each departure leaves
    size = int(max(found.max(), left.max())) + 2
    arrivals = np.bincount(found, minlength=size)
    # Each rise from n to n + 1 is matched by a fall, and the time between them is spent above n.
    above = np.bincount(left, end, size) - np.bincount(found, arrival, size)
    span = end[-1] - arrival[0]
    spent = -np.diff(above, prepend=span)
    rate = np.minimum(arrivals / np.maximum(spent, 1e-300 + 1e-12 * span), len(arrival) / (span or 1.0))
    due, came = rate[:-1] * spent[1:], arrivals[::-1].cumsum()[::-1][1:]
    full = (due >= EVIDENCE) & (arrivals[:-1] >= EVIDENCE) & (came <= 0.02 * due)  # rounded times let a few overlap
    return int(full.argmax()) + 1 if full.any() else 0
