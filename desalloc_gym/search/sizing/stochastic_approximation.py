"""Stochastic approximation with a backtracking line search (Patch et al., Appendix B)."""

from typing import Any

import numpy as np

from desalloc_gym.model import Layout
from desalloc_gym.search.sizing.methods import Estimate, Point, SizingMethod

STEP, SPREAD = 150.0, 5.0  # β and δ
SHRINK, SUFFICIENT, TRIALS = 0.8, 0.5, 20  # ϱ₁, ϱ₂ and D


class StochasticApproximation(SizingMethod):
    """Estimate the gradient by central differences, and step along it until the gain is half what it predicts."""

    def __init__(self, layout: Layout, start: Point, rng: np.random.Generator, **mode: Any) -> None:
        super().__init__(layout, start, rng, **mode)
        self.iteration = 0
        self.probes: list[tuple[Point, float]] = []  # above and below the answer, entry by entry
        self.gradient = np.zeros(len(start))
        self.trial = 0

    @property
    def evaluations(self) -> int:
        return 20 * (2 * len(self.space) + TRIALS)

    def ask(self) -> Point:
        if self.iteration == 0:
            return self.answer
        if self._probing:
            entry, below = divmod(len(self.probes), 2)
            offset = np.zeros(len(self.space))
            offset[entry] = (-1 if below else 1) * SPREAD * self.iteration ** (-1 / 6)
        else:
            offset = STEP * self.iteration ** (-1 / 3) * SHRINK**self.trial * self.gradient
        return self.space.project(self.answer + offset)

    def tell(self, point: Point, estimate: Estimate) -> None:
        if self.iteration and self._probing:
            self.probes.append((point, estimate.value))
            if not self._probing:
                self.gradient = self._differences()
            return
        self.trial += 1
        predicted = self.gradient @ (point - self.answer)
        stayed = np.array_equal(point, self.answer)
        if stayed or self.trial == TRIALS or estimate.value >= self.value + SUFFICIENT * predicted:
            self.answer, self.value = point, estimate.value
            self.iteration, self.probes, self.trial = self.iteration + 1, [], 0

    @property
    def _probing(self) -> bool:
        return len(self.probes) < 2 * len(self.space)

    def _differences(self) -> Point:
        """Each rise is over the distance really covered, which a bound may have cut."""
        points, values = (np.array(column) for column in zip(*self.probes, strict=True))
        runs = np.diagonal(points[::2] - points[1::2])
        slopes = np.divide(values[::2] - values[1::2], runs, out=np.zeros(len(runs)), where=runs > 1e-9)
        # Under a budget the other entries pay for a probe, which takes 1/L off its length.
        return slopes if self.space.budget is None else slopes * (1 - 1 / len(runs))
