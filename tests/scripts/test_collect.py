import json

import dated_logs
import numpy as np
import pytest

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
    status, output, _ = desalloc("collect", *words.split(), "--episodes", 2, "--seed", 5, "--json")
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


def test_a_recovered_environment_runs_a_whole_test_window(desalloc, tmp_path):
    output = desalloc("collect", dated_logs.write(tmp_path / "log"), "--agent", "static", "--episodes", 1, "--json")[1]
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
    desalloc("collect", "KanbanLine-v0", "--agent", "static", "--episodes", 1)
    files = sorted(tmp_path.rglob("*"))
    status, _, errors = desalloc("collect", "KanbanLine-v0", *words.split())
    assert (status, message in errors, sorted(tmp_path.rglob("*"))) == (2, True, files)
