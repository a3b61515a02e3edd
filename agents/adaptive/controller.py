"""The controller, which gives each interval to the way of planning that suits the network and its traffic."""

import math
from typing import Any

import numpy as np

from desalloc_gym.agents.adaptive.blend import Blend
from desalloc_gym.agents.adaptive.change_points import Tracker, Traffic, Unknowns
from desalloc_gym.agents.adaptive.lookahead import Lookahead
from desalloc_gym.agents.adaptive.planners import Outlook, planner_for
from desalloc_gym.agents.adaptive.predictors import Seasons
from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.sim import Record

INGREDIENTS = (
    "blending",
    "trust",
    "formula",
    "seasons",
    "anticipation",
    "caution",
    "lookahead",
    "pooling",
    "detection",
)


class Adaptive(Controller):
    """Blend forecasts by how well what-if paths show them to have done, and elsewhere follow the traffic's regime.

    It has no settings to tune.

    Args:
        layout: Of the task.
        without: One of `INGREDIENTS` to leave out, to measure what that adds.
    """

    name = "adaptive"

    def __init__(self, layout: EnvLayout, without: str | None = None) -> None:
        if without not in (None, *INGREDIENTS):
            raise ValueError(f"without must be one of {', '.join(INGREDIENTS)}, not {without!r}")
        super().__init__(layout)
        planner_for(layout)  # refuses now if it has no model of the network
        self.without, self._in_lead_in = without, False

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        layout, without = self.layout, self.without
        self.regimes = RegimeFollower(layout, without)
        self.lookahead = Lookahead(layout) if without != "lookahead" and Lookahead.suits(layout) else None
        self.blend: Blend | None = None  # until the length of an interval is known
        self._blends = without != "blending" and Blend.suits(layout)
        self._clock_ahead = 0.0  # of the time that has passed

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        self._in_lead_in = bool(info.get("lead_in"))
        if "record" in info and "time" in info:  # on a live system, the clocks change
            ahead = info["time"] - info["record"].end
            if self.blend and (jump := round((ahead - self._clock_ahead) / self.blend.history.length)):
                self.blend.forecasts.move_clock(jump)
            self._clock_ahead = ahead
        return super().choose(current, info)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        layout = self.layout
        if self._blends and not self.blend and record.end > record.start:
            self.blend = Blend(layout, record.end - record.start, self.without)
        blend = self.blend if self.blend and self.blend.observe(record) else None
        # A unit that is moved with a start-up time serves neither station meanwhile, so when to move it matters most.
        timing = layout.startup and layout.budget is not None
        if self.lookahead and (timing or not blend) and self.lookahead.observe(record):
            return current if self._in_lead_in else self.lookahead.plan(record, current)
        return blend.plan(record, current, self._in_lead_in) if blend else self.regimes.plan(record, current)


class RegimeFollower:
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
        self.seasons.observe(record.counts.tallies["offered"], evidence)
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
                Outlook(traffic._replace(variance=0 * traffic.variance), tracker.start, age, 0, 0), current
            )
        # A move pays over the rest of the regime. On young evidence it may have to be undone, and so costs more.
        per_interval = traffic.rates.sum() * length if self.layout.objective.per_job else length
        price = self.layout.move_cost * (1 + 1 / age) * tracker.hazard / max(per_interval, 1e-300)
        return self.planner.plan(Outlook(traffic, tracker.start, age, tracker.hazard, price), current)
