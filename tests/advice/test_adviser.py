import itertools
import json

import numpy as np
import pandas as pd
import pytest
from advice.plants import erlang_b, poisson_log, starts
from hypothesis import given, settings, strategies as st

import desalloc_gym as dg
from desalloc_gym.report import as_text
from support import ROOT, shared

SYSTEMS = st.sampled_from([("slots", "servers", 1), ("slots", "servers", 2), ("servers", "slots", 0)])


def ragged_log(seed, jobs=36):
    """Heavy-tailed durations, so that the curves are neither convex nor always falling."""
    rng = np.random.default_rng(seed)
    arrival = np.append(0, np.sort(rng.uniform(0, 15, jobs - 1)))
    return pd.DataFrame(
        {"arrival": arrival, "station": np.resize(list("abc"), jobs), "duration": rng.lognormal(0, 1.3, jobs)}
    )


def every_allocation(log, resource, other, most):
    """Each allocation of up to `most` units a station, with the jobs that it loses."""

    def lost(jobs, units):
        capacity = (other, units) if resource == "slots" else (units, other)
        return np.isnan(starts(jobs["arrival"], jobs["duration"], *capacity)).sum()

    tables = [[lost(jobs, units) for units in range(most + 1)] for _, jobs in log.groupby("station")]
    for units in itertools.product(range(most + 1), repeat=len(tables)):
        yield sum(units), sum(table[n] for table, n in zip(tables, units, strict=True))


@settings(max_examples=15)
@given(st.integers(0, 10**6), SYSTEMS, st.integers(0, 12))
def test_on_a_few_jobs_no_split_of_the_budget_loses_less(seed, system, budget):
    log, (resource, other, fixed) = ragged_log(seed), system
    advice = dg.advise(log, resource, budget, **{other: fixed})
    best = min(lost for total, lost in every_allocation(log, resource, fixed, budget) if total == budget)
    assert (advice.budget, advice.lost) == (budget, best)


@settings(max_examples=15)
@given(st.integers(0, 10**6), SYSTEMS, st.sampled_from([0.0, 0.25]))
def test_on_a_few_jobs_no_smaller_allocation_meets_the_target(seed, system, target):
    log, (resource, other, fixed) = ragged_log(seed), system
    advice = dg.advise(log, resource, max_loss=target, **{other: fixed})
    assert advice.budget == min(
        total for total, lost in every_allocation(log, resource, fixed, 12) if lost <= target * 36
    )


def test_a_target_for_each_station_gives_what_erlangs_formula_does_and_a_range_that_holds_it():
    # Erlang B is 3.7% and 1.2% for load 2 with 5 and 6 servers, and 2.7% and 1.5% for load 20 with 27 and 28.
    advice = dg.advise(poisson_log([(2, 20)], 3000), "servers", max_loss=0.023, each_station=True)
    assert advice.allocation == {"q1": 6, "q2": 28} and advice.range[0] <= 34 <= advice.range[1] <= 38
    curve = advice.curves["q2"]
    assert curve.loss == pytest.approx([erlang_b(20, units) for units in curve.units], abs=0.01)


def test_the_range_of_a_log_that_grows_covers_what_comes_next():
    steady, growing = (poisson_log([(rate,) for rate in rates], 100) for rates in ([30] * 8, np.linspace(24, 36, 8)))
    later = dg.advise(poisson_log([(rate,) for rate in np.linspace(38, 50, 8)], 100), "servers", max_loss=0.05).budget
    assert dg.advise(steady, "servers", max_loss=0.05).range[1] < later - 8
    assert dg.advise(growing, "servers", max_loss=0.05).range[1] >= later


def test_many_jobs_of_the_buffer_systems_first_regime_give_its_optimum():
    advice = dg.advise(poisson_log([1.3 * np.array([0.7, 0.1, 0.1, 0.1])], 2e5), "slots", 16, minimum=1, current=4)
    assert list(advice.allocation.values()) == [13, 1, 1, 1]
    assert advice.confidence.loss_interval[0] < 0.026645 < advice.confidence.loss_interval[1]
    assert advice.confidence.gain_interval[0] < 0.090987 - 0.026645 < advice.confidence.gain_interval[1]


def test_the_request_trace_gives_the_reference_losses_and_the_best_of_all_splits():
    advice = dg.advise(shared("data/llm-requests.csv"), "servers", 64)
    lost = {name: dict(zip(curve.units, curve.lost, strict=True)) for name, curve in advice.curves.items()}
    assert [lost["code"][32], lost["chat"][32], lost["code"][20], lost["chat"][44]] == [307, 4016, 1085, 852]
    assert advice.lost == min(lost["chat"][64 - n] + code for n, code in lost["code"].items() if 64 - n in lost["chat"])


def test_a_floor_protects_a_small_district():
    log = poisson_log([(6, 3, 0.2)], 500)
    plain, fair = dg.advise(log, "servers", 10, frontier=True), dg.advise(log, "servers", 10, floor=0.6)
    assert plain.allocation["q3"] == 0 < fair.allocation["q3"] and fair.lost > plain.lost
    assert [row.budget for row in plain.frontier] == list(range(21)) and plain.one_more.lost == plain.frontier[11].lost
    with pytest.raises(dg.NoAnswer):
        dg.advise(log, "servers", 10, floor=0.99)


def test_the_report_opens_with_the_answer_its_range_and_what_was_assumed():
    log = poisson_log([(40,)], 100, mean=0.1).assign(arrival=lambda log: np.floor(log["arrival"]) + 1.7e9)
    opening = as_text(dg.advise(log, "servers", max_loss=0.02).report()).split("\n\n")[0]
    assert opening.index("servers") < opening.index("assuming that jobs come") < opening.index("The need is from")


def test_where_time_begins_makes_no_difference():
    log = pd.read_csv(ROOT / "examples" / "clinic.csv")
    seconds = (pd.to_datetime(log["arrival"]) - pd.Timestamp(log["arrival"][0])).dt.total_seconds()
    found = [dg.advise(log.assign(arrival=seconds + zero), "servers", 12).curves for zero in (0, -1e5, 1e7)]
    assert found[0] == found[1] == found[2]


def test_the_example_log_is_the_one_in_the_checkout():
    assert dg.example_log().to_csv(index=False, lineterminator="\n") == (ROOT / "examples" / "clinic.csv").read_text()


TIMES, DURATIONS = [0, 1, 2.5, 7, -3, 1e6], [0, 1e-9, 1, 5, 1e9]
QUESTIONS = [{"budget": 0}, {"budget": 5}, {"budget": 900}, {"max_loss": 0.1}, {"max_wait": 1}, {"current": 2}]


@settings(max_examples=30)
@given(
    st.lists(st.tuples(*map(st.sampled_from, (TIMES, "abc", DURATIONS))), min_size=1, max_size=8),
    st.sampled_from([1, 30]),
    st.sampled_from(["slots", "servers"]),
    st.sampled_from(QUESTIONS),
    st.integers(1, 3),
)
def test_any_small_log_gives_advice_that_can_be_shown(rows, copies, resource, question, per_unit):
    log = pd.DataFrame(rows * copies, columns=["arrival", "station", "duration (s)"])
    try:
        advice = dg.advise(log, resource, jobs_per_unit=per_unit, time_unit="s", **question)
    except dg.NoAnswer:
        assert resource == "slots" and "max_wait" in question
    else:
        assert json.loads(json.dumps(advice.to_dict(), allow_nan=False))["jobs"] <= len(log)
        assert "nan" not in as_text(advice.report())


def test_a_job_that_ends_as_the_next_arrives_makes_room_for_it_despite_rounding(tmp_path):
    log = tmp_path / "tight.csv"
    log.write_text("arrival,station,duration\n" + "".join(f"{i / 10},a,0.1\n" for i in range(100)))
    assert dg.advise(log, resource="servers", budget=1).loss == 0
    assert dg.advise(log, resource="servers", max_loss=0).allocation == {"a": 1}
