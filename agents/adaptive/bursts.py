"""Forecasting thin traffic, in which a burst shows only over several intervals."""

from typing import Any

import numpy as np
from scipy.special import softmax

LEVELS = np.geomspace(0.01, 1000, 72)  # jobs in an interval
HAZARDS = np.array([0.001, 0.006, 0.02, 0.06, 0.15])


class Bursts:
    """A hidden Markov filter. Each stream's rate keeps its level, or by chance jumps to one that it has had before.

    It runs once for each of several such chances, and weighs them by how well they have predicted the counts.
    """

    def __init__(self, streams: int) -> None:
        self._beliefs = np.full((len(HAZARDS), streams, len(LEVELS)), 1 / len(LEVELS))
        self._visits, self._scores = self._beliefs[0].copy(), np.zeros(len(HAZARDS))

    def observe(self, counts: Any, length: float) -> None:
        """`length` is the interval's, over the usual one."""
        logs = counts[:, None] * np.log(LEVELS) - LEVELS * length
        hazards = HAZARDS[:, None, None]
        joint = ((1 - hazards) * self._beliefs + hazards * self._usual()) * np.exp(
            logs - logs.max(axis=1, keepdims=True)
        )
        evidence = joint.sum(axis=2, keepdims=True)
        self._beliefs, self._scores = joint / evidence, 0.998 * self._scores + np.log(evidence).sum(axis=(1, 2))
        self._visits += self._beliefs[-2]  # which has forgotten enough to show a short burst

    def rates(self, futures: int, intervals: int, rng: np.random.Generator) -> Any:
        """Mean counts by (future, interval, stream). The first levels are stratified, so a few futures cover them."""
        models, streams = rng.choice(len(HAZARDS), futures, p=softmax(self._scores)), len(self._visits)
        spread = (
            rng.permuted(np.tile(np.arange(futures), (streams, 1)), axis=1).T + rng.random((futures, streams))
        ) / futures
        first = (self._beliefs[models].cumsum(axis=2) < spread[..., None]).sum(axis=2)
        later = (self._usual().cumsum(axis=1) < rng.random((futures, streams, 1))).sum(axis=2)
        jumped = np.arange(intervals)[:, None] >= rng.exponential(
            1 / HAZARDS[models, None, None], (futures, 1, streams)
        )
        return LEVELS[np.minimum(np.where(jumped, later[:, None], first[:, None]), len(LEVELS) - 1)]

    def _usual(self) -> Any:
        """For each stream, the chance of each level after a jump. It borrows a little from the other streams."""
        visits = self._visits + 20 * self._visits.sum(axis=0) / self._visits.sum()
        return visits / visits.sum(axis=1, keepdims=True)
