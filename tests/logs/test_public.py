"""Preparing the public logs: invented files of their shapes, and the real ones where they are at hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import arrays
from scipy import io, stats

import desalloc_gym as dg
from desalloc_gym.logs.public import preparation
from desalloc_gym.logs.public.catalogue import DATA_SETS
from desalloc_gym.registry import PUBLIC_LOGS
from support import REAL_LOGS, needs_real_logs

DAY = 86_400


def prepared(name, folder, *texts):
    for number, text in enumerate(texts):
        (folder / str(number)).write_text(text)
    return preparation.PREPARE[name](*(folder / str(number) for number in range(len(texts))))


def test_a_requests_duration_comes_from_its_tokens(tmp_path):
    head = "TIMESTAMP,ContextTokens,GeneratedTokens\n"
    jobs = prepared("inference", tmp_path, head + "2023-01-01 10:00:02.5,1000,10", head + "2023-01-01 10:00:00,0,100")
    assert (list(jobs.arrival), list(jobs.station)) == ([2.5, 0], ["code", "chat"])
    assert list(jobs.duration) == pytest.approx([0.5, 3])


def test_a_call_counts_from_the_end_of_the_menu_if_it_asked_for_an_agent(tmp_path):
    head = "customer_id\tdate\tvru_entry\tvru_exit\tq_time\toutcome\tser_time\n"
    january = [
        "0\t990101\t0:00:10\t0:00:20\t0\tAGENT\t90",
        "0\t990101\t0:01:00\t0:01:05\t0\tHANG\t0",
        "0\t990101\t0:02:00\t0:02:05\t9\tPHANTOM\t0",
        "0\t990101\t23:59:58\t0:00:04\t30\tHANG\t0",
    ]
    october = ["0\t991003\t9:00:00\t9:00:05\t0\tAGENT\t5", "0  991004\t0:00:01\t0:00:07\t0\tAGENT\t60"]
    jobs = prepared("calls", tmp_path, head + "\n".join(january), head + "\n".join(october))
    assert np.floor(jobs.arrival).tolist() == [20, DAY + 4, 59 * DAY + 7]
    assert np.nan_to_num(jobs.duration).tolist() == [90, 0, 60]


def test_a_trip_is_in_local_time_from_san_francisco_and_at_most_a_day(monkeypatch):
    starts = [pd.Timestamp(day, tz="UTC").timestamp() for day in ("2014-07-01 15:00", "2014-01-01 08:05", "2014-03-01")]
    tables = {
        "trips": {"start_date": starts, "start_terminal": [70, 50, 2], "duration": [10**6, 300, 60]},
        "stations": {"station_id": [2, 50, 70], "landmark": ["San Jose", "San Francisco", "San Francisco"]},
    }
    monkeypatch.setattr(preparation, "read_r", lambda name: pd.DataFrame(tables[name]))
    jobs = preparation.bikes("trips", "stations")
    assert (jobs.arrival // 60).tolist() == [5, (181 * 24 + 8) * 60]
    assert (list(jobs.station), list(jobs.duration)) == (["s50", "s70"], [300, DAY])


def test_the_ten_teams_are_the_busiest_of_the_training_stretch(tmp_path):
    rows = [f"2017-10-01,5,{team:02}" for team in range(11) for _ in range(team + 1)]
    rows += ["2017-12-01,5,00"] * 50 + ["2017-09-01,5,10"]
    jobs = prepared("cluster", tmp_path, "\n".join(["timestamp,duration,cluster", *rows]))
    assert (sorted(set(jobs.station)), len(jobs.arrival)) == ([f"vc-{team:02}" for team in range(1, 11)], 65)


@settings(max_examples=25)
@given(arrays(int, (6, 3), elements=st.integers(0, 30)), st.integers(1, 7))
def test_every_kth_job_of_a_station_is_kept_in_its_own_bin_whatever_comes_later(counts, one_in):
    table = pd.DataFrame(counts, pd.date_range("2020-01-01", periods=6, freq="1h"), ["a", "b", "c"])
    jobs, first = (preparation.of_counts(rows, "1h", "2020-01-01", one_in) for rows in (table, table[:4]))
    for station in table:
        hours = [hour for hour, count in enumerate(table[station]) for _ in range(count)]
        assert (jobs.arrival[jobs.station == station] // 3600).tolist() == hours[one_in - 1 :: one_in]
    assert jobs.arrival[jobs.arrival < 4 * 3600].tolist() == first.arrival.tolist()


def test_a_blank_is_a_closed_checkpoint(tmp_path):
    head = "Date,Hour,LAX Suites,LAX TBIT Main Checkpoint,LAX Terminal 1.5 \N{EN DASH} Passenger,LAX Terminal 4 - FIS\n"
    jobs = prepared("airport", tmp_path, head + "2019-07-01,00:00:00,99,60,99,\n2019-07-01,03:00:00,,20,,25.0")
    assert (jobs.arrival // 3600).tolist() == [0, 0, 3, 3]
    assert list(jobs.station) == ["TBIT", "TBIT", "TBIT", "T4-FIS"]


def test_an_hour_of_the_api_counts_once_where_the_clocks_change(tmp_path):
    rows = [f'"2017-11-01T0{hour}:00:00Z",{rate},0' for hour, rate in [(0, 5), (0, 15), (2, 5)]]
    jobs = prepared("api", tmp_path, "\n".join(["TimeStamp,Value,Label", *rows]))
    assert np.bincount((jobs.arrival // 3600).astype(int)).tolist() == [36, 36, 18]


def test_an_order_takes_time_for_each_product_that_was_sold(monkeypatch):
    noon = pd.Timestamp("2010-12-01 12:00").timestamp()
    lines = [("2", "x", 1, noon, 1), ("2", "x", 1, noon, 1), ("2", "y", 9, noon + 60, 1), ("1", "x", 1, noon + 600, 1)]
    lines += [("C3", "x", -1, noon, 1), ("4", "x", 5, noon, 0)]
    names = ["InvoiceNo", "StockCode", "Quantity", "InvoiceDate", "UnitPrice"]
    monkeypatch.setattr(preparation, "read_r", lambda _: pd.DataFrame(lines, columns=names))
    jobs = preparation.orders("lines")
    assert ((jobs.arrival // 60).tolist(), list(jobs.duration)) == ([720, 730], [160, 140])


def test_a_taxi_is_wanted_in_the_zone_of_the_first_axis_from_a_tuesday(tmp_path):
    trips = np.zeros((3, 3, 4), np.uint16)
    trips[2, 0, 1] = trips[2, 1, 1] = 10
    io.savemat(tmp_path / "tensor.mat", {"tensor": trips})
    jobs = preparation.taxis(tmp_path / "tensor.mat")
    assert (list(jobs.station), (jobs.arrival // 3600).tolist(), jobs.origin.day_name()) == (["z2"], [1], "Tuesday")


@needs_real_logs
@pytest.mark.parametrize("task", PUBLIC_LOGS)
def test_a_real_task_starts_from_the_best_fixed_allocation_of_its_training_stretch(task):
    scenario = dg.load_scenario(task)
    best = dg.best_static(task)
    if best.method.startswith("search"):  # which may end a move away
        assert dg.simulate(task).objective == pytest.approx(best.objective, rel=1e-3)
    else:
        assert best.allocation.tolist() == scenario.layout.start.tolist()
    assert 8 <= scenario.for_evaluation().windows.count(scenario.horizon.amount) <= 50


@needs_real_logs
def test_the_callers_patience_is_fitted_on_the_training_stretch():
    calls = preparation.queued_calls(*(REAL_LOGS / file.name for file in DATA_SETS["calls"].files))
    task = dg.load_scenario("RealCalls-v0")
    seconds = (calls["moment"] - pd.Timestamp("1999-01-01")).dt.total_seconds()
    waited = calls[seconds.between(*task.windows.train) & (calls["q_time"] > 0)]
    waits = stats.CensoredData.right_censored(waited["q_time"], waited["outcome"] == "AGENT")
    shape, _, scale = stats.weibull_min.fit(waits, 1, floc=0, scale=400)
    (patience,) = task.regimes[0].patience
    assert (patience.shape, patience.mean) == pytest.approx(
        (shape, stats.weibull_min(shape, 0, scale).mean()), rel=0.01
    )
