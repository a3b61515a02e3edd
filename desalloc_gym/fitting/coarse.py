"""The limit of a station whose times are too coarse to show it full, and the jobs that it turned away unlogged.

A limit leaves two signs in the counts per step of the log's clock: fewer jobs get in beside long ones, and the counts
vary less than Poisson's. For each possible limit the lost jobs are imputed by stochastic EM, and the limit is judged by
whether that simulation shows the log's signs (indirect inference). Times are in steps, and signs in standard errors.
"""

import heapq
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from desalloc_gym.fitting.durations import unrounded
from desalloc_gym.fitting.window import DAY, HOUR
from desalloc_gym.jit.decorators import allocating
from desalloc_gym.logs import Log
from desalloc_gym.util.errors import NoAnswer
from desalloc_gym.util.tables import Floats, Integers

SAMPLE = 100_000  # jobs, around the busiest step, on which the limit is looked for
EVIDENCE = 2.5  # of the signs together, which about 1 in 100 stations with no limit passes
SETTLING, ROUNDS = 6, 16  # of EM
LEAST_LOST, MOST_LOST = 0.005, 1.5  # for each job that is logged; beyond the most, demand hardly changes the log
DOUBT = 0.12  # the largest standard deviation of the demand, as a share of it, on which advice is given


class Limit(NamedTuple):
    """A possible limit, and how its simulation differs from the log."""

    servers: float  # at the peak
    varies: bool  # whether it follows the usual load, by square-root staffing
    lost: float  # for each job that is logged
    misfit: float  # a sum of squares, for the signs in the durations
    evenness: float  # of the logged and lost jobs together
    overflow: float  # of the log's busiest step beyond the simulation's

    @property
    def cost(self) -> float:
        """About −2 log of its posterior probability. Bursts are common, and great losses rare."""
        uneven = self.evenness**2 if self.evenness > 0 else min(self.evenness**2 / 9, 3)
        return self.misfit + uneven + max(self.overflow, 0) ** 2 + 2 * self.varies + 4 * self.lost


def hidden_jobs(log: Log, durations: Floats, stated: int, option: str, rng: np.random.Generator) -> tuple[int, Floats]:
    """One station's servers, or 0 if they vary or no limit shows; and the arrivals that its log lacks.

    `stated` are the servers that the user gave with `option`.

    Raises:
        NoAnswer: If the log shows a limit, and not how much it turned away.
    """
    # A loss system is reversible, so a log of ends is read backwards.
    step, stamps = (-log.resolution, log.arrival + durations) if log.ends_only else (log.resolution, log.arrival)
    numbers = np.rint((stamps - stamps[0]) / step).astype(np.int64)
    order, snapshots = np.argsort(numbers, kind="stable"), "duration" not in log.columns

    def steps_of(rows: Integers) -> Steps:
        lengths = durations[rows] / log.resolution
        return Steps(numbers[rows], lengths, snapshots, lambda at: log.wall_clock(stamps[0] + at * step), rng)

    _, firsts, counts = np.unique(numbers[order], return_index=True, return_counts=True)
    steps = steps_of(order[: firsts[counts.argmax()] + SAMPLE // 2][-SAMPLE:] if len(order) > SAMPLE else order)
    try:
        limit = _limit(steps, stated, option)
    except NoAnswer as doubt:
        where = f" at {log.stations[log.station[0]]!r}" * (len(log.stations) > 1)
        cause = f"The log has no rejected jobs{where}, and its times are rounded too coarsely to tell"
        raise NoAnswer(f"{cause} {doubt.cause}") from None
    if not limit or limit.lost < LEAST_LOST:
        return 0, np.zeros(0)
    steps = steps_of(order) if len(order) > SAMPLE else steps
    drawn = (lost for *_, lost in islice(steps.imputations(limit.servers, limit.varies), SETTLING, ROUNDS))
    lost = min(drawn, key=lambda lost: abs(lost.sum() - limit.lost * len(order)))
    arrivals = stamps[0] + np.repeat(steps.numbers, lost) * step - log.ends_only * durations.mean()
    return int(limit.servers) * (not limit.varies), arrivals.clip(log.arrival[0])


def _limit(steps: "Steps", stated: int, option: str) -> Limit | None:
    """The stated limit if the log allows it, or else a likely one if it shows any."""
    if steps.size < 25 or np.ptp(steps.counts[1:-1]) <= 1:  # too short, or clockwork
        return None
    (busy, quiet), even = steps.seen, max(steps.evenness(steps.counts), 0)
    shows, found = max(busy, (busy + 0.3 * quiet + 0.6 * even) / 1.15) > EVIDENCE, []
    if shows:
        found = [*steps.limits(varies=False), *(steps.limits(varies=True) if steps.daily else ())]
    if stated > 0:
        given = steps.trial(stated, varies=False)
        if given.overflow < 3 and given.misfit < min([busy**2 + quiet**2, *(each.misfit for each in found)]) + 6:
            return _bounded(given)
    # Durations may also fall with the load, or jobs be paced. Then no limit explains the signs.
    unexplained = busy**2 + quiet**2 + min(even, EVIDENCE) ** 2
    costs, lost = np.array([each.cost for each in found]), np.array([each.lost for each in found])
    if not found or costs.min() > 6 + 0.3 * unexplained:
        return None
    _bounded(best := found[costs.argmin()])
    chances = np.exp((costs.min() - costs) / 2)
    mean = np.average(lost, weights=chances)
    doubt = np.sqrt(np.average((lost - mean) ** 2, weights=chances))
    settle = f"Give today's servers with {option}, or log the rejected jobs or finer times."
    if max(busy, quiet) < 1.5 and mean > 0.02:
        raise NoAnswer(f"whether jobs came at an even pace or a full station turned some away. {settle}")
    if doubt > DOUBT * (1 + mean):
        raise NoAnswer(f"how many jobs were turned away while the station was full. {settle}")
    aim = mean + doubt / 2  # too little is the worse error
    alike = [each for each in found if each.varies == best.varies]
    return min(alike, key=lambda each: each.cost + ((each.lost - aim) / (doubt + 1e-9)) ** 2)


def _bounded(limit: Limit) -> Limit:
    """The limit, if the log bounds its loss."""
    if limit.lost > MOST_LOST:
        raise NoAnswer("how many jobs were turned away, as the station was nearly always full. Log the rejected jobs.")
    return limit


class Steps:
    """A station's jobs by step of the clock.

    Args:
        numbers: Each job's step, in order.
        durations: Each job's.
        snapshots: Whether ends are rounded too. The log then shows the jobs at the end of each step, not their mean.
        clock: The time of the week of a step.
        rng: The source of the draws.
    """

    def __init__(
        self,
        numbers: Integers,
        durations: Floats,
        snapshots: bool,
        clock: Callable[[Integers], Floats],
        rng: np.random.Generator,
    ) -> None:
        self.durations, self.snapshots, self.rng = durations, snapshots, rng
        reach = int(5 * durations.mean()) + 3  # of a job; an empty stretch is cut to that
        kept = np.unique(np.unique(numbers)[:, None] + np.arange(reach))
        self.numbers = kept[kept <= numbers[-1]]
        self.steps, self.size = np.searchsorted(self.numbers, numbers), len(self.numbers)
        self.counts, self.present = np.bincount(self.steps), self._present(self.steps, durations)
        self.remaining = self._present(0 * self.steps, durations)[:reach] / len(durations)  # of a job, in each step
        wall = clock(self.numbers)
        self.daily = bool(np.ptp(wall) > 3 * DAY and np.abs(np.diff(wall)).min() < DAY / 4)
        groups = (wall // DAY, wall % DAY // HOUR) if self.daily else (0 * wall,)
        self.groups = [np.unique(group, return_inverse=True)[1] for group in groups]
        self.load = self._load(self._usual(self.counts)) + 1e-9
        self.peak = np.quantile(self.load[self.steps], 0.95)
        self.high = np.quantile(self._load(self.counts)[self.steps], 0.7)

    @property
    def seen(self) -> Floats:
        """How far long jobs kept others out, in the busy steps and in the quiet hours (a permutation test)."""
        return self._test[0]

    def evenness(self, counts: Integers) -> float:
        """How much less than Poisson's the counts vary about the usual, above all in the busiest steps."""
        usual, width = self._usual(counts), int(np.ceil(self.durations.mean()))
        shares = [usual / np.maximum(np.bincount(group, usual), 1e-9)[group] for group in self.groups]
        leverage = width * (sum(shares) - self.daily * usual / usual.sum())
        parts = counts - usual, usual * (1 - leverage).clip(1e-9)
        off, variance = (np.add.reduceat(part, np.arange(0, self.size, width)) for part in parts)
        weights = variance**6 / (variance**7).sum()
        return float(-np.log(weights @ off**2 + 1e-9) / np.sqrt(weights**2 @ (2 * variance**2 + variance)))

    def limits(self, varies: bool) -> Iterator[Limit]:
        """Those that the log leaves room for, from the tightest to one that loses next to nothing or fits far worse."""
        most, least_cost = self.present.max(), np.inf
        tightest = self.peak if varies else max(np.ceil(most - 0.8 * np.sqrt(most)), 1)
        for servers in count(tightest, np.sqrt(most) / 4 if varies else np.ceil(np.sqrt(most) / 6)):
            limit = self.trial(servers, varies)
            if limit.overflow < 3:
                yield limit
                least_cost = min(least_cost, limit.cost)
            if limit.lost < 2 * LEAST_LOST or limit.cost > least_cost + 25:
                return

    def trial(self, servers: float, varies: bool) -> Limit:
        """Simulate a limit, and compare."""
        rows, (seen, mix) = [], self._test
        for steps, durations, lost in islice(self.imputations(servers, varies), SETTLING, ROUNDS):
            signs, present = self._signs(steps), self._present(steps, durations)
            kept_out = mix @ (signs(self._present(steps, self._exchanged(durations))) - signs(present))
            rows.append([lost.sum(), self.evenness(self.counts + lost), present.max(), *(kept_out - seen)])
        total, evenness, most, *off = np.mean(rows, axis=0)
        evenness /= max(self.evenness(self.counts) / 5, 1)  # EM leaves up to a third of the log's
        overflow = (self.present.max() - most) / (0.2 * np.sqrt(servers) * (1 + varies))
        return Limit(servers, varies, total / len(self.steps), float(np.square(off).sum()), evenness, overflow)

    def imputations(self, servers: float, varies: bool) -> Iterator[tuple[Integers, Floats, Integers]]:
        """For each round, the steps and durations of a simulated log, and the jobs that the real one lost by step.

        The logged and the lost jobs are served afresh, and each step takes the loss of the simulated one most like it.
        """
        rng, lost, share = self.rng, np.zeros(self.size, np.int64), self.load / self.peak
        limits = self.load + (servers - self.peak) * np.sqrt(share) if varies else np.full(self.size, servers)
        limits = np.maximum(np.ceil(limits), 1).astype(np.int64)
        lengths = unrounded(self.durations, 1.0, rng) if self.snapshots else self.durations

        def traits(counts: Integers, present: Floats) -> Floats:
            room = 2 * (limits - present) / np.sqrt(limits * (1 if self.snapshots else lengths.mean()))
            return rng.normal(np.column_stack([np.sqrt(counts), np.sqrt(self._expected(counts)), room]), 0.02)

        logged = traits(self.counts, self.present)
        while True:
            steps = np.repeat(np.arange(self.size), self.counts + lost)
            arrivals, durations = np.sort(steps + rng.random(len(steps))), rng.choice(lengths, len(steps))
            served = _admitted(arrivals, durations, limits[steps])
            steps, durations = (
                steps[served],
                (np.floor(arrivals + durations) - steps if self.snapshots else durations)[served],
            )
            counts = np.bincount(steps, minlength=self.size)
            alike = KDTree(traits(counts, self._present(steps, durations))).query(logged)[1]
            haste = (len(self.steps) / len(steps)) ** 3 if lost.sum() < MOST_LOST * len(self.steps) else 1  # EM is slow
            lost = ((self.counts + lost - counts)[alike] * min(haste, 1.5) + rng.random(self.size)).astype(np.int64)
            yield steps, durations, lost

    @cached_property
    def _test(self) -> tuple[Floats, Floats]:
        """What is `seen`, and the matrix that turns `_signs` into that."""
        signs, draws = self._signs(self.steps), int(np.clip(10**6 // len(self.steps), 20, 100))
        null = np.array([signs(self._present(self.steps, self._exchanged(self.durations))) for _ in range(draws)])
        mix = np.array([[1, 1, 0], [0, 0, 1]]) / (null.std(axis=0) + 1e-3)
        mix /= (null @ mix.T).std(axis=0, ddof=1).clip(1)[:, None]
        excess = null.mean(axis=0) - signs(self.present)
        mix[1] *= mix[1] @ excess > -3  # no limit does that, but in a log of ends the jobs after closing time are long
        return mix @ excess, mix

    def _signs(self, steps: Integers) -> Callable[[Floats], Floats]:
        """Of the jobs present: their peaks, and their covariance with the counts in busy steps and in quiet hours."""
        counts, share = np.bincount(steps, minlength=self.size), self.load / self.peak
        surplus, load = counts / self._expected(counts) - 1, self._load(counts) / self.peak
        weights = surplus * np.array([load**3, self.daily * (share < 0.75) * (1 - share) * load**2 / share])
        return lambda present: np.append(np.linalg.norm((present - self.high).clip(0)), weights @ present)

    def _present(self, steps: Integers, durations: Floats) -> Floats:
        """The mean number of jobs in each step, had they come in its middle; or the number at its end."""
        offset = 0.0 if self.snapshots else 0.5
        ends = steps + offset + durations + 1e-9
        last = np.minimum(ends, self.size).astype(np.int64)
        began, ended = np.bincount(steps, None, self.size + 1), np.bincount(last, None, self.size + 1)
        return ((began - ended).cumsum() - offset * began + np.bincount(last, ends - last, self.size + 1))[:-1]

    def _load(self, counts: Floats | Integers) -> Floats:
        return np.convolve(counts, self.remaining)[: self.size]

    def _exchanged(self, durations: Floats) -> Floats:
        """Among neighbours only, since durations may drift."""
        places = self.rng.normal(np.arange(len(durations)), max(30, 2 * self.counts.max()))
        return durations[np.argsort(places)]

    def _usual(self, counts: Integers) -> Floats:
        """The mean count, or a factor for the day times one for the hour."""
        usual = np.ones(self.size)
        for group in 3 * self.groups:
            usual *= (np.bincount(group, counts) / np.maximum(np.bincount(group, usual), 1e-9))[group]
        return usual

    def _expected(self, counts: Integers) -> Floats:
        """Each count, by regression on the usual one and on those around it."""
        usual = self._usual(counts)
        around = [np.convolve(counts - usual, np.arange(-n, n + 1) != 0, "same") for n in (1, 3, 10)]
        terms = np.column_stack([usual, *around])
        return np.maximum(terms @ np.linalg.lstsq(terms, counts, rcond=None)[0], 0.05 * counts.mean())


@allocating
def _admitted(arrivals: Floats, durations: Floats, limits: Integers) -> NDArray[np.bool_]:
    """The jobs that find fewer there than their limit."""
    admitted, ends = np.zeros(len(arrivals), np.bool_), [np.inf]
    for job in range(len(arrivals)):
        while ends[0] <= arrivals[job]:
            heapq.heappop(ends)
        if len(ends) <= limits[job]:
            admitted[job] = True
            heapq.heappush(ends, arrivals[job] + durations[job])
    return admitted
