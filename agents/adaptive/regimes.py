"""The regime in force, by Bayesian online change-point detection (Adams and MacKay 2007).

Every unknown is read as the rate of a Poisson count: a source's jobs per unit of time, a target's share per routing
choice, and a station's completions per unit of service time. Evidence from several intervals then simply adds up.
"""

import math
from typing import NamedTuple

import numpy as np

from desalloc_gym.jit.decorators import allocating, inlined
from desalloc_gym.model import Layout
from desalloc_gym.sim import Record
from desalloc_gym.util.tables import Floats, Integers

COUNT, EXPOSURE, SUM, SQUARES = range(4)  # rows of evidence; the last two are of finished services' durations
RATE, ENTRY, ROUTE, SERVICE = range(4)  # kinds of unknown

# After a change, an unknown has a mixture of gamma distributions: near its past mean, or multiples of its kind's.
MULTIPLES = np.array([0, 0, 0, 1, 1 / 16, 1 / 6, 1 / 3, 0.55, 0.75, 1, 1.4, 2, 3, 4.3, 8])  # 0 for the past mean
SHAPES = np.array([2000, 40, 5, 0.7, 2, 5, 12, 40, 40, 40, 40, 25, 25, 25, 8])
FIRST_WEIGHTS = np.concatenate([[0.4, 0.1, 0.1, 0.15], np.full(11, 0.25 / 11)])
GUESSES = 7
CONFIRMED = 3  # the age, in intervals, at which a guess is counted as a change


class Guesses(NamedTuple):
    """At the interval in which the regime began. Each array has a row for each guess."""

    start: Integers
    weight: Floats
    past: Floats  # the evidence from before it
    mixture: Floats  # these three are the posterior, by (guess, unknown, component)
    shape: Floats
    rate: Floats


class Regimes:
    """A link is one target of a source or of a stop. Those of the sources come first, and are the ways in."""

    rates: Floats  # per way; 0 from a saturated source
    chances: Floats  # per link
    means: Floats  # per stop, of service
    dispersion: float  # of arrivals from one interval to the next, where Poisson ones have 1

    def __init__(self, layout: Layout, detects: bool = True) -> None:
        self.layout, sources, stops = layout, len(layout.sources), layout.stops
        choices = [source.targets for source in layout.sources] + [stop.targets for stop in stops]
        sizes = np.array([len(targets) for targets in choices])
        self.choosers, self.targets = np.repeat(np.arange(len(sizes)), sizes), np.concatenate(choices)
        self.sources, self.stops = self.choosers[self.choosers < sources], self.targets[self.choosers < sources]
        self._codes = self.choosers * (len(stops) + 2) + self.targets
        self._order, self._uncertain = np.argsort(self._codes), sizes[self.choosers] > 1
        self._open = np.array([not source.saturated for source in layout.sources])
        # Classes share a station's evidence unless they have a distribution of their own there.
        pools = [(stop.station, number if stop.own_law else -1) for number, stop in enumerate(stops)]
        self.pool = np.unique(pools, axis=0, return_inverse=True)[1].ravel()

        shares = np.where(self.choosers < sources, ENTRY, ROUTE)[self._uncertain]
        self._kinds = np.concatenate([np.full(self._open.sum(), RATE), shares, np.full(self.pool.max() + 1, SERVICE)])
        self._rates, self._shares, self._services = (
            slice(*np.searchsorted(self._kinds, kinds)) for kinds in ((RATE, ENTRY), (ENTRY, SERVICE), (SERVICE, 4))
        )
        self._even = np.zeros(len(self._kinds))  # each share, if all were equal
        self._even[self._shares] = 1 / sizes[self.choosers[self._uncertain]]
        self._prior = np.tile(3 * FIRST_WEIGHTS, (4, 1))  # by kind, learned from the regimes so far
        self._total = self._last = np.zeros((4, len(self._kinds)))
        self._noise = np.full((2, len(self._kinds)), 5.0)  # a sum of variances over Poisson's, and their number
        posterior = np.zeros((3, GUESSES, len(self._kinds), len(FIRST_WEIGHTS)))
        pasts = np.zeros((GUESSES, *self._total.shape))
        self._guesses, self._best = Guesses(np.zeros(GUESSES, np.int64), np.zeros(GUESSES), pasts, *posterior), 0
        self.intervals, self.changes, self._detects = 0, 0.0, detects

    @property
    def hazard(self) -> float:
        """The chance of a change in one interval."""
        return (self.changes + 1) / (self.intervals + 30)

    @property
    def age(self) -> int:
        """Of the likeliest regime, in intervals."""
        return self.intervals - int(self._guesses.start[self._best])

    @property
    def persistence(self) -> float:
        """The intervals over which a move pays: a regime's mean life, or less while the evidence is young."""
        return 1 / self.hazard / (1 + 1 / self.age)

    def variability(self) -> Floats:
        """Per stop, the squared coefficient of variation of service."""
        lately = self._total - self._guesses.past[self._best]
        own = _variability(lately, _variability(self._total, np.ones(len(self._kinds)), 5.0), 50.0)
        return own[self._services][self.pool]

    def links(self, choosers: Integers, targets: Integers) -> Integers:
        codes = choosers.astype(np.int64) * (len(self.layout.stops) + 2) + targets
        return self._order[np.searchsorted(self._codes, codes, sorter=self._order)]

    def observe(self, record: Record) -> None:
        """Add a guess that the regime began with this interval, and weigh each by how well it predicted that."""
        evidence, guesses, kinds = self._evidence(record), self._guesses, self._kinds
        total, fresh = self._total + evidence, int(guesses.weight.argmin())
        dispersion = _dispersion(kinds, evidence, self._last, total, total - guesses.past[self._best], self._noise)
        self.dispersion = float(dispersion[self._rates].max(initial=1.0))
        guesses.weight[:] *= 1 - self.hazard
        guesses.start[fresh], guesses.past[fresh] = self.intervals, self._total
        guesses.weight[fresh] = self.hazard * (self._detects or not self.intervals)
        _begin(guesses, fresh, kinds, self._even, self._prior, total, dispersion)
        mean = _update(guesses, evidence[COUNT] / dispersion, evidence[EXPOSURE] / dispersion)
        self._total, self._last, self._best = total, evidence, int(guesses.weight.argmax())
        self.intervals += 1
        if self.intervals > CONFIRMED:
            self.changes += guesses.weight @ (guesses.start == self.intervals - CONFIRMED)
        if self.age < self.intervals:
            np.add.at(self._prior, kinds, self.hazard * guesses.mixture[self._best])

        rates, shares = np.zeros(len(self._open)), np.ones(len(self.targets))
        rates[self._open], shares[self._uncertain] = mean[self._rates], mean[self._shares]
        self.chances = shares / np.bincount(self.choosers, shares)[self.choosers]
        self.rates = rates[self.sources] * self.chances[: len(self.sources)]
        self.means = 1 / mean[self._services][self.pool]

    def _evidence(self, record: Record) -> Floats:
        sources, arrivals, routes = len(self.layout.sources), record.arrivals, record.routes
        choosers = np.concatenate([arrivals["source"], sources + routes["stop"]])
        links = self.links(choosers, np.concatenate([arrivals["stop"], routes["target"]]))
        choices = np.bincount(choosers, minlength=sources + len(self.pool))
        finished = record.services[np.isfinite(record.services["duration"])]
        pools, durations = self.pool[finished["stop"]], finished["duration"]

        evidence = np.zeros_like(self._total)
        rates, shares, services = evidence[:, self._rates], evidence[:, self._shares], evidence[:, self._services]
        rates[COUNT], rates[EXPOSURE] = choices[:sources][self._open], record.end - record.start
        shares[COUNT] = np.bincount(links, minlength=len(self.targets))[self._uncertain]
        shares[EXPOSURE] = choices[self.choosers[self._uncertain]]
        for row, weights in ((COUNT, None), (SUM, durations), (SQUARES, durations**2)):
            services[row] = np.bincount(pools, weights, services.shape[1])
        services[EXPOSURE] = np.bincount(self.pool, record.counts.tallies["serving_time"])
        return evidence


@allocating
def _variability(evidence: Floats, prior: Floats, weight: float) -> Floats:
    """The squared coefficient of variation of each column's durations, with `prior` counting as `weight` of them."""
    variability = prior.copy()
    for column in range(len(prior)):
        count, _, total, squares = evidence[:, column]
        if total > 0:
            seen = max(count * squares / total**2 - 1, 0.0)
            variability[column] += (seen - prior[column]) * (count - 1) / (count - 1 + weight)
    return variability


@allocating
def _dispersion(kinds: Integers, now: Floats, last: Floats, total: Floats, lately: Floats, noise: Floats) -> Floats:
    """Each count's variance over its mean, so that a burst or a long service is not taken for a change."""
    dispersion = np.ones(len(kinds))
    overall, recent = _variability(total, dispersion, 5.0), _variability(lately, dispersion, 5.0)
    for i, kind in enumerate(kinds):
        if kind == SERVICE:
            dispersion[i] = max(overall[i], recent[i], 0.25)
        elif kind == RATE and last[EXPOSURE, i] > 0:
            step = now[COUNT, i] / now[EXPOSURE, i] - last[COUNT, i] / last[EXPOSURE, i]
            poisson = max(now[COUNT, i] + last[COUNT, i], 1.0) / (now[EXPOSURE, i] * last[EXPOSURE, i])
            noise[0, i] += min(step**2 / poisson, 6 * noise[0, i] / noise[1, i])  # a change is no noise
            noise[1, i] += 1
            dispersion[i] = max(noise[0, i] / noise[1, i], 1.0)
    return dispersion


@allocating
def _begin(
    guesses: Guesses, guess: int, kinds: Integers, even: Floats, prior: Floats, total: Floats, dispersion: Floats
) -> None:
    """Give a guess the prior that holds after a change."""
    counts, exposures = np.bincount(kinds, total[COUNT]), np.bincount(kinds, total[EXPOSURE])
    for i, kind in enumerate(kinds):
        typical = even[i] or (counts[kind] + 0.5) / (exposures[kind] or 0.5)
        count = guesses.past[guess, COUNT, i] / dispersion[i] + 0.7
        past = count / (guesses.past[guess, EXPOSURE, i] / dispersion[i] + 0.7 / typical)
        for part, shape in enumerate(SHAPES):
            shape, mean = (shape, typical * MULTIPLES[part]) if MULTIPLES[part] else (1 / (1 / shape + 1 / count), past)
            guesses.shape[guess, i, part], guesses.rate[guess, i, part] = shape, shape / mean
            guesses.mixture[guess, i, part] = prior[kind, part] / prior[kind].sum()


@allocating
def _update(guesses: Guesses, counts: Floats, exposures: Floats) -> Floats:
    """By Bayes's rule. Gives each unknown's mean."""
    logs, scores = np.empty(len(SHAPES)), np.log(guesses.weight * (guesses.weight > 1e-5))
    means = np.zeros((GUESSES, len(counts)))
    for guess, i in np.ndindex(means.shape):
        if scores[guess] == -math.inf:
            continue
        mixture, shapes, rates = guesses.mixture[guess, i], guesses.shape[guess, i], guesses.rate[guess, i]
        for part in range(len(logs)):  # the negative binomial, but for a factor that is the same for all
            shape, rate, logs[part] = shapes[part], rates[part], -math.inf
            shapes[part], rates[part] = shape + counts[i], rate + exposures[i]
            if mixture[part] > 1e-9:
                logs[part] = math.log(mixture[part]) + math.lgamma(shapes[part]) - math.lgamma(shape)
                logs[part] += shape * math.log(rate) - shapes[part] * math.log(rates[part])
        scores[guess] += _normalise(logs, mixture)
        for part in range(len(logs)):
            means[guess, i] += mixture[part] * shapes[part] / rates[part]
    _normalise(scores, guesses.weight)
    return np.asarray((means.T * guesses.weight).sum(axis=1))


@inlined
def _normalise(logs: Floats, shares: Floats) -> float:
    """Write each one's share of the sum of these exponentials. Returns the logarithm of that sum."""
    top, total = -math.inf, 0.0
    for log in logs:
        top = max(top, log)
    for i in range(len(logs)):
        shares[i] = math.exp(logs[i] - top)
        total += shares[i]
    for i in range(len(logs)):
        shares[i] /= total
    return float(top + math.log(total))
