"""The environment as a learner meets it: under `Memory`, with scaled actions, and rewards less a baseline."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize
from torch import Tensor

from desalloc_gym.agents.learned.features import EntryRows
from desalloc_gym.agents.learned.policy import CLIP
from desalloc_gym.agents.learned.steering import steered
from desalloc_gym.envs.episodes import unseeded
from desalloc_gym.envs.make import make_sb3_env
from desalloc_gym.envs.scales import Scales
from desalloc_gym.envs.wrappers.memory import Memory
from desalloc_gym.model import Scenario
from desalloc_gym.training.settings import Method, Settings
from desalloc_gym.util.tables import Booleans, Singles

CENTRING_SPAN = 200  # steps


class TrainingEnv(VecEnvWrapper):
    """Copies run in groups. A group has common random numbers, so subtracting its mean reward removes noise.

    No copy's action changes its own baseline, so the best policy stays the same. With `baseline="static"` each group
    has a hidden extra copy that keeps the starting allocation, which suits a replay buffer: it does not drift. With
    `baseline="advantages"` the rewards are only centred, and `PeerAdvantages` uses the groups.
    """

    def __init__(self, scenario: Scenario, method: Method, settings: Settings, threads: int | None = None) -> None:
        self.settings, self._form = settings, method.actions
        self._mean_reward, self._steps = 0.0, 0
        self._groups = settings.copies // settings.group
        self._size = settings.group + (settings.baseline == "static")
        self.simulated = self._groups * self._size  # intervals per step
        self._learners = np.flatnonzero(np.arange(self.simulated) % self._size < settings.group)
        options: dict[str, Any] = {"actions": self._form, "observe": method.observe, "threads": threads}
        if scenario.windows:
            lead_in = None if settings.lead_in is None else settings.lead_in * scenario.interval.amount
            options |= {"split": "train", "lead_in": lead_in}
        self._env = make_sb3_env(scenario, self.simulated, wrappers=[partial(Memory, spans=settings.memory)], **options)
        self._env.full_infos = False
        self._layout = layout = self._env.native.layout
        self._intervals = Scales.of(scenario).intervals
        width = len(layout.observations) * (1 + len(settings.memory))
        self._rows = EntryRows(layout, method.observe, width) if settings.shared else np.asarray
        self.step_size = settings.step * (1.0 if self._form == "relative" else max(float(layout.start.mean()), 1.0))
        outputs = spaces.Box(-settings.reach, settings.reach, (len(layout.space),), np.float32)
        features = spaces.Box(-np.inf, np.inf, self._rows(np.zeros((1, width))).shape[1:], np.float32)
        super().__init__(self._env, features, None if self._form == "move" else outputs)
        self.num_envs = settings.copies

    def seed(self, seed: int | None = None) -> Any:
        """The episodes' seeds lie far above the evaluation seeds, whatever `seed` is."""
        rng = np.random.default_rng(seed)
        return self._env.seed(np.repeat([unseeded(rng) for _ in range(self._groups)], self._size).tolist())

    def reset(self) -> Any:
        observations = self._env.reset()[self._learners]
        # First episodes of different lengths stagger the groups, so that every batch holds every regime.
        lengths = np.arange(1, self._groups + 1) * self._intervals / self._groups
        self._env.cut_short(np.repeat([*lengths[:-1], np.inf], self._size).tolist())
        return self._rows(observations)

    def step_async(self, actions: Any) -> None:
        asked = np.zeros((self.simulated, *actions.shape[1:]), actions.dtype)  # zero keeps the start, in any form
        asked[self._learners] = actions
        if self._form != "move":
            asked = steered(self._layout, self._form, asked, self._env.allocations, self.step_size, self.settings.carry)
        self._env.step_async(asked)

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self._env.step_wait()
        observations, dones = observations[self._learners], dones[self._learners]
        infos = [infos[copy] for copy in self._learners.tolist()]
        for copy in np.flatnonzero(dones).tolist():
            infos[copy]["terminal_observation"] = self._rows(infos[copy]["terminal_observation"][None])[0]
        return self._rows(observations), self._minus_baseline(rewards), dones, infos

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        copies = self._learners[list(self._get_indices(indices))].tolist()
        return self._env.env_method(method_name, *args, indices=copies, **kwargs)

    def _minus_baseline(self, rewards: Singles) -> Singles:
        groups = rewards.reshape(self._groups, self._size)
        if self.settings.baseline == "static":
            return (groups[:, :-1] - groups[:, -1:]).ravel()
        if self.settings.baseline == "peers":
            return _minus_peers(rewards, self._size)
        if self.settings.baseline == "advantages":
            # Reward centring: without it the critic spends most of a short run on learning a constant.
            self._steps += 1
            self._mean_reward += (float(rewards.mean()) - self._mean_reward) / min(self._steps, CENTRING_SPAN)
            return rewards - self._mean_reward
        return rewards


class PeerAdvantages(RolloutBuffer):
    """Takes the peers' mean off each advantage, and not off each reward.

    The critic then learns the true values, and what the arrivals do to those cancels along with the rewards' noise.
    """

    def __init__(self, *args: Any, group: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.group = group

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Booleans) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        self.advantages = _minus_peers(self.advantages, self.group)


def _minus_peers(values: Singles, group: int) -> Singles:
    """Each copy's value, less the mean of the others in its group. The last axis is that of the copies."""
    groups = values.reshape(-1, group)
    return (groups - (groups.sum(axis=1, keepdims=True) - groups) / (group - 1)).reshape(values.shape)


class PooledMoments(RunningMeanStd):
    """One mean and variance for each feature, over all the rows that a shared network reads."""

    def update(self, arr: Singles) -> None:
        super().update(arr.reshape(-1, arr.shape[-1]))


def normalised(training_env: TrainingEnv) -> VecNormalize:
    env: Any = VecNormalize(training_env, clip_obs=CLIP, gamma=training_env.settings.gamma)
    env.obs_rms = PooledMoments(shape=(training_env.observation_space.shape or ())[-1:])
    # SB3's prior has a variance of 1, which would swamp rewards as small as these for millions of steps.
    env.ret_rms, env.epsilon = RunningMeanStd(epsilon=1e-12), 1e-10
    return env
