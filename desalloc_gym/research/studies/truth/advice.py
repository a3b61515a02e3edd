"""`advise` on a world's log, judged by running its advice in that world on fresh traffic."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from math import ceil, inf
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, milp

import desalloc_gym as dg
from desalloc_gym.research.studies.truth import MORE_IS_BETTER, NAMES, Verdict
from desalloc_gym.research.studies.truth.export import export
from desalloc_gym.research.studies.truth.formulas import Floats, Ints, best_splits, erlang
from desalloc_gym.research.studies.truth.worlds import HALF_HOUR, HOUR, Case

BATCHES = 12
JOBS = {"line": 40_000, "network": 50_000}  # in a run of the truth; 150,000 at separate stations

Figures = dict[str, Any]  # a mean and a standard error by name; under `occupancy`, a list of each, by period


def judge(case: Case, cache: Path) -> Verdict:
    """Ask `advise`, and make these checks. No answer, like an error, fails the first and counts in no other.

    - keeps promise: the true figure meets the target or, with none, lies in the stated interval. Either may be out by
      one standard error of the truth's own run.
    - near best: the total is within 5% or one unit of the best, or is less and yet keeps the promise. With no target,
      the figure is within 5% of the best, or the allocation is one unit or one move from it.
    - range covers: the stated range holds the best total.
    """
    truth = Truth(case, cache)
    rows = [f"system: {case.world.system}", f"traffic: {case.world.traffic}", f"stays: {_scale(case.world.stays[0])}"]
    rows += [f"export: {quirk}" for quirk in truth.quirks] + [f"question: {topic}" for topic in case.topics]
    best, began = truth.best(), time.process_time()
    try:
        answer = dg.advise(truth.folder / "log.csv", **case.question).to_dict()
    except Exception as refusal:
        return Verdict(case.seed, rows, {"answered": False}, f"{type(refusal).__name__}: {refusal}")
    spent = time.process_time() - began

    units = truth.read(answer)
    mean, error = truth.figures(units)[case.figure]
    hours = case.every / HOUR or 1
    total, least = units.sum() * hours, best.sum() * hours
    checks = {"answered": True}
    if case.limit is None:
        stated = low, high = answer.get("intervals", {}).get(case.figure, (inf, -inf))
        ideal = truth.figures(best)[case.figure][0]
        moves = np.abs(units - best).sum() / (2 if "budget" in case.question else 1)
        checks["keeps promise"] = low - error <= mean <= high + error
        checks["near best"] = total <= case.question.get("budget", inf) and (
            moves <= 1 or truth.sign * (mean - ideal) <= 0.05 * ideal
        )
        promise = f"stated {stated}, best {ideal:.4g}"
    else:
        low, high = answer.get("range") or (inf, -inf)
        kept = checks["keeps promise"] = truth.meets(units, leeway=1)
        checks["near best"] = abs(total - least) <= max(hours, 0.05 * least) or (kept and total < least)
        checks["range covers"] = low <= least <= high or (kept and low <= total < least)
        promise = f"target {case.limit:.4g}, range {low:g} to {high:g}"
    sizes = f"{total:g} hours, best {least:g}" if case.every else f"{units[0]}, best {best[0]}"
    detail = f"{sizes}; {case.figure} {mean:.4g} ± {error:.2g}, {promise}; {spent:.1f} s"
    return Verdict(case.seed, rows, {name: bool(passed) for name, passed in checks.items()}, detail)


class Truth:
    """What allocations really give in a case's world. An allocation is an array by period and station.

    The log, the question and every run are kept in a folder, so a later use simulates only what is new.
    """

    def __init__(self, case: Case, cache: Path) -> None:
        self.case, self.world = case, case.future
        self.sign = -1 if case.figure in MORE_IS_BETTER else 1
        self.periods = len(self.world.profile) * HALF_HOUR // case.every if case.every else 1
        self.folder = cache / f"{case.seed}-{_digest(json.dumps(asdict(case)))}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.quirks = self._stored("case", self._export)["quirks"]

    def read(self, answer: dict[str, Any]) -> Ints:
        """The allocation of an answer."""
        names = NAMES[self.world.system == "line" : len(self.world.stays)]
        if not self.case.every:
            chosen = answer["allocation"]
            return np.array([[chosen.get(name, 0) for name in names] if len(names) > 1 else [sum(chosen.values())]])
        units = np.zeros((self.periods, 1), int)
        if "shifts" in self.case.question:
            for shift in answer["shifts"]:
                periods = (
                    np.arange(shift["start"], shift["start"] + shift["length"], self.case.every) // self.case.every
                )
                units[periods.astype(int) % self.periods] += shift["count"]
        else:
            for row in answer["timetable"]:
                units[round(row["start"] / self.case.every)] = sum(row["allocation"].values())
        return units

    def figures(self, units: Ints) -> Figures:
        """The true figures: from Erlang's formulas where they are exact, and otherwise from one long run."""
        world = self.world
        markovian = world.system == "loss" or world.cv == world.patience_cv == 1
        if markovian and world.traffic == "steady" and not world.routed:
            shares = [self._formula(station, servers, np.ones(1)) for station, servers in enumerate(units[0])]
            total = {name: sum(share[name] for share in shares) for name in shares[0]}
            busy = world.loads.sum() * (1 - total["loss"]) / max(units.sum(), 1)
            return {**{name: (value, 0.0) for name, value in total.items()}, "occupancy": ([busy], [0.0])}
        return self._stored(f"run-{_digest(str(units.tolist()))}", lambda: self._simulate(units))

    def meets(self, units: Ints, leeway: float = 0) -> bool:
        """Whether the targets hold, to within `leeway` standard errors."""
        mean, error = self.figures(units)[self.case.figure]
        return self.sign * (mean - self.case.limit) <= leeway * error and not self._crowded(units, leeway).any()

    def best(self) -> Ints:
        """The best allocation. Formulas split each total among stations and periods, and runs choose the total."""
        return np.array(self._stored("best", lambda: self._search().tolist()))

    def _search(self) -> Ints:
        case, floor = self.case, np.zeros_like(self._curves[:, 0], int)
        if "max_occupancy" in case.question:  # a first guess, which the loop below raises where it must
            loads = self.world.loads[0] * self.world.levels().reshape(self.periods, -1).mean(axis=1)
            floor = np.ceil(0.97 * loads / case.question["max_occupancy"]).astype(int)
        while True:
            splits = best_splits(np.where(np.arange(self._curves.shape[1]) < floor[:, None], inf, self._curves))
            path = [units.reshape(self.periods, -1) for _, units in splits.values()]
            guesses = np.array([cost for cost, _ in splits.values()])
            if "budget" in case.question:
                return splits[case.question["budget"]][1][None]
            if case.limit is None:
                return self._cheapest(path, guesses)
            units = self._fewest(path, guesses)
            crowded = self._crowded(units, 0)
            if not crowded.any():
                return units
            floor = np.where(crowded, units[:, 0] + 1, floor)

    def _cheapest(self, path: list[Ints], guesses: Floats) -> Ints:
        def rises(at: int) -> bool:
            return self.figures(path[at])["cost"][0] <= self.figures(path[at + 1])["cost"][0]

        return path[_first(rises, int(guesses.argmin()), len(path), 1)]

    def _fewest(self, path: list[Ints], guesses: Floats) -> Ints:
        """The first allocation of the path that meets the target, or the cheapest shifts that cover one and do."""
        case = self.case
        assert case.limit is not None

        def meets(at: int) -> bool:
            return self.sign * (self.figures(self._covered(path[at]))[case.figure][0] - case.limit) <= 0

        guess = 5 if self.world.system == "line" else int(np.argmax(guesses <= self.sign * case.limit))
        return self._covered(path[_first(meets, guess, len(path), max(1, path[guess].sum() // 200))])

    def _covered(self, need: Ints) -> Ints:
        if "shifts" not in self.case.question:
            return need
        lengths = [int(length[:-1]) * HOUR // self.case.every for length in self.case.question["shifts"].split(",")]
        since = np.subtract.outer(np.arange(self.periods), np.arange(self.periods)) % self.periods
        on_duty = np.hstack([since < length for length in lengths]).astype(int)
        counts = milp(on_duty.sum(axis=0), integrality=1, constraints=LinearConstraint(on_duty, need[:, 0])).x
        return (on_duty @ counts.round().astype(int))[:, None]

    def _crowded(self, units: Ints, leeway: float) -> Any:
        if "max_occupancy" not in self.case.question:
            return np.zeros(self.periods, bool)
        means, errors = np.array(self.figures(units)["occupancy"])
        return means - leeway * errors > self.case.question["max_occupancy"]

    @cached_property
    def _curves(self) -> Floats:
        """Roughly what each period or station adds to the figure, by its units. Less is better."""
        world, figure = self.world, self.case.figure
        if world.system == "line":  # each pair of machines as an M/M/1/K queue, with the slowest pairs counting most
            before, after = np.array(world.stays[:-1])[:, None], np.array(world.stays[1:])[:, None]
            ratio, room = after / before, (np.arange(30) + 1.5) / world.cv**2 + 0.5
            return (after / max(world.stays) / (1 - (1 - ratio) / (1 - ratio ** (room + 1)))) ** 6
        levels = world.levels()
        peak = world.loads.max() * levels.max()
        sizes = range(max(ceil(1.5 * peak + 5 * peak**0.5 + 4), self.case.question.get("budget", 0) + 1))
        if not self.case.every:
            levels = np.sort(levels).reshape(min(len(levels), 12), -1).mean(axis=1)
            entries = [(station, levels) for station in range(len(world.stays))]
        else:
            entries = [(0, level.mean(keepdims=True)) for level in levels.reshape(self.periods, -1)]
        curves = np.array([[self._formula(at, size, levels)[figure] for size in sizes] for at, levels in entries])
        if not self.case.every:
            return self.sign * curves
        missed = curves[:, -1:] - curves if self.sign < 0 else curves
        offered = np.array([levels for _, levels in entries])
        return np.where(missed > offered / 2, inf, self.sign * curves / self.periods)  # no period is given up

    def _formula(self, station: int, servers: int, levels: Floats) -> dict[str, float]:
        """A station's part of each figure, if it were in its steady state at each level of the load in turn."""
        world, stay = self.world, self.world.stays[station]
        load, patience = world.loads[station], world.patience / stay
        if patience == inf and len(levels) > 1 and servers > load:  # a backlog ends with its burst or its day
            patience = 2 + min(world.burst_length, 4 * HOUR, 50 * stay) / stay
        within = self.case.question.get("within", inf) / stay
        states = [erlang(load * level, servers, inf if patience else 0, patience or inf, within) for level in levels]
        share = world.shares[station]
        loss, missed, wait = share * np.mean(levels[:, None] * states, axis=0)
        loss, wait = loss * (world.patience < inf), wait * stay * (1 + world.cv**2) / 2
        return {
            "loss": loss,
            "service-level": share * levels.mean() - missed if wait < inf else -inf,  # no queue may run away
            "wait": wait,
            "lead-time": wait + share * (stay + world.delays[station * world.routed]),
            "cost": self._cost(servers, world.rate * loss, world.rate * wait),
        }

    def _cost(self, units: float, lost: Any, waiting: Any) -> Any:
        """The cost of a second, from the jobs lost in it and the mean number waiting."""
        question = self.case.question
        unit, wait = (float(question.get(price, "0/h")[:-2]) / HOUR for price in ("unit_cost", "waiting_cost"))
        return unit * units + question.get("lost_cost", 0) * lost + (wait * waiting if wait else 0)

    def _simulate(self, units: Ints) -> Figures:
        """One run, on the same traffic for every allocation, in batches of whole cycles."""
        world, every = self.world, self.case.every
        batch, warm_up = JOBS.get(world.system, 150_000) / world.rate / BATCHES, world.warm_up
        cycle = len(world.profile) * HALF_HOUR if len(world.profile) > 1 else 0
        if cycle:
            batch, warm_up = cycle * max(1, round(batch / cycle)), cycle * ceil(warm_up / cycle)
        end = warm_up + BATCHES * batch
        clock = np.arange(ceil(end / HALF_HOUR) if cycle else 0)
        roster = np.tile(units, (round(end / cycle) + 1, 1)) if every else units
        run = world.run(np.random.default_rng([self.case.seed, 2]), clock, end, roster, every)

        visited = run.station >= 0
        wait = np.where(visited, np.nan_to_num(run.left - run.joined, nan=end), 0).sum(axis=1)
        lead = np.nan_to_num((run.left + run.duration)[:, -1] - run.arrival, nan=end)
        lost = (run.served == 0).any(axis=1)
        if world.system == "line":
            batch = (run.arrival[-1] - warm_up) / BATCHES
        edges = warm_up + batch * np.arange(BATCHES + 1)

        def tally(weights: Any) -> Floats:
            return np.histogram(run.arrival, edges, weights=weights * np.ones(len(wait)))[0]

        jobs, seconds = tally(1), np.full(BATCHES, batch)
        figures = {
            "loss": _ratio(tally(lost), jobs),
            "wait": _ratio(tally(wait), jobs),
            "service-level": _ratio(tally(~lost & (wait <= self.case.question.get("within", inf))), jobs),
            "lead-time": _ratio(tally(lead), jobs),
            "throughput": _ratio(jobs, seconds),
            "cost": _ratio(self._cost(units.sum() * seconds, tally(lost), tally(wait)), seconds),
        }
        if "max_occupancy" in self.case.question:  # overtime counts as time available
            moments = np.sort(np.random.default_rng(0).uniform(edges[0], edges[-1], 500_000))
            starts, ends = run.left[run.served == 1], (run.left + run.duration)[run.served == 1]
            busy = np.searchsorted(np.sort(starts), moments) - np.searchsorted(np.sort(ends), moments)
            period = (moments // (every or inf)).astype(int) % self.periods
            cell = period * BATCHES + ((moments - warm_up) // batch).astype(int)
            used, held = (
                np.bincount(cell, by).reshape(-1, BATCHES) for by in (busy, np.maximum(busy, units[period, 0]))
            )
            return {**figures, "occupancy": list(zip(*map(_ratio, used, held), strict=True))}
        return figures

    def _export(self) -> dict[str, Any]:
        log, quirks = export(self.case)
        log.to_csv(self.folder / "log.csv", index=False)
        case = self.case
        return {"question": case.question, "quirks": quirks, "today": case.today, "world": vars(case.world)}

    def _stored(self, name: str, compute: Callable[[], Any]) -> Any:
        path = self.folder / f"{name}.json"
        try:
            return json.loads(path.read_text())
        except (FileNotFoundError, json.JSONDecodeError):
            path.write_text(text := json.dumps(compute()))
            return json.loads(text)


def _first(holds: Callable[[int], bool], guess: int, count: int, precision: int) -> int:
    """The first index below `count` from which something holds: steps that double from a guess, and then bisection."""
    low, high, at, step = -1, count - 1, guess, 1 if precision == 1 else 4 * precision
    while high - low > precision:
        at = at if low < at < high else (low + high) // 2
        low, high, at = (low, at, at - step) if holds(at) else (at, high, at + step)
        step *= 2
    return high


def _ratio(above: Floats | Ints, below: Floats | Ints) -> tuple[float, float]:
    """A ratio of totals over batches, and its standard error."""
    mean = above.sum() / below.sum()
    return float(mean), float(np.std(above - mean * below, ddof=1) / np.sqrt(len(above)) / below.mean())


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def _scale(stay: float) -> str:
    limits = {"under a second": 1, "seconds": 60, "minutes": HOUR, "hours": 24 * HOUR, "days or weeks": inf}
    return next(name for name, limit in limits.items() if stay < limit)
