"""What is kept of an episode in order to plot it. Memory does not grow with its length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from desalloc_gym.envs.episodes import Episodes
from desalloc_gym.model import Scenario
from desalloc_gym.sim.counts import Counts, added
from desalloc_gym.sim.figures import Figures
from desalloc_gym.util import limits
from desalloc_gym.util.tables import Floats

BINS = 1_000  # equal parts of the horizon; the intervals that end in one are averaged
MOST_CHANGES = 400


class Totals(NamedTuple):
    """From the start of the episode to the end of a bin."""

    time: float
    clock: float  # the one by which regimes change
    amount: float  # the two sides of the objective
    base: float
    steps: int
    units: Any  # the sum of the intervals' allocations


class Period(NamedTuple):
    start: float
    end: float
    regime: int | None  # its number in the scenario, unless it was drawn afresh


class History:
    """Pass `follow` an environment of `scenario`, and run one episode with this seed. `regime` is held throughout.

    A lead-in is left out, and time counts from its end.
    """

    def __init__(self, scenario: Scenario, seed: int, regime: int | None = None) -> None:
        self.scenario, self.seed = scenario if regime is None else scenario.held(regime), seed
        self._numbers = {id(known): number for number, known in enumerate(scenario.regimes)}
        self.progress = 0.0  # the share of the horizon that has gone
        self.counts: Counts  # of the episode so far
        self.allocation = scenario.layout.start  # the one in force
        self.moves = 0
        self._unit_time: Any = 0.0  # each entry's units, summed over time
        self._gather: Callable[[], Any] | None = None
        self._last = Totals(0.0, 0.0, 0.0, 0.0, 0, 0)
        self._totals: dict[int, Totals] = {}

    def follow(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        return AfterStep(env, self.add)

    def keep_percentiles(self, env: Any) -> gym.Env[Any, Any]:
        """To be put around the environment, as `follow` is."""
        if len(self.scenario.layout.stops) <= limits.HISTOGRAMS:
            self._gather = env.unwrapped._episodes.batch.keep_histograms().view
        return env

    @property
    def figures(self) -> Figures:
        return Figures(**vars(self.counts), units=self._unit_time / (self._last.time or 1.0), gather=self._gather)

    def add(self, env: Any, last: bool) -> None:
        episodes: Episodes = env.unwrapped._episodes
        episode, tallies = episodes.buffers.episodes[0], episodes.batch.state.tallies[0, :]
        if episode["steps"] <= episode["lead_in"]:
            if self._gather:
                self._gather()[:] = 0.0
            return
        time, objective = float(episode["time"] - episode["scored_from"]), float(episode["episode_objective"])
        tallies = added(self.counts.tallies, tallies) if self._totals else tallies.copy()
        self.counts = Counts(self.scenario.layout, time, objective, tallies, episodes.reasons[0])
        before, self.allocation = self.allocation, episodes.buffers.allocations[0].copy()
        self.moves += int(self.scenario.layout.space.moved(before, self.allocation))
        self._unit_time += self.allocation * (time - self._last.time)
        self.progress = float(episodes.progress()[0])
        self._last = self._totals[int(self.progress * (BINS - 1e-6))] = Totals(
            time,
            episodes.batch.clock(0, self.scenario.schedule.unit),
            float(episode["amount"]),
            float(episode["base"]),
            self._last.steps + 1,
            self._last.units + self.allocation,
        )

    def column(self, name: str) -> Floats:
        """One of the `Totals`, for each bin in which an interval ended."""
        return np.array([getattr(totals, name) for totals in self._totals.values()])

    def allocations(self) -> Floats:
        """The mean allocation of each of those bins."""
        return np.diff(self.column("units"), axis=0, prepend=0) / np.diff(self.column("steps"), prepend=0)[:, None]

    def regime_periods(self) -> list[Period] | None:
        """The regimes in turn, or `None` if there were too many to draw.

        A change after a number of events or departures is placed in proportion within its bin.
        """
        schedule = self.scenario.schedule
        phases = [schedule.phase(self.seed)]
        while phases[-1].end < self._last.clock:
            if len(phases) > MOST_CHANGES:
                return None
            phases.append(schedule.phase(self.seed, phases[-1]))
        changes = np.interp([phase.end for phase in phases[:-1]], [0, *self.column("clock")], [0, *self.column("time")])
        edges = [0.0, *changes.tolist(), self._last.time]
        return [Period(edges[n], edges[n + 1], self._numbers.get(id(phase.regime))) for n, phase in enumerate(phases)]


class AfterStep(gym.Wrapper[Any, Any, Any, Any]):
    """After every step, calls `add` with the environment and whether that step was the last."""

    def __init__(self, env: gym.Env[Any, Any], add: Callable[[gym.Env[Any, Any], bool], None]) -> None:
        super().__init__(env)
        self._add = add

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._add(self.env, result[3])
        return result
