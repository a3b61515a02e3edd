"""What `optimize` adds for an engineer: targets, a floor on each district's service, and the frontier."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.search.scenario_figures import FIGURES, Gauge, mean_and_error
from desalloc_gym.search.trade_offs import Target, TradeOffs
from desalloc_gym.util import limits

MINIMISED = ("units", "wip", "cost")
ATTEMPTS = 3  # each with stricter targets, if fresh runs show that the last met them by luck


@dataclass(frozen=True)
class Details:
    """All from runs that the search did not see. A pair is a mean and its standard error."""

    figures: dict[str, tuple[float, float]]
    start_figures: dict[str, tuple[float, float]]
    service: dict[str, tuple[float, float]]  # by class, or else by station: the share never late or lost
    start_service: dict[str, tuple[float, float]]
    targets: dict[str, bool]  # whether each is met
    one_more: dict[str, Any] | None  # the best place for one unit more, and its `gain` and `gain_error`
    frontier: list[dict[str, Any]] = field(default_factory=list)


class Requirements:
    def __init__(self, scenario: Scenario, targets: Sequence[str], minimise: str | None, floor: float | None) -> None:
        listed = [targets] if isinstance(targets, str) else list(targets or ())
        self.targets = [Target.parse(text, FIGURES) for text in listed]
        if minimise not in (None, *MINIMISED) or (minimise and not (self.targets or floor)):
            raise ValueError(f"minimise is one of {', '.join(MINIMISED)}, and goes with a target; got {minimise!r}")
        if floor is not None:
            if isinstance(floor, bool) or not isinstance(floor, Real) or not 0 < floor <= 1:
                raise ValueError(f"floor must be a share above 0 and up to 1, such as 0.9; got {floor!r}")
            self.targets.append(Target("service", 1, float(floor)))
        self.scenario, self.minimise, space = scenario, minimise, scenario.layout.space
        # A maximum that is only the budget goes with it.
        most = tuple(limits.UNITS if most == space.budget else most for most in space.maximum)
        self.gauge = Gauge(scenario)
        self.search = TradeOffs(replace(space, maximum=most, budget=None), lambda units: self.gauge(units, 0))

    def answer(self, start: Allocation, budget: int | None) -> Allocation:
        """With a `budget`, its best split that meets the targets. Otherwise the cheapest allocation that does."""
        targets, found = self.targets, start
        for attempt in range(ATTEMPTS):
            if budget is None:
                nearest = self.search.cheapest(targets, self.minimise or "units", found)
            else:
                nearest = self.search.best(budget, found, targets)
            if self.search.shortfall(nearest, targets):
                if attempt:
                    break
                raise ValueError(self._out_of_reach(nearest, budget))
            found, fresh = nearest, self.gauge.runs(nearest, 100 * (attempt + 1))
            means = {name: runs.mean(axis=0) for name, runs in fresh.items()}
            if all(target.slack(means).min() >= 0 for target in self.targets):
                break
            targets = [
                self._stricter(target, found) if target.slack(means).min() < 0 else target for target in self.targets
            ]
        return found

    def details(self, answer: Allocation, start: Allocation, seed: int, frontier: bool) -> Details:
        gauge, names = self.gauge, self.scenario.layout.names
        runs = gauge.runs(answer, seed)
        both = runs, runs if (answer == start).all() else gauge.runs(start, seed)
        figures = [{name: _pair(own[name]) for name in FIGURES} for own in both]
        service = [dict(zip(gauge.groups, map(_pair, own["service"].T), strict=True)) for own in both]
        means = {name: values.mean(axis=0) for name, values in runs.items()}
        one_more, steps = None, np.eye(len(answer), dtype=np.int64)
        if len(answer) <= 30 and (options := [row for row in answer + steps if row in self.search.space]):
            best = max(options, key=lambda row: self.search.at(row)["gain"])
            gain, error = _pair(gauge.runs(best, seed)["gain"] - runs["gain"])
            one_more = {"station": names[int((best - answer).argmax())], "gain": gain, "gain_error": error}
        rows = []
        for units in self.search.frontier(answer) if frontier else ():
            own = gauge(units, seed)
            row = {"budget": int(units.sum()), "allocation": dict(zip(names, units.tolist(), strict=True))}
            row["objective"] = self.scenario.layout.objective.sign * own["gain"]
            rows.append(row | {name.replace("-", "_"): own[name] for name in FIGURES[:-1]})
        met = {str(target): bool(target.slack(means).min() >= -1e-12) for target in self.targets}
        return Details(figures[0], figures[1], service[0], service[1], met, one_more, rows)

    def _stricter(self, target: Target, flattered: Allocation) -> Target:
        """Just beyond what the search saw of an allocation that misses it."""
        seen = target.slack(self.search.at(flattered)).min() + 1e-6
        return target._replace(value=target.value + target.sign * seen * (abs(target.value) or 1.0))

    def _out_of_reach(self, nearest: Allocation, budget: int | None) -> str:
        seen = self.search.at(nearest)
        target = min(self.targets, key=lambda target: target.slack(seen).min())
        reached = target.sign * (target.sign * np.atleast_1d(seen[target.figure])).min()
        hint = " Plain numbers are in the scenario's unit of time; write 50/h for 50 an hour." * (
            target.figure == "throughput" and target.value > 10 * float(reached)
        )
        where = "" if budget is None else f" of {budget:,} units"
        return f"no allocation{where} was found with {target}; the nearest has {reached:.4g}.{hint}"


def _pair(runs: Any) -> tuple[float, float]:
    mean, error = mean_and_error(runs)
    return float(mean), float(error)
