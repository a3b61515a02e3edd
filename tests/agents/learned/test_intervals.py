"""A policy on other intervals than those of its training."""

import numpy as np
import pytest
from networks import constant, one_station

import desalloc_gym as dg
from desalloc_gym.agents.learned.policy import Policy, shape_of
from desalloc_gym.envs.observations import observation_names


def task(interval):
    """12 jobs in each unit of time, and one server that never finishes."""
    spans = {"interval": {"time": interval}, "horizon": {"time": 100}}
    return one_station(constant(1 / 12), constant(1000), slots=0, maximum=1000, **spans)


def reader(feature, average=0):
    """A policy for intervals of 2, which asks for 100 slots for each unit of one feature, or of its average."""
    names = observation_names(task(2).layout, "state")
    weight = np.zeros((1, 2 * len(names)), np.float32)
    weight[0, average * len(names) + names.index(feature)] = 1
    about = {"actions": "shares", "observe": "state", "memory": [4], "shared": False, "head": "linear", "step": 100}
    about |= {"reach": 9, "carry": 0, "shape": shape_of(task(2).layout), "interval": {"time": 2}}
    return Policy(about, {"mean": np.zeros(1), "deviation": np.ones(1), "weight0": weight, "bias0": np.zeros(1)})


def slots_at_eight(policy, interval):
    env = dg.make_env(task(interval), observe="state")
    agent, (obs, info) = policy(env), env.reset(seed=0)
    while info["time"] < 8:
        agent.act(obs, info)
        obs, *_, info = env.step([0])
    return agent.act(obs, info)[0]


@pytest.mark.parametrize("interval", [0.5, 2, 8])
def test_it_sees_arrivals_and_ages_by_its_own_interval(interval):
    assert slots_at_eight(reader("a.arrivals"), interval) == pytest.approx(25 * np.log1p(24), abs=2)
    if interval >= 2:  # shorter ones are averaged over one of its own
        assert slots_at_eight(reader("a.age"), interval) == pytest.approx(25 * np.log1p(4), abs=2)


def test_its_memory_reaches_as_far_back_in_time():
    """Its span is 8, so until then the average is the plain mean."""
    ages = np.arange(0.5, 8.1, 0.5) / 2
    assert slots_at_eight(reader("a.age", average=1), 0.5) == pytest.approx(25 * np.log1p(ages).mean(), abs=2)


def test_in_live_it_goes_by_the_time_between_the_calls():
    live = dg.Live(reader("a.arrivals"), task(2))
    slots = live.update([{"arrival": time} for time in np.linspace(0.01, 0.5, 6)], now=0.5)
    assert slots["a"] == pytest.approx(25 * np.log1p(24), abs=1)


@pytest.mark.parametrize("interval", [0.25, 10])
def test_it_declines_intervals_that_are_far_from_its_own(interval):
    for run in (dg.Live, dg.evaluate):
        with pytest.raises(dg.NotApplicable, match="trained on intervals of 2 time units"):
            run(reader("a.age"), task(interval))
