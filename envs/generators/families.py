"""The five families of tasks. Services take about one unit of time, and every task starts from an even split.

Users' results depend on every draw and on their order, so a change here needs a new version of the family's ids."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from desalloc_gym.model import Scenario, parse_scenario
from desalloc_gym.model.schedule import stream
from desalloc_gym.util.errors import suggest, whole_number

Tables = dict[str, Any]
T = TypeVar("T")

INTERVALS = 120  # in an episode
GROWTH = 3, 10  # the least and the most by which the split "large" multiplies the stations

SPLITS = ("train", "test", "large")
MOST_STATIONS = 10  # outside the split "large"
MOST_UNITS = 20  # times the most stations, a bound on what one of them can hold


def short(number: float) -> float:
    """To three significant digits, so that no library's last bit matters, and a file can state it exactly."""
    return float(f"{number:.3g}")


class Sampler:
    """It draws only Python's `random()`, whose values no release of Python or of NumPy changes."""

    def __init__(self, family: str, split: str, seed: int) -> None:
        self._random, self._large = stream("task", family, split, seed).random, split == "large"
        self.regimes = range(self.whole(3, 4))

    def uniform(self, low: float, high: float) -> float:
        return short(low + (high - low) * self._random())

    def log_uniform(self, low: float, high: float) -> float:
        return short(low * (high / low) ** self._random())

    def whole(self, least: int, most: int) -> int:
        return least + int((most - least + 1) * self._random())

    def chance(self, probability: float) -> bool:
        return self._random() < probability

    def choice(self, *options: T) -> T:
        return options[self.whole(0, len(options) - 1)]

    def some(self, options: Sequence[T], count: int) -> list[T]:
        return sorted(options, key=lambda _: self._random())[:count]

    def stations(self, prefix: str, least: int, most: int) -> list[str]:
        count = self.whole(least, most) * (self.whole(*GROWTH) if self._large else 1)
        return [f"{prefix}{number + 1}" for number in range(count)]

    def weights(self, names: Sequence[str]) -> list[dict[str, float]]:
        """For each regime, how traffic is spread: a few hot spots, or a different weight everywhere."""
        if self.chance(0.4):
            count, heat = math.ceil(len(names) * self.uniform(0.1, 0.35)), self.uniform(3, 9)
            return [dict.fromkeys(names, 1.0) | dict.fromkeys(self.some(names, count), heat) for _ in self.regimes]
        spread = self.log_uniform(4, 25)
        return [{name: self.log_uniform(1, spread) for name in names} for _ in self.regimes]

    def shares(self, names: Sequence[str], skew: float = 1.0) -> list[dict[str, float]]:
        """The same as probabilities, in whole ten-thousandths. The largest takes what rounding leaves."""
        tables = []
        for weights in self.weights(names):
            skewed = {name: round(100 * weight**skew) for name, weight in weights.items()}
            parts = {name: max(10_000 * weight // sum(skewed.values()), 1) for name, weight in skewed.items()}
            parts[max(parts, key=parts.__getitem__)] += 10_000 - sum(parts.values())
            tables.append({name: part / 10_000 for name, part in parts.items()})
        return tables

    def durations(self, steady: bool = False) -> Tables:
        """A distribution but for its mean. A `steady` one varies no more than the exponential."""
        laws: list[Tables] = [
            *2 * [{"law": "exponential"}],
            {"law": "erlang", "shape": self.whole(2, 6)},
            {"law": "lognormal", "cv": self.uniform(0.15, 1 if steady else 2)},
            {"law": "weibull", "shape": self.uniform(1.5, 6) if steady else self.uniform(0.6, 1.5)},
            {"law": "lognormal", "cv": 0.2} if steady else {"law": "pareto", "shape": self.uniform(2.1, 4)},
        ]
        return self.choice(*laws)

    def arrivals(self, rates: Sequence[float], burst: float) -> list[Tables]:
        """One kind of process at each of these mean rates. A burst lasts about `burst`."""
        if self.chance(0.2):
            peak, ends = self.uniform(2, 5), self.log_uniform(0.5, 2) / burst  # bursts take a fifth of the time
            switching = [[0.0, short(ends / 4)], [short(ends), 0.0]]
            calm = [rate / (0.8 + 0.2 * peak) for rate in rates]
            return [{"law": "mmpp", "rates": [short(r), short(r * peak)], "switching": switching} for r in calm]
        law = self.durations() if self.chance(0.25) else {"law": "exponential"}
        return [law | {"rate": short(rate)} for rate in rates]

    def schedule(self, tables: Tables, regimes: list[Tables], unit: str, interval: float) -> Tables:
        """The whole file. Its regimes follow each other at random, or go round from a random point of their cycle."""
        length = self.log_uniform(15, 60) * interval
        span = round if unit == "departures" else short
        tables["control"] |= {"interval": {unit: interval}, "horizon": {unit: round(INTERVALS * interval, 6)}}
        for part, entries in regimes[0].items():
            tables[part] = {name: own | entries.get(name, {}) for name, own in tables[part].items()}
        if self.chance(0.75):
            return tables | {"shifts": {"every": {unit: span(length)}}, "changes": regimes[1:]}
        changes = [{"at": {unit: span(number * length)}} | regimes[number] for number in self.regimes[1:]]
        return tables | {"shifts": {"repeat": {unit: span(len(regimes) * length)}}, "changes": changes}


def sample_task(family: str, seed: int, split: str = "train") -> Scenario:
    """A random network, with traffic that shifts.

    Args:
        family: `"buffer"`, `"line"`, `"loss"`, `"overflow"` or `"service"`.
        seed: The same one gives the same network in every release.
        split: `"train"`; `"test"`, which is drawn alike from other random numbers; or `"large"`, with 3 to 10 times
            the stations.
    """
    return parse_scenario(sample_tables(family, seed, split))


def sample_tables(family: str, seed: int, split: str) -> Tables:
    check_family(family, split)
    seed = whole_number("seed", seed, least=0)
    return {"format": 1, "name": f"{family} {split} {seed}", **FAMILIES[family](Sampler(family, split, seed))}


def check_family(family: str, split: str) -> None:
    for what, name, known in (("family", family, tuple(FAMILIES)), ("split", split, SPLITS)):
        if name not in known:
            raise ValueError(f"there is no {what} {name!r:.60}; {suggest(str(name), known)}")


def _buffer(draw: Sampler) -> Tables:
    """Parallel G/G/c/K queues that share a budget of slots."""
    names, slots, servers = draw.stations("q", 3, 10), draw.whole(2, 8), draw.choice(1, 1, 1, 1, 2, 3)
    law, spread, drifts = draw.durations(), draw.choice(1.0, 1.2, 1.5), draw.chance(0.4)
    objective = draw.choice("loss", "loss", "loss", "loss", "throughput", "loss-sum")
    control: Tables = {"resource": "slots", "budget": len(names) * slots, "objective": objective}
    control["minimum"] = draw.choice(0, 1, 1)
    if objective != "loss-sum" and draw.chance(0.2):
        control["move_cost"] = draw.log_uniform(0.1, 2)
    elif draw.chance(0.2):
        control["shrink"] = "wait"

    def speeds() -> Tables:
        return {name: {"service": law | {"mean": draw.log_uniform(1 / spread, spread)}} for name in names}

    load = draw.uniform(0.25, 0.6) * servers
    arrivals = draw.arrivals([load * len(names) * draw.uniform(0.85, 1.15) for _ in draw.regimes], burst=5)
    regimes = [
        {"sources": {"jobs": {"arrivals": gaps, "next": shares}}} | ({"stations": speeds()} if drifts else {})
        for gaps, shares in zip(arrivals, draw.shares(names), strict=True)
    ]
    defaults = {"slots": slots, "servers": servers}
    tables = {"control": control, "sources": {"jobs": {}}, "defaults": defaults, "stations": speeds()}
    return draw.schedule(tables, regimes, "time", short(draw.log_uniform(5, 150) / load))


def _line(draw: Sampler) -> Tables:
    """Machines in series that block, with work always ready. A few in the middle may stand in parallel."""
    names, slots, law = draw.stations("m", 4, 9), draw.whole(1, 4), draw.durations(steady=True)
    width = draw.whole(2, 3) if len(names) > 4 and draw.chance(0.4) else 1
    fork = draw.whole(1, len(names) - width - 1)
    bank = names[fork : fork + width] if width > 1 else []
    stages = [[name] for name in names[:fork]] + [names[fork : fork + width]] + [[n] for n in names[fork + width :]]
    stations: Tables = {name: {"slots": 0} for name in names[:1]} | {name: {} for name in names[1:]}
    for stage, following in itertools.pairwise(stages):
        for name in stage:
            stations[name]["next"] = following[0]

    spread, failing = draw.uniform(1.05, 1.5), draw.chance(0.5)
    slowness = {name: draw.uniform(1, width) if name in bank else 1.0 for name in names}
    regimes: list[Tables] = []
    for shares in draw.shares(bank or names[:1], skew=1.5):
        own: Tables = {
            name: {"service": law | {"mean": short(slowness[name] * draw.log_uniform(1 / spread, spread))}}
            for name in names
        }
        weak = draw.some(names, draw.whole(1, 1 + len(names) // 8))
        for name in names if failing else ():
            uptime = draw.log_uniform(8, 40) if name in weak else 400
            own[name]["breakdowns"] = {"uptime": uptime, "repair": draw.uniform(2, 6) if name in weak else 2}
        if bank:
            own[names[fork - 1]]["next"] = shares
        regimes.append({"stations": own})
    control = {"resource": "slots", "stations": names[1:], "budget": (len(names) - 1) * slots}
    tables = {
        "control": control | {"objective": "throughput"},
        "sources": {"parts": {"arrivals": "saturated", "next": names[0]}},
        "defaults": {"slots": slots, "when_full": "block"},
        "stations": stations,
    }
    return draw.schedule(tables, regimes, "departures", round(draw.log_uniform(50, 400)))


def _loss(draw: Sampler) -> Tables:
    """Stations with no slots. A job pays once it has been served at every station of its path."""
    names, classes = draw.stations("s", 3, 8), Tables()
    for number in range(2 * len(names)):
        path = _path(draw, names, number // 2, draw.whole(0, 2))
        classes[f"c{number + 1}"] = {"path": path, "reward": short(len(path) * draw.uniform(0.8, 1.6))}
    visits = sum(len(job_class["path"]) for job_class in classes.values()) / len(classes)
    return _without_slots(draw, names, classes, draw.log_uniform(4, 40), visits, budgeted=draw.chance(0.25))


def _overflow(draw: Sampler) -> Tables:
    """Stations with no slots. A job that finds its own full tries one or two others, which pay less."""
    names, classes, fall = draw.stations("s", 4, 10), {}, draw.uniform(0.55, 0.9)
    for number in range(len(names)):
        path, reward = _path(draw, names, number, draw.whole(1, 2)), draw.uniform(1, 2)
        rewards = [short(reward * fall**place) for place in range(len(path))]
        classes[f"c{number + 1}"] = {"path": path, "visit": "first-free", "reward": rewards}
    return _without_slots(draw, names, classes, draw.log_uniform(2, 30), 1.0, budgeted=draw.chance(0.5))


def _path(draw: Sampler, names: list[str], first: int, more: int) -> list[str]:
    """From one station of a circle, on to some of those within three places of it."""
    near = dict.fromkeys(names[(first + ahead) % len(names)] for ahead in (1, 2, 3, -1, -2, -3))
    return [names[first], *draw.some([name for name in near if name != names[first]], more)]


def _without_slots(
    draw: Sampler, names: list[str], classes: Tables, load: float, visits: float, budgeted: bool
) -> Tables:
    """`load` is offered to an average station, and a job makes that many `visits`."""
    interval = short(draw.log_uniform(8, 200) / load)
    servers = round(load * draw.uniform(0.9, 1.3))
    control: Tables = {"resource": "servers", "maximum": 200, "objective": "profit"}
    if budgeted:
        control |= {"budget": servers * len(names), "objective": draw.choice("profit", "loss")}
    if draw.chance(0.15):
        control["startup"] = short(interval * draw.uniform(0.3, 2))
    elif draw.chance(0.15):
        control["move_cost"] = draw.log_uniform(0.1, 2)
    if control["objective"] == "loss":
        classes = {name: {key: own[key] for key in own if key != "reward"} for name, own in classes.items()}

    stations: Tables = {name: {"service": draw.durations() | {"mean": draw.log_uniform(0.7, 1.4)}} for name in names}
    for station in () if budgeted else stations.values():
        station["cost"] = draw.uniform(0.25, 0.75)
    swing = draw.choice(1.0, 1.3, 1.8)
    rates = [load * len(names) / visits * draw.log_uniform(1 / swing, swing) for _ in draw.regimes]
    regimes = [
        {"sources": {"calls": {"arrivals": gaps, "mix": mix}}}
        for gaps, mix in zip(draw.arrivals(rates, burst=0.5), draw.weights(list(classes)), strict=True)
    ]
    tables = {"control": control, "sources": {"calls": {}}, "classes": classes, "defaults": {"servers": servers}}
    return draw.schedule(tables | {"stations": stations}, regimes, "time", interval)


def _service(draw: Sampler) -> Tables:
    """G/G/c+G queues with deadlines, as in a call centre or a chain of web services. Jobs only move onward."""
    objective = draw.choice("cost", "cost", "cost", "service-level", "wait")
    names = draw.stations("s", 1 if objective == "cost" else 3, 6)
    stations: Tables = {name: {"service": draw.durations() | {"mean": draw.log_uniform(0.7, 1.4)}} for name in names}
    onward = draw.choice(0.0, 0.5, 0.9)
    for number, name in enumerate(names[:-1]):
        if draw.chance(onward):
            targets = draw.some(names[number + 1 : number + 4], draw.whole(1, 2))
            stations[name]["next"] = {target: draw.uniform(0.4 / len(targets), 1 / len(targets)) for target in targets}
    fed = {target for station in stations.values() for target in station.get("next", ())}
    doors = [name for name in names if name not in fed or draw.chance(0.5)]
    flows = dict.fromkeys(names, 0.0) | dict.fromkeys(doors, 1 / len(doors))
    for name, station in stations.items():
        for target, chance in station.get("next", {}).items():
            flows[target] += flows[name] * chance

    load, size = draw.log_uniform(2, 30), draw.choice(1, 1, 1, 1, 2, 4)
    size = size if load > 4 * size else 1
    interval, units = short(draw.log_uniform(4, 120) / load), math.ceil((load + 0.5 * math.sqrt(load)) / size)
    control: Tables = {"resource": "servers", "minimum": 1, "maximum": 200, "objective": objective}
    control |= {"jobs_per_unit": size} if size > 1 else {}
    if draw.chance(0.4):
        control["startup"] = short(interval * draw.uniform(0.3, 2))
    defaults = {"servers": units, "slots": "unlimited", "within": draw.log_uniform(0.1, 1)}
    defaults["patience"] = draw.durations(steady=True) | {"mean": draw.log_uniform(1, 10)}
    if objective == "cost":
        prices = {"lost": draw.log_uniform(3, 30), "late": draw.choice(0.0, draw.log_uniform(0.5, 8))}
        defaults["prices"] = prices | {"waiting": draw.choice(0.0, draw.log_uniform(0.2, 5))}
        for station in stations.values():
            station["cost"] = short(size * draw.uniform(0.6, 1.2))
    else:
        control["budget"] = units * len(names)

    swing, rate = (2.0 if objective == "cost" else 1.1), load * len(names) / math.fsum(flows.values())
    arrivals = draw.arrivals([rate * draw.log_uniform(1 / swing, swing) for _ in draw.regimes], burst=0.5)
    regimes = [
        {"sources": {"users": {"arrivals": gaps, "next": shares}}}
        for gaps, shares in zip(arrivals, draw.shares(doors, skew=0.6), strict=True)
    ]
    tables = {"control": control, "sources": {"users": {}}, "defaults": defaults, "stations": stations}
    return draw.schedule(tables, regimes, "time", interval)


FAMILIES: dict[str, Callable[[Sampler], Tables]] = {
    "buffer": _buffer,
    "line": _line,
    "loss": _loss,
    "overflow": _overflow,
    "service": _service,
}
