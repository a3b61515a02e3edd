"""Copies of a vector environment that run different scenarios."""

from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.envs.actions import ActionReader
from desalloc_gym.envs.episodes import Episodes
from desalloc_gym.envs.stepping import Episode
from desalloc_gym.model import Scenario
from desalloc_gym.util.tables import Booleans, Floats, Integers, Rows, Singles, rows

Place = tuple[Episodes, int]  # a group of copies of one scenario, and a row of it


def grouped(places: list[Place]) -> list[tuple[Episodes, Integers, Integers]]:
    """Each group, with the copies that are in it and their rows."""
    members: dict[Episodes, list[tuple[int, int]]] = {}
    for copy, (group, row) in enumerate(places):
        members.setdefault(group, []).append((copy, row))
    return [(group, np.array(pairs)[:, 0], np.array(pairs)[:, 1]) for group, pairs in members.items()]


class Gathered(NamedTuple):
    episodes: Rows[Episode]
    observations: Singles


class MixedEpisodes:
    """Stands in for `Episodes`. Each group steps by itself, and the rows whose copies have left it rest."""

    def __init__(self, places: list[Place]) -> None:
        self._places, first = places, places[0][0]
        self.copies, self.form, self.observe = len(places), first.form, first.observe
        self.actions = ActionReader(first.scenario.layout.space, self.form, self.copies)
        self._groups = grouped(places)
        observations = np.zeros((self.copies, first.buffers.observations.shape[1]), np.float32)
        self.buffers = Gathered(rows(Episode, self.copies), observations)
        self._gather()

    @classmethod
    def switched(cls, episodes: "Episodes | MixedEpisodes", wanted: dict[int, Scenario]) -> "Episodes | MixedEpisodes":
        """The same copies, of which those in `wanted` have that scenario and await a reset."""
        if all(episodes.scenario_of(copy) is scenario for copy, scenario in wanted.items()):
            return episodes
        places, model = episodes.places(), episodes.places()[0][0]
        takers: dict[Scenario, list[int]] = {}
        for copy, scenario in wanted.items():
            takers.setdefault(scenario, []).append(copy)
        for scenario, copies in takers.items():
            group = model.like(scenario, len(copies))
            if len(copies) == len(places):
                return group
            for row, copy in enumerate(copies):
                places[copy] = group, row
        return cls(places)

    def places(self) -> list[Place]:
        return list(self._places)

    def scenario_of(self, copy: int) -> Scenario:
        return self._places[copy][0].scenario

    def reset(self, seeds: dict[int, int]) -> None:
        for group, copies, own in self._groups:
            if wanted := {row: seeds[copy] for copy, row in zip(copies, own.tolist(), strict=True) if copy in seeds}:
                group.reset(wanted)
        self._gather()

    def step(self, resting: Booleans | None = None) -> None:
        for group, copies, own in self._groups:
            rests = np.ones(group.copies, bool)
            rests[own] = False if resting is None else resting[copies]
            group.actions.buffer[own] = self.actions.buffer[copies]
            group.step(rests)
        self._gather()

    def action_masks(self) -> Booleans:
        return self._merged([{"": group.action_masks()} for group, *_ in self._groups])[""]

    def info(self, copies: slice, objective: Floats, episode_objective: Floats, time: Floats) -> dict[str, Any]:
        """A count that only some of the scenarios have, such as `late`, is 0 in the others."""
        own = {"objective": objective, "episode_objective": episode_objective, "time": time}
        return self._merged([group.info(copies, *[np.zeros(group.copies)] * 3) for group, *_ in self._groups]) | own

    def _gather(self) -> None:
        for group, copies, own in self._groups:
            self.buffers.episodes[copies] = group.buffers.episodes[own]
            self.buffers.observations[copies] = group.buffers.observations[own]

    def _merged(self, tables: list[dict[str, Any]]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for table, (_, copies, own) in zip(tables, self._groups, strict=True):
            for key, values in table.items():
                if key not in merged:
                    merged[key] = np.zeros((self.copies, *values.shape[1:]), values.dtype)
                merged[key][copies] = values[own]
        return merged
