"""Laying a network out in the kernel's arrays, and enlarging them."""

import functools
import hashlib
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.model import Layout
from desalloc_gym.model.layout import UNLIMITED, Stop
from desalloc_gym.sim.driver import move_pool
from desalloc_gym.sim.kernel import state as k
from desalloc_gym.sim.kernel.state import NONE, Journal, State
from desalloc_gym.util.tables import R, Rows, rows

_SCHEDULES = {"arrival": k.BY_ARRIVAL, "priority": k.BY_PRIORITY, "random": k.AT_RANDOM}
_RESOURCES = {"slots": k.SLOTS, "servers": k.SERVERS, "population": k.POPULATION}


def new_state(
    layout: Layout, copies: int, *, logged: tuple[int, ...] = (), routed: tuple[int, ...] = (), jobs: int = 0
) -> State:
    """Arrays for copies of a network, with no traffic yet, and room for at least this many `jobs`.

    The jobs of the `logged` sources bring their own durations, and those of the `routed` ones their own routes too.
    """
    one = _blank(layout, logged, routed, jobs)
    return State._make([*(_repeat(np.asarray(array), copies) for array in one[:-1]), one.data])


def new_journal(copies: int, length: int = 0, grants: int = 0, waits: int = 0) -> Journal:
    tables = (rows(kind, (copies, length)) for kind in (k.Arrival, k.Service, k.Route))
    opening = (rows(kind, (copies, 0)) for kind in (k.Content, k.Present))
    return Journal._make([*tables, rows(k.Grant, (copies, grants)), rows(k.Wait, (copies, waits)), *opening])


def with_pool(state: State, jobs: int) -> State:
    """The same state with room for at least this many jobs and timers."""
    if jobs <= state.jobs.shape[1]:
        return state
    larger = state._replace(**_pool(len(state.run), jobs))
    move_pool(state, larger)
    return larger


def widened(table: Rows[R], length: int) -> Rows[R]:
    """A table of shape (copies, length) with at least this many rows, and the same contents."""
    if length <= table.shape[1]:
        return table
    larger = np.zeros((len(table), max(length, 2 * table.shape[1])), table.dtype)
    larger[:, : table.shape[1]] = table
    return cast(Rows[R], larger)


def with_room(journal: Journal, state: State) -> Journal:
    """The journal, enlarged where the next event of some copy might not fit."""
    run = state.run
    length = max(run[name].max() for name in ("arrival_rows", "route_rows", "service_rows"))
    length += run["rows_wanted"].max() + state.jobs.shape[1] + 1
    grants = widened(journal.grants, run["grant_rows"].max() + state.entries.shape[1])
    waits = run["wait_rows"].max() + state.jobs.shape[1] + state.stops.shape[1] + 1
    waits = widened(journal.waits, waits) if (state.stops[0]["patience"] >= 0).any() else journal.waits
    opening = (widened(table, state.jobs.shape[1]) for table in (journal.contents, journal.present))
    return Journal._make([*(widened(table, length) for table in journal[:3]), grants, waits, *opening])


def _repeat(array: NDArray[np.generic], copies: int) -> NDArray[np.generic]:
    # As bytes, because NumPy copies records field by field.
    shape = (copies, *array.shape[1:])
    return np.frombuffer(bytearray(array.tobytes() * copies), array.dtype).reshape(shape)


def _pool(copies: int, jobs: int) -> dict[str, Any]:
    size = 1 << (int(jobs) - 1).bit_length()
    return {
        "jobs": rows(k.Job, (copies, size)),
        "keys": np.zeros((copies, 2 * size), np.int64),
        "owners": np.zeros((copies, 2 * size), np.uint32),
    }


def _stop_name(layout: Layout, stop: Stop) -> tuple[str, ...]:
    name = layout.stations[stop.station].name, layout.classes[stop.job_class].name if stop.job_class >= 0 else ""
    return (*name, str(stop.visit)) if stop.visit else name


@functools.lru_cache(maxsize=16)
def _blank(layout: Layout, logged: tuple[int, ...], routed: tuple[int, ...], jobs: int) -> State:
    names: list[int] = []

    def stream(*purpose: str, needed: bool = True) -> int:
        """A stream is keyed by what it is for, so that editing one part of a file leaves the others' draws alone."""
        if not needed:
            return NONE
        names.append(int.from_bytes(hashlib.sha256("\0".join(purpose).encode()).digest()[:8], "little"))
        return len(names) - 1

    stations, queues, stops, sources = layout.stations, layout.queues, layout.stops, layout.sources
    bounds = np.searchsorted(layout.stop_station, np.arange(len(stations) + 1))
    first_queue = np.array([stops[stop].queue for stop in bounds[:-1]] + [len(queues)])
    stop_names = [_stop_name(layout, stop) for stop in stops]

    station_table = rows(
        k.StationRow,
        (1, len(stations)),
        servers=[station.servers for station in stations],
        first_stop=bounds[:-1],
        end_stop=bounds[1:],
        part=np.unique(layout.parts, return_index=True)[1][layout.parts],
        scheduling=[stream("scheduling", s.name, needed=s.schedule == "random") for s in stations],
        rank=np.argsort(layout.downstream_first) << k.SERIAL_BITS,
        weight=layout.station_weights,
        schedule=[_SCHEDULES[station.schedule] for station in stations],
        blocks=[station.blocks for station in stations],
        one_queue=np.diff(first_queue) == 1,
    )
    queue_table = rows(
        k.QueueRow, (1, len(queues)), slots=[q.slots for q in queues], gate=[stream("gate", q.name) for q in queues]
    )
    spend = queue_table["spend"][0]  # so far without the allocated units
    if layout.resource == "slots":
        spend[:] = [stations[queue.station].cost * queue.slots for queue in queues]
    else:
        spend[first_queue[:-1]] = [station.cost * station.servers for station in stations]
    allocated = set(layout.entries) if layout.resource == "population" else set()
    if not allocated:
        spend[layout.entry_queue] = 0.0
    for number, source in enumerate(sources):
        if source.population and number not in allocated:
            spend[stops[source.targets[0]].queue] += source.cost * source.population
    stop_table = rows(
        k.StopRow,
        (1, len(stops)),
        **{name: [getattr(s, name) for s in stops] for name in ("station", "queue", "overflow", "priority", "within")},
        line=[bounds[s.station] if stations[s.station].schedule == "arrival" else i for i, s in enumerate(stops)],
        durations=[stream("durations", *name) for name in stop_names],
        routing=[
            stream("routing", *name, needed=len(s.targets) > 1) for s, name in zip(stops, stop_names, strict=True)
        ],
        target=[stop.targets[0] for stop in stops],
        patience=[stream("patience", *name, needed=s.impatient) for s, name in zip(stops, stop_names, strict=True)],
    )
    source_table = rows(
        k.SourceRow,
        (1, len(sources)),
        arrivals=[stream("arrivals", source.name, needed=not source.saturated) for source in sources],
        routing=[stream("entry", source.name, needed=len(source.targets) > 1) for source in sources],
        durations=[stream("log", source.name, needed=i in logged) for i, source in enumerate(sources)],
        routes=[stream("routes", source.name, needed=i in routed) for i, source in enumerate(sources)],
        target=[source.targets[0] for source in sources],
        population=[NONE if source.population is None else source.population for source in sources],
    )
    entry_table = rows(
        k.EntryRow,
        (1, len(layout.entries)),
        station=layout.entry_station,
        queue=layout.entry_queue,
        source=layout.entries if allocated else 0,
        cost=layout.costs,
        fixed_spend=spend[layout.entry_queue],
    )
    run = rows(
        k.RunRow,
        (1, 1),
        parts=layout.parts.max() + 1,
        sign=layout.objective.sign,
        spend_weight=layout.objective.spend,
        per_job=layout.objective.per_job,
        per_station=layout.objective.per_station,
        handover=k.WHEN_VACANT if layout.shrink == "wait" else k.AFTER_STARTUP if layout.startup else k.AT_ONCE,
        budget=NONE if layout.budget is None else layout.budget,
        jobs_per_unit=layout.jobs_per_unit,
        longest_queue=k.NEVER,
        histograms=NONE,
        tracks_waits=layout.timed or bool(layout.restaffed) or any(queue.slots == UNLIMITED for queue in queues),
        startup=layout.startup,
        move_cost=layout.move_cost,
        resource=_RESOURCES[layout.resource],
        decimal_times=layout.decimal_times,
    )[0]
    return State(
        run=run,
        stations=station_table,
        queues=queue_table,
        stops=stop_table,
        tallies=rows(k.Tally, (1, len(stops))),
        weights=layout.weights[np.newaxis, :],
        sources=source_table,
        entries=entry_table,
        **_pool(1, len(sources) + max(jobs + 2, 8)),
        streams=rows(k.Stream, (1, len(names)), name=np.array(names, np.uint64)),
        distributions=rows(k.DistributionRow, (1, len(names))),
        blocks=np.zeros((1, len(names) * k.BLOCK)),
        odds=rows(k.Branch, (1, 0)),
        orders=rows(k.Grant, (1, 0)),
        data=np.zeros(0),
    )
