"""Following the traffic: when it last changed, and what it is now.

This is Bayesian online change-point detection (Adams and MacKay 2007). It keeps a few guesses at the interval in which
the regime began, and weighs each by how well the evidence since then has predicted the next interval.
"""

from typing import Any

import numpy as np
from scipy.special import softmax

from desalloc_gym.agents.adaptive.evidence import COUNT, EXPOSURE, RATE, SERVICE, Traffic, Unknowns, variability
from desalloc_gym.agents.adaptive.prior import Posterior, Prior

MOST_GUESSES = 6
SURE = 0.9  # the weight at which a change is taken as a fact


class Tracker:
    def __init__(self, unknowns: Unknowns, *, pool: bool = True, detect: bool = True) -> None:
        self.unknowns, self.pool, self.detect = unknowns, pool, detect
        self.prior = Prior(unknowns.kinds)
        self.total = np.zeros((4, len(unknowns.kinds)))
        self.intervals = self.changes = 0
        self.starts = np.zeros(1, np.int64)  # per guess, the interval in which the regime began
        self.pasts = self.total[None].copy()  # the evidence from before that
        self.weights = np.ones(1)
        self._settled = (0, self.total)  # the last start that is a fact, and its past
        self._last: Any = None
        self._burstiness = np.full((2, (unknowns.kinds == RATE).sum()), 5.0)  # a sum of ratios, and their number
        self._dispersion = self._typical = np.ones(len(unknowns.kinds))

    @property
    def hazard(self) -> float:
        """The chance of a change in one interval."""
        return (self.changes + 1) / (self.intervals + 30)

    @property
    def start(self) -> int:
        """The interval in which the regime most likely began."""
        return int(self.starts[self.weights.argmax()])

    def observe(self, evidence: Any) -> Traffic:
        before, hazard = self.total, self.hazard
        self.total = before + evidence
        self._gauge(evidence)
        if self.intervals and self.detect:
            self.starts, self.pasts = np.append(self.starts, self.intervals), np.concatenate([self.pasts, before[None]])
            self.weights = np.append((1 - hazard) * self.weights if self.pool else 0 * self.weights, hazard)
        self.intervals += 1

        was, now = (self._posterior(total - self.pasts, self.pasts) for total in (before, self.total))
        weights = softmax(np.log(np.maximum(self.weights, 1e-300)) + (now.likelihood - was.likelihood) * self.pool)
        kept = np.sort(np.argsort(-weights)[: min(MOST_GUESSES, (weights > 1e-5).sum())])
        self.starts, self.pasts, self.weights = self.starts[kept], self.pasts[kept], weights[kept] / weights[kept].sum()
        means, squares, best = now.mean[kept], now.square[kept], self.weights.argmax()
        current = self.total - self.pasts[best]
        traffic = self._traffic(self.weights @ means, self.weights @ squares, current)
        self._settle(int(best))
        return traffic

    def traffic_from(self, evidence: Any) -> Traffic:
        """What some other evidence says, by the same prior."""
        posterior = self._posterior(evidence, self.total)
        return self._traffic(posterior.mean, posterior.square, evidence)

    def _traffic(self, mean: Any, square: Any, evidence: Any) -> Traffic:
        doubt = np.maximum(square / mean**2 - 1, 0)
        return self.unknowns.traffic(mean, doubt, variability(evidence, variability(self.total), 50))

    def _posterior(self, evidence: Any, past: Any) -> Posterior:
        return self.prior.posterior(evidence, past, self._typical, self._dispersion)

    def _gauge(self, evidence: Any) -> None:
        """Measure the noise, so that a burst or a long service is not taken for a change."""
        kinds = self.unknowns.kinds
        counts, lengths = evidence[COUNT, kinds == RATE], evidence[EXPOSURE, kinds == RATE]
        if self._last is not None and (lengths > 0).all() and (self._last[1] > 0).all():
            poisson = np.maximum(counts + self._last[0], 1) / (lengths * self._last[1])
            ratio = (counts / lengths - self._last[0] / self._last[1]) ** 2 / poisson
            self._burstiness[0] += np.minimum(
                ratio, 6 * self._burstiness[0] / self._burstiness[1]
            )  # a change is no noise
            self._burstiness[1] += 1
        self._last = counts, lengths
        spread = np.maximum(variability(self.total), variability(self.total - self.pasts[self.weights.argmax()]))
        self._dispersion = np.where(kinds == SERVICE, np.maximum(spread, 0.25), 1.0)
        self._dispersion[kinds == RATE] = np.maximum(self._burstiness[0] / self._burstiness[1], 1)
        self._typical = self.unknowns.typical(self.total)

    def _settle(self, best: int) -> None:
        """Once a change is sure, learn from the regime before it."""
        start, past = self._settled
        if self.starts[best] <= start or self.weights[best:].sum() < SURE or self.intervals - self.starts[best] < 2:
            return
        ended = self.pasts[best] - past
        if self.starts[best] - start > 1:  # a single interval is most likely part one regime and part the next
            self.prior.learn(self._posterior(ended, past).blame * (start > 0))
            self.changes += 1
        self._settled = int(self.starts[best]), self.pasts[best]
        self.starts, self.pasts = self.starts[best:], self.pasts[best:]
        self.weights = self.weights[best:] / self.weights[best:].sum()
