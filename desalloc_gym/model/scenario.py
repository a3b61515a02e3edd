"""A whole task: the network, its traffic over time, and when the agent decides."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from desalloc_gym.model.distributions import Distribution
from desalloc_gym.model.features import features
from desalloc_gym.model.figures import Objective
from desalloc_gym.model.fingerprint import Fingerprinted, fingerprint
from desalloc_gym.model.layout import UNLIMITED, Layout, altered, with_capacities
from desalloc_gym.model.regime import Regime, Trace
from desalloc_gym.model.schedule import Schedule
from desalloc_gym.model.space import AllocationSpace
from desalloc_gym.model.span import Length, Span
from desalloc_gym.model.validation import lower_keys
from desalloc_gym.model.windows import SPLITS, Window, Windows
from desalloc_gym.util import limits
from desalloc_gym.util.errors import suggest


@dataclass(frozen=True, eq=False, repr=False)
class Scenario(Fingerprinted):
    """A task in full: its `name`, `layout`, `regimes`, `interval` and `horizon`. It never changes once loaded."""

    name: str
    layout: Layout
    schedule: Schedule
    interval: Span
    stated_horizon: Span | None  # None: to the end of the log
    source: str = "{}"  # in JSON, the arguments of `parse_scenario` that gave it
    windows: Windows | None = None  # where episodes are cut from a log
    public_logs: frozenset[str] = frozenset()  # the names of those that it replays
    goal: Mapping[str, Any] = field(default_factory=dict)  # what `optimize` asks by default; no episode depends on it

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {len(self.layout.stations)} stations, {self.layout.objective}>"

    def __hash__(self) -> int:
        return hash(self.layout)  # so that the traffic is hashed only where two scenarios have to be compared

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything but the name, including the contents of any log."""
        windows = [self.windows] if self.windows else []
        return fingerprint([self.layout.fingerprint, self.schedule, self.interval, self.horizon, *windows])

    @cached_property
    def portable_digits(self) -> int | None:
        """How many digits of its regimes are the same on every machine, if not all. A pool's last are SciPy's."""
        shifts = lower_keys(json.loads(self.source).get("tables", {})).get("shifts")
        return 7 if isinstance(shifts, dict) and "pool" in lower_keys(shifts) else None

    @cached_property
    def portable_fingerprint(self) -> str:
        """The same on every machine."""
        if not self.portable_digits:
            return self.fingerprint
        return fingerprint([self.layout.fingerprint, self.schedule, self.interval, self.horizon], self.portable_digits)

    @property
    def regimes(self) -> tuple[Regime, ...]:
        return self.schedule.regimes

    @cached_property
    def features(self) -> frozenset[str]:
        """All that a shortcut has to support in order to take this scenario."""
        return features(self.layout, *self.regimes)

    @property
    def traces(self) -> list[Trace]:
        """The logs that its sources replay."""
        return [arrivals for arrivals in self.regimes[0].arrivals if isinstance(arrivals, Trace)]

    @property
    def horizon(self) -> Span:
        if self.stated_horizon is not None:
            return self.stated_horizon
        last = max(float(trace.times[-1]) for trace in self.traces)
        if self.interval.unit != "time":
            return Span("time", last or 1.0)
        intervals = max(1, math.ceil(last / self.interval.amount))
        return Span("time", max(last, intervals * self.interval.amount))

    def window(self, seed: int) -> Window:
        """Where the episode with this seed lies."""
        return self.windows.window(seed, self.interval.amount, self.horizon.amount) if self.windows else Window()

    @cached_property
    def stretch(self) -> "Scenario":
        """With windows, the whole stretch of the split as one episode from time 0. Otherwise the scenario itself."""
        if not self.windows:
            return self
        (first, last), regime = self.windows.stretch, self.regimes[0]
        arrivals = tuple(gaps.cut(first, last) if isinstance(gaps, Trace) else gaps for gaps in regime.arrivals)
        schedule = Schedule((replace(regime, arrivals=arrivals),))
        return replace(self, schedule=schedule, stated_horizon=Span("time", last - first), windows=None)

    @cached_property
    def deterministic(self) -> bool:
        """Whether every seed gives the same inputs."""
        if (
            self.windows
            or self.schedule.seeded
            or any(station.schedule == "random" for station in self.layout.stations)
        ):
            return False
        for regime in self.regimes:
            logged = [isinstance(arrivals, Trace) and arrivals.stops is not None for arrivals in regime.arrivals]
            choices = [odds for odds, known in zip(regime.entry, logged, strict=True) if not known]
            if not all(isinstance(arrivals, Trace) and arrivals.firsts is not None for arrivals in regime.arrivals):
                choices += regime.routes
            drawn = [
                each for each in (*regime.arrivals, *regime.service, *regime.patience) if isinstance(each, Distribution)
            ]
            if any(regime.breakdowns) or any(max(odds) < 1 for odds in choices):
                return False
            if any(each.name != "deterministic" for each in drawn):
                return False
        return True

    @cached_property
    def job_rate(self) -> float:
        """The usual number of jobs per unit of time, roughly."""
        return float(np.mean([_job_rate(self.layout, regime) for regime in self.regimes])) or 1.0

    def duration(self, span: Span) -> float:
        """The time that a span usually takes."""
        return span.amount / {"time": 1.0, "departures": self.job_rate, "events": 2 * self.job_rate}[span.unit]

    def check_objective(self) -> None:
        layout, objective = self.layout, self.layout.objective
        weighed = layout.weights.view(np.float64).reshape(len(layout.stops), -1).any(axis=1)
        if objective is Objective.WAIT and layout.refusing:
            name = layout.stations[layout.stops[layout.refusing[0]].station].name
            raise ValueError(
                f'wait would be least with no slots, since {name} can turn jobs away; give it slots = "unlimited", '
                "or use service-level or cost"
            )
        if not objective.needs:
            return
        if not weighed.any():
            raise ValueError(f"{objective} needs {objective.needs}")
        fed = {layout.stops[target].job_class for source in layout.sources for target in source.targets}
        if self.traces and fed.isdisjoint(layout.stops[stop].job_class for stop in np.flatnonzero(weighed)):
            raise ValueError(f"{objective} needs {objective.needs}, and no source sends one; give the log's a mix")

    def check_windows(self) -> None:
        if not self.windows:
            return
        if {self.interval.unit, self.horizon.unit} != {"time"}:
            raise ValueError("a log is cut into windows by time, so the interval and the horizon must be in time")
        for split in SPLITS:
            if not replace(self.windows, split=split).count(self.horizon.amount):
                raise ValueError(f"a window of {self.horizon} is longer than the stretch {split}; shorten it")
        windows, length = self.windows, self.horizon.amount
        last_start = windows.stretch[0] + (windows.count(length) - 1) * length
        if windows.tiled and max(trace.times[-1] for trace in self.traces) <= last_start:
            raise ValueError(
                f"the log ends before the last window of windows.{windows.split} begins, which would be scored with no "
                "traffic; end that stretch earlier"
            )

    def check_length(self, span: Span, what: str) -> None:
        """Refuse to begin a run that would take hours. A log ends by itself, unless it is saturated."""
        endless = all(trace.saturated for trace in self.traces)
        if endless and (events := 2 * self.job_rate * self.duration(span)) > limits.SIMULATED_EVENTS:
            raise ValueError(
                f"{what} of {span} has about {events:.2g} events, and the limit is {limits.SIMULATED_EVENTS:.0e}; "
                "shorten it, or check the rates"
            )

    def same_system(self, other: "Scenario") -> bool:
        """Whether the two differ at most in their interval, their horizon and how a log is cut into episodes."""
        return (
            self.layout == other.layout
            and replace(self, interval=other.interval, stated_horizon=other.horizon, windows=other.windows) == other
        )

    def regime(self, regime: int | Regime) -> Regime:
        """The regime with this number, counted from 0."""
        if isinstance(regime, Regime):
            if _shape(regime) != _shape(self.regimes[0]):
                raise ValueError(f"the regime belongs to another network than {self.name}; give its number instead")
            return regime
        if isinstance(regime, bool) or not isinstance(regime, Integral) or not 0 <= regime < len(self.regimes):
            raise ValueError(f"regime must be a whole number from 0 to {len(self.regimes) - 1}, not {regime!r}")
        return self.regimes[regime]

    def held(self, regime: int | Regime = 0) -> "Scenario":
        """The same network under one regime that never changes.

        Args:
            regime: One of its regimes, or the number of one from 0.
        """
        return replace(self, schedule=Schedule((self.regime(regime),)))

    def with_trace(self, trace: Trace) -> "Scenario":
        """The same network with other jobs in place of those of its one log.

        Args:
            trace: Jobs that use only the network's links, such as `take` or `cut` gives of the log's own.
        """
        [own] = self.traces
        regimes = (replace(r, arrivals=tuple(trace if a is own else a for a in r.arrivals)) for r in self.regimes)
        return replace(self, schedule=replace(self.schedule, regimes=tuple(regimes)), source="{}")

    def allocating_population(self, maximum: int | None = None) -> "Scenario":
        """The same network, with the populations of its sources as the allocation and all else held at its start.

        Args:
            maximum: The most that a population may be. By default ten times the largest, and at least 100.
        """
        layout = self.layout
        closed = {number: source for number, source in enumerate(layout.sources) if source.population is not None}
        if not closed:
            raise ValueError(f"{self.name} has no population to vary; give a saturated source population = 10, say")
        if layout.resource == "population" and maximum is None:
            return self
        servers, slots = layout.capacities(layout.start)
        held = with_capacities(layout, servers, slots)
        stations = list(held.stations)
        for number, station in enumerate(stations):  # its cost is now that of a server
            own = sum(queue.slots for queue in layout.queues if queue.station == number)
            units = own if layout.resource == "slots" else layout.stations[number].servers
            stations[number] = replace(station, cost=station.cost * units / max(station.servers, 1))
        largest = max(source.population or 0 for source in closed.values())
        most = min(max(10 * largest, 100), limits.UNITS) if maximum is None else maximum
        names = tuple(source.name for source in closed.values())
        space = AllocationSpace(names, (1,) * len(names), (most,) * len(names))
        rules = {"shrink": "overflow", "move_cost": 0.0, "startup": 0.0, "jobs_per_unit": 1}
        control = {"resource": "population", "space": space, "entries": tuple(closed)}
        return replace(self, layout=altered(held, stations=tuple(stations), **control, **rules), source="{}")

    def with_options(
        self,
        *,
        interval: Length | None = None,
        horizon: Length | None = None,
        objective: str | None = None,
        split: str | None = None,
        lead_in: bool | float | str | None = None,
    ) -> "Scenario":
        """A copy with these in place of the file's.

        Args:
            interval: Between decisions, such as `"5min"` or `{"events": 166}`. A plain number is in the file's unit.
            horizon: Of an episode, in the same forms.
            objective: The name of one.
            split: With windows, the stretch of the log: `"train"`, `"validation"` or `"test"`.
            lead_in: With windows, the time before an episode's scored part, or whether to have the file's.
        """
        changes: dict[str, Any] = {}
        if interval is not None:
            changes["interval"] = Span.of_option("interval", interval, self.interval.unit)
        if horizon is not None:
            changes["stated_horizon"] = Span.of_option("horizon", horizon, self.horizon.unit)
        if objective is not None and (objective := str(objective).lower()) != self.layout.objective:
            if objective not in list(Objective):
                raise ValueError(f"there is no objective {objective!r}; {suggest(str(objective), map(str, Objective))}")
            changes["layout"] = replace(self.layout, objective=Objective(objective))
            replace(self, **changes).check_objective()
        if split is not None and not self.windows:
            raise ValueError(f"{self.name} has no splits; they need a log and a [windows] table")
        if self.windows and (windows := self.windows.with_options(split, lead_in)) != self.windows:
            changes["windows"] = windows
        elif not (self.windows or lead_in in (None, True, False)):
            raise ValueError(f"{self.name} has no lead-in; that needs a log and a [windows] table")
        scenario = replace(self, **changes) if changes else self
        scenario.check_windows()
        return scenario

    def for_evaluation(self) -> "Scenario":
        """With the test split, unless another was chosen."""
        return self.with_options(split="test") if self.windows and not self.windows.split else self


def _shape(regime: Regime) -> tuple[object, ...]:
    return [*map(len, regime.entry)], [*map(len, regime.routes)], len(regime.breakdowns)


def _job_rate(layout: Layout, regime: Regime) -> float:
    """Saturated sources count for the pace of a typical station or, with a log, of the slowest."""
    rate = math.fsum(1 / gaps.mean for gaps in regime.arrivals if gaps is not None)
    if any(source.saturated for source in layout.sources):
        population = max(source.population or 1 for source in layout.sources)
        servers = np.array([population if s.servers == UNLIMITED else max(s.servers, 1) for s in layout.stations])
        paces = [servers[at.station] / s.mean for at, s in zip(layout.stops, regime.service, strict=True) if s]
        for log in regime.arrivals:
            if isinstance(log, Trace) and log.saturated and log.durations is not None:
                stations = np.zeros(len(log.times), int) if log.stops is None else layout.stop_station[log.stops]
                paces.append(len(log.times) / (np.bincount(stations, log.durations, len(servers)) / servers).max())
        rate += float(np.median(paces))
    return rate
