"""A user's Stable-Baselines3 model, as an agent."""

import importlib
import inspect
import json
import pickle
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from desalloc_gym.agents.learned.policy import Pace
from desalloc_gym.envs.actions import form_of
from desalloc_gym.envs.interface import layout
from desalloc_gym.envs.make import require_rl
from desalloc_gym.envs.observations import kind_of
from desalloc_gym.model import Span
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.tables import Floats

WRAP = "give sb3_agent the same wrappers, as wrappers=[lambda env: ...]"

# By the module of the policy's class. Each of these can load a file of any algorithm that shares its policies.
ALGORITHMS = {
    "stable_baselines3.dqn.policies": "stable_baselines3.DQN",
    "stable_baselines3.sac.policies": "stable_baselines3.SAC",
    "stable_baselines3.td3.policies": "stable_baselines3.TD3",
    "sb3_contrib.common.maskable.policies": "sb3_contrib.MaskablePPO",
    "sb3_contrib.common.recurrent.policies": "sb3_contrib.RecurrentPPO",
    "sb3_contrib.qrdqn.policies": "sb3_contrib.QRDQN",
    "sb3_contrib.tqc.policies": "sb3_contrib.TQC",
    "stable_baselines3.common.policies": "stable_baselines3.PPO",
}


class Scaling(NamedTuple):
    """What a `VecNormalize` does to observations."""

    mean: Floats
    deviation: Floats
    clip: float

    def apply(self, obs: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.clip((obs - self.mean) / self.deviation, -self.clip, self.clip).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Sb3Factory:
    """A model's policy and observation scaling, as they were when `sb3_agent` was called."""

    pickled_policy: bytes = field(repr=False)
    scaling: Scaling | None = field(repr=False)
    frame_stack: int
    actions: str
    observe: str
    env_options: dict[str, Any]
    training_steps: int
    fingerprint: str
    record: bool = False
    curve: list[tuple[int, float]] = field(default_factory=list)  # SB3 keeps none
    wrappers: Sequence[Callable[[Any], Any]] = ()

    def __call__(self, env: gym.Env[Any, Any]) -> "Sb3Agent":
        return Sb3Agent(self._policy, self.scaling, self.frame_stack, env, bool(self.wrappers))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _policy(self) -> Any:
        require_rl()
        return pickle.loads(self.pickled_policy)


class Sb3Agent:
    """Does for one environment what `VecNormalize` and `VecFrameStack` did in training, in the same order."""

    def __init__(
        self, policy: Any, scaling: Scaling | None, frames: int, env: gym.Env[Any, Any], wrapped: bool
    ) -> None:
        given: Any = getattr(env, "single_observation_space", env.observation_space)
        seen, self._shape = policy.observation_space, policy.observation_space.shape
        width, wanted = given.low.size, seen.low.size
        if policy.action_space != env.action_space:
            raise NotApplicable(f"the model acts in {policy.action_space}, and this environment in {env.action_space}")
        if form_of(policy.action_space) != form_of(env.action_space):
            raise NotApplicable(f'the model needs an environment with actions="{form_of(policy.action_space)}"')
        if len(seen.shape) != len(given.shape):
            raise NotApplicable(f"the model observes the shape {seen.shape}, as under FrameStackObservation; {WRAP}")
        if (seen.low.max(), seen.high.max()) != (given.low.max(), given.high.max()):
            raise NotApplicable(
                f"the model observes from {seen.low.max():g} to {seen.high.max():g}, as under a wrapper such as "
                f"RescaleObservation or NormalizeObservation; {WRAP}"
            )
        if wanted != frames * width:
            hint = f"; if its frames were stacked, pass frame_stack={wanted // width}, or for Memory {WRAP}"
            hint = hint if wanted % width == 0 else ""
            raise NotApplicable(f"the model observes {wanted} features, and this task gives {frames * width}{hint}")
        self.policy, self.scaling = policy, scaling
        trained = getattr(policy.action_space, "interval", None)
        pace = Pace(layout(env), Span.parse(trained) if trained else None)
        if wrapped and pace.layout.observe == "state" and pace.stretch != 1:
            raise NotApplicable(
                f"the model was trained on intervals of {pace.trained}, and what its wrappers show of this task's "
                f"{pace.layout._interval} cannot be rescaled; set control.interval in the scenario, or train it again"
            )
        self._pace = None if wrapped else pace
        self._scales_frames = scaling is not None and scaling.mean.size == width
        self._frames = np.zeros((frames, width), np.float32)
        self._masked = "action_masks" in inspect.signature(policy.predict).parameters
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        self._frames[:], self._state = 0, None

    def act(self, obs: Any, info: dict[str, Any]) -> Any:
        obs = self._pace.shown(obs) if self._pace else obs
        self._frames[:-1] = self._frames[1:]
        self._frames[-1] = np.ravel(self.scaling.apply(obs) if self.scaling and self._scales_frames else obs)
        seen = self._frames.reshape(self._shape)
        if self.scaling is not None and not self._scales_frames:
            seen = self.scaling.apply(seen)
        masks = {"action_masks": info.get("action_mask")} if self._masked else {}
        action, self._state = self.policy.predict(seen, self._state, deterministic=True, **masks)
        return action


def sb3_agent(
    model: Any,
    *,
    vecnormalize: Any = None,
    frame_stack: int = 1,
    env_options: dict[str, Any] | None = None,
    wrappers: Sequence[Callable[[Any], Any]] = (),
) -> Sb3Factory:
    """A factory of agents from an SB3 model or its `.zip`. SB3's files can run code when loaded: use only trusted ones.

    The form of action and the kind of observation are read from the model's spaces.

    Args:
        model: The model, or the path of its file.
        vecnormalize: The `VecNormalize` of training or its file; by default the one that the model is attached to.
        frame_stack: The frames of a `VecFrameStack` in training.
        env_options: Further options of the environment that the model needs, as `make_env` takes them.
        wrappers: The Gymnasium wrappers that changed its observations, each a function of the environment.
    """
    require_rl()
    if not isinstance(frame_stack, Integral) or frame_stack < 1:
        raise ValueError(f"frame_stack must be a whole number from 1, not {frame_stack!r}")
    if isinstance(model, str | PathLike):
        model = _load_model(Path(model))
    if not hasattr(model, "get_vec_normalize_env"):
        raise ValueError(f"expected a Stable-Baselines3 model or the path of its .zip, not {model!r:.60}")
    scaling = _scaling(model.get_vec_normalize_env() if vecnormalize is None else vecnormalize)
    space = model.observation_space
    if not isinstance(space, spaces.Box):
        raise ValueError(f"the model must observe a Box, not {space!r:.60}")
    # The file keeps the last observation, which only a VecNormalize takes out of its space.
    last = model._last_obs if model._last_original_obs is not None else None
    if scaling is None and last is not None and ((last < space.low) | (last > space.high)).any():
        raise ValueError(
            "the model was trained under VecNormalize, and needs its statistics; save them with env.save(FILE), and "
            "use dg.sb3_agent(MODEL, vecnormalize=FILE). For --agent, name a .py file that has this as its agent"
        )
    if len(space.shape) == 2 and not wrappers:
        wrappers = [partial(gym.wrappers.FrameStackObservation, stack_size=space.shape[0])]
    options = {
        "actions": form_of(model.action_space),
        "observe": kind_of(space),
        "record": False,
        **(env_options or {}),
    }
    weights = [tensor.cpu().numpy().copy() for tensor in model.policy.state_dict().values()]
    return Sb3Factory(
        cloudpickle.dumps(model.policy),  # which also takes along a class defined in a script
        scaling,
        int(frame_stack),
        training_steps=model.num_timesteps,
        fingerprint=fingerprint([weights, scaling, int(frame_stack), repr(model.policy), repr(options)]),
        actions=options.pop("actions"),
        observe=options.pop("observe"),
        record=options.pop("record"),
        env_options=options,
        wrappers=tuple(wrappers),
    )


def _scaling(given: Any) -> Scaling | None:
    from stable_baselines3.common.vec_env import VecNormalize

    found = given
    if isinstance(given, str | PathLike):
        try:
            found = pickle.loads(Path(given).read_bytes())
        except (pickle.UnpicklingError, EOFError):
            found = given
    if found is not None and not isinstance(found, VecNormalize):
        raise ValueError(f"vecnormalize must be a VecNormalize or the file that its save wrote, not {given!r:.80}")
    if found is None or not found.norm_obs:
        return None
    moments: Any = found.obs_rms
    return Scaling(moments.mean.copy(), np.sqrt(moments.var + found.epsilon), found.clip_obs)


def _load_model(path: Path) -> Any:
    path = path if path.exists() or path.suffix == ".zip" else path.with_name(f"{path.name}.zip")
    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise ValueError(f"{path} is not a model saved by Stable-Baselines3") from None
    if module not in ALGORITHMS:
        raise ValueError(f"{path} has a policy from {module}; load it with its own algorithm, and pass the model")
    package, name = ALGORITHMS[module].split(".")
    # Without its seed, loading leaves the global generators alone; and acting needs no replay buffer.
    unused = {"seed": None, "buffer_size": 1}
    return getattr(importlib.import_module(package), name).load(path, device="cpu", custom_objects=unused)
