"""The benches' own truth is right, and their checks can fail."""

import itertools
import json
from dataclasses import replace
from math import inf
from types import SimpleNamespace

import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.research.studies.truth import NAMES, Verdict, advice, sizing, table, worlds
from desalloc_gym.research.studies.truth.formulas import EXITS, LOST, Stop, best_splits, erlang, long_run


def answering(answer):
    return lambda *arguments, **options: SimpleNamespace(to_dict=lambda: answer)


def test_erlangs_formulas_give_values_worked_by_hand():
    assert erlang(1, 2, slots=0).loss == pytest.approx(1 / 5)
    assert erlang(1, 2, within=0.5) == pytest.approx((0, np.exp(-0.5) / 3, 1 / 3))
    # With a patience as long as a service, the number present is Poisson, so 1/e wait on average.
    assert erlang(1, 1, patience=1, within=0) == pytest.approx((1 / np.e, 1 - 1 / np.e, 1 / np.e))


@pytest.mark.parametrize("stop", [Stop(3, 2, 1, 7, inf, 1.5, 0.3), Stop(3, 2, 1, 8, inf, inf, 0.3), Stop(2, 1, 1.5, 3)])
def test_a_cycle_of_equal_rates_gives_the_steady_formula(stop):
    assert long_run([stop], "lose", [1, 1], 3) == pytest.approx(long_run([stop], "lose", [1], 3))


def test_a_cycle_lies_between_its_mean_rate_and_its_steady_states():
    def lost(factors, length):
        return long_run([Stop(3, 1, servers=4)], "lose", factors, length)[0, LOST]

    assert lost([0.5, 1.5], 1e-3) == pytest.approx(lost([1], 1), rel=1e-3)
    assert lost([0.5, 1.5], 1e4) == pytest.approx(
        (1.5 * erlang(1.5, 4, 0).loss + 4.5 * erlang(4.5, 4, 0).loss) / 2, 1e-3
    )


def test_three_equal_machines_with_no_buffers_give_22_in_39():
    line = [Stop(inf, 1, onward=1), Stop(0, 1, onward=1), Stop(0, 1)]
    assert long_run(line, "block", [1], 1)[-1, EXITS] == pytest.approx(22 / 39)


def test_the_best_splits_are_those_of_enumeration():
    costs = np.random.default_rng(0).random((3, 5))
    for total, (least, split) in best_splits(costs).items():
        sums = [costs[range(3), each].sum() for each in itertools.product(range(5), repeat=3) if sum(each) == total]
        assert least == pytest.approx(min(sums)) == costs[range(3), split].sum()


def test_a_check_counts_only_the_cases_to_which_it_applies():
    verdicts = [Verdict(0, ["a"], {"x": True, "y": False}), Verdict(1, ["b"], {"x": False})]
    assert [list(row.values()) for row in table(verdicts)] == [["all", 2, 0.5, 0], ["a", 1, 1, 0], ["b", 1, 0, None]]


def test_the_bench_of_optimize_passes_the_best_and_fails_a_wrong_answer(desalloc, monkeypatch, tmp_path):
    question = sizing.draw_question(8)
    (best,), true = question.system.allocations[question.best], question.system.figures[question.figure][question.best]

    def checks(units):
        answer = {"allocation": {"alder": units}, "intervals": {question.figure: [0.999 * true, 1.001 * true]}}
        monkeypatch.setattr(dg, "optimize", answering(answer))
        _, printed, _ = desalloc("study", "optimize", "--first-seed", 8, "--cases", 1, "--folder", tmp_path, "--json")
        return [check for check, passed in json.loads(printed)["cases"][0]["checks"].items() if not passed]

    assert checks(best) == []
    assert checks(best - 2) == ["meets target", "near best", "covers", "covers inexact"]
    assert "no worse" in checks(question.system.most)
    assert dg.load_scenario(tmp_path / "question-8.toml").layout.objective == question.objective


def test_cimba_gives_erlangs_figures_for_callers_who_hang_up(tmp_path):
    steady = worlds.World("hang-ups", rate=0.05, shares=(1.0,), stays=(180.0,), patience=120.0)
    flat = replace(steady, profile=(1.0,) * 48)  # the same traffic, which is now simulated
    case = worlds.Case(0, flat, worlds.DAY, [[10]], {"within": 20.0}, flat, "service-level", 0.8)
    figures = advice.Truth(case, tmp_path).figures(np.array([[10]]))
    loss, missed, wait = erlang(9, 10, patience=2 / 3, within=1 / 9)
    for name, exact in {"loss": loss, "service-level": 1 - missed, "wait": 180 * wait}.items():
        assert abs(figures[name][0] - exact) < 3 * figures[name][1] < 0.1 * exact


def test_the_bench_of_advise_passes_the_best_and_fails_too_few_or_too_many(monkeypatch, tmp_path):
    case = worlds.draw_case(42)
    (best,) = advice.Truth(case, tmp_path).best()

    def failed(more):
        total = best.sum() + 3 * more
        answer = {"allocation": dict(zip(NAMES, best + more, strict=False)), "range": [total, total + 1]}
        monkeypatch.setattr(dg, "advise", answering(answer))
        return advice.judge(case, tmp_path).failed

    assert failed(0) == []
    assert failed(-1) == ["keeps promise", "near best", "range covers"]
    assert failed(1) == ["near best", "range covers"]


@pytest.mark.parametrize("seed", range(len(sizing.KINDS)))
def test_optimize_answers_a_question_on_each_kind_of_system(seed, tmp_path):
    verdict = sizing.judge(seed, tmp_path)
    assert set(verdict.failed) <= {"covers", "covers inexact"}, verdict.detail  # one interval in twenty should miss


def test_advise_keeps_its_promise_in_most_worlds_and_is_near_the_best(tmp_path):
    """A queue with only ends, counts at loss stations, a line, a timetable, a network, and callers who hang up."""
    verdicts = [advice.judge(worlds.draw_case(seed), tmp_path) for seed in (0, 4, 6, 10, 12, 20)]
    shares, details = table(verdicts)[0], [(verdict.seed, verdict.detail) for verdict in verdicts if verdict.failed]
    assert shares["answered"] == 1, details
    assert min(shares["keeps promise"], shares["near best"]) >= 4 / 6, details  # at 90% each, three misses are rare
