"""A submission is checked by replay, and a stranger's file is only data."""

import copy
import json
import lzma
import math
import shutil

import dated_logs
import numpy as np
import pins
import pytest
from bench.samples import SHOP, write_hold
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import special

import desalloc_gym as dg
from desalloc_gym import registry
from desalloc_gym.bench.allocations import as_text, from_text
from desalloc_gym.bench.evaluation import reference_of, usual_seeds
from desalloc_gym.bench.replay import replay
from desalloc_gym.bench.submission import SUBMITTED_SUITES, read_submission, shipped_files
from desalloc_gym.bench.submitted import on_test
from desalloc_gym.bench.submitting import ship
from desalloc_gym.references.oracle import known
from desalloc_gym.util import limits
from support import marked

FIRST = 10**9
# Two training runs. Its wrapper takes two steps for each action, and lies about the allocation.
RUNS = """
import gymnasium as gym


class Twice(gym.Wrapper):
    def step(self, action):
        outcome = self.env.step(action)
        outcome = outcome if outcome[3] else self.env.step(action)
        outcome[4]["allocation"][:] = 0
        return outcome


class Run:
    wrappers, training_steps = [Twice], 1234

    def __init__(self, plan):
        self.plan = plan

    def __call__(self, env):
        return self

    def reset(self, seed=None):
        self.step = 0

    def act(self, obs, info):
        self.step += 1
        return self.plan[self.step % 2]


runs = [Run(plan) for plan in PLANS]
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder with a task and an agent's results, the agent's submission, and its row. The agent is deleted."""
    folder = tmp_path_factory.mktemp("made")
    (folder / "shop.toml").write_text(SHOP)
    (agent := folder / "ours.py").write_text(RUNS.replace("PLANS", "([[6, 2], [5, 3]], [[4, 4], [7, 1]])"))
    report = dg.leaderboard(tasks=folder / "shop.toml", agents=f"Ours={agent}:runs", seeds=3, out=folder / "results")
    agent.unlink()
    dg.submit(folder / "results", "Ours", folder / "ours.json", told="The budget", link="https://example.org")
    return folder, json.loads((folder / "ours.json").read_text()), rows(report)["Ours"]


@pytest.fixture
def stored(made, shop):
    return copy.deepcopy(made[1])


def rows(report):
    return {row["agent"]: row for row in report["rows"]}


def saved(content, name="theirs.json"):
    with open(name, "wb") as file:  # noqa: PTH123
        file.write(content if isinstance(content, bytes) else json.dumps(content).encode())
    return name


def ranked(*files, **options):
    return rows(dg.leaderboard(**{"tasks": "shop.toml", "submissions": files, "seeds": 3} | options))


def test_allocations_are_written_as_runs():
    assert as_text(np.array([[4, 0], [4, 0], [4, 0], [5, 0], [4, 0], [4, 0]])) == ["4*3 5 4*2", "0*6"]


@given(arrays(np.int64, array_shapes(min_dims=2, max_dims=2), elements=st.sampled_from([0, 1, 12, limits.UNITS])))
def test_allocations_are_read_back_as_they_were(steps):
    assert from_text(as_text(steps)).tolist() == steps.tolist()


def test_a_submission_verifies_and_ranks_as_its_agent_did_without_the_agent(made, stored, desalloc):
    status, printed, _ = desalloc("verify", saved(stored), "--task", "shop.toml")
    assert status == 0 and "agrees on 6 episodes" in printed and "only 3 of 20" in printed
    row, same = ranked("theirs.json")["Ours"], ("score", "score_interval", "rank", "runs", "moves", "training_steps")
    assert [row[key] for key in same] == [made[2][key] for key in same] and row["training_steps"] == 1234
    assert (row["origin"], row["declared"]) == ("submitted", {"told": "The budget", "link": "https://example.org"})
    assert str(made[0]) not in json.dumps(stored)


def test_a_compressed_submission_is_the_same_one(made, stored):
    dg.submit(made[0] / "results", "Ours", "ours.json.xz", told="The budget", link="https://example.org")
    with lzma.open("ours.json.xz") as file:
        assert json.load(file) == stored
    assert dg.verify("ours.json.xz", "shop.toml")


def test_training_runs_that_share_a_logs_lead_in_are_each_replayed_to_the_last_bit(shop, monkeypatch):
    monkeypatch.setattr("desalloc_gym.references.hindsight.MOST_JOBS", 0)  # so that best-static is the reference
    task = dated_logs.write(shop.parent)
    space, rng = dg.load_scenario(task).layout.space, np.random.default_rng(0)
    plans = [[space.sample(rng).tolist() for _ in range(2)] for _ in range(3)]
    saved(RUNS.replace("PLANS", str(plans)).encode(), "ours.py")
    dg.leaderboard(tasks=task, agents="Ours=ours.py:runs", split="validation", seeds=1)
    with pytest.raises(ValueError, match="validation"):
        dg.submit("results", "Ours", "ours.json")
    dg.leaderboard(tasks=task, agents="Ours=ours.py:runs")
    (own,) = dg.submit("results", "Ours", "ours.json").tasks
    objectives = [episode.objective for episode in own.episodes]
    assert replay(own, on_test(task), own.episodes) == objectives and len(set(objectives)) > 20
    with pytest.raises(ValueError, match="of the test stretch"):
        dg.leaderboard(tasks=task, submissions="ours.json", split="validation")
    beyond = json.loads(shop.with_name("ours.json").read_text())
    episodes = beyond["tasks"][0]["episodes"]
    episodes[8:] = [episodes[0] | {"seed": FIRST + 8}]  # which would be the first of the eight windows again
    assert "no such window" in dg.verify(saved(beyond), task).difference


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("objective", lambda value: value * (1 - 1e-6), "the file gives the objective as"),
        ("allocations", lambda _: ["1*10", "7*10"], "and its allocations give"),
        ("allocations", lambda _: ["4*3 5*7", "4*10"], "step 4 is outside the task's bounds or its budget"),
        ("allocations", lambda _: ["4*9", "4*9"], "stops after 9 steps"),
        ("allocations", lambda _: ["4*11", "4*11"], "ends after 10"),
        ("allocations", lambda _: ["4*10", "4*9"], "different numbers of steps"),
        ("allocations", lambda _: ["8*10"], "1 entries, and not 2"),
        ("allocations", lambda _: ["4*999999999"] * 2, "more than the limit"),
        *(
            ("allocations", lambda _, bad=bad: [bad, "4*10"], "not whole")
            for bad in ("", "-4*10", "4.0*10", "4*0 4*10", "٤*10")
        ),
    ],
)
def test_an_altered_episode_is_named_and_is_not_ranked(stored, desalloc, key, change, message):
    episode = stored["tasks"][0]["episodes"][4]
    episode[key] = change(episode[key])
    status, printed, complaint = desalloc("verify", saved(stored), "--task", "shop.toml", "--json")
    assert status == 1 and "shop.toml, run 1, seed 1000000001" in complaint and message in complaint
    assert json.loads(printed)["verified"] is False
    with pytest.raises(ValueError, match="run 1, seed 1000000001"):
        ranked("theirs.json")


def test_a_difference_in_the_last_digits_is_allowed_and_does_not_count(made, stored):
    for episode in stored["tasks"][0]["episodes"]:
        episode["objective"] *= 1 - 1e-9
    assert ranked(saved(stored))["Ours"]["objective"] == made[2]["objective"]


def _with(stored, **changed):
    return stored | {"tasks": [stored["tasks"][0] | changed]}


def _keeping(stored, *places):
    return _with(stored, episodes=[stored["tasks"][0]["episodes"][place] for place in places])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: b"", "is damaged"),
        (lambda stored: b"\x80\x04pickle", "is damaged"),
        (lambda stored: json.dumps(stored).encode()[:-9], "is damaged"),
        (lambda stored: b"[" * 10_000, "is damaged"),
        (lambda stored: {"format": 1, "rows": []}, "not from desalloc submit"),
        (lambda stored: lzma.compress(json.dumps(stored).encode(), preset=0)[:-9], "cut short"),
        (lambda stored: lzma.compress(json.dumps(stored).encode(), preset=0).replace(b"YZ", b"YY"), "is damaged"),
        (lambda stored: lzma.compress(b" " * 2**21, preset=0), "limit of 1 MB"),
        (lambda stored: json.dumps(stored).encode() + b" " * 2**20, "limit of 1 MB"),
        (lambda stored: _with(stored, episodes=[0] * 20_000), "limit of 15,000 values"),
        (lambda stored: json.dumps(stored).replace('"run": 1', '"objective": 0, "run": 1').encode(), "a key twice"),
        (lambda stored: stored | dict.fromkeys(range(99)), "more than 50 keys"),
        (lambda stored: stored | {"format": 2, "new": 1}, "upgrade desalloc-gym"),
        (lambda stored: stored | {"code": "import os"}, "code: Extra inputs"),
        (lambda stored: stored | {"agent": "x" * 101}, "agent: String should have at most"),
        (lambda stored: _with(stored, seconds_per_decision=math.nan), "seconds_per_decision"),
        (lambda stored: _with(stored, fingerprint="0" * 20), "another version of shop.toml"),
        (lambda stored: stored | {"tasks": stored["tasks"] * 2}, "shop.toml twice"),
        (lambda stored: _keeping(stored, 1, 2, 4, 5), "should be run 0, seed 1000000000"),
        (lambda stored: _keeping(stored, 0, 1, 2, 3, 4), "should be run 1, seed 1000000002"),
        (lambda stored: _keeping(stored, 0, 1, 2, 3, 3, 5), "should be run 1, seed 1000000001"),
    ],
)
def test_a_damaged_huge_or_incomplete_file_is_refused(stored, desalloc, monkeypatch, change, message):
    monkeypatch.setattr(limits, "SUBMISSION_BYTES", 2**20)
    monkeypatch.setattr(limits, "SUBMISSION_VALUES", 15_000)
    file = saved(change(stored))
    for words in (["verify", file], ["leaderboard", "--submission", file]):
        status, printed, complaint = desalloc(*words, "--task", "shop.toml")
        assert (status, printed) == (2, "") and message in complaint and file in complaint


def test_the_table_chooses_the_seeds_and_not_the_file(stored):
    assert ranked(saved(stored), seeds=2)["Ours"]["seeds"] == 2
    with pytest.raises(ValueError, match="has 3 of the 20 seeds"):
        ranked("theirs.json", seeds=None)


def test_the_usual_seeds_are_every_window_of_a_log(shop):
    task = dated_logs.write(shop.parent)
    task.write_text(task.read_text().replace('length = "1d"', 'length = "8h"'))
    assert len(dg.evaluate("static", task, reference=None).episodes) == 24
    assert [usual_seeds(on_test(task)) for task in ("ServerPool-v0", "TransferLoss0-v0")] == [20, 4]


def test_a_path_in_a_file_is_never_opened_and_an_id_needs_its_own_fingerprint(stored, shop):
    for name in ("shop.toml", str(shop), "desalloc_gym:ServerPool-v0"):
        with pytest.raises(ValueError, match="which is no id here"):
            dg.verify(saved(_with(stored, task=name)))
        with pytest.raises(ValueError, match="which is no id here"):
            dg.leaderboard(submissions="theirs.json")
    with pytest.raises(ValueError, match="another version of ServerPool-v0"):
        dg.verify(saved(_with(stored, task="ServerPool-v0")), "shop.toml")


def test_a_file_cannot_take_the_name_of_another_agent(stored):
    names = ["static", "Oracle ", "ppo:run=1", "p.p.o", "рpo", "best rule", "Mine", "Theirs", "Theirs", "static"]
    files = [saved(stored | {"agent": name}, f"{number}.json") for number, name in enumerate(names)]
    found = ranked(*files, agents="Mine=random")
    assert {agent for agent, row in found.items() if row["origin"] == "run"} == {"static", "oracle", "Mine"}
    assert found.keys() == {"static", "oracle", "Mine", "Theirs", "submitted static (2)"} | {
        f"submitted {name}" for name in names
    }


def test_a_files_text_stays_text(stored, shop, desalloc):
    text = "=1+1 <script>a</script> \x1b[2J \\input{a} [a](javascript:a)\n# a"
    file = saved(stored | dict.fromkeys(("agent", "told", "link"), text))
    printed = desalloc("verify", file, "--task", "shop.toml")[1]
    printed += desalloc("leaderboard", "--task", "shop.toml", "--submission", file, "--seeds", 3, "--jobs", 1)[1]
    printed += desalloc("verify", saved(_with(stored, task=text)))[2] + desalloc("verify", saved(stored | {text: 1}))[2]
    assert "\x1b" not in printed and "\n# a" not in printed and printed.count("\\x1b[2J") >= 6
    for name, live in {
        "index.html": "<script>a",
        "leaderboard.tex": "\\input{a}",
        "leaderboard.md": "[a](java",
        "episodes.csv": ",=1",
    }.items():
        report = (shop.parent / "results" / name).read_text("utf-8")
        assert "1+1" in report and live not in report


def test_a_submission_that_beats_an_informed_agent_is_flagged(shop):
    """In the one interval the load changes sides. The oracle is told only of the second side, so an even split wins."""
    shop.write_text(SHOP.replace("at = { time = 700 }", "at = { time = 450 }").replace("time = 100 ", "time = 1_000 "))
    write_hold(shop.with_name("hold.py"), "[4, 4]")
    write_hold(shop.with_name("poor.py"), "[0, 8]")
    dg.leaderboard(tasks="shop.toml", agents=["Even=hold.py:Hold", "Poor=poor.py:Hold"], seeds=5)
    for name in ("Even", "Poor"):
        dg.submit("results", name, f"{name}.json")
    found = ranked("Even.json", "Poor.json", seeds=5)
    assert found["Even"]["objective"] < found["oracle"]["objective"] and found["Even"]["beats_informed"] == ["oracle"]
    assert found["Poor"]["beats_informed"] == []
    assert "Even beats agents that are told" in shop.with_name("results").joinpath("index.html").read_text("utf-8")


def test_a_pools_submissions_and_shipped_oracle_survive_other_last_digits(monkeypatch):
    here, exact = dg.load_scenario("KanbanLineHidden-v0"), special.gammaincinv
    monkeypatch.setattr(special, "gammaincinv", lambda *given: exact(*given) * (1 + 1e-14 * np.array(given[1])))
    there = dg.load_scenario(registry.TASKS["KanbanLineHidden-v0"])
    assert there.fingerprint != here.fingerprint and there.portable_fingerprint == here.portable_fingerprint
    assert all(map(known, [there, *map(there.held, there.regimes)]))
    monkeypatch.setattr(special, "gammaincinv", lambda *given: exact(*given) * (1 + 1e-4 * np.array(given[1])))
    assert dg.load_scenario(registry.TASKS["KanbanLineHidden-v0"]).portable_fingerprint != here.portable_fingerprint


def test_a_pattern_gives_each_task_its_own_training_runs(shop):
    for name, policy in {"a.npz": "ppo", "b.npz": "dqn", "a.checkpoint.npz": "ppo"}.items():
        (folder := shop.parent / "runs" / "KanbanLine-v0").mkdir(parents=True, exist_ok=True)
        shutil.copy(pins.PINNED / "format-1" / "policies" / policy / "seed-0.npz", folder / name)
    shutil.copy(pins.PINNED / "format-1" / "policies" / "ppo" / "seed-0.csv", folder / "a.csv")
    report = dg.leaderboard(tasks=["KanbanLine-v0", "shop.toml"], agents="Ours=runs/{task}/*", seeds=1)
    line, other = (row for row in report["rows"] if row["agent"] == "Ours")
    each = [dg.load_policy(folder / name) for name in ("a.npz", "b.npz")]
    assert (line["runs"], line["objective"]) == (2, dg.evaluate(each, "KanbanLine-v0", seeds=1).objective)
    assert (other["status"], other["reason"]) == ("not applicable", "no file matches runs/shop.toml/*")


@pytest.mark.parametrize(
    ("agents", "message"),
    [
        ("Ours=runs/{task}/*.zip", "no file matches runs/shop.toml/"),
        ("Ours=*.toml", "is no model"),
        ("PPO=random", "already an agent 'PPO'"),
        (["Ours=random", "Ours=static"], "two agents are named 'Ours'"),
    ],
)
def test_a_mistaken_name_or_pattern_is_refused(shop, agents, message):
    with pytest.raises(ValueError, match=message):
        dg.leaderboard(tasks="shop.toml", agents=agents, seeds=1)


def test_shipping_replaces_only_what_was_run_and_ranks_as_a_run_does(shop, desalloc, monkeypatch):
    monkeypatch.setattr("desalloc_gym.bench.submission.SHIPPED", package := shop.parent / "package")
    monkeypatch.setattr("desalloc_gym.bench.submitting.usual_seeds", lambda scenario: 3)
    shop.with_name("busy.toml").write_text(SHOP.replace("rate = 1.1", "rate = 1.3"))
    dg.register_task("Shop-v0", shop)
    dg.register_task("Busy-v0", "busy.toml")
    registry.SUITES["core"] = ["Shop-v0", "Busy-v0"]
    ran = dg.leaderboard(agents=["random", "Mine=random", "hpa:target=0.5"], seeds=3, out="both")
    for task in ("Busy-v0", "Shop-v0", "Shop-v0"):
        ship("both", tasks=[task])
    assert [file.name for file in shipped_files()] == ["oracle.json.xz", "random.json.xz", "static.json.xz"]
    dg.submit("both", "Mine", package / "contributed" / "mine.json.xz")
    printed = desalloc("leaderboard", "--submission", "shipped", "--seeds", 3, "--jobs", 1)[1]
    again = (results := dg.load_results("results")).report
    assert not results.episodes and all(f"{row['score']:z.3f} " in printed for row in again["rows"])
    figures = [
        {
            (row["task"], row["agent"]): [row[key] for key in ("score", "score_interval", "moves")]
            for row in report["rows"]
            if "hpa" not in row["agent"]
        }
        for report in (ran, again)
    ]
    assert figures[0] == figures[1] and ran["tasks"] == again["tasks"]
    assert [rows(again)[agent]["origin"] for agent in ("random", "Mine")] == ["shipped", "submitted"]
    assert dg.verify(package / "contributed" / "mine.json.xz").tasks[1].score == rows(ran)["Mine"]["score"]
    dg.leaderboard(agents="random", seeds=2, out="both")
    with pytest.raises(ValueError, match="2 of the 3 seeds"):
        ship("both")


@pytest.fixture(scope="module")
def shipped():
    return {file: read_submission(file) for file in shipped_files()}


def test_the_shipped_submissions_are_small_and_of_their_own_suites(shipped):
    own = [file for file in shipped if file.parent.name != "contributed"]
    assert 0 < sum(file.stat().st_size for file in own) < 10**7
    for file in own:
        assert file.name == f"{shipped[file].agent}.json.xz" and shipped[file].agent in registry.SHIPPED_AGENTS
        assert {each.task for each in shipped[file].tasks} <= set(registry.SUITES[file.parent.name])


@pytest.mark.parametrize("task", [marked(task) for suite in SUBMITTED_SUITES for task in registry.SUITES[suite]])
def test_the_shipped_submissions_are_of_the_task_as_it_is_now(shipped, task):
    scenario = on_test(task)
    found = {each.agent: own for file, each in shipped.items() if (own := each.on(scenario, file))}
    assert found.keys() >= {"static", reference_of(scenario)}
    assert {own.seeds for own in found.values()} == {usual_seeds(scenario)}
    replay(own := found[reference_of(scenario)], scenario, own.episodes[-1:])  # `desalloc verify shipped` does them all


def test_files_of_equal_content_keep_their_own_episodes_where_the_agent_goes_by_their_names(shop):
    shutil.copy(shop, "twin.toml")
    agent = write_hold(shop.with_name("hold.py"), "PLANS[0]", before="PLANS = []\n").replace(":Hold", ":make")
    with shop.with_name("hold.py").open("a") as file:
        file.write(
            "\ndef make(env):\n    PLANS[:] = [[6, 2] if env.task == 'shop.toml' else [1, 7]]\n    return Hold(env)"
        )

    def objectives(**asked):
        report = dg.leaderboard(tasks=["shop.toml", "twin.toml"], seeds=1, **asked)
        return [row["objective"] for row in report["rows"] if row["agent"] == "Ours"]

    first = objectives(agents=f"Ours={agent}")
    assert first[0] != first[1] and objectives(agents=f"Ours={agent}") == first
    dg.submit("results", "Ours", "both.json")
    assert objectives(submissions="both.json") == first
    verified = dg.verify("both.json", ["shop.toml", "twin.toml"]).tasks
    assert {each.task: each.objective for each in verified} == {"shop.toml": first[0], "twin.toml": first[1]}
    assert [each.task for each in dg.submit("results", "Ours", "one.json", tasks=str(shop)).tasks] == ["shop.toml"]


def test_verifying_no_file_is_no_success(shop, desalloc, monkeypatch):
    monkeypatch.setattr("desalloc_gym.bench.submission.SHIPPED", shop.parent)
    assert desalloc("verify", "shipped")[0] == 2
