"""`optimize` on random questions, judged by the exact figures of every allocation."""

import json
import time
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from math import ceil, inf
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

import desalloc_gym as dg
from desalloc_gym.research.studies.truth import MORE_IS_BETTER, NAMES, Verdict, between, rounded
from desalloc_gym.research.studies.truth.formulas import Floats, Ints, Stop, long_run

# For each kind of system, its objectives and the figures that a target can limit. Those that few kinds have come twice.
KINDS = {
    "loss stations": (["loss", "loss-sum", "throughput", "profit", "cost"], ["loss", "throughput"]),
    "buffers": (["loss", "loss-sum", "loss-sum", "throughput"], ["loss"]),
    "queues": (["wait", "service-level", "service-level", "cost"], ["wait", "service-level", "lead-time"]),
    "hang-ups": (["wait", "service-level", "service-level", "cost", "loss"], ["wait", "service-level", "loss"]),
    "large desk": (["cost"], ["wait", "service-level"]),
    "line": (["throughput"], ["throughput"]),
    "loss tandem": (["profit", "loss"], ["loss"]),
    "overflow": (["profit", "loss"], ["loss"]),
}
WHEN_FULL = {"line": "block", "loss tandem": "lose", "overflow": "overflow"}  # the other kinds have separate stations
LAWS: dict[float, dict[str, Any]] = {  # by cv
    1: {"law": "exponential"},
    0.5**0.5: {"law": "erlang", "shape": 2},
    1.5: {"law": "coxian", "cv": 1.5},
}
ROUNDING = 1e-6  # figures that differ by less than this share are the same


@dataclass
class System:
    """Stations whose mean service times are near 1.

    Attributes:
        kind: One of `KINDS`.
        stops: The stations.
        factors: For each station, the factor on its rate of arrivals in each part of the cycle.
        length: The length of each part.
        least, most: The bounds on each entry's units.
        costs, rewards, weights: For each station, the cost of a unit, the pay for a job and the weight in `loss-sum`.
        prices: Of a lost job, and of a unit of time spent waiting.
    """

    kind: str
    stops: list[Stop]
    factors: list[list[float]]
    length: float
    least: int
    most: int
    costs: list[float]
    rewards: list[float]
    weights: list[float]
    prices: dict[str, float]

    @property
    def resource(self) -> str:
        return "slots" if self.kind in ("buffers", "line") else "servers"

    @property
    def first(self) -> int:
        """The first station that is controlled."""
        return int(self.stops[0].rate == inf)

    @cached_property
    def allocations(self) -> Ints:
        return np.array(list(product(range(self.least, self.most + 1), repeat=len(self.stops) - self.first)))

    @cached_property
    def figures(self) -> dict[str, Floats]:
        """The figures of every allocation. `floor` is the service level of its worst station."""
        units = np.pad(self.allocations, [(0, 0), (self.first, 0)])

        def solve(stations: range, units: Any) -> Floats:
            stops = [self.stops[at]._replace(**{self.resource: n}) for at, n in zip(stations, units, strict=True)]
            return long_run(stops, WHEN_FULL.get(self.kind, "lose"), self.factors[stations[0]], self.length)

        stations, sizes = range(len(self.stops)), range(self.least, self.most + 1)
        if self.kind in WHEN_FULL:
            tallies = np.array([solve(stations, row) for row in units.tolist()])
        else:
            curves = np.array([[solve(range(at, at + 1), [size])[0] for size in sizes] for at in stations])
            tallies = curves[np.array(stations), units - self.least]
        offered, lost, missed, exits, waiting, present = np.moveaxis(tallies, -1, 0)
        spend = units @ self.costs
        with np.errstate(divide="ignore", invalid="ignore"):  # no jobs are offered to a line, and none may leave
            return {
                "units": units.sum(axis=1),
                "loss": lost.sum(axis=1) / offered.sum(axis=1),
                "loss-sum": lost / offered @ self.weights,
                "wait": waiting.sum(axis=1) / offered.sum(axis=1),
                "service-level": 1 - missed.sum(axis=1) / offered.sum(axis=1),
                "floor": 1 - (missed / offered).max(axis=1),
                "throughput": exits.sum(axis=1),
                "wip": present.sum(axis=1),
                "lead-time": present.sum(axis=1) / exits.sum(axis=1),
                "profit": exits @ self.rewards - spend,
                "cost": spend + (self.prices["lost"] * lost + self.prices["waiting"] * waiting).sum(axis=1),
            }


@dataclass
class Question:
    """What is asked of a system.

    Attributes:
        objective: The scenario's objective.
        optimised: The figure that the answer should have at its best.
        budget: The units to split, if they are given.
        limits: The target on each figure that has one.
        start: The number of the starting allocation.
    """

    system: System
    objective: str
    optimised: str
    budget: int | None = None
    limits: dict[str, float] = field(default_factory=dict)
    start: int = 0

    @property
    def costs(self) -> Floats:
        """The optimised figure of every allocation, signed so that less is better."""
        return _sign(self.optimised) * self.system.figures[self.optimised]

    @property
    def allowed(self) -> Any:
        """Whether each allocation satisfies the question. None does under which a queue runs away."""
        figures = self.system.figures
        met = [_sign(name) * (figures[name] - limit) <= ROUNDING * limit for name, limit in self.limits.items()]
        spent = figures["units"] == self.budget if self.budget else figures["units"] >= 0
        return np.all([spent, np.isfinite(figures["wip"]), *met], axis=0)

    @property
    def best(self) -> int | None:
        return int(np.where(self.allowed, self.costs, inf).argmin()) if self.allowed.any() else None

    @property
    def figure(self) -> str:
        """That of the first target, or else the objective."""
        return next((name for name in self.limits if name != "floor"), self.objective)

    @property
    def rows(self) -> list[str]:
        """The rows of the table that it counts in."""
        kinds = {"no answer": self.best is None, "floor": "floor" in self.limits, "target": self.limits}
        kinds |= {"budget": self.budget, "no limit": True}
        return [
            f"system: {self.system.kind}",
            f"question: {next(kind for kind, applies in kinds.items() if applies)}",
            f"figure: {self.figure}",
            f"traffic: {'changing' if len(self.system.factors[0]) > 1 else 'steady'}",
            f"service: {'exponential' if self.system.stops[0].cv == 1 else 'two phases'}",
        ]

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `optimize`."""
        if "floor" in self.limits:
            return {"floor": self.limits["floor"]}
        targets = [f"{name}{'>=' if name in MORE_IS_BETTER else '<='}{limit}" for name, limit in self.limits.items()]
        return {"targets": targets, "minimise": self.optimised} if targets else {}


def judge(seed: int, folder: Path) -> Verdict:
    """Ask `optimize` the question of a seed, whose files are left in a folder, and make these checks.

    - right outcome: it answers if any allocation satisfies the question, and otherwise says that none does.
    - no worse: the answer is truly no worse than a start that satisfies the question.
    - meets target: it truly satisfies the question, where that has a target or a floor.
    - near best: its figure is within 1% of the best, or it is one unit or one move from the best allocation.
    - covers: the stated interval holds the true value of the question's figure.
    - covers inexact: the same, for intervals that have a width.
    """
    question = draw_question(seed)
    system, best = question.system, question.best
    path = folder / f"question-{seed}.toml"
    folder.mkdir(parents=True, exist_ok=True)
    lines = [f"{key} = {_toml(value)}\n" for key, value in scenario(question).items()]
    path.write_text(f"# The arguments of optimize: {json.dumps(question.arguments)}\n" + "".join(lines))

    figure, rows = question.figure, question.rows
    began = time.process_time()
    try:
        answer = dg.optimize(path, **question.arguments).to_dict()
    except Exception as error:
        right = best is None and type(error).__name__ == "NoAnswer"
        return Verdict(seed, rows, {"right outcome": right}, f"{type(error).__name__}: {error}")
    spent, units = time.process_time() - began, list(answer["allocation"].values())
    distances = np.abs(system.allocations - units).sum(axis=1)
    if best is None or distances.min() > 0:
        return Verdict(seed, rows, {"right outcome": False}, f"{units} does not satisfy the question")

    chosen, costs = int(distances.argmin()), question.costs
    truth, (low, high) = system.figures[figure][chosen], answer["intervals"][figure]
    apart = abs(costs[chosen] - costs[best]) if question.optimised == "units" else distances[best]
    one_unit = apart <= (2 if question.budget else 1)
    checks = {"right outcome": True}
    if question.allowed[question.start]:
        checks["no worse"] = costs[chosen] - costs[question.start] <= ROUNDING * abs(costs[question.start])
    if question.limits:
        checks["meets target"] = question.allowed[chosen]
    checks["near best"] = one_unit or abs(costs[chosen] - costs[best]) <= 0.01 * abs(costs[best])
    checks["covers"] = low - ROUNDING * abs(low) <= truth <= high + ROUNDING * abs(high)
    if low < high:
        checks["covers inexact"] = checks["covers"]
    named = {"answer": chosen, "best": best, "start": question.start}
    sizes = ", ".join(f"{name} {system.allocations[at]} {abs(costs[at]):.5g}" for name, at in named.items())
    detail = f"{sizes}; {question.limits}; {figure} {truth:.6g}, stated {low:.6g} to {high:.6g}; {spent:.1f} s"
    return Verdict(seed, rows, {name: bool(passed) for name, passed in checks.items()}, detail)


def draw_question(seed: int) -> Question:
    rng = np.random.default_rng(seed)
    system = _draw_system(rng, list(KINDS)[seed % len(KINDS)])
    objectives, limited = KINDS[system.kind]
    unknown = {"service-level"} if system.stops[0].cv != 1 else set()
    unknown |= {"loss-sum"} if len(system.factors[0]) > 1 else set()  # it would depend on the intervals
    objective, figure = (str(rng.choice([x for x in names if x not in unknown])) for names in (objectives, limited))
    question, figures = Question(system, objective, objective), system.figures

    entries = system.allocations.shape[1]
    if rng.random() < 0.35 or (entries == 1 and objective not in ("cost", "profit")):
        question.optimised = "wip" if system.kind == "line" and rng.random() < 0.3 else "units"
        question.limits = {figure: _draw_limit(rng, figure, figures[figure])}
        if system.kind == "hang-ups" and figure != "loss" and rng.random() < 0.4:
            question.limits["loss"] = _draw_limit(rng, "loss", figures["loss"])
    elif objective not in ("cost", "profit") or (entries > 1 and rng.random() < 0.3):
        question.budget = _draw_budget(rng, system)
        if objective in ("loss", "service-level") and system.kind not in WHEN_FULL and rng.random() < 0.7:
            low, high = figures["floor"][question.best], figures["floor"][question.allowed].max()
            question.limits = {"floor": round(float(rng.uniform(low, high)) - 0.002, 4)}

    # A third of the starts are the best, a third are close to it, and a third are anywhere.
    starts = np.flatnonzero(Question(system, objective, "units", question.budget).allowed)
    distances = np.abs(system.allocations[starts] - system.allocations[question.best or starts[0]]).sum(axis=1)
    question.start = int(rng.choice(starts[distances <= rng.choice([0, 3, inf])]))
    return question


def _draw_budget(rng: Generator, system: System) -> int:
    entries = system.allocations.shape[1]
    if system.resource == "slots":
        return int(rng.integers(entries, entries * system.most * 2 // 3 + 1))
    peaks = _peaks(system.stops, system.factors)
    return min(ceil(np.sum(peaks + rng.uniform(0.5, 1.5) * peaks**0.5 + 0.5)), entries * system.most - 2)


def _draw_limit(rng: Generator, figure: str, values: Floats) -> float:
    """A usual target or, where even the best of `values` is modest, now and then one that is clearly past it."""
    best = values.max() if figure in MORE_IS_BETTER else values.min()
    if figure == "throughput":
        share = 1.3 if rng.random() < 0.12 else rng.uniform(0.5, 0.95)
        return round(float(values.min() + share * np.ptp(values)), 4)
    if figure == "lead-time":
        return rounded(best * (0.9 if rng.random() < 0.12 else rng.uniform(1.03, 1.4)))
    if figure == "service-level":
        return round(rng.uniform(0.7, 0.97), 3)
    if best > 0.002 and rng.random() < 0.15:
        return rounded(0.7 * best)
    return rounded(1.2 * best + (between(rng, 0.01, 0.3) if figure == "wait" else between(rng, 0.005, 0.15)))


def _draw_system(rng: Generator, kind: str) -> System:
    changing, cv = rng.random() < 0.45, float(rng.choice([1, 1, *LAWS]))
    if kind == "large desk":
        changing, cv = False, 1
    elif changing and kind not in ("loss stations", "buffers"):  # the chain would be too large
        cv = 1
    machines = 2 if changing else 3 + (cv == 1)
    network = 2, (0.7, 2.5), 8 if cv == 1 else 5
    count, loads, most = {  # the stations, the range of their loads, and the most units if the load does not set it
        "buffers": (int(rng.integers(2, 5)), (0.4, 1.1), 9),
        "large desk": (1, (100, 2000), 0),
        "line": (machines, (0.6, 1), {2: 7, 3: 6, 4: 4}[machines]),
        "loss tandem": network,
        "overflow": network,
    }.get(kind, (int(rng.choice([1, 2, 2, 3, 3])), (1, 6 if changing or cv != 1 else 25), 0))

    stops = []
    for _ in range(count):
        mean = rounded(rng.uniform(0.75, 1.25) if kind == "line" else between(rng, 0.5, 2))
        stop = Stop(rounded(between(rng, *loads) / mean), mean, cv)
        if kind in ("queues", "hang-ups", "large desk"):
            impatient = kind == "hang-ups" or (kind == "large desk" and rng.random() < 0.5)
            patience = rounded(between(rng, 0.5, 4)) if impatient else inf
            within = rounded(rng.uniform(0.05, 0.4)) if cv == 1 else inf
            stop = stop._replace(slots=inf, patience=patience, within=within)
        elif kind == "loss stations":
            stop = stop._replace(slots=int(rng.choice([0, 0, 2])))
        stops.append(stop)
    if kind == "line":
        rates = [stops[0].rate if changing else inf] + [0] * (count - 1)
        stops = [stop._replace(rate=rates[at], onward=float(at < count - 1)) for at, stop in enumerate(stops)]
    elif kind == "loss tandem":
        stops[0] = stops[0]._replace(onward=rounded(rng.uniform(0.4, 0.9)))

    parts = rng.integers(2, 5)
    factors = [[rounded(between(rng, 0.4, 1.7)) for _ in range(parts)] if changing else [1.0] for _ in stops]
    peak = _peaks(stops, factors).max()
    return System(
        kind,
        stops,
        factors=factors[:1] * count if kind in WHEN_FULL else factors,
        length=round(between(rng, 2, 100)),
        least=int(any(stop.slots for stop in stops)),
        most=most or ceil(peak + 3 * peak**0.5 + 2),
        costs=[rounded(rng.uniform(0.5, 1.5)) for _ in stops],
        rewards=[rounded(stop.mean * rng.uniform(2.5, 8)) for stop in stops],
        weights=[rounded(rng.uniform(0.5, 3)) for _ in stops],
        prices={"lost": rounded(between(rng, 3, 20)), "waiting": rounded(between(rng, 1, 10))},
    )


def scenario(question: Question) -> dict[str, Any]:
    """The tables of a question's scenario file. Changing traffic is a timetable, or changes within one episode."""
    system, names = question.system, NAMES[: len(question.system.stops)]
    parts, start = len(system.factors[0]), [0] * system.first + system.allocations[question.start].tolist()
    stations, sources, classes = {}, {}, {}
    changes: list[dict[str, Any]] = [{"at": {"time": part * system.length}, "sources": {}} for part in range(1, parts)]
    for at, (name, stop) in enumerate(zip(names, system.stops, strict=True)):
        station = stations[name] = {"service": {**LAWS[stop.cv], "mean": stop.mean}, "servers": stop.servers}
        station |= {"slots": "unlimited" if stop.slots == inf else stop.slots, system.resource: start[at]}
        station |= {"cost": system.costs[at], "weight": system.weights[at], "prices": system.prices}
        if stop.patience < inf:
            station["patience"] = {"law": "exponential", "mean": stop.patience}
        if stop.within < inf:
            station["within"] = stop.within
        if system.kind == "line":
            station |= {"when_full": "block", **({"next": names[at + 1]} if stop.onward else {})}
        if stop.rate == 0:
            continue

        source: dict[str, Any] = {"next": name}
        if question.objective == "profit" or system.kind in ("loss tandem", "overflow"):
            source = {"mix": {f"{name}-job": 1 - stop.onward}}
            classes[f"{name}-job"] = {"path": [name], "reward": system.rewards[at]}
            if system.kind == "overflow" and at == 0:
                classes[f"{name}-job"] = {"path": names, "visit": "first-free", "reward": system.rewards}
            if stop.onward:
                source["mix"]["through"] = stop.onward
                classes["through"] = {"path": names, "reward": system.rewards[1]}
        rates = [stop.rate * factor for factor in system.factors[at]]
        if parts > 1 and system.length % 2:
            source["timetable"] = {"every": system.length, "rates": rates}
        else:
            source["arrivals"] = "saturated" if stop.rate == inf else {"law": "exponential", "rate": rates[0]}
            for change, rate in zip(changes, rates[1:], strict=True):
                change["sources"][f"to-{name}"] = {"arrivals": {"rate": rate}}
        sources[f"to-{name}"] = source

    episode = parts * system.length if parts > 1 else 10_000
    control: dict[str, Any] = {"resource": system.resource, "stations": names[system.first :]}
    control["objective"] = question.objective
    control |= {
        "minimum": system.least,
        "maximum": system.most,
        **({"budget": question.budget} if question.budget else {}),
    }
    control |= {"interval": {"time": episode / max(parts, 2)}, "horizon": {"time": episode}}
    tables = {"format": 1, "control": control, "sources": sources, "stations": stations, "classes": classes}
    tables["changes"] = [change for change in changes if change["sources"]]
    return {key: table for key, table in tables.items() if table}


def _peaks(stops: list[Stop], factors: list[list[float]]) -> Floats:
    """The highest load that each station is offered from outside."""
    return np.array([stop.rate * stop.mean for stop in stops]) * np.max(factors, axis=1)


def _sign(figure: str) -> int:
    return -1 if figure in MORE_IS_BETTER else 1


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list | tuple) else json.dumps(value)
