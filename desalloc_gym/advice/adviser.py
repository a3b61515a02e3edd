"""From a log to the advice."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from desalloc_gym.advice.allocations import Search, recommend
from desalloc_gym.advice.autoscaling import try_autoscalers
from desalloc_gym.advice.cautions import cautions
from desalloc_gym.advice.check import Check, check_stations
from desalloc_gym.advice.confidence import held_out
from desalloc_gym.advice.curves import Curve, loss_wait_and_service, replay_curves, totals_at
from desalloc_gym.advice.findings import Outcome, StationCurve
from desalloc_gym.advice.network.adviser import advise_network
from desalloc_gym.advice.network.result import NetworkAdvice
from desalloc_gym.advice.network.visits import Visits
from desalloc_gym.advice.question import PerStation, Question, Request
from desalloc_gym.advice.reallocation import judge_reallocation
from desalloc_gym.advice.result import Advice
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.advice.timetable.adviser import advise_timetable
from desalloc_gym.advice.timetable.result import Timetable
from desalloc_gym.logs import LogOptions, read_log
from desalloc_gym.model import Allocation
from desalloc_gym.search.trade_offs import POINTS
from desalloc_gym.sim.fast.multi_server import LOST
from desalloc_gym.util import limits
from desalloc_gym.util.errors import is_refusal, refuse_unknown

if TYPE_CHECKING:
    import pandas as pd

PARALLEL_ONLY = ("max_wait", "service_level", "within", "each_station", "floor", "every", "startup", "move_cost")


def advise(
    log: "str | PathLike[str] | pd.DataFrame",
    resource: str,
    budget: int | None = None,
    *,
    max_loss: float | None = None,
    max_wait: float | str | None = None,
    each_station: bool = False,
    current: PerStation | None = None,
    minimum: PerStation = 0,
    servers: PerStation | None = None,
    slots: PerStation | None = None,
    jobs_per_unit: int = 1,
    service_level: float | None = None,
    within: float | str | None = None,
    floor: float | None = None,
    every: float | str | None = None,
    cycle: str | None = None,
    each_period: bool = False,
    startup: float | str | None = None,
    move_cost: float = 0.0,
    interval: float | str | None = None,
    frontier: bool = False,
    saturated: bool = False,
    when_full: str | None = None,
    targets: Sequence[str] = (),
    minimise: str | None = None,
    spell: Callable[[str], str] = str,
    progress: Callable[[str], None] = lambda step: None,
    **reading: Any,
) -> Advice | Timetable | NetworkAdvice:
    """Replay a log's jobs with every capacity, and recommend `"slots"` or `"servers"` for each station.

    Give a `budget` to split, or `max_loss`, `max_wait` or `service_level` for the smallest allocation that meets it.
    The result is an `Advice`; with `every` a `Timetable`; and for an event log, named with `job`, a `NetworkAdvice`.
    Other keywords are the fields of `LogOptions`. `spell` gives an option's name for messages.
    """
    given: dict[str, Any] = locals() | {"targets": (targets,) if isinstance(targets, str) else tuple(targets or ())}
    refuse_unknown("advise", reading, [field.name for kind in (LogOptions, Request) for field in fields(kind)])
    request = Request(**{field.name: given[field.name] for field in fields(Request)})
    name = str(log) if isinstance(log, str | PathLike) else "DataFrame"
    progress("Reading the log")
    read = read_log(log, LogOptions(**reading), spell=spell)
    about: dict[str, Any] = {"log": name, "columns": read.columns, "notes": [*read.notes], "warnings": [*read.warnings]}
    try:
        if read.job is not None:
            request.refuse(PARALLEL_ONLY, f"an event log; set targets with {spell('target')}")
            if jobs_per_unit != 1:
                raise ValueError(f"{spell('jobs_per_unit')} does not go with an event log")
            visits = Visits.of(read, saturated)
            del read  # a long log is not held twice
            return advise_network(visits, request, progress, about)
        request.refuse(
            ("saturated",) + ("when_full",) * (when_full == "block"),
            f"a log in which no job has several visits; name its ids with {spell('job')}",
        )
        if "wait" in read.columns and read.gave_up is not None and 0 < (never := read.gave_up == 0).sum() < len(read):
            about["notes"].append(
                f"{never.sum():,} jobs gave up with a wait of 0, and so never queued. They are left out."
            )
            read = read.without(never)
        jobs = StationJobs.of(read)
        del read
        question = request.about(jobs.stations)
        if jobs.rejected.any():
            waited = ", with those that gave up waiting," if question.impatient else ""
            about["notes"].append(
                f"The {jobs.rejected.sum():,} rejected jobs{waited} count as demand; {jobs.borrowed:,} of them had no "
                "duration, and took those of served jobs, at their own station if it had any."
            )
        if question.every:
            return advise_timetable(jobs, question, progress, about)
        return _advise_stations(jobs, question, progress, about)
    except ValueError as error:
        if not is_refusal(error):
            raise
        raise ValueError(f"{name}: {error}") from None


def _advise_stations(
    jobs: StationJobs, question: Question, progress: Callable[[str], None], about: dict[str, Any]
) -> Advice:
    progress("Replaying each capacity (the first run also compiles)")
    curves, complete = replay_curves(jobs, question)
    allocation, notes = recommend(curves, question), about["notes"]
    if not complete:
        notes.append(
            "There were too many capacities to replay all. Those near the advice were, and a spread of others."
        )
    progress("Holding out each part of the log")
    confidence = held_out(curves, question, allocation)
    progress("Trying controllers")
    scales = question.resource == "servers" and question.service_level is not None and question.startup is not None
    autoscaling = try_autoscalers(jobs, question, allocation) if scales else None
    reallocation = judge_reallocation(jobs, question, allocation)

    search, total, least = Search(curves, question), int(allocation.sum()), int(question.low.sum())
    most = min(max(2 * total, total + 4), limits.UNITS * len(curves))
    totals = np.unique([*np.linspace(least, most, POINTS + 1).astype(int), total]).tolist() if question.frontier else []
    more = search.best_split(total + 1) if question.budget is not None and total < most else None
    advised, check = _outcome(jobs, curves, allocation), _check(jobs, curves, question)
    about["warnings"] += [*cautions(jobs, question, allocation, advised.loss), *(check.warnings() if check else ())]
    return Advice(
        **vars(advised),
        jobs=len(jobs),
        current=None if question.current is None else _outcome(jobs, curves, question.current),
        one_more=None if more is None else _outcome(jobs, curves, more),
        frontier=[_outcome(jobs, curves, split) for split in map(search.best_split, totals) if split is not None],
        curves={name: _reported_curve(curves[i], question, i, allocation[i]) for i, name in enumerate(jobs.stations)},
        confidence=confidence,
        reallocation=reallocation,
        autoscaling=autoscaling,
        check=check,
        question=question,
        replayed=jobs,
        **about,
    )


def _check(jobs: StationJobs, curves: list[Curve], question: Question) -> Check | None:
    """Where the log shows waits and not the current servers, those are taken from its busiest moments."""
    held, words = question.current, "the current allocation"
    if held is None and question.resource == "servers" and question.waits and jobs.waits() is not None:
        busiest = np.array([jobs.at_work(rows)[1].max(initial=1) for rows in jobs.rows])
        held, words = -(-busiest // question.jobs_per_unit), "the most servers seen at work at each station"
    return None if held is None else check_stations(jobs, words, totals_at(curves, held).sum(axis=1), question.within)


def _outcome(jobs: StationJobs, curves: list[Curve], allocation: Allocation) -> Outcome:
    totals = totals_at(curves, allocation).sum(axis=1)
    units = dict(zip(jobs.stations, allocation.tolist(), strict=True))
    return Outcome(units, int(totals[LOST]), *loss_wait_and_service(len(jobs), *totals))


def _reported_curve(curve: Curve, question: Question, station: int, advised: int) -> StationCurve:
    """The capacities that the search replayed, the current one, and a few past the advice."""
    held = advised if question.current is None else question.current[station]
    beyond = np.linspace(advised, 1.5 * advised + 2, 4).astype(np.int64)
    units = np.unique([*curve.units, *beyond, advised, held, max(advised - 1, curve.low), advised + 1])
    curve.replay(units)
    jobs, totals = int(curve.jobs.sum()), [curve.at(n).sum(axis=1) for n in units.tolist()]
    figures = map(list, zip(*(loss_wait_and_service(jobs, *total) for total in totals), strict=True))
    return StationCurve(jobs, curve.enough, units.tolist(), [int(total[LOST]) for total in totals], *figures)
