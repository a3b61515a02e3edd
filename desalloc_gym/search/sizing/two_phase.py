"""The functional form's answer, refined by a search that assumes nothing about the network (Patch et al., 3.1)."""

from typing import Any

import numpy as np

from desalloc_gym.model import Layout
from desalloc_gym.search.sizing.functional_form import FunctionalForm
from desalloc_gym.search.sizing.methods import RIVALS, Estimate, Point, SizingMethod, search_class
from desalloc_gym.search.sizing.model_based import ModelBased
from desalloc_gym.util.errors import suggest

ONLINE_PHASE = 10  # intervals of the first phase
DRIFT = 0.25  # of the functional form's point, relative to its length, that sends an agent back to the first phase


class TwoPhase(SizingMethod):
    """Run the functional form until it settles, then the method `refine` near its answer."""

    def __init__(
        self, layout: Layout, start: Point, rng: np.random.Generator, *, refine: str = "surrogate", **mode: Any
    ) -> None:
        super().__init__(layout, start, rng, **mode)
        if refine not in RIVALS:
            raise ValueError(f"refine: there is no second phase {refine!r}; {suggest(str(refine), RIVALS)}")
        self.layout, self.refine = layout, refine
        self.first = FunctionalForm(layout, start, rng, **mode)
        self.second_evaluations = self._refinement(start).evaluations
        self.second: SizingMethod | None = None
        self.handover = start
        self.told = 0

    @property
    def evaluations(self) -> int:
        return self.first.evaluations + self.second_evaluations

    def ask(self) -> Point:
        return (self.second or self.first).ask()

    def tell(self, point: Point, estimate: Estimate) -> None:
        if self.second and self.online:
            self.first.tell(point, estimate)
            if np.linalg.norm(self.first.answer - self.handover) > DRIFT * (np.linalg.norm(self.handover) + 10):
                self.second, self.told = None, 0
                return
        phase = self.second or self.first
        phase.tell(point, estimate)
        self.answer, self.value, self.told = phase.answer, phase.value, self.told + 1
        if self.second:
            self.done = self.second.done
        elif self.first.done or self.told == (ONLINE_PHASE if self.online else self.first.evaluations):
            self.second, self.handover = self._refinement(self.answer), self.answer

    def _refinement(self, start: Point) -> SizingMethod:
        method = search_class(self.refine)
        options: dict[str, Any] = {"local": True} if issubclass(method, ModelBased) else {}
        return method(self.layout, start, self.rng, online=self.online, **options)
