"""One rule on many episodes at once. A step in Python then costs about what it does for one episode."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.agents.rules.base import Rule
from desalloc_gym.envs.episodes import Episodes
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.util.tables import Floats, Integers

Table = NDArray[np.void]

KEPT_BYTES = 2**28  # of a lead-in's tallies. The rest of a longer one is simulated for each rule


class Tallied(NamedTuple):
    tallies: Table


class Records(NamedTuple):
    """The parts of a `Record` that rules read, with a leading axis of copies."""

    allocation: Allocation
    start: Floats
    end: Floats
    counts: Tallied | None
    queued: Integers
    starting: Integers
    empty: bool = False


class Lockstep:
    """Episodes that are played by one rule after another. No rule can change a lead-in, so it is simulated once.

    Args:
        episodes: Scenarios with one layout, each with its seeds.
    """

    def __init__(self, episodes: Sequence[tuple[Scenario, Sequence[int]]]) -> None:
        self._groups = [_begin(scenario, seeds) for scenario, seeds in episodes]
        rows = _joined([group.buffers.episodes for group in self._groups])
        start = np.tile(episodes[0][0].layout.start, (len(rows), 1))
        now = rows["time"][:, None].copy()
        self._lead_in = [Records(start, now, now, None, np.array(0), np.array(0), empty=True)]
        interval_bytes = sum(group.batch.state.tallies.nbytes for group in self._groups)
        for _ in range(min(rows["lead_in"].min(), KEPT_BYTES // interval_bytes)):
            self._lead_in.append(_step(self._groups, start, self._lead_in[-1]))

    def gains(self, rule: Rule) -> Floats:
        """Each episode's objective, signed so that more is better; minus infinity if it ended early."""
        rule.reset()
        for last in self._lead_in:
            wanted = rule.choose(last.allocation, {"record": last, "time": last.end})
        groups = copy.deepcopy(self._groups, {id(group.scenario): group.scenario for group in self._groups})
        while True:
            last = _step(groups, wanted, last)
            if all(group.buffers.episodes["truncated"].all() for group in groups):
                break
            wanted = rule.choose(last.allocation, {"record": last, "time": last.end})
        finished = np.concatenate([group.progress() == 1 for group in groups])
        objectives = np.concatenate([group.buffers.episodes["episode_objective"] for group in groups])
        return np.where(finished, rule.layout.objective.sign * objectives, -np.inf)


def _step(groups: list[Episodes], wanted: Allocation, last: Records) -> Records:
    """An episode that has ended rests, and is shown its last interval again."""
    for group in groups:
        group.actions.buffer[:], wanted = wanted[: group.copies], wanted[group.copies :]
        group.step(group.buffers.episodes["truncated"])
    rows = _joined([group.buffers.episodes for group in groups])
    tallies = _joined([group.batch.state.tallies for group in groups])
    entries = _joined([group.batch.state.entries for group in groups])
    queued = last.queued + (tallies["arrivals"] - tallies["losses"] - tallies["started"]) * ~rows["truncated"][:, None]
    units = entries["units"]
    return Records(units, last.end, rows["time"][:, None], Tallied(tallies), queued, units - entries["usable"])


def _begin(scenario: Scenario, seeds: Sequence[int]) -> Episodes:
    episodes = Episodes(scenario, len(seeds), "allocation", "traffic", record=False, step_lead_in=True)
    episodes.reset(dict(enumerate(seeds)))
    return episodes


def _joined(tables: Sequence[object]) -> Table:
    """A copy, made as bytes, since NumPy is slow to join arrays that have fields."""
    arrays = list(map(np.asarray, tables))
    return np.concatenate([array.view(np.uint8) for array in arrays]).view(arrays[0].dtype)
