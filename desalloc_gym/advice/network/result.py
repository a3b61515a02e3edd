"""Advice on a network, and the forms in which it is handed over."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from desalloc_gym.advice.check import Check, check_section
from desalloc_gym.advice.document import (
    FORMAT,
    Clock,
    Document,
    Plot,
    Section,
    Table,
    counted,
    figure,
    listed,
    percent,
    reading,
    warned,
)
from desalloc_gym.advice.network.replays import Plant
from desalloc_gym.advice.network.visits import Visits
from desalloc_gym.search.trade_offs import Target


@dataclass(frozen=True, repr=False)
class Outcome:
    """An allocation, on replay of the whole log."""

    allocation: dict[str, int]
    throughput: float  # jobs that finish their route, in a second or in the log's unit
    lead_time: float
    wip: float
    loss: float

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.allocation}: throughput {self.throughput:.4g}, wip {self.wip:.4g}>"

    @property
    def budget(self) -> int:
        return sum(self.allocation.values())


@dataclass(frozen=True)
class StationFacts:
    visits: int
    servers: int
    usual: float  # the median duration
    mean: float
    stoppages: float  # the share of visits that took far longer
    stoppage: float  # by how much, on average
    working: float  # these two are shares of its servers' time, with the current allocation
    blocked: float
    next: dict[str, float]


@dataclass(frozen=True)
class HeldOut:
    """The advice from the first half of the jobs, on blocks of the second. Intervals are at 95%."""

    allocation: list[int]
    parts: int
    throughput: float
    throughput_interval: tuple[float, float]
    gain: float  # in throughput, as a share of the current allocation's
    gain_interval: tuple[float, float]
    meeting: int | None  # parts on which the targets were met


@dataclass(frozen=True, repr=False)
class NetworkAdvice(Outcome, Document):
    current: Outcome
    stations: dict[str, StationFacts]
    confidence: HeldOut | None
    check: Check
    frontier: list[Outcome]
    targets: list[Target]
    minimise: str | None  # None where a budget was split
    interval: float | None
    plant: Plant
    replayed: Visits
    log: str
    columns: dict[str, str]
    notes: list[str]
    warnings: list[str]

    title = "Advice on a network"

    def to_dict(self) -> dict[str, Any]:
        """What `desalloc advise --json` prints."""
        return {
            "format": FORMAT,
            **{key: getattr(self, key) for key in ("allocation", "budget", "throughput", "lead_time", "wip", "loss")},
            **{"jobs": len(self.replayed), "resource": self.plant.resource, "targets": [*map(str, self.targets)]},
            "current": asdict(self.current),
            "stations": {name: asdict(facts) for name, facts in self.stations.items()},
            "confidence": self.confidence and asdict(self.confidence),
            "check": asdict(self.check),
            "frontier": [{"budget": row.budget, **asdict(row)} for row in self.frontier],
            **{key: getattr(self, key) for key in ("columns", "notes", "warnings")},
        }

    def write_scenario(self, path: str | PathLike[str], interval: float | None = None) -> tuple[Path]:
        """Write a scenario with the log's routing and durations. Returns its path."""
        from desalloc_gym.advice.network.scenario import write_network

        interval = self.interval if interval is None else interval
        figures = self.current.throughput, self.current.lead_time
        return (
            write_network(self.log, self.replayed, self.plant, self.current.allocation, figures, Path(path), interval),
        )

    def sections(self) -> list[Section]:
        clock, visits = Clock(self.replayed.dated), self.replayed
        what = f"{len(visits):,} jobs with {len(visits.start):,} visits to {counted(len(visits.stations), 'stations')}"
        full = "holds its server" if self.plant.blocks else "is lost"
        units = [[name, f"{units:,}", f"{self.current.allocation[name]:,}"] for name, units in self.allocation.items()]
        frontier = Table(
            [self.plant.resource, "allocation", "throughput", "lead time", "work in process"],
            [
                [
                    str(r.budget),
                    " ".join(map(str, r.allocation.values())),
                    clock.rate(r.throughput),
                    clock.time(r.lead_time),
                    figure(r.wip),
                ]
                for r in self.frontier
            ],
        )
        return [
            Section(
                lines=self._headline(clock),
                tables=[Table(["station", self.plant.resource, "current"], units)],
                tone="lead",
            ),
            warned(self.warnings),
            check_section(self.check, clock, ""),
            Section("How sure is it?", self._confidence(clock)),
            *[Section("The best at each budget", plots=self._frontier_plot, printed=False), Section(tables=[frontier])]
            * bool(self.frontier),
            Section("What the log shows", tables=[self._facts(clock)], plots=self._output_plot),
            reading(
                self.log,
                what,
                clock.length(visits.end.max()),
                self.columns,
                self.notes,
                f"A job that finds the next station full {full}.",
            ),
        ]

    def _headline(self, clock: Clock) -> list[str]:
        def result(own: Outcome) -> str:
            lost = f", and lose {percent(own.loss)} of the jobs" * (own.loss > 0)
            return (
                f"give {clock.rate(own.throughput)}, with {figure(own.wip)} jobs in process and a lead time of "
                f"{clock.length(own.lead_time)}{lost}"
            )

        units, now = (counted(own.budget, self.plant.resource) for own in (self, self.current))
        change = self.throughput / (self.current.throughput or 1.0) - 1
        targets = " and ".join(
            f"a throughput of {'at least' if t.sign > 0 else 'at most'} {clock.rate(t.value)}"
            if t.figure == "throughput"
            else str(t)
            for t in self.targets
        )
        least = "the least work in process" if self.minimise == "wip" else f"the fewest {self.plant.resource}"
        lead = (
            f"For {targets} with {least}, use {units} as below. They" if self.minimise else f"Split as below, {units}"
        )
        return [
            f"{lead} {result(self)}.",
            f"Today's {now} {result(self.current)}. The advice changes the throughput by {change:+z.1%}.",
        ]

    def _confidence(self, clock: Clock) -> list[str]:
        if (sure := self.confidence) is None:
            return ["The log is too short to say how sure the advice is."]
        (low, high), ends = sure.gain_interval, map(clock.rate, sure.throughput_interval)
        verdict = "a clear gain" if low > 0 else "clearly less" if high < 0 else "no clear difference"
        lines = [
            f"The first half of the jobs alone gave the advice {' '.join(map(str, sure.allocation))}. On the second "
            f"half that gave {clock.rate(sure.throughput)} (95% interval {' to '.join(ends)}).",
            f"Against today's allocation it changed the throughput by {sure.gain:+z.1%} "
            f"({low:+z.1%} to {high:+z.1%}): {verdict}.",
        ]
        if sure.meeting is not None:
            room = " To meet it more often, ask for a stricter one." * (sure.meeting < sure.parts)
            lines.append(f"The target was met on {sure.meeting} of that half's {sure.parts} parts.{room}")
        return lines

    def _facts(self, clock: Clock) -> Table:
        headings = ["station", "visits", "servers", "usual time", "stoppages", "working", "blocked", "goes on to"]
        rows = []
        for name, own in self.stations.items():
            stops = f"{percent(own.stoppages)}, of {clock.time(own.stoppage)}" if own.stoppages else "none"
            onward = listed(other + f" {share:.0%}" * (share < 1) for other, share in own.next.items())
            rows.append(
                [
                    name,
                    f"{own.visits:,}",
                    str(own.servers),
                    clock.time(own.usual),
                    stops,
                    f"{own.working:.0%}",
                    f"{own.blocked:.0%}",
                    onward,
                ]
            )
        return Table(headings, rows)

    def _frontier_plot(self) -> Iterator[Plot]:
        from desalloc_gym.advice.network import plots  # Matplotlib takes long to import

        return plots.frontier(self.frontier, self, self.current, self.targets, self.plant.resource, self.replayed.dated)

    def _output_plot(self) -> Iterator[Plot]:
        from desalloc_gym.advice.network import plots

        return plots.output(self.replayed, self.targets)
