import json

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import desalloc_gym as dg

pytest.importorskip("sb3_contrib")
from desalloc_gym.envs.episodes import Episodes
from desalloc_gym.registry import TASKS
from desalloc_gym.scripts import train
from desalloc_gym.training import checkpoints
from desalloc_gym.training.run import Run
from desalloc_gym.training.settings import METHODS, load_settings
from desalloc_gym.training.training_env import TrainingEnv

BUFFER = dg.load_scenario("BufferAlloc-v0").with_options(horizon=2500)
KANBAN = dg.load_scenario("KanbanLine-v0").with_options(interval=40, horizon=400)
TANDEM = dg.load_scenario("LossTandem-v0").with_options(interval=2, horizon=20)


def small(agent, **changes):
    own = {"learning_starts": 32, "buffer_size": 1000} if agent in ("dqn", "sac") else {"n_steps": 8}
    common = {"steps": 128, "copies": 4, "group": 2, "batch_size": 32, "network": [16, 8], "shared": False}
    return load_settings(agent, **common | own | {"learning_rate": 0.02} | changes)


@pytest.mark.parametrize(
    ("agent", "scenario", "changes"),
    [
        *((agent, BUFFER, {}) for agent in METHODS),
        ("ppo-whatif", KANBAN, {"shared": True, "carry": 0.5, "memory": [2, 5]}),
        ("ppo", TANDEM, {"shared": True, "memory": [], "reach": 0.1}),
        ("maskable-ppo", KANBAN, {}),
    ],
)
def test_a_stored_policy_makes_the_allocations_that_sb3_makes(agent, scenario, changes, tmp_path):
    run = Run(agent, scenario, small(agent, **changes), 0, tmp_path)
    run.learn()
    (policy,) = dg.load_policy(tmp_path)
    venv = run.model.get_env()
    venv.training, venv.venv._env.full_infos = False, True
    seed = venv.seed(1)[-1]
    features = venv.reset()
    env = dg.make_env(scenario, observe=policy.observe)
    ours, (obs, info) = policy(env), env.reset(seed=seed)
    for _ in range(10):
        masks = {"action_masks": np.stack(venv.env_method("action_masks"))} if agent == "maskable-ppo" else {}
        actions = run.model.predict(features, deterministic=True, **masks)[0]
        if policy.actions == "shares":
            reach = policy.about["reach"]
            assert policy.outputs(venv.get_original_obs()).clip(-reach, reach) == pytest.approx(actions, abs=1e-4)
        features, _, dones, infos = venv.step(actions)
        obs, _, _, truncated, info = env.step(ours.act(obs, info))
        assert info["allocation"].tolist() == infos[-1]["allocation"].tolist()
    assert truncated
    assert dones[-1]


def test_a_short_run_learns_to_favour_the_busy_station(tmp_path):
    settings = small("ppo", steps=4096, copies=32, group=8, batch_size=128)
    policy = Run("ppo", BUFFER, settings, 0, tmp_path).learn()
    assert dg.evaluate(policy, BUFFER, seeds=range(5)).score > 0.7
    assert policy.curve[-1][1] < policy.curve[0][1]
    assert [steps for steps, _ in policy.curve] == [256, 512, 1024, 2048, 4096]
    assert policy.curve[-1][1] == dg.evaluate(policy, BUFFER, seeds=range(4)).objective


def test_evaluating_for_the_curve_does_not_change_what_is_learned(tmp_path):
    tested, untested = (Run("ppo", BUFFER, small("ppo", curve_seeds=n), 0, tmp_path / str(n)).learn() for n in (2, 0))
    assert tested.fingerprint == untested.fingerprint
    assert (len(tested.curve), untested.curve) == (3, [])


def test_one_seed_gives_one_policy_and_another_seed_another(tmp_path):
    runs = [Run("ppo", BUFFER, small("ppo"), seed, tmp_path / str(n)).learn() for n, seed in enumerate((1, 1, 2))]
    assert runs[0].fingerprint == runs[1].fingerprint != runs[2].fingerprint


def test_the_first_weights_do_not_depend_on_the_number_of_threads(tmp_path):
    torch, found = pytest.importorskip("torch"), set()
    usual = torch.get_num_threads()
    for threads in (1, 2, usual):
        torch.set_num_threads(threads)
        found.add(Run("ppo", KANBAN, small("ppo", network=[64, 64]), 1, tmp_path).policy().fingerprint)
    assert len(found) == 1


def test_training_never_meets_an_evaluation_seed(tmp_path, monkeypatch):
    seeds, reset = [], Episodes.reset
    monkeypatch.setattr(Episodes, "reset", lambda self, own: (seeds.extend(own.values()), reset(self, own)))
    Run("ppo", BUFFER, small("ppo", curve_seeds=2), 10**9, tmp_path).learn()
    assert len(set(seeds)) > 6
    assert {seed for seed in seeds if seed < 2**62} == {0, 1}  # those of the curve


@pytest.mark.parametrize("baseline", ["peers", "static"])
def test_a_copys_action_does_not_change_its_own_baseline(baseline):
    def reward(baseline, output):
        training_env = TrainingEnv(BUFFER, METHODS["ppo"], small("ppo", baseline=baseline, copies=3, group=3))
        training_env.seed(0)
        training_env.reset()
        return training_env.step(np.array([[output, 0, 0, 0], [0] * 4, [0] * 4], np.float32))[1][0]

    assert reward("none", 0) < 0 == reward(baseline, 0)
    assert reward(baseline, -2) == pytest.approx(reward("none", -2) - reward("none", 0))
    assert reward(baseline, -2) < 0


@pytest.mark.parametrize("agent", ["ppo", "dqn", "sac"])
def test_a_resumed_run_has_the_whole_state_and_goes_on(agent, tmp_path):
    first = Run(agent, BUFFER, small(agent), 0, tmp_path)
    earlier = first.learn()
    second = Run(agent, BUFFER, small(agent, steps=384), 0, tmp_path)
    np.testing.assert_equal(checkpoints.snapshot(second.model), checkpoints.snapshot(first.model))
    assert second.curve == first.curve != []
    later = second.learn()
    assert later.training_steps == 384
    assert later.fingerprint != earlier.fingerprint


def test_an_interrupted_run_leaves_a_checkpoint(tmp_path, monkeypatch):
    def interrupt(run):
        if run.steps >= 64:
            raise KeyboardInterrupt

    monkeypatch.setattr("desalloc_gym.training.run.CHECKPOINT_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt):
        Run("ppo", BUFFER, small("ppo"), 0, tmp_path).learn(interrupt)
    assert Run("ppo", BUFFER, small("ppo"), 0, tmp_path).steps == 64


@pytest.mark.parametrize("agent", METHODS)
def test_a_run_that_diverges_says_so_and_stores_no_policy(agent, tmp_path):
    with pytest.raises(ValueError, match=r"diverged.*lower learning_rate"):
        Run(agent, BUFFER, small(agent, learning_rate=1e30, steps=1024), 0, tmp_path).learn()
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_of_other_settings_or_another_task_is_not_overwritten(tmp_path):
    Run("ppo", BUFFER, small("ppo"), 0, tmp_path).learn()
    with pytest.raises(ValueError, match=r"another gamma; go on with --set gamma=0\.3, or"):
        Run("ppo", BUFFER, small("ppo", gamma=0.123), 0, tmp_path)
    with pytest.raises(ValueError, match="another scenario; choose"):
        Run("ppo", KANBAN, small("ppo"), 0, tmp_path)


def invoke(*words):
    app = typer.Typer()
    app.command()(train.command)
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


def test_the_command_trains_on_a_scenario_file_and_records_itself(tmp_path):
    file = tmp_path / "shop.toml"
    file.write_text(TASKS["BufferAlloc-v0"].read_text().replace("200_000", "1_000"))
    words = [file, "--steps", 1024, "--set", "baseline=none", "--seed", 2, "--seed", 10, "--out", tmp_path, "--json"]
    runs = json.loads(invoke(*words).stdout)["runs"]
    policies = dg.load_policy(tmp_path)
    assert [policy.about["seed"] for policy in policies] == [run["seed"] for run in runs] == [2, 10]
    assert policies[0].about["command"].endswith("--agent ppo --seed 2 --set baseline=none --set steps=1024")
    curve = np.loadtxt(tmp_path / "seed-2.csv", delimiter=",", skiprows=1)
    np.testing.assert_equal(curve, np.array(policies[0].curve))
    assert json.loads(invoke(*words).stdout)["runs"] == runs


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--agent", "pppo"], "did you mean 'ppo'"),
        (["--set", "gama=0.9"], "did you mean 'gamma'"),
        (["--set", "gamma=2"], "gamma: input should be less than or equal to 1"),
        (["--set", "gamma"], "NAME=VALUE"),
        (["--set", "copies=7"], "multiple of group"),
        (["--set", "n_epochs=many"], "n_epochs"),
        (["--set", "n_epochs=0"], "n_epochs must be a whole number from 1"),
        (["--set", "network=[1000000]"], "network: input should be less than or equal to 4096"),
        (["--agent", "sac", "--set", "ent_coef=some"], "SAC refuses these settings"),
        (["--agent", "sac", "--set", "shared=true"], "only ppo"),
        (["--steps", "0"], "steps: input should be greater than 0"),
        (["--seed", "-1"], "seed must be from 0"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(words, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        invoke("BufferAlloc-v0", "--out", tmp_path / "run", *words)
    assert not (tmp_path / "run").exists()
