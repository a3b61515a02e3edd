"""What a log of jobs hides is put back. The truth is Erlang's formulas, for worlds that are drawn here."""

import numpy as np
import pandas as pd
import pytest
from advice.plants import MONDAY, call_log, dated, erlang_b, erlang_c_in_time, fewest, poisson_log, served

import desalloc_gym as dg

DAY = 86_400
SOON = {"service_level": 0.8, "within": 12}  # a fifth of a mean duration of 60 s


def total(log, **question):
    return sum(dg.advise(log, "servers", **question).allocation.values())


def soon_enough(load):
    return fewest(lambda servers: erlang_c_in_time(load, servers, 0.2) >= 0.8)


@pytest.mark.parametrize("export", ["arrived", "ended", "both", "open"])
def test_a_short_window_on_long_stays_gives_the_beds_of_the_full_ward(export):
    log = poisson_log([(300 / 8 / DAY,)], 140 * DAY, mean=8 * DAY).assign(
        arrival=lambda log: log["arrival"] - 100 * DAY
    )
    log["end"] = log["arrival"] + log.pop("duration (s)")
    arrived, ended = log["arrival"] > 0, log["end"].between(0, 40 * DAY)
    log = log[{"arrived": arrived, "ended": ended, "both": arrived & ended, "open": arrived}[export]]
    log = log.assign(end=log["end"].where((log["end"] < 40 * DAY) | (export != "open")))
    beds = fewest(lambda beds: erlang_b(300, beds) <= 0.02)
    assert total(dated(log, "arrival", "end"), max_loss=0.02) == pytest.approx(beds, rel=3 * np.sqrt(2 / 1500))


@pytest.mark.parametrize("stamped", ["arrival", "end"])
def test_times_in_whole_seconds_are_not_bursts(stamped):
    log = poisson_log([(80,)], 150, mean=0.03)
    log[stamped] = np.floor(log.pop("arrival") + log["duration (s)"] * (stamped == "end"))
    advice = dg.advise(dated(log, stamped), "servers", max_loss=0.02)
    assert advice.budget - fewest(lambda servers: erlang_b(2.4, servers) <= 0.02) in (0, 1)
    assert "rounded" in advice.assumptions[0]


def test_durations_between_rounded_times_keep_their_mean_and_lose_their_spread():
    log = poisson_log([(0.25,)], 40_000, mean=20)
    log = pd.DataFrame({"arrival": log["arrival"], "end": log["arrival"] + log["duration (s)"]}) // 60 * 60
    durations = dg.advise(dated(log, "arrival", "end"), "servers", 9).replayed.durations
    assert (durations.mean(), durations.std()) == pytest.approx((20, 20), rel=0.1)


def test_a_full_station_hid_the_demand_that_it_turned_away():
    log = poisson_log([(0.3, 4)], 1500)
    quiet, busy = (served(own, 3, 0).dropna() for _, own in log.groupby("station"))
    advice = dg.advise(pd.concat([quiet, busy])[["station", "start", "end"]], "servers", 8, current=3)
    assert advice.allocation["q2"] >= 6 and "'q2'" in advice.assumptions[0] and "'q1'" not in advice.assumptions[0]
    assert advice.current.by("station", "loss")["q2"].mean == pytest.approx(erlang_b(4, 3), abs=0.03)


@pytest.mark.parametrize("arrivals", [np.arange(600) * 10.0, np.repeat(np.arange(100) * 100.37, 6)])
def test_clockwork_and_batches_have_a_ceiling_that_hid_nobody(arrivals):
    advice = dg.advise(pd.DataFrame({"arrival": arrivals, "duration (s)": 25.0}), "servers", max_loss=0)
    assert len(advice.replayed.times) == 600 and advice.budget == (3 if arrivals[1] else 6)


@pytest.mark.parametrize("columns", [["arrival", "end"], ["start", "end"]])
def test_a_queue_that_the_log_leaves_out_is_found(columns):
    log = served(poisson_log([(5.2 / 60,)], 90_000, mean=60), 6)
    advice = dg.advise(log[columns], "servers", **SOON)
    assert advice.current.allocation == {"all": 6} and advice.budget - soon_enough(5.2) in (0, 1)
    assert advice.current.wait == pytest.approx((log["start"] - log["arrival"]).mean(), rel=0.25)


def test_callers_who_hung_up_are_lost_in_todays_replay_whatever_the_question():
    log = call_log(np.full(48, 50.0), 3, [5])
    advice = dg.advise(log, "servers", current=5, max_wait=15)
    waits = log["start"].fillna(log["end"]) - log["arrival"]
    assert advice.current.wait == pytest.approx(waits.mean(), rel=0.1)
    assert advice.current.loss == pytest.approx(log["start"].isna().mean(), rel=0.1)
    assert advice.to_dict()["patience"]["median"] == pytest.approx(240 * np.log(2), rel=0.15)


def test_wrap_up_that_the_log_does_not_count_holds_the_server():
    log = poisson_log([(4 / 60,)], 90_000, mean=45)
    log = served(log.assign(**{"duration (s)": log["duration (s)"] + 15}), 5).assign(end=lambda log: log["end"] - 15)
    advice = dg.advise(log[["arrival", "start", "end"]], "servers", **SOON)
    assert "15 time units more" in advice.assumptions[0] and advice.budget - soon_enough(4) in (-1, 0, 1)
    assert advice.current.allocation == {"all": 5} and not advice.check.off


def test_a_wait_at_an_idle_station_counts_against_the_deadline_and_no_server_shortens_it():
    log = served(poisson_log([(4 / 60,)], 90_000, mean=60), 6)[["arrival", "start", "end"]]
    log["arrival"] -= 8
    assert total(log, service_level=0.8, within=20) - soon_enough(4) in (0, 1)
    with pytest.raises(dg.NoAnswer, match="idle"):
        total(log, service_level=0.8, within=5)


def test_a_few_absurd_stays_are_named_and_a_heavy_tail_is_believed():
    log = poisson_log([(2 / 600,)], 600_000, mean=600)
    wrong = log.copy()
    wrong.loc[[100, 700], "duration (s)"] = 400_000, 90_000
    advice = dg.advise(dated(wrong, "arrival"), "servers", max_loss=0.02)
    moment = MONDAY + pd.to_timedelta(log["arrival"][100], "s")
    assert advice.budget == total(log, max_loss=0.02) and f"{moment:%Y-%m-%d %H:%M}" in advice.assumptions[0]
    for seed in range(5):
        heavy = log.assign(**{"duration (s)": 100 * np.random.default_rng(seed).pareto(1.2, len(log))})
        assert not dg.advise(heavy, "servers", 3, time_unit="s").assumptions


def test_a_wrong_picture_of_today_gives_no_answer_and_names_the_option():
    log = served(poisson_log([(4,)], 800), 5)[["arrival", "start", "end"]]
    assert dg.advise(log, "servers", max_wait=0.1).current.allocation == {"all": 5}
    with pytest.raises(dg.NoAnswer, match=r"mean wait is .* against the log's .* in use: 5\. Correct current"):
        dg.advise(log, "servers", max_wait=0.1, current=8)


def test_a_queue_that_serves_short_jobs_first_is_not_reproduced():
    log, free, waiting, rows = poisson_log([(0.9,)], 4000), 0.0, [], []
    for arrival, duration in [*zip(log["arrival"], log["duration (s)"] ** 2 / 2, strict=True), (np.inf, 0)]:
        while waiting and free <= arrival:
            work, came = waiting.pop(waiting.index(min(waiting)))
            rows.append((came, max(free, came), free := max(free, came) + work))
        waiting.append((duration, arrival))
    with pytest.raises(dg.NoAnswer, match="short jobs went first"):
        dg.advise(pd.DataFrame(rows, columns=["arrival", "start", "end"]), "servers", max_wait=1)


def test_one_overlap_makes_no_further_server():
    log = served(poisson_log([(1.6,)], 1500), 2)[["arrival", "start", "end"]]
    log.loc[(log["start"] - log["arrival"]).idxmax(), "start"] -= 0.05
    assert dg.advise(log, "servers", max_wait=0.5).current.allocation == {"all": 2}


def test_a_wait_is_not_shortened_by_turning_jobs_away():
    with pytest.raises(dg.NoAnswer, match="more servers would"):
        dg.advise(poisson_log([(0.8,)], 1000), "slots", max_wait=0.1)


def test_rejected_jobs_count_as_demand_with_the_durations_of_served_ones():
    log = pd.DataFrame({"arrival": [0, 1, 5], "duration": [4.5, None, 4.5], "rejected": [False, True, False]})
    advice = dg.advise(log, "servers", max_loss=0, current=1)
    assert (advice.allocation, advice.current.lost) == ({"all": 2}, 1)


def test_a_log_of_arrivals_alone_takes_a_mean_duration():
    log = poisson_log([(4 / 60,)], 60_000)[["arrival"]]
    assert total(log, mean_duration="1min", **SOON) - soon_enough(4) in (0, 1)


@pytest.mark.parametrize("within", [0.0, 0.5])
def test_jobs_that_all_come_at_once_are_a_batch_and_no_stream(within):
    log = pd.DataFrame({"arrival": np.linspace(0, within, 300), "duration (s)": 10.0})
    assert (
        total(log, max_wait=46, time_unit="s") == 30
    )  # in ten rounds, of which the mean job waits for four and a half


def test_a_limit_that_follows_a_timetable_hid_demand_too():
    calls = call_log(np.full(48, 40.0), 8, np.repeat([3, 4, 9, 5], 12), patience=0)
    advice = dg.advise(dated(calls.dropna()[["arrival", "end"]], "arrival", "end"), "servers", max_loss=0.05)
    assert len(advice.replayed.times) == pytest.approx(len(calls), rel=0.03) and calls["start"].isna().mean() > 0.2
    ample = call_log(np.repeat([20.0, 30, 70, 40], 12), 8, [99])
    assert not dg.advise(dated(ample[["arrival", "end"]], "arrival", "end"), "servers", max_loss=0.05).assumptions


@pytest.mark.parametrize("seed", range(3))
def test_a_full_ward_hid_demand_though_its_log_has_only_the_stays_that_ended(seed):
    log = served(poisson_log([[100.0]], 60, seed=seed), 90, 0).dropna()
    log = log[(log["arrival"] > 5) & (log["end"] < 55)]
    assert total(log[["arrival", "end"]], max_loss=0.02) >= fewest(lambda beds: erlang_b(95, beds) <= 0.02)


def test_a_queue_behind_rounded_ends_is_not_taken_for_jobs_turned_away():
    log = served(poisson_log([(10 / 5000,)], 2e6, mean=5000), 12)
    log = dated(log.assign(end=log["end"] // 60 * 60), "end")[["end", "duration (s)"]]
    assert abs(total(log, service_level=0.9, within=500) - fewest(lambda n: erlang_c_in_time(10, n, 0.1) >= 0.9)) <= 2


def in_minutes(log, columns=("arrival", "duration (s)")):
    """The served jobs only, with their times rounded down."""
    times = [name for name in columns if name != "duration (s)"]
    return dated(log.dropna().assign(**{name: log[name] // 60 * 60 for name in times}), *times)[list(columns)]


@pytest.mark.parametrize("columns", [("arrival", "duration (s)"), ("end", "duration (s)"), ("arrival", "end")])
def test_a_limit_hid_demand_though_a_step_of_the_clock_is_two_durations(columns):
    log = served(poisson_log([(8 / 30,)], 80_000, mean=30), 8, 0)
    advice = dg.advise(in_minutes(log, columns), "servers", max_loss=0.02)
    assert advice.current.allocation == {"all": 8} and len(advice.replayed.times) == pytest.approx(len(log), rel=0.05)
    assert advice.budget - fewest(lambda servers: erlang_b(8, servers) <= 0.02) in (0, 1)


@pytest.mark.parametrize("traffic", ["random", "paced", "short jobs in bursts"])
def test_coarse_times_are_no_sign_of_a_limit(traffic):
    log = poisson_log([(8 / 30,)], 30_000, mean=30)
    if traffic == "paced":
        log["arrival"] = np.random.default_rng(0).gamma(6, 30 / 8 / 6, len(log)).cumsum()
    elif traffic != "random":
        bursts = poisson_log([(8 / 30,)], 30_000, mean=3, seed=1)
        log = pd.concat([log, bursts[bursts["arrival"] // 60 % 7 == 0]], ignore_index=True)
    assert len(dg.advise(in_minutes(log), "servers", max_loss=0.02).replayed.times) == len(log)


def test_even_counts_of_equal_jobs_may_be_a_pace_or_a_limit_and_todays_servers_settle_it():
    log = served(poisson_log([(8 / 30,)], 30_000).assign(**{"duration (s)": 30.0}), 8, 0)
    with pytest.raises(dg.NoAnswer, match=r"even pace .* Give today's servers with current"):
        total(in_minutes(log), max_loss=0.02)
    assert total(in_minutes(log), max_loss=0.02, current=8) - fewest(lambda n: erlang_b(8, n) <= 0.02) in (0, 1)


def test_coarse_times_of_a_station_that_was_always_full_give_no_answer():
    log = served(poisson_log([(1,)], 20_000, mean=30), 8, 0)
    with pytest.raises(dg.NoAnswer, match="nearly always full"):
        total(in_minutes(log), max_loss=0.02, current=8)
