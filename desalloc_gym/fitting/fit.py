"""From a log to the scenario that a question is asked of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from desalloc_gym.evaluator.replay import FEWEST_JOBS, is_batch
from desalloc_gym.fitting.counts import from_counts
from desalloc_gym.fitting.jobs import from_jobs
from desalloc_gym.fitting.system import UNKNOWN, Findings, Given, System, Tables, per_station
from desalloc_gym.fitting.visits import from_visits
from desalloc_gym.logs import Counts, Log
from desalloc_gym.model import Allocation, Scenario, parse_scenario
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.reader.schema import FORMAT
from desalloc_gym.report import Clock, listed
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names
from desalloc_gym.util.tables import Floats, Integers
from desalloc_gym.util.times import WEEKDAYS

ROUND_TIMES = (1, 2, 5, 10, 30, 60, 120, 300, 900, 1800, 3600, 7200, 14_400, 43_200, 86_400, 604_800, 2_419_200)  # s


@dataclass(frozen=True, eq=False)
class Fitted:
    """A log's system, with what the user says of it. Arrays are by station."""

    system: System
    given: Given
    findings: Findings
    name: str
    servers: Integers  # in jobs at once, and `UNKNOWN` where they are sized and today's are not known
    slots: Integers
    sized: Integers  # the stations that take units; none where the cards of a closed line do
    current: Allocation | None  # today's allocation, if it was given or the log shows it

    @cached_property
    def scenario(self) -> Scenario:
        """It replays the log's jobs, and starts from today's allocation if that is known."""
        return parse_scenario(self.tables(), origin=self.name)

    @cached_property
    def work(self) -> tuple[Floats, Floats]:
        """The visits to each station, and the sum of their durations."""
        trace, count = self.system.trace, len(self.servers)
        assert trace.stops is not None and trace.durations is not None
        work = trace.durations if trace.counts is None else trace.durations * trace.counts
        return np.bincount(trace.stops, trace.counts, count).astype(float), np.bincount(
            trace.stops, work, count
        ).astype(float)

    @property
    def span(self) -> float:
        """The time that the log covers."""
        trace = self.system.trace
        if trace.saturated:
            return len(trace.times) / self.system.logged["throughput"]
        return float(trace.times[-1] + trace.width)

    def tables(
        self, start: Allocation | None = None, most: Allocation | None = None, least: Allocation | int = 0
    ) -> Tables:
        """The scenario, with these starting units and bounds in place of the usual ones."""
        system, given, (visits, work), per_unit = self.system, self.given, self.work, self.given.jobs_per_unit
        stations: Tables = {}
        for name, servers, slots in zip(system.names, self.servers.tolist(), self.slots.tolist(), strict=True):
            held = {"servers": servers, "slots": slots}
            stations[name] = {key: "unlimited" if units == UNLIMITED else units for key, units in held.items()}
            stations[name] |= {"when_full": given.when_full or "block"} if system.trace.firsts is not None else {}
            stations[name] |= {"patience": system.patience[name]} if name in system.patience and slots else {}
            stations[name] |= {"within": given.within - system.lead} if given.within is not None else {}
        source: Tables = {"log": system.trace} | ({"arrivals": "saturated"} if system.trace.saturated else {})

        closed = given.resource == "population"
        owners = {"cards": source} if closed else {system.names[n]: stations[system.names[n]] for n in self.sized}
        queues = (self.slots > 0)[self.sized] | (system.trace.firsts is not None)  # whose jobs would wait for ever
        needed = 1 if closed else queues * (given.resource == "servers" and not given.timetable)
        low = per_station(given.minimum, given.spell("minimum"), Names("station", owners), 0)
        low, ceiling = np.maximum(np.maximum(low, needed), least), limits.UNITS // per_unit
        load, jobs = work / (self.span or np.inf), np.array([len(system.trace.times)]) if closed else visits[self.sized]
        if start is None and (start := self.current) is None:
            load = load.sum(keepdims=True) if closed else load[self.sized] * (given.resource == "servers")
            start = np.ceil((load + np.sqrt(load)) / per_unit).astype(np.int64)
        start = np.clip(start, low, ceiling)
        most = np.clip(np.maximum(3 * jobs + 10**5 // len(owners), 3 * start) if most is None else most, start, ceiling)
        for owner, numbers in zip(owners.values(), np.array([start, low, most], np.int64).T.tolist(), strict=True):
            owner |= dict(zip((given.resource, "minimum", "maximum"), numbers, strict=True))

        control: Tables = {"resource": given.resource, "objective": self.objective, "maximum": int(most.max())}
        control |= {"stations": list(owners)} if len(owners) < len(stations) and not closed else {}
        control["interval"] = {"time": given.interval or self._interval}
        stated = {"startup": given.startup, "move_cost": given.move_cost, "jobs_per_unit": per_unit * (per_unit > 1)}
        tables = {"format": FORMAT, "name": self.name, "control": control | {key: n for key, n in stated.items() if n}}
        if system.origin is not None or given.timetable:
            day, minutes = divmod(int(system.calendar // 60), 24 * 60)
            tables["calendar"] = {"start": f"{WEEKDAYS[day].title()} {minutes // 60:02}:{minutes % 60:02}"}
        return tables | {"sources": {"cards" if closed else "log": source}, "stations": stations}

    @property
    def objective(self) -> str:
        """What a budget is split for."""
        system, slots = self.system, np.where(self.given.resource == "slots", 0, self.slots)
        if system.trace.saturated:
            return "throughput"
        if self.given.within is not None:
            return "service-level"
        if system.trace.firsts is not None:  # a buffer that blocks loses no job
            entries = np.unique(system.trace.stops[system.trace.firsts[:-1]])  # type: ignore[index]
            loses = (self.slots[entries] < UNLIMITED).any() or self.given.when_full == "lose"
            return "loss" if loses or system.patience else "wait"
        return "loss" if (slots < UNLIMITED).any() or system.patience else "wait"

    @property
    def _interval(self) -> float:
        longest = self.span / np.clip(self.system.jobs / (20 * max(len(self.sized), 1)), 4, 200)
        return (round_lengths(self.span / 1000, longest, self.system.origin is not None) or [1.0])[-1]


def fit(log: Log | Counts, given: Given, name: str) -> Fitted:
    """Make a scenario of a log.

    Args:
        log: As `read_log` gives it.
        given: What the user says of the system, which overrules what the log shows.
        name: The scenario's.
    """
    if len(log.stations) > limits.STATIONS:
        raise ValueError(
            f"column {log.columns['station']!r} names {len(log.stations):,} stations, and the limit is "
            f"{limits.STATIONS:,}; check that it is the column of stations"
        )
    findings, spell = Findings(Clock(log.origin is not None), [*log.notes], [*log.assumptions]), given.spell
    if isinstance(log, Log) and log.job is not None:
        system = from_visits(log, given, findings)
    elif given.saturated or given.when_full == "block":
        option = (
            "a population" if given.resource == "population" else spell("saturated" if given.saturated else "when_full")
        )
        raise ValueError(f"{option} needs a log in which jobs have several visits; name its ids with {spell('job')}")
    else:
        system = from_counts(log, given, findings) if isinstance(log, Counts) else from_jobs(log, given, findings)

    count, trace = len(system.names) - system.delays, system.trace
    if is_batch(trace):
        findings.add("the log's jobs are one batch, and no more come", len(trace.times) >= FEWEST_JOBS)
    everyone, sized = Names("station", system.names[:count]), np.arange(count)
    servers, slots = system.servers.copy(), system.slots.copy()
    if given.resource == "population":
        return _closed(system, given, findings, name)
    if given.resource == "slots":
        if trace.firsts is not None:  # work that is always ready would only fill its slots, and no job needs a limit
            entries = np.isin(sized, trace.stops[trace.firsts[:-1]])  # type: ignore[index]
            sized = sized[~(entries & (trace.saturated | (slots[:count] == UNLIMITED)))]
        if not len(sized):
            raise ValueError("jobs begin at every station, so there is no buffer between stations to size")
        servers[servers == UNKNOWN] = 1
        if given.servers is not None:
            servers[:count] = per_station(given.servers, spell("servers"), everyone, servers[:count])
        if not servers.all():
            raise ValueError(f"{spell('servers')} must be at least 1 at every station")
    else:
        slots[:count] = _slots(system, given, findings)[:count]
        if given.slots is not None:
            slots[:count] = per_station(given.slots, spell("slots"), everyone, slots[:count], unlimited=True)

    held = servers if given.resource == "servers" else slots
    if given.current is None:
        if system.varies and given.resource == "servers":
            held[sized] = UNKNOWN
        elif (held[sized] != UNKNOWN).all() and (held[sized] != UNLIMITED).all():
            seen = listed(f"{system.names[number]} " * (count > 1) + f"{held[number]}" for number in sized)
            findings.notes.append(f"Today's {given.resource} are taken as those that the log shows in use: {seen}.")
    elif "=" in str(given.current) or hasattr(given.current, "items"):  # it may name a station that is not sized
        unsized = [None if number in sized else 0 for number in range(count)]
        held[sized] = given.jobs_per_unit * per_station(given.current, spell("current"), everyone, unsized)[sized]
    else:
        names = Names("station", (system.names[number] for number in sized))
        held[sized] = given.jobs_per_unit * per_station(given.current, spell("current"), names, None)
    known = not np.isin(held[sized], (UNKNOWN, UNLIMITED)).any()
    return Fitted(
        system, given, findings, name, servers, slots, sized, -(-held[sized] // given.jobs_per_unit) if known else None
    )


def round_lengths(shortest: float, longest: float, dated: bool) -> list[float]:
    """The round lengths of time between two."""
    decimal = [float(f"{digit}e{power}") for power in range(-9, 13) for digit in (1, 2, 5)]
    lengths = [*(length for length in decimal if length < 1), *ROUND_TIMES] if dated else decimal
    return [float(length) for length in lengths if shortest <= length <= longest]


def _closed(system: System, given: Given, findings: Findings, name: str) -> Fitted:
    """A line in which a job enters as another leaves (CONWIP), and the number of its cards is what is sized."""
    count, spell = len(system.names) - system.delays, given.spell
    everyone, servers, slots = Names("station", system.names[:count]), system.servers.copy(), system.slots.copy()
    slots[:count] = per_station(
        "unlimited" if given.slots is None else given.slots, spell("slots"), everyone, np.inf, unlimited=True
    )
    servers[:count] = (
        servers[:count]
        if given.servers is None
        else per_station(given.servers, spell("servers"), everyone, servers[:count])
    )
    today = system.population if given.current is None else given.current
    if system.population is None and given.slots is None:
        findings.assumptions.append("the cards alone limit the line, and its buffers no longer do")
    current = None if today is None else per_station(today, spell("current"), Names("source", ["cards"]), None)
    return Fitted(system, given, findings, name, servers, slots, np.zeros(0, np.int64), current)


def _slots(system: System, given: Given, findings: Findings) -> Integers:
    """The waiting places beside servers that are sized: the log's, unless the question would then be empty."""
    waiting, slots = given.about_waiting, system.slots
    if given.slots is not None or system.trace.firsts is not None:
        return np.where(slots == UNKNOWN, UNLIMITED * waiting, slots)
    if waiting and "loss" not in given.figures and (slots == 0).any():
        findings.assumptions.append("a job that finds every server busy waits, though none does today")
        return np.where(slots <= 0, UNLIMITED, slots)
    if given.figures == {"loss"} and not waiting and not system.patience and (slots == UNLIMITED).any():
        findings.assumptions.append("a job that finds every server busy is lost, though today it waits")
        return np.where((slots == UNKNOWN) | (slots == UNLIMITED), 0, slots)
    queues = waiting or ((slots == UNLIMITED).any() and not (slots == 0).any())
    return np.where(slots == UNKNOWN, UNLIMITED * queues, slots)
