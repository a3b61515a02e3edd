"""The action values of a small set of parallel queues, by value iteration on its Markov decision process.

A state is the regime, each station's jobs and busy servers, and its pipeline: the units that are usable, and those that
will be in one interval, in two, and so on. An interval's transitions and cost come from uniformisation.
"""

import functools
import itertools
import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.features import Supports, objectives
from desalloc_gym.model.schedule import Shifts
from desalloc_gym.references import store
from desalloc_gym.sim.batch import TrueState
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.storage import Arrays
from desalloc_gym.util.tables import Booleans, Floats, Integers

PARALLEL_QUEUES = "several servers, queues, outside arrivals, several sources, move costs, decimal times"
OBJECTIVES = objectives(  # whose denominator no decision changes
    "offered entered losses lost late repeats exits waiting_time serving_time blocked_time spend", "offered time"
)
TOLERANCE = 1e-4  # of the cost per interval, between its bounds from above and below

Units = tuple[int, ...]  # per station
Pipelines = tuple[Units, ...]  # per station: its usable units, and then those due after each further interval
Table = NDArray[np.float32]  # what is stored of a solution


class RegimeChain(NamedTuple):
    """Traffic as Markov-modulated Poisson arrivals."""

    shifts: Floats  # the generator of the regime, which is symmetric
    rates: Floats  # of arrivals, by (regime, stop)

    @classmethod
    def of(cls, scenario: Scenario) -> "RegimeChain":
        """Raises `NotApplicable` unless the regime is such a chain, and changes nothing but the arrivals."""
        schedule, count = scenario.schedule, len(scenario.regimes)
        if count == 1 and not schedule.seeded:
            shifts = np.zeros((1, 1))
        elif isinstance(schedule, Shifts) and schedule.unit == "time" and not schedule.draws and count > 1:
            shifts = (1 - count * np.eye(count)) / ((count - 1) * schedule.every)
        else:
            raise NotApplicable("it needs steady traffic, or shifts at random times among listed regimes")
        if len({(regime.service, regime.routes) for regime in scenario.regimes}) > 1:
            raise NotApplicable("it needs service times and onward routes that never change")
        return cls(shifts, np.array([regime.outside_rates(scenario.layout) for regime in scenario.regimes]))


class Interval(NamedTuple):
    """What an interval does to a Markov chain."""

    step: sparse.csr_array  # the uniformised chain's matrix
    chances: Floats  # of each number of its jumps
    cost: Floats  # from each state

    @classmethod
    def of(cls, generator: sparse.sparray, cost_rates: Floats, length: float) -> "Interval":
        from scipy.stats import poisson  # slow to import

        pace = max(-generator.diagonal().min(), 1e-12)
        step = sparse.csr_array(sparse.eye_array(generator.shape[0]) + generator / pace)
        jumps = poisson(pace * length)
        counts = np.arange(jumps.isf(1e-9) + 1)
        chances = jumps.pmf(counts)
        return cls(step, chances / chances.sum(), _series(step, jumps.sf(counts) / pace, cost_rates))

    def ahead(self, ends: Floats) -> Floats:
        """The expected cost from each state at its start, given those at its end. Each column is one such case."""
        return _series(self.step, self.chances, ends) + self.cost[:, None]


class Programme:
    """The states and the actions of a scenario. Raises `NotApplicable` unless it is Markovian and small."""

    supports: Supports

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.layout = scenario, scenario.layout
        self.lead = round(self.layout.startup / scenario.interval.amount)
        if lacking := self.supports.lacking(self.layout, *scenario.regimes):
            raise NotApplicable(f"its dynamic programme has no model of {lacking}")
        self.shifts, self.rates = RegimeChain.of(scenario)
        self._check()
        self.actions = self.layout.space.all()
        self.start = tuple((units,) + (0,) * (self.lead - 1) for units in self.layout.start.tolist())
        self._means = scenario.regimes[0].service_means
        self._move_cost = self.layout.move_cost + 1e-9  # so that it stays in a tie

    def solve(self) -> tuple[Table, float]:
        """The table that `action_values` reads, and the least expected cost of an episode."""
        raise NotImplementedError

    def action_values(
        self, table: Table, pipelines: Pipelines, jobs: Integers, busy: Integers
    ) -> tuple[Allocation, Floats]:
        """The allocations to choose from, and by (regime, allocation) the cost to go, less a constant per regime."""
        raise NotImplementedError

    def decided(self, pipelines: Pipelines, allocation: list[int]) -> tuple[Units, Pipelines]:
        """The usable units during the interval, and the pipelines after it. The newest orders are cancelled first."""
        if not self.lead:
            return tuple(allocation), tuple((units,) for units in allocation)
        due = [
            [min(sum(own[: k + 1]), units) for k in range(self.lead)] + [units]
            for own, units in zip(pipelines, allocation, strict=True)
        ]
        return tuple(own[0] for own in due), tuple(
            (own[1], *(b - a for a, b in itertools.pairwise(own[1:]))) for own in due
        )

    def _rest(self, added: Floats, intervals: int) -> float | None:
        """What the rest of the horizon costs after so many steps of backward induction, or None if it is too soon.

        Once the cost `added` by one more interval is the same from every state, each further one adds that too.
        """
        left = round(self.scenario.horizon.amount / self.scenario.interval.amount) - intervals
        if left > 0 and np.ptp(added) > TOLERANCE * np.abs(added).max():
            return None
        return float(max(left, 0) * (added.min() + added.max()) / 2)

    def _spend(self, allocations: Allocation) -> Floats:
        """The cost rate of holding each."""
        return -self.layout.objective.sign * self.layout.objective.spend * self.layout.spend(allocations)

    def _cost_rate(
        self, station: int, rate: float | Floats, admits: Booleans, jobs: Integers, busy: Integers
    ) -> Floats:
        """Of the jobs at one station, in each of its states."""
        weights = self.layout.weights[station]
        amount = rate * (weights["offered"] + np.where(admits, weights["entered"], weights["losses"]))
        amount += weights["waiting_time"] * (jobs - busy)
        amount += (weights["serving_time"] + weights["exits"] / self._means[station]) * busy
        return np.asarray(-self.layout.objective.sign * amount)

    def _check(self) -> None:
        scenario, layout = self.scenario, self.layout
        whole = abs(layout.startup / scenario.interval.amount - self.lead) < 1e-9
        for holds, need in (
            (len(layout.entries) == len(layout.stations), "control of every station"),
            (scenario.interval.unit == scenario.horizon.unit == "time", "an interval and a horizon in time"),
            (whole and self.lead <= 20, "a start-up time of up to 20 whole intervals"),
            (layout.space.size <= 1000, "at most 1,000 allocations"),
        ):
            if not holds:
                raise NotApplicable(f"its dynamic programme needs {need}")


class ServerProgramme(Programme):
    """Servers are allocated. Its table has each action's cost over that of the best, in every state."""

    supports = Supports(PARALLEL_QUEUES, OBJECTIVES, "allocated servers, start-up times")

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._highs, self._slots = self.layout.space.high.tolist(), [queue.slots for queue in self.layout.queues]
        _limit(math.prod((slots + n + 1) * (n + 1) for slots, n in zip(self._slots, self._highs, strict=True)))
        self.after: dict[Pipelines, list[tuple[Units, Pipelines]]] = {}  # for each action
        unseen, size = {self.start}, 0
        while unseen:
            pipelines = unseen.pop()
            _limit(size := size + len(self.actions) * math.prod(self._shape(_usable(pipelines))))
            self.after[pipelines] = [self.decided(pipelines, action) for action in self.actions.tolist()]
            unseen |= {following for _, following in self.after[pipelines] if following not in self.after}
        self.after = dict(sorted(self.after.items()))
        ends = itertools.accumulate((math.prod(self._shape(_usable(key))) for key in self.after), initial=0)
        self._columns = dict(zip(self.after, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))

    def solve(self) -> tuple[Table, float]:
        followers: dict[Units, list[Pipelines]] = {}
        for usable, following in sorted({pair for pairs in self.after.values() for pair in pairs}):
            followers.setdefault(usable, []).append(following)
        intervals = {usable: self._interval(usable) for usable in followers}
        spend = self._spend(self.actions) * self.scenario.interval.amount
        moves = {
            pipelines: spend + self._move_cost * self.layout.space.moved([sum(own) for own in pipelines], self.actions)
            for pipelines in self.after
        }
        values = {pipelines: np.zeros(self._shape(_usable(pipelines))) for pipelines in self.after}
        rest, steps = None, 0
        while rest is None:
            ahead = {}
            for usable, interval in intervals.items():
                ends = [values[each][self._index(usable, _usable(each))].ravel() for each in followers[usable]]
                for following, column in zip(followers[usable], interval.ahead(np.column_stack(ends)).T, strict=True):
                    ahead[usable, following] = column.reshape(self._shape(usable))
            choices = {
                pipelines: np.stack(
                    [
                        ahead[pair][self._index(_usable(pipelines), pair[0])] + extra
                        for pair, extra in zip(pairs, moves[pipelines], strict=True)
                    ]
                )
                for pipelines, pairs in self.after.items()
            }
            before, values, steps = values, {key: each.min(axis=0) for key, each in choices.items()}, steps + 1
            rest = self._rest(np.concatenate([(values[key] - before[key]).ravel() for key in values]), steps)
        regrets = np.hstack([(choices[key] - values[key]).reshape(len(self.actions), -1) for key in values])
        empty = values[self.start].reshape(len(self.rates), -1)[:, 0].mean()
        return _rounded_up(regrets, bits=3), float(empty + rest)

    def action_values(
        self, table: Table, pipelines: Pipelines, jobs: Integers, busy: Integers
    ) -> tuple[Allocation, Floats]:
        usable = _usable(pipelines)
        place = tuple(int(self._position(i, *own)) for i, own in enumerate(zip(usable, jobs, busy, strict=True)))
        regrets = table[:, self._columns[pipelines]].reshape(-1, *self._shape(usable))
        return self.actions, regrets.T[place[::-1]].astype(float)

    def _shape(self, usable: Units) -> tuple[int, ...]:
        return len(self.rates), *(len(self._states(i, units)[0]) for i, units in enumerate(usable))

    def _position(self, station: int, usable: int, jobs: Integers, busy: Integers) -> Integers:
        """Among the station's states, once its waiting jobs have taken any free servers."""
        return self._states(station, usable)[2][jobs, np.maximum(busy, np.minimum(jobs, usable))]

    def _states(self, station: int, usable: int) -> tuple[Integers, Integers, Integers]:
        return _station_states(self._slots[station], self._highs[station], usable)

    def _index(self, source: Units, target: Units) -> tuple[Integers, ...]:
        """For each state under the first usable units, the one that it becomes under the second."""
        stations = (self._position(i, units, *self._states(i, source[i])[:2]) for i, units in enumerate(target))
        return np.ix_(np.arange(len(self.rates)), *stations)

    def _interval(self, usable: Units) -> Interval:
        generators, rates = [], []
        for number in range(len(self.rates)):
            own, costs = zip(*self._stations(number, usable), strict=True)
            generators.append(functools.reduce(lambda a, b: sparse.kronsum(b, a), own))
            rates.append(functools.reduce(np.add.outer, costs).ravel())
        generator = sparse.block_diag(generators) + sparse.kron(self.shifts, sparse.eye_array(len(rates[0])))
        return Interval.of(generator, np.concatenate(rates), self.scenario.interval.amount)

    def _stations(self, number: int, usable: Units) -> Iterator[tuple[sparse.coo_array, Floats]]:
        """Each station's generator in this regime, and its cost per unit of time in each state."""
        for i, (units, rate, mean) in enumerate(zip(usable, self.rates[number], self._means, strict=True)):
            jobs, busy, _ = self._states(i, units)
            admits = jobs < self._slots[i] + units
            arrival = self._position(i, units, jobs + admits, busy), rate * admits
            departure = self._position(i, units, jobs - (busy > 0), busy - (busy > 0)), busy / mean
            yield _generator([arrival, departure]), self._cost_rate(i, rate, admits, jobs, busy)


class SlotProgramme(Programme):
    """Slots are allocated. Its table has the cost to go from every state, once the decision has been made.

    States that differ only by a swap of interchangeable stations are lumped. Where a slot moves once it is vacant, only
    those that are vacant already are moved, so that the jobs always fit.
    """

    supports = Supports(PARALLEL_QUEUES, OBJECTIVES, "allocated slots, units that move once vacant")

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        space, stations = self.layout.space, len(self.layout.stations)
        self._servers = np.array([station.servers for station in self.layout.stations])
        self._kinds = self._station_kinds()
        one = np.eye(stations, dtype=np.int64)
        self._moves = [*one, *-one] if space.budget is None else [a - b for a, b in itertools.permutations(one, 2)]
        _limit(self._kinds.size * (space.high.max() + 1) * (most := int((space.high + self._servers).max()) + 1))
        # Zobrist hashing: a state's key is a sum of random numbers, one for each station's kind, slots and jobs.
        shape = self._kinds.max() + 1, space.high.max() + 1, most
        self._codes = np.random.default_rng(0).integers(2**64, size=shape, dtype=np.uint64)

        regimes, actions = np.divmod(np.arange(len(self.rates) * len(self.actions)), len(self.actions))
        distinct = _firsts(self._key(regimes, self.actions[actions], np.zeros(stations, np.int64)))
        regimes, slots = regimes[distinct], self.actions[actions[distinct]]
        shapes = (self._most_jobs(slots) + 1).tolist()
        _limit(sum(counts := [math.prod(shape) for shape in shapes]) * (len(self._moves) + 1))
        regimes, slots = np.repeat(regimes, counts), np.repeat(slots, counts, axis=0)
        jobs = np.vstack([np.indices(shape).reshape(stations, -1).T for shape in shapes])
        distinct = _firsts(keys := self._key(regimes, slots, jobs))
        self.regimes, self.slots, self.jobs = regimes[distinct], slots[distinct], jobs[distinct]  # of each state
        self._by_key = np.argsort(keys[distinct])
        self._keys = keys[distinct][self._by_key]

    def solve(self) -> tuple[Table, float]:
        interval, neighbours = self._interval(), np.array([self._after_move(move) for move in self._moves], np.int64)
        values = np.zeros(len(self.regimes))
        rest, steps = None, 0
        while rest is None:
            ahead = interval.ahead(values[:, None])[:, 0]
            before, values, steps = values, self._after_best_moves(ahead, neighbours), steps + 1
            rest = self._rest(values - before, steps)
        start = self.layout.start
        empty = values[self._find(np.arange(len(self.rates)), start, 0 * start)].mean()
        return _rounded_up(ahead - ahead.min(), bits=13), float(empty + rest)

    def action_values(
        self, table: Table, pipelines: Pipelines, jobs: Integers, busy: Integers
    ) -> tuple[Allocation, Floats]:
        actions = self.actions[(jobs <= self._most_jobs(self.actions)).all(axis=1)]
        states = self._find(np.arange(len(self.rates))[:, None], actions, jobs)
        return actions, table[states] + self._move_cost * self.layout.space.moved(_usable(pipelines), actions)

    def _station_kinds(self) -> Integers:
        """By (regime, station), a number that is equal for interchangeable stations with equal arrival rates.

        Two are interchangeable if they are built and priced alike, and swapping them only reorders the regimes.
        """
        layout, stations = self.layout, range(len(self._servers))
        columns = self._servers, self._means, layout.weights, layout.costs, layout.space.low, layout.space.high
        built = list(zip(*(column.tolist() for column in columns), strict=True))

        def interchangeable(i: int, j: int) -> bool:
            swapped = self.rates[:, [j if k == i else i if k == j else k for k in stations]]
            return built[i] == built[j] and sorted(swapped.tolist()) == sorted(self.rates.tolist())

        groups = [next(j for j in stations if interchangeable(i, j)) for i in stations]
        kinds: dict[tuple[int, float], int] = {}
        return np.array(
            [[kinds.setdefault(pair, len(kinds)) for pair in zip(groups, row, strict=True)] for row in self.rates]
        )

    def _most_jobs(self, slots: Allocation) -> Integers:
        return np.where(self.layout.shrink == "wait", slots, self.layout.space.high) + self._servers

    def _key(self, regimes: Integers, slots: Allocation, jobs: Integers) -> NDArray[np.uint64]:
        return np.asarray(self._codes[self._kinds[regimes], slots, jobs].sum(axis=-1))

    def _find(self, regimes: Integers, slots: Allocation, jobs: Integers) -> Integers:
        return self._by_key[np.searchsorted(self._keys, self._key(regimes, slots, jobs))]

    def _after_move(self, move: Integers) -> Integers:
        """For each state, the one after this move, or itself where the move cannot be made."""
        slots, space = self.slots + move, self.layout.space
        allowed = (space.low <= slots) & (slots <= space.high) & (self.jobs <= self._most_jobs(slots))
        return self._find(self.regimes, np.where(allowed.all(axis=1, keepdims=True), slots, self.slots), self.jobs)

    def _after_best_moves(self, ahead: Floats, neighbours: Integers) -> Floats:
        """The least cost over all allocations, as shortest paths of single moves (Bellman-Ford)."""
        while ((moved := ahead[neighbours].min(axis=0, initial=np.inf) + self._move_cost) < ahead).any():
            ahead = np.minimum(ahead, moved)
        return ahead

    def _interval(self) -> Interval:
        regimes, slots, jobs = self.regimes, self.slots, self.jobs
        busy, admits, rates = np.minimum(jobs, self._servers), jobs < slots + self._servers, self.rates[regimes]
        jumps, cost = [], self._spend(slots)
        for i, one in enumerate(np.eye(len(self._servers), dtype=np.int64)):
            jumps.append((self._find(regimes, slots, jobs + one * admits), rates[:, i] * admits[:, i]))
            jumps.append((self._find(regimes, slots, jobs - one * (busy > 0)), busy[:, i] / self._means[i]))
            cost = cost + self._cost_rate(i, rates[:, i], admits[:, i], jobs[:, i], busy[:, i])
        for step in range(1, len(self.rates)):
            others = (regimes + step) % len(self.rates)
            jumps.append((self._find(others, slots, jobs), self.shifts[regimes, others]))
        return Interval.of(_generator(jumps), cost, self.scenario.interval.amount)


class OptimalPolicy:
    """Called with the true state, it gives the best allocation. `objective` is an episode's expected one."""

    def __init__(self, programme: Programme, table: Table, cost: float) -> None:
        self.programme, scenario, objective = programme, programme.scenario, programme.layout.objective
        self.action_values = functools.partial(programme.action_values, table)
        self.objective = (
            -objective.sign * cost / (scenario.horizon.amount * (scenario.job_rate if objective.per_job else 1))
        )

    def __call__(self, state: TrueState) -> Allocation:
        scenario = self.programme.scenario
        pipelines = np.zeros((len(state.usable), max(self.programme.lead, 1)), np.int64)
        pipelines[:, 0] = state.usable
        for left, entry, units in state.orders.tolist():
            pipelines[entry, round(left / scenario.interval.amount)] += units
        jobs = state.waiting + state.busy
        actions, values = self.action_values(tuple(map(tuple, pipelines.tolist())), jobs, state.busy)
        return np.array(actions[values[scenario.regimes.index(state.regime)].argmin()])


def programme_of(scenario: Scenario) -> Programme:
    """Raises `NotApplicable` where there is none."""
    return (SlotProgramme if scenario.layout.resource == "slots" else ServerProgramme)(scenario)


@functools.lru_cache(maxsize=8)
def optimal_policy(scenario: Scenario) -> OptimalPolicy:
    """The shipped policy, or one that is solved once and cached."""
    programme = programme_of(scenario)

    def solve() -> Arrays:
        logging.getLogger(__name__).warning("Solving %s by dynamic programming. That is done once.", scenario.name)
        return solved(programme)

    table, cost = store.plans(_keys(scenario), solve).values()
    return OptimalPolicy(programme, table, float(cost))


def solved(programme: Programme) -> Arrays:
    """Solve afresh, and give the arrays to store by their names."""
    return dict(zip(_keys(programme.scenario), map(np.asarray, programme.solve()), strict=True))


def _keys(scenario: Scenario) -> tuple[str, str]:
    return f"values-{scenario.fingerprint}", f"cost-{scenario.fingerprint}"


def _limit(pairs: int) -> None:
    if pairs > limits.PROGRAMME_STATES:
        raise NotApplicable(
            f"its dynamic programme has over {limits.PROGRAMME_STATES:,} pairs of a state and an action"
        )


def _usable(pipelines: Pipelines) -> Units:
    return tuple(own[0] for own in pipelines)


@functools.lru_cache(maxsize=1024)
def _station_states(slots: int, most: int, usable: int) -> tuple[Integers, Integers, Integers]:
    """The jobs and the busy servers of each state, and the position of each such pair. The first is the empty one.

    More servers than are usable may be busy, since one that is taken away finishes its job.
    """
    jobs, busy = np.indices((slots + most + 1, most + 1))
    possible = (np.minimum(jobs, usable) <= busy) & (busy <= jobs)
    return jobs[possible], busy[possible], (possible.cumsum() - 1).reshape(possible.shape)


def _firsts(keys: NDArray[np.uint64]) -> Integers:
    """Where each key first stands, in an order that does not depend on their values."""
    return np.sort(np.unique(keys, return_index=True)[1])


def _generator(jumps: list[tuple[Integers, Floats]]) -> sparse.coo_array:
    """A chain's generator, from each kind of jump's target and rate in every state."""
    targets, rates = zip(*jumps, strict=True)
    here = np.arange(len(rates[0]))
    places = np.tile(here, len(jumps) + 1), np.concatenate([*targets, here])
    return sparse.coo_array((np.concatenate([*rates, -np.sum(rates, axis=0)]), places))


def _rounded_up(costs: Floats, bits: int) -> Table:
    """To so many binary digits, so that they compress well. Only zero becomes zero."""
    fractions, exponents = np.frexp(costs)
    return np.ldexp(np.ceil(fractions * 2**bits), exponents - bits).astype(np.float32)


def _series(step: sparse.csr_array, weights: Floats, values: Floats) -> Floats:
    """The sum over k of weights[k] × stepᵏ @ values, by Horner's rule."""
    total = weights[-1] * values
    for weight in weights[-2::-1]:
        total = step @ total
        total += weight * values
    return total
