import logging

import numpy as np
import pytest
from networks import exponential, line, scenario

from desalloc_gym.analytic import NoExactAnswer, exact
from desalloc_gym.analytic.bounds import profit_bounds
from desalloc_gym.bench.evaluation import evaluate
from desalloc_gym.evaluator.exact import Exact
from desalloc_gym.evaluator.simulation import Simulation
from desalloc_gym.model import load_scenario
from desalloc_gym.model.goal import Goal
from desalloc_gym.references import oracle, store
from desalloc_gym.references.oracle import best_allocation, best_static
from desalloc_gym.registry import TASKS, suite
from desalloc_gym.search.best import Search
from desalloc_gym.sim import simulate
from support import marked, shared


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DESALLOC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def forbid_searching(monkeypatch):
    monkeypatch.setattr(
        oracle, "find", lambda scenario: pytest.fail("searched; if shipped, run desalloc oracle --ship")
    )


def brute_force(task):
    return task.layout.objective.sign * max(
        task.layout.objective.sign * exact(task, a) for a in task.layout.space.all()
    )


def parallel(arrivals, changes=(), **control):
    resource = control.get("resource", "slots")
    stations = {
        n: {resource: 3, "service": exponential(r), "cost": 0.05 * r, "weight": r}
        for n, r in zip("abc", (1, 2, 0.5), strict=True)
    }
    classes = {name: {"path": [name], "reward": reward} for name, reward in zip("abc", (1, 2, 5), strict=True)}
    sources = {"jobs": {"arrivals": arrivals, "mix": {"a": 3, "b": 2, "c": 1}}}
    spans = {"interval": {"time": 100}, "horizon": {"time": 1000}}
    return scenario(sources, stations, classes=classes, changes=changes, **spans | control)


@pytest.mark.parametrize("task", list(map(marked, TASKS)))
def test_every_shipped_task_is_answered_without_a_search(task, monkeypatch):
    forbid_searching(monkeypatch)
    loaded = load_scenario(task)
    regimes = () if loaded.windows else loaded.regimes
    wholes = {loaded, loaded.for_evaluation()}
    for best in (*map(best_static, wholes), *(best_allocation(task, regime) for regime in regimes)):
        assert best.allocation in loaded.layout.space


@pytest.mark.parametrize("task", suite("core"))
def test_reading_the_clock_wins_at_most_half_of_a_core_task(task):
    assert evaluate("timetable", task, seeds=range(6)).score < 0.5


@pytest.mark.parametrize(
    ("task", "regime", "allocation", "objective", "proven"),
    [
        ("BufferAlloc-v0", 0, [13, 1, 1, 1], 0.026645, True),
        ("KanbanLine-v0", 0, [1, 0, 0, 4, 3], 0.799888, True),
        ("KanbanLine-v0", 1, [0, 4, 0, 0, 4], 0.368851, True),
        ("KanbanLine-v0", 2, [0, 0, 4, 0, 4], 0.538172, True),
        ("LossTandem-v0", 0, [26, 32], 13.497504, True),
        ("OverflowTandem-v0", 0, [26, 0], 10.204877, True),
    ],
)
def test_the_known_optima_are_returned(task, regime, allocation, objective, proven):
    best = best_allocation(task, regime)
    assert (best.allocation.tolist(), best.exact) == (allocation, proven)
    assert best.objective == pytest.approx(objective, abs=1e-6)


def test_the_bound_on_profit_proves_the_overflow_tandem_afresh():
    best = oracle.find(load_scenario("OverflowTandem-v0"))
    assert (best.allocation.tolist(), best.exact) == ([26, 0], True)


@pytest.mark.parametrize("task", ["LossTandem-v0", "OverflowTandem-v0"])
def test_no_profit_exceeds_its_bound(task):
    loaded, rows = load_scenario(task), np.random.default_rng(0).integers(0, 40, (30, 2))
    assert (
        profit_bounds(loaded.layout, [(loaded.regimes[0], 1.0)], rows) >= [exact(task, row) - 1e-9 for row in rows]
    ).all()


@pytest.mark.parametrize("objective", ["loss", "loss-sum", "throughput", "profit"])
@pytest.mark.parametrize("control", [{"budget": 9}, {"resource": "servers", "maximum": 4}], ids=["slots", "servers"])
@pytest.mark.parametrize(
    "arrivals", [exponential(2), {"law": "mmpp", "rates": [1, 4], "switch_rate": 0.5}], ids=["poisson", "mmpp"]
)
def test_splitting_by_station_finds_what_brute_force_finds(objective, control, arrivals):
    task = parallel(arrivals, objective=objective, **control)
    best = best_allocation(task)
    assert best.exact
    assert best.objective == pytest.approx(brute_force(task), rel=1e-10)


def test_closed_forms_leave_the_disk_alone(cache):
    assert best_allocation(parallel(exponential(2), budget=9)).exact
    assert not cache.exists()


def test_the_static_loss_weighs_regimes_by_their_jobs_up_to_the_horizon():
    changes = [
        {"at": {"time": 900}, "sources": {"jobs": {"arrivals": {"rate": 6}, "mix": {"b": 1}}}},
        {"at": {"time": 5000}, "sources": {"jobs": {"mix": {"c": 1}}}},
    ]
    task = parallel(exponential(1), changes, budget=9)
    losses = [(900 * exact(task, a) + 600 * exact(task, a, regime=1)) / 1500 for a in task.layout.space.all()]
    best = best_static(task)
    assert best.allocation.tolist() == task.layout.space.all()[np.argmin(losses)].tolist()
    assert best.objective == pytest.approx(min(losses))


def at_the_start(task):
    return Exact(task).estimate([task.layout.start]).mean(task.layout.objective).item()


def test_regimes_counted_in_departures_give_a_harmonic_mean():
    assert at_the_start(load_scenario("KanbanLine-v0")) == pytest.approx(0.483895, abs=1e-6)


def test_changes_in_events_under_a_horizon_in_time_are_weighed_as_simulated():
    changes = [{"at": {"events": 300_000}, "sources": {"jobs": {"arrivals": {"rate": 6}}}}]
    task = parallel(exponential(1), changes, budget=9, objective="throughput", horizon={"time": 300_000})
    runs = [simulate(task, seed=seed).objective for seed in range(8)]
    assert at_the_start(task) == pytest.approx(np.mean(runs), abs=5 * np.std(runs, ddof=1) / 8**0.5)


@pytest.mark.parametrize(
    ("task", "optimum"), [("LossTandem-v0", 13.497504), ("OverflowTandem-v0", 10.204877), ("KanbanLine-v0", 0.799888)]
)
def test_a_short_search_by_simulation_comes_within_a_percent_of_the_proven_best(task, optimum):
    layout = (held := load_scenario(task).held(0)).layout
    allocation = Search(Simulation(held), Goal.of(layout), layout.space, effort=0.15).solve([layout.start])
    assert exact(task, allocation) > 0.99 * optimum


def test_a_search_is_not_called_exact_and_logs_its_progress(monkeypatch, caplog):
    monkeypatch.setattr("desalloc_gym.search.best.MOST_EVENTS", 2e6)
    monkeypatch.setattr("desalloc_gym.evaluator.estimate.QUIET", (0, 0))
    stations = {name: {"slots": 3, "service": {"law": "deterministic", "value": 1}} for name in "ab"}
    task = scenario({"jobs": {"arrivals": exponential(1), "next": {"a": 0.9, "b": 0.1}}}, stations, budget=6, minimum=1)
    with caplog.at_level(logging.INFO):
        best = best_allocation(task)
    assert (best.allocation.tolist(), best.exact) == ([5, 1], False)
    assert "% of the most work done" in caplog.text


def test_the_request_trace_has_no_regimes_and_its_best_split_beats_every_other():
    task = load_scenario(shared("scenarios/llm-serving.toml"))
    for call in (lambda: best_allocation(task), lambda: exact(task, [32, 32])):
        with pytest.raises(NoExactAnswer, match="log"):
            call()
    best = best_static(task)
    assert best.exact
    assert best.objective == min(simulate(task, a).objective for a in task.layout.space.all())


@pytest.mark.parametrize("objective", ["loss", "loss-sum", "throughput"])
@pytest.mark.parametrize("resource", ["slots", "servers"])
@pytest.mark.parametrize("linked", [False, True])
def test_the_best_static_allocation_of_a_log_is_the_best_by_replay(tmp_path, objective, resource, linked):
    rng = np.random.default_rng(1)
    rows = zip(
        rng.exponential(0.5, 300).cumsum(), rng.choice(list("aaabbc"), 300), rng.exponential(2, 300), strict=True
    )
    (tmp_path / "log.csv").write_text("t,s,d\n" + "".join(f"{t},{s},{d}\n" for t, s, d in rows))
    stations = {name: {"slots": 2, "servers": 2, "service": {"law": "deterministic", "value": 1}} for name in "abc"}
    stations["c"] |= {"next": "b"} if linked else {}
    source = {"log": {"file": str(tmp_path / "log.csv"), "time": "t", "station": "s", "duration": "d"}}
    task = scenario(
        {"jobs": source},
        stations,
        budget=6,
        objective=objective,
        resource=resource,
        horizon={"time": 140},
        interval={"time": 20},
    )
    values = [simulate(task, allocation).objective for allocation in task.layout.space.all()]
    best = best_static(task)
    assert best.exact
    assert best.objective == pytest.approx(values[task.layout.objective.argbest(values)], rel=1e-12)


def small_line(rate=1.0):
    return line([1, 2, rate], [2, 2], budget=4)


def test_a_second_call_is_answered_from_the_cache(monkeypatch):
    first = best_allocation(small_line())
    assert first.objective == pytest.approx(brute_force(small_line()))
    forbid_searching(monkeypatch)
    assert store.as_row(best_allocation(small_line())) == store.as_row(first)


def test_a_changed_scenario_gets_no_stale_answer():
    best_allocation(small_line())
    assert best_allocation(small_line(0.5)).objective == pytest.approx(brute_force(small_line(0.5)))


def test_a_cache_that_cannot_be_written_only_warns(cache, caplog):
    cache.write_text("a file where the folder should be")
    assert best_allocation(small_line()).exact
    assert "DESALLOC_CACHE" in caplog.text
