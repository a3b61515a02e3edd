"""The best policy for a small pool of servers, by value iteration on its Markov decision process.

A state is the regime, each station's jobs and busy servers, and its pipeline: the units that are usable, and those that
will be in one interval, in two, and so on. An interval's transitions and cost come from uniformisation.
"""

import functools
import itertools
import logging
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse, stats

from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.features import Supports, objectives
from desalloc_gym.model.schedule import Shifts
from desalloc_gym.references import store
from desalloc_gym.sim.batch import TrueState
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.storage import Arrays
from desalloc_gym.util.tables import Floats, Integers

SUPPORTS = Supports(
    "allocated servers, several servers, queues, outside arrivals, several sources, start-up times, move costs",
    "decimal times",
    objectives(
        "offered entered losses lost late repeats exits waiting_time serving_time blocked_time spend", "offered time"
    ),
)
TOLERANCE = 1e-4  # of the cost per interval, between its bounds from above and below

Units = tuple[int, ...]  # per station
Pipelines = tuple[Units, ...]  # per station: its usable units, and then those due after each further interval


class Programme:
    """The states and the actions of a scenario. Raises `NotApplicable` unless it is a small pool of servers."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.layout = scenario, scenario.layout
        _check(scenario)
        self.lead = round(self.layout.startup / scenario.interval.amount)
        self._highs, self._slots = self.layout.space.high.tolist(), [queue.slots for queue in self.layout.queues]
        self.actions = self.layout.space.all()
        self.start = tuple((units,) + (0,) * (self.lead - 1) for units in self.layout.start.tolist())
        self.after: dict[Pipelines, list[tuple[Units, Pipelines]]] = {}  # for each action
        unseen, size = {self.start}, 0
        while unseen:
            pipelines = unseen.pop()
            size += len(self.actions) * math.prod(self.shape(_usable(pipelines)))
            if size > limits.PROGRAMME_STATES:
                raise NotApplicable(f"it has over {limits.PROGRAMME_STATES:,} pairs of a state and an action")
            self.after[pipelines] = [self._decided(pipelines, action) for action in self.actions.tolist()]
            unseen |= {following for _, following in self.after[pipelines] if following not in self.after}
        self.after = dict(sorted(self.after.items()))

    def shape(self, usable: Units) -> tuple[int, ...]:
        return len(self.scenario.regimes), *(len(self._states(i, units)[0]) for i, units in enumerate(usable))

    def position(self, station: int, usable: int, jobs: Integers, busy: Integers) -> Integers:
        """Among the station's states, once its waiting jobs have taken any free servers."""
        return self._states(station, usable)[2][jobs, np.maximum(busy, np.minimum(jobs, usable))]

    def solve(self) -> tuple[Integers, float]:
        """The best action in each state, and the least expected cost of an episode, by backward induction.

        Once the cost of one more interval is the same from every state, the rest of the horizon adds that each time.
        """
        scenario, layout, moves = self.scenario, self.layout, {}
        followers: dict[Units, list[Pipelines]] = {}
        for usable, following in sorted({pair for pairs in self.after.values() for pair in pairs}):
            followers.setdefault(usable, []).append(following)
        chains = {usable: self._chain(usable) for usable in followers}
        spend = -layout.objective.sign * layout.objective.spend * layout.spend(self.actions) * scenario.interval.amount
        for pipelines in self.after:
            moved = layout.space.moved([sum(own) for own in pipelines], self.actions)
            moves[pipelines] = spend + (layout.move_cost + 1e-9) * moved  # so that it stays in a tie
        values = {pipelines: np.zeros(self.shape(_usable(pipelines))) for pipelines in self.after}
        left = round(scenario.horizon.amount / scenario.interval.amount)
        while True:
            ahead = {}
            for usable, (step, chances, cost) in chains.items():
                ends = [values[each][self._index(usable, _usable(each))].ravel() for each in followers[usable]]
                expected = _series(step, chances, np.column_stack(ends)) + cost[:, None]
                for following, column in zip(followers[usable], expected.T, strict=True):
                    ahead[usable, following] = column.reshape(self.shape(usable))
            choices = {
                pipelines: np.stack(
                    [
                        ahead[pair][self._index(_usable(pipelines), pair[0])] + extra
                        for pair, extra in zip(pairs, moves[pipelines], strict=True)
                    ]
                )
                for pipelines, pairs in self.after.items()
            }
            before, values, left = values, {key: each.min(axis=0) for key, each in choices.items()}, left - 1
            added = np.concatenate([(values[key] - before[key]).ravel() for key in values])
            if left <= 0 or np.ptp(added) <= TOLERANCE * np.abs(added).max():
                empty = values[self.start].reshape(len(scenario.regimes), -1)[:, 0].mean()
                best = np.concatenate([each.argmin(axis=0).ravel() for each in choices.values()])
                return best, float(empty + max(left, 0) * (added.min() + added.max()) / 2)

    def _decided(self, pipelines: Pipelines, allocation: list[int]) -> tuple[Units, Pipelines]:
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

    def _states(self, station: int, usable: int) -> tuple[Integers, Integers, Integers]:
        return _station_states(self._slots[station], self._highs[station], usable)

    def _index(self, source: Units, target: Units) -> tuple[Integers, ...]:
        """For each state under the first usable units, the one that it becomes under the second."""
        stations = (self.position(i, units, *self._states(i, source[i])[:2]) for i, units in enumerate(target))
        return np.ix_(np.arange(len(self.scenario.regimes)), *stations)

    def _chain(self, usable: Units) -> tuple[sparse.csr_array, Floats, Floats]:
        """The uniformised chain's matrix, the chance of each number of jumps in an interval, and its cost."""
        generators, rates = [], []
        for number in range(len(self.scenario.regimes)):
            own, costs = zip(*self._stations(number, usable), strict=True)
            generators.append(functools.reduce(lambda a, b: sparse.kronsum(b, a), own))
            rates.append(functools.reduce(np.add.outer, costs).ravel())
        generator, regimes = sparse.block_diag(generators), len(generators)
        if isinstance(schedule := self.scenario.schedule, Shifts):
            shifts = (1 - regimes * np.eye(regimes)) / ((regimes - 1) * schedule.every)
            generator = generator + sparse.kron(shifts, sparse.eye_array(len(rates[0])))
        pace = max(-generator.diagonal().min(), 1e-12)
        step = sparse.csr_array(sparse.eye_array(generator.shape[0]) + generator / pace)
        jumps = stats.poisson(pace * self.scenario.interval.amount)
        counts = np.arange(jumps.isf(1e-9) + 1)
        chances = jumps.pmf(counts)
        return step, chances / chances.sum(), _series(step, jumps.sf(counts) / pace, np.concatenate(rates))

    def _stations(self, number: int, usable: Units) -> Iterator[tuple[sparse.coo_array, Floats]]:
        """Each station's generator in this regime, and its cost per unit of time in each state."""
        regime, layout = self.scenario.regimes[number], self.layout
        for i, (units, rate, mean) in enumerate(
            zip(usable, regime.outside_rates(layout), regime.service_means, strict=True)
        ):
            jobs, busy, _ = self._states(i, units)
            admits, weights = jobs < self._slots[i] + units, layout.weights[i]
            rates = np.concatenate([rate * admits, busy / mean, -rate * admits - busy / mean])
            here = np.arange(len(jobs))
            targets = (
                self.position(i, units, jobs + admits, busy),
                self.position(i, units, jobs - (busy > 0), busy - (busy > 0)),
            )
            generator = sparse.coo_array((rates, (np.tile(here, 3), np.concatenate([*targets, here]))))
            amount = rate * (weights["offered"] + np.where(admits, weights["entered"], weights["losses"]))
            amount += (
                weights["waiting_time"] * (jobs - busy) + (weights["serving_time"] + weights["exits"] / mean) * busy
            )
            yield generator, -layout.objective.sign * amount


class OptimalPolicy:
    """Called with the true state, it gives the best allocation. `objective` is an episode's expected one."""

    def __init__(self, programme: Programme, best: Integers, cost: float) -> None:
        self._programme, scenario = programme, programme.scenario
        shapes = [programme.shape(_usable(pipelines)) for pipelines in programme.after]
        tables = np.split(best, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        self._tables = {
            key: table.reshape(shape) for key, table, shape in zip(programme.after, tables, shapes, strict=True)
        }
        objective = scenario.layout.objective
        self.objective = (
            -objective.sign * cost / (scenario.horizon.amount * (scenario.job_rate if objective.per_job else 1))
        )

    def __call__(self, state: TrueState) -> Allocation:
        programme, scenario = self._programme, self._programme.scenario
        pipelines = np.zeros((len(state.usable), max(programme.lead, 1)), np.int64)
        pipelines[:, 0] = state.usable
        for left, entry, units in state.orders.tolist():
            pipelines[entry, round(left / scenario.interval.amount)] += units
        jobs = zip(state.usable.tolist(), state.waiting + state.busy, state.busy, strict=True)
        place = scenario.regimes.index(state.regime), *(int(programme.position(i, *own)) for i, own in enumerate(jobs))
        return np.array(programme.actions[self._tables[tuple(map(tuple, pipelines.tolist()))][place]])


@functools.lru_cache(maxsize=8)
def optimal_policy(scenario: Scenario) -> OptimalPolicy:
    """The shipped policy, or one that is solved once and cached."""
    programme = Programme(scenario)

    def solve() -> Arrays:
        logging.getLogger(__name__).warning("Solving %s by dynamic programming. That is done once.", scenario.name)
        return solved(scenario)

    best, cost = store.plans(_keys(scenario), solve).values()
    return OptimalPolicy(programme, best, float(cost))


def solved(scenario: Scenario) -> Arrays:
    """Solve afresh, and give the arrays to store by their names."""
    return dict(zip(_keys(scenario), map(np.asarray, Programme(scenario).solve()), strict=True))


def _keys(scenario: Scenario) -> tuple[str, str]:
    return f"policy-{scenario.fingerprint}", f"cost-{scenario.fingerprint}"


def _check(scenario: Scenario) -> None:
    layout, schedule, interval = scenario.layout, scenario.schedule, scenario.interval
    markov = len(schedule.regimes) == 1 and not schedule.seeded
    markov |= (
        isinstance(schedule, Shifts) and schedule.unit == "time" and not schedule.draws and len(schedule.regimes) > 1
    )
    lead = layout.startup / interval.amount
    if lacking := SUPPORTS.lacking(layout, *scenario.regimes):
        raise NotApplicable(f"its dynamic programme has no model of {lacking}")
    for holds, need in (
        (markov, "steady traffic, or shifts at random times among listed regimes"),
        (len({regime.service for regime in scenario.regimes}) == 1, "service times that never change"),
        (len(layout.entries) == len(layout.stations), "control of every station"),
        (interval.unit == scenario.horizon.unit == "time", "an interval and a horizon in time"),
        (abs(lead - round(lead)) < 1e-9 and lead <= 20, "a start-up time of up to 20 whole intervals"),
        (layout.space.size <= 1000, "at most 1,000 allocations"),
        (
            math.prod(
                (q.slots + n + 1) * (n + 1) for q, n in zip(layout.queues, layout.space.high.tolist(), strict=True)
            )
            <= limits.PROGRAMME_STATES,
            "fewer slots and servers",
        ),
    ):
        if not holds:
            raise NotApplicable(f"its dynamic programme needs {need}")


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


def _series(step: sparse.csr_array, weights: Floats, values: Floats) -> Floats:
    """The sum over k of weights[k] × stepᵏ @ values, by Horner's rule."""
    total = weights[-1] * values
    for weight in weights[-2::-1]:
        total = step @ total
        total += weight * values
    return total
