"""One episode of the policy, as examples to learn from."""

from collections import defaultdict
from typing import Any

import numpy as np

from desalloc_gym.agents.learned.generalist.features import Features
from desalloc_gym.agents.learned.generalist.policy import GeneralistAgent
from desalloc_gym.envs.allocation import AllocationEnv
from desalloc_gym.envs.episodes import unseeded
from desalloc_gym.model import Scenario
from desalloc_gym.training.generalist.labels import SEGMENTS, label, log_trial, regime_trial

Examples = dict[str, Any]  # arrays by (step, node, ...)

LONGEST = 120  # steps of an episode
KEPT = 3  # the policy decides at one step in so many, since neighbours would teach nearly the same
LARGEST = 30.0  # of a label, over the episode's usual one
LINES = 3.0  # the weight of an example from a network that blocks, where the entries' benefits differ least
QUICK = 5  # how many times as many jobs are simulated where that is cheap, and small differences matter


def experience(
    scenario: Scenario, weights: dict[str, Any], estimates: bool, jobs: int, rng: np.random.Generator
) -> tuple[Examples, int, float]:
    """Also gives the steps taken, and how many intervals' worth of events the labels took besides."""
    env = AllocationEnv(scenario, split="train" if scenario.windows else None, lead_in=False)
    agent, layout = GeneralistAgent(env.layout, weights, estimates), scenario.layout
    _, info = env.reset(seed=unseeded(rng))
    rows, regimes, moments, events, visits, ended = list[Any](), list[Any](), [info["time"]], 0, 0, False
    skipped = int(
        rng.integers(
            max(int(scenario.duration(scenario.horizon) / scenario.duration(scenario.interval)) - LONGEST, 0) + 1
        )
    )
    for _ in range(skipped if not scenario.schedule.seeded else 0):  # so that late regimes are met too
        info = env.step(info["allocation"])[4]
        moments = [info["time"]]
    while not ended and len(regimes) < LONGEST:
        allocation, record = info["allocation"], info["record"]
        if regimes and rng.random() * KEPT < 1:
            allocation = agent.decide(allocation, record)
            if agent.seen is not None:
                links = np.stack([matrix.toarray() for matrix in agent.links], axis=1)
                rows.append((len(regimes), agent.seen, links, agent.observer.scale, allocation))
        elif regimes:
            agent.observer.add(record)
        regimes.append(env.coming_regime())
        *_, ended, info = env.step(allocation)
        moments.append(info["time"])
        events, visits = events + info["record"].events, visits + info["arrivals"].mean()

    # A decision is judged on the interval in which the units that it adds begin to work.
    time = moments[-1] - moments[0]
    lag = round(layout.startup * len(regimes) / time) if time else 0
    rows, groups = [row for row in rows if row[0] + lag < len(regimes)], defaultdict[Any, list[int]](list)
    for number, (step, *_) in enumerate(rows):
        groups[step + lag if scenario.traces else regimes[step + lag]].append(number)
    if not (rows and visits):
        return {}, len(regimes), 0.0
    _, seen, graphs, worths, choices = zip(*rows, strict=True)
    held, entries = np.array(choices), agent.observer.entries
    levels, benefits = np.zeros((*held.shape, SEGMENTS + 1)), np.zeros((*held.shape, SEGMENTS))
    usual = simulated = 0.0
    jobs *= QUICK if layout.resource == "slots" else 1
    for key, members in groups.items():
        if scenario.traces:
            trial = log_trial(scenario, *moments[key : key + 2])
        else:
            trial = regime_trial(scenario.held(key), jobs * min(len(members) / 8, 1) ** 0.5, visits / time)
        labels = label(trial, held[members], unseeded(rng))
        levels[members], benefits[members] = labels.levels, labels.benefits
        usual, simulated = usual + labels.usual * len(members) / len(rows), simulated + labels.events

    scales = np.array(worths)[:, entries, None]
    usual = max(usual, agent.observer.costs[entries].mean(), 1e-4 * scales.mean())
    near = 0.75 * np.sqrt((held[..., None] + 1) / layout.jobs_per_unit) + 0.5
    overlap = np.minimum(levels[..., 1:], held[..., None] + near) - np.maximum(levels[..., :-1], held[..., None] - near)
    targets = {
        "places": levels * layout.jobs_per_unit,
        "benefits": (benefits / usual).clip(-LARGEST, LARGEST),
        "log_scales": np.log(scales / usual),
        "weights": overlap.clip(min=0) / (2 * near) / len(entries) * (LINES if "blocking" in scenario.features else 1),
    }
    examples = dict(zip(Features._fields, map(np.array, zip(*seen, strict=True)), strict=True), links=np.array(graphs))
    for name, values in targets.items():
        examples[name] = np.zeros((len(rows), agent.observer.graph.size, values.shape[-1]))
        examples[name][:, entries] = values
    halves = {name: values.clip(-6e4, 6e4).astype(np.float16) for name, values in examples.items()}
    return halves, len(regimes), simulated * len(regimes) / max(events, 1)
