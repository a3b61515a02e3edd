"""The part of `adaptive` that blends forecasts."""

import dated_logs
import numpy as np
import pandas as pd
import pytest
from networks import exponential, one_station, scenario
from scipy.stats import sem

import desalloc_gym as dg
from desalloc_gym.agents.adaptive.predictors import ForecastWeights
from support import run_adaptive


def episodes(task, without=None):
    return dg.evaluate("adaptive", task, reference=None, agent_options={"without": without}).episodes


def test_weight_goes_to_the_forecasts_that_explain_the_outcomes():
    rng, combiner = np.random.default_rng(0), ForecastWeights([1, 1, 1], prior=3.0)
    for forecasts in rng.normal(size=(400, 3, 5)):
        combiner.learn(forecasts, 0.75 * forecasts[0] + 0.25 * forecasts[2], 1.0)
    assert combiner.weights == pytest.approx([0.75, 0, 0.25], abs=0.01)


def test_it_learns_the_day_in_the_lead_in_and_moves_before_the_rush(tmp_path):
    task = dg.load_scenario(dated_logs.write(tmp_path)).with_options(lead_in="8d")
    at_a = np.array(run_adaptive(task, split="test")[1])[-12:, 0]
    assert at_a[:6].min() > 4 > at_a[6:].max()
    gains = [
        blind.objective - own.objective for own, blind in zip(episodes(task), episodes(task, "seasons"), strict=True)
    ]
    assert np.mean(gains) > 3 * sem(gains)


def test_it_moves_less_where_moves_cost(tmp_path):
    file = dated_logs.write(tmp_path, "bikes")
    file.write_text(file.read_text().replace("move_cost = 0.2", "move_cost = 8"))
    careful, careless = (
        np.mean([(e.moves, e.objective) for e in episodes(file, w)], axis=0) for w in (None, "caution")
    )
    assert (careful[0] < careless[0], careful[1] > careless[1]) == (True, True)


def test_it_staffs_for_batches_that_a_poisson_model_would_miss(tmp_path):
    """Both stations have 12 jobs in an interval, but at `a` they come six at a time."""
    rng = np.random.default_rng(0)
    times = np.append(np.repeat(rng.uniform(0, 20_000, 400), 6), rng.uniform(0, 20_000, 2400))
    rows = pd.DataFrame({"time": times, "station": np.repeat(["a", "b"], 2400), "duration": 2.0})
    rows.to_csv(tmp_path / "log.csv", index=False)
    sources, stations = {"jobs": {"log": {"file": str(tmp_path / "log.csv")}}}, {n: {"servers": 4} for n in "ab"}
    task = scenario(sources, stations, resource="servers", budget=8, interval={"time": 100}, horizon={"time": 20_000})
    assert dg.best_static(task).allocation.tolist() == np.median(run_adaptive(task)[1][50:], axis=0).tolist() == [6, 2]


def test_under_steady_traffic_it_holds_about_the_best_number_of_servers():
    station = {"servers": 1, "service": exponential(1), "cost": 1, "prices": {"lost": 8}}
    sources = {"jobs": {"arrivals": exponential(10), "next": "a"}}
    task = scenario(sources, {"a": station}, resource="servers", objective="cost", horizon={"time": 1500})
    best = min(range(30), key=lambda servers: dg.exact(task, [servers]))
    assert np.mean(run_adaptive(task)[1][50:]) == pytest.approx(best, abs=1)


def test_intervals_of_uneven_length_are_not_blended():
    task = one_station(exponential(3), exponential(1), resource="servers", interval={"events": 3})
    assert run_adaptive(task, steps=40)[0].blend.history.intervals < 10
