"""What an allocation is to achieve: one figure to optimise, and targets to meet."""

import math
import re
from typing import NamedTuple

from desalloc_gym.model.figures import FIGURES, HIGHER, LOWER
from desalloc_gym.model.layout import Layout
from desalloc_gym.model.tallies import Scope
from desalloc_gym.util.errors import suggest
from desalloc_gym.util.times import per_second, seconds


class Target(NamedTuple):
    """A bound on a figure, for the network or for each station or class, over all the time or in each period."""

    figure: str
    sign: int  # HIGHER for at least, and LOWER for at most
    value: float
    scope: Scope = "network"
    each_period: bool = False
    text: str = ""  # as the user wrote it
    implied: bool = False  # whether it goes without saying

    @classmethod
    def parse(cls, text: object) -> "Target":
        """Such as `throughput>=50/h`, `lead-time<=30min` or `loss<=1%`."""
        found = re.fullmatch(r"\s*([\w -]+?)\s*(>=?|<=?|≥|≤)\s*(\S.{0,60}?)\s*", str(text)[:200])
        if not found:
            raise ValueError(
                f'a target is a figure, >= or <=, and a number, such as "throughput>=50/h"; got {text!r:.60}'
            )
        figure, word = re.sub("[ _]", "-", found[1].lower()).replace("utilization", "utilisation"), found[3]
        if figure not in FIGURES:
            raise ValueError(f"a target cannot be set on {figure!r}; {suggest(figure, FIGURES)}")
        try:
            value = float(word.removesuffix("%")) / (100 if word.endswith("%") else 1)
        except ValueError:
            value = (per_second if "/" in word else seconds)(word) if word[0].isdigit() else math.nan
        if not math.isfinite(value):
            raise ValueError(f"the target {text!r} needs a finite number, with or without a unit")
        if FIGURES[figure].kind == "share" and not 0 <= value <= 1:
            raise ValueError(f"{figure} is a share from 0 to 1, so write 0.8 or 80%; got {text!r}")
        scope: Scope = "station" if figure == "utilisation" else "network"
        return cls(figure, HIGHER if found[2][0] in ">≥" else LOWER, value, scope, text=found[0].strip())

    def __str__(self) -> str:
        return self.text or f"{self.figure}{'>=' if self.sign == HIGHER else '<='}{self.value:.12g}"

    @property
    def scale(self) -> float:
        """What a slack is measured in: the value or, for a share, its distance from the nearer end."""
        near = min(self.value, 1 - self.value) if FIGURES[self.figure].kind == "share" else abs(self.value)
        return near or 1e-3


class Goal(NamedTuple):
    """The figure `units` asks for the fewest that meet the targets, and so for the most slack at any one total."""

    figure: str
    sign: int
    targets: tuple[Target, ...] = ()
    margin: float = 0.0  # standard errors by which each target has to be met
    spare: float = 0.0  # and the slack that has to be left besides

    @classmethod
    def of(cls, layout: Layout) -> "Goal":
        """The scenario's own objective."""
        return cls(str(layout.objective), layout.objective.sign)

    @property
    def figures(self) -> set[str]:
        return {self.figure, *(target.figure for target in self.targets)}

    def needs_stability(self, layout: Layout) -> bool:
        """Whether a deadlock, or a queue that grows without limit, rules an allocation out."""
        return bool(self.targets or self.figure == "cost" or weighs_waiting(self.figure, layout) or layout.can_deadlock)


def weighs_waiting(figure: str, layout: Layout) -> bool:
    weight = FIGURES[figure].above.get("waiting_time", 0)
    return any(getattr(stop, weight) for stop in layout.stops) if isinstance(weight, str) else bool(weight)
