"""Choosing among candidates on common random numbers, with long runs only for those that are close."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.evaluator.estimate import GAIN, SLACK, Evaluator
from desalloc_gym.model import Allocation
from desalloc_gym.model.goal import Goal
from desalloc_gym.util.tables import Floats, Integers

CLEAR = 2.5  # standard errors, past which a difference is taken as real
NEGLIGIBLE = 2e-5  # of the gain, where estimates are noisy


class Races:
    """Each heat has a fresh seed. Meeting the targets comes first, and then the gain."""

    def __init__(self, evaluator: Evaluator, goal: Goal, seed: int) -> None:
        self.evaluator, self.goal, self._seed = evaluator, goal, seed

    def winner(self, candidates: Iterable[Allocation], allowance: float, *, hasty: bool = False) -> Allocation:
        """Runs grow fourfold, and those that are clearly behind drop out. The first candidate wins a tie.

        A `hasty` race ends as soon as the first is out, which is all that a step of a local search needs.
        """
        rows = np.array(list({row.tobytes(): row for row in candidates}.values()))
        work = max(self.evaluator.shortest, allowance / len(rows) / 256)
        while len(rows) > 1:
            gains, slacks = self.scores(rows, work)
            allowance, work = allowance - work * len(rows), 4 * work
            order = np.lexsort((-gains.mean(axis=1), -np.minimum(slacks.mean(axis=1), 0)))
            if slacks[order[0]].mean() < 0:  # all miss the targets, so they race to come nearest
                gains, slacks = slacks, np.ones_like(slacks)
            sure = order[(slacks.mean(axis=1) >= CLEAR * self._error(slacks))[order]]
            running = self._running(gains, slacks, order, sure)
            if hasty and len(sure) and not running[0]:
                return np.array(rows[sure[0]])
            if not self.evaluator.noisy or running.sum() == 1 or allowance < 2 * work:
                lead = gains[order[0]] - gains[0] - self._negligible(gains[0])
                tied = lead.mean() <= self._error(lead) and slacks[0].mean() >= 0
                return np.array(rows[0 if tied else order[0]])
            unaffordable = order[running[order]][max(int(allowance / work / 2), 2) :]
            running[unaffordable[unaffordable > 0]] = False
            rows = rows[running]
        return np.array(rows[0])

    def scores(self, rows: Allocation, work: float) -> tuple[Floats, Floats]:
        """By (row, batch), the gains and the slacks. At one total, the fewest units' gain is their slack."""
        self._seed += 1
        scores = self.evaluator.measure(rows, lambda estimate: estimate.score(self.goal), work, self._seed)
        gains, slacks = scores[:, GAIN], scores[:, SLACK]
        return (slacks, np.ones_like(slacks)) if self.goal.figure == "units" else (gains, slacks)

    def merits(self, rows: Allocation, work: float) -> Floats:
        """One number for a model to fit: the slack while most miss their targets, and without the worst outliers."""
        gains, slacks = (each.mean(axis=1) for each in self.scores(rows, work / len(rows)))
        merits = gains if np.median(slacks) >= 0 else slacks
        low, middle = np.quantile(merits, [0.25, 0.5])
        return np.maximum(merits, middle - 10 * (middle - low)) if low < middle else merits

    def _running(self, gains: Floats, slacks: Floats, order: Integers, sure: Integers) -> NDArray[np.bool_]:
        """Those that may yet win. Only one that is `sure` to meet the targets can put another out."""
        running = slacks.mean(axis=1) >= -CLEAR * self._error(slacks)
        if len(sure):
            ahead = gains - gains[sure[0]] - self._negligible(gains[sure[0]])
            running &= ahead.mean(axis=1) > -CLEAR * self._error(ahead)
        running[[order[0], *sure[:1]]] = True
        return running

    def _error(self, values: Floats) -> Floats:
        if not self.evaluator.noisy:
            return np.zeros(values.shape[:-1])
        return values.std(axis=-1, ddof=1) / math.sqrt(values.shape[-1])

    def _negligible(self, gains: Floats) -> float:
        scale = 1.0 if self.goal.figure == "units" else abs(float(gains.mean()))
        return (NEGLIGIBLE if self.evaluator.noisy else 1e-11) * scale
