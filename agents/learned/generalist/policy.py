"""The generalist as an agent: from the network's curves to an allocation, with the weights of one training run."""

import functools
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.agents.learned import storage
from desalloc_gym.agents.learned.generalist.features import WINDOWS, Features, Observer
from desalloc_gym.agents.learned.generalist.network import Curves, forward, shapes
from desalloc_gym.envs.interface import EnvLayout, layout
from desalloc_gym.jit.decorators import entry
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.storage import Arrays
from desalloc_gym.util.tables import Floats, Integers, Singles

PAYBACK = 10.0  # intervals, within which a move has to pay for itself
REACH = 16  # units that an entry can gain or give in one decision, besides twice the mean that entries hold

WEIGHTS = Path(__file__).with_name("weights")  # seed-N.npz


class GeneralistAgent(Controller):
    """Give each unit to the entry at which the network expects most from it, less its cost and that of moving it."""

    name = "generalist"
    lead_in_needed = int(WINDOWS[-1])

    def __init__(self, layout: EnvLayout, weights: Arrays, estimates: bool) -> None:
        super().__init__(layout)
        if layout.resource == "population":
            raise NotApplicable("it was trained to allocate servers and slots, and not a population")
        self.weights, self.estimates = weights, estimates
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        self.observer = Observer(self.layout, self.estimates)
        self.seen: Features | None = None

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        """In a lead-in the decision would be ignored, so it only looks."""
        if 0 < info.get("lead_in", 0) <= self.lead_in_needed and "record" in info and not info["record"].empty:
            self._look(info["record"])
            return current
        return super().choose(current, info)

    def _look(self, record: Record) -> None:
        self.observer.add(record)
        self.seen = self.observer.features()

    def decide(self, current: Allocation, record: Record) -> Allocation:
        self._look(record)
        if self.seen is None or record.end == record.start:
            return current
        graph, flows = self.observer.graph, self.observer.flows
        self.links = (
            _Links(graph.origins, graph.targets, flows.downstream.astype(np.float32), graph.size),
            _Links(graph.targets, graph.origins, flows.upstream.astype(np.float32), graph.size),
        )
        curves = forward(np, self.weights, Features._make(part.astype(np.float32) for part in self.seen), *self.links)
        return self._best(Curves._make(part[self.observer.entries] for part in curves), current, record)

    def _best(self, curves: Curves, current: Allocation, record: Record) -> Allocation:
        layout, space, observer = self.layout, self.layout.space, self.observer
        reach = REACH + 2 * (sum(current.tolist()) // len(current))
        low, high = np.maximum(current - reach, space.low), np.minimum(current + reach, space.high)
        if (low == high).all():
            return current
        units = low[:, None] + np.arange((high - low).max()) + 0.5  # each unit that it might hold, at its middle
        logarithms = curves.log_benefits(np, units * layout.jobs_per_unit)
        benefits = np.exp(np.minimum(np.maximum(logarithms, -600), 30)) * observer.scale[observer.entries, None]
        held = units < current[:, None]
        toll: Floats | float = layout.move_cost / (
            1 if space.budget is None else 2
        )  # a move between two entries has two ends
        if layout.startup:  # a unit that is moved also loses its benefit while it starts
            last = benefits[np.arange(len(units)), np.maximum(held.sum(axis=1) - 1, 0)]
            usual = observer.costs[observer.entries, None] if space.budget is None else np.median(last)
            toll = toll + layout.startup * usual / 2
        price = toll / (PAYBACK * (record.end - record.start))
        costs = observer.costs[observer.entries]
        costs = costs - costs.min() * (space.budget is not None)  # which would round small benefits away
        gains = np.where(units < high[:, None], benefits - costs[:, None] + np.where(held, price, -price), -np.inf)
        if space.budget is None:
            return np.asarray(low + (gains > 0).sum(axis=1))
        spare = int(np.count_nonzero(held))
        best = (-gains).argpartition(max(spare - 1, 0), axis=None)[:spare]
        return np.asarray(low + np.bincount(best // gains.shape[1], minlength=len(low)))


class _Links(NamedTuple):
    """A sparse matrix. On networks of the usual size, SciPy's take ten times as long over a product."""

    rows: Integers
    columns: Integers
    values: Singles
    size: int

    def __matmul__(self, states: Singles) -> Singles:
        product = np.zeros(states.shape, np.float32)
        _multiply(self.rows, self.columns, self.values, states, product)
        return product

    def toarray(self) -> Singles:
        return self @ np.eye(self.size, dtype=np.float32)


@entry
def _multiply(rows: Integers, columns: Integers, values: Singles, states: Singles, product: Singles) -> None:
    for edge in range(len(values)):
        for column in range(states.shape[1]):
            product[rows[edge], column] += values[edge] * states[columns[edge], column]


@dataclass(frozen=True, eq=False, repr=False)
class GeneralistPolicy(storage.Trained):
    """The factory of its agents."""

    def __call__(self, env: gym.Env[Any, Any]) -> GeneralistAgent:
        return GeneralistAgent(layout(env), self.arrays, self.about["settings"]["estimates"])

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that decides its actions."""
        return fingerprint([self.about["settings"]["estimates"], self.arrays])

    @property
    def whole(self) -> bool:
        """Whether it has the arrays that its settings call for, and no others."""
        settings = self.about.get("settings", {})
        layers = shapes(settings.get("width", 0), settings.get("rounds", 0))
        wanted: dict[str, tuple[int, ...]] = {f"{name}.weight": shape for name, shape in layers.items()}
        wanted |= {f"{name}.bias": shape[1:] for name, shape in layers.items()}
        return "estimates" in settings and wanted == {name: array.shape for name, array in self.arrays.items()}


class Generalist:
    """One learned policy for every network. `run` picks one training seed."""

    def __init__(self, run: int | None = None) -> None:
        self.run = run

    @classmethod
    def runs(cls, scenario: Scenario | None, run: int | None = None) -> list[GeneralistPolicy]:
        """One factory for each training seed."""
        return storage.chosen(_shipped(), run)


@functools.cache
def _shipped() -> list[GeneralistPolicy]:
    return [GeneralistPolicy(*storage.read(file)) for file in sorted(WEIGHTS.glob("seed-*.npz"))]
