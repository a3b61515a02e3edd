"""Planning on a model of the whole network: track the regime of the traffic, and then plan for it."""

import math

import numpy as np

from desalloc_gym.agents.adaptive.evidence import Traffic, Unknowns
from desalloc_gym.agents.adaptive.planners import Outlook, planner_for
from desalloc_gym.agents.adaptive.seasons import Seasons
from desalloc_gym.agents.adaptive.tracker import Tracker
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.sim import Record


class Regimes:
    """Pool evidence while the traffic is steady, start afresh at a change, and move when the gain covers the cost."""

    def __init__(self, layout: Layout, without: str | None = None) -> None:
        self.layout, self.without, self.unknowns = layout, without, Unknowns(layout)
        self.tracker = Tracker(self.unknowns, pool=without != "pooling", detect=without != "detection")
        self.seasons = Seasons() if layout.startup and without not in ("anticipation", "seasons") else None
        self.planner = planner_for(layout)(layout, np.random.default_rng(0))  # the same evidence, the same plan

    def plan(self, record: Record, current: Allocation) -> Allocation:
        evidence = self.unknowns.read(record)
        traffic = self.tracker.observe(evidence)
        self.planner.check(record, traffic)
        if self.seasons is None:
            return self._plan(traffic, current, record)
        self.seasons.observe(evidence, record.counts.tallies["offered"])
        if not (period := self.seasons.period()):
            return self._plan(traffic, current, record)

        # Units ordered now arrive `lead` intervals on, and those given up now are missed until then.
        lead = min(math.ceil(self.layout.startup / max(record.end - record.start, 1e-300) - 1e-9), period - 1)
        usual = self.tracker.traffic_from(self.seasons.recall(period, 0)).inflow.sum()
        plans = []
        for ahead in sorted({1, 1 + lead // 2, 1 + lead}):
            expected = self.tracker.traffic_from(self.seasons.recall(period, ahead))
            today = (traffic.inflow.sum() / usual) ** (0.6**ahead)  # a busy day stays busy for a while
            plans.append(
                self._plan(
                    expected._replace(rates=expected.rates * today, inflow=expected.inflow * today), current, record
                )
            )
        return np.asarray(np.max(plans, axis=0) if self.layout.budget is None else plans[-1])

    def _plan(self, traffic: Traffic, current: Allocation, record: Record) -> Allocation:
        tracker, length = self.tracker, record.end - record.start
        age = tracker.intervals - tracker.start
        if self.without == "caution":
            return self.planner.plan(
                Outlook(traffic._replace(doubt=0 * traffic.doubt), tracker.start, age, 0, 0), current
            )
        # A move pays over the rest of the regime. On young evidence it may have to be undone, and so costs more.
        per_interval = traffic.rates.sum() * length if self.layout.objective.per_job else length
        price = self.layout.move_cost * (1 + 1 / age) * tracker.hazard / max(per_interval, 1e-300)
        return self.planner.plan(Outlook(traffic, tracker.start, age, tracker.hazard, price), current)
