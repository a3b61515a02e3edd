"""One training run of the generalist: play an episode, label it, fit the network, and again."""

import contextlib
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch

from desalloc_gym.agents.learned.generalist.policy import GeneralistPolicy
from desalloc_gym.bench.episode import EpisodeFailed, run_episode
from desalloc_gym.envs.generators.families import sample_task
from desalloc_gym.model import Scenario
from desalloc_gym.training.checkpoints import DIVERGED, RunFiles, diverged, one_thread
from desalloc_gym.training.generalist.experience import experience
from desalloc_gym.training.generalist.fitting import Replay, first_weights, loss
from desalloc_gym.training.settings import GeneralistSettings
from desalloc_gym.util import limits
from desalloc_gym.util.files import check_folder
from desalloc_gym.util.package import VERSION

FIRST_TASK_SEED = 10**6  # those below are left for choosing among runs
CHECKPOINT_SECONDS = 180.0
WARM_UP = 100  # updates, over which the learning rate rises
MOMENTS = ("step", "exp_avg", "exp_avg_sq")


class GeneralistRun:
    """Episodes take `tasks` in turn, where a family's name stands for a new draw from its split "train".

    Each episode has a generator of its own, so a run that goes on from a checkpoint ends as an unbroken one does.
    """

    def __init__(
        self,
        tasks: Sequence[str | Scenario],
        settings: GeneralistSettings,
        seed: int,
        folder: Path,
        command: str = "",
        start: GeneralistPolicy | None = None,
    ) -> None:
        self.tasks, self.settings, self.seed, self.command = tasks, settings, seed, command
        for task in tasks:
            if isinstance(task, Scenario) and len(task.layout.queues) > limits.GRAPH_ROWS:
                raise ValueError(f"{task.name}: training is limited to {limits.GRAPH_ROWS:,} stations")
        self.scenario = tasks[0] if len(tasks) == 1 and isinstance(tasks[0], Scenario) else None
        names = [task if isinstance(task, str) else task.fingerprint for task in tasks]
        identity = {"agent": "generalist", "scenario": " ".join(names), "seed": seed}
        identity |= {"start": start.fingerprint if start else "", **settings.model_dump(exclude={"steps"})}
        self.files = RunFiles(folder, identity)
        self.file = self.files.policy
        first = start.arrays if start else first_weights(settings.width, settings.rounds, np.random.default_rng(seed))
        saved = self.files.earlier() or {}
        self._weights = {name: torch.tensor(saved.get(name, first[name]), requires_grad=True) for name in first}
        self._optimizer = torch.optim.AdamW(self._weights.values(), weight_decay=settings.weight_decay, fused=True)
        for name, tensor in self._weights.items() if f"step/{next(iter(first))}" in saved else ():
            self._optimizer.state[tensor] = {moment: torch.tensor(saved[f"{moment}/{name}"]) for moment in MOMENTS}
        self._replay = Replay([table for name, table in saved.items() if name.startswith("examples/")])
        self.steps, self.episodes, self.label_steps = map(int, saved.get("counts", (0, 0, 0)))
        self.curve = [(int(steps), objective) for steps, objective in saved.get("curve", np.zeros((0, 2))).tolist()]

    def learn(self, show: Callable[["GeneralistRun"], None] = lambda run: None) -> GeneralistPolicy:
        """Train to `settings.steps`, or to the end of that episode. `show` is called after each."""
        check_folder(self.file.parent)
        saved, evaluated = time.monotonic(), self.curve[-1][0] if self.curve else -1
        with one_thread():
            while self.steps < self.settings.steps:
                if self.steps >= 2 * evaluated:
                    evaluated = max(self._evaluate(), 1)
                self._episode(np.random.default_rng([self.seed, self.episodes]))
                if time.monotonic() - saved > CHECKPOINT_SECONDS:
                    self.save()
                    saved = time.monotonic()
                show(self)
            if self.steps > evaluated:
                self._evaluate()
        return self.save()

    def policy(self) -> GeneralistPolicy:
        about = {
            "agent": "generalist",
            "command": self.command,
            "seed": self.seed,
            "steps": self.steps,
            "label_steps": self.label_steps,
            "settings": self.settings.model_dump(),
            "scenario": self.files.identity["scenario"],
            "version": VERSION,
            "curve": list(self.curve),
        }
        return GeneralistPolicy(about, {name: tensor.detach().numpy().copy() for name, tensor in self._weights.items()})

    def save(self) -> GeneralistPolicy:
        policy = self.policy()
        state = policy.arrays | {f"examples/{table.shape[1]}": table for table in self._replay.tables()}
        for name, tensor in self._weights.items():
            state |= {f"{moment}/{name}": value.numpy() for moment, value in self._optimizer.state[tensor].items()}
        counts = np.array([self.steps, self.episodes, self.label_steps])
        self.files.write(policy, state | {"counts": counts, "curve": np.array(self.curve).reshape(-1, 2)})
        return policy

    def _episode(self, rng: np.random.Generator) -> None:
        settings, task = self.settings, self.tasks[self.episodes % len(self.tasks)]
        scenario = sample_task(task, int(rng.integers(FIRST_TASK_SEED, 2**62))) if isinstance(task, str) else task
        examples, steps, label_steps = experience(
            scenario, self.policy().arrays, settings.estimates, settings.jobs, rng
        )
        if examples:
            self._replay.add(examples)
        for update in range(settings.updates if len(self._replay) else 0):
            rising = min((self.episodes * settings.updates + update + 1) / WARM_UP, 1.0)
            self._optimizer.param_groups[0]["lr"] = settings.learning_rate * rising * (1 - self.steps / settings.steps)
            self._optimizer.zero_grad()
            loss(self._weights, self._replay.batch(settings.batch, rng)).backward()
            torch.nn.utils.clip_grad_norm_(self._weights.values(), 2.0, foreach=True)
            self._optimizer.step()
        self.steps, self.episodes = self.steps + steps, self.episodes + 1
        self.label_steps += round(label_steps)
        if not all(tensor.abs().max() < DIVERGED for tensor in self._weights.values()):
            raise diverged(self.steps, settings.learning_rate)

    def _evaluate(self) -> int:
        """Add a point to the curve of a run on one task. Nothing is learned from it."""
        if self.scenario and self.settings.curve_seeds:
            scenario = self.scenario.with_options(split="validation") if self.scenario.windows else self.scenario
            with contextlib.suppress(EpisodeFailed):  # an early policy may bring the network to a standstill
                policy = self.policy()
                objectives = [run_episode(policy, scenario, seed).objective for seed in policy.curve_seeds]
                self.curve.append((self.steps, float(np.mean(objectives))))
        return self.steps
