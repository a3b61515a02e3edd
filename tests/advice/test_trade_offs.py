"""Floors, frontiers, start-up times and autoscalers on parallel stations, and the fitted scenario's fidelity."""

import itertools

import numpy as np
import pandas as pd
import pytest
from advice.plants import call_log, dated, week_of_calls

import desalloc_gym as dg


def test_a_floor_protects_a_small_district_and_the_frontier_is_each_budgets_best(poisson_log):
    frame = poisson_log([(6, 3, 0.2)], 1500)
    plain, fair = dg.advise(frame, "servers", 10, frontier=True), dg.advise(frame, "servers", 10, floor=0.6)
    lost = [dict(zip(curve.units, curve.lost, strict=True)) for curve in plain.curves.values()]
    assert plain.allocation["q3"] == 0 < fair.allocation["q3"] and fair.lost > plain.lost
    assert all(curve.at(fair.allocation[name])[0] <= 0.4 for name, curve in fair.curves.items())
    for row in plain.frontier:
        budget = sum(row.allocation.values())
        splits = [split for split in itertools.product(*lost) if sum(split) == budget]
        assert row.lost == min(sum(own[n] for own, n in zip(lost, split, strict=True)) for split in splits)
    assert len(plain.frontier) == 21 and plain.one_more == plain.frontier[11]
    with pytest.raises(ValueError, match="cannot give every station"):
        dg.advise(frame, "servers", 10, floor=0.99)


def test_reallocating_stops_paying_once_moves_are_slow_or_dear(poisson_log):
    frame = poisson_log([(8, 1), (1, 8)] * 20, 60)
    free, slow, dear = (dg.advise(frame, "servers", 10, **terms) for terms in ({}, {"startup": 60}, {"move_cost": 40}))
    assert free.reallocation.pays and not slow.reallocation.pays and not dear.reallocation.pays


def test_the_replay_of_today_is_set_beside_the_log_and_a_mismatch_is_warned_of():
    right, wrong = (dg.advise(dg.example_log(), "servers", current=units) for units in (4, 6))
    assert right.check.logged["loss"] == pytest.approx(right.check.replayed["loss"], rel=0.05) and not right.warnings
    assert "does not match the log in its loss" in wrong.warnings[0]


@pytest.mark.parametrize(
    ("stretches", "beaten"), [([(r,) for r in (4, 5, 8, 14, 24, 14, 8, 5)] * 2, True), ([(12,)] * 8, False)]
)
def test_an_autoscaler_beats_the_fixed_size_only_where_the_load_swings(poisson_log, stretches, beaten):
    options = {"service_level": 0.95, "within": 0.5, "jobs_per_unit": 2, "startup": 2, "interval": 5}
    advice = dg.advise(poisson_log(stretches, 150), "servers", **options)
    curve, tried = advice.curves["q1"], advice.autoscaling
    assert curve.at(advice.allocation["q1"])[2] >= 0.95 > curve.at(advice.allocation["q1"] - 1)[2]
    assert [own.agent for own in tried.agents] == ["hpa", "kpa", "adaptive"] and tried.fixed.units == advice.allocation[
        "q1"
    ]
    assert any(own.beats for own in tried.agents) == beaten


def bursts(seed):
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, 40_000, 800)[:, None] + rng.exponential(4, (800, 25))
    return pd.DataFrame({"arrival": np.sort(times, axis=None), "duration": rng.exponential(2, times.size)})


@pytest.mark.parametrize(
    ("log", "options"),
    [
        (lambda: dated(call_log(week_of_calls(40), 4, [99]), "arrival", "start", "end"), {"max_wait": 20}),
        (
            lambda: dated(call_log(week_of_calls(40), 3, [4]), "arrival", "start", "end"),
            {"service_level": 0.8, "within": 20},
        ),
        (lambda: bursts(0), {"max_loss": 0.05, "jobs_per_unit": 2, "startup": 3}),
        (lambda: bursts(1), {"max_wait": 0.5}),
    ],
)
def test_a_fitted_scenario_keeps_the_question_and_comes_within_a_fifth_of_the_replay(log, options, tmp_path, caplog):
    advice = dg.advise(log(), "servers", **options)
    fitted, replay = map(dg.load_scenario, advice.write_scenario(tmp_path / "fit.toml")[:2])
    layout, objective = (
        fitted.layout,
        "service-level" if "within" in options else "wait" if "max_wait" in options else "loss",
    )
    assert (layout.objective, layout.jobs_per_unit, layout.startup) == (
        objective,
        options.get("jobs_per_unit", 1),
        options.get("startup", 0),
    )
    assert ("patience" in fitted.features) == ("within" in options) and "over 20%" not in caplog.text
    ours, theirs = (dg.simulate(task, seed=100, replications=10) for task in (fitted, replay))
    assert ours.wait == pytest.approx(theirs.wait, rel=0.2) and ours.lost == pytest.approx(theirs.lost, rel=0.2)
    assert theirs.lost or theirs.wait.any()
