"""The distributions and routing that a file states, with its names resolved, as they stand after each change."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from desalloc_gym.model.distributions import Distribution, Modulated, parse_distribution
from desalloc_gym.model.layout import DEPART, SCRAP
from desalloc_gym.model.quantiles import Quantiles, is_scipy, tabulate
from desalloc_gym.model.reader.schema import (
    Document,
    Overrides,
    PatienceChange,
    SourceChange,
    StationChange,
    StationTable,
    StopChange,
)
from desalloc_gym.model.regime import Breakdowns
from desalloc_gym.util.errors import FieldError, Names

ANY_CLASS = -1
ANY_STATION = -9
Routing = dict[int, float]  # probabilities by station, DEPART and SCRAP


_SOURCE_TABLES = {"arrivals": "arrivals", "next": "first", "mix": "mix"}  # the field of `Traffic` that each key sets


class Place(NamedTuple):
    """A stop, before the stops are numbered."""

    station: int  # or DEPART or SCRAP
    job_class: int = ANY_CLASS
    visit: int = 0  # as a stop's. In a table of `Traffic`, 0 stands for every visit


class NameIndex:
    """The names that a file defines, by which its routing tables and mixes are resolved."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.stations = Names("station", document.stations)
        self.sources = Names("source", document.sources)
        self.classes = Names("class", document.classes)
        self._scraps = "scrap" not in map(str.lower, document.stations)  # or else the word names that station
        self._tabulated: dict[int, Quantiles] = {}  # by the id of a SciPy object, which many stations may share
        self._paths: dict[int, dict[int, list[Place]]] = {}  # by class and station

    def distribution(self, given: Any, where: str, previous: Distribution | None) -> Distribution:
        if not is_scipy(given):
            return parse_distribution(given, where, None if isinstance(previous, Quantiles) else previous)
        if id(given) not in self._tabulated:
            self._tabulated[id(given)] = tabulate(given, where)
        return self._tabulated[id(given)]

    def path(self, job_class: int) -> list[Place]:
        """Empty for a class that is routed by chance."""
        name = self.classes.names[job_class]
        path = [self.stations.find(each, f"classes.{name}.path") for each in self.document.classes[name].path or ()]
        counts, seen = Counter(path), Counter[int]()
        places = []
        for station in path:
            seen[station] += 1
            places.append(Place(station, job_class, seen[station] if counts[station] > 1 else 0))
        return places

    def visits(self, place: Place) -> list[Place]:
        """Those of the class's path to the station."""
        if place.job_class == ANY_CLASS:
            return []
        if place.job_class not in self._paths:
            self._paths[place.job_class] = defaultdict(list)
            for visit in self.path(place.job_class):
                self._paths[place.job_class][visit.station].append(visit)
        return self._paths[place.job_class][place.station]

    def routing(self, table: dict[str, float], where: str, *, may_leave: bool) -> Routing:
        routing: Routing = {}
        for name, chance in table.items():
            target = (
                SCRAP if may_leave and self._scraps and name.lower() == "scrap" else self.stations.find(name, where)
            )
            routing[target] = routing.get(target, 0.0) + chance
        total = math.fsum(routing.values())
        if total > 1 + 1e-6 or (total < 1 - 1e-6 and not may_leave):
            wanted = "at most 1" if may_leave else "1"
            raise FieldError(where, f"the probabilities sum to {total:.7g}; they must sum to {wanted}")
        if total < 1 - 1e-6:
            routing[DEPART] = 1 - total
        return routing

    def mix(self, table: dict[str, float], where: str) -> dict[int, float]:
        total = math.fsum(table.values())
        if total == 0:
            raise FieldError(where, "needs a class with a positive weight")
        mix: dict[int, float] = {}
        for name, weight in table.items():
            job_class = self.classes.find(name, where)
            mix[job_class] = mix.get(job_class, 0.0) + weight / total
        return mix


@dataclass(frozen=True)
class Traffic:
    """One regime, by station and class. `Topology.regime` restates it by stop."""

    arrivals: dict[int, Distribution] = field(default_factory=dict)  # by source
    first: dict[int, Routing] = field(default_factory=dict)  # by source that has `next`
    mix: dict[int, dict[int, float]] = field(default_factory=dict)  # by source that has `mix`
    service: dict[Place, Distribution] = field(default_factory=dict)
    onward: dict[Place, Routing] = field(default_factory=dict)
    breakdowns: dict[int, Breakdowns] = field(default_factory=dict)  # by station
    patience: dict[Place, Distribution] = field(default_factory=dict)  # a class's own is at ANY_STATION
    servers: dict[int, int] = field(default_factory=dict)  # by station, once a change has set them

    @classmethod
    def at_start(cls, index: NameIndex) -> "Traffic":
        traffic = cls()
        for source, (name, table) in enumerate(index.document.sources.items()):
            where = f"sources.{name}"
            if (table.arrivals is None) == (table.log is None) and not table.saturated:
                raise FieldError(where, "give either arrivals or log")
            if table.population is not None and not table.saturated:
                raise FieldError(f"{where}.population", 'needs arrivals = "saturated", so that a job is always ready')
            if table.population is None and (keys := {"minimum", "maximum", "cost"} & table.model_fields_set):
                raise FieldError(f"{where}.{min(keys)}", "is that of the source's population, and it has none")
            if (table.next is not None and table.mix is not None) or not (table.next or table.mix or table.log):
                raise FieldError(where, "give either next or mix")
            drawn = table.model_copy(update={"arrivals": None}) if table.saturated else table
            traffic._set_source(index, source, drawn, where)
        for job_class, (name, terms) in enumerate(index.document.classes.items()):
            traffic._set_patience(index, Place(ANY_STATION, job_class), terms, f"classes.{name}")
        defaults = index.document.defaults
        for station, (name, own) in enumerate(index.document.stations.items()):
            traffic._set_station(index, station, defaults, "defaults", skip_classes="classes" in own.model_fields_set)
            traffic._set_station(index, station, own, f"stations.{name}")
        return traffic

    def changed(self, index: NameIndex, overrides: Overrides, where: str) -> "Traffic":
        """Tables that the change leaves alone stay the same objects, by which `Topology` knows them again."""
        touched = {_SOURCE_TABLES[key] for change in overrides.sources.values() for key in change.model_fields_set}
        if overrides.classes or any(table.model_fields_set != {"servers"} for table in overrides.stations.values()):
            touched |= {"service", "onward", "breakdowns", "patience"}
        if overrides.stations:
            touched.add("servers")
        traffic = Traffic(**vars(self) | {name: dict(getattr(self, name)) for name in touched})
        for name, change in overrides.sources.items():
            source = index.sources.find(name, f"{where}.sources")
            for key, stated in _SOURCE_TABLES.items():
                if getattr(change, key) is not None and source not in getattr(self, stated):
                    what = "distribution of arrivals" if key == "arrivals" else key
                    raise FieldError(f"{where}.sources.{name}.{key}", f"the source has no {what} to change")
            traffic._set_source(index, source, change, f"{where}.sources.{name}")
        for name, table in overrides.stations.items():
            station = index.stations.find(name, f"{where}.stations")
            traffic._set_station(index, station, table, f"{where}.stations.{name}")
            if table.servers is not None:
                traffic.servers[station] = table.servers
        for name, terms in overrides.classes.items():
            place = Place(ANY_STATION, index.classes.find(name, f"{where}.classes"))
            traffic._set_patience(index, place, terms, f"{where}.classes.{name}")
        return traffic

    @property
    def network(self) -> tuple[int, ...]:
        """The same for regimes that differ only in their arrivals and staffing, as the rows of timetables do."""
        return tuple(map(id, (self.first, self.mix, self.service, self.onward, self.breakdowns, self.patience)))

    def distribution_at(self, place: Place) -> Distribution | None:
        return self.service.get(place) or self.service.get(Place(*place[:2])) or self.service.get(Place(place.station))

    def patience_at(self, place: Place) -> Distribution | None:
        own = self.patience.get(Place(*place[:2])) or self.patience.get(Place(ANY_STATION, place.job_class))
        return own or self.patience.get(Place(place.station))

    def routing_at(self, place: Place) -> Routing:
        return self.onward.get(place) or self.onward.get(Place(place.station)) or {DEPART: 1.0}

    def _set_source(self, index: NameIndex, source: int, table: SourceChange, where: str) -> None:
        if table.arrivals is not None:
            self.arrivals[source] = index.distribution(table.arrivals, f"{where}.arrivals", self.arrivals.get(source))
        if table.next is not None:
            self.first[source] = index.routing(table.next, f"{where}.next", may_leave=False)
        if table.mix is not None:
            self.mix[source] = index.mix(table.mix, f"{where}.mix")

    def _set_station(
        self,
        index: NameIndex,
        station: int,
        table: StationTable | StationChange,
        where: str,
        skip_classes: bool = False,
    ) -> None:
        self._set_place(index, Place(station), table, where)
        if table.breakdowns is not None:
            self.breakdowns[station] = table.breakdowns
        for name, own in () if skip_classes else table.classes.items():
            job_class = index.classes.find(name, f"{where}.classes")
            if own.next is not None and index.document.classes[index.classes.names[job_class]].path:
                raise FieldError(f"{where}.classes.{name}.next", "the class follows its path; remove one of the two")
            self._set_place(index, Place(station, job_class), own, f"{where}.classes.{name}")

    def _set_place(self, index: NameIndex, place: Place, table: StopChange, where: str) -> None:
        self._set_patience(index, place, table, where)
        if table.service is not None:
            self._set_services(index, place, table.service, f"{where}.service")
        if table.next is not None:
            self.onward[place] = index.routing(table.next, f"{where}.next", may_leave=True)

    def _set_services(self, index: NameIndex, place: Place, given: Any, where: str) -> None:
        """`given` is one distribution, or a list with one for each visit of the class's path."""
        visits = index.visits(place)
        if not isinstance(given, list):
            stated = [(visit, given, where) for visit in visits if visit.visit and visit in self.service]
            stated = stated or [(place, given, where)]
        elif len(given) == len(visits):
            stated = [(visit, given[i], f"{where}[{i + 1}]") for i, visit in enumerate(visits)]
        elif visits:
            raise FieldError(where, f"lists {len(given)} laws, and the class's path comes here {len(visits)} times")
        else:
            raise FieldError(where, "a list has a law for each visit, so it goes under a class whose path comes here")
        for visit, law, key in stated:
            distribution = index.distribution(law, key, self.distribution_at(visit))
            if isinstance(distribution, Modulated):
                raise FieldError(f"{key}.law", "mmpp is for arrivals only")
            if math.isinf(distribution.mean):
                raise FieldError(f"{key}.rate", "must be greater than 0; use servers = 0 to close a station")
            self.service[visit] = distribution

    def _set_patience(self, index: NameIndex, place: Place, table: PatienceChange, where: str) -> None:
        if table.patience is not None:
            self.patience[place] = index.distribution(table.patience, f"{where}.patience", self.patience_at(place))
            if isinstance(self.patience[place], Modulated):
                raise FieldError(f"{where}.patience.law", "mmpp is for arrivals only")
