"""Building the layout from a file's tables, and checking that they agree."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from desalloc_gym.model.distributions import Deterministic, Distribution, Empirical
from desalloc_gym.model.layout import LOST, UNLIMITED, JobClass, Layout, Queue, Source, Station, Stop
from desalloc_gym.model.quantiles import Quantiles
from desalloc_gym.model.reader.schema import Control, SourceTable, StationTable, StopTable
from desalloc_gym.model.reader.topology import Topology
from desalloc_gym.model.reader.traffic import ANY_CLASS, ANY_STATION, Place, Traffic
from desalloc_gym.model.space import AllocationSpace
from desalloc_gym.util import limits
from desalloc_gym.util.errors import FieldError


def build_layout(topology: Topology, regimes: Sequence[Traffic], calendar: float | None) -> Layout:
    """`calendar` is that of the logs' dates, and holds unless the file states one."""
    control = topology.index.document.control
    if control.shrink == "wait" and (control.budget is None or control.startup):
        raise FieldError("control.shrink", '"wait" needs a budget, and cannot be combined with startup')
    stations = _stations(topology)
    queues, queue_tables, queue_of = _queues(topology)
    own_service = {place for traffic in regimes for place in traffic.service if place.job_class != ANY_CLASS}

    sources = _sources(topology)
    if control.resource == "population":
        holders = _populations(topology, control)
    else:
        holders = _capacities(topology, control, stations, queues, queue_tables)

    return Layout(
        stations=stations,
        queues=queues,
        stops=tuple(_stop(topology, place, queue_of[place], own_service) for place in topology.places),
        sources=sources,
        classes=tuple(
            JobClass(name, table.visit if path else "routed", tuple(topology.stop_of[place] for place in path))
            for name, table, path in zip(topology.index.classes.names, topology.classes, topology.paths, strict=True)
        ),
        resource=control.resource,
        space=_space(control, list(holders.values())),
        entries=tuple(holders),
        objective=control.objective,
        shrink=control.shrink,
        move_cost=float(control.move_cost),
        startup=float(control.startup),
        decimal_times=bool(topology.traces) or _has_decimals(regimes),
        jobs_per_unit=control.jobs_per_unit,
        calendar=stated.start if (stated := topology.index.document.calendar) else calendar,
    )


class _Holder(NamedTuple):
    """A queue, a station or a source whose units are allocated."""

    name: str
    key: str  # where the file gives its units
    units: int
    bounds: tuple[StationTable | StopTable | SourceTable, ...]  # the first that states one holds


def _populations(topology: Topology, control: Control) -> dict[int, _Holder]:
    if control.stations is not None:
        raise FieldError("control.stations", 'cannot go with resource = "population", which sources hold')
    holders = {
        number: _Holder(name, f"sources.{name}.population", table.population, (table,))
        for number, (name, table) in enumerate(topology.index.document.sources.items())
        if table.population is not None
    }
    if not holders:
        raise FieldError("control.resource", "is population, and no source has one; give a saturated source population")
    return holders


def _capacities(
    topology: Topology,
    control: Control,
    stations: Sequence[Station],
    queues: Sequence[Queue],
    queue_tables: Sequence[StationTable | StopTable],
) -> dict[int, _Holder]:
    """The controlled queues or stations. Unless the file lists them, those are all but the pure delays."""
    controlled = {topology.index.stations.find(name, "control.stations") for name in control.stations or ()}
    controlled = controlled or {number for number, station in enumerate(stations) if station.servers < UNLIMITED}
    if not controlled:
        raise FieldError("control.resource", "every station has unlimited servers, so there is nothing to allocate")
    candidates: list[tuple[str, int, int, StationTable | StopTable]]
    if control.resource == "slots":
        candidates = [(q.name, q.station, q.slots, table) for q, table in zip(queues, queue_tables, strict=True)]
    else:
        candidates = [(s.name, i, s.servers, topology.stations[i]) for i, s in enumerate(stations)]
    holders = {}
    for number, (name, station, units, table) in enumerate(candidates):
        key = f"stations.{name}.{control.resource}"
        if units == UNLIMITED and (station in controlled or stations[station].cost):
            remedy = 'use resource = "servers", or ' * (control.resource == "slots")
            remedy += "leave it out of control.stations and give it no cost"
            raise FieldError(key, f"are unlimited, so they cannot be allocated; {remedy}")
        if station in controlled and control.resource == "servers" and stations[station].restaffed:
            remedy = "leave it out of control.stations, or give it no changes of staffing"
            raise FieldError(key, f"are the agent's to set; {remedy}")
        if station in controlled:
            holders[number] = _Holder(name, key, units, (table, topology.stations[station]))
    return holders


def _has_decimals(regimes: Sequence[Traffic]) -> bool:
    """Whether a distribution has fixed values that binary floats do not hold exactly."""
    tables = {
        id(table): table for traffic in regimes for table in (traffic.arrivals, traffic.service, traffic.patience)
    }
    distributions = {id(each): each for table in tables.values() for each in table.values()}
    return any(value * 64 % 1 for distribution in distributions.values() for value in _atoms(distribution))


def _atoms(distribution: Distribution) -> tuple[float, ...]:
    if isinstance(distribution, Deterministic):
        return (distribution.value,)
    continuous = isinstance(distribution, Quantiles) and not distribution.discrete
    return distribution.values if isinstance(distribution, Empirical) and not continuous else ()


def _stations(topology: Topology) -> tuple[Station, ...]:
    tables = dict(zip(topology.index.stations.names, topology.stations, strict=True))
    blocking = any(table.when_full == "block" for table in tables.values())
    for number, (name, table) in enumerate(tables.items()):
        if table.servers == UNLIMITED and (table.cost or number in topology.last.servers):
            raise FieldError(f"stations.{name}.servers", "are unlimited, so they can have no cost and cannot change")
        if blocking and table.when_full is None and table.servers < UNLIMITED:
            raise FieldError(
                f"stations.{name}.when_full", 'is missing; once a station blocks, all must say "block" or "lose"'
            )
    return tuple(
        Station(
            name,
            table.servers,
            table.when_full == "block",
            table.schedule,
            float(table.cost),
            float(table.weight),
            number in topology.last.servers,
        )
        for number, (name, table) in enumerate(tables.items())
    )


def _queues(topology: Topology) -> tuple[tuple[Queue, ...], list[StationTable | StopTable], dict[Place, int]]:
    queues: list[Queue] = []
    tables: list[StationTable | StopTable] = []
    numbers: dict[Place, int] = {}
    queue_of = {}
    for place in topology.places:
        station, job_class, _ = place
        own = topology.class_table(place)
        key = Place(station, ANY_CLASS if own.slots is None else job_class)
        if key not in numbers:
            numbers[key] = len(queues)
            name = topology.index.stations.names[station]
            if own.slots is None:
                queues.append(Queue(name, station, topology.stations[station].slots))
            else:
                queues.append(Queue(f"{name}.{topology.index.classes.names[job_class]}", station, own.slots))
            tables.append(topology.stations[station] if own.slots is None else own)
        queue_of[place] = numbers[key]
    return tuple(queues), tables, queue_of


def _stop(topology: Topology, place: Place, queue: int, own_service: set[Place]) -> Stop:
    station, job_class, _ = place
    overflow, reward, exit_reward = LOST, 0.0, 0.0
    if job_class != ANY_CLASS:
        table, path = topology.classes[job_class], topology.paths[job_class]
        if not path:
            exit_reward = table.reward[0]
        elif table.visit == "all":
            reward = table.reward[0] if place == path[-1] else 0.0
        elif place in path:
            position = path.index(place)
            reward = table.reward[min(position, len(table.reward) - 1)]
            overflow = LOST if place == path[-1] else topology.stop_of[path[position + 1]]
    priority = topology.class_table(place).priority
    if topology.stations[station].schedule != "priority":
        priority = 0
    elif priority is None:  # after those that state one: classes in file order, then jobs without a class
        priority = 1_000_001 + job_class % (len(topology.classes) + 1)
    targets = tuple(to[0] if to[0] < 0 else topology.stop_of[to] for to in topology.targets[place])
    return Stop(
        station,
        queue,
        job_class,
        targets,
        overflow,
        float(reward),
        float(exit_reward),
        priority,
        place in own_service or Place(station, job_class) in own_service,
        visit=place.visit,
        **_terms(topology, place),
    )


def _terms(topology: Topology, place: Place) -> dict[str, Any]:
    """Those of a class at the station beat the class's own, which beat the station's."""
    station, job_class, _ = place
    terms: dict[str, Any] = {}
    if topology.last.patience_at(place):
        own = not topology.last.patience.keys().isdisjoint([Place(station, job_class), Place(ANY_STATION, job_class)])
        terms = {"impatient": True, "own_patience": own and job_class != ANY_CLASS}
    of_class = () if job_class == ANY_CLASS else (topology.classes[job_class], topology.class_table(place))
    for table in (topology.stations[station], *of_class):
        if table.within is not None:
            terms["within"] = float(table.within)
        if table.prices is not None:
            terms |= {f"{name}_price": float(getattr(table.prices, name)) for name in table.prices.model_fields_set}
    return terms


def _sources(topology: Topology) -> tuple[Source, ...]:
    sources: list[Source] = []
    for (name, table), places in zip(topology.index.document.sources.items(), topology.source_targets, strict=True):
        if table.population is not None and len(sources) >= limits.STATIONS:
            raise FieldError(f"sources.{name}.population", f"only the first {limits.STATIONS:,} sources may have one")
        if table.saturated and any(c != ANY_CLASS and topology.classes[c].visit == "first-free" for _, c, _ in places):
            raise FieldError(f"sources.{name}.mix", "a saturated source waits, so it cannot feed a first-free class")
        targets = tuple(topology.stop_of[place] for place in places)
        sources.append(Source(name, targets, table.saturated, table.population, float(table.cost)))
    return tuple(sources)


def _space(control: Control, holders: list[_Holder]) -> AllocationSpace:
    minima, maxima = [], []
    for name, key, units, tables in holders:
        minimum = next(table.minimum for table in (*tables, control) if table.minimum is not None)
        bounds = (*(table.maximum for table in tables), control.maximum, control.budget)
        maximum = next((n for n in bounds if n is not None), None)
        if maximum is None:
            raise FieldError("control", f"give a budget or a maximum, so that the units of {name} have a bound")
        if control.budget is None or maximum != control.budget:
            wrong = not minimum <= units <= maximum
        else:
            wrong = units < minimum  # too many is the budget's to report
        if wrong:
            problem = f"starts at {units}, outside its minimum of {minimum} and maximum of {maximum}"
            raise FieldError(key, problem)
        if control.jobs_per_unit > 1 and maximum * control.jobs_per_unit > 10 * limits.UNITS:
            raise FieldError("control.jobs_per_unit", f"times the maximum is limited to {10 * limits.UNITS:,}")
        minima.append(minimum)
        maxima.append(min(maximum, limits.UNITS, maximum if control.budget is None else control.budget))
    total = sum(holder.units for holder in holders)
    if control.budget not in (None, total):
        held = f"populations add up to {total}" if control.resource == "population" else ""
        problem = f"is {control.budget}, but the {held or f'controlled stations start with {total} {control.resource}'}"
        raise FieldError("control.budget", f"{problem}; make the two agree")
    return AllocationSpace(tuple(holder.name for holder in holders), tuple(minima), tuple(maxima), control.budget)
