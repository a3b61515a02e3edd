import csv
import json
import math
import re
from functools import partial

import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.research.experiments import hot_spot, kanban, symmetric_queues
from desalloc_gym.research.experiments.catalogue import COLUMNS, EXPERIMENTS, add_findings, experiment, read_findings
from desalloc_gym.research.experiments.episodes import Intervals, episode


def numbers_in(finding):
    return [float(number.replace(",", "")) for number in re.findall(r"\d[\d,]*\.?\d*", finding.ours)]


def short_estimates(estimates, scenario, allocations, departures, seed):
    return estimates(scenario, allocations, departures // 50, seed)


def test_reproduce_writes_the_figure_and_the_table_and_prints_only_json(desalloc, tmp_path):
    out = tmp_path / "new" / "folder"
    status, printed, _ = desalloc("reproduce", "tracking", "--out", out, "--json")
    rows = json.loads(printed)["findings"]
    assert (status, list(csv.DictReader((out / "findings.csv").read_text().splitlines()))) == (0, rows)
    assert (out / "tracking.png").read_bytes().startswith(b"\x89PNG")
    fixed, controlled = (float(row["ours"].split(",")[0]) for row in rows[:2])
    assert 0.08 < fixed < 0.1 and 0.02 < controlled < 0.04


def test_findings_replace_only_those_of_the_same_experiment_and_form(tmp_path):
    rows = [dict(zip(COLUMNS, words, strict=True)) for words in ("aq--1", "af--2", "bq--3", "aq--4")]
    for row in rows:
        add_findings(tmp_path / "findings.csv", [row])
    assert read_findings(tmp_path / "findings.csv") == rows[1:]


def test_an_unknown_experiment_is_refused_before_any_is_run(desalloc, tmp_path):
    status, _, complaint = desalloc("reproduce", "tracking", "trakcing", "--out", tmp_path)
    assert status == 2 and "there is no experiment 'trakcing'; choose from tracking" in complaint
    assert not list(tmp_path.iterdir())


def test_an_experiment_with_no_quick_form_says_so(desalloc, tmp_path):
    _, printed, notes = desalloc("reproduce", "sizing-scenarios", "--out", tmp_path)
    assert (printed, notes.strip()) == ("", "sizing-scenarios: runs only with --full")


def test_every_listed_experiment_can_be_loaded():
    assert all(callable(experiment(name)) for name in EXPERIMENTS)


@pytest.fixture
def briefly(tmp_path, monkeypatch):
    """Runs an experiment on short episodes, and gives the numbers in each of its findings."""
    monkeypatch.setattr(hot_spot, "load_scenario", lambda task: dg.load_scenario(task).with_options(horizon=10_000))
    monkeypatch.setattr(hot_spot, "EDGES", hot_spot.EDGES / 20)
    monkeypatch.setattr(symmetric_queues, "EVENTS", 60_000)
    monkeypatch.setattr(kanban, "load_scenario", lambda task: dg.load_scenario(task).with_options(horizon=2_000))
    monkeypatch.setattr(kanban, "_estimates", partial(short_estimates, kanban._estimates))
    monkeypatch.setattr(kanban, "FINALISTS", 10)
    monkeypatch.setattr(kanban, "_best_two_shares", lambda scenario, runs: [0.5])

    def run(name):
        told = []
        findings = experiment(name)(True, tmp_path, lambda *counts: told.append(counts))
        assert told[-1][0] == told[-1][1] == len(told) - 1
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return [numbers_in(finding) for finding in findings]

    return run


def test_a_short_interval_makes_more_wrong_moves_and_a_long_one_is_too_slow(briefly):
    (_, wrong_if_short), (loss, wrong), (loss_if_long, _) = briefly("interval")
    assert wrong_if_short > 2 * wrong and loss_if_long > 1.5 * loss


def test_on_known_costs_the_descent_ends_at_the_even_split_within_its_bound(briefly):
    (*allocation, steps, allocations), _, (slow, *_), (quick, *_) = briefly("window")
    assert (allocation, allocations) == ([4] * 6, math.comb(23, 5))
    assert 15 <= steps <= 24 + 2 * 5  # a step for each unit that must move, and the paper's bound
    assert quick < slow  # events until it is near the optimum, where the window grows by 50 and by 500


def test_a_run_that_never_settles_counts_as_the_longest_allowed(briefly, monkeypatch):
    monkeypatch.setattr(symmetric_queues, "_settling", lambda task, seed, most: (10, math.inf)[seed])
    assert briefly("utilisation") == [[each for load in (0.1, 0.2, 0.5, 0.9, 1.5) for each in (load, (10 + 40) / 2, 1)]]


def test_the_ranking_by_exact_values_begins_as_the_papers_does(briefly):
    assert briefly("kanban-ranking")[1][:5] == list(kanban.PAPER_TOP_TEN[:5])


@pytest.mark.parametrize(("name", "order"), [("kanban-steady", [2, 0, 1, 3]), ("kanban-changing", [0, 1, 2, 3])])
def test_the_marking_controllers_lie_between_the_oracle_and_no_control(briefly, name, order):
    throughputs = briefly(name)[0]
    oracle, globally, locally, static = (throughputs[place] for place in order)
    assert oracle > max(globally, locally) and min(globally, locally) > static


def test_an_episode_adds_up_to_the_simulators_counts():
    run, counts = episode("static", "BufferAlloc-v0", 3), dg.simulate("BufferAlloc-v0", seed=3)
    assert (run.lost.sum(), run.offered.sum(), run.departed.sum()) == (counts.lost, counts.offered, counts.departed)


def test_a_move_is_judged_by_the_regime_in_which_it_is_made():
    held = np.array([[4, 4, 4, 4], [5, 3, 4, 4], [5, 3, 4, 4], [6, 2, 4, 4], [5, 3, 4, 4]])
    ends = np.array([10, 20, 60_000, 60_010, 60_020])
    assert hot_spot._wrong_moves([Intervals(held, ends, *[None] * 4)]) == pytest.approx(1 / 3)


def test_settling_counts_the_iterations_before_the_optimum_is_held():
    task = symmetric_queues._loaded(0.6, np.array([7, 1, 4, 4, 4, 4]))
    assert symmetric_queues._settling(task, 0, most=10) == 3  # one for each move
    assert symmetric_queues._settling(task, 0, most=2) == math.inf


def test_exact_values_put_the_papers_top_ten_in_its_order():
    scenario = dg.load_scenario(kanban.STEADY)
    everything = scenario.layout.space.all()
    values = [dg.exact(scenario, everything[number]) for number in kanban.PAPER_TOP_TEN]
    assert values == sorted(values, reverse=True)
    assert values[0] == pytest.approx(0.799888, abs=1e-6)
