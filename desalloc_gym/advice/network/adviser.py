"""From an event log to the advice."""

from collections.abc import Callable
from typing import Any

import numpy as np

from desalloc_gym.advice.check import Check
from desalloc_gym.advice.confidence import mean_and_interval
from desalloc_gym.advice.document import listed
from desalloc_gym.advice.network.replays import FIGURES, Plant, figures
from desalloc_gym.advice.network.result import HeldOut, NetworkAdvice, Outcome, StationFacts
from desalloc_gym.advice.network.visits import Visits
from desalloc_gym.advice.question import Request, per_station
from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.search.trade_offs import Target, TradeOffs
from desalloc_gym.sim.fast.own_routes import Routes
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names

BLOCKS = 5  # of the half that is held out
TOLERANCES = {"throughput": 0.03, "lead time": 0.15, "work in process": 0.15}
STOPPAGE = 6  # standard deviations above the median, each taken from the quartiles, from which a duration holds one


def advise_network(
    visits: Visits, request: Request, progress: Callable[[str], None], about: dict[str, Any]
) -> NetworkAdvice:
    """`about` has the log's name, columns, notes and warnings."""
    spell, notes, warnings = request.spell, about["notes"], about["warnings"]
    notes += visits.notes
    plant, space, current = _system(visits, request, notes)
    targets = [Target.parse(text, FIGURES) for text in request.targets]
    targets += [Target("loss", -1, request.max_loss)] if request.max_loss is not None else []
    budget = (
        None if targets and request.budget is None else int(current.sum() if request.budget is None else request.budget)
    )
    if budget is not None and not space.low.sum() <= budget <= space.high.sum():
        raise ValueError(f"the budget is {budget:,}, but must be from {space.low.sum():,} to {space.high.sum():,}")

    def answer(routes: Routes, start: Allocation) -> tuple[Allocation, TradeOffs]:
        search = TradeOffs(space, lambda allocation: plant.measure(routes, allocation))
        if budget is None:
            return search.cheapest(targets, request.minimise or "units", start), search
        return search.best(budget, start * budget / max(int(start.sum()), 1), targets), search

    progress("Searching on the first half of the log (the first run also compiles)")
    first, half = answer(visits.part(0, len(visits) // 2), current)
    progress("Searching on the whole log")
    advised, search = answer(visits.routes, current if half.shortfall(first, targets) else first)
    if budget == current.sum() and not targets and search.at(current)["gain"] >= search.at(advised)["gain"]:
        advised = search.best(int(current.sum()), current)
    if search.shortfall(advised, targets):
        missed = min(targets, key=lambda target: target.slack(search.at(advised)).min())
        raise ValueError(
            f"no allocation was found with {missed}; the nearest has {search.at(advised)[missed.figure]:.4g}. A plain "
            f"number is per second, or in the log's own unit; write 50/h for 50 an hour in {spell('target')}"
        )

    def outcome(allocation: Allocation) -> Outcome:
        own = search.at(allocation)
        units = dict(zip(space.names, allocation.tolist(), strict=True))
        return Outcome(units, own["throughput"], own["lead-time"], own["wip"], own["loss"])

    progress("Finding the frontier")
    frontier = [outcome(allocation) for allocation in search.frontier(advised)] if request.frontier else []
    check, replayed = _check(visits, search.at(current), request), plant.replay(visits.routes, current)
    warnings += check.warnings()
    if stuck := plant.replay(visits.routes, advised).deadlocks:
        warnings.append(
            f"With the advice, stations that block each other came to a standstill {stuck:,} times, "
            "and a job had to be let into a full one."
        )
    if not request.saturated and about["columns"].get("arrival") == about["columns"].get("start"):
        warnings.append(
            "The log has no arrival times, so each job is taken to come just when it first started, and no allocation "
            f"can raise the throughput. If work is always ready at the first station, give {spell('saturated')}."
        )
    return NetworkAdvice(
        **vars(outcome(advised)),
        current=outcome(current),
        stations=_facts(visits, plant, replayed),
        confidence=_held_out(visits, plant, first, current, targets),
        check=check,
        frontier=frontier,
        targets=targets,
        minimise=(request.minimise or "units") if budget is None else None,
        plant=plant,
        replayed=visits,
        interval=request.interval,
        **about,
    )


def _system(visits: Visits, request: Request, notes: list[str]) -> tuple[Plant, AllocationSpace, Allocation]:
    spell, everyone = request.spell, Names("station", visits.stations)
    idle = (visits.entries > 0) & request.saturated  # with work always ready, slots there would only fill up
    sized = np.flatnonzero(~idle if request.resource == "slots" else np.ones(len(idle), bool))
    if not len(sized):
        raise ValueError(f"jobs begin at every station, so with {spell('saturated')} there are no slots to size")
    names = Names("station", (visits.stations[number] for number in sized))
    servers = visits.servers if request.servers is None else per_station(request.servers, spell("servers"), everyone, 1)
    slots = visits.slots if request.slots is None else per_station(request.slots, spell("slots"), everyone, 0, True)
    if not servers.all():
        raise ValueError(f"{spell('servers')} must be at least 1 at every station")
    plant = Plant(request.resource, servers, np.where(idle, 0, slots), sized, request.when_full != "lose")
    low = np.maximum(per_station(request.minimum, spell("minimum"), names, 0), request.resource == "servers")
    current = getattr(plant, request.resource)[sized]
    if request.current is None:
        seen = listed(f"{name} {units}" for name, units in zip(names.names, current.tolist(), strict=True))
        notes.append(
            f"The current {request.resource} are taken as the most that were surely in use at once ({seen}). A station "
            f"that never filled may have more; give them with {spell('current')}."
        )
    else:
        if "=" in str(request.current) or hasattr(request.current, "items"):  # it may name a first station too
            unsized = [0 if number not in sized else None for number in range(len(idle))]
            current = per_station(request.current, spell("current"), everyone, unsized)[sized]
        else:
            current = per_station(request.current, spell("current"), names, None)
        if request.resource == "servers" and not current.all():
            raise ValueError(f"{spell('current')} must give every station a server")
    space = AllocationSpace(names.names, tuple(low.tolist()), (limits.UNITS,) * len(low))
    return plant, space, current


def _check(visits: Visits, replayed: Any, request: Request) -> Check:
    firsts, release = visits.routes.firsts, visits.routes.release
    logged = figures(np.where(np.isfinite(release), release, visits.start[firsts[:-1]]), visits.end[firsts[1:] - 1])
    names = dict(zip(TOLERANCES, ("throughput", "lead-time", "wip"), strict=True))
    theirs, ours = ({name: own[key] for name, key in names.items()} for own in (logged, replayed))
    off = [name for name, tolerance in TOLERANCES.items() if abs(ours[name] - theirs[name]) > tolerance * theirs[name]]
    return Check(f"the current {request.resource}", theirs, ours, off)


def _held_out(
    visits: Visits, plant: Plant, advised: Allocation, current: Allocation, targets: list[Target]
) -> HeldOut | None:
    """The advice from the first half of the jobs, on each block of the second."""
    if len(visits) < 200:
        return None
    later, runs = visits.part(len(visits) // 2, len(visits)), []
    for allocation in (advised, current):
        entered, left = (np.array_split(each, BLOCKS) for each in plant.replay(later, allocation)[:2])
        runs.append([figures(*block) | {"units": allocation.sum()} for block in zip(entered, left, strict=True)])
    own, now = (np.array([block["throughput"] for block in run]) for run in runs)
    if not (own.all() and now.all()):
        return None
    meeting = sum(all(target.slack(block).min() >= 0 for target in targets) for block in runs[0])
    throughput, gain = mean_and_interval(own, 1 / own, bounds=(0, np.inf)), mean_and_interval(own / now - 1, 1 / own)
    return HeldOut(advised.tolist(), BLOCKS, *throughput, *gain, meeting if targets else None)


def _facts(visits: Visits, plant: Plant, replayed: Any) -> dict[str, StationFacts]:
    time, facts = float(np.nanmax(replayed.left) - np.nanmin(replayed.entered)) or 1.0, {}
    by_station = np.split(
        visits.routes.duration[np.argsort(visits.routes.station, kind="stable")],
        np.bincount(visits.routes.station).cumsum()[:-1],
    )
    for number, (name, durations, onward) in enumerate(zip(visits.stations, by_station, visits.routing(), strict=True)):
        low, usual, high = np.quantile(durations, [0.25, 0.5, 0.75]).tolist()
        extra = durations[durations > max(usual + STOPPAGE * (high - low) / 1.35, 1.5 * usual)] - usual
        servers = int(plant.servers[number])
        working, blocked = (float(total / servers / time) for total in (durations.sum(), replayed.blocked[number]))
        stoppages = len(extra) / len(durations), float(extra.mean()) if len(extra) else 0.0
        times = usual, float(durations.mean()), *stoppages
        facts[name] = StationFacts(len(durations), servers, *times, working, blocked, onward)
    return facts
