"""Interval reports and monitoring exports, against Erlang's formulas."""

import numpy as np
import pandas as pd
import pytest
from advice.plants import MONDAY, erlang_b, erlang_c_in_time, fewest
from scipy.stats import norm

import desalloc_gym as dg
from desalloc_gym.fitting import counts

SOON = {"service_level": 0.8, "within": "30s"}


def report(means, days=14, seed=0):
    """Half hours, with the same mean calls each day."""
    calls = np.random.default_rng(seed).poisson(np.tile(np.broadcast_to(means, 48), days))
    times = pd.date_range(MONDAY, periods=len(calls), freq="30min")
    return pd.DataFrame({"Interval": times, "Calls Offered": calls, "AHT (s)": 240})


def test_a_row_of_an_interval_report_is_a_count_and_not_a_job():
    advice = dg.advise(report(60), "servers", **SOON)
    assert advice.budget - fewest(lambda agents: erlang_c_in_time(8, agents, 30 / 240) >= 0.8) in (0, 1)
    assert advice.jobs == report(60)["Calls Offered"].sum()


def test_counts_by_station_in_columns_need_a_mean_duration_and_then_give_erlang_b():
    log = pd.DataFrame({"time": report(1)["Interval"], "north": report(30)["Calls Offered"]})
    log["south"] = report(90, seed=1)["Calls Offered"]
    with pytest.raises(ValueError, match="give mean_duration"):
        dg.advise(log, "servers", max_loss=0.02, count="north,south")
    advice = dg.advise(log, "servers", max_loss=0.02, each_station=True, count="north,south", mean_duration="2min")
    for units, load in zip(advice.allocation.values(), (2, 6), strict=True):
        assert units - fewest(lambda servers, load=load: erlang_b(load, servers) <= 0.02) in (0, 1)


def test_a_billion_requests_stay_counts_and_give_the_square_root_rule(tmp_path):
    log = report(1.5e6).assign(**{"AHT (s)": 12})
    advice = dg.advise(log, "servers", service_level=0.9, within=0, duration_unit="s")
    beta = next(b for b in np.arange(0, 3, 0.01) if 1 / (1 + b * norm.cdf(b) / norm.pdf(b)) <= 0.1)  # Halfin and Whitt
    assert advice.jobs > 1e9 and len(advice.replayed.times) == len(log)
    assert advice.budget == pytest.approx(10_000 + 100 * beta, abs=10)
    assert dg.optimize(advice.write_scenario(tmp_path / "api.toml")[0]).allocation.tolist() == [advice.budget]


@pytest.mark.parametrize(
    "question", [SOON, {"max_loss": 0.03}, {"max_wait": 20}, SOON | {"every": "1h", "cycle": "day"}]
)
def test_formulas_for_each_bin_agree_with_jobs_drawn_one_by_one(question, monkeypatch):
    log = report(np.where(np.arange(48) % 24 < 6, 330, 200), days=3)
    drawn = dg.advise(log, "servers", **question)
    monkeypatch.setattr(counts, "MOST_JOBS", 0)
    binned = dg.advise(log, "servers", **question)
    assert binned.replayed.width and not drawn.replayed.width
    assert binned.units.sum() == pytest.approx(drawn.units.sum(), rel=0.05)


def test_a_forecast_is_staffed_as_erlang_c_says_in_every_period():
    log = report(1, days=7).assign(**{"Calls Offered": 90})
    advice = dg.advise(log[log["Interval"].dt.hour.between(9, 16)], "servers", every="30min", cycle="day", **SOON)
    agents = fewest(lambda agents: erlang_c_in_time(12, agents, 30 / 240) >= 0.8)
    assert (advice.budget, advice.hours) == (agents, 8 * agents)


def test_a_report_of_hang_ups_and_waits_gives_the_patience():
    log = report(60).assign(Abandoned=6, ASA=20, Agents=8)
    assert dg.advise(log, "servers", **SOON).to_dict()["patience"]["mean"] == pytest.approx(200, rel=0.03)
