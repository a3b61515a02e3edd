"""Nothing from a test stretch reaches training, tuning, a timetable, the best start or the scaling of observations."""

import ast
import json
import shlex
import tomllib
from dataclasses import replace
from unittest import mock

import dated_logs
import numpy as np
import pandas as pd
import pytest
from dated_logs import SHAPES, TEST_BEGINS, TRAIN_ENDS

import desalloc_gym as dg
import manual
from desalloc_gym.bench import tuning
from desalloc_gym.bench.lockstep import Lockstep
from desalloc_gym.envs.scales import Scales
from desalloc_gym.logs.public.fetching import public_log
from desalloc_gym.model.reader import traces
from desalloc_gym.model.windows import SPLITS
from desalloc_gym.references import log_timetable
from desalloc_gym.references.log_timetable import search_timetables
from desalloc_gym.registry import PUBLIC_LOGS, TASKS, suite
from support import ROOT, needs_real_logs


def changed(begins, ends):
    """With five times as many jobs in that stretch, which are longer and all go to one station."""
    rows = dated_logs.jobs()
    inside = (rows["time"] > begins) & (rows["time"] < ends)
    more = rows[inside].assign(where="a", duration=9000)
    return pd.concat([rows[~inside], *[more] * 5]).sort_values("time", kind="stable")


def tasks(folder, shape):
    """The log as it is, with another test stretch, and with another training stretch."""
    logs = dated_logs.jobs(), changed(TEST_BEGINS, np.inf), changed(dated_logs.DAY, TRAIN_ENDS)
    return [dg.load_scenario(dated_logs.write(folder / str(i), shape, rows)) for i, rows in enumerate(logs)]


def seen_in_tuning(task):
    seen, play = [], Lockstep.gains
    with mock.patch.object(Lockstep, "gains", lambda *given: seen.append(play(*given)) or seen[-1]):
        best = tuning.search_options("hpa", task, [0], {"window": 1, "metric": "concurrency", "spare": "keep"})
    return best, [gains.tolist() for gains in seen]


def observations(task):
    env = dg.make_env(task)
    env.reset(seed=0)
    return [env.step(task.layout.start)[0].tolist() for _ in range(3)]


LEARNED = {
    "start": lambda task: dg.best_static(task).allocation.tolist(),
    "timetable": lambda task: [table.tolist() for table in search_timetables(task).values()],
    "tuning": seen_in_tuning,
    "scales": lambda task: (repr(Scales.of(task.with_options(split="test"))), observations(task)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("learn", LEARNED.values(), ids=LEARNED)
def test_what_is_learned_depends_on_the_training_stretch_and_not_on_the_test_stretch(tmp_path, shape, learn):
    plain, other_test, other_training = map(learn, tasks(tmp_path, shape))
    assert plain == other_test != other_training


def around_the_test(task, log, busier):
    """A real task, cut down to three stretches of 12 intervals that meet where its test stretch begins.

    In the stretch numbered `busier`, each job of the log comes four times.
    """
    whole, tables = dg.load_scenario(task), tomllib.loads(TASKS[task].read_text())
    length = 12 * whole.interval.amount
    ends = whole.windows.test[0] + length * np.arange(-2, 2)
    stretch = np.searchsorted(ends, log.arrival) - 1
    rows = np.repeat(np.arange(len(log)), np.isin(stretch, range(3)) * np.where(stretch == busier, 4, 1))
    cut = replace(log, **{name: getattr(log, name)[rows] for name in ("arrival", "station", "duration", "rejected")})
    tables["windows"] = {"length": length} | {split: ends[i : i + 2].tolist() for i, split in enumerate(SPLITS)}
    with mock.patch.object(traces, "public_log", lambda name: cut):
        return dg.parse_scenario(tables)


@needs_real_logs
@pytest.mark.parametrize("task", suite("real")[4:])  # the first four have the shapes above
def test_what_is_learned_on_a_real_task_does_not_depend_on_its_test_stretch(task, monkeypatch):
    monkeypatch.setattr(log_timetable, "CYCLES", {"day": 86_400.0})  # these two only save time
    monkeypatch.setattr(log_timetable, "SWEEPS", 1)
    log = public_log(PUBLIC_LOGS[task])
    plain, other_test, other_training = (around_the_test(task, log, busier) for busier in (None, 2, 0))
    assert plain.fingerprint != other_test.fingerprint
    for name, learn in LEARNED.items():
        assert learn(plain) == learn(other_test), name
    assert LEARNED["scales"](plain) != LEARNED["scales"](other_training)


def test_the_change_of_the_test_stretch_shows_in_a_score(tmp_path):
    plain, other, _ = (dg.evaluate("static", task, reference=None).objective for task in tasks(tmp_path, "desks"))
    assert other > 2 * plain


def test_a_policy_and_its_curve_do_not_depend_on_the_test_stretch(tmp_path):
    pytest.importorskip("sb3_contrib")
    from desalloc_gym.training.run import Run
    from desalloc_gym.training.settings import load_settings

    settings = load_settings("ppo", steps=256, copies=8, group=2, batch_size=32, learning_rate=0.02, lead_in=2)
    plain, other_test, other_training = (
        (policy.curve, [array.tolist() for array in policy.arrays.values()])
        for i, task in enumerate(tasks(tmp_path, "desks"))
        for policy in [Run("ppo", task, settings, 0, tmp_path / f"run-{i}").learn()]
    )
    assert plain == other_test != other_training


@pytest.mark.parametrize(
    ("options", "split", "days"),
    [
        ({"seeds": 2}, "test", [8, 9]),
        ({"seeds": [10**9 + 1]}, "test", [9]),
        ({"seeds": range(5)}, "validation", [6, 7]),
        ({"seeds": iter([1, 10**9])}, "validation", [6, 7]),
        ({"seeds": 1, "split": "validation"}, "validation", [6]),
        ({"seeds": [2], "split": "test"}, "test", [10]),
        ({"seeds": [2], "env_options": {"split": "test"}}, "test", [10]),
    ],
)
def test_evaluation_seeds_score_the_test_stretch_and_ones_own_the_validation_stretch(tmp_path, options, split, days):
    class Spy(dg.Controller):
        def choose(self, current, info):
            if not info["lead_in"]:
                seen.add(int(info["time"] // dated_logs.DAY))
            return current

    seen = set()
    found = dg.evaluate(Spy, dated_logs.write(tmp_path), reference=None, **options)
    assert (found.split, sorted(seen)) == (split, days)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"split": "val"}, "validation"), ({"split": "test", "env_options": {"split": "train"}}, "give it once")],
)
def test_an_unclear_split_is_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        dg.evaluate("static", dated_logs.write(tmp_path), **options)


def test_nothing_that_the_tutorial_scores_before_its_test_depends_on_the_test_stretch(tmp_path):
    """Each of its evaluations is repeated on a log, with the seeds and the split that it has there."""
    earlier = (
        (ROOT / "docs" / "tutorial-agent.md").read_text("utf-8").partition("## 6. Test once")[0].replace("\\\n", "")
    )
    code = [ast.parse(example.text) for example in manual.examples(earlier) if example.language == "python"]
    calls = [node for tree in code for node in ast.walk(tree) if isinstance(node, ast.Call)]
    options = {", ".join(map(ast.unparse, call.keywords)) for call in calls if ast.unparse(call.func) == "dg.evaluate"}
    commands = [shlex.split(line) for line in earlier.splitlines() if line.startswith("desalloc leaderboard")]
    assert options and commands and all("--split validation" in shlex.join(words) for words in commands)
    plain, other_test, _ = tasks(tmp_path, "desks")
    for text in options:
        given = eval(f"dict({text})") | {"reference": "best-static"}
        found = [dg.evaluate("hpa", task, **given) for task in (plain, other_test)]
        assert len({(each.split, each.objective, each.score) for each in found}) == 1


def test_reports_and_stored_episodes_record_the_split(tmp_path, desalloc, monkeypatch):
    monkeypatch.setattr("desalloc_gym.references.hindsight.MOST_JOBS", 0)  # so that best-static is the reference
    words = ["--task", dated_logs.write(tmp_path), "--agent", "static", "--jobs", 1, "--out", tmp_path / "out"]
    assert "in the log's validation stretch" in desalloc("leaderboard", *words, "--split", "validation")[1]
    report, episodes = dg.load_results(tmp_path / "out")
    assert report["tasks"][0]["split"] == "validation" and "--split validation" in report["command"]
    assert [stored["episode"]["split"] for stored in episodes] == ["validation"] * 4
    assert set(pd.read_csv(tmp_path / "out" / "episodes.csv")["split"]) == {"validation"}
    assert json.loads(desalloc("leaderboard", *words, "--seeds", 1, "--json")[1])["tasks"][0]["split"] == "test"
