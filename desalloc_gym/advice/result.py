"""The advice: an answer, with what was read, how a replay matched the log, and the log over time."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from desalloc_gym.advice.autoscaling import Autoscaling, Reallocation, ScaledAnswer, reallocation
from desalloc_gym.evaluator.estimate import Estimate
from desalloc_gym.evaluator.replay import replay_of
from desalloc_gym.fitting.check import Check
from desalloc_gym.fitting.fit import Fitted
from desalloc_gym.fitting.jobs import by_station
from desalloc_gym.model import Trace
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.tallies import ratio
from desalloc_gym.report import Plot, Report, Section, Table, counted, listed, percent, plain, plots
from desalloc_gym.search.answer import Answer
from desalloc_gym.util.tables import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLOTTED = 24  # stations; the tables have them all
PARTS = 5
STOPPAGE = 6  # standard deviations above the median, each taken from the quartiles, from which a duration holds one


@dataclass(frozen=True)
class Curve:
    """One station's figures on replay, for each of `units`."""

    jobs: int
    enough: int  # the units from which no job waits or is lost, or else the most that were tried
    units: list[int]
    lost: list[int]
    loss: list[float]
    wait: list[float]
    service_level: list[float]


@dataclass(frozen=True)
class Confidence:
    """How the advice's figures vary through the log. Intervals are at 95%."""

    parts: list[dict[str, float]]  # consecutive, each with its figures
    meeting: int | None  # those on which the targets are met
    may_miss: bool  # whether the interval of a target's figure reaches past it
    loss: float
    loss_interval: tuple[float, float]
    wait: float
    wait_interval: tuple[float, float]
    service_level: float
    service_level_interval: tuple[float, float]
    gain: float | None  # over today's allocation, in the objective
    gain_interval: tuple[float, float] | None


@dataclass(frozen=True)
class StationFacts:
    visits: int
    servers: int
    usual: float  # the median duration
    mean: float
    stoppages: float  # the share of visits that took far longer
    stoppage: float  # by how much, on average
    working: float  # these two are shares of its servers' time today
    blocked: float
    next: dict[str, float]


class Advice(ScaledAnswer):
    """An answer from a log. Its figures are those of a replay of the log's jobs.

    Attributes:
        log: The log's path.
        jobs: How many it holds.
        columns: The column that was read for each role.
        check: The figures of the log and of a replay of today's system; None where none could be compared.
        autoscaling: How autoscalers did, where a `startup` was given.
        warnings: Always empty. What would be one is an assumption, or gives no answer.
    """

    loss: float
    lost: int
    wait: float
    service_level: float
    throughput: float
    lead_time: float
    wip: float
    units: float
    log: str
    jobs: int
    columns: dict[str, str]
    check: Check | None
    autoscaling: Autoscaling | None
    warnings: list[str]
    replayed: Trace
    targets: list[str]
    minimise: str | None
    interval: float | None

    def __init__(
        self,
        answer: Answer,
        fitted: Fitted,
        check: Check | None,
        autoscaling: Autoscaling | None,
        log: str,
        columns: dict[str, str],
        reallocate: bool,
    ) -> None:
        findings, goal = fitted.findings, answer.question.goal
        assumptions, notes = [*findings.sentences, *answer.assumptions], [*findings.notes, *answer.notes]
        super().__init__(replace(answer, assumptions=assumptions, notes=notes), autoscaling)
        self._fitted, self._reallocate = fitted, reallocate
        self.log, self.jobs, self.columns, self.replayed = log, fitted.system.jobs, columns, fitted.system.trace
        self.check, self.warnings, self.interval = check, [], fitted.given.interval
        self.targets = [str(target) for target in goal.targets if not target.implied]
        self.minimise = goal.figure if self.targets and self.question.space.budget is None else None

    @property
    def allocation(self) -> dict[str, int]:
        """The units by station; of a timetable, the most at once."""
        return self.outcome.allocation

    @property
    def budget(self) -> int:
        return self.outcome.budget

    @property
    def timetable(self) -> list[dict[str, Any]] | None:
        """Each period's `start`, in seconds from midnight or from Monday's, and its `allocation`."""
        return super().to_dict().get("timetable")

    @property
    def hours(self) -> float | None:
        """Of all a timetable's units, in a cycle."""
        return super().to_dict().get("hours")

    @property
    def current_hours(self) -> float | None:
        return super().to_dict().get("current_hours")

    @cached_property
    def reallocation(self) -> Reallocation:
        """Whether moving the advised units while the system runs would pay. It is computed when first read."""
        if self.question.periods:
            return Reallocation(False, None, [], "a timetable changes the units already")
        return reallocation(self.question.scenario, self.outcome.units)

    @cached_property
    def confidence(self) -> Confidence | None:
        """None with under 10 jobs in a part."""
        if self.jobs < 10 * PARTS:
            return None
        goal, tallies, intervals = self.question.goal, self.outcome.estimate.tallies, self.outcome.intervals
        parts = [Estimate(tallies[rows]) for rows in np.array_split(np.arange(len(tallies.time)), PARTS) if len(rows)]
        stated = [target for target in goal.targets if not target.implied]
        met = [all(part.slack(goal, target).mean(axis=-1).min() >= 0 for target in stated) for part in parts]
        names, reach = ("loss", "wait", "service-level"), self.outcome.estimate.quantile * self.gain_error
        return Confidence(
            [{name.replace("-", "_"): float(part.mean(name)[0]) for name in (*names, "throughput")} for part in parts],
            sum(met) if stated else None,
            any(target.sign * (end - target.value) < 0 for target in stated for end in intervals[target.figure]),
            *(value for name in names for value in (self.outcome.figures[name].mean, intervals[name])),  # type: ignore[arg-type]
            *((self.gain, (self.gain - reach, self.gain + reach)) if self.current else (None, None)),
        )

    @cached_property
    def curves(self) -> dict[str, Curve]:
        """By station, for a fixed allocation of parallel stations. A long log has fewer capacities."""
        scenario, advised = self.question.scenario, self.outcome.units
        if self.question.periods or self.replayed.firsts is not None or self.question.staffing.present < 1:
            return {}
        replay, low = replay_of(scenario), scenario.layout.space.low
        top = np.minimum(2 * advised + 4, scenario.layout.space.high)
        count = int(min(2e7 / replay.shortest, 2e4 / len(low), 100, (top - low).max() + 1))
        spread = np.rint(np.linspace(low, top, count * (count > 3))).astype(np.int64)
        near = [each.units for each in (self.outcome, self.current, self.cheaper, self.one_more) if each]
        rows = np.array([*spread, *near, *([np.maximum(advised - 1, low), np.minimum(advised + 1, top)] * (count > 3))])
        known = {
            each.units.tobytes(): each.estimate
            for each in (self.outcome, self.current, self.cheaper, self.one_more)
            if each
        }
        totals = [(known.get(row.tobytes()) or replay.estimate([row])[0]).tallies.sum(-1).sum(-1) for row in rows]
        figures = np.array(
            [[total.figure(name, "station") for name in ("loss", "wait", "service-level")] for total in totals]
        )
        curves = {}
        for entry, (name, jobs) in enumerate(
            zip(self.names, totals[0].grouped(totals[0].table["arrivals"], "station").tolist(), strict=False)
        ):
            units, places = np.unique(rows[:, entry], return_index=True)
            loss, wait, level = figures[places, :, entry].T
            enough = int(units[np.argmax(np.append((loss + wait)[:-1] == 0, True))])
            lost = np.rint(loss * jobs).astype(np.int64).tolist()
            curves[name] = Curve(
                round(jobs), enough, units.tolist(), lost, loss.tolist(), wait.tolist(), level.tolist()
            )
        return curves

    @cached_property
    def stations(self) -> dict[str, StationFacts]:
        """What an event log shows of each."""
        system, trace, facts = self._fitted.system, self.replayed, {}
        if (
            trace.firsts is None
            or trace.stops is None
            or trace.durations is None
            or "redirect" in self.question.options
        ):
            return {}
        count = len(system.names) - system.delays
        real = np.flatnonzero(trace.stops < count)
        stops, today = trace.stops[real], (self.current or self.outcome).estimate.tallies.sum(-1).sum(-1)
        onward = np.where(np.isin(real, trace.firsts[1:] - 1), count, np.roll(stops, -1))
        for number_, (name, rows) in enumerate(zip(system.names, by_station(stops, count), strict=False)):
            durations, servers = trace.durations[real[rows]], int(self._fitted.servers[number_])
            low, usual, high = np.quantile(durations, [0.25, 0.5, 0.75]).tolist()
            extra = durations[durations > max(usual + STOPPAGE * (high - low) / 1.35, 1.5 * usual)] - usual
            shares = np.bincount(onward[rows], minlength=count)[:count] / len(rows)
            working, blocked = (
                float(ratio(today.table[key][number_], servers * today.time))
                for key in ("serving_time", "blocked_time")
            )
            facts[name] = StationFacts(
                len(rows),
                servers,
                usual,
                float(durations.mean()),
                len(extra) / len(rows),
                float(extra.sum() / max(len(extra), 1)),
                working,
                blocked,
                {system.names[other]: float(shares[other]) for other in np.flatnonzero(shares)},
            )
        return facts

    def to_dict(self) -> dict[str, Any]:
        """What `desalloc advise --json` prints."""
        fitted, given, options, periods = self._fitted, self._fitted.given, self.question.options, self.question.periods
        other = "slots" if given.resource == "servers" else "servers"
        unasked = Reallocation(False, None, [], f"that is computed only with {given.spell('reallocate')}")
        data = super().to_dict()
        for own, outcome in [
            (data, self.outcome),
            (data["current"], self.current),
            (data["one_more"], self.one_more),
            *zip(data["frontier"], self.frontier, strict=True),
        ]:
            if own and outcome:
                own |= {"lost": outcome.lost, "budget": outcome.budget}
        del data["history"]  # which only a published method has
        data |= {
            "format": 1,
            **{key: getattr(self, key) for key in ("jobs", "targets", "columns", "warnings")},
            **{key: getattr(given, key) for key in ("resource", "jobs_per_unit", "within")},
            **{key: options.get(key) for key in ("max_loss", "max_wait", "every")},
            "cycle": options.get("cycle", periods and "week"),
            other: {
                n: None if u == UNLIMITED else u
                for n, u in zip(fitted.system.names, getattr(fitted, other).tolist(), strict=True)
            },
            "patience": self._patience,
            **{key: getattr(self, key) and asdict(getattr(self, key)) for key in ("check", "confidence")},
            "reallocation": asdict(self.reallocation if self._reallocate else unasked),
            **{key: {name: asdict(own) for name, own in getattr(self, key).items()} for key in ("curves", "stations")},
        }
        return plain(data)

    def report(self) -> Report:
        """The advice as sentences, tables and plots."""
        clock, whole = self._fitted.findings.clock, super().report()
        lead, *others, _ = whole.sections
        unchecked = "The replay could not be checked: the log shows no wait or loss, or not the capacity that it had."
        if clauses := self._fitted.findings.assumptions:  # they belong to the answer's own sentence
            first, *rest = (part for part in lead.parts if part and part not in self._fitted.findings.sentences)
            first = f"{str(first).removesuffix('.')}, assuming that {'; and that '.join(clauses)}."
            lead = replace(lead, parts=[first, *rest])
        layout = self.question.scenario.layout
        present = self.outcome.estimate.mean("wip", "station")[layout.entry_station]
        busiest = np.sort(np.argsort(-present, kind="stable")[: PLOTTED * (layout.resource != "population")]).tolist()
        over_time = [
            Plot(
                "The load and the occupancy over time",
                partial(self._draw, entry),
                title=self.names[entry] * (len(self.names) > 1),
            )
            for entry in busiest
        ]
        sections = [
            lead,
            self.check.section(clock) if self.check else Section("Does the replay match the log?", [unchecked]),
            Section("The log over time", over_time * bool(self._fitted.span), printed=False),
            *others,
            *([self.reallocation.section(clock)] if self._reallocate else []),
            Section("What the log shows", [self._facts()]),
            Section("What was read", self._reading(), tone="quiet"),
        ]
        return replace(whole, title=f"Advice from {self._fitted.name}", sections=sections)

    def curve_table(self) -> Table:
        """Each station's loss and wait at every capacity that was replayed."""
        time, rows = self._fitted.findings.clock.time, list[list[str | float]]()
        for name, own in self.curves.items():
            points = zip(own.units, own.lost, own.loss, own.wait, strict=True)
            rows += [
                [name, units, lost, percent(loss), time(wait)]
                for units, lost, loss, wait in points
                if units <= own.enough
            ]
        return Table(["station", self._fitted.given.resource, "lost", "loss", "wait"], rows)

    def write_scenario(self, path: str | PathLike[str], interval: float | None = None) -> tuple[Path, ...]:
        """Write the scenario that was answered, and return its path and those of the files beside it.

        Args:
            path: `NAME.toml`. Beside it go `NAME-replay.toml`, `NAME-jobs.parquet` and `NAME-fitted.toml`.
            interval: The time between a controller's decisions.
        """
        from desalloc_gym.fitting.files import scenario_files, write_scenarios  # PyArrow takes long to import

        if Path(self.log).resolve() in [file.resolve() for file in scenario_files(Path(path))]:
            raise ValueError(f"{path}: writing it would replace the log; choose another name")
        fitted = replace(self._fitted, given=replace(self._fitted.given, interval=interval or self.interval))
        advised = np.array([self.allocation.get(name, 0) for name in fitted.scenario.layout.names])
        question, goal = self.question, dict[str, Any](self.question.options)
        if question.staff is None:
            goal["current"] = {}
        elif question.periods or question.scored or question.staffing.present < 1:  # which no station's table can say
            goal["current"] = dict(zip(self.names, question.staff.T.tolist(), strict=True))
        return write_scenarios(fitted, goal, advised, Path(path))

    @cached_property
    def _patience(self) -> dict[str, float] | None:
        visits = dict(zip(self._fitted.system.names, self._fitted.work[0].tolist(), strict=True))
        laws = self._fitted.system.patience
        rows = [
            (
                np.median(law["values"]) if "values" in law else law.get("value") or np.log(2) * law["mean"],
                np.mean(law.get("values") or law.get("value") or law["mean"]),
            )
            for law in laws.values()
        ]
        if not rows:
            return None
        return dict(zip(("median", "mean"), np.average(rows, 0, [visits[name] for name in laws]).tolist(), strict=True))

    def _reading(self) -> list[str]:
        fitted, length = self._fitted, self._fitted.findings.clock.length
        stations = counted(len(fitted.system.names) - fitted.system.delays, "stations")
        used = ", ".join(f"{role} = {name!r}" for role, name in self.columns.items())
        lines = [f"{self.log}: {counted(self.jobs, 'jobs')} at {stations} over {length(fitted.span)}. Columns: {used}."]
        if self._patience:
            lines.append(
                f"It is estimated that half of all jobs would give up within {length(self._patience['median'])}."
            )
        return [*lines, *(f"Note: {note}" for note in self.notes)]

    def _facts(self) -> Table:
        time, rows = self._fitted.findings.clock.time, list[list[str | float]]()
        for name, own in self.stations.items():
            stops = f"{percent(own.stoppages)}, of {time(own.stoppage)}" if own.stoppages else "none"
            onward = listed(other + f" {share:.0%}" * (share < 1) for other, share in own.next.items())
            rows.append(
                [
                    name,
                    own.visits,
                    own.servers,
                    time(own.usual),
                    stops,
                    f"{own.working:.0%}",
                    f"{own.blocked:.0%}",
                    onward,
                ]
            )
        return Table(
            ["station", "visits", "servers", "usual time", "stoppages", "working", "blocked", "goes on to"], rows
        )

    @cached_property
    def _over_time(self) -> Estimate:
        """With no limit, with the advice and with today's units, in bins of one length that end with the log."""
        question, units = self.question, self.question.staffing.at_work(self.outcome.units)
        bins = int(np.clip(self.jobs / len(self.names) / 12, 1, 336))
        rows = [
            np.broadcast_to(question.space.high, units.shape).copy(),
            units,
            *([] if question.current is None else [question.current]),
        ]
        rows[0] = units if self.replayed.saturated else rows[0]
        return replay_of(question.scenario, question.periods, blocks=bins).estimate(rows)

    def _draw(self, entry: int, figure: "Figure") -> None:
        fitted, layout, tallies = self._fitted, self.question.scenario.layout, self._over_time.tallies.sum(-1)
        station, servers = layout.entry_station[entry], layout.resource == "servers"
        load, occupancy = figure.subplots(1, 2)
        clock, origin = fitted.findings.clock, None if fitted.findings.cut else fitted.system.origin

        def mean(row: int, *names: str) -> Floats:
            total = tallies.grouped(np.sum([tallies.table[name][row] for name in names], axis=0), "station")
            return ratio(total[:, station], tallies.time[row]) / layout.jobs_per_unit

        def edges(axes: "Axes", row: int) -> Floats:
            return plots.time_axis(axes, np.append(0, tallies.time[row].cumsum()), clock, origin)

        load.stairs(
            mean(0, "serving_time") * (1 if servers else layout.jobs_per_unit),
            edges(load, 0),
            fill=True,
            color=plots.PALE,
            label="load",
        )
        inside = ("serving_time", "waiting_time", "blocked_time") if servers else ("waiting_time",)
        for row, name, colour in reversed(
            [(1, "advised", plots.BLUE), (2, "today", plots.ORANGE)][: len(tallies.time) - 1]
        ):
            held, x = ratio(tallies.held[row, :, entry], tallies.time[row]), edges(occupancy, row)
            line = {
                "baseline": None,
                "color": colour,
                "linestyle": "-" if self.question.periods else "--" if row == 2 else ":",
                "linewidth": 0.5 if self.question.periods else 1.3,
            }
            load.stairs(
                held if servers else 0 * held + layout.stations[station].servers,
                x,
                label=name if servers else "servers" * (row == 1),
                **line,
            )
            occupancy.stairs(held, x, **line)
            occupancy.stairs(mean(row, *inside), x, baseline=None, color=colour, linewidth=0.8, label=name)
        unit = "units" if layout.jobs_per_unit > 1 and servers else "servers"
        for axes, title in ((load, f"Load, in {unit}"), (occupancy, "Jobs present" if servers else "Jobs waiting")):
            plots.label(axes, "", title + ", in units" * (axes is occupancy and layout.jobs_per_unit > 1))
            axes.set_ylim(bottom=0)
            plots.legend(axes)
