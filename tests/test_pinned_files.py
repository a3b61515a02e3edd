"""What users stored with a release opens, whole, in every later one. The files that these tests read never change."""

import csv
import json
import shutil

import pins
import pytest

import desalloc_gym as dg

STORED = pins.PINNED / "format-1"
# The throughput and the moves of each stored policy, on seed 0 of the task that it was trained on.
PLAYED = {
    "ppo": (0.5071616970, 22),
    "ppo-whatif": (0.5052351139, 34),
    "maskable-ppo": (0.4450713205, 60),
    "dqn": (0.4612912971, 9),
    "sac": (0.4669811646, 33),
}


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


@pytest.mark.parametrize("agent", PLAYED)
def test_a_stored_policy_acts_as_it_did(agent):
    (policy,) = dg.load_policy(STORED / "policies" / agent)
    (episode,) = dg.evaluate(policy, "KanbanLine-v0", seeds=[0]).episodes
    assert (episode.objective, episode.moves) == pytest.approx(PLAYED[agent])
    assert policy.curve[-1] == (policy.training_steps, pytest.approx(episode.objective))


def test_a_stored_generalist_acts_as_it_did_and_its_run_goes_on(copy, desalloc):
    (before,) = dg.load_policy(folder := copy / "generalist")
    assert dg.evaluate(before, "KanbanLine-v0", seeds=[0]).objective == pytest.approx(before.curve[-1][1], rel=1e-3)
    settings = [word for pair in ("width=8", "rounds=1", "curve_seeds=1") for word in ("--set", pair)]
    options = ("--agent", "generalist", *settings, "--out", folder, "--steps", 180)
    status, _, notes = desalloc("train", "KanbanLine-v0", *options)
    assert status == 0 and "checkpoint at 120" in notes and dg.load_policy(folder)[0].training_steps == 180


def test_stored_settings_and_a_checkpoint_let_a_run_go_on(copy, desalloc):
    folder = copy / "policies" / "ppo"
    (before,) = dg.load_policy(folder)
    options = ("--settings", copy / "settings.toml", "--out", folder, "--steps", 2200)
    status, _, notes = desalloc("train", "KanbanLine-v0", *options)
    (after,) = dg.load_policy(folder)
    assert status == 0 and "goes on from its checkpoint at 2,048" in notes
    assert (after.curve[:-1], after.training_steps) == (before.curve, 2304)


def test_a_stored_result_folder_gives_its_report_and_every_episode():
    report, episodes = dg.load_results(STORED / "results")
    assert report == json.loads((STORED / "results" / "leaderboard.json").read_text())
    tasks = {task["scenario"]: task["task"] for task in report["tasks"]}
    read = {(tasks[e["scenario"]], e["agent"]["target"], e["episode"]["objective"]) for e in episodes}
    with (STORED / "results" / "episodes.csv").open() as file:
        assert read == {(row["task"], row["agent"], float(row["objective"])) for row in csv.DictReader(file)}
    assert len(read) == 12


def test_a_new_run_into_a_stored_result_folder_keeps_its_episodes_and_agrees_with_them(copy, desalloc):
    old = dg.load_results(copy / "results")
    options = ("--agent", "static", "--seeds", 2, "--jobs", 1, "--out", copy / "results")
    assert desalloc("leaderboard", "--task", "KanbanLine-v0", *options)[0] == 0
    new = dg.load_results(copy / "results")
    assert all(episode in new.episodes for episode in old.episodes)
    then = {row["agent"]: row["objective"] for row in old.report["rows"] if row["task"] == "KanbanLine-v0"}
    assert [row["objective"] for row in new.report["rows"]] == pytest.approx([then["oracle"], then["static"]])


def test_a_damaged_result_folder_gives_what_is_whole_and_a_newer_one_is_refused(copy, caplog):
    folder = copy / "results"
    next(folder.glob("episodes/*/*.json")).write_text("{")
    (folder / "leaderboard.json").unlink()
    report, episodes = dg.load_results(folder)
    assert (report, len(episodes)) == (None, 11) and "is damaged" in caplog.text
    for text, message in (("[", "is damaged"), ('{"format": 2}', "upgrade")):
        (folder / "leaderboard.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            dg.load_results(folder)
    with pytest.raises(ValueError, match="holds no results"):
        dg.load_results(copy)


def test_a_stored_submission_verifies_with_all_that_it_declares():
    found = dg.verify(STORED / "submission.json.xz")
    assert (bool(found), found.agent, found.told, found.link) == (True, "Dice", "The bounds", "https://example.org")
    assert [task[:3] for task in found.tasks] == [("ServerPool-v0", 1, 2), ("KanbanLineHidden-v0", 1, 2)]


def test_a_folder_from_before_submissions_says_why_it_gives_none(tmp_path):
    with pytest.raises(ValueError, match="a release that kept no allocations"):
        dg.submit(STORED / "results", "static", tmp_path / "static.json")


def test_a_stored_live_agent_still_knows_the_job_that_was_in_service():
    live = dg.Live("twa-descent", "BufferAlloc-v0")
    live.restore(STORED / "live.npz")
    live.update([{"id": 10, "station": "q2", "arrival": 249.0, "start": 249.0, "end": 251.0}], now=500)
    assert (live.info["arrivals"].sum(), live.info["departures"].tolist()) == (0, [0, 1, 0, 0])


def test_a_stored_goal_is_asked_again():
    """By Erlang C, loads of 3 and 4.5 need 6 and 8 servers for a mean wait of 15 s."""
    answer = dg.optimize(pins.PINNED / "scenarios" / "goal.toml")
    assert (answer.allocation.tolist(), 3600 * answer.cost) == ([6, 8], pytest.approx(280))
