"""What a unit more or less would really have been worth, by simulating the true traffic on common random numbers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from desalloc_gym.model import Allocation, Scenario, Span, Trace
from desalloc_gym.model.schedule import Schedule
from desalloc_gym.sim import Simulator
from desalloc_gym.util.tables import Floats, Integers

SEGMENTS = 6
WARM_UP = 3  # intervals of a log, before the one that counts


class Labels(NamedTuple):
    levels: Integers  # (entries, SEGMENTS + 1): units, which ascend and may repeat
    benefits: Floats  # (entries, SEGMENTS): between two levels, what a unit gains in a unit of time, before its cost
    usual: float  # the mean benefit near the middle level
    events: float  # simulated


class Trial(NamedTuple):
    """Traffic to simulate from an empty network."""

    scenario: Scenario
    warm_up: float
    length: float


def regime_trial(scenario: Scenario, jobs: float, pace: float) -> Trial:
    """A regime that is held until an average station has seen so many `jobs`, of which it sees `pace` in unit time."""
    longest = scenario.regimes[0].holding_means(scenario.layout).max()
    length = max(jobs / pace, 20 * longest)
    return Trial(scenario, max(length / 10, 4 * longest), length)


def log_trial(scenario: Scenario, start: float, end: float) -> Trial:
    """One interval of a log, after the few before it."""
    first, regime = max(start - WARM_UP * (end - start), 0.0), scenario.regimes[0]
    arrivals = tuple(gaps.cut(first, end) if isinstance(gaps, Trace) else gaps for gaps in regime.arrivals)
    schedule, horizon = Schedule((replace(regime, arrivals=arrivals),)), Span("time", end - first)
    return Trial(replace(scenario, schedule=schedule, stated_horizon=horizon, windows=None), start - first, end - start)


def label(trial: Trial, held: Allocation, seed: int) -> Labels:
    """`held` has the allocations that the policy chose. Each entry is varied alone, around their median."""
    layout, simulator = trial.scenario.layout, Simulator(trial.scenario)
    space, events = layout.space, 0.0
    middle = space.nearest(np.median(held, axis=0))
    step = np.maximum(np.rint(np.sqrt((middle + 1) / layout.jobs_per_unit) / 2), 1).astype(np.int64)
    least, most = (
        np.minimum(held.min(axis=0) - 1, middle - 2 * step),
        np.maximum(held.max(axis=0) + 1, middle + 2 * step),
    )
    below, above = np.maximum(least, middle - 3 * step), np.minimum(most, middle + 3 * step)
    levels = np.column_stack([least, below, middle - step, middle, middle + step, above, most])
    levels = levels.clip(space.low[:, None], space.high[:, None])

    known: dict[bytes, Floats] = {}

    def gains(allocation: Allocation) -> Floats:
        """By entry, those of its part of the network."""
        nonlocal events
        if (key := allocation.tobytes()) not in known:
            simulator.reset(seed, allocation)
            if trial.warm_up:
                simulator.run(Span("time", trial.warm_up))
            amounts = simulator.run(Span("time", trial.length)).amounts * layout.objective.sign / trial.length
            known[key] = np.bincount(layout.parts, amounts).astype(float)[layout.parts[layout.entry_station]]
            events += simulator.clock("events")
        return known[key]

    # Parts cannot affect each other, so one run varies an entry in each.
    parts, values = layout.parts[layout.entry_station], np.zeros(levels.shape)
    turns = np.tril(parts[:, None] == parts, -1).sum(axis=1)
    for turn in range(turns.max() + 1):
        for column in range(SEGMENTS + 1):
            values[turns == turn, column] = gains(np.where(turns == turn, levels[:, column], middle))[turns == turn]
    benefits = np.diff(values) / np.maximum(np.diff(levels), 1)
    usual = (values[:, 4] - values[:, 2]) / np.maximum(levels[:, 4] - levels[:, 2], 1)
    return Labels(levels, benefits, float(usual.mean()), events)
