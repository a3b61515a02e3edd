"""What holds for each controller that accepts every network."""

import pytest
from hypothesis import given, settings, strategies as st
from networks import random_network

import desalloc_gym as dg

STEPS = {"adaptive": 2, "generalist": 4, "proportional": 5, "square-root": 5, "hpa": 5, "kpa": 5}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", STEPS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_its_own_choices_are_feasible_and_a_reset_forgets_the_last_episode(name, seed):
    env = dg.make_env(random_network(seed, everything=True))
    agent, episodes = dg.make_agent(name, env), []
    for _ in range(2):
        info, choices, ended = env.reset(seed=seed)[1], [], False
        agent.reset(seed=seed)
        while len(choices) < STEPS[name] and not ended:
            choices.append(agent.choose(info["allocation"], info).tolist())  # before an environment could mend it
            assert choices[-1] in dg.layout(env).space
            *_, ended, info = env.step(choices[-1])
        episodes.append(choices)
    assert episodes[0] == episodes[1]
