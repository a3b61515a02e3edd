import pickle

import pytest

import desalloc_gym as dg

pytest.importorskip("sb3_contrib")
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_with_masks
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

TASK = dg.load_scenario("BufferAlloc-v0").with_options(horizon=7500)
ON_POLICY = {"n_steps": 32, "batch_size": 32, "n_epochs": 2, "learning_rate": 0.01}
OFF_POLICY = {"buffer_size": 100, "learning_starts": 56}


def stacked(env):
    return VecFrameStack(env, 3)


@pytest.mark.parametrize(
    ("algorithm", "arguments", "options", "wrappers"),
    [
        (PPO, ON_POLICY, {}, [VecNormalize, stacked]),
        (PPO, ON_POLICY, {"actions": "shares", "observe": "what-if"}, [stacked, VecNormalize]),
        (MaskablePPO, ON_POLICY, {"actions": "move"}, [VecNormalize]),
        (RecurrentPPO, {**ON_POLICY, "policy_kwargs": {"lstm_hidden_size": 8}}, {}, []),
        (A2C, {}, {}, []),
        (DQN, OFF_POLICY, {"actions": "move"}, [stacked]),
        (SAC, OFF_POLICY, {"actions": "shares"}, [VecNormalize]),
    ],
)
def test_a_model_scores_as_in_sb3s_own_evaluation(algorithm, arguments, options, wrappers, tmp_path):
    env = dg.make_sb3_env(TASK, 1, **options)
    for wrapper in wrappers:
        env = wrapper(env)
    model = algorithm("MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy", env, seed=0, **arguments).learn(64)
    model.save(tmp_path / "model")
    scaling, frames = model.get_vec_normalize_env(), 3 if stacked in wrappers else 1
    if scaling is not None:
        scaling.training = False
        scaling.save(tmp_path / "scaling.pkl")

    objectives = []
    env.seed(4)
    evaluate = evaluate_with_masks if algorithm is MaskablePPO else evaluate_policy
    evaluate(model, env, 1, callback=lambda names, _: objectives.append(names["info"]["episode_objective"]))
    live = dg.sb3_agent(model, frame_stack=frames)
    saved = dg.sb3_agent(tmp_path / "model.zip", vecnormalize=scaling and tmp_path / "scaling.pkl", frame_stack=frames)
    for factory in (live, pickle.loads(pickle.dumps(saved))):
        assert dg.evaluate(factory, TASK, seeds=[4]).objective == objectives[-1]
        assert factory.training_steps == model.num_timesteps
    assert live.fingerprint == saved.fingerprint


def test_a_factory_keeps_the_weights_it_was_given():
    model = PPO("MlpPolicy", dg.make_sb3_env(TASK, 1), seed=0, **ON_POLICY)
    before, objective = dg.sb3_agent(model), dg.evaluate(model, TASK, seeds=[0]).objective
    model.learn(32)
    assert dg.sb3_agent(model).fingerprint != before.fingerprint
    assert dg.evaluate(before, TASK, seeds=[0]).objective == objective != dg.evaluate(model, TASK, seeds=[0]).objective


def test_a_model_that_does_not_fit_is_refused_with_the_remedy(tmp_path):
    model = PPO("MlpPolicy", stacked(dg.make_sb3_env(TASK, 1)), **ON_POLICY)
    with pytest.raises(dg.NotApplicable, match="pass frame_stack=3"):
        dg.evaluate(model, TASK, seeds=[0])
    with pytest.raises(dg.NotApplicable, match="acts in"):
        dg.evaluate(model, "KanbanLine-v0", seeds=[0])
    (tmp_path / "model.zip").write_text("text")
    with pytest.raises(ValueError, match="not a model saved by"):
        dg.sb3_agent(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="must be a VecNormalize"):
        dg.sb3_agent(model, vecnormalize=tmp_path / "model.zip")


def test_a_model_that_counts_arrivals_is_rescaled_to_another_interval_or_declines(tmp_path):
    task = dg.load_scenario("ServerPool-v0")
    length, name, seen = task.interval.amount, task.layout.stations[0].name, []
    PPO("MlpPolicy", VecFrameStack(dg.make_sb3_env(task, 1), 2), **ON_POLICY).save(tmp_path / "model")
    model = dg.sb3_agent(tmp_path / "model.zip", frame_stack=2)
    for stretch in (1, 3):
        live = dg.Live(model, task.with_options(interval=stretch * length))
        times = [length * number / 10 for number in range(10 * stretch)]
        live.update(
            [{"station": name, "arrival": time, "start": time, "duration": 0} for time in times], stretch * length
        )
        seen.append((live.observation[1], live._agent._frames[-1, 1]))
    assert seen[0][0] < seen[1][0] and seen[0][1] == pytest.approx(seen[1][1])
    with pytest.raises(dg.NotApplicable, match="over 4 times longer"):
        dg.Live(model, task.with_options(interval=5 * length))
    wrapped = dg.sb3_agent(tmp_path / "model.zip", frame_stack=2, wrappers=[lambda env: env])
    with pytest.raises(dg.NotApplicable, match="cannot be rescaled"):
        dg.Live(wrapped, task.with_options(interval=2 * length))
