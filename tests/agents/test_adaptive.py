import numpy as np
import pytest
from networks import exponential, one_station

import desalloc_gym as dg
from desalloc_gym.agents.adaptive.planners import QueuePlanner
from desalloc_gym.agents.factories import Named
from desalloc_gym.agents.tuned import best_settings
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.registry import FAMILIES, suite
from support import run_adaptive


def test_it_holds_the_optimum_and_follows_each_change_one_interval_late():
    agent, allocations = run_adaptive("BufferAlloc-v0")
    assert [np.argmax(allocations[step]) for step in (200, 201, 400, 401, 601)] == [0, 1, 1, 2, 3]
    assert sum(max(allocation) == 13 for allocation in allocations) > 700
    assert (agent.regimes.tracker.changes, agent.regimes.tracker.start) == (3, 600)


def test_only_an_ingredient_that_it_has_can_be_left_out():
    with pytest.raises(ValueError, match="without must be one of blending"):
        dg.make_agent("adaptive", dg.make_env("BufferAlloc-v0"), without="recognition")


def test_it_finds_the_length_of_the_day():
    assert run_adaptive("LossNetworkDaily-v0", steps=100)[0].regimes.seasons.period() == 48


def test_it_moves_less_when_moves_cost():
    careful, careless = (
        dg.evaluate(
            "adaptive", "BufferAllocCostly-v0", seeds=[0], agent_options=options, env_options={"horizon": 12_000}
        )
        for options in ({}, {"without": "caution"})
    )
    assert careful.episodes[0].moves < careless.episodes[0].moves
    assert careful.objective < careless.objective


def test_its_formula_for_queues_is_mmck():
    layout = one_station(exponential(50), exponential(10), servers=4).layout
    loss = QueuePlanner(layout, np.random.default_rng(0))._loss
    assert loss(np.array([5.0]), np.array([[2.0]]))[0, 0] == pytest.approx(0.293543, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_beats_the_start_on_a_generated_task(family):
    task = dg.sample_task(family, 100)
    task = task.with_options(horizon=30 * task.interval.amount)
    gains = [
        run_episode(Named("adaptive"), task, seed).objective - dg.simulate(task, seed=seed).objective
        for seed in range(4)
    ]
    assert task.layout.objective.sign * np.mean(gains) > 0


def test_tuned_settings_apply_to_their_task_alone_and_yield_to_the_users():
    assert not any(best_settings("adaptive", dg.load_scenario(task)) for task in suite("challenge"))
    tuned = best_settings("twa-descent", dg.load_scenario("BufferAllocLarge-v0"))["moves"]
    assert dg.make_agent("twa-descent", dg.make_env("BufferAllocLarge-v0")).moves == tuned > 1
    assert dg.make_agent("twa-descent", dg.make_env("BufferAllocLarge-v0"), moves=3).moves == 3
    assert dg.make_agent("twa-descent", dg.make_env("BufferAllocLarge-v0", objective="loss-sum")).moves == 1
