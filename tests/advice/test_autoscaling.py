import pandas as pd
import pytest
import yaml
from advice.plants import dated, poisson_log

import desalloc_gym as dg
from desalloc_gym.advice import autoscaling
from desalloc_gym.fitting import counts
from desalloc_gym.report import Code

WAVES = [(rate / 5,) for rate in (4, 5, 8, 14, 24, 14, 8, 5)] * 2


@pytest.fixture(autouse=True)
def few_settings(monkeypatch):
    monkeypatch.setattr(autoscaling, "SETTINGS", {"hpa": (0.7, 0.5), "kpa": (0.7, 0.5)})


def scaled(stretches):
    log = dated(poisson_log(stretches, 250, mean=5), "arrival")
    return dg.advise(log, "servers", service_level=0.9, within="2s", jobs_per_unit=2, startup="5s", interval="5min")


def test_an_autoscaler_at_its_real_period_beats_the_fixed_size_only_where_the_load_swings():
    swinging, steady = scaled(WAVES), scaled([(2.4,)] * 8)
    assert [(own.agent, own.interval) for own in swinging.autoscaling.agents] == [("hpa", 15), ("kpa", 2)]
    assert swinging.autoscaling.best.units < 0.85 * swinging.budget and steady.autoscaling.best is None

    parts = [part for section in swinging.report().sections for part in section.only(Code)]
    (hpa, kpa), (manifest, service) = swinging.autoscaling.agents, (yaml.safe_load(part.text) for part in parts)
    use = manifest["spec"]["metrics"][0]["resource"]["target"]["averageUtilization"]
    annotations = service["metadata"]["annotations"]
    assert hpa.setting == f"target {use / 100:g}" and annotations["autoscaling.knative.dev/target"] == "2"
    assert kpa.setting == f"target {int(annotations['autoscaling.knative.dev/target-utilization-percentage']) / 100:g}"


def test_autoscalers_are_tried_on_counts_too_or_a_note_says_why_not(monkeypatch):
    monkeypatch.setattr(autoscaling, "SETTINGS", {"hpa": (0.5,)})
    monkeypatch.setattr(counts, "MOST_JOBS", 0)
    report = dated(pd.DataFrame({"time": range(0, 4000, 250), "requests": [250 * r for (r,) in WAVES]}), "time")
    asked = {"mean_duration": "5s", "service_level": 0.9, "within": "2s", "jobs_per_unit": 2, "startup": "5s"}
    hpa = dg.advise(report, "servers", **asked).autoscaling.agents[0]
    assert hpa.units == pytest.approx(scaled(WAVES).autoscaling.agents[0].units, rel=0.15)
    monkeypatch.setattr(autoscaling, "MOST_JOBS", 1000)
    assert autoscaling.NOT_TRIED in dg.advise(report, "servers", **asked).notes


def test_stretches_of_a_long_log_stand_for_the_whole(monkeypatch):
    monkeypatch.setattr(autoscaling, "SETTINGS", {"kpa": (0.6,)})
    whole = scaled(WAVES).autoscaling.agents[0]
    monkeypatch.setattr(autoscaling, "DECISIONS", (400, 600))
    monkeypatch.setattr(autoscaling, "STRETCH", 100)
    assert scaled(WAVES).autoscaling.agents[0].units == pytest.approx(whole.units, rel=0.1)


def test_reallocating_is_tried_only_when_asked_and_pays_only_where_the_load_moves_and_moves_are_cheap():
    moving = poisson_log([(8, 1), (1, 8)] * 2, 50)
    assert not dg.advise(moving, "servers", 10).to_dict()["reallocation"]["trials"]
    assert dg.advise(moving, "servers", 10, reallocate=True).to_dict()["reallocation"]["pays"]
    assert not dg.advise(moving, "servers", 10, move_cost=200).reallocation.pays
    assert not dg.advise(poisson_log([(8, 1)], 100), "servers", 10).reallocation.pays


def test_optimize_tries_the_autoscalers_on_a_scenario():
    control = {"resource": "servers", "maximum": 40, "objective": "wait", "interval": "1min", "horizon": "24min"}
    source = {"timetable": {"every": "3min", "rates": [rate for (rate,) in WAVES[:8]]}, "next": "api"}
    station = {"slots": "unlimited", "service": {"law": "exponential", "mean": 5}}
    task = dg.parse_scenario({"format": 1, "control": control, "sources": {"s": source}, "stations": {"api": station}})
    answer = dg.optimize(task, service_level=0.9, within="2s", startup="5s")
    assert (
        answer.autoscaling.best.units < 0.85 * answer.units and answer.to_dict()["autoscaling"]["agents"][0]["fields"]
    )
