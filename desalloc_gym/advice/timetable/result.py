"""A timetable, and the forms in which it is handed over."""

import csv
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from desalloc_gym.advice.check import Check, check_section
from desalloc_gym.advice.cycles import DAY
from desalloc_gym.advice.document import (
    FORMAT,
    Clock,
    Document,
    Plot,
    Section,
    Table,
    counted,
    percent,
    reading,
    warned,
)
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.advice.wording import patience_line, target_words
from desalloc_gym.sim.fast.multi_server import LOST, WAIT
from desalloc_gym.sim.fast.staffed import MISSED
from desalloc_gym.util.files import atomic_write, no_formula
from desalloc_gym.util.times import WEEKDAYS

CLOCK = Clock(seconds=True)
SHOWN = 12  # stations with a table and a heat map of their own; the CSV and the JSON have them all


@dataclass(frozen=True)
class HeldOut:
    """Each part of the log, replayed with the timetable that the others give. Figures are those of the target."""

    parts: list[float]
    meeting: int
    mean: float
    interval: tuple[float, float]  # 95%
    may_miss: bool  # whether a fresh month has over about one chance in ten of missing the target


def result_of(totals: Any, question: Question) -> Any:
    """The figure on which the target is set, from the lost, the wait, the missed and the jobs."""
    if question.max_wait is not None:
        return totals[WAIT] / np.maximum(totals[-1] - totals[LOST], 1)
    return (
        totals[LOST] / np.maximum(totals[-1], 1)
        if question.max_loss is not None
        else 1 - totals[MISSED] / np.maximum(totals[-1], 1)
    )


@dataclass(frozen=True, repr=False)
class Timetable(Document):
    units: Any  # by (station, period)
    totals: Any  # on replay of the log, by (station; lost, wait, missed or jobs; cycle; period)
    confidence: HeldOut | None
    check: Check | None
    current_hours: float | None  # in a cycle
    question: Question
    replayed: StationJobs
    log: str
    columns: dict[str, str]
    notes: list[str]
    warnings: list[str]

    title = "A timetable"

    def __repr__(self) -> str:
        return f"<Timetable of {self.hours:,.4g} hours a {self.question.cycle}: service level {self.service_level:.4g}>"

    @property
    def timetable(self) -> list[dict[str, Any]]:
        """Each period's `start`, in seconds from midnight or from Monday's, and its `allocation`."""
        every, names = self.question.period, self.replayed.stations
        rows = enumerate(self.units.T.tolist())
        return [{"start": round(n * every), "allocation": dict(zip(names, units, strict=True))} for n, units in rows]

    @property
    def hours(self) -> float:
        """Of all units, in a cycle."""
        return float(self.units.sum() * self.question.period / 3600)

    @property
    def service_level(self) -> float:
        return float(1 - self.totals[:, MISSED].sum() / len(self.replayed))

    def to_dict(self) -> dict[str, Any]:
        """What `desalloc advise --json` prints. `allocation` has each station's peak."""
        (lost, wait, _, jobs), question = self.totals.sum(axis=(0, 2, 3)).tolist(), self.question
        return {
            "format": FORMAT,
            "allocation": dict(zip(self.replayed.stations, self.units.max(axis=1).tolist(), strict=True)),
            **{key: getattr(self, key) for key in ("timetable", "hours", "current_hours", "service_level")},
            **{"jobs": int(jobs), "lost": int(lost), "loss": lost / jobs, "wait": wait / max(jobs - lost, 1)},
            **{key: getattr(question, key) for key in ("resource", "every", "cycle", "within", "max_loss", "max_wait")},
            "patience": self.replayed.patience_summary(),
            "confidence": self.confidence and asdict(self.confidence),
            "check": self.check and asdict(self.check),
            **{key: getattr(self, key) for key in ("columns", "notes", "warnings")},
        }

    def write_csv(self, path: str | PathLike[str]) -> None:
        """A row for each period, with its day and time, and a column for each station."""
        with atomic_write(Path(path)) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            writer, weekly = csv.writer(file), self.question.cycle == "week"
            writer.writerow([*["day"] * weekly, "start", *map(no_formula, self.replayed.stations)])
            for row in self.timetable:
                day = [WEEKDAYS[int(row["start"] // DAY)].title()] * weekly
                writer.writerow([*day, time_of_day(row["start"]), *row["allocation"].values()])

    def write_scenario(self, path: str | PathLike[str], interval: float | None = None) -> tuple[Path, Path, Path]:
        """As for a fixed allocation, which here is each station's peak."""
        from desalloc_gym.advice.scenarios import write_scenarios

        peaks, interval = self.units.max(axis=1), interval or self.question.interval or self.question.every
        return write_scenarios(self.log, self.replayed, self.question, peaks, Path(path), interval)

    def sections(self) -> list[Section]:
        question, jobs, sums = self.question, self.replayed, self.totals.sum(axis=(0, 2))
        show = CLOCK.time if question.max_wait is not None else percent
        results = np.where(sums[-1] > 0, result_of(sums, question), np.nan)
        worst = np.nanmin(results) if question.service_level is not None else np.nanmax(results)
        most, reached = int(self.units.sum(axis=0).max()), result_of(sums.sum(axis=1), question)
        source = "The log shows about" if question.current is None else "Round the clock, today's allocation has"
        today = f" {source} {self.current_hours:,.0f} hours." if self.current_hours else ""
        lead = [
            f"{self.hours:,.5g} staffed hours a {question.cycle}, with at most {counted(most, 'servers')} at once, "
            f"give {target_words(question, CLOCK)}.",
            f"On this log the timetable reaches {show(reached)}, and {show(worst)} in its worst period.{today}",
        ]
        what = f"{len(jobs):,} jobs at {counted(len(jobs.stations), 'stations')}"
        return [
            Section(lines=lead, tone="lead"),
            warned(self.warnings),
            check_section(self.check, CLOCK, "it does not say when each job's service began"),
            Section("How sure is it?", self._confidence(show), plots=self._plot("by_day")),
            Section("The timetable", plots=self._plot("heat_maps"), printed=False),
            Section(tables=list(self._tables())),
            reading(
                self.log, what, CLOCK.length(jobs.span), self.columns, self.notes, *patience_line(jobs, question, CLOCK)
            ),
        ]

    def _confidence(self, show: Any) -> list[str]:
        if (sure := self.confidence) is None:
            return ["The log is too short to say how sure the timetable is."]
        verdict = (
            "A fresh month may miss the target." if sure.may_miss else "A month like these should meet the target."
        )
        return [
            f"Each of {len(sure.parts)} parts of the log was held out in turn, and replayed with the timetable from "
            f"the rest. That reached {show(sure.mean)} (95% interval {' to '.join(map(show, sure.interval))}), and met "
            f"the target on {sure.meeting} of them. {verdict} A change of demand or season is not allowed for."
        ]

    def _tables(self) -> Iterator[Table]:
        every, names = self.question.period, self.replayed.stations
        days = [day[:3].title() for day in WEEKDAYS]
        grids = [
            (name, days, units.reshape(7, -1))
            for name, units in zip(names[:SHOWN], self.units, strict=False)
            if self.question.cycle == "week"
        ]
        for title, headings, grid in grids or [("from", list(names), self.units)]:
            rows = [[time_of_day(n * every), *map(str, units)] for n, units in enumerate(grid.T.tolist()) if any(units)]
            yield Table([title if len(grids) > 1 else "from", *headings], rows)

    def _plot(self, name: str) -> Any:
        def draw() -> Iterator[Plot]:
            from desalloc_gym.advice.timetable import plots  # Matplotlib takes long to import

            if name == "heat_maps":
                return plots.heat_maps(self.replayed.stations[:SHOWN], self.units, self.question)
            sums = self.totals.sum(axis=0).reshape(4, -1, round(DAY / self.question.period)).sum(axis=2)
            return plots.by_day(
                np.where(sums[-1] > 0, result_of(sums, self.question), np.nan), self.replayed, self.question
            )

        return draw


def time_of_day(seconds: float) -> str:
    minutes, rest = divmod(round(seconds % DAY), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)
