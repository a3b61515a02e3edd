"""A trained policy, run on NumPy alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from desalloc_gym.agents.learned import storage
from desalloc_gym.agents.learned.features import EntryRows
from desalloc_gym.agents.learned.steering import allocation_after, steered
from desalloc_gym.envs.actions import move_masks
from desalloc_gym.envs.interface import EnvLayout, layout
from desalloc_gym.envs.observations import FEATURES, LARGEST, PRESENT, observation_names, queue_columns, rescaled
from desalloc_gym.envs.wrappers.memory import MovingAverages
from desalloc_gym.model import Layout, Span
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.util.errors import NotApplicable

CLIP = 5.0  # of scaled features, in standard deviations
MOST_STRETCH = 4  # by which the intervals of a policy that reacts to the present may be longer, or shorter
ACTING_KEYS = ("actions", "observe", "memory", "shared", "step", "reach", "carry", "head")  # of `about`


@dataclass(frozen=True, eq=False, repr=False)
class Policy(storage.Trained):
    """The factory of its agents."""

    record = False

    def __call__(self, env: gym.Env[Any, Any]) -> "PolicyAgent":
        return PolicyAgent(self, layout(env))

    @property
    def actions(self) -> str:
        return str(self.about["actions"])

    @property
    def observe(self) -> str:
        return str(self.about["observe"])

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that decides its actions."""
        return fingerprint([[self.about[key] for key in (*ACTING_KEYS, "scales") if key in self.about], self.arrays])

    @cached_property
    def _layers(self) -> int:
        return sum(name.startswith("weight") for name in self.arrays)

    def check(self, target: Layout) -> None:
        """Raise `NotApplicable` unless the network has the shape of the one on which it was trained."""
        if shape_of(target) != self.about["shape"]:
            raise NotApplicable(f"it was trained on {self.about['shape']}, and this task has {shape_of(target)}")

    def outputs(self, features: Any) -> Any:
        """The mean action or, for moves, each move's preference."""
        arrays, head = self.arrays, self.about["head"]
        x = ((features - arrays["mean"]) / arrays["deviation"]).clip(-CLIP, CLIP).astype(np.float32)
        context = x.mean(axis=-2, keepdims=True) @ arrays["context"].T if self.about["shared"] else 0.0
        x = x @ arrays["weight0"].T + arrays["bias0"] + context
        for layer in range(1, self._layers):
            x = np.maximum(x, 0) @ arrays[f"weight{layer}"].T + arrays[f"bias{layer}"]
        if self.about["shared"]:
            x = x[..., 0]
        return self.about["reach"] * np.tanh(x) if head == "tanh" else x


class PolicyAgent:
    """Acts from the observation and the allocation in force, in whichever form the environment takes."""

    def __init__(self, policy: Policy, layout: EnvLayout) -> None:
        policy.check(layout)
        self._observed = len(observation_names(layout, policy.observe))  # what-if features come last
        if len(layout.observations) < self._observed or (layout.observe == "state") != (policy.observe == "state"):
            raise ValueError(f'this policy needs an environment made with observe="{policy.observe}"')
        self.policy, self.layout = policy, layout
        here = layout._scales.rate, layout._scales.objective(layout)
        self._factors = tuple(np.divide(here, here if policy.observe == "state" else policy.about.get("scales", here)))
        self._pace = Pace(layout, Span.parse(policy.about["interval"]) if "interval" in policy.about else None)
        self._memory = MovingAverages(self._observed, policy.about["memory"])
        self._rows = EntryRows(layout, policy.observe, self._memory.values().size) if policy.about["shared"] else None
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        self._begun = False

    def act(self, obs: Any, info: dict[str, Any]) -> Any:
        about, space, current = self.policy.about, self.layout.space, np.asarray(info["allocation"])
        seen = self._pace.shown(rescaled(np.asarray(obs)[: self._observed], self.layout, *self._factors))
        if self._begun:
            self._memory.add(seen[None], self._pace.stretch)
        else:
            self._memory.restart(seen[None])
        self._begun = True
        if info.get("lead_in"):  # the action is ignored
            return self.layout.to_action(current, current)
        features = self._memory.values()
        outputs = self.policy.outputs(self._rows(features) if self._rows else features)[0]
        if about["head"] == "masked":
            outputs = np.where(move_masks(space, current[None])[0], outputs, -np.inf)
        if self.policy.actions == "move":
            action: ArrayLike = int(outputs.argmax())
        else:
            outputs = outputs.clip(-about["reach"], about["reach"])
            action = steered(self.layout, self.policy.actions, outputs, current, about["step"], about["carry"])
        return self.layout.to_action(allocation_after(space, self.policy.actions, action, current), current)


class Pace:
    """A task's intervals beside those of a policy's training. If these are not known, they are the task's at first."""

    def __init__(self, layout: EnvLayout, trained: Span | None) -> None:
        self.layout, self.trained = layout, trained or layout._interval
        if layout.observe == "state" and not 1 / MOST_STRETCH <= self.stretch <= MOST_STRETCH:
            raise NotApplicable(
                f"it was trained on intervals of {trained}, and this task's are {layout._interval}, over "
                f"{MOST_STRETCH} times longer or shorter; set control.interval in the scenario, or train it again"
            )

    @property
    def stretch(self) -> float:
        """The length of the last interval, in those of the training."""
        here, rate = self.layout._interval, self.layout._scales.rate
        pace = {"time": 1.0, "departures": rate, "events": 2 * rate}
        return (here.amount / pace[here.unit]) / (self.trained.amount / pace[self.trained.unit])

    def shown(self, obs: NDArray[np.float32]) -> NDArray[np.float32]:
        """As an interval of the training would show it. Only the arrivals and the ages of a state depend on that."""
        if self.layout.observe != "state" or (stretch := self.stretch) == 1:
            return obs
        state, columns = obs.copy(), queue_columns(self.layout, "state")
        for feature, factor in (("arrivals", 1 / stretch), ("age", stretch)):
            own = columns[:, (*FEATURES, *PRESENT).index(feature)]
            state[..., own] = np.minimum(np.log1p(factor * np.expm1(4 * state[..., own])) / 4, LARGEST)
        return state


def shape_of(layout: Layout) -> str:
    """What two networks must have in common for a policy to pass from one to the other."""
    kind = (
        f"{'linked' if layout.links else 'parallel'} queues {'without' if layout.budget is None else 'with'} a budget"
    )
    return f"{layout.resource} at {len(layout.space)} of {len(layout.queues)} {kind}"
