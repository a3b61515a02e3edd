"""Planning over several intervals, from the jobs that are present and the units that are on their way.

This is model predictive control: plans are tried in sampled futures, and only the first step of the best is taken.
"""

import math

import numpy as np

from desalloc_gym.agents.adaptive.history import Orders, orders_after
from desalloc_gym.agents.adaptive.predictors import Bursts
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.sim import Record
from desalloc_gym.sim.futures import SUPPORTS, Belief, Futures
from desalloc_gym.util.tables import Floats, Integers

MOST_ENTRIES, MOST_STOPS = 16, 64
MOST_EVENTS = 150  # in an interval
FUTURES, WORK = (8, 32), 1000  # as many as have this many events in an interval, over all the entries' trials
# Intervals past the start-up time: the most, or fewer in a large network, to save time. They are not discounted, since
# a slot that takes in a job now, and is then stuck, would seem to gain.
HORIZON, ENTRY_INTERVALS = (8, 20), 100
SOON = 2  # intervals, for which a move may be put off, or after which it may be undone
SIGNIFICANT = 1.0  # standard errors that a move's gain must exceed
ROUNDS = 6
KEPT = 1000  # recent durations and choices, of each stop


class Lookahead:
    def __init__(self, layout: Layout) -> None:
        self.layout, self._rng = layout, np.random.default_rng(0)  # the same evidence, the same plan
        self._futures = Futures(layout, FUTURES[1])
        self._ways = [(i, target) for i, source in enumerate(layout.sources) for target in source.targets]
        self._bursts = Bursts(len(self._ways))
        self._durations = [np.zeros(0) for _ in layout.stops]
        choices = [source.targets for source in layout.sources] + [stop.targets for stop in layout.stops]
        self._choices = [np.array(targets, np.float64) for targets in choices]
        self._patience = np.zeros((2, len(layout.stops)))  # jobs that abandoned, and the time that all waited
        self._orders: Orders = []
        self._totals = np.zeros(5)  # intervals, time, events, jobs offered, and jobs present at their ends

    @staticmethod
    def suits(layout: Layout) -> bool:
        return SUPPORTS.covers(layout) and len(layout.space) <= MOST_ENTRIES and len(layout.stops) <= MOST_STOPS

    def observe(self, record: Record) -> bool:
        """Take in an interval. Says whether intervals are so short that the jobs of one reach well into the next."""
        length, queued = record.end - record.start, record.queued.sum()
        self._totals += 1, length, record.events, record.counts.offered, int(queued + record.busy.sum())
        intervals, time, events, offered, present = self._totals
        self._orders = orders_after(record, self._orders)
        if events > MOST_EVENTS * intervals or not length:
            return False
        arrivals, routes, services = record.arrivals, record.routes, record.services
        counts = [np.count_nonzero((arrivals["source"] == i) & (arrivals["stop"] == stop)) for i, stop in self._ways]
        self._bursts.observe(np.array(counts), length * intervals / time)
        finished = services[np.isfinite(services["duration"])]
        _keep(self._durations, finished["stop"], finished["duration"])
        _keep(self._choices, arrivals["source"], arrivals["stop"])
        _keep(self._choices, len(self.layout.sources) + routes["stop"], routes["target"])
        self._patience = 0.998 * self._patience + [
            record.counts.tallies[name] for name in ("abandoned", "waiting_time")
        ]
        return bool(present >= offered > 0) and any(map(len, self._durations))

    def plan(self, record: Record, current: Allocation) -> Allocation:
        """Add to the plan, round by round, the moves that gain most, and that would gain less if put off."""
        space, lead = self.layout.space, math.ceil(self.layout.startup / (record.end - record.start) - 1e-9)
        steps = np.arange(min(lead, HORIZON[1]) + np.clip(ENTRY_INTERVALS // len(space), *HORIZON))
        due = [(time, entry, 1) for time, entry in self._orders]
        futures = int(np.clip(WORK * self._totals[0] / (self._totals[2] * len(space)), *FUTURES))
        self._futures.draw(record, due, self._belief(futures, len(steps)), self._rng)
        shapes = np.array([steps >= 0, steps < lead + SOON])[:, :, None]  # for good, or to be undone
        plan, moves = np.tile(current, (len(steps), 1)), space.neighbours(current) - current
        changes = (moves[:, None, None] * shapes).reshape(-1, *plan.shape)
        for _ in range(ROUNDS):
            changes = changes[((space.low <= plan + changes) & (plan + changes <= space.high)).all(axis=(1, 2))]
            gains = self._gains(plan, changes)
            changes, gains = changes[gains > 0], gains[gains > 0]
            later = np.concatenate([0 * changes[:, :SOON], changes[:, :-SOON]], axis=1)
            feasible = ((space.low <= plan + later) & (plan + later <= space.high)).all(axis=(1, 2))
            urgent = gains > self._gains(plan, later * feasible[:, None, None])
            changes, free = changes[urgent][np.argsort(-gains[urgent])], np.ones(len(space), bool)
            if not len(changes):
                break
            for change in changes:  # one for each entry
                if free[touched := change[0] != 0].all():
                    plan, free = plan + change, free & ~touched
        return np.asarray(plan[0])

    def _gains(self, plan: Integers, changes: Integers) -> Floats:
        if not len(changes):
            return np.zeros(0)
        costs = self._futures.costs(np.concatenate([plan[None], plan + changes]))
        saved = costs[0] - costs[1:]
        return (
            saved.mean(axis=1)
            - SIGNIFICANT * saved.std(axis=1) / math.sqrt(len(costs[0]))
            - 1e-9 * np.abs(costs[0]).mean()
        )

    def _belief(self, futures: int, intervals: int) -> Belief:
        """A stop that has finished few services is taken to be like the others."""
        usual = np.mean([own.mean() for own in self._durations if len(own)]) or self._totals[1] / self._totals[0]
        guesses = usual * np.array([0.15, 0.5, 1.0, 2.35])
        durations = [np.sort(own if len(own) >= 8 else np.append(own, guesses)) for own in self._durations]
        saturated = np.array([self.layout.sources[source].saturated for source, _ in self._ways])
        arrivals = self._rng.poisson(self._bursts.rates(futures, intervals, self._rng)) * ~saturated
        return Belief(arrivals, durations, self._choices, (self._patience[0] + 0.1) / (self._patience[1] + usual))


def _keep(pools: list[Floats], owners: Integers, values: Floats) -> None:
    for owner in set(owners.tolist()):
        pools[owner] = np.append(pools[owner], values[owners == owner])[-KEPT:]
