"""Following the traffic by Bayesian online change-point detection (Adams and MacKay 2007).

Every unknown is read as the rate of a Poisson count: a source's jobs per unit of time, a target's share per routing
choice, and a station's completions per unit of service time. Evidence from several intervals then simply adds up.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from desalloc_gym.model import Layout
from desalloc_gym.sim import Record
from desalloc_gym.util.tables import Floats, Integers

COUNT, EXPOSURE, SUM, SQUARES = range(4)  # rows of evidence; the last two are of finished services' durations
RATE, ENTRY, ROUTE, SERVICE = range(4)  # kinds of unknown

NEAR_PAST = np.array([2000.0, 40.0, 5.0])  # shapes
MULTIPLES = np.array([1, 1 / 16, 1 / 6, 1 / 3, 0.55, 0.75, 1, 1.4, 2, 3, 4.3, 8])  # of the typical value
SHAPES = np.array([0.7, 2, 5, 12, 40, 40, 40, 40, 25, 25, 25, 8])
FIRST_WEIGHTS = np.concatenate([[0.4, 0.1, 0.1, 0.15], np.full(len(SHAPES) - 1, 0.25 / (len(SHAPES) - 1))])

MOST_GUESSES = 6
SURE = 0.9  # the weight at which a change is taken as a fact


class Traffic(NamedTuple):
    """A belief, in the terms of the layout."""

    rates: Floats  # per source; 0 if it is saturated
    entry: list[Floats]  # per source, the shares of its targets
    routes: list[Floats]  # per stop
    means: Floats  # per stop, of service
    variability: Floats  # per stop, the squared coefficient of variation of service
    inflow: Floats  # per stop, the rate of jobs from outside
    variance: Floats  # per stop, the variance of the logarithm of that rate times the mean


class Unknowns:
    """The columns of evidence for a layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        sources, stops = layout.sources, layout.stops
        self._open = np.array([not source.saturated for source in sources])
        self._choices = [source.targets for source in sources] + [stop.targets for stop in stops]
        sizes = np.array([len(targets) for targets in self._choices])
        self._ends, self._chooser = np.cumsum(sizes), np.repeat(np.arange(len(sizes)), sizes)
        self._targets = np.concatenate(self._choices)
        self._codes = self._chooser * (len(stops) + 2) + self._targets + 2  # ascending, as targets are sorted
        self._order = np.argsort(self._codes)
        self._uncertain = sizes[self._chooser] > 1
        # Classes share a station's evidence unless they have a distribution of their own there.
        pools = [(stop.station, number if stop.own_law else -1) for number, stop in enumerate(stops)]
        self._pool = np.unique(pools, axis=0, return_inverse=True)[1].ravel()

        choice_kinds = np.where(self._chooser < len(sources), ENTRY, ROUTE)[self._uncertain]
        self.kinds = np.concatenate(
            [np.full(self._open.sum(), RATE), choice_kinds, np.full(self._pool.max() + 1, SERVICE)]
        )
        self.is_share = (self.kinds == ENTRY) | (self.kinds == ROUTE)
        self._even_shares = 1 / sizes[self._chooser][self._uncertain]

    def read(self, record: Record) -> Floats:
        sources, stops = len(self.layout.sources), len(self.layout.stops)
        choosers = np.concatenate([record.arrivals["source"], sources + record.routes["stop"]]).astype(np.int64)
        codes = choosers * (stops + 2) + np.concatenate([record.arrivals["stop"], record.routes["target"]]) + 2
        chosen = np.bincount(
            self._order[np.searchsorted(self._codes, codes, sorter=self._order)], minlength=len(self._codes)
        )
        choices = np.bincount(choosers, minlength=sources + stops)
        finished = record.services[np.isfinite(record.services["duration"])]
        pools, durations, width = self._pool[finished["stop"]], finished["duration"], self._pool.max() + 1

        evidence = np.zeros((4, len(self.kinds)))
        evidence[COUNT, self.kinds == RATE] = choices[:sources][self._open]
        evidence[EXPOSURE, self.kinds == RATE] = record.end - record.start
        evidence[COUNT, self.is_share] = chosen[self._uncertain]
        evidence[EXPOSURE, self.is_share] = choices[self._chooser][self._uncertain]
        for row, weights in ((COUNT, None), (SUM, durations), (SQUARES, durations**2)):
            evidence[row, -width:] = np.bincount(pools, weights, width)
        evidence[EXPOSURE, -width:] = np.bincount(self._pool, record.counts.tallies["serving_time"])
        return evidence

    def typical(self, total: Floats) -> Floats:
        """What each unknown would be if it were like the others of its kind."""
        typical = np.ones(len(self.kinds))
        typical[self.is_share] = self._even_shares
        for kind in (RATE, SERVICE):
            counts, exposure = total[COUNT, self.kinds == kind].sum(), total[EXPOSURE, self.kinds == kind].sum()
            typical[self.kinds == kind] = (counts + 0.5) / exposure if exposure else 1.0
        return typical

    def traffic(self, mean: Floats, variance: Floats, variability: Floats) -> Traffic:
        """`variance` is each unknown's variance over its squared mean."""
        sources, service = len(self.layout.sources), self.kinds == SERVICE
        rates, rate_variance = np.zeros((2, sources))
        rates[self._open], rate_variance[self._open] = mean[self.kinds == RATE], variance[self.kinds == RATE]
        shares, share_variance = np.ones(len(self._chooser)), np.zeros(len(self._chooser))
        shares[self._uncertain], share_variance[self._uncertain] = mean[self.is_share], variance[self.is_share]
        shares /= np.bincount(self._chooser, shares)[self._chooser]
        entering = slice(self._ends[sources - 1])
        source, stop, stops = self._chooser[entering], self._targets[entering], len(self.layout.stops)
        flows = rates[source] * shares[entering]
        inflow = np.bincount(stop, flows, stops).astype(float)
        spread = np.bincount(
            stop, flows**2 * (rate_variance[source] + (share_variance * (1 - shares))[entering]), stops
        )
        log_variance = np.log1p(spread / np.maximum(inflow**2, 1e-300)) + np.log1p(variance[service])[self._pool]
        odds = np.split(shares, self._ends[:-1])
        means = 1 / mean[service][self._pool]
        return Traffic(
            rates, odds[:sources], odds[sources:], means, variability[service][self._pool], inflow, log_variance
        )


def variability(evidence: Floats, prior: Floats | float = 1.0, weight: float = 5.0) -> Floats:
    """The squared coefficient of variation of each column's durations, with `prior` counting as `weight` of them."""
    count = evidence[COUNT]
    seen = count * evidence[SQUARES] / np.maximum(evidence[SUM] ** 2, 1e-300) - 1
    enough = np.where(evidence[SUM] > 0, np.maximum(count - 1, 0), 0)
    return (enough * np.maximum(seen, 0) + weight * prior) / (enough + weight)


class Posterior(NamedTuple):
    log_likelihood: Floats  # summed over the unknowns
    mean: Floats  # per unknown
    square: Floats  # the mean of its square
    responsibility: Floats  # per unknown and distribution, the chance that it came from that distribution


def log_likelihood(count: Floats, exposure: Floats, shape: Floats, rate: Floats) -> Floats:
    """Of a Poisson count whose rate has a gamma distribution, but for a term that is the same for every component."""
    return gammaln(shape + count) - gammaln(shape) + shape * np.log(rate) - (shape + count) * np.log(rate + exposure)


class Prior:
    """What the traffic may become at a change: for each unknown, a mixture of gamma distributions with learned weights.

    Some components say that an unknown stays near its past mean, and others that it takes a new value on the scale of
    its kind. Their weights show which kinds of unknown move in this system, and how far.
    """

    def __init__(self, kinds: Integers) -> None:
        self.kinds = kinds
        self.tallies = np.tile(3 * FIRST_WEIGHTS, (kinds.max() + 1, 1))

    def learn(self, responsibility: Floats) -> None:
        np.add.at(self.tallies, self.kinds, responsibility)

    def posterior(self, evidence: Floats, past: Floats, typical: Floats, dispersion: Floats) -> Posterior:
        """`evidence` and `past`, from since and before a change, may have leading axes.

        A count whose variance is `dispersion` times its mean is worth that much less.
        """
        count, exposure = ((evidence[..., row, :] / dispersion)[..., None] for row in (COUNT, EXPOSURE))
        past_count = (past[..., COUNT, :] / dispersion + 0.7)[..., None]
        past_mean = past_count / (past[..., EXPOSURE, :] / dispersion + 0.7 / typical)[..., None]
        near = 1 / (1 / NEAR_PAST + 1 / past_count)
        far = np.broadcast_to(SHAPES, (*near.shape[:-1], len(SHAPES)))
        shape = np.concatenate([near, far], axis=-1)
        rate = np.concatenate([near / past_mean, far / (typical[:, None] * MULTIPLES)], axis=-1)

        weights = (self.tallies / self.tallies.sum(axis=1, keepdims=True))[self.kinds]
        logs = np.log(weights) + log_likelihood(count, exposure, shape, rate)
        top = logs.max(axis=-1, keepdims=True)
        responsibility = np.exp(logs - top)
        total = responsibility.sum(axis=-1, keepdims=True)
        responsibility /= total
        mean = (shape + count) / (rate + exposure)
        square = mean**2 * (1 + 1 / (shape + count))
        return Posterior(
            (top + np.log(total)).sum(axis=(-1, -2)),
            (responsibility * mean).sum(-1),
            (responsibility * square).sum(-1),
            responsibility,
        )


class Tracker:
    """Keeps a few guesses at the interval in which the regime began.

    Each is weighed by how well the evidence since then has predicted the next interval.
    """

    def __init__(self, unknowns: Unknowns, *, pool: bool = True, detect: bool = True) -> None:
        self.unknowns, self.pool, self.detect = unknowns, pool, detect
        self.prior = Prior(unknowns.kinds)
        self.total = np.zeros((4, len(unknowns.kinds)))
        self.intervals = self.changes = 0
        self.starts = np.zeros(1, np.int64)  # per guess, the interval in which the regime began
        self.pasts = self.total[None].copy()  # the evidence from before that
        self.weights = np.ones(1)
        self._settled = (0, self.total)  # the last start that is a fact, and its past
        self._last: tuple[Floats, Floats] | None = None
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

    def observe(self, evidence: Floats) -> Traffic:
        before, hazard = self.total, self.hazard
        self.total = before + evidence
        self._measure_noise(evidence)
        if self.intervals and self.detect:
            self.starts, self.pasts = np.append(self.starts, self.intervals), np.concatenate([self.pasts, before[None]])
            self.weights = np.append((1 - hazard) * self.weights if self.pool else 0 * self.weights, hazard)
        self.intervals += 1

        was, now = (self._posterior(total - self.pasts, self.pasts) for total in (before, self.total))
        weights = softmax(
            np.log(np.maximum(self.weights, 1e-300)) + (now.log_likelihood - was.log_likelihood) * self.pool
        )
        kept = np.sort(np.argsort(-weights)[: min(MOST_GUESSES, (weights > 1e-5).sum())])
        self.starts, self.pasts, self.weights = self.starts[kept], self.pasts[kept], weights[kept] / weights[kept].sum()
        means, squares, best = now.mean[kept], now.square[kept], self.weights.argmax()
        current = self.total - self.pasts[best]
        traffic = self._traffic(self.weights @ means, self.weights @ squares, current)
        self._settle(int(best))
        return traffic

    def traffic_from(self, evidence: Floats) -> Traffic:
        """What some other evidence says, by the same prior."""
        posterior = self._posterior(evidence, self.total)
        return self._traffic(posterior.mean, posterior.square, evidence)

    def _traffic(self, mean: Floats, square: Floats, evidence: Floats) -> Traffic:
        variance = np.maximum(square / mean**2 - 1, 0)
        return self.unknowns.traffic(mean, variance, variability(evidence, variability(self.total), 50))

    def _posterior(self, evidence: Floats, past: Floats) -> Posterior:
        return self.prior.posterior(evidence, past, self._typical, self._dispersion)

    def _measure_noise(self, evidence: Floats) -> None:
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
            self.prior.learn(self._posterior(ended, past).responsibility * (start > 0))
            self.changes += 1
        self._settled = int(self.starts[best]), self.pasts[best]
        self.starts, self.pasts = self.starts[best:], self.pasts[best:]
        self.weights = self.weights[best:] / self.weights[best:].sum()
