import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.research.experiments import sizing_accuracy, sizing_scale, sizing_scenarios, sizing_speed
from desalloc_gym.research.experiments.sizing_trials import TrueProfit, cached, random_starts, time_to_settle, trial


def test_a_cached_result_is_computed_again_only_for_new_settings_or_a_torn_file(tmp_path):
    numbers = iter(range(10))
    results = [cached(tmp_path, "a", settings, lambda: next(numbers)) for settings in ((1, 2), (1, 2), (1, 3))]
    (tmp_path / "sizing" / "a.npz").write_text('{"hea')
    assert [*results, cached(tmp_path, "a", (1, 3), lambda: next(numbers))] == [0, 0, 1, 2]


@pytest.mark.parametrize(("values", "time"), [([0, 98, 99.5, 100], 3), ([-200, -100.5, -103, -100], 2), ([0] * 4, 1)])
def test_a_search_has_settled_when_it_first_comes_within_one_percent(values, time):
    assert time_to_settle([1, 2, 3, 4], values) == time


def test_the_true_profit_agrees_with_the_exact_criss_cross_value():
    profit = TrueProfit(dg.load_scenario("OverflowCrissCross-v0"), 20_000)
    # The standard error of a loss fraction near 0.004 is about 0.0003 here, on a revenue of 186.
    assert profit(np.array([33] + [0] * 9)) == pytest.approx(175.598634, abs=4 * 0.0003 * 186)


def test_methods_with_one_seed_get_the_same_estimate_of_their_start():
    scenario, start = dg.load_scenario("LossTandem-v0"), np.array([20, 25])
    assert len({trial(scenario, c, start, 3, evaluations=1)[0].estimate for c in sizing_speed.LABELS}) == 1


def test_the_study_reports_and_draws_every_family(tmp_path, monkeypatch):
    monkeypatch.setattr(sizing_scenarios, "EVALUATIONS", dict.fromkeys(sizing_scenarios.EVALUATIONS, (2, 2)))
    monkeypatch.setattr(sizing_scenarios, "tandem_seeds", lambda model, how_many: [3])
    findings = sizing_scenarios.study(1, 1, tmp_path, lambda done, total: None)
    assert len({finding.claim for finding in findings}) == 24
    assert not any("nan" in finding.ours for finding in findings)
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.fixture
def brief(monkeypatch):
    """Searches of two estimates, judged by short runs."""
    for module in (sizing_accuracy, sizing_speed):
        monkeypatch.setattr(module, "trial", lambda *given, **_: trial(*given, evaluations=2, runs=1))
        monkeypatch.setattr(module, "TrueProfit", lambda scenario, time: TrueProfit(scenario, 20))


def test_the_accuracy_experiment_finds_no_tandem_answer_above_the_exact_optimum(tmp_path, monkeypatch, brief):
    monkeypatch.setattr(
        sizing_accuracy.trials, "random_starts", lambda scenario, count, seed: random_starts(scenario, 1, seed)
    )
    monkeypatch.setattr(sizing_accuracy, "tandem_seeds", lambda model, how_many: [3] * how_many)
    findings = sizing_accuracy.accuracy(True, tmp_path, lambda done, total: None)
    gaps = [float(finding.ours.partition("%")[0]) for finding in findings if "near the optimum" in finding.claim]
    assert (len(findings), len(gaps)) == (14, 12)
    assert min(gaps) >= 0


def test_the_speed_experiment_reports_and_draws_every_network(tmp_path, brief):
    findings = sizing_speed.quality_against_time(True, tmp_path, lambda done, total: None)
    assert len({finding.claim for finding in findings}) == 2 * 8 + 3
    assert not any("nan" in finding.ours for finding in findings)
    assert (tmp_path / "sizing-speed.png").exists()


def test_the_scale_experiment_reports_both_models(tmp_path, monkeypatch):
    monkeypatch.setattr(sizing_scale, "SIZES", (11, 22))
    findings = sizing_scale.scale(True, tmp_path, lambda done, total: None)
    assert [finding.ours.startswith("3 iterations") for finding in findings] == [True, False, True, False]
