"""A short rule for each sequential task, written with its structure and its prices in mind.

A rule's fields are its numbers, and their defaults are where tuning starts. Each may be a column, with a value for each
of many episodes. Entries are the last axis of every array.
"""

import functools
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.agents.factories import Factory
from desalloc_gym.agents.rules.base import checked, total
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.envs.observations import FEATURES, PRESENT, observation_of, queue_columns
from desalloc_gym.model import Allocation, Layout, Scenario, shipped_id
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import NotApplicable, refuse_unknown
from desalloc_gym.util.tables import Floats, Singles


class Seen(NamedTuple):
    """By entry."""

    rate: Floats  # arrivals in an interval, smoothed
    queued: Floats
    busy: Floats
    age: Floats  # of the oldest service, in intervals


@dataclass
class Formula:
    layout: Layout
    memory: float = 2.0  # of the rates, in intervals

    def __post_init__(self) -> None:
        read = [(*FEATURES, *PRESENT).index(name) for name in ("arrivals", "queued", "busy", "age")]
        self._columns = queue_columns(self.layout, "state")[self.layout.entry_queue].T[read]
        self._rate: Floats | None = None

    def __call__(self, units: Allocation, observation: Singles) -> Allocation:
        """The next allocation, from an observation of the state."""
        arrivals, *present = np.expm1(4.0 * observation[..., self._columns], dtype=float).round(3).swapaxes(0, -2)
        rate = arrivals if self._rate is None else self._rate
        self._rate = rate + (arrivals - rate) / np.maximum(self.memory, 1)
        return self.wish(units, Seen(self._rate, *present)).astype(np.int64)

    def wish(self, units: Allocation, seen: Seen) -> Floats | Allocation:
        raise NotImplementedError

    def within(self, units: Allocation, wanted: Floats, short: float, spare: float) -> Floats:
        """The nearest units that are at most `short` under those wanted, and at most `spare` over them."""
        near = np.maximum(np.minimum(units, np.floor(wanted + spare)), np.ceil(wanted - short))
        return near.clip(self.layout.space.low, self.layout.space.high)

    def lent(self, units: Allocation, gain: Floats, loss: Floats, least: float) -> Allocation:
        """One unit goes from the smallest `loss` to the largest `gain`, if the difference is over `least`."""
        space, entries = self.layout.space, np.arange(units.shape[-1])
        gain, loss = np.where(units < space.high, gain, -np.inf), np.where(units > space.low, loss, np.inf)
        move = 1 * (entries == gain.argmax(-1, keepdims=True)) - (entries == loss.argmin(-1, keepdims=True))
        return units + move * (gain.max(-1, keepdims=True) - loss.min(-1, keepdims=True) > least)


@dataclass
class Pool(Formula):
    """The quick jobs get more servers in a burst or with a queue, and fewer as the slow jobs press."""

    base: float = 3.0
    burst: float = 2.0  # the servers that it adds
    calm_rate: float = 3.0
    burst_rate: float = 7.0
    quick_queue: float = 0.6
    slow_queue: float = 0.3
    slow_busy: float = 0.2
    short: float = 1.0
    spare: float = 1.0

    def wish(self, units: Allocation, seen: Seen) -> Floats:
        quick, slow = np.s_[..., :1], np.s_[..., 1:]
        burst = ramp(seen.rate[quick], self.calm_rate, self.burst_rate)
        push = self.burst * burst + self.quick_queue * np.sqrt(seen.queued[quick])
        pull = self.slow_queue * np.sqrt(seen.queued[slow]) + self.slow_busy * seen.busy[slow]
        servers = self.within(units[quick], self.base + push - pull, self.short, self.spare)[quick]
        return np.concatenate([servers, total(units) - servers], axis=-1)


@dataclass
class Buffers(Formula):
    """The risk of a loss grows with a queue's traffic, and falls with each vacant place. Slots go to the risk."""

    memory: float = 15.0
    traffic: float = 1.2
    vacant: float = 0.6
    queue: float = -0.1
    least: float = 1.0

    def wish(self, units: Allocation, seen: Seen) -> Allocation:
        vacant = units + 1 - seen.queued - seen.busy
        risk = np.exp(self.traffic * seen.rate - self.vacant * vacant + self.queue * seen.queued)
        with_one_less = np.where(units > seen.queued, risk * np.exp(self.vacant), np.inf)
        return self.lent(units, risk, with_one_less, self.least)


@dataclass
class Kanbans(Formula):
    """Each parallel machine wants kanbans for its queue, and more once a long service shows that it is broken."""

    suspect_age: float = 0.5
    broken_age: float = 1.3
    base: float = 2.0
    queue: float = 0.8
    broken: float = 3.0
    first: float = 1.0
    last: float = 2.0
    least: float = 1.6

    def wish(self, units: Allocation, seen: Seen) -> Allocation:
        wanted = self.base + self.queue * seen.queued + self.broken * ramp(seen.age, self.suspect_age, self.broken_age)
        wanted[..., :1], wanted[..., -1:] = self.first, self.last
        for _ in range(4):
            units = self.lent(units, wanted - units, wanted - units, self.least)
        return units


@dataclass
class Chain(Formula):
    """Square-root staffing for the jobs that are one and two services upstream, since those come as new servers do.

    The first two services have too little before them, and go by the traffic at the gateway.
    """

    here: float = 0.3
    one_up: float = 0.35
    two_up: float = 0.35
    beta: float = 0.3
    short: float = 0.3
    spare: float = 1.3
    gateway: float = 5.0
    gateway_traffic: float = 2.0
    second_traffic: float = 1.0

    def wish(self, units: Allocation, seen: Seen) -> Floats:
        jobs, traffic = seen.queued + seen.busy, seen.rate[..., :1]
        load = self.here * jobs + self.one_up * (jobs @ self.routes) + self.two_up * (jobs @ self.routes @ self.routes)
        load[..., 1:2] += self.second_traffic * traffic
        wanted = load + self.beta * np.sqrt(load.clip(0))
        wanted[..., :1] = self.gateway + self.gateway_traffic * traffic
        return self.within(units, wanted, self.short, self.spare)

    @functools.cached_property
    def routes(self) -> Floats:
        """From each service to each other. No probability is known, so a fork is taken to be even."""
        stops = self.layout.stops
        return np.array([[(to in stop.targets) / len(stop.targets) for to in range(len(stops))] for stop in stops])


def ramp(value: Floats, low: float, high: float) -> Floats:
    """From 0 at `low` to 1 at `high`."""
    return np.clip((value - low) / np.maximum(high - low, 1e-9), 0, 1)


FORMULAS = {
    "ServerPool-v0": Pool,
    "BufferAllocReactive-v0": Buffers,
    "KanbanLineReactive-v0": Kanbans,
    "ServiceChain-v0": Chain,
}


def formula_for(scenario: Scenario | None) -> type[Formula]:
    if not (task := scenario and shipped_id(scenario, FORMULAS)):
        raise NotApplicable("it has a rule only for each task of the sequential suite")
    return FORMULAS[task]


def numbers_of(formula: type[Formula]) -> dict[str, Any]:
    """With their defaults."""
    return {field.name: field.default for field in fields(formula)[1:]}


class TaskRule(Controller):
    """The rule that was written for this sequential task. Its options are that rule's numbers."""

    name = "task-rule"

    def __init__(self, layout: EnvLayout, formula: type[Formula], **numbers: float) -> None:
        super().__init__(layout)
        self._make = functools.partial(formula, layout, **numbers)

    @classmethod
    def runs(cls, scenario: Scenario | None, **numbers: float) -> list[Factory]:
        formula = formula_for(scenario)
        refuse_unknown(cls.name, numbers, list(numbers_of(formula)))
        options: dict[str, Any] = {name: checked(name, value, -1000) for name, value in numbers.items()}
        return [Factory(functools.partial(cls.for_env, formula=formula, **options))]

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._formula = self._make()

    def decide(self, current: Allocation, record: Record) -> Allocation:
        return self._formula(current, observation_of(record, "state", self.layout._scales))
