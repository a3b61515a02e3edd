import pickle
import subprocess
import sys

import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.agents.learned import storage
from desalloc_gym.agents.learned.features import EntryRows
from desalloc_gym.agents.learned.loading import WEIGHTS, Ppo, PpoWhatIf
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.registry import PUBLIC_LOGS, suite
from desalloc_gym.training.settings import load_settings
from support import marked

FOLDERS = sorted(WEIGHTS.glob("*/*"))
BUFFER = dg.load_scenario("BufferAlloc-v0")


@pytest.mark.parametrize(("task", "agent"), [marked(folder.parent.name, folder.name) for folder in FOLDERS])
def test_shipped_weights_are_three_runs_of_todays_task_and_settings(task, agent):
    policies = dg.load_policy(WEIGHTS / task / agent)
    assert len({policy.fingerprint for policy in policies}) == 3
    for seed, policy in enumerate(policies):
        assert policy.about["command"] == f"desalloc train {task} --agent {agent} --seed {seed}"
        assert policy.about["scenario"] == dg.load_scenario(task).fingerprint
        assert policy.about["settings"] == load_settings(agent, task).model_dump(exclude_none=True)
        assert policy.curve


def test_all_weights_take_under_ten_megabytes():
    assert 0 < sum(file.stat().st_size for file in WEIGHTS.rglob("*.npz")) < 10**7


def test_ppo_comes_close_to_the_oracle_without_pytorch():
    code = """
import sys
import desalloc_gym as dg
print(dg.evaluate("ppo", "BufferAlloc-v0", seeds=[0, 1]).score)
assert "torch" not in sys.modules
"""
    assert float(subprocess.check_output([sys.executable, "-c", code])) > 0.95


def test_an_agent_makes_the_same_allocations_in_any_form_and_after_a_reset():
    paths = []
    for options in ({}, {"actions": "shares", "observe": "what-if"}):
        env = dg.make_env("BufferAlloc-v0", horizon=2500, **options)
        agent = dg.make_agent("ppo", env, run=1)
        for _ in range(2):
            (obs, info), path = env.reset(seed=0), []
            agent.reset(seed=0)
            for _ in range(10):
                obs, *_, info = env.step(agent.act(obs, info))
                path.append(info["allocation"].tolist())
            paths.append(path)
    assert paths == [paths[0]] * 4
    assert paths[0][-1][0] > 10


def test_a_factory_survives_pickling():
    short = BUFFER.with_options(horizon=2500)
    policy = Ppo.runs(short)[0]
    copy = pickle.loads(pickle.dumps(policy))
    assert copy.fingerprint == policy.fingerprint
    assert run_episode(copy, short, 0).objective == run_episode(policy, short, 0).objective


def test_another_tasks_policy_is_used_only_when_asked_for_and_if_it_fits():
    other = BUFFER.held(2).with_options(horizon=10_000)
    with pytest.raises(dg.NotApplicable, match="no weights for this task"):
        Ppo.runs(other)
    assert dg.evaluate("ppo", other, seeds=range(3), agent_options={"trained_on": "BufferAlloc-v0"}).score > 0.8
    with pytest.raises(dg.NotApplicable, match="trained on slots at 4 of 4 parallel queues"):
        Ppo.runs(dg.load_scenario("KanbanLine-v0"), trained_on="BufferAlloc-v0")


def test_what_is_not_a_policy_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no policy"):
        dg.load_policy(tmp_path)
    file = tmp_path / "seed-0.npz"
    file.write_bytes((FOLDERS[0] / file.name).read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        dg.load_policy(tmp_path)
    np.savez(file, about='{"format": 1}', weight0=np.array([{}]))  # an array of objects is a pickle
    with pytest.raises(ValueError, match="damaged"):
        dg.load_policy(tmp_path)
    storage.write(file, {"format": 2}, {})
    with pytest.raises(ValueError, match="has format 2"):
        dg.load_policy(tmp_path)


def test_a_shared_network_reads_a_stations_own_features_and_its_neighbours():
    rows = EntryRows(dg.layout(dg.make_env("KanbanLine-v0")), "what-if", 46)
    m2, *_, m6 = rows(np.concatenate([np.repeat(np.arange(1.0, 7), 6), np.arange(10.0, 20)])[None])[0].tolist()
    assert m2 == pytest.approx([2] * 6 + [1] * 6 + [4] * 6 + [10, 11, 1])
    assert m6 == pytest.approx([6] * 6 + [4] * 6 + [0] * 6 + [18, 19, 1])


def test_a_users_settings_override_the_shipped_ones(tmp_path):
    file = tmp_path / "mine.toml"
    file.write_text("[all]\nsteps = 7\n[ppo]\ngamma = 0.1\ncarry = 0.1\n[ppo.BufferAlloc-v0]\ngamma = 0.2")
    settings = load_settings("ppo-whatif", "BufferAlloc-v0", file, carry=0.3)
    assert (settings.steps, settings.gamma, settings.carry) == (7, 0.2, 0.3)
    file.write_text("gamma = 0.1")
    with pytest.raises(ValueError, match=r"mine\.toml: gamma is not an agent's table"):
        load_settings("ppo", "", file)
    file.write_text('format = "1"')
    with pytest.raises(ValueError, match="without quotes"):
        load_settings("ppo", "", file)


def test_settings_for_a_scenario_file_are_found_and_a_misspelt_task_is_refused(tmp_path):
    file = tmp_path / "mine.toml"
    file.write_text("[ppo.shop]\r\ngamma = 0.1\r\n[ppo.KanbanLine-v0]\r\ngamma = 0.2", "utf-16")
    assert load_settings("ppo", "models/shop.toml", file).gamma == 0.1
    assert load_settings("ppo", "bank.toml", file) == load_settings("ppo")
    with pytest.raises(ValueError, match=r"\[ppo.shop\], but this task's is \[ppo.shops\]"):
        load_settings("ppo", str(tmp_path / "shops.toml"), file)
    (tmp_path / "shop.toml").touch()
    assert load_settings("ppo", str(tmp_path / "shops.toml"), file) == load_settings("ppo")


def test_the_two_ppo_agents_have_the_same_settings_except_in_the_city():
    differ = [task for task in PpoWhatIf.tasks() if load_settings("ppo", task) != load_settings("ppo-whatif", task)]
    assert differ == ["OverflowNetworkCity-v0"]


def test_ppo_is_shipped_for_every_task_whose_traffic_shifts():
    assert set(PpoWhatIf.tasks()) == {*suite("headline"), *suite("challenge")}
    assert set(Ppo.tasks()) == {*PpoWhatIf.tasks(), *suite("core"), *suite("sequential"), *PUBLIC_LOGS}
