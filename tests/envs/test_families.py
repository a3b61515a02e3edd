import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import desalloc_gym as dg
from desalloc_gym.registry import FAMILIES, TRANSFER

ID = "AllocationFamily-v0"


def test_the_transfer_suites_files_are_what_the_sampler_draws(monkeypatch):
    """The files never change, so this holds the sampler to them under whatever NumPy runs the test."""
    monkeypatch.delattr(np.random, "default_rng")
    assert len(TRANSFER) == 30
    for task, arguments in TRANSFER.items():
        assert dg.sample_task(*arguments) == dg.load_scenario(task)


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_are_valid_all_differ_and_start_from_an_even_split(family, caplog):
    tasks = {split: [dg.sample_task(family, seed, split) for seed in range(40)] for split in ("train", "test")}
    tasks["large"] = [dg.sample_task(family, seed, "large") for seed in range(10)]
    everything = [task for split in tasks.values() for task in split]
    assert len({task.fingerprint for task in everything}) == len(everything) and not caplog.text
    assert all(np.ptp(task.layout.start) == 0 and len(task.regimes) > 2 for task in everything)
    sizes = {split: np.array([len(task.layout.stations) for task in own]) for split, own in tasks.items()}
    error = np.sqrt((sizes["train"].var() + sizes["test"].var()) / 40)
    assert abs(sizes["train"].mean() - sizes["test"].mean()) < 4 * error
    assert sizes["train"].max() <= 10 and sizes["large"].max() <= 100
    assert 3 * sizes["train"].min() <= sizes["large"].min() and sizes["large"].mean() > 3 * sizes["train"].mean()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [(("lines", 0), "did you mean"), (("line", -1), "seed"), (("line", 1.5), "seed"), (("line", 0, "val"), "split")],
)
def test_a_wrong_family_seed_or_split_is_refused(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        dg.sample_task(*arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"actions": "allocation", "observe": "what-if"}, {"actions": "shares"}])
def test_it_passes_gymnasiums_checker(options):
    check_env(gym.make(ID, **options).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("seed", range(5))
def test_an_episode_is_that_of_the_drawn_task_and_padding_is_ignored(seed):
    env, rng = gym.make(ID, split="test", size=12), np.random.default_rng(0)
    task = dg.sample_task(FAMILIES[seed], seed, "test")
    plain = dg.wrappers.PerStation(dg.make_env(task, actions="relative", observe="state"), size=12)
    obs, _ = env.reset(seed=seed)
    assert data_equivalence(obs, plain.reset(seed=seed)[0]) and obs["mask"].sum() == len(task.layout.stations)
    controlled = obs["controlled"] == 1
    for action in rng.uniform(-1, 1, (5, 12)):
        obs, reward, *_, info = env.step(np.where(controlled, action, np.nan))
        expected, paid, *_, told = plain.step(action[controlled])
        assert data_equivalence(obs, expected) and reward == paid
        assert info["allocation"][controlled].tolist() == told["allocation"].tolist()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_copies_of_different_shapes_step_together_and_each_goes_on_to_a_new_network(mode):
    envs, single = gym.make_vec(ID, 5, autoreset_mode=mode), gym.make(ID, record=False)
    obs, _ = envs.reset(seed=0)
    single.reset(seed=3)
    first = envs.unwrapped.scenarios
    assert len(set(obs["mask"].sum(axis=1))) > 1
    for step in range(121):
        obs, rewards, *_ = envs.step(np.full((5, 10), 0.3, np.float32))
        if step < 3:
            assert rewards[3] == single.step(np.full(10, 0.3, np.float32))[1]
    assert obs in envs.observation_space and not set(first) & set(envs.unwrapped.scenarios)


@pytest.mark.parametrize(("mode", "actions"), [("NextStep", "relative"), ("SameStep", "allocation")])
def test_the_vector_environment_gives_what_single_ones_do(mode, actions):
    ours = gym.make_vec(ID, 5, autoreset_mode=mode, actions=actions)
    singles = gym.make_vec(ID, 5, "sync", {"autoreset_mode": mode}, actions=actions, record=False)
    assert (ours.action_space, ours.observation_space) == (singles.action_space, singles.observation_space)
    assert data_equivalence(ours.reset(seed=5)[0], singles.reset(seed=5)[0], exact=True)
    ours.action_space.seed(0)
    for _ in range(124):
        action = ours.action_space.sample()
        (*got, info), (*expected, told) = ours.step(action), singles.step(action)
        assert data_equivalence(got, expected, exact=True) and info.keys() == told.keys()
        assert all(np.array_equal(info[key], told[key]) for key in info if not key.startswith("final"))
        assert data_equivalence(list(info.get("final_obs", ())), list(told.get("final_obs", ())), exact=True)


def test_a_controller_runs_on_the_network_that_was_drawn():
    def allocations(env):
        obs, info = env.reset(seed=2)
        agent = dg.make_agent("twa-descent", env)
        for _ in range(8):
            obs, *_, info = env.step(agent.act(obs, info))
            yield tuple(info["allocation"][: len(dg.layout(env).space)])

    drawn = list(allocations(gym.make(ID, family="buffer", actions="allocation")))
    assert drawn == list(allocations(dg.make_env(dg.sample_task("buffer", 2)))) and len(set(drawn)) > 1


def test_it_takes_a_task_that_fits_and_refuses_what_it_cannot_run():
    env = gym.make(ID)
    assert env.reset(seed=0, options={"scenario": "KanbanLine-v0"})[0]["controlled"].tolist()[:7] == [0, *[1] * 5, 0]
    with pytest.raises(ValueError, match="size=64"):
        env.reset(options={"scenario": "BufferAllocLarge-v0"})
    with pytest.raises(ValueError, match="expected shape"):
        env.step(np.zeros(3))
    for options in ({"family": "queue"}, {"family": []}, {"split": "all"}, {"size": 4}, {"actions": "move"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            gym.make(ID, **options)
    with pytest.raises(ValueError, match="sample_task"):
        dg.evaluate("static", ID)
