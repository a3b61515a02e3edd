import numpy as np
import pandas as pd
import pytest

import desalloc_gym as dg
from support import ROOT


def written(frame, folder, *question, **options):
    advice = dg.advise(frame, *question, **options)
    fitted, replay, _ = advice.write_scenario(folder / "system.toml")
    return advice, dg.load_scenario(fitted), dg.load_scenario(replay)


def test_the_fit_finds_the_regimes_their_rates_and_the_distribution(poisson_log, tmp_path):
    rates = [(4, 1), (1, 4), (2, 0)]
    _, fitted, _ = written(poisson_log(rates, 2000, mean=0.5), tmp_path, "servers", 6)
    assert fitted.schedule.moments == pytest.approx([2000, 4000], abs=25)  # a bin
    for regime, true in zip(fitted.regimes, rates, strict=True):
        assert [1 / distribution.mean for distribution in regime.arrivals] == pytest.approx(
            true, abs=4 * np.sqrt(4 / 2000)
        )
        assert {distribution.name for distribution in (*regime.arrivals, *regime.service)} == {"exponential"}
        assert [distribution.mean for distribution in regime.service] == pytest.approx(
            [0.5, 0.5], rel=4 / np.sqrt(10_000)
        )


@pytest.mark.parametrize("stations", [1, 3, 60])
def test_steady_traffic_is_one_regime(poisson_log, tmp_path, stations):
    assert len(written(poisson_log([[1] * stations], 1000), tmp_path, "servers", stations)[1].regimes) == 1


def test_a_change_of_durations_alone_begins_a_regime(poisson_log, tmp_path):
    frame = poisson_log([(2,)], 4000)
    frame.loc[frame["arrival"] > 1000, "duration"] *= 2
    _, fitted, _ = written(frame, tmp_path, "servers", 5)
    assert [regime.service[0].mean for regime in fitted.regimes] == pytest.approx([1, 2], rel=4 / np.sqrt(2000))


def test_the_fitted_system_loses_about_what_a_bursty_log_does(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arrival": rng.gamma(0.25, 4, 60_000).cumsum(), "duration": rng.lognormal(0, 1, 60_000)})
    advice, fitted, _ = written(frame, tmp_path, "servers", 4)
    error = np.sqrt(2 * 10 * advice.loss / len(frame))  # of two runs, whose losses come in clumps of under 10
    assert dg.simulate(fitted, [4]).objective == pytest.approx(advice.loss, abs=3 * error)


@pytest.mark.parametrize(("resource", "options"), [("slots", {"servers": 2}), ("servers", {"jobs_per_unit": 2})])
def test_the_replay_loses_what_the_advice_says_whatever_the_names(poisson_log, tmp_path, resource, options):
    names = {"q1": 'a "b".c\\', "q2": "süd\x7f\n<i>😀", "q3": "007"}
    frame = poisson_log([(2, 1, 3)], 200).replace(names)
    advice, fitted, replay = written(frame.assign(arrival=frame["arrival"] - 50), tmp_path, resource, 7, **options)
    units = np.array(list(advice.allocation.values()))
    assert fitted.layout.names == replay.layout.names == tuple(advice.allocation)
    assert fitted.layout.space == replay.layout.space and units in replay.layout.space
    assert dg.simulate(replay, units).lost == advice.lost > 0


def test_the_example_log_is_the_one_in_the_checkout():
    made = dg.example_log()
    assert made.to_csv(index=False, lineterminator="\n") == (ROOT / "examples" / "clinic.csv").read_text()


@pytest.mark.parametrize("arrivals", [[0, 1e-7], [0, 0, 0, 9], [5] * 150 + [6] * 150, range(300)])
@pytest.mark.parametrize("duration", [0, 2])
def test_a_degenerate_log_still_gives_scenarios_that_run(tmp_path, arrivals, duration):
    advice, fitted, replay = written(pd.DataFrame({"arrival": arrivals, "duration": duration}), tmp_path, "servers", 1)
    assert dg.simulate(replay).lost == advice.lost
    assert dg.simulate(fitted).time == pytest.approx(replay.horizon.amount)


def test_one_job_gives_a_report_but_no_rate(tmp_path):
    advice = dg.advise(pd.DataFrame({"arrival": [3], "duration": [1]}), "slots", 0)
    advice.write_html(tmp_path / "report.html")
    assert "too short" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(ValueError, match="no rate can be fitted"):
        advice.write_scenario(tmp_path / "system.toml")
