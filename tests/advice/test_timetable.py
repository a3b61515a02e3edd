import json
import math
import shlex

import numpy as np
import pandas as pd
import pytest
from advice.plants import call_log, dated, in_time, week_of_calls
from hypothesis import given, settings, strategies as st

import desalloc_gym as dg
from desalloc_gym.sim.fast.multi_server import UNLIMITED
from desalloc_gym.sim.fast.staffed import Callers, replay_staffed

RATES = week_of_calls(50)
STAFF = np.ceil(RATES / 10).astype(int)  # no more than the load, so that many hang up
TARGET = {"service_level": 0.8, "within": "20s"}


@pytest.fixture(scope="module")
def calls():
    return call_log(RATES, 4, STAFF)


@pytest.fixture(scope="module")
def timetable(calls):
    return dg.advise(dated(calls, "arrival", "start", "end"), "servers", every="30min", **TARGET)


@settings(max_examples=100)
@given(st.integers(0, 10**6))
def test_the_shortcut_loses_and_delays_the_jobs_that_the_event_loop_does(replaying, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"arrival": np.sort(rng.integers(0, 200, 150)) / 2, "duration": rng.integers(1, 8, 150) / 2})
    staff, slots, patience = (
        [*rng.integers(0, 5, 9).tolist(), 3],
        rng.choice([0, 2, UNLIMITED]),
        rng.choice([1.5, 4, 1e3]),
    )
    desk = {
        "slots": "unlimited" if slots == UNLIMITED else int(slots),
        "within": 1,
        "timetable": {"every": 15, "servers": staff},
    }
    desk["patience"] = {"law": "deterministic", "value": float(patience)}
    task = replaying(
        frame.assign(station="desk"),
        "servers",
        {"desk": desk, "idle": {"service": desk["patience"]}},
        400,
        stations=["idle"],
        maximum=1,
    )
    counts = dg.simulate(task)
    jobs = Callers(
        frame["arrival"].to_numpy(), frame["duration"].to_numpy(), np.full(150, patience), np.zeros(150, int)
    )
    lost, wait, missed = replay_staffed(jobs, 1, 15.0 * np.arange(30), np.tile(staff, 3), slots, 1.0)[:, 0]
    assert (lost, wait) == (counts.lost, pytest.approx(counts.tallies["wait"].sum()))
    assert 1 - missed / 150 == pytest.approx(counts.service_level)


def test_patience_is_estimated_from_the_few_who_showed_it(calls, timetable):
    gone = (calls["status"] == "abandoned").sum()
    assert 0.05 < gone / len(calls) < 0.3
    assert timetable.to_dict()["patience"]["median"] == pytest.approx(240 * math.log(2), rel=4 * 1.5 / np.sqrt(gone))


def test_the_timetable_meets_its_target_on_fresh_months_with_few_hours_to_spare(timetable):
    units = [row["allocation"]["all"] for row in timetable.timetable]
    fresh = call_log(RATES, 12, units, seed=1)
    assert [row["start"] for row in timetable.timetable] == list(range(0, 604_800, 1800))
    assert 0.8 <= in_time(fresh) <= 0.84 and timetable.service_level >= 0.8 and timetable.hours == sum(units) / 2
    assert not np.array(units)[RATES == 0][-48:].any() and all(np.array(units)[RATES > 1])
    by_period = (fresh["start"] - fresh["arrival"] <= 20).groupby(fresh["arrival"] // 1800 % 336).agg(["mean", "size"])
    assert (by_period["mean"] > 0.5 - 4 * 2 * np.sqrt(0.25 / by_period["size"])).all()  # misses come in clumps of 4


def test_it_shows_its_replay_of_the_logged_staffing_and_what_held_out_weeks_gave(calls, timetable):
    check, sure = timetable.check, timetable.confidence
    assert check.logged["share missed"] == pytest.approx(1 - in_time(calls)) and not check.off
    assert timetable.current_hours == pytest.approx(STAFF.sum() / 2, rel=0.05)
    assert len(sure.parts) == 4 and sure.interval[0] < 0.82 < sure.interval[1] + 0.01


def test_a_rush_is_staffed_for_in_the_period_that_inherits_its_queue():
    rng = np.random.default_rng(0)
    rush, calm = np.arange(20)[:, None] * 86_400 + 9 * 3600, 60
    times = np.hstack([rush + rng.uniform(0, 1800, (20, 300)), rush + rng.uniform(1800, 5400, (20, calm))]).ravel()
    frame = pd.DataFrame({"arrival": np.sort(times), "duration": rng.exponential(600, len(times))})
    found = dg.advise(frame, "servers", every=1800, cycle="day", each_period=True, **TARGET)
    _, after, later = (row["allocation"]["all"] for row in found.timetable[18:21])
    sums = found.totals.sum(axis=(0, 2))
    assert after > 2 * later and (sums[2] <= 0.2 * sums[3] + 1e-9).all()


def test_a_fixed_size_for_a_service_level_is_erlang_as():
    frame = call_log(np.full(336, 100.0), 1, [10], seed=2)
    advice = dg.advise(frame, "servers", **TARGET)
    desk = {"slots": "unlimited", "within": 20, "service": {"law": "exponential", "mean": 180}}
    desk["patience"] = {"law": "exponential", "mean": 240}
    control = {
        "resource": "servers",
        "maximum": 30,
        "objective": "service-level",
        "interval": {"time": 1e3},
        "horizon": {"time": 1e4},
    }
    sources = {"calls": {"arrivals": {"law": "exponential", "rate": 1 / 18}, "next": "desk"}}
    task = dg.parse_scenario({"format": 1, "control": control, "sources": sources, "stations": {"desk": desk}})
    fewest = next(n for n in range(1, 30) if dg.exact(task, [n]) >= 0.8)
    assert advice.allocation == {"all": fewest} and not advice.check.off
    assert advice.service_level == pytest.approx(dg.exact(task, [fewest]), abs=4 * np.sqrt(10 * 0.16 / len(frame)))


def test_the_table_the_csv_and_the_json_agree_and_a_short_log_is_warned_of(calls, desalloc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dated(calls[calls["arrival"] < 3 * 86_400], "arrival", "start", "end").to_csv("calls.csv", index=False)
    line = shlex.split("advise calls.csv --resource servers --service-level 0.8 --within 20 --every 1h --cycle week")
    printed = json.loads(desalloc(*line, "--json", "--csv", "week.csv", "--html", "week.html")[1])
    text, table = desalloc(*line)[1], pd.read_csv("week.csv")
    units = [row["allocation"]["all"] for row in printed["timetable"]]
    assert table["all"].tolist() == units and table.iloc[34, :2].tolist() == ["Tuesday", "10:00"]
    assert ["10:00", *map(str, units[10::24])] in [row.split() for row in text.splitlines()]
    assert "no Thursday" in text and "may miss" in text and (tmp_path / "week.html").read_text().count("<img") == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"service_level": 80, "within": 20}, "0.8 for 80%"),
        ({"service_level": 0.8}, "needs within"),
        (TARGET | {"within": "soon"}, "time with a unit"),
        (TARGET | {"every": "7min"}, "divides a day"),
        (TARGET | {"every": 1800, "cycle": "month"}, "day or week"),
        (TARGET | {"every": 1800, "max_loss": 0.1}, "one of"),
        (TARGET | {"every": 1800}, "a day of jobs"),
        (TARGET | {"each_period": True}, "needs every"),
        ({"every": 1800, "budget": 4}, "applies to a target"),
    ],
)
def test_a_mistaken_question_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        dg.advise(pd.DataFrame({"arrival": [0, 5], "duration": 1}), "servers", **options)
