"""Whether a replay of what was in place gives what the log shows. If not, its word on other allocations is weak."""

from dataclasses import dataclass
from typing import Any

from desalloc_gym.advice.document import Clock, Section, Table, figure, percent
from desalloc_gym.advice.station_jobs import StationJobs

TOLERANCE = 0.2


@dataclass(frozen=True)
class Check:
    allocation: str  # what was replayed, in words
    logged: dict[str, float]
    replayed: dict[str, float]
    off: list[str]  # the figures that differ by more than is tolerated

    def warnings(self) -> list[str]:
        which = " and ".join(filter(None, [", ".join(self.off[:-1]), *self.off[-1:]]))
        doubt = "The system does something that the replay does not, so treat the predictions as rough."
        return [f"The replay does not match the log in its {which}. {doubt}"] if self.off else []


def check_stations(jobs: StationJobs, allocation: str, totals: Any, within: float | None) -> Check | None:
    """`totals` are the replay's lost, wait and missed. None if the log shows neither losses nor waits."""
    count, (lost, wait, missed) = len(jobs), map(float, totals)
    logged, replayed, slack = {}, {}, {}
    if jobs.rejected.any():
        logged["loss"], replayed["loss"], slack["loss"] = jobs.rejected.mean(), lost / count, 3 * lost**0.5 / count
    if (waits := jobs.waits()) is not None:
        logged["mean wait"], replayed["mean wait"] = waits.mean(), wait / max(count - lost, 1)
        slack["mean wait"] = 0.01 * jobs.duration.mean()
        if within is not None:
            logged["share missed"] = 1 - (waits <= within + 1e-9).sum() / count
            replayed["share missed"], slack["share missed"] = missed / count, 3 * missed**0.5 / count
    off = [name for name in logged if abs(replayed[name] - logged[name]) > TOLERANCE * logged[name] + slack[name]]
    return Check(allocation, {name: float(value) for name, value in logged.items()}, replayed, off) if logged else None


def check_section(check: Check | None, clock: Clock, missing: str) -> Section:
    title = "Does the replay match the log?"
    if check is None:
        return Section(title, [f"The replay could not be checked against the log: {missing}."])
    shows = {"mean wait": clock.time, "lead time": clock.time, "throughput": clock.rate, "work in process": figure}
    rows = [
        [name, *(shows.get(name, percent)(own[name]) for own in (check.logged, check.replayed))]
        for name in check.logged
    ]
    verdict = "does not match the log" if check.off else "matches the log"
    return Section(title, [f"With {check.allocation}, the replay {verdict}."], [Table(["", "log", "replay"], rows)])
