"""What an allocation is judged by. A figure is a fraction of weighted tallies, and an objective adds a direction."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

LOWER, HIGHER = -1, 1

TALLIES = (  # those that the kernel can weigh into an objective
    "offered",  # jobs from outside
    "entered",  # jobs that a station let in, less those that abandoned it
    "losses",  # jobs that it turned away, or that abandoned it
    "lost",  # those of them that did not overflow to another
    "late",  # jobs whose wait passed their deadline
    "repeats",  # the lost and the late that had been late before
    "exits",  # jobs that left the network served
    "waiting_time",  # these three are summed over jobs
    "serving_time",
    "blocked_time",
    "spend",  # the cost of the units held
)
# Below an objective's bar: the jobs offered to the network, or the time. With "arrivals" each station has a fraction of
# its own, and the figure is their sum by the stations' `weight`, averaged over the intervals.
Base = Literal["offered", "time", "arrivals"]


class Figure(NamedTuple):
    """The weight of each tally above the bar, which is a number or a field of each `Stop`, and the tally below it."""

    above: Mapping[str, float | str]
    below: str
    kind: Literal["share", "time", "rate", "money", "number"]  # which says how it is written


_PRICES = {"lost": "lost_price", "late": "late_price", "waiting_time": "queued_price"}
_PRICES |= dict.fromkeys(("serving_time", "blocked_time"), "present_price")

FIGURES = {
    "throughput": Figure({"exits": 1}, "time", "rate"),
    "loss": Figure({"lost": 1}, "offered", "share"),
    "loss-sum": Figure({"losses": 1}, "arrivals", "number"),
    "wait": Figure({"waiting_time": 1}, "let_in", "time"),  # the jobs that were not turned away
    "service-level": Figure({"offered": 1, "lost": -1, "late": -1, "repeats": 1}, "offered", "share"),
    "wip": Figure({"waiting_time": 1, "serving_time": 1, "blocked_time": 1}, "time", "number"),
    "lead-time": Figure({"lead_time": 1}, "exits", "time"),
    "utilisation": Figure({"serving_time": 1}, "server_time", "share"),
    "cost": Figure({"spend": 1, **_PRICES}, "time", "money"),
    "profit": Figure({"entered": "reward", "exits": "exit_reward", "spend": -1}, "time", "money"),
    "units": Figure({"held": 1}, "time", "number"),
}
# One station's figures count its visits, where the network's count jobs.
AT_STATION = {
    "offered": "arrivals",
    "let_in": "admitted",
    "lost": "losses",
    "repeats": "late_abandoned",
    "exits": "departures",
}


class Objective(StrEnum):
    """A figure and its better direction. One that weighs fields of the stops may say who has to set them."""

    LOSS = "loss", LOWER
    LOSS_SUM = "loss-sum", LOWER
    THROUGHPUT = "throughput", HIGHER
    PROFIT = "profit", HIGHER, "a class with a reward"
    WAIT = "wait", LOWER
    SERVICE_LEVEL = "service-level", HIGHER
    COST = "cost", LOWER

    sign: int  # +1 if more is better, -1 if less is
    above: Mapping[str, float | str]
    below: Base
    needs: str

    def __new__(cls, name: str, sign: int = LOWER, needs: str = "") -> Self:
        member = str.__new__(cls, name)
        member._value_ = name
        figure = FIGURES[name]
        # As an objective, the wait is refused where a job can be turned away.
        base = "offered" if figure.below == "let_in" else figure.below
        vars(member).update(sign=sign, needs=needs, above=figure.above, below=base)
        return member

    @property
    def per_job(self) -> bool:
        return self.below == "offered"

    @property
    def per_station(self) -> bool:
        return self.below == "arrivals"

    @property
    def spend(self) -> float:
        """The weight of the cost of the units held."""
        return float(self.above.get("spend", 0))

    @property
    def is_share(self) -> bool:
        """Whether it is a share of the jobs, to be shown as a percentage."""
        return FIGURES[self].kind == "share"

    def argbest(self, values: ArrayLike) -> int:
        """The position of the best value. The first wins a tie, and a masked value never wins."""
        return int(np.argmax(np.ma.filled(self.sign * np.ma.asarray(values, dtype=float), -np.inf)))
