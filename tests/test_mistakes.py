"""A newcomer's mistakes with the public functions. Each gets a quick message that says what to do."""

import gymnasium as gym
import numpy as np
import pytest

import desalloc_gym as dg

TASK = "BufferAlloc-v0"


def record():
    env = gym.make(TASK)
    env.reset(seed=0)
    return env.step([4, 4, 4, 4])[4]["record"]


MISTAKES = {
    "no option 'action'; did you mean 'actions'": lambda: gym.make(TASK, action="move"),
    "no option 'thread'; did you mean 'threads'": lambda: gym.make_vec(TASK, 2, thread=1),
    "the limit is 100,000 copies": lambda: gym.make_vec(TASK, 10**15),
    "did you mean 'SameStep'": lambda: gym.make_vec(TASK, 2, autoreset_mode="same_step"),
    "one for each copy; got 1.5": lambda: gym.make_vec(TASK, 2).reset(seed=1.5),
    "one for each copy; got '12'": lambda: gym.make_vec(TASK, 2).reset(seed="12"),
    "must be a dict, such as tomllib": lambda: dg.parse_scenario("format = 1"),
    "belongs to another network": lambda: dg.exact(TASK, [4] * 4, regime=dg.load_scenario("LossRing-v0").regimes[0]),
    'start must be "observed" or "empty"': lambda: dg.what_if(record(), [4] * 4, start=np.array([4] * 4)),
    "threads must be a whole number from 1, not 1.5": lambda: dg.what_if(record(), [4] * 4, threads=1.5),
    "a name and then an environment": lambda: dg.make_agent("static", TASK),
    "give a function that makes one": lambda: dg.evaluate(dg.make_agent("static", gym.make(TASK)), TASK),
    "a factory takes an environment": lambda: dg.evaluate(lambda obs, info: [4] * 4, TASK),
    "this one gave .4, 4": lambda: dg.evaluate(lambda env: [4] * 4, TASK),
    "the limit is 100,000 seeds": lambda: dg.evaluate("static", TASK, seeds=range(10**15)),
    "env_options must be a dict": lambda: dg.evaluate("static", TASK, env_options="move"),
    "agent_options must be a dict": lambda: dg.evaluate("static", TASK, agent_options="fast"),
    "the limit is 100,000 runs": lambda: dg.optimize("LossTandem-v0", "functional-form", runs=10**15),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_what_if_takes_allocations_from_a_generator():
    rows = [[4, 4, 4, 4], [13, 1, 1, 1]]
    assert dg.what_if(record(), iter(rows)).tolist() == dg.what_if(record(), rows).tolist()


def test_options_for_reset_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="has no option 'allocation'"):
        gym.make(TASK).reset(options={"allocation": [13, 1, 1, 1]})
