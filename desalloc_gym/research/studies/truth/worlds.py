"""Random systems with their traffic, and a question that a planner might ask of each. Times are in seconds."""

from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil, inf
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from desalloc_gym.research import cimba_process
from desalloc_gym.research.studies.truth import NAMES, between, rounded
from desalloc_gym.research.studies.truth.formulas import Floats, Ints

HALF_HOUR, HOUR, DAY, WEEK = 1800, 3600, 86_400, 604_800
OPEN, CLOSE = 8, 18  # the hours of a world that is closed at night
BURSTING = 0.2  # the share of the time that bursty traffic spends in a burst
FURTHER = ("demand", "speed", "redirect", "prices", "max-occupancy", "shifts")

serve = partial(cimba_process.call, "studies.truth.engine", "serve")


class Run(NamedTuple):
    """What became of each job. All but `arrival` are by job and step, and NaN where it made no visit."""

    arrival: Floats
    station: Ints
    duration: Floats
    joined: Floats
    left: Floats  # the queue
    served: Floats


@dataclass(frozen=True)
class World:
    """A system and its traffic.

    Attributes:
        system: `loss`, `queue` or `hang-ups` for separate stations; `line` for single servers that block, with work
            always ready; `network` for queues in turn.
        rate: The mean arrivals in a second.
        shares: The chance that a job visits each station.
        stays: Each station's mean duration.
        cv: The durations' coefficient of variation. At 1 they are exponential, and otherwise lognormal.
        delays: The mean time before each station, which no capacity shortens.
        patience: Its mean, which is 0 in a loss system.
        patience_cv: As `cv`.
        profile: The factor on the rate in each half hour of a day or a week.
        day_cv: How much whole days differ beyond that.
        burst: How many times higher the rate is in a burst.
        burst_length: A burst's mean length.
    """

    system: str
    rate: float
    shares: tuple[float, ...]
    stays: tuple[float, ...]
    cv: float = 1.0
    delays: tuple[float, ...] = (0.0,)
    patience: float = inf
    patience_cv: float = 1.0
    profile: tuple[float, ...] = (1.0,)
    day_cv: float = 0.0
    burst: float = 1.0
    burst_length: float = inf

    @property
    def traffic(self) -> str:
        return "day and week" if len(self.profile) > 1 else "bursty" if self.burst > 1 else "steady"

    @property
    def routed(self) -> bool:
        """Whether a job visits several stations."""
        return self.system in ("line", "network")

    @property
    def loads(self) -> Floats:
        return self.rate * np.multiply(self.shares, self.stays)

    @property
    def warm_up(self) -> float:
        return (100 if self.system == "line" else 20) * max(self.stays) + 5 * sum(self.delays)

    def levels(self) -> Floats:
        """Equally likely factors on the load, which lags behind the rate. For a cycle, one for each half hour."""
        stay = np.mean(self.stays)
        if self.traffic == "bursty":
            swing = _burst_levels(self.burst)[(np.arange(round(1 / BURSTING)) == 0).astype(int)] - 1
            return 1 + swing * np.sqrt(self.burst_length / (self.burst_length + stay))
        frequencies = 2 * np.pi * np.fft.fftfreq(len(self.profile), HALF_HOUR)
        lagged = np.fft.ifft(np.fft.fft(self.profile) / (1 + 1j * frequencies * stay)).real
        return np.where(np.array(self.profile) > 0, np.maximum(lagged, 0.01), 0)

    def run(self, rng: Generator, clock: Ints, length: float, units: Ints, period: float = 0.0) -> Run:
        """Serve fresh traffic, from empty.

        Args:
            rng: The source of the traffic, which does not depend on `units`.
            clock: For each half hour of the run, its number on the wall clock from a Monday's midnight.
            length: How long jobs keep coming.
            units: The servers, or a line's slots, by period and station.
            period: The length of a period.
        """
        arrival = self._arrivals(rng, clock, length)
        shape = len(arrival), len(self.stays) if self.routed else 1
        if self.routed:
            station = np.where(rng.random(shape) < self.shares, np.arange(shape[1]), -1)
        else:
            station = rng.choice(len(self.shares), shape, p=self.shares)
        duration = _draws(rng, self.cv, shape) * np.array(self.stays)[station]
        delay = _draws(rng, 0.5, shape) * self.delays
        plan = np.stack([station, delay, duration, _draws(rng, self.patience_cv, shape) * self.patience], axis=-1)
        if self.system == "line":
            slots = np.append(0, units)
            joined, left, served = serve(0 * arrival, plan, np.ones((1, len(slots)), int), 0.0, slots)
            return Run(joined[:, 0], station, duration, joined, left, served)
        return Run(arrival, station, duration, *serve(arrival, plan, units, period))

    def _arrivals(self, rng: Generator, clock: Ints, length: float) -> Floats:
        edges, factors = np.array([0, length]), np.ones(1)
        if self.traffic == "day and week":
            edges = HALF_HOUR * np.arange(len(clock) + 1.0)
            days = 1 + self.day_cv * rng.standard_normal(clock.max() // 48 + 1)
            factors = np.array(self.profile)[clock % len(self.profile)] * days[clock // 48]
        elif self.traffic == "bursty":
            bursting = np.arange(int(3 * BURSTING * length / self.burst_length) + 100) % 2
            means = self.burst_length * np.where(bursting, 1, 1 / BURSTING - 1)
            edges, factors = np.append(0, np.cumsum(rng.exponential(means))), _burst_levels(self.burst)[bursting]
        expected = np.append(0, np.cumsum(self.rate * factors * np.diff(edges)))
        total = np.interp(length, edges, expected)
        return np.interp(np.sort(rng.uniform(0, total, rng.poisson(total))), expected, edges)


@dataclass(frozen=True)
class Case:
    """A world, its log and a question.

    Attributes:
        seed: The seed that drew it.
        world: The world that is logged.
        span: The length of the log.
        today: The units while it is logged, by period and station.
        question: The arguments of `advise`.
        future: The world that the question is about.
        figure: The figure that the question limits or optimises.
        limit: Its target, if it has one.
        topics: What kind of question it is.
    """

    seed: int
    world: World
    span: float
    today: list[list[int]]
    question: dict[str, Any]
    future: World
    figure: str
    limit: float | None
    topics: list[str] = field(default_factory=list)

    @property
    def every(self) -> int:
        """The length of a timetable's period, or 0."""
        return self.question.get("every", 0)


def draw_case(seed: int, short: bool = False, further: bool = False) -> Case:
    """The case of a seed.

    Args:
        seed: Any whole number from 0.
        short: Whether the log has 200 to 2,000 jobs, and not 2,000 to 10,000. The question then has a target.
        further: Whether the question is about growth, speed, pooling, prices, occupancy or shifts.
    """
    rng = np.random.default_rng([seed, short, further])
    topic = FURTHER[seed % len(FURTHER)] if further else None
    systems = {
        None: ["loss", "queue", "hang-ups", "line", "network", "loss", "queue", "hang-ups"],
        "demand": ["loss", "queue", "hang-ups", "network"],
        "speed": ["loss", "queue", "hang-ups", "network"],
        "max-occupancy": ["queue"],
        "shifts": ["queue", "hang-ups"],
    }
    system = str(rng.choice(systems.get(topic, ["loss", "queue", "hang-ups"])))
    separate = system not in ("line", "network")
    timetable = topic == "shifts" or (separate and topic not in ("redirect", "prices") and rng.random() < 0.22)
    if timetable or topic == "max-occupancy":
        stations = 1
    elif separate:
        stations = int(rng.integers(2, 4) if topic == "redirect" else rng.choice([1, 1, 2, 3]))
    else:
        stations = int(rng.integers(3, 6 if system == "network" else 5))

    jobs = between(rng, 250, 1800) if short else rng.uniform(2700, 10_000)
    world, span, every = _draw_world(rng, system, stations, jobs, timetable, topic)
    future, asked = _draw_future(rng, world, topic)
    if topic == "prices":
        figure, limit, goal = "cost", None, _draw_prices(rng, world)
    else:
        budget = not (short or timetable or topic) and stations > 1 and system != "network" and rng.random() < 0.45
        figure, limit, goal = _draw_goal(rng, future, budget, timetable)
    question = {"resource": "slots" if system == "line" else "servers", **goal, **asked}
    if timetable:
        question |= {"every": every, "cycle": "day" if len(world.profile) == 48 else "week"}
    kind = "timetable" if timetable else "fixed allocation" if separate else "event log"
    topics = [kind, "budget" if "budget" in goal else "prices" if limit is None else "target", *filter(None, [topic])]
    today = _draw_today(rng, world, every if rng.random() < 0.5 else 0)
    return Case(seed, world, span, today.tolist(), question, future, figure, limit, sorted(set(topics)))


def _draw_world(
    rng: Generator, system: str, stations: int, jobs: float, timetable: bool, topic: str | None
) -> tuple[World, float, int]:
    """A world, the time in which it has that many jobs, and the period of its timetable."""
    traffic = "cycle" if timetable else "steady" if system == "line" else rng.choice(["steady", "cycle", "bursty"])
    ward = system == "loss" and stations == 1 and not timetable and jobs > 2000 and rng.random() < 0.3
    load = between(rng, 50, 250) if ward else between(rng, 2, 20) * stations**0.5
    stay = between(rng, 2 * DAY, 2 * WEEK) if ward else between(rng, 0.005, 2 * DAY)
    shares = 0.5 / stations + 0.5 * rng.dirichlet(np.full(stations, 2))
    stays: Floats = np.ones(stations) if topic == "redirect" else rng.uniform(0.6, 1.4, stations)
    traits: dict[str, Any] = {"cv": float(rng.choice([1, 1, 0.5, 0.75, 1.3]))}
    every = 0
    if system == "line":
        load, stay, shares, stays = 1, between(rng, 5, 600), np.ones(stations), rng.uniform(0.8, 1.2, stations)
    elif system == "network":
        load, stay = between(rng, 1.5, 8), between(rng, 0.05, DAY)
        shares = np.append(1, np.where(rng.random(stations - 2) < 0.4, rng.uniform(0.3, 0.8, stations - 2), 1))
        shares = np.append(shares, 1)
    stay = min(stay, 200 * WEEK * load / jobs)  # no log is longer than four years
    if traffic == "cycle":
        week = ward or rng.random() < (0.35 if timetable else 0.6)
        span = DAY * (rng.uniform(14, 21) if week else rng.uniform(5, 10))
        if timetable:
            every = 2 * HOUR if week else HOUR
            load = min(load, jobs * every / 3 / span)
        else:
            span = max(span, jobs * stay / load)
        stay = load * span / jobs
        closed = not ward and topic not in ("prices", "max-occupancy") and stay < HOUR and rng.random() < 0.5
        traits |= {"profile": _draw_profile(rng, week, closed), "day_cv": float(rng.choice([0, 0.05, 0.1]))}
    span = jobs * stay / load
    if traffic == "bursty":
        traits |= {"burst": rng.uniform(1.8, 3.5), "burst_length": BURSTING * span / jobs * between(rng, 25, 100)}
    if system == "network":
        delays = np.append(0, rng.uniform(0.3, 3, stations - 1) * (rng.random(stations - 1) < 0.7))
        traits["delays"] = tuple((stay * delays).tolist())
    elif system == "loss":
        traits["patience"] = 0.0
    elif system == "hang-ups":
        traits |= {"patience": stay * between(rng, 0.5, 3), "patience_cv": float(rng.choice([1, 0.7]))}
    stays *= stay / np.average(stays, weights=shares)
    return World(system, jobs / span, tuple(shares.tolist()), tuple(stays.tolist()), **traits), span, every


def _draw_profile(rng: Generator, week: bool, closed: bool) -> tuple[float, ...]:
    hours = np.arange(48) / 2
    peaks = rng.uniform(9, 12), rng.uniform(14, 19)
    night = rng.uniform(0.2, 0.7)
    day = night + np.sum([rng.uniform(0.5, 1) * np.exp(-(((hours - at) / 3) ** 2)) for at in peaks], axis=0)
    if closed:
        day *= (hours >= OPEN) & (hours < CLOSE)
    weekend = rng.choice([0, 0.5]) if closed else rng.uniform(0.4, 0.8)
    profile = np.outer([*rng.uniform(0.85, 1.15, 5), weekend, weekend] if week else [1], day).ravel()
    return tuple((profile / profile.mean()).tolist())


def _draw_today(rng: Generator, world: World, every: int) -> Ints:
    """Square-root staffing, with a margin of each station's own."""
    if world.system == "line":
        return rng.integers(0, 6, (1, len(world.stays) - 1))
    levels = world.levels()
    busy = levels.reshape(-1, every // HALF_HOUR).mean(axis=1) if every else np.quantile(levels, [0.85])
    loads = np.outer(busy, world.loads)
    low, high = (0.5, 1.8) if world.patience == inf else (-0.1, 1.2)
    margins = rng.uniform(low, high, len(world.stays))
    if world.system == "network":
        margins[0] += 2  # its log may show no arrivals, and then only starts can stand for them
    return np.maximum(np.ceil(loads + margins * np.sqrt(loads)), 1).astype(int)


def _draw_future(rng: Generator, world: World, topic: str | None) -> tuple[World, dict[str, Any]]:
    factor = float(rng.choice([0.8, 1.2, 1.5, 2] if topic == "demand" else [0.8, 1.1, 1.25]))
    if topic == "demand":
        return replace(world, rate=world.rate * factor), {"demand": factor}
    if topic == "speed":
        return replace(world, stays=tuple(stay / factor for stay in world.stays)), {"speed": factor}
    if topic == "redirect":
        shares = world.shares[0] + world.shares[-1], *world.shares[1:-1]
        return replace(world, shares=shares, stays=world.stays[:-1]), {"redirect": {NAMES[len(shares)]: NAMES[0]}}
    if topic == "max-occupancy":
        return world, {"max_occupancy": float(rng.choice([0.6, 0.7, 0.8]))}
    return world, {"shifts": str(rng.choice(["8h", "8h,4h"]))} if topic == "shifts" else {}


def _draw_prices(rng: Generator, world: World) -> dict[str, Any]:
    """Prices, in a currency in which a unit costs 20 an hour."""
    prices: dict[str, Any] = {"unit_cost": "20/h"}
    if world.patience < inf:
        prices["lost_cost"] = rounded(20 / HOUR * world.stays[0] * between(rng, 3, 20))
    if world.patience > 0:
        prices["waiting_cost"] = f"{round(20 * between(rng, 1, 10))}/h"
    return prices


def _draw_goal(rng: Generator, world: World, budget: bool, timetable: bool) -> tuple[str, float | None, dict[str, Any]]:
    """A figure, its target if there is no budget, and how to ask for that."""
    stay = world.loads.sum() / world.rate
    if world.system == "network":
        limit = rounded(stay * rng.uniform(1.2, 1.6) + np.dot(world.shares, world.delays))
        return "lead-time", limit, {"job": "case", "targets": [f"lead-time<={limit}s"]}
    if world.system == "line":
        line = {"job": "case", "saturated": True}
        if budget:
            return "throughput", None, {**line, "budget": int(rng.integers(3, 13))}
        hourly = rounded(HOUR / max(world.stays) * (1 - world.cv * rng.uniform(0.13, 0.25)))
        return "throughput", hourly / HOUR, {**line, "targets": [f"throughput>={hourly}/h"]}

    figures = {"queue": ["service-level", "wait"], "hang-ups": ["service-level", "wait", "loss"], "loss": ["loss"]}
    figure = figures[world.system][0] if budget or timetable else str(rng.choice(figures[world.system]))
    within = {"within": rounded(stay * rng.choice([0.1, 0.25, 0.5]))} if figure == "service-level" else {}
    if budget:
        loads = world.loads * np.quantile(world.levels(), 0.85)
        return figure, None, {"budget": ceil(np.sum(loads + rng.uniform(0.6, 1.5) * np.sqrt(loads))), **within}
    name, limit = {
        "loss": ("max_loss", float(rng.choice([0.01, 0.02, 0.05, 0.1]))),
        "wait": ("max_wait", rounded(stay * rng.choice([0.03, 0.1, 0.2]))),
        "service-level": ("service_level", float(rng.choice([0.8, 0.9, 0.95]))),
    }[figure]
    return figure, limit, {name: limit, **within}


def _burst_levels(burst: float) -> Floats:
    return np.array([1, burst]) / (1 + BURSTING * (burst - 1))


def _draws(rng: Generator, cv: float, shape: tuple[int, int]) -> Floats:
    variance = np.log1p(cv**2)
    return rng.exponential(1, shape) if cv == 1 else rng.lognormal(-variance / 2, np.sqrt(variance), shape)
