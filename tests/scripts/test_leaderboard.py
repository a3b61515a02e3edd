import json
import os
import subprocess
import sys
import time

import pytest
from bench.samples import SHOP, write_hold, write_restless

from desalloc_gym.util.seeds import agent_seed
from support import ROOT, shared

REPORTS = {"index.html", "episodes.csv", "leaderboard.json", "leaderboard.md", "leaderboard.tex"}
REPORTS |= {"scores.csv", "scores.pdf"}
WAIT = """
import os, time

def wait():
    os.makedirs(f"at-{os.getpid()}", exist_ok=True)
    while not os.path.exists("go"):
        time.sleep(0.05)
    return [6, 2]
"""


@pytest.fixture
def leaderboard(desalloc, tmp_path, monkeypatch):
    """The command, in a folder with shop.toml."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop.toml").write_text(SHOP)
    return lambda *words: desalloc("leaderboard", "--jobs", 1, *words)


def start(*words):
    command = [sys.executable, ROOT / "scripts" / "leaderboard.py", "--task", "shop.toml", *words]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_it_prints_a_table_and_writes_the_reports(leaderboard, tmp_path):
    status, out, _ = leaderboard("--task", "shop.toml", "--agent", "random", "--agent", "functional-form", "--seeds", 3)
    assert status == 0
    assert ["oracle", "(informed)", "1.000"] in [line.split()[1:4] for line in out.splitlines()]
    assert "functional-form: not applicable: " in out
    assert {path.name for path in (tmp_path / "results").iterdir()} == {*REPORTS, "episodes"}


def test_json_is_all_that_it_prints_even_with_a_noisy_agent(leaderboard, tmp_path):
    agent = write_restless(tmp_path / "lab")
    _, out, _ = leaderboard("--task", "shop.toml", "--agent", agent, "--seeds", 3, "--json", "--out", "there")
    document = json.loads(out)
    assert document == json.loads((tmp_path / "there" / "leaderboard.json").read_text())
    assert document["format"] == 1
    expected = {"task": "shop.toml", "score": 0, "score_interval": [0, 0], "reference": "oracle", "seeds": 3}
    assert next(row for row in document["rows"] if row["agent"] == "static").items() >= expected.items()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--task", "absent.toml"], "absent.toml: cannot be read"),
        (["--suite", "headlines"], "there is no suite"),
        (["--agent", "twa"], "there is no agent"),
        (["--seeds", "0"], "--seeds must be 1 or more"),
        (["--task", "shop.toml", "--split", "validation"], "none of these tasks has them"),
        (["--tls", "shop.toml"], "give its address as --scheduler"),
        (["--jobs", "0"], "--jobs must be 1 or more"),
        (["--out", "shop.toml"], "choose another --out"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(leaderboard, words, message):
    status, out, err = leaderboard(*words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_task_with_no_randomness_claims_seeds_only_for_an_agent_that_used_them(leaderboard, tmp_path):
    fixed = SHOP.split("[[changes]]")[0].replace('"exponential", rate', '"deterministic", value')
    (tmp_path / "fixed.toml").write_text(fixed.replace("{ a = 0.85, b = 0.15 }", '"a"'))
    assert "seeds" not in leaderboard("--task", "fixed.toml", "--agent", "static")[1]
    assert "seeds: 2, for random only" in leaderboard("--task", "fixed.toml", "--agent", "random", "--seeds", 2)[1]


def test_the_request_trace_is_scored_once_against_best_static(leaderboard):
    _, out, _ = leaderboard("--task", shared("scenarios/llm-serving.toml"), "--agent", "twa-descent", "--json")
    rows = {row["agent"]: row for row in json.loads(out)["rows"]}
    assert {(r["reference"], r["seeds"], r["score_interval"]) for r in rows.values()} == {("best-static", 1, None)}
    assert rows["static"]["objective"] == pytest.approx((307 + 4016) / 28_185)
    assert (rows["best-static"]["score"], rows["static"]["rank"]) == (1, 3)


def test_of_two_runs_into_one_folder_one_is_killed_and_no_episode_is_lost_or_damaged(leaderboard, tmp_path):
    """Both wait in their fourth episode until the file `go` exists."""
    gate = f"[6, 2] if self.seed != {agent_seed(10**9 + 3)} else wait()"
    words = ["--agent", write_hold(tmp_path / "slow.py", gate, WAIT), "--seeds", "6"]
    with start(*words, "--jobs", "1") as killed, start(*words, "--jobs", "1") as spared:
        try:
            while len(list(tmp_path.glob("at-*"))) < 2:
                assert killed.poll() is spared.poll() is None
                time.sleep(0.05)
            killed.kill()
            assert len(list(tmp_path.glob("results/episodes/*/*.json"))) == 3
        finally:
            (tmp_path / "go").touch()
        _, _, err = leaderboard("--task", "shop.toml", *words, "--json")
        assert int(err.split("reused ")[1].split(".")[0]) >= 3
        assert spared.wait(120) == 0
    _, out, err = leaderboard("--task", "shop.toml", *words, "--json")
    _, fresh, _ = leaderboard("--task", "shop.toml", *words, "--json", "--out", "fresh")
    assert "Ran 0 episodes and reused 18" in err
    assert [row["score"] for row in json.loads(out)["rows"]] == [row["score"] for row in json.loads(fresh)["rows"]]
