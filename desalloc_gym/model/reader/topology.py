"""Finding the stops (pairs of a station and a class) that jobs can reach, and the routing between them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from desalloc_gym.model.layout import DEPART
from desalloc_gym.model.reader.schema import ClassTable, StationTable, StopTable
from desalloc_gym.model.reader.traces import log_keys
from desalloc_gym.model.reader.traffic import ANY_CLASS, NameIndex, Place, Traffic
from desalloc_gym.model.regime import Odds, Regime, Trace, total
from desalloc_gym.util import limits
from desalloc_gym.util.errors import FieldError


class Topology:
    """The links of a network, which are those that any of its regimes states.

    `traces` hold the jobs of the sources that replay a log, with stations or classes in place of stops.
    """

    def __init__(self, index: NameIndex, regimes: Sequence[Traffic], traces: dict[int, Trace]) -> None:
        self.index, self.last = index, regimes[-1]  # which has every patience and staffing that an earlier one has
        regimes = list({traffic.network: traffic for traffic in regimes}.values())
        self._stated: dict[tuple[int, ...], dict[str, Any]] = {}  # by `network`
        document = index.document
        self.stations = [_with_defaults(table, document.defaults) for table in document.stations.values()]
        self.classes = list(document.classes.values())
        _check_pairs(sum(len(table.path or ()) for table in self.classes))
        self.own = {
            Place(station, index.classes.find(name, "classes")): own
            for station, table in enumerate(self.stations)
            for name, own in table.classes.items()
        }
        self.paths: list[list[Place]] = []
        self._class_first: list[dict[Place, float]] = []
        for name, table in document.classes.items():
            self._read_class(table, f"classes.{name}")
        self._after = {
            place: following
            for job_class, path in enumerate(self.paths)
            if self.classes[job_class].visit == "all"
            for place, following in pairwise(path)
        }
        labelled = {s: (trace, self._first_places(s)) for s, trace in traces.items() if trace.stops is not None}
        self._logged = {source: _shares(*labels) for source, labels in labelled.items()}
        self._own_routes = {source for source, trace in traces.items() if trace.firsts is not None}
        self._logged_links = _links([traces[source] for source in sorted(self._own_routes)], len(self.stations))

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
        self._check_service(regimes)

    def regime(self, traffic: Traffic) -> Regime:
        if (network := traffic.network) not in self._stated:
            self._stated[network] = {
                "entry": tuple(
                    _odds(self._entry(traffic, s), targets) for s, targets in enumerate(self.source_targets)
                ),
                "service": tuple(traffic.distribution_at(place) for place in self.places),
                "routes": tuple(_odds(self._chances(traffic, place), self.targets[place]) for place in self.places),
                "shares": tuple(self.class_table(place).share for place in self.places),
                "breakdowns": tuple(traffic.breakdowns.get(station) for station in range(len(self.stations))),
                "patience": tuple(map(traffic.patience_at, self.places)) if self.last.patience else (),
            }
        staffed = self.stations if self.last.servers else ()
        return Regime(
            arrivals=tuple(self.traces.get(s) or traffic.arrivals.get(s) for s in range(len(self.source_targets))),
            servers=tuple(traffic.servers.get(number, table.servers) for number, table in enumerate(staffed)),
            **self._stated[network],
        )

    def class_table(self, place: Place) -> StopTable:
        return self.own.get(Place(*place[:2])) or _NO_CLASS_TABLE

    def _read_class(self, table: ClassTable, where: str) -> None:
        if (table.path is None) == (table.next is None):
            raise FieldError(where, "give either path or next")
        job_class = len(self.paths)
        path = self.index.path(job_class)
        if table.visit == "first-free" and any(place.visit for place in path):
            raise FieldError(f"{where}.path", "names a station twice, and a first-free class tries each only once")
        if table.visit == "first-free" and not path:
            raise FieldError(f"{where}.visit", "first-free needs a path")
        if len(table.reward) != 1 and (table.visit == "all" or len(table.reward) != len(path)):
            wanted = (
                "one number" if table.visit == "all" else f"one number, or {len(path)}: one per station of the path"
            )
            raise FieldError(f"{where}.reward", f"must be {wanted}")
        self.paths.append(path)
        first = {} if path else self.index.routing(table.next or {}, f"{where}.next", may_leave=False)
        self._class_first.append({path[0]: 1.0} if path else {Place(s, job_class): p for s, p in first.items()})

    def _first_places(self, source: int) -> list[Place]:
        """Where the jobs of a log enter, by the number of the station or the class that it names."""
        name = self.index.sources.names[source]
        if "class" not in log_keys(self.index.document.sources[name]):
            return [Place(station) for station in range(len(self.stations))]
        if any(len(first) > 1 for first in self._class_first):
            raise FieldError(f"sources.{name}.log.class", "needs each class to begin at one station")
        return [place for first in self._class_first for place in first]

    def _entry(self, traffic: Traffic, source: int) -> dict[Place, float]:
        if source in traffic.mix:
            return {
                place: weight * chance
                for job_class, weight in traffic.mix[source].items()
                for place, chance in self._class_first[job_class].items()
            }
        return self._logged.get(source) or {Place(station): p for station, p in traffic.first[source].items()}

    def _onward(self, traffic: Traffic, place: Place) -> dict[Place, float]:
        """Where the file sends a job that has no route of its own."""
        job_class = place.job_class
        if job_class != ANY_CLASS and self.paths[job_class]:
            return {self._after.get(place, Place(DEPART, job_class)): 1.0}
        return {Place(station, job_class): chance for station, chance in traffic.routing_at(place).items()}

    def _chances(self, traffic: Traffic, place: Place) -> dict[Place, float]:
        """The same or, where only jobs with their own routes come, the shares of those."""
        logged = place in self._logged_links and place not in self._reachable
        return self._logged_links[place] if logged else self._onward(traffic, place)

    def _explore(self, regimes: Sequence[Traffic]) -> dict[Place, list[Place]]:
        targets: dict[Place, list[Place]] = {}

        def visit(places: list[Place]) -> None:
            while places:
                place = places.pop()
                if place[0] >= 0 and place not in targets:
                    targets[place] = sorted({to for traffic in regimes for to in self._onward(traffic, place)})
                    places += targets[place]
                    _check_pairs(len(targets))

        visit([p for s, places in enumerate(self.source_targets) if s not in self._own_routes for p in places])
        visit([place for path in self.paths for place in path])
        self._reachable = set(targets)  # by jobs that the file routes
        for place, onward in self._logged_links.items():
            targets[place] = sorted({*targets.get(place, ()), *onward})
        # A class's own queue or a station gets a stop even if no job reaches it, so that it stays in the allocation.
        visit([p for p, own in self.own.items() if own.slots is not None and not self.index.visits(p)])
        reached = {place.station for place in targets}
        visit([Place(station) for station in range(len(self.stations)) if station not in reached])
        return targets

    def keys_without_effect(self) -> Iterator[str]:
        """Keys that are legal but have no effect, each with the reason."""
        places = (place for place in self.places if place in self._reachable or place not in self._logged_links)
        routed = {station for station, job_class, _ in places if job_class == ANY_CLASS or not self.paths[job_class]}
        for station, (name, table) in enumerate(self.index.document.stations.items()):
            if table.next and station not in routed:
                yield f"stations.{name}.next has no effect: every job here follows its class's path or its own route"
            for job_class, own in table.classes.items():
                for key, schedule in (("priority", "priority"), ("share", "random")):
                    if key in own.model_fields_set and self.stations[station].schedule != schedule:
                        yield f'stations.{name}.classes.{job_class}.{key} has no effect without schedule = "{schedule}"'

    def _check_service(self, regimes: Sequence[Traffic]) -> None:
        brought = {source for source, trace in self.traces.items() if trace.durations is not None}
        drawn = {place for s, places in enumerate(self.source_targets) if s not in brought for place in places}
        fed = {place.job_class for place in drawn}  # a job that overflows takes the duration from its log along
        drawn |= {to for p in self._reachable for traffic in regimes for to in self._onward(traffic, p) if to[0] >= 0}
        drawn |= {
            place
            for job_class, path in enumerate(self.paths)
            for place in path[1:]
            if job_class in fed or not brought or self.classes[job_class].visit == "all"
        }
        for place in sorted(drawn):
            if regimes[0].distribution_at(place) is None:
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
    labels = trace.stops if trace.firsts is None else trace.stops[trace.firsts[:-1]]
    labels = labels[trace.rows(*trace.training)] if trace.training else labels
    counts = np.bincount(labels, minlength=len(places)).tolist()
    return {place: n / len(labels) for place, n in zip(places, counts, strict=True) if n or trace.training}


def _links(traces: list[Trace], stations: int) -> dict[Place, dict[Place, float]]:
    """How many of the visits to each station go on to each other, or depart.

    With windows only those of training are counted, and a link that they never take has next to no weight.
    """
    links: dict[Place, dict[Place, float]] = defaultdict(lambda: defaultdict(float))
    for trace in traces:
        assert trace.stops is not None and trace.firsts is not None
        onward = np.roll(trace.stops, -1)
        onward[trace.firsts[1:] - 1] = DEPART
        codes = trace.stops * (stations + 1) + onward - DEPART
        known = codes[trace.visits(trace.rows(*trace.training))] if trace.training else codes
        counts = dict(zip(*(each.tolist() for each in np.unique(known, return_counts=True)), strict=True))
        for code in np.unique(codes).tolist() if trace.training else counts:
            origin, target = divmod(code, stations + 1)
            links[Place(origin)][Place(target + DEPART)] += counts.get(code, 1e-6)
    return dict(links)


def _odds(chances: dict[Place, float], targets: list[Place]) -> Odds:
    whole = total(chances.values())
    return tuple(chances.get(target, 0.0) / whole for target in targets)
