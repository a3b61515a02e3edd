"""The environments do as Gymnasium's and Stable-Baselines3's own do."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import FrameStackObservation, RescaleObservation, TimeAwareObservation
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import desalloc_gym as dg
from desalloc_gym.registry import TASKS

TASK = "BufferAlloc-v0"


@pytest.mark.parametrize(("options", "steps"), [({}, 800), ({"interval": 50, "horizon": 50_025}, 1001)])
def test_the_spec_has_the_number_of_steps_and_cuts_nothing_short(options, steps):
    env = TimeAwareObservation(gym.make(TASK, record=False, **options), normalize_time=True)
    env.reset(seed=0)
    ends = [env.step([4] * 4)[::3] for _ in range(steps)]
    assert [ended for _, ended in ends] == [False] * (steps - 1) + [True]
    assert ends[-1][0][-1] == 1 and env.unwrapped.reached_horizon


@pytest.mark.parametrize(
    "form", [lambda path: path, dg.load_scenario, lambda p: dg.load_scenario(p).held(1).with_options(interval=9)]
)
def test_a_spec_makes_the_same_environment_after_json(form):
    env = dg.make_env(form(TASKS[TASK]))
    for spec in (env.spec, EnvSpec.from_json(env.spec.to_json())):
        assert gym.make(spec).unwrapped.scenario == env.unwrapped.scenario


def test_the_scenario_cannot_be_assigned():
    for env in (gym.make(TASK), gym.make_vec(TASK, 2)):
        with pytest.raises(AttributeError):
            env.unwrapped.scenario = dg.load_scenario("KanbanLine-v0")


def test_a_vector_environment_heeds_its_generator_and_warns_of_options():
    arrivals = []
    for _ in range(2):
        envs = gym.make_vec(TASK, 2)
        envs.np_random = np.random.default_rng(5)
        with pytest.warns(UserWarning, match="ignores"):
            envs.reset(options={"speed": 2})
        arrivals.append(envs.step(np.full((2, 4), 4))[4]["arrivals"].tolist())
    assert arrivals[0] == arrivals[1] and arrivals[0][0] != arrivals[0][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"split": "test"}, "cannot change split"), ({"senario": TASK}, "did you mean"), ({"seed": 1}, "seed=")],
)
def test_a_reset_refuses_an_option_that_it_would_have_to_ignore(options, message):
    for env in (gym.make(TASK), gym.make_vec(TASK, 2), gym.make("AllocationFamily-v0")):
        with pytest.raises(ValueError, match=message):
            env.reset(options=options)


@pytest.mark.parametrize("task", [TASK, "AllocationFamily-v0"])
def test_a_vector_environment_takes_the_arguments_that_gymnasiums_own_take(task):
    envs = gym.make_vec(task, 2, max_episode_steps=-1, disable_env_checker=True)
    envs.reset(seed=0)
    assert not envs.step(envs.action_space.sample())[3].any()


def test_a_vector_environments_spec_makes_it_again_after_json():
    task, mode = dg.load_scenario(TASK).held(1), gym.vector.AutoresetMode.SAME_STEP
    spec = gym.make_vec("Allocation-v0", 3, scenario=task, autoreset_mode=mode).spec
    again = gym.make_vec(EnvSpec.from_json(spec.to_json()))
    assert (again.scenarios, again.autoreset_mode) == ((task,) * 3, mode)


def test_call_gives_what_gymnasiums_own_vector_environment_does():
    both = [gym.make_vec(TASK, 2, mode, actions="move", render_mode="ansi") for mode in (None, "sync")]
    for envs in both:
        envs.reset(seed=0)
        envs.step(np.array([1, 5]))
    for name in ("allocation", "action_masks", "episode_objective", "reached_horizon", "render", "scenario"):
        np.testing.assert_equal(both[0].call(name), both[1].call(name))


def test_sb3s_options_hold_for_each_copy_from_the_next_reset():
    ours, theirs = dg.make_sb3_env(TASK, 2), DummyVecEnv([lambda: gym.make(TASK)] * 2)
    shown = []
    for env in (ours, theirs):
        env.seed(0)
        env.set_options([{}, {"scenario": "BufferAllocHidden-v0"}])
        env.reset()
        shown.append(env.step(np.full((2, 4), 4))[:2])
        env.reset()
    np.testing.assert_equal(*shown)
    assert ours.env_method("get_wrapper_attr", "scenario") == theirs.env_method("get_wrapper_attr", "scenario")
    assert len(set(ours.get_attr("scenario"))) == 2
    assert gym.make(ours.get_attr("spec")[0]).spec.id == theirs.get_attr("spec")[0].id


def test_an_sb3_environment_takes_gymnasiums_vector_wrappers_and_monitors_the_rewards_inside_them():
    vector = gym.wrappers.vector
    wrappers = [
        partial(vector.TransformReward, func=np.negative),
        partial(vector.RecordEpisodeStatistics, stats_key="s"),
    ]
    env = dg.make_sb3_env(TASK, 2, seed=0, horizon=500, wrappers=wrappers)
    env.reset()
    (_, first, _, early), (_, second, _, infos) = (env.step(np.full((2, 4), 4)) for _ in range(2))
    assert "s" not in early[1] and env.get_attr("episode_count") == [2, 2]
    assert -infos[1]["episode"]["r"] == infos[1]["s"]["r"] == pytest.approx(first[1] + second[1]) != 0
    with pytest.raises(ValueError, match=r"gymnasium\.wrappers\.vector"):
        dg.make_sb3_env(TASK, wrappers=[gym.wrappers.RecordEpisodeStatistics])


def test_an_sb3_environment_can_draw_its_networks_from_a_family():
    ours = dg.make_sb3_env("AllocationFamily-v0", 2, seed=3)
    theirs = DummyVecEnv([lambda: gym.make("AllocationFamily-v0")] * 2)
    theirs.seed(3)
    np.testing.assert_equal(ours.reset(), dict(theirs.reset()))
    np.testing.assert_equal(*(dict(env.step(np.zeros((2, 10), np.float32))[0]) for env in (ours, theirs)))


def test_the_action_of_a_copy_that_is_being_reset_is_ignored():
    envs = gym.make_vec(TASK, 2, horizon=250)
    envs.reset(seed=0)
    assert envs.step(np.full((2, 4), 4))[3].all()
    assert not envs.step(np.full((2, 4), -1))[1].any()


def test_a_controller_runs_each_copy_of_a_vector_environment():
    envs, env = gym.make_vec(TASK, 3, record=True), gym.make(TASK)
    agents, shown = [dg.make_agent("adaptive", each) for each in (envs, env)], [envs.reset(seed=0), env.reset(seed=2)]
    for _ in range(4):
        shown = [each.step(agent.act(*seen))[::4] for each, agent, seen in zip((envs, env), agents, shown, strict=True)]
    assert shown[0][1]["allocation"][2].tolist() == shown[1][1]["allocation"].tolist() != [4] * 4


def test_an_sb3_environment_has_each_copys_attributes_and_follows_the_global_seed():
    ours, theirs = dg.make_sb3_env(TASK, 2, actions="move"), DummyVecEnv([lambda: gym.make(TASK, actions="move")] * 2)
    seeds = []
    for env in (ours, ours, theirs):
        np.random.seed(0)  # noqa: NPY002
        seeds.append(list(env.seed()))
        env.reset()
        env.step(np.array([1, 5]))
    assert seeds[0] == seeds[1] and None not in seeds[0]
    for name in ("action_space", "observation_space", "allocation"):
        assert np.array_equal(ours.get_attr(name, [1]), theirs.get_attr(name, [1]))
    assert ours.get_attr("action_masks")[1]().tolist() == theirs.get_attr("action_masks")[1]().tolist()


def test_a_model_trained_under_vecnormalize_is_refused_without_it(tmp_path):
    env = VecNormalize(dg.make_sb3_env(TASK, actions="shares"))
    PPO("MlpPolicy", env, n_steps=8, batch_size=8).learn(8).save(tmp_path / "scaled")
    with pytest.raises(ValueError, match="vecnormalize=FILE"):
        dg.sb3_agent(tmp_path / "scaled.zip")
    assert dg.sb3_agent(tmp_path / "scaled.zip", vecnormalize=env).scaling
    SAC("MlpPolicy", dg.make_sb3_env(TASK, actions="shares"), buffer_size=9).learn(3).save(tmp_path / "plain")
    assert dg.sb3_agent(tmp_path / "plain.zip").scaling is None


def test_a_models_wrappers_are_used_or_named():
    run = partial(dg.evaluate, task=TASK, seeds=1, env_options={"horizon": 750}, reference=None)
    assert run(dg.sb3_agent(PPO("MlpPolicy", FrameStackObservation(gym.make(TASK), 3)))).episodes[0].decisions == 3
    rescale = partial(RescaleObservation, min_obs=np.float32(-1), max_obs=np.float32(1))
    model = PPO("MlpPolicy", rescale(gym.make(TASK)))
    with pytest.raises(dg.NotApplicable, match="RescaleObservation"):
        run(model)
    assert run(dg.sb3_agent(model, wrappers=[rescale])).episodes[0].decisions == 3
