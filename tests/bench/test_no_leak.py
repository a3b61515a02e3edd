"""Nothing from a test stretch reaches training, tuning, a timetable, the best start or the scaling of observations."""

from unittest import mock

import dated_logs
import numpy as np
import pandas as pd
import pytest
from dated_logs import SHAPES, TEST_BEGINS, TRAIN_ENDS

import desalloc_gym as dg
from desalloc_gym.bench import tuning
from desalloc_gym.envs.scales import Scales
from desalloc_gym.references.log_timetable import search_timetables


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
    seen, run = [], tuning.run_episode
    with mock.patch.object(tuning, "run_episode", lambda *episode: seen.append(run(*episode)) or seen[-1]):
        best = tuning.search_options("hpa", task, [0], {"window": 1, "metric": "concurrency", "spare": "keep"})
    return best, [episode.objective for episode in seen]


def observations(task):
    env = dg.make_env(task)
    env.reset(seed=0)
    return [env.step(task.layout.start)[0].tolist() for _ in range(3)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "learn",
    [
        lambda task: dg.best_static(task).allocation.tolist(),
        lambda task: [table.tolist() for table in search_timetables(task).values()],
        seen_in_tuning,
        lambda task: (repr(Scales.of(task.with_options(split="test"))), observations(task)),
    ],
    ids=["start", "timetable", "tuning", "scales"],
)
def test_what_is_learned_depends_on_the_training_stretch_and_not_on_the_test_stretch(tmp_path, shape, learn):
    plain, other_test, other_training = map(learn, tasks(tmp_path, shape))
    assert plain == other_test != other_training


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
