"""A record that is made when it is read is the one that would have been made at once."""

import copy
import dataclasses
import pickle

import gymnasium as gym
import pytest

import desalloc_gym as dg
from desalloc_gym.envs import history

TASKS = ["BufferAlloc-v0", "KanbanLine-v0", "LossNetwork-v0", "OverflowNetwork-v0"]


def actions_for(env, count):
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(count)]


def made_at_once(task, actions, seed=3):
    envs = gym.make_vec(task, 1, record=True)
    envs.reset(seed=seed)
    return [envs.step([action])[4]["record"][0] for action in actions]


def assert_same(records, expected):
    assert records == expected
    assert [r.counts.tallies.tolist() for r in records] == [r.counts.tallies.tolist() for r in expected]


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("first_read", [0, 4, None])
def test_records_are_the_same_whenever_they_are_first_read(task, first_read):
    env = gym.make(task)
    actions, records = actions_for(env, 8), []
    env.reset(seed=3)
    for step, action in enumerate(actions):
        records.append(env.step(action)[4]["record"])
        if step == first_read:
            assert not records[step // 2].empty
    env.reset(seed=4)
    later = env.step(actions[0])[4]["record"]
    assert_same(records[::-1], made_at_once(task, actions)[::-1])
    assert_same([later], made_at_once(task, actions[:1], seed=4))


@pytest.mark.parametrize("use", [copy.copy, dataclasses.replace, lambda record: pickle.loads(pickle.dumps(record))])
def test_an_unread_record_is_a_whole_one(use):
    env = gym.make("BufferAlloc-v0")
    actions = actions_for(env, 1)
    env.reset(seed=3)
    record = env.step(actions[0])[4]["record"]
    assert type(record) is dg.Record and not hasattr(record, "rates")
    assert_same([use(record)], made_at_once("BufferAlloc-v0", actions))
    assert not record.arrivals.flags.writeable


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_of_an_environment_goes_its_own_way(duplicate):
    env = gym.make("BufferAlloc-v0")
    first, second, third = actions_for(env, 3)
    env.reset(seed=3)
    shared = env.step(first)[4]["record"]
    other = duplicate(env)
    ours, theirs = env.step(second)[4]["record"], other.step(third)[4]["record"]
    assert_same([theirs], made_at_once("BufferAlloc-v0", [first, third])[1:])
    assert_same([shared, ours], made_at_once("BufferAlloc-v0", [first, second]))


def test_a_very_long_episode_stops_keeping_its_actions(monkeypatch):
    monkeypatch.setattr(history, "LONGEST", 3)
    env = gym.make("BufferAlloc-v0")
    actions = actions_for(env, 6)
    env.reset(seed=3)
    records = [env.step(action)[4]["record"] for action in actions]
    assert env.unwrapped._episodes.recording
    assert_same(records, made_at_once("BufferAlloc-v0", actions))
