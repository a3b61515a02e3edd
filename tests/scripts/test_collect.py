import json

import dated_logs
import numpy as np
import pytest
from networks import exponential, one_station

import desalloc_gym as dg
from desalloc_gym.agents.factories import factories
from desalloc_gym.bench.collection import collect

minari = pytest.importorskip("minari")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


@pytest.mark.parametrize(
    "words",
    [
        "KanbanLineReactive-v0 --agent square-root",
        "KanbanLineReactive-v0 --agent ppo",
        "KanbanLine-v0 --agent random --actions move --observe state",
        "{log} --agent square-root",
    ],
)
def test_a_data_set_replays_in_the_environment_that_minari_recovers(desalloc, words, tmp_path):
    words = words.format(log=dated_logs.write(tmp_path / "log"))
    status, output, _ = desalloc("collect", *words.split(), "--episodes", 2, "--seed", 5, "--no-reference", "--json")
    dataset = minari.load_dataset(json.loads(output)["dataset"])
    env, episode = dataset.recover_environment(), dataset[1]
    assert (status, dataset.total_episodes) == (0, 2)
    assert (env.reset(seed=6)[0] == episode.observations[0]).all()
    steps = [env.step(action) for action in episode.actions]
    assert all(action in env.action_space for action in episode.actions)
    assert np.array_equal([step[0] for step in steps], episode.observations[1:])
    assert [step[1] for step in steps] == episode.rewards.tolist()
    assert not np.any(episode.infos.get("lead_in", 0))
    assert episode.truncations.tolist() == [False] * (len(steps) - 1) + [True]
    assert episode.infos["episode_objective"][-1] == steps[-1][4]["episode_objective"]


@pytest.mark.parametrize("agent", ["static", "proportional", "oracle"])
def test_minari_s_normalised_score_is_ours(desalloc, agent):
    output = desalloc("collect", "LossNetwork-v0", "--agent", agent, "--episodes", 2, "--seed", 3, "--json")[1]
    dataset = minari.load_dataset(json.loads(output)["dataset"])
    scores = minari.get_normalized_score(dataset, np.array([episode.rewards.sum() for episode in dataset]))
    assert scores.mean() == pytest.approx(dg.evaluate(agent, "LossNetwork-v0", seeds=[3, 4]).score, abs=1e-9)


def test_where_the_reference_gains_nothing_a_data_set_has_its_episodes_and_no_scores(tmp_path, caplog):
    task = one_station(exponential(1), exponential(1), slots=2, budget=2)
    dataset = collect(factories("static", task)[0], task, "idle-v0", [0, 1], label="static", env_options={})
    assert dataset.total_episodes == 2 and "ref_max_score" not in dataset.storage.metadata
    assert "no reference scores" in caplog.text


def test_a_recovered_environment_runs_a_whole_test_window(desalloc, tmp_path):
    output = desalloc(
        "collect", dated_logs.write(tmp_path / "log"), "--agent", "static", "--episodes", 1, "--no-reference", "--json"
    )[1]
    env = minari.load_dataset(json.loads(output)["dataset"]).recover_environment(split="test")
    assert (json.loads(output)["steps"], len(list(dated_logs.infos(env, 0, [4, 4])))) == (12, 24 + 12)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--agent static", "already"),
        ("--name no/good!", "--name"),
        ("--seed 999999999", "evaluation"),
        ("--agent optimal", "no model"),
    ],
)
def test_a_mistake_gets_a_message_and_nothing_is_lost_or_left(desalloc, tmp_path, words, message):
    desalloc("collect", "KanbanLine-v0", "--agent", "static", "--episodes", 1, "--no-reference")
    files = sorted(tmp_path.rglob("*"))
    status, _, errors = desalloc("collect", "KanbanLine-v0", *words.split())
    assert (status, message in errors, sorted(tmp_path.rglob("*"))) == (2, True, files)
