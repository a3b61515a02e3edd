"""Curves of cost against capacity, from the jobs that each station would be offered in each future.

Afterwards the arrivals that did come give the true curves, whichever allocation was in force. So every forecast is
judged in every interval, and the weights of their blend are learned from that.
"""

import numpy as np

from desalloc_gym.agents.adaptive.forecasts import ForecastWeights
from desalloc_gym.agents.adaptive.paths import filled_in, first_step, levels_around, unit_prices
from desalloc_gym.agents.adaptive.traffic import FORECASTS, Traffic
from desalloc_gym.model import DEPART, Allocation, Layout
from desalloc_gym.sim import Record
from desalloc_gym.sim.futures import Futures
from desalloc_gym.util.tables import Floats, Rows, rows
from desalloc_gym.whatif.capacity_curves import SUPPORTS, Terms, capacity_curves, network_of

MOST_CELLS = 200_000  # stations × the most units that one may have
WORK, FUTURES = 110_000, (8, 160)  # as many futures as serve that many jobs, between those bounds
SPANS = np.array([6, 40, 1000])[:, None, None]  # of three more forecasts, which are averages of the true curves
STRENGTH = 30  # of the prior weights
HOLDING = 0.06  # the share of a lost job's price for each interval past the horizon in which a job holds a slot


class SampledCurves:
    def __init__(self, traffic: Traffic) -> None:
        self.traffic, self.layout, self._network = traffic, traffic.layout, network_of(traffic.layout)
        self._combiner = ForecastWeights(FORECASTS + len(SPANS))
        self._units = np.arange(self.layout.space.high.max() + 1)
        self._averages = np.zeros((len(SPANS), len(self.layout.space), len(self._units)))
        self._steady = self._averages[0].copy()  # the mean of the blend since the regime began
        self._pending: dict[int, tuple[Rows[Terms], Allocation, Futures, Floats]] = {}  # by when they can be judged
        self._last = -1, self._units, self._steady  # when the last blend was drawn, its levels, and itself
        self._judged, self._work, self._price = 0, 15.0, 0.0  # the last two as a rule: for each job, and of a unit

    @staticmethod
    def suit(layout: Layout) -> bool:
        """Where jobs go on to other stations, each must be one whose servers can be made to keep up with them."""
        routed = any(max(stop.targets) >= 0 for stop in layout.stops)
        passes_on = layout.resource == "servers" and len(layout.space) == len(layout.stations)
        cells = len(layout.space) * layout.space.high.max() * layout.jobs_per_unit
        return SUPPORTS.covers(layout) and bool(cells <= MOST_CELLS) and (passes_on or not routed)

    def plan(self, record: Record, current: Allocation) -> Allocation:
        layout, regimes, weights = self.layout, self.traffic.regimes, self.traffic.weights
        levels, curves, lasting = self.draw(record, current)
        if layout.move_cost:  # a move also pays for the rest of the regime
            latest = filled_in(levels, curves[-1], self._units)
            self._steady += (latest - self._steady) / min(regimes.age, self._judged + 1)
            curves = np.concatenate([curves, [np.take_along_axis(self._steady, levels, 1)]])
            weights = np.append(weights, max(regimes.persistence - len(weights), 1e-9))
        stuck = layout.shrink == "wait" and layout.resource == "servers"  # a busy server is of no use elsewhere
        return first_step(self.traffic, levels, curves, weights, np.floor(lasting / layout.jobs_per_unit + 0.3) * stuck)

    def draw(self, record: Record, current: Allocation) -> tuple[Allocation, Floats, Floats]:
        """The levels, the blended curves by (interval, entry, level), and each entry's services that will last."""
        traffic, horizon, levels = self.traffic, len(self.traffic.weights), levels_around(self.layout.space, current)
        weights = self._combiner.weights(traffic.prior(), STRENGTH / traffic.overdispersion**2)
        jobs = max(traffic.rates.sum(), horizon * traffic.usual.offered) + traffic.usual.present + 4 * len(levels)
        shares, terms = weights[:FORECASTS] + 0.02, _terms(traffic)
        sizes = np.clip(WORK / self._work / jobs, *FUTURES) * shares / shares.sum()
        sizes = (sizes + (1 + traffic.overdispersion) / 2).astype(np.int64)  # tame traffic needs not every forecast
        futures = traffic.futures(record, traffic.forecast(sizes, horizon))
        curves, lasting, work = capacity_curves(self._network, terms, levels, futures, sizes)
        curves[sizes == 0] = curves[sizes.argmax()]
        self._work += (work / sizes.sum() / jobs - self._work) / 4
        averages = np.take_along_axis(self._averages, levels[None], 2) if self._judged else curves[:3].mean(axis=1)
        curves = np.concatenate([curves, averages[:, None].repeat(horizon, axis=1)])
        self._pending[traffic.regimes.intervals + horizon] = terms, levels, futures, curves
        weights = weights + 0.004 * (self.layout.budget is not None)  # so that even unlikely needs place spare units
        blend, (when, before, last) = np.einsum("f,fiel->iel", weights, curves), self._last
        share = min(traffic.lead / 4 + bool(self.layout.move_cost), 10 / sizes.sum(), 0.5) * traffic.overdispersion
        if when == traffic.regimes.intervals - 1 and share:
            for own, earlier in zip(blend, last[1:], strict=False):  # it was for much the same time, with other noise
                own += share * (filled_in(before, earlier, levels) - own)
        self._last = traffic.regimes.intervals, levels, blend
        return levels, blend, lasting

    def observe(self, record: Record) -> None:
        """Judge the forecasts whose horizon has passed. Only slopes decide, and most of all those near the price."""
        traffic = self.traffic
        if not (pending := self._pending.pop(traffic.regimes.intervals, None)):
            return
        terms, levels, futures, curves = pending
        came = futures._replace(arrivals=traffic.outcome(), seed=futures.seed + 1)
        true = capacity_curves(self._network, terms, levels, came, np.array([2]))[0]
        means = np.einsum("i,fiel->fel", traffic.weights / traffic.weights.sum(), np.concatenate([curves, true]))
        self._judged += 1
        self._averages += (filled_in(levels, means[-1], self._units) - self._averages) / SPANS.clip(max=self._judged)
        price = unit_prices(traffic, levels, means[:-1].mean(axis=0, keepdims=True)).mean()
        self._price += (price - self._price) / min(self._judged, 100)
        if self._price and traffic.without != "judging":
            slopes = np.diff(means) / np.maximum(np.diff(levels), 1)
            self._combiner.learn(slopes[:-1], slopes[-1], np.sqrt(np.abs(slopes[:-1].mean(axis=0)) + self._price))


def _terms(traffic: Traffic) -> Rows[Terms]:
    """A job that is lost forgoes what it would have earned further on, and one that overflows earns what it can."""
    layout, regimes, refused, ways = traffic.layout, traffic.regimes, traffic.refused, len(traffic.stops)
    gain = {name: layout.objective.sign * layout.weights[name] for name in layout.weights.dtype.names}
    origins, targets = regimes.choosers[ways:] - len(layout.sources), regimes.targets[ways:]
    overflow = np.array([stop.overflow for stop in layout.stops])
    served, turned_away = (own := gain["entered"] + gain["serving_time"] * regimes.means), gain["losses"]
    for _ in range(min(1 + len(layout.links), 12)):  # stations along its path
        after = np.where(targets >= 0, served[targets.clip(0)], gain["exits"][origins] * (targets == DEPART))
        served = own + np.bincount(origins, regimes.chances[ways:] * after)
        elsewhere = np.append(refused * turned_away + (1 - refused) * served, 0.0)
        turned_away = gain["losses"] + elsewhere[overflow.clip(-1)]
    rents = np.full(len(layout.stations), np.inf)
    if layout.budget is None and layout.resource == "servers" and traffic.without != "feedback":
        rents[layout.entry_station] = np.where(traffic.rents > 0, traffic.rents / layout.jobs_per_unit, np.inf)
    return rows(
        Terms,
        len(own),
        refused=refused,
        within=[stop.within / traffic.length for stop in layout.stops],
        lost=served - turned_away,
        abandoned=served - gain["losses"] - gain["abandoned"],
        late=-gain["late"],
        late_abandoned=-gain["repeats"],
        waiting=-gain["waiting_time"] * traffic.length,
        holding=HOLDING * (served - turned_away) * (layout.resource == "slots"),
        rent=rents[layout.stop_station],
    )
