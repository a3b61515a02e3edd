import numpy as np
import pandas as pd
import pytest
from advice.plants import call_log, dated, in_time, week_of_calls

import desalloc_gym as dg

RATES = week_of_calls(50)
STAFF = np.ceil(RATES / 10).astype(int)  # no more than the load, so that many hang up
TARGET = {"service_level": 0.8, "within": "20s"}
DAILY = TARGET | {"every": "2h", "cycle": "day"}


def units(advice):
    return [row["allocation"]["all"] for row in advice.timetable]


@pytest.fixture(scope="module")
def days():
    """Two weeks of a desk that is open from 8 to 16, across a change of the clocks in Europe and none in America."""
    calls = dated(call_log(np.tile(30.0 * (abs(np.arange(48) - 23.5) < 8), 7), 2, [4]), "arrival", "start", "end")
    return calls.assign(**{name: calls[name] + pd.Timedelta(days=21) for name in ("arrival", "start", "end")})


@pytest.fixture(scope="module")
def usual(days):
    return dg.advise(days, "servers", **DAILY)


def test_the_timetable_meets_its_target_on_fresh_months_with_few_hours_to_spare():
    calls = call_log(RATES, 4, STAFF)
    advice = dg.advise(dated(calls, "arrival", "start", "end"), "servers", every="1h", **TARGET)
    assert [row["start"] for row in advice.timetable] == list(range(0, 604_800, 3600))
    assert 0.8 <= in_time(call_log(RATES, 12, np.repeat(units(advice), 2), seed=1)) <= 0.84
    assert advice.hours == sum(units(advice)) and not any(units(advice)[-24:]) and not advice.check.off
    assert advice.current_hours == pytest.approx(STAFF.sum() / 2, rel=0.1)


def test_the_written_scenario_knows_todays_timetable(days, usual, tmp_path):
    again = dg.optimize(usual.write_scenario(tmp_path / "desk.toml")[0]).to_dict()
    assert (again["hours"], again["current_hours"]) == (usual.hours, usual.current_hours)


def test_a_timetable_costs_its_hours_though_the_log_lacks_its_last_night(days):
    advice = dg.advise(days, "servers", unit_cost="10/h", **DAILY)
    assert 86_400 * advice.cost == pytest.approx(10 * advice.hours)
    assert 86_400 * advice.saving == pytest.approx(10 * (advice.current_hours - advice.hours), abs=1e-6)


def test_with_prices_nobody_comes_in_at_night_and_no_queue_is_left_to_grow():
    rng = np.random.default_rng(5)
    times = np.sort(86_400 * rng.integers(14, size=9000) + rng.uniform(8 * 3600, 18 * 3600, 9000))
    calls = dated(pd.DataFrame({"arrival": times, "duration (s)": rng.exponential(240, 9000)}), "arrival")
    staff = units(dg.advise(calls, "servers", every="1h", cycle="day", unit_cost="25/h", waiting_cost="90/h"))
    assert (np.diff([*staff[17:], *staff[:8]]) <= 0).all()
    cheapest = dg.advise(calls, "servers", within="20s", unit_cost="25/h", late_cost=0.01)
    assert cheapest.allocation["all"] in (2, 3)  # the load is 1.8 over the day


@pytest.mark.parametrize("export", ["zone", "offsets", "stray date", "gap"])
def test_a_timetable_is_on_the_local_clock_whatever_the_export(days, usual, export):
    log, times, options = days.copy(), ["arrival", "start", "end"], {}
    if export == "zone":
        options["time_zone"] = "Europe/Vienna"
    elif export == "offsets":
        log[times] = log[times].apply(lambda column: column.dt.tz_localize("Europe/Vienna").astype(str))
        log = log.replace("NaT", None)
    else:
        log.loc[log.index[:1] if export == "stray date" else log["arrival"] < "2025-03-31", times] -= pd.Timedelta(
            weeks=30
        )
    advice = dg.advise(log, "servers", **DAILY, **options)
    assert np.flatnonzero(units(advice)).tolist() == np.flatnonzero(units(usual)).tolist()
    assert abs(advice.hours - usual.hours) <= 2 and not any(units(usual)[:4])


def test_a_rush_is_staffed_for_in_the_period_that_inherits_its_queue():
    rng, rush = np.random.default_rng(0), np.arange(20)[:, None] * 86_400 + 9 * 3600
    times = np.hstack([rush + rng.uniform(0, 1800, (20, 300)), rush + rng.uniform(1800, 5400, (20, 60))]).ravel()
    log = pd.DataFrame({"arrival": np.sort(times), "duration": rng.exponential(600, len(times))})
    _, after, later = units(dg.advise(log, "servers", every=1800, cycle="day", each_period=True, **TARGET))[18:21]
    assert after > 2 * later


def test_days_that_the_log_does_not_cover_are_named(days):
    advice = dg.advise(days[days["arrival"] < "2025-03-27"], "servers", every="4h", **TARGET)
    assert "Thursday" in " ".join(advice.assumptions) and not any(units(advice)[19:])
