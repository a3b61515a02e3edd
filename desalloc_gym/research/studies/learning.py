"""The sample complexity of the learned agents, and what they gain from the what-if estimates."""

import contextlib
import functools
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from desalloc_gym.agents.learned.loading import Ppo, PpoWhatIf
from desalloc_gym.agents.learned.policy import Policy
from desalloc_gym.bench.evaluation import Evaluation, evaluate
from desalloc_gym.bench.scores import Floats, told_apart
from desalloc_gym.envs.make import require_rl
from desalloc_gym.model import Scenario, load_scenario
from desalloc_gym.registry import find_agent
from desalloc_gym.research.studies import Row
from desalloc_gym.training.settings import METHODS, Settings
from desalloc_gym.util.errors import NotApplicable

# The published controllers that lead on some task.
PUBLISHED = ("twa-exhaustive", "twa-descent", "marking-global", "functional-form")


def price(tasks: Sequence[str]) -> Iterator[Row]:
    """The training steps after which each learning curve stays ahead of each rival, run on the curve's own seeds."""
    for task in tasks:
        scenario = load_scenario(task)
        Ppo.runs(scenario)  # which says what to do if there are no weights
        for agent in METHODS:
            try:
                policies = find_agent(agent).runs(scenario)
            except NotApplicable:
                continue
            published = min(_costs(PUBLISHED, scenario, policies[0].curve_seeds), default=np.inf)
            fixed, adaptive = _costs(("best-static", "adaptive"), scenario, policies[0].curve_seeds)
            rivals = {"best-static": fixed, "best published": published, "adaptive": adaptive}
            steps = {name: steps_to_pass(policies, cost, scenario) for name, cost in rivals.items()}
            yield {"task": task, "agent": agent, "trained": policies[0].training_steps, **steps}


def steps_to_pass(policies: Sequence[Policy], cost: float, scenario: Scenario) -> int | None:
    """The first point from which the mean of the runs' curves has a lower cost for good."""
    curves, sign = [dict(policy.curve) for policy in policies], scenario.layout.objective.sign
    found = None
    for steps in sorted(set(curves[0]).intersection(*curves), reverse=True):
        if -sign * np.mean([curve[steps] for curve in curves]) >= cost:
            break
        found = steps
    return found


def what_if(tasks: Sequence[str], seeds: int) -> Iterator[Row]:
    """`ppo-whatif` beside a control that is trained with the same settings, steps and seeds, on traffic alone."""
    require_rl()
    for task in tasks:
        scenario = load_scenario(task)
        policies = PpoWhatIf.runs(scenario)
        controls = [_control(policy, scenario) for policy in policies]
        with_what_if, without = (evaluate(runs, scenario, seeds=range(seeds)) for runs in (policies, controls))
        apart = told_apart(_by_run(with_what_if, seeds), _by_run(without, seeds))
        yield {
            "task": task,
            "steps": policies[0].training_steps,
            "with what-if": with_what_if.score,
            "without": without.score,
            "told apart": "yes" if apart else "no",
        }


def _costs(agents: Sequence[str], scenario: Scenario, seeds: range) -> Iterator[float]:
    """The mean objective of each agent that applies, with the sign by which lower is better."""
    for agent in agents:
        with contextlib.suppress(NotApplicable):
            yield -scenario.layout.objective.sign * _objective(agent, scenario, seeds)


@functools.cache
def _objective(agent: str, scenario: Scenario, seeds: range) -> float:
    return evaluate(agent, scenario, seeds=seeds).objective


def _control(policy: Policy, scenario: Scenario) -> Policy:
    from desalloc_gym.training.run import Run

    settings = Settings(**policy.about["settings"] | {"curve_seeds": 0})
    with tempfile.TemporaryDirectory() as folder:
        return Run("ppo", scenario, settings, policy.about["seed"], Path(folder)).learn()


def _by_run(evaluation: Evaluation, seeds: int) -> Floats:
    return np.array([episode.objective for episode in evaluation.episodes]).reshape(-1, seeds)
