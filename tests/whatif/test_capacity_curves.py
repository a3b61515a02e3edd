"""The curves of cost against capacity, against the event loop and Erlang's formula."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import scenario
from scipy.stats import poisson, sem

import desalloc_gym as dg
from desalloc_gym.util.tables import rows
from desalloc_gym.whatif.capacity_curves import Futures, Past, Present, Terms, capacity_curves

EMPTY = Present(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((3, 2), np.int64), 0.0)
LEVELS = np.array([[1, 2, 3, 5]])


def curves(moments, duration, futures, patience=np.inf, present=EMPTY, **terms):
    ends, served = np.array([0, len(moments)]), np.ones(1, np.int64)
    past = Past(np.asarray(moments, float), ends, np.full((1, 1), duration), served, np.full((1, 2), patience))
    return capacity_curves(rows(Terms, 1, **terms), 1, LEVELS, present, past, futures)[0][:, 0]


def repeat():
    return Futures(np.zeros(1, np.int64), np.zeros((1, 1), np.int64), np.zeros((0, 0, 0)), np.ones(1), 99.0, 0)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 2, 1000]), st.booleans())
def test_a_repeated_interval_costs_what_the_event_loop_counts(tmp_path_factory, seed, slots, impatient):
    moments, patience = np.sort(np.random.default_rng(seed).random(40)), 0.05 if impatient else np.inf
    (file := tmp_path_factory.mktemp("log") / "log.csv").write_text(
        "time,duration\n" + "".join(f"{moment!r},0.07\n" for moment in moments.tolist())
    )
    station = {"slots": slots, "within": 0.02} | (
        {"patience": {"law": "deterministic", "value": 0.05}} if impatient else {}
    )
    task = scenario({"jobs": {"log": {"file": str(file)}}}, {"a": station}, resource="servers")
    runs = [dg.simulate(task, [servers]) for servers in LEVELS[0]]
    counted = {"losses": "lost abandoned", "abandoned": "abandoned", "late": "late", "waiting_time": "waiting"}
    for tally, terms in counted.items():
        ours = curves(moments, 0.07, repeat(), patience, slots=slots, within=0.02, **dict.fromkeys(terms.split(), 1.0))[
            0
        ]
        assert ours == pytest.approx([run.tallies[tally][0] for run in runs], abs=1e-6), tally


def test_poisson_futures_lose_what_erlangs_formula_says():
    count, rate = 60, 5000.0
    futures = Futures(np.arange(count), np.full((count, 1), -1), np.full((count, 1, 1), rate), np.ones(1), 9.0, 0)
    lost = curves([], 2 / rate, futures, lost=1.0) / rate
    erlang = poisson.pmf(LEVELS[0], 2) / poisson.cdf(LEVELS[0], 2)
    assert (np.abs(lost.mean(axis=0) - erlang) < 4 * sem(lost)).all()


def test_the_queue_waits_for_the_service_under_way_and_for_units_that_are_starting():
    bounds = np.array([[0, 1], [0, 2], [0, 2]])  # one job in service, two that wait, and two units held
    present = Present(np.array([0.5]), np.array([0.2, 0.1]), np.array([0.0, 0.25]), bounds, 1.0)
    waits = curves([], 2.0, repeat(), present=present, slots=9, waiting=1.0)[0]
    assert waits == pytest.approx([1.5 + 3.5, 0.25 + 1.5, 0.25 + 1, 0.25 + 1])
