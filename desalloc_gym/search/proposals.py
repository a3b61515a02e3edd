"""Candidates for the local search, from approximations, gradients and fitted models. None has to be right."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from desalloc_gym.analytic import reduced_load
from desalloc_gym.evaluator.estimate import Evaluator
from desalloc_gym.evaluator.exact import Mixture
from desalloc_gym.jit.decorators import allocating
from desalloc_gym.model import Allocation, AllocationSpace, Layout, Scenario
from desalloc_gym.search.hill_climbing import climb, leap_and_climb
from desalloc_gym.search.separable import best_split
from desalloc_gym.sim.fast.selection import FLOW_LINE, flow_line, shape_of
from desalloc_gym.sim.plans import Runner
from desalloc_gym.util.tables import Floats, Integers

FEW = 8  # entries, up to which every swap and closing is tried
MOST_REGIMES = 16  # of an approximation; the shorter ones are left out
MOST_VARIED = 100  # entries in one fit
POOLED_FITS = 8
ITERATIONS, JOBS = 120, 25_000  # of the critical path's descent, and in each


def simple_splits(evaluator: Evaluator, space: AllocationSpace) -> Iterator[Allocation]:
    """An even split, and units in proportion to each station's load."""
    load = evaluator.load[evaluator.layout.entry_station] / evaluator.layout.jobs_per_unit
    if space.budget is not None:
        yield from (space.nearest(point) for point in (0 * load, load * space.budget / (load.sum() or 1)))
    else:
        yield from (space.nearest(load * share) for share in (0.5, 0.75, 1, 1.25, 2))


def by_reduced_load(scenario: Scenario, space: AllocationSpace, start: Allocation) -> Iterator[Allocation]:
    """For a network in which no job waits, the best of the reduced-load approximation."""
    if scenario.traces or not reduced_load.SUPPORTS.covers(scenario.layout, *scenario.regimes):
        return
    mixture = Mixture(scenario)
    shares = sorted(mixture.usual_shares.items(), key=lambda pair: -pair[1])[:MOST_REGIMES]
    models = [(share, reduced_load.ReducedLoad.of_regime(scenario.layout, mixture.regimes[n])) for n, share in shares]
    search = leap_and_climb if "overflow" in scenario.features else climb
    starts = [start, space.nearest(models[0][1].ample())]
    yield search(space, lambda rows: sum(share * model.gains(rows) for share, model in models), starts)


def neighbours(space: AllocationSpace, current: Allocation, step: int, uneven: bool) -> Iterator[Allocation]:
    """Every swap of `step` units and, without a budget, every addition and removal. Swaps may be `uneven`."""
    moves = step * np.eye(len(space), dtype=np.int64)
    ratios = [(1, 1), *([(1, 2), (2, 1), (4, 1)] if uneven and space.budget is None else [])]
    rows = [current + more * up - less * down for more, less in ratios for up in moves for down in moves]
    yield from (row for row in (*rows, *(current + moves), *(current - moves)) if row in space)


def leaps(
    layout: Layout, space: AllocationSpace, current: Allocation, reach: Allocation, rng: np.random.Generator
) -> Iterator[Allocation]:
    """Moves that marginal gains do not show: a whole path together, and closing a station for a linked one."""

    def some(options: list[list[int]], most: int) -> list[list[int]]:
        return [options[i] for i in rng.permutation(len(options))[:most]]

    entry_of = {station: entry for entry, station in enumerate(layout.entry_station.tolist())}
    paths = {
        tuple(entry_of[s] for s in layout.stop_station[list(job_class.path)].tolist() if s in entry_of)
        for job_class in layout.classes
        if job_class.visit == "all"
    }
    for path in some(sorted(list(path) for path in paths if len(path) > 1), 2 * FEW):
        for sign in (1, -1):
            yield space.nearest(current + sign * reach[path].min() * np.isin(np.arange(len(current)), path))
    if layout.resource != "servers":
        return
    for (entry,) in some(np.argwhere(current > space.low).tolist(), FEW):
        station, closed = layout.entry_station[entry], current.copy()
        closed[entry] = space.low[entry]
        yield space.nearest(closed)
        linked = {other for link in layout.links if station in link for other in link} - {station}
        for (heir,) in some([[entry_of[s]] for s in sorted(linked) if s in entry_of], 2):
            yield space.nearest(closed + (current - closed).sum() * (np.arange(len(current)) == heir))


class ResponseSurface:
    """A separable quadratic, fitted to runs that each move all entries at once: down, up or not at all.

    Each run then informs every entry, and the error is about √entries times smaller than from moving one at a time.
    """

    def __init__(self, space: AllocationSpace, rng: np.random.Generator, runs: float) -> None:
        self.space, self._rng = space, rng
        self._varied = min(MOST_VARIED, max(FEW, int(runs / 6)))
        self._fits: list[tuple[Allocation, Floats]] = []  # the rows of each, and their gains

    def moves(self, current: Allocation, reach: Allocation, gains: Callable[[Allocation], Floats]) -> list[Allocation]:
        slope, curve = self._fit(current, reach, gains)
        modelled = [self._best(current, np.ceil(reach * share), slope, curve) for share in (0.5, 1, 2)]
        return [*modelled, *map(self.space.nearest, self._swaps(current, reach, slope, curve))]

    def _fit(self, current: Allocation, reach: Allocation, gains: Callable[[Allocation], Floats]) -> Floats:
        """Each entry's gain from d more units, as slope × d + curve × d²."""
        varied = self._rng.permutation(len(current))[: self._varied]
        signs = self._rng.permuted(np.tile([-1, 0, 1], (len(varied), len(varied) + 3)), axis=1).T
        rows = np.tile(current, (2 * len(signs), 1))
        rows[:, varied] += np.concatenate([signs, -signs]) * reach[varied]  # mirrored, to cancel interactions
        rows = np.clip(rows, self.space.low, self.space.high)
        # With many entries each gets few events, so the runs of earlier steps are used again.
        kept = POOLED_FITS - 1 if 2 * FEW < len(current) == len(varied) else 0
        self._fits = [*self._fits[max(len(self._fits) - kept, 0) :], (rows, gains(rows))]
        moved = [((tried - current) / reach)[:, varied] for tried, _ in self._fits]
        inside = (moved[-1].min(axis=0) < 0) & (moved[-1].max(axis=0) > 0)  # at a bound, two levels show only a slope
        tables = [np.column_stack([d, d**2 * inside, fit[1]]) for d, fit in zip(moved, self._fits, strict=True)]
        table = np.concatenate([table - table.mean(axis=0) for table in tables])  # each seed has its own level
        fitted = np.linalg.lstsq(table[:, :-1], table[:, -1])[0].reshape(2, -1)
        model = np.full((2, len(current)), np.nan)
        model[:, varied] = fitted[0] / reach[varied], np.minimum(fitted[1], 0) / reach[varied] ** 2
        return model

    def _best(self, current: Allocation, reach: Floats, slope: Floats, curve: Floats) -> Allocation:
        steps = np.where(np.isnan(slope), 0, reach).astype(np.int64)
        low, high = np.maximum(current - steps, self.space.low), np.minimum(current + steps, self.space.high)
        near = replace(self.space, minimum=tuple(low.tolist()), maximum=tuple(high.tolist()))
        changes = [np.arange(a, b + 1) for a, b in zip(near.low - current, near.high - current, strict=True)]
        costs = [-np.nan_to_num(s * d + c * d**2) for s, c, d in zip(slope, curve, changes, strict=True)]
        return best_split(near, costs, current)

    def _swaps(self, current: Allocation, reach: Allocation, slope: Floats, curve: Floats) -> Iterator[Allocation]:
        """Additions, removals and swaps at the entries with the best marginal gains, alone and several together."""

        def ranked(sign: int, room: Allocation) -> list[int]:
            order = np.argsort(-(sign * slope + curve * reach), kind="stable")
            return order[room[order] > 0].tolist()

        takers, givers = ranked(1, self.space.high - current), ranked(-1, current - self.space.low)
        groups = [([i], [j]) for i in takers[:2] for j in givers[:2] if i != j]
        sizes = [2**k for k in range(1, 10) if 2**k <= len(current) / 2]
        groups += [(takers[:size], givers[:size]) for size in sizes]
        if self.space.budget is None:
            groups += [([i], []) for i in takers[:2]] + [([], [j]) for j in givers[:2]]
            groups += [(takers[:size], []) for size in sizes] + [([], givers[:size]) for size in sizes]
        for up, down in groups:
            moved, units = current.copy(), reach[up + down].min(initial=reach.max())
            moved[up] += units
            moved[down] -= units
            yield moved


class CriticalPath:
    """The buffers of a saturated line, by stochastic gradient ascent on its throughput.

    The critical path is the chain of events that led to the last departure. A buffer that it often crosses by blocking
    is one where a slot is worth much, so one run gives the worth of a slot at every buffer.
    """

    def __init__(self, scenario: Scenario, durations: Floats, order: Integers) -> None:
        layout = scenario.layout
        self._layout, self._order, self._durations = layout, order, durations[order]
        self._position = np.argsort(order)[layout.entry_station]

    @classmethod
    def of(cls, scenario: Scenario, seed: int, jobs: int = JOBS) -> "CriticalPath | None":
        """None unless it is a serial line. Each run has so many `jobs`."""
        layout = scenario.layout
        if shape_of(scenario) != FLOW_LINE or not Mixture(scenario).constant:
            return None
        line = flow_line(layout)
        if line is None or line.bank[0] < len(line.order):
            return None
        durations = Runner(scenario).draws(seed, 8 * jobs)
        durations *= (scenario.regimes[0].holding_means(layout) / durations.mean(axis=1))[:, None]
        return cls(scenario, durations, np.array(line.order))

    def best(
        self, space: AllocationSpace, start: Allocation, rng: np.random.Generator, runs: int = ITERATIONS
    ) -> Allocation:
        """Slots are real numbers that each run rounds at random. The answer is the mean of the later iterates."""
        point, iterates = start.astype(np.float64), []
        jobs = self._durations.shape[1] // 8
        slots = self._layout.capacities(start)[1][self._order]
        for iteration in range(runs):
            slots[self._position] = np.floor(point + rng.random(len(point)))
            firsts = rng.integers(self._durations.shape[1] - jobs, size=len(slots))
            crossings = _crossings(self._durations, firsts, slots, jobs)[self._position]
            usual = np.average(crossings, weights=point - space.low + 1e-3) or 1.0
            step = 0.25 / (1 + iteration / 20) * (point + point.mean() + 1) / 2
            iterates.append(point := space.project(point + step * np.minimum(crossings / usual - 1, 2)))
        return space.nearest(np.mean(iterates[runs // 2 :], axis=0))

    def best_addition(self, space: AllocationSpace, allocation: Allocation) -> Allocation:
        """One slot, where it is worth most."""
        slots = self._layout.capacities(allocation)[1][self._order]
        crossings = _crossings(self._durations, 0 * slots, slots, self._durations.shape[1])[self._position]
        return np.eye(len(allocation), dtype=np.int64)[np.where(allocation < space.high, crossings, -1).argmax()]


@allocating
def _crossings(durations: Floats, firsts: Integers, slots: Integers, jobs: int) -> Floats:
    """By machine, how often the critical path crosses its buffer. Each takes its durations from its own `firsts` on."""
    machines = len(slots)
    leaves = np.zeros((jobs, machines))
    causes = np.zeros((jobs, machines), np.int8)  # 0: the job before it, 1: the machine before it, 2: blocking
    for job in range(1, jobs):
        ready = 0.0
        for machine in range(machines):
            free = leaves[job - 1, machine]
            finishes, room = max(ready, free) + durations[machine, firsts[machine] + job], 0.0
            if machine + 1 < machines and job > slots[machine + 1]:
                room = leaves[job - slots[machine + 1] - 1, machine + 1]
            causes[job, machine] = 2 if room > finishes else ready > free
            leaves[job, machine] = ready = max(finishes, room)
    crossings, job, machine = np.zeros(machines), jobs - 1, machines - 1
    while job > 0:
        if causes[job, machine] == 2:
            machine += 1
            crossings[machine] += 1
            job -= slots[machine] + 1
        elif causes[job, machine] == 1:
            machine -= 1
        else:
            job -= 1
    return crossings
