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


def settling_soon(settling, task, seed, most):
    return settling(task, seed, 3)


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


@pytest.mark.parametrize(
    "name", ["interval", "window", "utilisation", "kanban-ranking", "kanban-steady", "kanban-changing"]
)
def test_an_experiment_draws_reports_and_counts_to_the_end(name, tmp_path, monkeypatch):
    monkeypatch.setattr(hot_spot, "load_scenario", lambda task: dg.load_scenario(task).with_options(horizon=10_000))
    monkeypatch.setattr(hot_spot, "EDGES", hot_spot.EDGES / 20)
    monkeypatch.setattr(symmetric_queues, "EVENTS", 60_000)
    monkeypatch.setattr(symmetric_queues, "STEP", 100)
    monkeypatch.setattr(symmetric_queues, "_settling", partial(settling_soon, symmetric_queues._settling))
    monkeypatch.setattr(kanban, "load_scenario", lambda task: dg.load_scenario(task).with_options(horizon=2_000))
    monkeypatch.setattr(kanban, "_estimates", partial(short_estimates, kanban._estimates))
    monkeypatch.setattr(kanban, "FINALISTS", 10)
    monkeypatch.setattr(kanban, "_best_two_shares", lambda scenario, runs: [0.5])
    told = []
    findings = experiment(name)(True, tmp_path, lambda *counts: told.append(counts))
    assert told[-1][0] == told[-1][1] == len(told) - 1
    assert len(list(tmp_path.glob("*.png"))) == 1
    assert all(numbers_in(finding) and "nan" not in finding.ours for finding in findings)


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
