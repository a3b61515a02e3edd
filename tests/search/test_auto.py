"""`optimize` at its defaults, and the honesty of what every method reports."""

import json
from itertools import pairwise

import numpy as np
import pytest
from networks import constant, exponential, line, one_station, scenario

import desalloc_gym as dg
from desalloc_gym.report import as_text
from desalloc_gym.search.proposals import CriticalPath


def test_auto_is_exact_where_it_can_be(desalloc):
    printed = json.loads(desalloc("optimize", "KanbanLine-v0", "--regime", 0, "--json")[1])
    assert (list(printed["allocation"].values()), printed["exact"], printed["standard_error"]) == (
        [1, 0, 0, 4, 3],
        True,
        0,
    )
    assert printed["gain"] == pytest.approx(0.799888 - 0.723699, abs=2e-6)


def test_auto_improves_an_unreliable_line_and_its_figures_hold_on_long_runs(brief):
    names = [f"m{i}" for i in range(4)]
    stations = {
        name: {"slots": 4, "when_full": "block", "service": {"law": "lognormal", "mean": mean, "cv": 0.1}}
        | {"breakdowns": {"uptime": 100, "repair": repair}}
        for name, mean, repair in zip(names, (0.8, 0.7, 1.0, 1.0), (2, 2, 10, 10), strict=True)
    }
    for name, following in pairwise(names):
        stations[name]["next"] = following
    source = {"raw": {"arrivals": "saturated", "next": "m0"}}
    task = scenario(source, stations, stations=names[1:], budget=12, objective="throughput")
    found = dg.optimize(task)
    runs = np.array(
        [
            [dg.simulate(task, n, time=2e5, seed=seed).objective for n in (found.allocation, found.start)]
            for seed in range(10)
        ]
    )
    errors = runs.std(axis=0, ddof=1) / np.sqrt(10)
    assert found.told_apart and found.gain > 0
    assert found.objective == pytest.approx(runs[:, 0].mean(), abs=4 * np.hypot(errors[0], found.standard_error))
    assert found.gain == pytest.approx(np.mean(runs @ [1, -1]), abs=4 * np.hypot(errors.sum(), found.gain_error))


def test_auto_takes_a_line_of_60_stations(monkeypatch):
    monkeypatch.setattr("desalloc_gym.search.best.MOST_EVENTS", 2e7)
    found = dg.optimize(line([2] * 29 + [1, 1] + [2] * 29, [1] * 59, budget=59))
    assert found.told_apart and found.allocation[29] > 2


def test_an_answer_that_cannot_be_told_from_the_start_is_said_to_be(desalloc):
    found = dg.optimize("LossTandem-v0", "surrogate", start=[26, 32], evaluations=1)
    assert (found.gain, found.told_apart) == (0, False)
    assert found.objective == pytest.approx(13.497504, abs=4 * found.standard_error)
    out = desalloc("optimize", "LossTandem-v0", "--method", "surrogate", "--evaluations", 1)[1]
    assert "That is today's allocation" in out


def test_the_functional_form_finds_a_station_that_no_job_had_reached():
    """The last station is the best, and the start hides it behind nine that take every job."""
    stations = {f"s{i}": {"servers": 20, "cost": 0.2, "service": exponential(1.0)} for i in range(10)}
    classes = {"c": {"path": list(stations), "visit": "first-free", "reward": [3] * 9 + [4]}}
    stations["s9"]["service"] = exponential(0.5)
    sources = {"calls": {"arrivals": exponential(10), "mix": {"c": 1}}}
    task = scenario(sources, stations, classes=classes, resource="servers", objective="profit")
    found = dg.optimize(task, "functional-form")
    assert dg.exact(task, found.allocation) > 0.98 * max(dg.exact(task, [0] * 9 + [n]) for n in range(50))


def shifting_desk():
    """Quiet for a third of the episode, and then five times as busy."""
    desk = {"servers": 9, "slots": "unlimited", "service": exponential(1), "cost": 1, "prices": {"waiting": 2}}
    changes = [{"at": {"time": 200}, "sources": {"jobs": {"arrivals": {"rate": 5}}}}]
    source, control = {"jobs": {"arrivals": exponential(1), "next": "a"}}, {"resource": "servers", "objective": "cost"}
    return scenario(source, {"a": desk}, changes=changes, horizon={"time": 600}, **control)


def test_the_answer_is_for_the_whole_episode_unless_a_regime_is_named(brief):
    task = shifting_desk()
    costs = {n: (dg.exact(task, [n]) + 2 * dg.exact(task, [n], regime=1)) / 3 for n in range(6, 12)}
    whole, quiet = dg.optimize(task), dg.optimize(task, regime=0)
    assert (whole.allocation[0], quiet.allocation[0]) == (min(costs, key=costs.get), 2) == (7, 2)
    assert whole.objective == pytest.approx(costs[7], rel=0.015)  # a queue takes time to build up
    assert as_text(quiet.report()).startswith("For regime 0 alone") and "regime" not in as_text(whole.report())


def test_a_published_method_says_that_it_keeps_to_the_first_regime(brief):
    found = dg.optimize("LossNetwork-v0", "functional-form", evaluations=2, runs=1)
    assert as_text(found.report()).startswith("For regime 0 alone")


def test_a_published_method_that_does_worse_leaves_the_start(brief):
    found = dg.optimize("LossTandem-v0", "surrogate", start=[26, 32], evaluations=20, runs=1, clock=3)
    assert found.history[-1].allocation.tolist() != [26, 32] == found.allocation.tolist()


@pytest.mark.parametrize("service", [exponential(1), constant(1)], ids=["formula", "simulation"])
def test_jobs_that_are_never_served_pay_nothing(service, brief):
    desk = {"servers": 9, "slots": "unlimited", "cost": 1, "service": service}
    source, classes = {"jobs": {"arrivals": exponential(2.3), "mix": {"c": 1}}}, {"c": {"path": ["a"], "reward": 5}}
    found = dg.optimize(scenario(source, {"a": desk}, classes=classes, resource="servers", objective="profit"))
    assert found.allocation[0] == 3 and found.objective == pytest.approx(
        5 * 2.3 - 3, abs=4 * found.standard_error + 1e-9
    )


@pytest.mark.parametrize("target", ["loss<=1%", "lead-time<=100", "wait<=100"])
@pytest.mark.parametrize("service", [exponential(1), constant(1)], ids=["formula", "simulation"])
def test_no_target_is_met_by_serving_nobody_or_by_an_endless_queue(target, service, brief):
    task = one_station(exponential(2.3), service, 9, "unlimited", resource="servers", objective="wait")
    assert dg.optimize(task, targets=target).allocation[0] == 3


def test_a_budget_that_cannot_keep_up_has_no_answer():
    task = one_station(exponential(2.3), exponential(1), 9, "unlimited", resource="servers", objective="wait")
    with pytest.raises(dg.NoAnswer, match="grow without limit"):
        dg.optimize(task, budget=2)


def test_the_gradient_finds_the_buffers_beside_a_long_lines_weak_machines():
    """Machines that never stop need no slots between them, so all belong between the two that do."""
    stations = {f"m{i}": {"slots": 2 * (i > 0), "when_full": "block", "service": constant(1)} for i in range(14)}
    for i in (4, 5):
        stations[f"m{i}"]["breakdowns"] = {"uptime": 20, "repair": 5}
    for name, following in pairwise(stations):
        stations[name]["next"] = following
    source = {"raw": {"arrivals": "saturated", "next": "m0"}}
    task = scenario(source, stations, stations=[*stations][1:], budget=26, objective="throughput")
    path = CriticalPath.of(task, 0)
    assert path.best(task.layout.space, task.layout.start, np.random.default_rng(0))[4] >= 25
