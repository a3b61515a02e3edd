"""One training run: an SB3 algorithm on one task with one seed."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, configure

from desalloc_gym.agents.learned.policy import Policy, shape_of
from desalloc_gym.bench.episode import EpisodeFailed, run_episode
from desalloc_gym.envs.scales import Scales
from desalloc_gym.model import Scenario
from desalloc_gym.training import checkpoints
from desalloc_gym.training.checkpoints import DIVERGED, RunFiles, diverged, one_thread
from desalloc_gym.training.networks import exported, new_model
from desalloc_gym.training.settings import Settings
from desalloc_gym.training.training_env import TrainingEnv, normalised
from desalloc_gym.util.errors import require
from desalloc_gym.util.files import check_folder
from desalloc_gym.util.package import VERSION

CURVE_DOUBLINGS = 8  # the curve has a point each time the steps double, up to this many before its last
CHECKPOINT_SECONDS = 30.0
CHOSEN = "chosen."  # in a checkpoint, before the names of those weights


class Run(BaseCallback):
    """Writes seed-N.npz, seed-N.csv and seed-N.checkpoint.npz into `folder`, and goes on from the last of these."""

    model: Any

    def __init__(
        self, agent: str, scenario: Scenario, settings: Settings, seed: int, folder: Path, command: str = ""
    ) -> None:
        super().__init__()
        self.method, self.scenario, self.settings, self.command = settings.method(agent), scenario, settings, command
        chosen = settings.model_dump(exclude_none=True, exclude={"steps"})  # a run may be made longer
        self.files = RunFiles(folder, {"agent": agent, "scenario": scenario.fingerprint, "seed": seed, **chosen})
        self.file, self.seed = self.files.policy, seed
        self.env = TrainingEnv(scenario, self.method, settings)
        with one_thread():
            self.model = new_model(self.method, settings, normalised(self.env), seed)
        if logs := self.model.tensorboard_log:
            require("rl", ["tensorboard"], "tensorboard_log needs TensorBoard")
        self.model.set_logger(
            configure(str(Path(logs, f"{agent}-seed-{seed}")), ["tensorboard"]) if logs else Logger(None, [])
        )
        self.curve: list[tuple[int, float]] = []
        self._chosen: dict[str, Any] = {}  # on a log, the weights that did best on its validation stretch
        self._evaluated_at = 0  # the steps at the curve's last point
        self._resume()

    @property
    def steps(self) -> int:
        """Intervals simulated so far, those of the baseline's hidden copies included."""
        return int(self.model.num_timesteps) // self.settings.copies * self.env.simulated

    def learn(self, show: Callable[["Run"], None] = lambda run: None) -> Policy:
        """Train to `settings.steps`, or a little further to fill the last batch. `show` is called between updates."""
        check_folder(self.file.parent)
        self._show, self._saved = show, time.monotonic()
        left = math.ceil((self.settings.steps - self.steps) / self.env.simulated) * self.settings.copies
        try:
            if left > 0:
                with one_thread():
                    logged = 1 if self.model.tensorboard_log else None
                    self.model.learn(left, self, log_interval=logged, reset_num_timesteps=False)
                    self.model.logger.dump(self.model.num_timesteps)
        except ValueError as error:
            if "to satisfy the constraint" in str(error):  # PyTorch's words for a NaN, before a page of tensors
                raise diverged(self.steps, self.settings.learning_rate) from None
            raise
        self._check_weights()
        if self.steps > self._evaluated_at:
            self._evaluate()
        return self.save()

    def policy(self) -> Policy:
        settings, scales, interval = self.settings, Scales.of(self.scenario), self.scenario.interval
        about = {
            **self.method._asdict(),
            **settings.model_dump(include={"memory", "shared", "reach", "carry"}),
            "step": self.env.step_size,
            "shape": shape_of(self.scenario.layout),
            "scales": [scales.rate, scales.objective(self.scenario.layout)],
            "interval": {interval.unit: interval.amount},
            "command": self.command,
            "seed": self.seed,
            "steps": self.steps,
            "settings": settings.model_dump(exclude_none=True),
            "scenario": self.scenario.fingerprint,
            "version": VERSION,
            "curve": list(self.curve),
        }
        return Policy(about, exported(self.model))

    def save(self) -> Policy:
        policy = self.policy()
        policy = Policy(policy.about, self._chosen or policy.arrays)
        state = checkpoints.snapshot(self.model) | {"curve": np.array(self.curve).reshape(-1, 2)}
        state |= {CHOSEN + name: array for name, array in self._chosen.items()}
        self.files.write(policy, state)
        self._saved = time.monotonic()
        return policy

    def _resume(self) -> None:
        if (arrays := self.files.earlier()) is None:
            return
        self._chosen = {name.removeprefix(CHOSEN): arrays.pop(name) for name in list(arrays) if name.startswith(CHOSEN)}
        checkpoints.restore(self.model, arrays)
        self.curve = [(int(steps), objective) for steps, objective in arrays["curve"].tolist()]
        self._evaluated_at = self.curve[-1][0] if self.curve else 0
        # New episodes and new exploration, not those of the first part over again.
        self.model.set_random_seed(int(np.random.default_rng([self.seed, self.steps]).integers(2**32)))

    def _evaluate(self) -> None:
        """Add a point to the curve: what the policy would achieve if training ended now. Nothing is learned from it."""
        policy, self._evaluated_at = self.policy(), self.steps
        scenario = self.scenario.with_options(split="validation") if self.scenario.windows else self.scenario
        with contextlib.suppress(EpisodeFailed):  # an early policy may bring the network to a standstill
            if objectives := [run_episode(policy, scenario, seed).objective for seed in policy.curve_seeds]:
                self.curve.append((self.steps, float(np.mean(objectives))))
                if (
                    scenario.windows
                    and scenario.layout.objective.argbest([o for _, o in self.curve]) == len(self.curve) - 1
                ):
                    self._chosen = policy.arrays
                self.model.logger.record("eval/objective", self.curve[-1][1])

    def _check_weights(self) -> None:
        """Before each evaluation and checkpoint, so that a diverged policy never replaces a good one."""
        if not all(weights.abs().max() < DIVERGED for weights in self.model.policy.parameters()):
            raise diverged(self.steps, self.settings.learning_rate)

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        self._check_weights()
        due = min(
            2 * self._evaluated_at, self._evaluated_at + self.settings.steps / 8 if self.scenario.windows else math.inf
        )
        if self.steps >= max(due, self.settings.steps / 2**CURVE_DOUBLINGS):
            self._evaluate()
        if time.monotonic() - self._saved > CHECKPOINT_SECONDS:
            self.save()
        self._show(self)
