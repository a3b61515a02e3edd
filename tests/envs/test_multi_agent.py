import warnings

import numpy as np
import pytest
from networks import random_network

import desalloc_gym as dg

checks = pytest.importorskip("pettingzoo.test")

CASES = [
    ("ServerPool-v0", {"horizon": 20}),
    ("ServiceChain-v0", {"horizon": 20, "actions": "relative"}),
    ("KanbanLine-v0", {"actions": "shares"}),
    (random_network(2), {}),
]


@pytest.mark.parametrize(("task", "options"), CASES)
def test_it_passes_pettingzoo_s_own_tests(task, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*has no option 'options'")  # which the test gives to see that it may
        checks.parallel_api_test(dg.parallel_env(task, **options), num_cycles=30)
        checks.parallel_seed_test(lambda: dg.parallel_env(task, **options), num_cycles=30)


@pytest.mark.parametrize(("task", "options"), CASES)
def test_the_agents_together_play_the_single_environment_s_episode(task, options):
    team, env = dg.parallel_env(task, **options), dg.make_env(task, **options)
    team.reset(seed=1)
    env.reset(seed=1)
    env.action_space.seed(0)
    names, ended = dg.layout(env).names, False
    while not ended:
        wishes = env.action_space.sample()  # which miss any budget
        seen, rewards, _, truncated, infos = team.step(dict(zip(names, wishes, strict=True)))
        obs, reward, _, ended, info = env.step(wishes)
        assert sum(rewards.values()) == pytest.approx(reward) and set(truncated.values()) == {ended}
        assert [infos[name]["allocation"] for name in names] == info["allocation"].tolist()
        assert (team.state() == obs).all() and all(seen[name] in team.observation_space(name) for name in names)
        assert [seen[name][0] for name in names] == pytest.approx(info["allocation"] / dg.layout(env).space.high)
    assert team.agents == []


def test_a_wrong_use_is_explained():
    team = dg.parallel_env("ServerPool-v0")
    team.reset(seed=0)
    for actions, message in (({"quick": 1}, "slow"), ({"quick": 1, "slow": np.ones(2)}, "one number")):
        with pytest.raises(ValueError, match=message):
            team.step(actions)
    with pytest.raises(ValueError, match="relative"):
        dg.parallel_env("ServerPool-v0", actions="move")
    with pytest.raises(ValueError, match="sample_task"):
        dg.parallel_env("AllocationFamily-v0")
