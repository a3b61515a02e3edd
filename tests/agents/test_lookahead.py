from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from networks import constant, one_station, random_network
from scipy.stats import sem

import desalloc_gym as dg
from desalloc_gym.agents.adaptive.lookahead import Lookahead
from desalloc_gym.agents.adaptive.predictors import Bursts
from desalloc_gym.agents.factories import Named
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.model import Span
from desalloc_gym.sim.futures import Belief, Futures


def test_a_future_goes_on_from_the_queue_and_the_units_on_their_way():
    task = one_station(constant(1), constant(4), slots="unlimited", resource="servers", objective="wait", startup=13.0)
    env = dg.make_env(task, interval=10.5)
    env.reset(seed=0)
    record = env.step([3])[4]["record"]  # 7 jobs wait, the one in service ends at 13, and 2 servers come then
    futures, nothing = Futures(task.layout, 40), np.zeros((40, 1, 1), int)
    belief = Belief(nothing, [np.full(10_000, 4.0)], [np.zeros(1), np.full(1, -1.0)], np.ones(1))
    futures.draw(record, [(13.0, 0, 2)], belief, np.random.default_rng(0))
    waits = futures.costs(np.array([[[3]], [[1]]]))
    assert np.median(waits, axis=1) == pytest.approx([7 * 2.5 + 4 * 4 + 1 * 4, 7 * 2.5 + 6 * 4 + 5 * 4])


def test_the_filter_notices_a_burst_within_a_few_intervals_and_expects_it_to_end():
    rng, bursts = np.random.default_rng(0), Bursts(1)
    for rate in [1.0] * 40 + ([6.0] * 10 + [1.0] * 40) * 6:
        bursts.observe(rng.poisson([rate]), 1.0)
    assert bursts.rates(2000, 1, rng).mean() == pytest.approx(1, abs=0.5)
    for _ in range(3):
        bursts.observe(np.array([6]), 1.0)
    soon, later = bursts.rates(2000, 60, rng).mean(axis=(0, 2))[[0, -1]]
    assert soon > 4.5 > 3.5 > later


@pytest.mark.filterwarnings("error")
@settings(max_examples=30)
@given(st.integers(0, 10**6))
@example(65537)  # services that take no time
def test_it_plans_on_any_network_that_it_accepts(seed):
    task = replace(random_network(seed, everything=True), interval=Span("time", 0.7))
    env, lookahead = dg.make_env(task), Lookahead.suits(task.layout) and Lookahead(task.layout)
    allocation = env.reset(seed=seed)[1]["allocation"]
    for _ in range(8 if lookahead else 0):
        record = env.step(allocation)[4]["record"]
        allocation = lookahead.plan(record, allocation) if lookahead.observe(record) else allocation
        assert allocation in task.layout.space


def test_looking_ahead_pays_where_slots_must_follow_the_queues():
    task = dg.load_scenario("BufferAllocReactive-v0").with_options(horizon=400)
    task = replace(task, layout=replace(task.layout, move_cost=0.0))  # a price hides the gain in noise on short runs
    agents = "adaptive", Named("adaptive", {"without": "lookahead"})
    ahead, blind = ([run_episode(agent, task, seed).objective for seed in range(6)] for agent in agents)
    gains = np.subtract(blind, ahead)
    assert gains.mean() > 2 * sem(gains)
