"""The native vector environment, against Gymnasium's own over single environments."""

import copy
import pickle

import dated_logs
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.vector import AutoresetMode
from hypothesis import example, given, settings, strategies as st
from networks import random_network

import desalloc_gym as dg
from desalloc_gym.envs.vector import AllocationVectorEnv
from support import EVERY_TASK


def assert_same(ours, reference):
    if isinstance(ours, dict):
        assert ours.keys() == reference.keys()
        for key in ours:
            assert_same(ours[key], reference[key])
    elif isinstance(ours, tuple) or getattr(ours, "dtype", None) == np.dtype(object):
        for a, b in zip(ours, reference, strict=True):
            assert_same(a, b)
    else:
        assert np.array_equal(ours, reference)
        assert getattr(ours, "dtype", None) == getattr(reference, "dtype", None)


def assert_agree(task, steps, copies=3, mode=AutoresetMode.NEXT_STEP, threads=2, **options):
    ours = gym.make_vec(task, copies, autoreset_mode=mode, threads=threads, **options)
    options = {"record": False} | options
    reference = gym.make_vec(task, copies, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **options)
    assert isinstance(ours, AllocationVectorEnv)
    assert (ours.action_space, ours.observation_space) == (reference.action_space, reference.observation_space)
    assert_same(ours.reset(seed=4), reference.reset(seed=4))
    ours.action_space.seed(0)
    ended = 0
    for _ in range(steps):
        actions = ours.action_space.sample()
        result = ours.step(actions)
        assert_same(result, reference.step(actions))
        ended += result[3].sum()
        if mode is AutoresetMode.DISABLED and result[3].any():
            assert_same(*(env.reset(options={"reset_mask": result[3].copy()}) for env in (ours, reference)))
    assert ended > 0


@pytest.mark.parametrize("task", EVERY_TASK)
def test_copy_i_equals_a_single_environment_seeded_with_s_plus_i(task):
    assert_agree(task, 7, max_episode_steps=3)


@pytest.mark.parametrize("shape", dated_logs.SHAPES)
@pytest.mark.parametrize("split", ["train", "test"])
def test_each_copy_has_its_own_window_of_a_log(tmp_path, shape, split):
    options = {"split": split, "observe": "state", "record": split == "test"}
    assert_agree("Allocation-v0", 40, scenario=dated_logs.write(tmp_path, shape), **options)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("actions", ["allocation", "move", "shares"])
def test_copies_that_end_at_different_steps_follow_each_autoreset_mode(mode, actions):
    options = {"interval": {"events": 40}, "horizon": 50, "record": True, "observe": "what-if"}
    assert_agree("BufferAlloc-v0", 12, 5, mode, actions=actions, **options)


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_the_number_of_threads_changes_nothing(threads):
    assert_agree("BufferAlloc-v0", 6, 40, threads=threads, interval=20_000, horizon=80_000)


def assert_copies_equal_singles(task, copies, threads, steps, **options):
    """Bit for bit, in the first copy, the last and one between, through the ends of episodes. Gives the infos."""
    envs, infos = gym.make_vec("Allocation-v0", copies, scenario=task, threads=threads, **options), []
    singles = {i: dg.make_env(task, record=False, **options) for i in (0, copies // 3, copies - 1)}
    envs.action_space.seed(copies)
    shown, ended = envs.reset(seed=9), dict.fromkeys(singles, False)
    for i, env in singles.items():
        np.testing.assert_equal(env.reset(seed=9 + i)[0], shown[0][i])
    for _ in range(steps):
        actions = envs.action_space.sample()
        observations, rewards, _, truncated, info = envs.step(actions)
        infos.append(info)
        for i, env in singles.items():
            obs, *outcome, own = env.reset() if ended[i] else env.step(actions[i])
            reward, _, ended[i] = outcome or (0.0, False, False)
            expected = observations[i], rewards[i], truncated[i], {key: info[key][i] for key in own}
            np.testing.assert_equal((obs, reward, ended[i], own), expected)
    return infos


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), copies=st.integers(1, 256), threads=st.integers(1, 4))
@example(seed=1, copies=1, threads=2)
@example(seed=2, copies=256, threads=3)
def test_a_copy_equals_the_single_environment_however_many_there_are(seed, copies, threads):
    assert_copies_equal_singles(random_network(seed, everything=seed % 2 == 0), copies, threads, 8, max_episode_steps=5)


@pytest.fixture(scope="module")
def backlog(tmp_path_factory):
    """Ten teams with patient queues. One of them submits 1,200 long jobs at once each midnight."""
    folder, rng = tmp_path_factory.mktemp("backlog"), np.random.default_rng(0)
    times = np.concatenate([np.repeat(np.arange(16) * dated_logs.DAY + 5, 1200), rng.integers(1, 16 * 86_400, 900)])
    teams = np.concatenate([np.zeros(16 * 1200, int), rng.integers(10, size=900)])
    rows = pd.DataFrame({"time": times, "where": [f"t{team}" for team in teams]})
    rows = rows.assign(duration=rng.integers(60, 400, len(rows))).sort_values("time")
    head = dated_logs.SHAPES["desks"].split("[stations]")[0].replace("8", "30").replace("loss", "wait")
    stations = "".join(f'[stations.t{team}]\nservers = 3\nslots = "unlimited"\n' for team in range(10))
    path = dated_logs.write(folder, rows=rows)
    path.write_text(f"format = 1\n{head}{stations}{dated_logs.WINDOWS}")
    return dg.load_scenario(path)


@pytest.mark.parametrize("copies", [1, 7, 256])
def test_a_long_backlog_cuts_no_copy_short(backlog, copies):
    infos = assert_copies_equal_singles(backlog, copies, 2, 14, observe="state")
    assert max(info["arrivals"].max() for info in infos) > 2_000_000 / (256 * 10)
    assert not any(info["reason"].any() for info in infos)


def test_an_unstable_copy_ends_where_the_single_environment_does(backlog, monkeypatch):
    monkeypatch.setattr("desalloc_gym.util.limits.WAITING_JOBS", 9000)
    infos = assert_copies_equal_singles(backlog, 40, 2, 14, lead_in=False)
    assert any("limit of 900 jobs" in info["reason"][0] for info in infos)
    with pytest.raises(ValueError, match=r"does not last through the lead-in.*limit of 900 jobs"):
        gym.make_vec("Allocation-v0", 8, scenario=backlog).reset(seed=0)


def test_copies_that_would_fill_the_memory_are_refused(backlog, monkeypatch):
    monkeypatch.setattr("desalloc_gym.util.limits.JOB_PLACES", 2**14)
    with pytest.raises(ValueError, match="use fewer copies"):
        gym.make_vec("Allocation-v0", 32, scenario=backlog).reset(seed=0)


@pytest.mark.parametrize("seed", range(6))
def test_copies_of_a_random_network_equal_single_environments(seed):
    assert_agree(
        "Allocation-v0", 12, scenario=random_network(seed, everything=True), record=seed % 2 == 0, max_episode_steps=5
    )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_made_in_mid_episode_goes_on_identically_into_the_next(clone):
    envs = gym.make_vec("BufferAlloc-v0", 4, actions="move", horizon=750, threads=2)
    envs.reset(seed=0)
    envs.step([1, 2, 3, 0])
    twin = clone(envs)
    for move in range(5):
        assert_same(envs.step([move] * 4), twin.step([move] * 4))
        assert_same(envs.action_masks(), twin.action_masks())


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_what_a_step_returned_is_never_changed_by_a_later_one(mode):
    envs = gym.make_vec("BufferAlloc-v0", 2, actions="move", horizon=500, record=True, autoreset_mode=mode)
    results = [envs.reset(seed=0)]
    snapshots = [copy.deepcopy(results[0])]
    for move in range(5):
        results.append(envs.step([move, move + 1]))
        snapshots.append(copy.deepcopy(results[-1]))
    assert_same(tuple(results), tuple(snapshots))


def test_one_bad_action_changes_no_copy():
    envs = gym.make_vec("BufferAlloc-v0", 2)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="99"):
        envs.step([[4, 4, 4, 4], [99, 0, 0, 0]])
    assert envs.step([[4] * 4] * 2)[4]["time"].tolist() == [250, 250]
    assert dg.layout(envs).names == ("q1", "q2", "q3", "q4")


def test_gymnasiums_vector_wrappers_work():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec("BufferAlloc-v0", 2, horizon=500))
    envs = gym.wrappers.vector.NormalizeObservation(envs)
    envs.reset(seed=0)
    (_, first, *_), (_, second, _, _, infos) = (envs.step([[4] * 4] * 2) for _ in range(2))
    assert infos["episode"]["r"] == pytest.approx(first + second)
    listed = gym.wrappers.vector.DictInfoToList(envs.unwrapped)  # in Gymnasium 1.1 it cannot list those statistics
    listed.reset(seed=0)
    assert [info["time"] for info in listed.step([[4] * 4] * 2)[4]] == [250, 250]
