"""The scenario that was answered, and the one that draws fresh traffic."""

import numpy as np
import pandas as pd
import pytest
from advice.plants import call_log, dated, line_log, office_log, poisson_log, week_of_calls

import desalloc_gym as dg

NAMES = {"q1": 'a "b".c\\', "q2": "süd\x7f\n<i>😀", "q3": "scrap"}
CALLS = dated(call_log(week_of_calls(50)[:48], 5, [5]), "arrival", "start", "end")


def written(frame, folder, *question, **options):
    advice = dg.advise(frame, *question, **options)
    _, replay, _, fitted = advice.write_scenario(folder / "system.toml")
    return advice, dg.load_scenario(fitted), dg.load_scenario(replay)


@pytest.mark.parametrize(
    ("log", "resource", "question"),
    [
        (poisson_log([(2, 1, 3)], 200).replace(NAMES), "servers", {"max_loss": 0.05, "jobs_per_unit": 2}),
        (poisson_log([(2, 1, 3)], 200), "slots", {"budget": 7, "servers": 3}),
        (CALLS, "servers", {"service_level": 0.8, "within": "20s"}),
        (CALLS, "servers", {"service_level": 0.8, "within": "20s", "every": "4h", "cycle": "day"}),
        (line_log((3, 1, 2), 400).drop(columns="left"), "slots", {"job": "part", "saturated": True}),
        (
            office_log(300, (4, 3), (60, 50), (0, 200), 1 / 30),
            "servers",
            {"job": "case", "targets": ["lead-time<=330"]},
        ),
    ],
)
def test_optimize_gives_the_same_answer_from_the_written_scenario(log, resource, question, tmp_path):
    advice, fitted, replay = written(log, tmp_path, resource, **question)
    again = dg.optimize(tmp_path / "system.toml")
    assert again.names == advice.names == fitted.layout.names and (again.allocation == advice.outcome.units).all()
    assert fitted.layout.space == replay.layout.space and not fitted.traces


def test_live_scales_on_the_written_scenario(tmp_path):
    log = poisson_log([(2,), (12,), (2,)], 200)
    live = dg.Live(
        "kpa",
        dg.advise(log, "servers", max_wait=1).write_scenario(tmp_path / "api.toml", 10)[0],
        agent_options={"window": 3},
    )
    reports = (
        log.rename(columns={"duration (s)": "duration"}).assign(start=log["arrival"]).groupby(log["arrival"] // 10)
    )
    wanted = [live.update(jobs, now=10 * (number + 1))["q1"] for number, jobs in reports]
    assert wanted[35] > 1.5 * wanted[18]


def test_the_fit_finds_the_regimes_their_rates_and_the_distribution(tmp_path):
    rates = [(4, 1), (1, 4), (2, 0)]
    _, fitted, _ = written(poisson_log(rates, 2000, mean=0.5), tmp_path, "servers", 6)
    assert fitted.schedule.moments == pytest.approx([2000, 4000], abs=25)  # a bin
    for regime, true in zip(fitted.regimes, rates, strict=True):
        assert [1 / gaps.mean for gaps in regime.arrivals] == pytest.approx(true, abs=4 * np.sqrt(4 / 2000))
        assert {distribution.name for distribution in (*regime.arrivals, *regime.service)} == {"exponential"}
        assert regime.service_means == pytest.approx([0.5, 0.5], rel=4 / np.sqrt(10_000))


def test_steady_traffic_is_one_regime_and_a_change_of_durations_alone_begins_another(tmp_path):
    assert len(written(poisson_log([[1] * 20], 500), tmp_path, "servers", 20)[1].regimes) == 1
    log = poisson_log([(2,)], 4000)
    log.loc[log["arrival"] > 1000, "duration (s)"] *= 2
    means = [regime.service[0].mean for regime in written(log, tmp_path, "servers", 5)[1].regimes]
    assert means == pytest.approx([1, 2], rel=4 / np.sqrt(2000))


def bursts():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 20_000, 400)[:, None] + rng.exponential(4, (400, 25))
    return pd.DataFrame({"arrival": np.sort(times, axis=None), "duration": rng.exponential(2, times.size)})


@pytest.mark.parametrize(
    ("log", "question"),
    [
        (CALLS, {"service_level": 0.8, "within": 20}),
        (bursts(), {"max_loss": 0.05, "jobs_per_unit": 2}),
        (line_log((3, 1, 2), 1000).drop(columns="left"), {"job": "part", "saturated": True}),
    ],
)
def test_the_fit_comes_within_a_fifth_of_the_replay(log, question, tmp_path):
    _, fitted, replay = written(log, tmp_path, "slots" if "job" in question else "servers", **question)
    ours, theirs = (dg.simulate(task, seed=100, replications=10) for task in (fitted, replay))
    assert ours.wait == pytest.approx(theirs.wait, rel=0.2) and ours.lost == pytest.approx(theirs.lost, rel=0.2)
    assert theirs.lost or theirs.wait.any()


@pytest.mark.parametrize("arrivals", [[0, 1e-7], [0, 0, 0, 9], [5] * 150 + [6] * 150, range(300)])
@pytest.mark.parametrize("duration", [0, 2])
def test_a_degenerate_log_still_gives_scenarios_that_run(tmp_path, arrivals, duration):
    log = pd.DataFrame({"arrival": arrivals, "duration (s)": duration})
    _, fitted, replay = written(log, tmp_path, "servers", 1, time_unit="s")
    assert dg.simulate(replay).offered == len(log) and dg.simulate(fitted).time == pytest.approx(replay.horizon.amount)


def test_one_job_gives_a_report_but_no_rate(tmp_path):
    advice = dg.advise(pd.DataFrame({"arrival": [3], "duration": [1]}), "slots", 0)
    advice.write_html(tmp_path / "report.html")
    with pytest.raises(ValueError, match="no rate can be fitted"):
        advice.write_scenario(tmp_path / "system.toml")
