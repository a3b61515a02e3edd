"""The controller that is told the next interval's counts."""

import dated_logs
import numpy as np
import pandas as pd
import pytest
from dated_logs import HOUR, SHAPES, TRAIN_ENDS
from scipy import stats

import desalloc_gym as dg
from desalloc_gym.agents.perfect_forecast import NextCounts, with_first_counts
from desalloc_gym.sim.futures import Arrivals


@pytest.mark.parametrize("shape", SHAPES)
def test_the_told_counts_are_those_that_then_come(tmp_path, shape):
    rows = dated_logs.jobs()
    rows["time"] = -(-rows["time"] // 600) * 600  # so that many come just as an interval ends
    env = dg.make_env(dated_logs.write(tmp_path, shape, rows), split="validation")
    told, layout = NextCounts(env.unwrapped.scenario), dg.layout(env)
    for info in dated_logs.infos(env, 0, layout.start):
        came = info["record"].arrivals["stop"].tolist()
        assert told(info["record"].start).tolist() == [came.count(stop) for stop in layout.sources[0].targets]


def test_poisson_futures_become_uniform_moments_with_the_told_counts_and_keep_their_later_intervals():
    rng, told = np.random.default_rng(0), np.array([0, 2, 9])
    counts = rng.poisson(4, (2, 300, 3))
    moments = np.concatenate([np.sort(rng.random(count)) for count in counts.ravel()])
    found = with_first_counts(Arrivals(counts, moments), told, rng)
    assert (found.counts[0] == told).all() and (found.counts[1] == counts[1]).all()
    assert found.moments[300 * 11 :].tolist() == moments[counts[0].sum() :].tolist()
    for own in np.split(found.moments[: 300 * 11].reshape(300, 11), [2], axis=1):
        assert (np.diff(own) > 0).all()
        assert stats.kstest(own[:, 0], stats.beta(1, own.shape[1]).cdf).pvalue > 0.01


def decisions(folder, rows):
    """Up to the one for the interval from 6:00 to 8:00 on the first day of validation."""
    env = dg.make_env(dated_logs.write(folder, "desks", rows), split="validation")
    agent, (obs, info), actions = dg.make_agent("perfect-forecast", env), env.reset(seed=0), []
    while info["time"] < TRAIN_ENDS + 6 * HOUR:
        actions.append(agent.act(obs, info).tolist())
        obs, *_, info = env.step(actions[-1])
    futures = [agent.act(obs, info).tolist(), agent.planner.traffic.forecast(np.ones(10, int), 1).moments.tolist()]
    return actions, *futures


def test_it_is_told_the_next_counts_and_nothing_else_of_the_future(tmp_path):
    rows, now = dated_logs.jobs(), TRAIN_ENDS + 6 * HOUR
    coming, later = rows["time"].between(now + 1, now + 2 * HOUR), rows["time"] > now + 2 * HOUR
    past, swapped = rows[~coming & ~later], rows.assign(where=rows["where"].map({"a": "b", "b": "a"}))
    same_counts = pd.concat([past, rows[coming].assign(time=now + 1, duration=9000), swapped[later][::2]])
    other_counts = pd.concat([past, swapped[coming], rows[later]])
    usual, same, other = (decisions(tmp_path / str(i), log) for i, log in enumerate([rows, same_counts, other_counts]))
    assert usual == same
    assert other[0] == usual[0] and other[1][0] < 4 < usual[1][0]


def test_where_the_past_says_nothing_it_beats_adaptive_and_only_it_is_marked_informed(tmp_path):
    rows = dated_logs.jobs()
    busy = np.random.default_rng(1).choice(["a", "b"], 1000)
    task = dated_logs.write(tmp_path, "desks", rows.assign(where=busy[(rows["time"] - 1) // (2 * HOUR)]))
    told, causal = (dg.evaluate(name, task, seeds=[0], reference=None) for name in ("perfect-forecast", "adaptive"))
    assert told.objective < causal.objective / 2
    assert told.informed and not causal.informed


def test_it_declines_a_task_whose_counts_no_log_gives(tmp_path):
    path = dated_logs.write(tmp_path, "desks")
    path.write_text(path.read_text().replace(', station = "where" }', " }\nnext = { a = 0.5, b = 0.5 }"))
    for task, reason in (("ServerPool-v0", "at its time in a log"), (path, "where each job goes first")):
        with pytest.raises(dg.NotApplicable, match=reason):
            dg.make_agent("perfect-forecast", dg.make_env(task))
