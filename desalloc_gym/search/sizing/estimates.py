"""Offline estimates by simulation (Patch et al., section 4). Every method gets the same ones."""

import numpy as np

from desalloc_gym.model import Scenario, Span
from desalloc_gym.search.sizing.methods import Estimate, Point
from desalloc_gym.search.sizing.paths import Floats, has_paths, loss_weight, paths_of, revenue
from desalloc_gym.sim import Simulator
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED

RUNS = 10
CLOCK = 100.0
BATCHES = 4  # of a run
PRECISION = 0.01  # the width of a 95% score interval
Z = 1.96


class SimulationEstimator:
    """The mean over several runs from empty, each until its loss fractions are precise or its clock runs out.

    Every point is simulated on the same seeds. The scenario has one regime.
    """

    def __init__(self, scenario: Scenario, rng: np.random.Generator, runs: int, clock: Span) -> None:
        self.layout = scenario.layout
        self.simulator = Simulator(scenario)
        self.seeds = rng.integers(FIRST_EVALUATION_SEED, size=1 if scenario.deterministic else runs).tolist()
        # Only a loss network's objective follows from its loss fractions, so any other runs to the end.
        self.paths = paths_of(self.layout) if has_paths(self.layout) and not scenario.traces else None
        self.rates = None if self.paths is None else scenario.regimes[0].outside_rates(scenario.layout)
        self.means = None if self.paths is None else scenario.regimes[0].holding_means(self.layout)
        self.batches = BATCHES if self.paths is not None and clock.unit == "time" else 1
        self.batch = Span(clock.unit, clock.amount / self.batches)
        queued = self.layout.resource == "servers" and any(queue.slots for queue in self.layout.queues)
        self.fractional = (
            not queued
            and self.layout.jobs_per_unit == 1
            and not any(station.blocks for station in self.layout.stations)
        )

    def admissible(self, point: Point) -> Point:
        """A fraction of a unit is a chance of being turned away, so it means nothing where jobs would wait."""
        return point if self.fractional else self.layout.space.nearest(point).astype(float)

    def __call__(self, point: Point) -> Estimate:
        stops = len(self.layout.stops)
        arrivals, losses, time, objective = np.zeros(stops), np.zeros(stops), 0.0, 0.0
        for seed in self.seeds:
            self.simulator.reset(seed, point)
            arrived, lost = np.zeros(stops), np.zeros(stops)
            for batch in range(self.batches):
                if batch and score_width(arrived, lost).max() < PRECISION:
                    break
                counts = self.simulator.run(self.batch)
                arrived += counts.stop_arrivals
                lost += counts.stop_losses
                time += counts.time
            arrivals += arrived
            losses += lost
            objective += counts.objective / len(self.seeds)
        if self.paths is not None:
            objective = self.implied(point, arrivals, losses)
        return Estimate(self.layout.objective.sign * objective, time, arrivals, losses, self.rates, means=self.means)

    def implied(self, point: Point, arrivals: Floats, losses: Floats) -> float:
        """A loss network's objective at these loss fractions and its true arrival rates (equations 1 and 2)."""
        assert self.paths is not None and self.rates is not None
        earned, offered = revenue(self.paths, self.rates, losses / np.maximum(arrivals, 1))[0], self.rates.sum()
        layout, objective = self.layout, self.layout.objective
        base = offered if objective.per_job else 1.0
        amount = (
            objective.sign * earned + objective.spend * (layout.costs @ point) + objective.spend * layout.fixed_cost
        )
        return float(loss_weight(layout) * offered / base + amount / base) if base else 0.0


def score_width(arrivals: Floats, losses: Floats) -> Floats:
    """The width of Wilson's 95% interval for each loss fraction (equation 17)."""
    variance = losses * (1 - losses / np.maximum(arrivals, 1))
    return Z * np.sqrt(Z**2 + 4 * variance) / (Z**2 + arrivals)


def default_clock(scenario: Scenario) -> Span:
    """The longest that one run lasts: the paper's 100, stretched or cut for a network on another time scale."""
    if scenario.traces:
        return scenario.horizon
    if scenario.interval.unit != "time":
        return scenario.interval
    regime = scenario.regimes[0]
    slowest = max([regime.service_means.max(), *(each.uptime + each.repair for each in regime.breakdowns if each)])
    clock = max(CLOCK, scenario.interval.amount, 25 * slowest)  # long enough to forget the empty start
    return Span("time", min(clock, 1e6 / scenario.job_rate))
