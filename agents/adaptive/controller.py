"""The controller: one model of the traffic, and the way of costing plans that suits the network."""

from collections.abc import Callable
from typing import Any

from desalloc_gym.agents.adaptive.curves import SampledCurves
from desalloc_gym.agents.adaptive.formulas import FormulaCurves
from desalloc_gym.agents.adaptive.rollouts import LongRollouts, ShortRollouts
from desalloc_gym.agents.adaptive.traffic import Traffic
from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import NotApplicable

INGREDIENTS = ("detection", "bursts", "seasons", "judging", "formulas", "paths", "feedback")
MOST_JOBS = 20_000  # in an interval, for sampled curves
THIN = 3  # jobs at a station in an interval. With more, a network where no job waits is better left to formulas
MOST_EVENTS = 150  # in an interval, for short rollouts
MOST_ENTRIES = 200  # for long ones
JUDGED_EVERY = 5  # in a lead-in, where nothing is decided, curves are drawn once in this many intervals


class Adaptive(Controller):
    """Model predictive control, on a model of the traffic that it learns as it goes. It has no settings to tune.

    Args:
        layout: Of the task.
        without: One of `INGREDIENTS` to leave out, to measure what that adds.
    """

    name = "adaptive"
    traffic_model: Callable[[EnvLayout, float, str | None], Traffic] = Traffic

    def __init__(self, layout: EnvLayout, without: str | None = None) -> None:
        if without not in (None, *INGREDIENTS):
            raise ValueError(f"without must be one of {', '.join(INGREDIENTS)}, not {without!r}")
        super().__init__(layout)
        if lacking := LongRollouts.SUPPORTS.lacking(layout):
            raise NotApplicable(f"it has no model of {lacking}")
        if len(layout.space) > MOST_ENTRIES and not (SampledCurves.suit(layout) or FormulaCurves.suit(layout)):
            raise NotApplicable(f"in a network where jobs wait and move on, it handles {MOST_ENTRIES} entries")
        self.without, self._in_lead_in = without, False

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.traffic: Traffic | None = None  # until the length of an interval is known
        self._clock_ahead = 0.0  # of the time that has passed

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        self._in_lead_in = bool(info.get("lead_in"))
        if "record" in info and "time" in info:  # on a live system, the clocks change
            ahead = info["time"] - info["record"].end
            if self.traffic and (jump := round((ahead - self._clock_ahead) / self.traffic.length)):
                self.traffic.move_clock(jump)
            self._clock_ahead = ahead
        return super().choose(current, info)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        if record.end == record.start:
            return current
        traffic = self.traffic or self._begin(record.end - record.start)
        for learner in (traffic, self._sampled, self._formulas):
            if learner:
                learner.observe(record)
        costing = self.costing(traffic)
        if not self._in_lead_in:
            return costing.plan(record, current)
        if isinstance(costing, SampledCurves) and not traffic.regimes.intervals % JUDGED_EVERY:
            costing.draw(record, current)
        return current

    def costing(self, traffic: Traffic) -> SampledCurves | FormulaCurves | ShortRollouts | LongRollouts:
        """The way that suits the layout, and the intervals so far."""
        layout, usual, formulas = self.layout, traffic.usual, self._formulas
        even = usual.uneven <= 0.2 + 1 / traffic.regimes.intervals
        sampled = self._sampled if even and usual.offered <= MOST_JOBS else None
        if sampled and layout.resource == "servers":
            return sampled if layout.separable or usual.offered <= THIN * len(layout.space) else formulas or sampled
        if self._short and even and usual.events <= MOST_EVENTS and usual.present >= usual.offered > 0:
            return self._short
        return formulas if formulas and (formulas.fit or not sampled) else sampled or self._long

    def _begin(self, length: float) -> Traffic:
        layout, without = self.layout, self.without
        self.traffic = traffic = self.traffic_model(layout, length, without)
        self._sampled = SampledCurves(traffic) if SampledCurves.suit(layout) else None
        self._formulas = FormulaCurves(traffic) if FormulaCurves.suit(layout) and without != "formulas" else None
        self._short, self._long = ShortRollouts(traffic) if ShortRollouts.suit(layout) else None, LongRollouts(traffic)
        return traffic
