"""The references of the sequential suite: the dynamic programme, and the plan made with hindsight."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import exponential, random_network

import desalloc_gym as dg
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.bench.evaluation import seeds_for
from desalloc_gym.model import Span
from desalloc_gym.model.windows import SPLITS
from desalloc_gym.references import store
from desalloc_gym.references.dynamic_programme import optimal_policy
from desalloc_gym.references.hindsight import at_least, key, search_plan
from desalloc_gym.references.shipping import SEEDS
from desalloc_gym.registry import REFERENCES
from support import marked


def pool(horizon=400, shifts=True, **control):
    defaults = {"resource": "servers", "objective": "cost", "interval": {"time": 1}, "horizon": {"time": horizon}}
    tables = {
        "format": 1,
        "control": defaults | control,
        "sources": {"x": {"arrivals": exponential(1.5), "next": "a"}, "y": {"arrivals": exponential(0.3), "next": "b"}},
        "defaults": {"slots": 3, "cost": 0.3, "prices": {"waiting": 1.0, "present": 0.1, "lost": 4.0}},
        "stations": {"a": {"servers": 2, "service": exponential(1)}, "b": {"servers": 1, "service": exponential(0.6)}},
    }
    swapped = {"x": {"arrivals": {"rate": 0.2}}, "y": {"arrivals": {"rate": 1.2}}}
    return dg.parse_scenario(
        tables | ({"shifts": {"every": {"time": 8}}, "changes": [{"sources": swapped}]} if shifts else {})
    )


def simulated(agent, task, episodes):
    objectives = [run_episode(agent, task, seed).objective for seed in range(episodes)]
    return np.mean(objectives), np.std(objectives, ddof=1) / np.sqrt(episodes)


def test_with_one_allocation_the_programme_gives_the_queues_formula():
    task = pool(10**7, shifts=False, budget=3, minimum=1, maximum=2, move_cost=100)
    assert optimal_policy(task).objective == pytest.approx(dg.exact(task, [2, 1]), rel=1e-3)


@pytest.mark.parametrize(
    "control",
    [
        {"budget": 3, "startup": 2},
        {"budget": 3, "move_cost": 0.5, "objective": "loss"},
        {"maximum": 2, "startup": 1},
    ],
)
def test_the_simulated_value_of_optimal_agrees_with_its_programme_and_beats_a_rule(control):
    task = pool(**control)
    mean, error = simulated("optimal", task, 20)
    assert abs(mean - optimal_policy(task).objective) < 3.5 * error
    assert mean < min(simulated(rival, task, 20)[0] for rival in ("static", "square-root"))


def test_the_shipped_policy_agrees_with_its_programme(caplog):
    mean, error = simulated("optimal", dg.load_scenario("ServerPool-v0"), 30)
    assert abs(mean - optimal_policy(dg.load_scenario("ServerPool-v0")).objective) < 3.5 * error
    assert not caplog.records  # nothing was solved


@pytest.mark.parametrize(
    ("agent", "task", "reason"),
    [
        ("optimal", "BufferAlloc-v0", "shifts at random times"),
        ("optimal", "KanbanLineReactive-v0", "no model of blocking"),
        ("optimal", pool(budget=3, startup=0.5), "whole intervals"),
        ("optimal", pool(maximum=25, startup=3), "pairs of a state and an action"),
        ("hindsight", "KanbanLine-v0", "in time"),
        ("hindsight", "OverflowNetworkCity-v0", "hours"),
    ],
)
def test_a_reference_says_why_it_does_not_apply(agent, task, reason):
    with pytest.raises(dg.NotApplicable, match=reason):
        dg.make_agent(agent, dg.make_env(task))


def followed(task, plan, seed):
    env = dg.make_env(task, record=False)
    env.reset(seed=seed)
    return [env.step(allocation)[4]["episode_objective"] for allocation in plan][-1]


def test_on_a_short_episode_the_beam_finds_the_best_of_all_plans():
    task = pool(4, interval={"time": 1}, budget=3, move_cost=0.2).with_options(interval=2, horizon=8)
    for seed in range(3):
        best = min(followed(task, plan, seed) for plan in itertools.product(task.layout.space.all(), repeat=4))
        assert run_episode("hindsight", task, seed).objective == pytest.approx(best)


def test_where_units_take_time_to_start_no_move_in_one_interval_improves_the_plan():
    """The beam does not apply here, and the local search can miss plans that need two changes at once."""
    task = pool(4, interval={"time": 1}, budget=3, startup=1).with_options(interval=2, horizon=8)
    for seed in range(6):
        plan = list(search_plan(task, seed)[0])
        near = [[*plan[:i], moved, *plan[i + 1 :]] for i in range(4) for moved in task.layout.space.neighbours(plan[i])]
        assert followed(task, plan, seed) <= min(followed(task, other, seed) for other in near) + 1e-9


def test_a_plan_that_a_rival_beats_gives_way_to_one_at_least_as_good_as_the_rival():
    task = pool(4, interval={"time": 1}, budget=3, startup=1).with_options(interval=2, horizon=8)
    plans = sorted(itertools.product(task.layout.space.all(), repeat=4), key=lambda plan: followed(task, plan, 0))
    best, middling, worst = (np.array(plans[place]) for place in (0, len(plans) // 2, -1))
    assert at_least(task, 0, best, middling, 1.0) is best
    assert followed(task, at_least(task, 0, worst, middling, 1.0), 0) < followed(task, middling, 0)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_a_plan_does_in_the_environment_what_its_search_expected(seed):
    task = replace(random_network(seed, everything=True), interval=Span("time", 7.0), stated_horizon=Span("time", 45.0))
    plan, amount = search_plan(task, seed, effort=0.02)
    env, base = dg.make_env(task), 0.0
    env.reset(seed=seed)
    for allocation in plan:
        assert allocation in task.layout.space
        info = env.step(allocation)[4]
        base += info["record"].counts.base
    assert info["episode_objective"] * base == pytest.approx(amount) or not base


@pytest.mark.parametrize("task", [marked(task) for task, name in REFERENCES.items() if name == "hindsight"])
def test_hindsight_is_shipped_for_every_evaluation_seed_and_beats_ppo(task):
    scenario = dg.load_scenario(task)
    for each in [scenario.with_options(split=split) for split in SPLITS[1:]] if scenario.windows else [scenario]:
        seeds = seeds_for(each, [], 100) if scenario.windows else SEEDS
        assert {key(each, seed) for seed in seeds} <= store._shipped_plans().keys()
    result = dg.evaluate("ppo", task, seeds=2, split=scenario.windows and "validation", agent_options={"run": 0})
    assert result.reference == "hindsight"
    assert (-1 if scenario.windows else 0) < result.score < 1
