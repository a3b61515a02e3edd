"""Functional-form optimisation (Patch et al., Algorithm 1), as printed and with safeguards."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.analytic import reduced_load
from desalloc_gym.model import Layout
from desalloc_gym.search.hill_climbing import MOST_ENTRIES, leap_and_climb
from desalloc_gym.search.sizing.inner_problem import Form, Region, ascend, ascend_with_loads, at_loads, interior_point
from desalloc_gym.search.sizing.methods import Estimate, Point, SizingMethod
from desalloc_gym.search.sizing.paths import OUTSIDE, Floats, entering, paths_of

LEAST_LOSS = 1e-6
ENOUGH_ARRIVALS = 20
RESTARTS = 10  # of each kind, however many stations there are
LAST_ESTIMATES = 6  # that are kept for other choices of open stations
PEAKEDNESS = 2.0 ** np.arange(0, 4, 0.25)
SETTLED = 0.2  # ε, in servers


class FunctionalForm(SizingMethod):
    """Fit exp(−(cτ)²) to each stop's loss fraction, go to the best capacities under that fit, and repeat.

    It goes `step` of the way, since a τ fitted far from the optimum overshoots, and answers with the best point that it
    measured, since the iteration need not converge. `safeguards=False` gives the algorithm as printed, with an
    interior-point solver in place of the paper's MATLAB one.
    """

    evaluations = 20

    def __init__(
        self,
        layout: Layout,
        start: Point,
        rng: np.random.Generator,
        *,
        safeguards: bool = True,
        step: float = 0.5,
        **mode: Any,
    ) -> None:
        super().__init__(layout, start, rng, **mode)
        if not isinstance(safeguards, bool):
            raise ValueError(f"safeguards must be true or false, not {safeguards!r}")
        if not isinstance(step, int | float) or not 0 < step <= 1:
            raise ValueError(f"step must be above 0 and at most 1, not {step!r}")
        self.safeguards, self.step = safeguards, step
        self.paths = paths_of(layout)
        self.region = Region.of(layout.space)
        self.point = start
        self.closing = self.tried_closing = False
        self.layout = layout
        self.measured: list[tuple[Point, float]] = []
        self.reopening = False
        overflows = (self.paths.overflow != OUTSIDE).any() and len(start) <= MOST_ENTRIES
        self.may_reopen = overflows and safeguards and not self.online and reduced_load.SUPPORTS.covers(layout)
        self.station = layout.stop_station
        self.controlled = layout.entry_station
        self.servers = np.array([float(station.servers) for station in layout.stations])
        self.station_tau = np.ones(len(layout.stations))  # the last good fit to all of a station's jobs
        self.loads = np.ones(len(layout.stations))  # its arrival rate at that time
        self.fitted = np.zeros(len(layout.stations), dtype=bool)
        self.costs = layout.costs * (-layout.objective.sign * layout.objective.spend)
        entry = np.full(len(layout.stations), -1)
        entry[self.controlled] = np.arange(len(self.controlled))
        self.entry = entry[self.station]

    def ask(self) -> Point:
        return self.region.low if self.closing else self.point

    def tell(self, point: Point, estimate: Estimate) -> None:
        if estimate.value > self.value:
            self.answer, self.value = point, estimate.value
        if self.may_reopen:
            self.measured.append((point, estimate.value))
        if self.reopening:
            self.reopen(estimate)
            return
        if self.closing:
            self.closing, self.tried_closing = False, True
            return
        if self.online and not np.array_equal(point, self.space.nearest(self.point)):
            self.point = point
        form = self.fit(point if estimate.usable is None else estimate.usable, estimate)
        if self.safeguards:
            best = self.maximise(form)
            following = (1 - self.step) * self.point + self.step * best
            # Half steps never get all the way there, so a network that may not pay is also measured closed.
            self.closing = not (self.online or self.tried_closing) and np.allclose(best, self.region.low, atol=0.01)
        else:
            following = interior_point(form, self.region, self.point)
        if self.online or not self.safeguards:
            self.answer, self.value = following, estimate.value
        self.done = not (self.online or self.closing) and bool(np.linalg.norm(following - self.point) < SETTLED)
        self.point = following
        if self.may_reopen and (self.done or len(self.measured) >= self.evaluations - LAST_ESTIMATES):
            self.reopen(estimate)

    def reopen(self, estimate: Estimate) -> None:
        """Ask for the best point by the reduced-load approximation, until that is one that was measured.

        The fit knows little of a station that is closed, or that no job has reached. The approximation is given the
        burstiness of arrivals with which it comes nearest to the best measurement and the latest.
        """
        rates, means = estimate.rates, estimate.means
        if rates is None or means is None:
            return
        models = [reduced_load.ReducedLoad(self.layout, rates, means, np.ones(len(rates)), z) for z in PEAKEDNESS]
        known = np.array([self.space.nearest(point) for point in (self.answer, self.measured[-1][0])])
        values = [self.value, estimate.value]
        model = min(models, key=lambda model: np.abs(model.gains(known) - values) @ [1, 1 + self.reopening])
        self.point = leap_and_climb(self.space, model.gains, [*known, model.ample()]).astype(float)
        self.reopening, self.closing = True, False
        self.done = any(np.abs(self.point - point).max() <= 1 for point, _ in self.measured)

    def fit(self, point: Point, estimate: Estimate) -> Form:
        arrivals, losses = estimate.arrivals, estimate.losses
        self.servers[self.controlled] = point
        tau, good = _fit(self.servers[self.station], arrivals, losses)
        if self.safeguards:
            pooled, usable = _fit(self.servers, np.bincount(self.station, arrivals), np.bincount(self.station, losses))
            self.station_tau[usable] = pooled[usable]
            self.loads[usable] = np.bincount(self.station, arrivals)[usable] / estimate.time
            known = self.fitted = self.fitted | usable
            if known.any():  # a station that was never measured is taken to be like the others
                for figures in (self.station_tau, self.loads):
                    figures[~known] = np.exp(np.log(figures[known]).mean())
            tau = np.where(good, tau, self.station_tau[self.station])
        rates = entering(self.paths, arrivals, losses) / estimate.time if estimate.rates is None else estimate.rates
        return Form(self.paths, rates, tau, self.entry, self.servers[self.station], self.costs)

    def maximise(self, form: Form) -> Point:
        """The best of a bounded number of local maxima. Each set of open stations has its own."""
        if (self.paths.overflow == OUTSIDE).all():
            starts = [self.point, *(self._ample(form, np.full(len(self.point), opened)) for opened in (True, False))]
            return _highest([ascend(form, self.region, start, 0.0) for start in starts])

        # Closing a station sends its jobs on to others, whose τ may have been fitted to a trickle.
        loads = self.loads[self.controlled]

        def climb(opened: NDArray[np.bool_]) -> tuple[Point, float]:
            lost = np.where(np.append(opened, True)[self.entry], np.exp(-4.0), 1.0)
            return ascend_with_loads(form, loads, self.region, self._ample(at_loads(form, loads, lost), opened))

        entries = np.arange(len(self.point))
        chosen = self.rng.permutation(entries)[:RESTARTS]
        peaks = [ascend_with_loads(form, loads, self.region, self.point), climb(entries >= 0)]
        peaks += [climb(entries == entry) for entry in chosen]
        for entry in chosen:  # open one more station, or close one
            peaks.append(climb((_highest(peaks) >= 0.5) ^ (entries == entry)))
        return _highest(peaks)

    def _ample(self, form: Form, opened: NDArray[np.bool_]) -> Point:
        """c = 2/τ, which loses 2% of jobs, at the stations that are open."""
        mean_tau = np.bincount(self.station, form.tau) / np.bincount(self.station)
        return self.space.project(opened * 2 / mean_tau[self.controlled])


def _highest(peaks: list[tuple[Point, float]]) -> Point:
    return max(peaks, key=lambda peak: peak[1])[0]


def _fit(servers: Floats, arrivals: NDArray[Any], losses: NDArray[Any]) -> tuple[Floats, Any]:
    """τ such that exp(−(cτ)²) is the observed loss fraction, and whether there was enough to go on."""
    lost = np.maximum(losses / np.maximum(arrivals, 1), LEAST_LOSS)
    good = (arrivals >= ENOUGH_ARRIVALS) & (losses < arrivals) & (servers >= 1)
    return np.sqrt(-np.log(np.minimum(lost, 1.0))) / np.maximum(servers, 1e-9), good
