"""The observation as a graph."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space

from desalloc_gym.envs.interface import layout as layout_of
from desalloc_gym.envs.observations import observation_names, queue_columns
from desalloc_gym.envs.wrappers.base import EitherWrapper
from desalloc_gym.model import Layout
from desalloc_gym.util import limits
from desalloc_gym.util.errors import whole_number


def station_columns(layout: Layout, kind: str, width: int) -> Any:
    """By (queue, feature), the position in an observation of this width, which may have averages appended; or -1."""
    own, single = queue_columns(layout, kind), len(observation_names(layout, kind))
    return np.hstack([np.where(own < 0, -1, own + first) for first in range(0, width, single)])


def station_links(layout: Layout) -> Any:
    """By (from, to), whether a job can move or overflow between the stations of these queues."""
    links = np.zeros((len(layout.stations),) * 2, np.int8)
    if layout.links:
        links[tuple(np.transpose(layout.links))] = 1
    stations = [queue.station for queue in layout.queues]
    return links[np.ix_(stations, stations)]


class PerStation(EitherWrapper):
    """Gives a `Dict`, for graph and attention policies. A class with slots of its own at a station has its own row.

    - `stations`: a row of features for each station. Over `Memory`, each row has its own averages too.
    - `links`: by (from, to), 1 where a job can move or overflow.
    - `mask`: 1 for a station, and 0 for the rows that pad the network to `size`.
    - `controlled`: 1 for the rows that take units, which are in the order of an action's entries.

    Args:
        env: A single or a vector environment.
        size: The number of rows; by default no more than the network needs.
    """

    env: Any

    def __init__(self, env: Any, size: int | None = None) -> None:
        layout = layout_of(env)
        space = env.single_observation_space if isinstance(self, VectorWrapper) else env.observation_space
        if not isinstance(space, spaces.Box) or len(space.shape) != 1 or space.shape[0] % len(layout.observations):
            raise ValueError(f"PerStation needs the environment's own observation or that of Memory, not {space!r:.60}")
        size = len(layout.queues) if size is None else whole_number("size", size, least=len(layout.queues))
        if size > limits.GRAPH_ROWS:
            raise ValueError(f"PerStation is limited to {limits.GRAPH_ROWS:,} rows, since its links are a matrix")
        self._shape = layout.observe, space.shape[0], size
        self._space = graph_space(space, graph_of(layout, *self._shape)["stations"].shape)

    def _shown(self, obs: Any, layout: Layout) -> dict[str, Any]:
        return shown(obs, graph_of(layout, *self._shape))


class SinglePerStation(PerStation, gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Any, Any], size: int | None = None) -> None:
        gym.ObservationWrapper.__init__(self, env)
        PerStation.__init__(self, env, size)
        gym.utils.RecordConstructorArgs.__init__(self, size=size)
        self.observation_space, self._layout = self._space, layout_of(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        obs, info = self.env.reset(seed=seed, options=options)
        self._layout = layout_of(self.env)  # the scenario may have changed
        return self.observation(obs), info

    def observation(self, observation: Any) -> Any:
        return self._shown(observation, self._layout)


class VectorPerStation(PerStation, VectorWrapper):
    def __init__(self, env: Any, size: int | None = None) -> None:
        VectorWrapper.__init__(self, env)
        PerStation.__init__(self, env, size)
        self.single_observation_space, self.observation_space = self._space, batch_space(self._space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        observations, info = self.env.reset(seed=seed, options=options)
        inner = self.env.unwrapped
        own = hasattr(inner, "scenarios")
        self._layouts = [each.layout for each in inner.scenarios] if own else list(inner.get_attr("layout"))
        graphs = [graph_of(layout, *self._shape) for layout in self._layouts]
        self._graphs = {key: np.stack([graph[key] for graph in graphs]) for key in graphs[0]}
        return self._batch(observations), info

    def step(self, actions: Any) -> Any:
        observations, *rest, info = self.env.step(actions)
        if "final_obs" in info:
            pairs = zip(info["final_obs"], self._layouts, strict=True)
            final = [None if obs is None else self._shown(obs, layout) for obs, layout in pairs]
            info = info | {"final_obs": np.array(final, object)}
        return self._batch(observations), *rest, info

    def _batch(self, observations: Any) -> dict[str, Any]:
        padded, copies = np.pad(observations, ((0, 0), (0, 1))), np.arange(self.num_envs)[:, None, None]
        return {key: padded[copies, part] if key == "stations" else part.copy() for key, part in self._graphs.items()}


def graph_space(flat: spaces.Box, shape: tuple[int, ...]) -> spaces.Dict:
    """`shape` is that of the stations' features, which come from observations in `flat`."""
    size = shape[0]
    return spaces.Dict(
        stations=spaces.Box(min(flat.low.min(), 0), max(flat.high.max(), 0), shape, np.float32),
        links=spaces.MultiBinary((size, size)),
        mask=spaces.MultiBinary(size),
        controlled=spaces.MultiBinary(size),
    )


def shown(obs: Any, graph: dict[str, Any]) -> dict[str, Any]:
    padded = np.append(obs, np.float32(0))
    return {key: padded[part] if key == "stations" else part.copy() for key, part in graph.items()}


@functools.lru_cache(maxsize=256)
def graph_of(layout: Layout, kind: str, width: int, size: int) -> dict[str, Any]:
    """As an observation, but with the position of each feature in place of its value."""
    rows, spare = np.arange(size), size - len(layout.queues)
    return {
        "stations": np.pad(station_columns(layout, kind, width), ((0, spare), (0, 0)), constant_values=-1),
        "links": np.pad(station_links(layout), (0, spare)),
        "mask": (rows < len(layout.queues)).astype(np.int8),
        "controlled": np.isin(rows, layout.entry_queue).astype(np.int8),
    }
