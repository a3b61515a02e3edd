"""The vector environment whose copies each draw a new network for every episode."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from desalloc_gym.envs.actions import ActionReader
from desalloc_gym.envs.episodes import Episodes
from desalloc_gym.envs.family import PADDED, FamilyEnv
from desalloc_gym.envs.generators.families import MOST_UNITS
from desalloc_gym.envs.mixed import Gathered
from desalloc_gym.envs.stepping import Episode
from desalloc_gym.envs.vector import AllocationVectorEnv
from desalloc_gym.envs.wrappers.per_station import graph_of
from desalloc_gym.model import AllocationSpace, Scenario, Task, load_scenario
from desalloc_gym.util.tables import Booleans, Floats, rows


class FamilyVectorEnv(AllocationVectorEnv):
    """Copies of `FamilyEnv`, each on a network of its own.

    It takes that one's options, with `record=False` by default, and those that `AllocationVectorEnv` adds. The copies
    step one after another, whatever `threads` allows.
    """

    _episodes: Any

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        record: bool = False,
        threads: int | None = None,
        disable_env_checker: bool | None = None,
        **options: Any,
    ) -> None:
        self._count_copies(num_envs, autoreset_mode, max_episode_steps)
        if options.get("render_mode") is not None:
            raise ValueError('to draw copies of a family, give make_vec vectorization_mode="sync"')
        self._model = FamilyEnv(record=record, **options)
        self._episodes = PaddedEpisodes(self._model, self.num_envs, record)
        self._take_spaces(self._model)

    def _switch(self, tasks: dict[int, Task]) -> None:
        self._episodes.wanted = {copy: self._model.fitting(load_scenario(task)) for copy, task in tasks.items()}

    def _observed(self, copies: int | slice = slice(None)) -> Any:
        return self._episodes.observed(copies)


class PaddedActions(ActionReader):
    """A number for each row, of which only those of the controlled rows are read."""

    def __init__(self, form: str, controlled: Any) -> None:
        copies, size = controlled.shape
        super().__init__(AllocationSpace(("",) * size, (0,) * size, (MOST_UNITS * size,) * size), form, copies)
        self._controlled = controlled

    def read(self, actions: Any, shape: tuple[int, ...], ignored: Booleans | None = None) -> None:
        unread = self._controlled == 0
        super().read(actions, shape, unread if ignored is None else unread | ignored[:, None])


class PaddedEpisodes:
    """Stands in for `Episodes`. Each copy has its own, whose results are gathered into rows of one length."""

    def __init__(self, model: FamilyEnv, copies: int, record: bool) -> None:
        self._model, self._record, self.form, self.observe = model, record, model.layout.actions, model.layout.observe
        self.wanted: dict[int, Scenario] = {}  # for the next reset, in place of a drawn one
        self._own: list[Any] = [None] * copies
        spaces: Any = model.observation_space
        self._graphs = {key: np.zeros((copies, *space.shape), space.dtype) for key, space in spaces.items()}
        self._graphs["stations"] = self._graphs["stations"].astype(np.intp)  # each feature's place in the buffer
        width = self._graphs["stations"][0].size + 1  # the last column stays 0, for padding
        self.buffers = Gathered(rows(Episode, copies), np.zeros((copies, width), np.float32))
        self.actions = PaddedActions(self.form, self._graphs["controlled"])
        self._entry_rows = np.zeros((copies, model.size), np.intp)  # counted through all the copies
        self._maxima = np.full((copies, model.size), np.inf)
        self._features, self._entries = np.zeros((copies, width), bool), np.zeros((copies, model.size), bool)  # in use

    def places(self) -> list[tuple[Episodes, int]]:
        return [(own, 0) for own in self._own]

    def scenario_of(self, copy: int) -> Scenario:
        return self._own[copy].scenario if self._own[copy] else self._model.scenario

    def reset(self, seeds: dict[int, int]) -> None:
        for copy, seed in seeds.items():
            self._restart(copy, seed)

    def _restart(self, copy: int, seed: int) -> None:
        scenario = self.wanted.pop(copy, None) or self._model.drawn(seed)
        layout, own = scenario.layout, Episodes(scenario, 1, self.form, self.observe, self._record)
        own.reset({0: seed})
        self._own[copy] = own
        for key, part in graph_of(layout, self.observe, own.buffers.observations.shape[1], self._model.size).items():
            self._graphs[key][copy] = part
        width = self._features.shape[1]
        self._graphs["stations"][copy] = copy * width + self._graphs["stations"][copy] % width
        self._entry_rows[copy, : len(layout.space)] = copy * self._model.size + layout.entry_queue
        if self.form == "allocation":
            self._maxima[copy, : len(layout.space)] = layout.space.maximum
        self._features[copy] = np.arange(width) < own.buffers.observations.size
        self._entries[copy] = np.arange(self._model.size) < len(layout.space)
        self.buffers.episodes[copy], self.buffers.observations[copy, self._features[copy]] = (
            own.buffers.episodes[0],
            own.buffers.observations[0],
        )

    def step(self, resting: Booleans | None = None) -> None:
        actions = np.minimum(self.actions.buffer.take(self._entry_rows), self._maxima)
        for copy, own in enumerate(self._own):
            if resting is None or not resting[copy]:
                own.actions.buffer[0] = actions[copy, : own.actions.buffer.size]
                own.step()
        episodes = b"".join([own.buffers.episodes.tobytes() for own in self._own])  # far quicker than by field
        self.buffers.episodes.view(np.uint8)[:] = np.frombuffer(episodes, np.uint8)
        self.buffers.observations[self._features] = self._joined("observations")

    def observed(self, copies: int | slice) -> dict[str, Any]:
        features = self.buffers.observations.take(self._graphs["stations"][copies])
        return {key: features if key == "stations" else part[copies].copy() for key, part in self._graphs.items()}

    def info(self, copies: slice, objective: Floats, episode_objective: Floats, time: Floats) -> dict[str, Any]:
        counts, waits = np.zeros((len(PADDED), *self._maxima.shape), np.int64), np.zeros(self._maxima.shape)
        info = dict(zip(PADDED, counts, strict=True)) | {"wait": waits}
        stations = self._graphs["mask"] == 1
        counts[0].put(self._entry_rows[self._entries], self._joined("allocations"))
        info["station_rewards"] = np.zeros(self._maxima.shape)
        info["station_rewards"].put(self._entry_rows[self._entries], self._joined("station_rewards"))
        counts[1:4, stations], waits[stations] = self._joined("counts"), self._joined("waits")
        for copy, own in enumerate(self._own):
            for name, values in own.missed(0).items() if own.scenario.layout.timed else ():
                info[name][copy, : len(values)] = values
        info |= {"objective": objective, "episode_objective": episode_objective, "time": time}
        info["reason"] = np.concatenate([own.reasons for own in self._own])
        if any(own.scenario.windows for own in self._own):
            info["lead_in"] = np.maximum(self.buffers.episodes["lead_in"] - self.buffers.episodes["steps"], 0)
        return info | ({"record": np.concatenate([own.records for own in self._own])} if self._record else {})

    def _joined(self, name: str) -> Any:
        """One of the buffers, with every copy's row after that of the one before."""
        return np.concatenate([getattr(own.buffers, name) for own in self._own], axis=-1)[..., 0, :]
