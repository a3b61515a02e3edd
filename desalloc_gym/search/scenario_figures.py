"""The figures by which engineers judge an allocation of one regime, by simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from desalloc_gym.model import Allocation, Scenario, Span
from desalloc_gym.sim import Counts, Simulator
from desalloc_gym.sim.fast.selection import FLOW_LINE, PARALLEL, shape_of

FIGURES = ("throughput", "loss", "wait", "service-level", "wip", "lead-time", "cost", "profit", "units")
EVENTS = 400_000  # of one run, or ten times that where the network has a fast path
RUNS = 10  # behind the figures that are reported


class Gauge:
    """One seed gives every allocation the same inputs. A log is replayed whole."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.layout, self._simulator = scenario, scenario.layout, Simulator(scenario)
        layout, self.length = scenario.layout, scenario.horizon
        classes = np.array([stop.job_class for stop in layout.stops])
        by_class = bool(layout.classes) and classes.min() >= 0
        self.groups = [each.name for each in (layout.classes if by_class else layout.stations)]
        self._group: Any = classes if by_class else layout.stop_station
        self._demand = "offered" if by_class else "arrivals"
        if not scenario.traces:
            self._simulator.reset(0, np.maximum(layout.start, 1))
            pilot = self._simulator.run(Span("events", 20_000))
            events = max(EVENTS, 10_000 * len(layout.stations)) * (
                10 if shape_of(scenario) in (PARALLEL, FLOW_LINE) else 1
            )
            self.length = Span("time", events / max(self._simulator.clock("events"), 1) * pilot.time or 1.0)

    def __call__(self, allocation: Allocation, seed: int) -> dict[str, Any]:
        self._simulator.reset(seed, allocation)
        if self.scenario.traces:
            return self._figures(self._simulator.run(self.length), allocation)
        first = self._simulator.run(Span("time", self.length.amount / 20))
        return self._figures(
            first if first.reason.startswith("unstable") else self._simulator.run(self.length), allocation
        )

    def runs(self, allocation: Allocation, seed: int) -> dict[str, Any]:
        """Each figure, with a first axis of runs."""
        runs = [self(allocation, seed + run) for run in range(1 if self.scenario.deterministic else RUNS)]
        return {name: np.array([run[name] for run in runs]) for name in runs[0]}

    def _figures(self, counts: Counts, allocation: Allocation) -> dict[str, Any]:
        layout, tallies, time = self.layout, counts.tallies, counts.time or 1.0
        spend, offered, stops = float(layout.spend(allocation)), max(counts.offered, 1), layout.stops
        refused = (tallies["losses"] - tallies["abandoned"]) * [stop.overflow >= 0 for stop in stops]
        lost = tallies["losses"] - refused
        present = tallies["serving_time"] + tallies["blocked_time"]
        prices = [(s.lost_price, s.late_price, s.queued_price, s.present_price) for s in stops]
        fines = (np.array(prices).T * [lost, tallies["late"], tallies["waiting_time"], present]).sum()
        rewards = (tallies["arrivals"] - tallies["losses"]) @ [s.reward for s in stops]
        rewards += tallies["exits"] @ [s.exit_reward for s in stops]
        missed = lost + tallies["late"] - tallies["repeats" if self._demand == "offered" else "late_abandoned"]
        demand, missing = (np.bincount(self._group, each, len(self.groups)) for each in (tallies[self._demand], missed))
        return {
            "gain": layout.objective.sign * counts.objective,
            "throughput": counts.departed / time,
            "loss": counts.lost / offered,
            "wait": float(tallies["waiting_time"].sum() / offered),
            "service-level": counts.service_level,
            "wip": counts.wip,
            "lead-time": counts.wip * time / max(counts.departed, 1),  # by Little's law
            "cost": float(spend + fines / time),
            "profit": float(rewards / time - spend),
            "units": int(allocation.sum()),
            "service": 1 - missing / np.maximum(demand, 1),
        }


def mean_and_error(runs: Sequence[Any]) -> tuple[Any, Any]:
    values = np.asarray(runs, float)
    return values.mean(axis=0), values.std(axis=0, ddof=int(len(values) > 1)) / np.sqrt(len(values))
