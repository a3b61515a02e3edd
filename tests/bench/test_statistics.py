from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import linalg, stats

from desalloc_gym import registry as tasks
from desalloc_gym.bench import scores, suite
from desalloc_gym.bench.scores import ranks, score, told_apart
from desalloc_gym.bench.suite import interquartile_mean, rank_suite
from desalloc_gym.research.studies import coverage


def made_up(task, sign=1, **objectives):
    """As much of a task's ranking as the figures across tasks need."""
    return SimpleNamespace(
        task=task,
        reference="oracle",
        informed={},
        rows=[SimpleNamespace(score=1.0)],
        scenario=SimpleNamespace(
            deterministic=False, windows=None, layout=SimpleNamespace(objective=SimpleNamespace(sign=sign))
        ),
        finished={name: SimpleNamespace(objectives=np.atleast_2d(values)) for name, values in objectives.items()},
    )


@pytest.mark.parametrize("seeds", [4, 20])
def test_the_interval_covers_the_true_score_95_times_in_100(seeds, monkeypatch):
    monkeypatch.setattr(scores, "RESAMPLES", 999)
    rng, trials, covered = np.random.default_rng(0), 600, 0
    for _ in range(trials):
        static = rng.normal(0, 5, seeds)
        agent, oracle = static + rng.normal([[0.7], [1.0]], 0.1, (2, seeds))
        low, high = score([agent], static, oracle, 1, "oracle").interval
        covered += low <= 0.7 <= high
    assert covered / trials == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / trials))


@pytest.mark.parametrize("windows", [range(3, 14), range(14, 70), (100, 300)], ids=str)
def test_on_any_number_of_windows_an_interval_covers_enough_and_is_under_one_and_a_half_of_students(windows):
    """The interval depends only on the mean and the slowest cosines, which are drawn from their joint distribution."""
    rng, trials = np.random.default_rng(0), 40_000
    for count in windows:
        sample = rng.normal(size=count)
        variance = scores.variance_of_mean(sample, in_a_row=True)
        terms, reach = variance.freedom, scores.margin([variance]) / np.sqrt(variance.value)
        basis = np.sqrt(2 / count) * np.cos(np.pi * np.outer(np.arange(terms + 1), np.arange(count) + 0.5) / count)
        basis[0] /= np.sqrt(2)
        assert variance.value == pytest.approx(np.mean((basis[1:] @ sample) ** 2) / count)
        normals = rng.normal(size=(terms + 1, trials))
        for correlation, least in ((0.0, 0.94), (0.6, 0.90))[: 1 + (count >= 14)]:
            drawn = np.linalg.cholesky(basis @ linalg.toeplitz(correlation ** np.arange(count)) @ basis.T) @ normals
            assert np.mean(drawn[0] ** 2 <= reach**2 * np.mean(drawn[1:] ** 2, axis=0)) >= least
        students = stats.t.ppf(0.975, count - 1) * stats.chi.mean(count - 1) / np.sqrt(count - 1)
        assert reach * stats.chi.mean(terms) / np.sqrt(terms) <= 1.5 * students


@pytest.mark.parametrize(("figure", "trials"), [("score", 800), ("3 runs", 400), ("IQM", 600)])
def test_on_14_windows_the_study_finds_the_promised_coverage(figure, trials):
    (row,) = coverage.coverage([14], [figure], trials)
    repeats = trials // 10 if figure == "IQM" else trials
    for key, least in (("covers at 0", 0.95), ("covers at 0.6", 0.91)):
        assert row[key] > least - 2 * np.sqrt(least * (1 - least) / repeats)
    assert 1 < row["width"] < 1.5


def test_correlated_windows_seldom_set_equal_agents_apart_and_a_wide_gap_nearly_always_does():
    _, row = coverage.power([14], 400)
    assert row["gap 0"] < 0.085 + 2 * np.sqrt(0.085 * 0.915 / 400) < row["Student, 0"]
    assert row["gap 2"] > 0.8


def test_on_windows_an_agent_is_told_apart_from_static_exactly_when_its_interval_leaves_out_0():
    rng, zeros, apart, unscaled = np.random.default_rng(0), np.zeros((1, 14)), 0, 0
    for _ in range(100):
        room = rng.lognormal(0, 2, 14)  # a few windows hold most of the gain
        own = rng.normal(0.5, 0.3, (1, 14)) * room
        low, high = score(own, zeros[0], room, 1, "hindsight", True, True).interval
        assert told_apart(own, zeros, in_a_row=True, room=room) == (not low <= 0 <= high)
        apart, unscaled = apart + (low > 0), unscaled + told_apart(own, zeros, in_a_row=True)
    assert apart > 2 * unscaled


def test_tasks_on_one_stretch_of_a_log_do_not_narrow_the_interval_across_tasks_and_other_logs_do():
    own, room = np.random.default_rng(0).normal([[[0.5]], [[1.0]]], 0.2, (2, 1, 14))

    def width(*stretches):
        tasks = [suite.Gains(str(n), suite.Seeds(14, each), own, room[0]) for n, each in enumerate(stretches)]
        return np.ptp(suite.resampled_iqm(tasks, "a").interval)

    assert width((0, 1), (0, 1), (0, 1)) == pytest.approx(width((0, 1)))
    assert width((0, 1), (1, 2), (2, 3)) < 0.7 * width((0, 1))


def test_the_interval_allows_for_three_training_runs_that_differ_more_than_the_seeds_do(monkeypatch):
    monkeypatch.setattr(scores, "RESAMPLES", 499)
    rng, trials, covered = np.random.default_rng(4), 400, 0
    for _ in range(trials):
        runs = 0.7 + rng.normal(0, 0.1, (3, 1)) + rng.normal(0, 0.02, (3, 20))
        low, high = score(runs, np.zeros(20), np.ones(20), 1, "oracle").interval
        covered += low <= 0.7 <= high
    assert covered / trials == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / trials))


def test_the_interval_of_the_iqm_covers_the_truth_with_three_training_runs():
    rng, trials, covered = np.random.default_rng(5), 150, 0
    for _ in range(trials):
        runs = 0.7 + rng.normal(0, 0.1, (2, 3, 1)) + rng.normal(0, 0.05, (2, 3, 5))
        gains = [suite.Gains(task, suite.Seeds(5), own, np.ones(5)) for task, own in zip("xy", runs, strict=True)]
        low, high = suite.resampled_iqm(gains, "a").interval
        covered += low <= 0.7 <= high
    assert covered / trials > 0.95 - 3 * np.sqrt(0.95 * 0.05 / trials)


def test_on_many_seeds_the_interval_is_scipys_paired_bootstrap():
    rng = np.random.default_rng(1)
    static = rng.normal(0, 5, 200)
    agent, oracle = static + rng.normal([[0.7], [1.0]], 0.3, (2, 200))

    def share(agent, static, oracle, axis):
        return (agent - static).mean(axis) / (oracle - static).mean(axis)

    theirs = stats.bootstrap((agent, static, oracle), share, paired=True, method="percentile", rng=rng)
    found = score([agent], static, oracle, 1, "oracle").interval
    assert found == pytest.approx(tuple(theirs.confidence_interval), abs=0.15 * theirs.standard_error)


def test_single_runs_are_told_apart_exactly_when_a_paired_t_test_does():
    rng = np.random.default_rng(2)
    pairs = rng.normal(0, 9, (200, 1, 8)) + rng.normal([[0.0], [1.0]], 1, (200, 2, 8))
    expected = [stats.ttest_rel(a, b).pvalue < 0.05 for a, b in pairs]
    assert [told_apart(a[None], b[None]) for a, b in pairs] == expected
    assert 50 < sum(expected) < 150


def test_one_lucky_training_run_does_not_set_an_agent_apart():
    other = np.random.default_rng(3).normal(0, 0.01, (1, 20))
    runs = np.array([[0.9], [0.0], [-0.1]]) + np.zeros(20)
    assert told_apart(runs.mean(axis=0, keepdims=True), other)
    assert not told_apart(runs, other)


def test_one_seed_sets_agents_apart_only_without_randomness():
    one, two = np.array([[1.0]]), np.array([[2.0]])
    assert (told_apart(one, two), told_apart(one, two, True), told_apart(one, one, True)) == (False, True, False)


def test_a_tie_does_not_chain_down_the_table():
    values = np.array([9.0, 8.4, 7.8, 7.7, 2.0])
    assert ranks(5, lambda a, b: abs(values[a] - values[b]) > 1) == [1, 1, 3, 3, 5]


@given(st.lists(st.tuples(st.floats(-9, 9), st.integers(1, 5)), min_size=1, max_size=12))
def test_the_weighted_iqm_is_the_trimmed_mean_of_repeated_values(pairs):
    values, counts = map(np.array, zip(*pairs, strict=True))
    expected = stats.trim_mean(np.repeat(values, 4 * counts), 0.25)
    assert interquartile_mean(values, counts) == pytest.approx(expected, abs=1e-9)


def test_across_tasks_each_task_weighs_the_same_whatever_its_runs_and_sign():
    zero, one = np.zeros(4), np.ones(4)
    up = made_up("up", static=zero, oracle=2 * one, a=[[0.2, 0.4, 0.6, 0.8]] * 3, b=0.4 * one, c=one)
    down = made_up("down", -1, static=one, oracle=zero, a=[0.5, 0.4, 0.3, 0.0], b=0.1 * one)
    across = rank_suite([up, down])
    assert {row.agent: row.iqm for row in across.standings[0].rows} == pytest.approx(
        {"oracle": 1, "static": 0, "a": 0.45, "b": 0.55}
    )
    beats = {
        (comparison.agent, comparison.other): (comparison.probability, comparison.tasks) for comparison in across.beats
    }
    assert beats["a", "b"] == ((2.5 / 4 + 1 / 4) / 2, 2)
    assert beats["b", "a"] == (1 - beats["a", "b"][0], 2)
    assert beats["c", "a"] == (1, 1)


def test_resampling_keeps_every_task_and_twins_tie():
    zero, one = np.zeros(5), np.ones(5)
    rankings = [made_up(str(v), static=zero, oracle=one, a=v * one, twin=v * one) for v in (0.1, 0.5, 0.6)]
    rows = {row.agent: row for row in rank_suite(rankings).standings[0].rows}
    assert rows["a"].iqm_interval == pytest.approx((rows["a"].iqm,) * 2)
    assert [rows[agent].rank for agent in ("oracle", "a", "twin", "static")] == [1, 2, 2, 4]


def test_an_agent_that_runs_on_some_tasks_is_ranked_on_those_against_all_that_ran_them():
    zero, one = np.zeros(3), np.ones(3)
    rankings = [made_up(task, static=zero, oracle=one, some=one / 2) for task in "ab"]
    whole, part = rank_suite([*rankings, made_up("c", static=zero, oracle=one, lone=one)]).standings
    assert (whole.tasks, [row.agent for row in whole.rows]) == (["a", "b", "c"], ["oracle", "static"])
    assert part.tasks == ["a", "b"]
    assert [(row.agent, row.beats_next) for row in part.rows] == [("oracle", 1), ("some", 1), ("static", None)]


def test_a_task_counts_in_both_of_its_suites_and_once_in_all():
    names = list(dict.fromkeys([*tasks.suite("core"), *tasks.suite("challenge")]))
    rankings = [made_up(task, static=np.zeros(3), oracle=np.ones(3)) for task in names]
    found = {standing.suite: standing.tasks for standing in rank_suite(rankings).standings}
    assert found == {None: names, "core": tasks.suite("core"), "challenge": tasks.suite("challenge")}
    assert len(names) == 10
    assert len(tasks.suite("all")) == len(set(tasks.suite("all")))


def test_whole_suites_are_ranked_together_and_each_by_itself():
    zero, one = np.zeros(3), np.ones(3)
    names = [*tasks.suite("headline"), *tasks.suite("challenge"), "mine.toml"]
    rankings = [made_up(task, static=zero, oracle=one) for task in names]
    found = [(standing.suite, standing.tasks) for standing in rank_suite(rankings).standings]
    assert found == [(None, names), ("headline", names[:4]), ("challenge", names[4:-1])]
    assert [standing.suite for standing in rank_suite(rankings[1:]).standings] == [None]


def test_there_is_no_interval_where_the_seed_changes_nothing():
    assert score([[2.0, 2.0, 2.0]], [1.0], [5.0], 1, "best-static")[:2] == (0.25, None)
    assert score([[1.0, 2.0, 3.0]], [1.0], [5.0], 1, "best-static").interval is not None
