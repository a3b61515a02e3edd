"""Finding the stops (pairs of a station and a class) that jobs can reach, and the routing between them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from desalloc_gym.model.layout import DEPART
from desalloc_gym.model.reader.schema import ClassTable, StationTable, StopTable
from desalloc_gym.model.reader.traces import log_keys
from desalloc_gym.model.reader.traffic import ANY_CLASS, NameIndex, Place, Routing, Traffic
from desalloc_gym.model.regime import Odds, Regime, Trace, total
from desalloc_gym.util import limits
from desalloc_gym.util.errors import FieldError


class Topology:
    """The links of a network, which are those that any of its regimes states.

    `traces` hold the jobs of the sources that replay a log, with stations or classes in place of stops.
    """

    def __init__(self, index: NameIndex, regimes: Sequence[Traffic], traces: dict[int, Trace]) -> None:
        self.index = index
        document = index.document
        self.stations = [_with_defaults(table, document.defaults) for table in document.stations.values()]
        self.classes = list(document.classes.values())
        _check_pairs(sum(len(table.path or ()) for table in self.classes))
        self.own = {
            (station, index.classes.find(name, "classes")): own
            for station, table in enumerate(self.stations)
            for name, own in table.classes.items()
        }
        self.paths: list[list[int]] = []
        self._class_first: list[Routing] = []
        for name, table in document.classes.items():
            self._read_class(table, f"classes.{name}")
        self._after = {
            (station, job_class): following
            for job_class, path in enumerate(self.paths)
            if self.classes[job_class].visit == "all"
            for station, following in pairwise(path)
        }
        labelled = {s: (trace, self._first_places(s)) for s, trace in traces.items() if trace.stops is not None}
        self._logged = {source: _shares(*labels) for source, labels in labelled.items()}

        self.source_targets = [
            sorted({place for traffic in regimes for place in self._entry(traffic, source)})
            for source in range(len(document.sources))
        ]
        self.targets = self._explore(regimes)
        self.places = sorted(self.targets)
        self.stop_of = {place: stop for stop, place in enumerate(self.places)}
        self.traces = traces | {
            source: replace(trace, stops=np.array([self.stop_of.get(place, -1) for place in places])[trace.stops])
            for source, (trace, places) in labelled.items()
        }
        self.last = regimes[-1]  # which has every patience and staffing that an earlier one has
        self._check_service(regimes[0])

    def regime(self, traffic: Traffic) -> Regime:
        return Regime(
            arrivals=tuple(self.traces.get(s) or traffic.arrivals.get(s) for s in range(len(self.source_targets))),
            entry=tuple(_odds(self._entry(traffic, s), targets) for s, targets in enumerate(self.source_targets)),
            service=tuple(traffic.distribution_at(place) for place in self.places),
            routes=tuple(_odds(self._onward(traffic, place), self.targets[place]) for place in self.places),
            shares=tuple(self.own[place].share if place in self.own else 1.0 for place in self.places),
            breakdowns=tuple(traffic.breakdowns.get(station) for station in range(len(self.stations))),
            patience=tuple(map(traffic.patience_at, self.places)) if self.last.patience else (),
            servers=tuple(traffic.servers.get(i, s.servers) for i, s in enumerate(self.stations) if self.last.servers),
        )

    def class_table(self, place: Place) -> StopTable:
        return self.own.get(place) or _NO_CLASS_TABLE

    def _read_class(self, table: ClassTable, where: str) -> None:
        if (table.path is None) == (table.next is None):
            raise FieldError(where, "give either path or next")
        path = [self.index.stations.find(name, f"{where}.path") for name in table.path or ()]
        if len(set(path)) < len(path):
            raise FieldError(f"{where}.path", "names a station twice; use next for routes with loops")
        if table.visit == "first-free" and not path:
            raise FieldError(f"{where}.visit", "first-free needs a path")
        if len(table.reward) != 1 and (table.visit == "all" or len(table.reward) != len(path)):
            wanted = (
                "one number" if table.visit == "all" else f"one number, or {len(path)}: one per station of the path"
            )
            raise FieldError(f"{where}.reward", f"must be {wanted}")
        self.paths.append(path)
        self._class_first.append(
            {path[0]: 1.0} if path else self.index.routing(table.next or {}, f"{where}.next", may_leave=False)
        )

    def _first_places(self, source: int) -> list[Place]:
        """Where the jobs of a log enter, by the number of the station or the class that it names."""
        name = self.index.sources.names[source]
        if "class" not in log_keys(self.index.document.sources[name]):
            return [(station, ANY_CLASS) for station in range(len(self.stations))]
        if any(len(first) > 1 for first in self._class_first):
            raise FieldError(f"sources.{name}.log.class", "needs each class to begin at one station")
        return [(*first, job_class) for job_class, first in enumerate(self._class_first)]  # type: ignore[misc]

    def _entry(self, traffic: Traffic, source: int) -> dict[Place, float]:
        if source in traffic.mix:
            return {
                (station, job_class): weight * chance
                for job_class, weight in traffic.mix[source].items()
                for station, chance in self._class_first[job_class].items()
            }
        return self._logged.get(source) or {(station, ANY_CLASS): p for station, p in traffic.first[source].items()}

    def _onward(self, traffic: Traffic, place: Place) -> dict[Place, float]:
        job_class = place[1]
        if job_class != ANY_CLASS and self.paths[job_class]:
            return {(self._after.get(place, DEPART), job_class): 1.0}
        return {(station, job_class): chance for station, chance in traffic.routing_at(place).items()}

    def _explore(self, regimes: Sequence[Traffic]) -> dict[Place, list[Place]]:
        targets: dict[Place, list[Place]] = {}

        def visit(places: list[Place]) -> None:
            while places:
                place = places.pop()
                if place[0] >= 0 and place not in targets:
                    targets[place] = sorted({to for traffic in regimes for to in self._onward(traffic, place)})
                    places += targets[place]
                    _check_pairs(len(targets))

        visit([place for places in self.source_targets for place in places])
        visit([(station, job_class) for job_class, path in enumerate(self.paths) for station in path])
        self._reachable = set(targets)
        # A class's own queue or a station gets a stop even if no job reaches it, so that it stays in the allocation.
        visit([place for place, own in self.own.items() if own.slots is not None])
        reached = {station for station, _ in targets}
        visit([(station, ANY_CLASS) for station in range(len(self.stations)) if station not in reached])
        return targets

    def keys_without_effect(self) -> Iterator[str]:
        """Keys that are legal but have no effect, each with the reason."""
        routed = {station for station, job_class in self.places if job_class == ANY_CLASS or not self.paths[job_class]}
        for station, (name, table) in enumerate(self.index.document.stations.items()):
            if table.next and station not in routed:
                yield f"stations.{name}.next has no effect: every job here follows its class's path"
            for job_class, own in table.classes.items():
                for key, schedule in (("priority", "priority"), ("share", "random")):
                    if key in own.model_fields_set and self.stations[station].schedule != schedule:
                        yield f'stations.{name}.classes.{job_class}.{key} has no effect without schedule = "{schedule}"'

    def _check_service(self, traffic: Traffic) -> None:
        brought = {source for source, trace in self.traces.items() if trace.durations is not None}
        drawn = {place for s, places in enumerate(self.source_targets) if s not in brought for place in places}
        fed = {job_class for _, job_class in drawn}  # a job that overflows takes the duration from its log along
        drawn |= {target for place in self._reachable for target in self.targets[place] if target[0] >= 0}
        drawn |= {
            (station, job_class)
            for job_class, path in enumerate(self.paths)
            for station in path[1:]
            if job_class in fed or not brought or self.classes[job_class].visit == "all"
        }
        for place in sorted(drawn):
            if traffic.distribution_at(place) is None:
                where = f"stations.{self.index.stations.names[place[0]]}.service"
                raise FieldError(where, 'is missing; give a distribution, such as { law = "exponential", rate = 1.0 }')


_NO_CLASS_TABLE = StopTable.model_construct()


def _check_pairs(count: int) -> None:
    if count > limits.STOPS:
        remedy = "with the variable DESALLOC_LARGE=1 it is a million, which take about a minute to load"
        raise FieldError("classes", f"the limit is {limits.STOPS:,} pairs of a station and a class; {remedy}")


def _with_defaults(table: StationTable, defaults: StationTable) -> StationTable:
    left_out = defaults.model_fields_set - table.model_fields_set
    return table.model_copy(update={key: getattr(defaults, key) for key in left_out})


def _shares(trace: Trace, places: list[Place]) -> dict[Place, float]:
    """With windows every place is a target, so that the layout does not show where later jobs will go."""
    assert trace.stops is not None
    labels = trace.stops[trace.rows(*trace.training)] if trace.training else trace.stops
    counts = np.bincount(labels, minlength=len(places)).tolist()
    return {place: n / len(labels) for place, n in zip(places, counts, strict=True) if n or trace.training}


def _odds(chances: dict[Place, float], targets: list[Place]) -> Odds:
    whole = total(chances.values())
    return tuple(chances.get(target, 0.0) / whole for target in targets)
