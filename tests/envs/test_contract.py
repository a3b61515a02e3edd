"""What Gymnasium, Stable-Baselines3 and their users expect of an environment."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from networks import constant, exponential, one_station, random_network

import desalloc_gym as dg
from desalloc_gym.envs.actions import FORMS
from desalloc_gym.registry import TASKS, suite
from support import EVERY_TASK


def episode(env, seed, steps=10**9):
    results, truncated = [env.reset(seed=seed)], False
    env.action_space.seed(0)
    while not truncated and len(results) <= steps:
        results.append(env.step(env.action_space.sample()))
        truncated = results[-1][3]
    return results


@pytest.mark.parametrize("actions", FORMS)
@pytest.mark.parametrize("task", [*EVERY_TASK, "Allocation-v0"])
def test_every_id_passes_both_checkers_with_no_warning(task, actions):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    options = {} if task in TASKS else {"scenario": TASKS["KanbanLine-v0"], "observe": "what-if"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(task, actions=actions, **options).unwrapped)
        check_for_sb3(gym.make(task, actions=actions, **options))


@pytest.mark.parametrize("task", EVERY_TASK)
def test_one_seed_gives_one_episode_and_another_seed_another(task):
    first, again, other = (episode(gym.make(task, lead_in=False), seed, 3) for seed in (5, 5, 6))
    assert data_equivalence(first, again, exact=True)
    assert first[-1][4]["record"] != other[-1][4]["record"]


def test_unseeded_episodes_differ_follow_from_the_first_seed_and_avoid_the_evaluation_seeds():
    from desalloc_gym.envs.episodes import unseeded

    env = gym.make("BufferAlloc-v0")
    runs = [[episode(env, seed, 1)[1][4]["record"] for seed in (3, None, None)] for _ in range(2)]
    assert runs[0] == runs[1]
    assert len(set(runs[0])) == 3
    assert min(unseeded(np.random.default_rng(seed)) for seed in range(100)) > 10**18


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("record", [True, False])
@pytest.mark.parametrize("task", [*suite("headline"), random_network(11, everything=True)])
def test_a_copy_made_in_mid_episode_goes_on_identically(task, record, clone):
    env = dg.make_env(task, record=record, actions="move")
    episode(env, 1, 2)
    twin = clone(env)
    for action in (1, 2):
        assert data_equivalence(env.step(action), twin.step(action), exact=True)
        assert (env.unwrapped.action_masks() == twin.unwrapped.action_masks()).all()


def test_the_horizon_truncates_and_a_last_interval_may_be_short():
    env = gym.make("BufferAlloc-v0", horizon=600)
    steps = episode(env, 0)[1:]
    assert [(step[2], step[3], step[4]["time"]) for step in steps] == [
        (False, False, 250),
        (False, False, 500),
        (False, True, 600),
    ]
    with pytest.raises(gym.error.ResetNeeded):
        env.step([4, 4, 4, 4])


def test_rounding_adds_no_sliver_of_an_interval():
    assert len(episode(gym.make("BufferAlloc-v0", interval=0.3, horizon=0.9), 0)) == 4


def test_another_horizon_does_not_move_the_changes():
    steps = episode(gym.make("BufferAlloc-v0", interval=25_000, horizon=75_000, record=False), 0)[1:]
    assert [step[4]["arrivals"].argmax() for step in steps] == [0, 0, 1]


def test_what_a_step_returned_is_never_changed_by_a_later_one():
    env = gym.make("KanbanLine-v0", actions="move", observe="what-if")
    kept = episode(env, 0, 2)
    before = pickle.dumps([(result[0], {k: v for k, v in result[-1].items() if k != "record"}) for result in kept])
    record = pickle.loads(pickle.dumps(kept[-1][4]["record"]))
    episode(env, 1, 3)
    assert before == pickle.dumps(
        [(result[0], {k: v for k, v in result[-1].items() if k != "record"}) for result in kept]
    )
    assert kept[-1][4]["record"] == record


@pytest.mark.parametrize("task", suite("headline"))
def test_each_key_of_info_has_one_type_from_reset_on_and_is_never_nan(task):
    infos = [result[-1] for result in episode(gym.make(task, actions="move"), 0, 3)]
    assert (
        len({tuple((key, type(value), getattr(value, "dtype", None)) for key, value in info.items()) for info in infos})
        == 1
    )
    assert all(np.isfinite(info[key]).all() for info in infos for key in info if key not in ("record", "reason"))


def test_observations_stay_within_bounds_under_overload_and_after_a_shrink():
    for resource in ("slots", "servers"):
        env = dg.make_env(one_station(exponential(1e3), constant(50), 2, 2, resource=resource), observe="what-if")
        env.reset(seed=0)
        for units in (100, 1, 0, 100):
            assert env.step([units])[0] in env.observation_space


def test_observations_mean_what_their_names_say():
    env = dg.make_env(one_station(constant(1), constant(4), slots=1, maximum=4), interval=20)
    env.reset(seed=0)
    env.step([1])
    features = dict(zip(dg.layout(env).observations, env.step([1])[0].tolist(), strict=True))
    assert features == {
        "a.units": 0.25,
        "a.arrivals": 0.5,
        "a.losses": 0.75,
        "a.serving": 1,
        "a.waiting": 1,
        "a.blocked": 0,
    }


def test_what_if_observations_point_to_the_hot_spot():
    env = gym.make("BufferAlloc-v0", observe="what-if", interval=5_000, record=False)
    env.reset(seed=0)
    obs, _, _, _, info = env.step([4, 4, 4, 4])
    features = dict(zip(dg.layout(env).observations, obs, strict=True))
    assert features["q1.loss"] > features["q1.gain"] > 0.3 > features["q2.loss"] >= 0
    assert "record" not in info


@pytest.mark.parametrize(
    ("task", "options"),
    [
        *((task, {}) for task in suite("headline")),
        ("BufferAlloc-v0", {"objective": "loss-sum"}),
        ("KanbanLine-v0", {"interval": {"time": 900}}),
        ("KanbanLine-v0", {"horizon": {"events": 20_000}}),
        ("OverflowNetwork-v0", {"horizon": {"departures": 2_000}}),
    ],
)
def test_the_sum_of_rewards_ranks_episodes_as_the_objective_does(task, options):
    env = gym.make(task, record=False, **options)
    layout, rng, outcomes = dg.layout(env), np.random.default_rng(0), []
    for _ in range(5):
        env.reset(seed=0)
        total, truncated, allocation = 0.0, False, layout.space.sample(rng)
        while not truncated:
            _, reward, _, truncated, info = env.step(allocation)
            total += reward
        outcomes.append((total, layout.objective.sign * info["episode_objective"]))
        assert info["episode_objective"] == pytest.approx(dg.simulate(env.unwrapped.scenario, allocation).objective)
    assert sorted(outcomes) == sorted(outcomes, key=lambda outcome: outcome[1])


def test_the_record_is_immutable_and_holds_no_future():
    record = episode(gym.make("LossNetwork-v0"), 0, 2)[-1][4]["record"]
    assert copy.deepcopy(record) is record
    with pytest.raises(AttributeError):
        record.end = 0
    with pytest.raises(ValueError, match="read-only"):
        record.services["duration"] = 0
    ends = record.services["start"] + record.services["duration"]
    assert np.isnan(ends).any()
    assert np.nanmax(ends) <= record.end
    assert record.arrivals["time"].max() <= record.end
    stored = pickle.dumps(record)
    assert not any(word in stored for word in (b"Regime", b"Exponential", b"Schedule"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"actions": "moves"}, "actions must be one of"),
        ({"observe": "whatif"}, "observe must be one of"),
        ({"objective": "los"}, "did you mean 'loss'"),
        ({"objective": "profit"}, "a class with a reward"),
        ({"interval": 0}, "interval: time must be a positive"),
        ({"horizon": {"event": 5}}, "did you mean 'events'"),
        ({"interval": {"events": 1.5}}, "whole number"),
        ({"interval": 1e9, "horizon": 1e9}, "limit of 50,000,000"),
    ],
)
def test_a_bad_option_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make("BufferAlloc-v0", **options)
