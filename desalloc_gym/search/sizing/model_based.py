"""What the surrogate and Bayesian searches share: a first design, a model of all results, and candidates to rank."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.model import Layout
from desalloc_gym.search.sizing.methods import Estimate, Point, SizingMethod
from desalloc_gym.util.errors import NotApplicable

Points = NDArray[np.float64]  # (points, entries)
Values = NDArray[np.float64]

MOST_ENTRIES = 50
CANDIDATES = 300
MEMORY = 15  # intervals that an agent remembers, besides one per station, so that it can follow a change


class ModelBased(SizingMethod):
    """Try the whole allocation that a model of the results so far finds most promising.

    The answer is the tried point that the model rates highest, since the best measurement is partly luck. A `local`
    search keeps near its answer, and an online one is always local.
    """

    def __init__(
        self, layout: Layout, start: Point, rng: np.random.Generator, *, local: bool = False, **mode: Any
    ) -> None:
        super().__init__(layout, start, rng, **mode)
        if len(start) > MOST_ENTRIES:
            raise NotApplicable(
                f"a model of the whole objective is limited to {MOST_ENTRIES} stations, and this task has"
                f" {len(start):,}"
            )
        self.local = local or self.online
        self.points: Points = np.empty((0, len(start)))
        self.values: Values = np.empty(0)
        self.told = 0
        self.next = self.space.nearest(start).astype(float)
        self.design = self._latin_hypercube(2 * len(start) + 2)

    @abstractmethod
    def fit(self, points: Points, values: Values) -> Values:
        """Fit the model to points in the unit cube, and return its value at each."""

    @abstractmethod
    def merit(self, candidates: Points, points: Points) -> Values:
        """How much each candidate deserves the next trial. All are in the unit cube."""

    def ask(self) -> Point:
        return self.next

    def tell(self, point: Point, estimate: Estimate) -> None:
        kept = slice(-MEMORY - len(point) if self.online else 0, None)
        self.points = np.vstack([self.points, point])[kept]
        self.values = np.append(self.values, estimate.value)[kept]
        self.told += 1
        designing = self.told <= len(self.design)
        rated = self.values if designing else self._rated()
        self.answer, self.value = self.points[rated.argmax()], float(rated.max())
        if designing:
            self.next = self.design[self.told - 1]
            return
        candidates = self._candidates()
        if len(candidates):
            self.next = candidates[self.merit(self._scaled(candidates), self._scaled(self.points)).argmax()]
        else:
            self.done = True

    @property
    def reach(self) -> Point:
        """How far from the answer a local search looks."""
        return np.maximum(2.0, 0.25 * self.answer)

    def _rated(self) -> Values:
        """The model's value at each point. It is fitted on a scale that compresses the worst results.

        Otherwise the cliffs where a station is nearly closed would drown the gentle slopes near the top.
        """
        top = self.values.max()
        scale = (top - np.median(self.values)) or 1.0
        fitted = self.fit(self._scaled(self.points), -np.arcsinh((top - self.values) / scale))
        return top + scale * np.sinh(fitted)

    def _scaled(self, points: Points) -> Points:
        """Into the unit cube, by square roots: one unit matters more to a small station than to a large one."""
        return np.sqrt((points - self.space.low) / np.maximum(self.space.high - self.space.low, 1))

    def _latin_hypercube(self, size: int) -> Points:
        shape = size, len(self.space)
        cube: Points = (self.rng.random(shape) + self.rng.random(shape).argsort(axis=0).astype(float)) / size
        if self.local:
            return self._rounded(self.answer + (2 * cube - 1) * self.reach)
        return self._spread(cube)

    def _spread(self, cube: Points) -> Points:
        """Points of the unit cube, laid evenly over all allocations."""
        low, high = self.space.low.astype(float), self.space.high.astype(float)
        if self.space.budget is None:
            return self._rounded(low + cube * (high - low))
        shares = -np.log1p(-cube)
        return self._rounded(low + shares / shares.sum(axis=1, keepdims=True) * (self.space.budget - low.sum()))

    def _candidates(self) -> Points:
        """The answer with some entries changed, at many scales (Regis and Shoemaker's dynamic coordinate search)."""
        shape = CANDIDATES, len(self.space)
        widest = self.reach if self.local else np.maximum(0.3 * (self.space.high - self.space.low), 1.0)
        scale = widest ** self.rng.random((CANDIDATES, 1))  # from one unit up
        changed = self.rng.random(shape) < self.rng.uniform(1 / shape[1], 1, (CANDIDATES, 1))
        steps = changed * scale * self.rng.normal(size=shape)
        if self.local:
            candidates = self._rounded(self.answer + np.clip(steps, -widest, widest))
        else:
            anywhere = self._spread(self.rng.random((CANDIDATES // 3, shape[1])))
            candidates = np.vstack([self._rounded(self.answer + steps), anywhere])
        if self.online:
            return candidates
        tried = {point.tobytes() for point in self.points}  # on common random numbers, a repeat says nothing new
        return candidates[[candidate.tobytes() not in tried for candidate in candidates]]

    def _rounded(self, points: Points) -> Points:
        """Feasible allocations near these points. `space.nearest` takes one at a time, which is too slow here."""
        low, high, budget = self.space.low, self.space.high, self.space.budget
        points = np.clip(points, low, high)
        if budget is None:
            return np.abs(np.rint(points))  # no −0.0, whose bytes differ from those of 0.0
        excess = points.sum(axis=1, keepdims=True) - budget
        room = np.where(excess > 0, points - low, high - points)
        points -= excess * room / np.maximum(room.sum(axis=1, keepdims=True), 1e-12)
        units = np.floor(points + 1e-9)
        rank = (units - points).argsort(axis=1).argsort(axis=1)  # by largest remainder
        return units + (rank < budget - units.sum(axis=1, keepdims=True))
