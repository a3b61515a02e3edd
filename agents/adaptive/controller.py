"""The controller, which gives each interval to the way of planning that suits the network and its traffic."""

from typing import Any

from desalloc_gym.agents.adaptive.blend import Blend
from desalloc_gym.agents.adaptive.lookahead import Lookahead
from desalloc_gym.agents.adaptive.planners import planner_for
from desalloc_gym.agents.adaptive.regimes import Regimes
from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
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

    It has no settings to tune. `without` leaves out one of `INGREDIENTS`, to measure what that adds.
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
        self.regimes = Regimes(layout, without)
        self.lookahead = Lookahead(layout) if without != "lookahead" and Lookahead.suits(layout) else None
        self.blend: Blend | None = None  # until the length of an interval is known
        self._blends = without != "blending" and Blend.suits(layout)

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        self._in_lead_in = bool(info.get("lead_in"))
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
