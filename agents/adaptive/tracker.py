"""Following the traffic: when it last changed, what it is now, and whether it has been like this before.

This is Bayesian online change-point detection (Adams and MacKay 2007). It keeps a few guesses at the interval in which
the regime began, and weighs each by how well the evidence since then has predicted the next interval.
"""

from typing import Any

import numpy as np
from scipy.special import softmax

from desalloc_gym.agents.adaptive.evidence import COUNT, EXPOSURE, RATE, SERVICE, Traffic, Unknowns, variability
from desalloc_gym.agents.adaptive.prior import Posterior, Prior, log_likelihood

MOST_GUESSES = 6
MOST_REGIMES = 30
SURE = 0.9  # the weight at which a change is taken as a fact


class Tracker:
    def __init__(self, unknowns: Unknowns, *, pool: bool = True, detect: bool = True, recognise: bool = True) -> None:
        self.unknowns, self.pool, self.detect, self.recognise = unknowns, pool, detect, recognise
        self.prior = Prior(unknowns.kinds)
        self.total = np.zeros((4, len(unknowns.kinds)))
        self.intervals = self.changes = self.returns = 0
        self.starts = np.zeros(1, np.int64)  # per guess, the interval in which the regime began
        self.pasts = self.total[None].copy()  # the evidence from before that
        self.weights = np.ones(1)
        self.known: list[Any] = []  # the evidence on each regime that has ended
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
        chance, match = self._match(current, now.likelihood[kept[best]])
        if chance > 0.02:
            together = self._posterior(current + self.known[match], self.pasts[best])
            means[best] += chance * (together.mean - means[best])
            squares[best] += chance * (together.square - squares[best])
            current = current + chance * self.known[match]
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

    def _match(self, evidence: Any, likelihood_if_new: float) -> tuple[float, int]:
        """The chance that this evidence comes from a known regime, and the likeliest one."""
        if not (self.known and self.recognise):
            return 0.0, 0
        known = np.array(self.known) / self._dispersion
        shape, rate = known[:, COUNT] + 0.7, known[:, EXPOSURE] + 0.7 / self._typical
        count, exposure = evidence[COUNT] / self._dispersion, evidence[EXPOSURE] / self._dispersion
        returning = (self.returns + 1) / (self.changes + 3)
        likelihoods = log_likelihood(count, exposure, shape, rate).sum(axis=1) + np.log(returning / len(known))
        chances = softmax(np.append(likelihoods, likelihood_if_new + np.log1p(-returning)))[:-1]
        return float(chances.max()), int(chances.argmax())

    def _settle(self, best: int) -> None:
        """Once a change is sure, file the regime before it."""
        start, past = self._settled
        if self.starts[best] <= start or self.weights[best:].sum() < SURE or self.intervals - self.starts[best] < 2:
            return
        ended = self.pasts[best] - past
        if self.starts[best] - start > 1:  # a single interval is most likely part one regime and part the next
            posterior = self._posterior(ended, past)
            chance, match = self._match(ended, posterior.likelihood)
            self.prior.learn(posterior.blame * (start > 0))
            self.changes += 1
            self.returns += chance > 0.5
            if chance > 0.5:
                ended = ended + self.known.pop(match)
            self.known = [*self.known[1 - MOST_REGIMES :], ended]
        self._settled = int(self.starts[best]), self.pasts[best]
        self.starts, self.pasts = self.starts[best:], self.pasts[best:]
        self.weights = self.weights[best:] / self.weights[best:].sum()
