"""The curves of cost against capacity, against the event loop and Erlang's formula."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import constant, exponential, one_station, scenario
from scipy.stats import poisson, sem

import desalloc_gym as dg
from desalloc_gym.sim.futures import CHOICES, Arrivals, Futures, Past, drawn_arrivals
from desalloc_gym.util.tables import rows
from desalloc_gym.whatif.capacity_curves import Terms, capacity_curves, network_of

LEVELS = np.array([1, 2, 3, 5])
NONE, NO_TIMES = np.zeros(0, np.int64), np.zeros(0)


def curves(task, arrivals, duration, patience=np.inf, targets=(), present=(), **terms):
    """By (future, entry, level). `targets` are those of the first stop, and `present` replaces fields."""
    stops, first = len(task.layout.stops), np.zeros(1, np.int64)
    choices = np.full((1 + stops, CHOICES), -1)
    choices[1] = np.resize(targets or [-1], CHOICES)
    tables = np.zeros(stops, np.int64), np.full((1, 10**5), duration), np.full((stops, 10**5), patience), choices
    futures = Futures(arrivals, first, first, *tables, NONE, NO_TIMES, NONE, NO_TIMES, np.zeros((stops, 0)), 0.0, 0)
    terms = rows(Terms, stops, **{"rent": np.inf, "within": np.inf} | terms)
    levels, sizes = np.tile(LEVELS, (stops, 1)), np.ones(arrivals.counts.shape[1], np.int64)
    return capacity_curves(network_of(task.layout), terms, levels, futures._replace(**dict(present)), sizes)[0].sum(1)


def at(moments):
    return Arrivals(np.full((1, 1, 1), len(moments)), np.asarray(moments, float))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 2, 1000, "allocated"]), st.booleans())
def test_an_interval_costs_what_the_event_loop_counts(tmp_path_factory, seed, slots, impatient):
    moments, patience = np.sort(np.random.default_rng(seed).random(40)), 0.05 if impatient else np.inf
    (file := tmp_path_factory.mktemp("log") / "log.csv").write_text(
        "time,duration\n" + "".join(f"{moment!r},0.07\n" for moment in moments.tolist())
    )
    resource, slots = ("slots", 1) if slots == "allocated" else ("servers", slots)
    station = {"slots": slots, "within": 0.02} | ({"patience": constant(0.05)} if impatient else {})
    task = scenario({"jobs": {"log": {"file": str(file)}}}, {"a": station}, resource=resource)
    runs = [dg.simulate(task, [units]) for units in LEVELS]
    counted = {"losses": "lost abandoned", "abandoned": "abandoned", "late": "late", "waiting_time": "waiting"}
    for tally, terms in counted.items():
        ours = curves(task, at(moments), 0.07, patience, within=0.02, **dict.fromkeys(terms.split(), 1.0))[0, 0]
        assert ours == pytest.approx([run.tallies[tally][0] for run in runs], abs=1e-6), tally


def test_each_station_loses_what_erlangs_formula_says_of_the_load_that_no_shortage_upstream_thins():
    stations = {"a": {"service": constant(1), "next": {"b": 0.5}}, "b": {"service": constant(1)}}
    task = scenario({"jobs": {"arrivals": exponential(1), "next": "a"}}, stations, resource="servers")
    count, rate, past = 60, 5000.0, Past(NO_TIMES, NONE, np.ones(1))
    arrivals = drawn_arrivals(np.full((1, count, 1), rate), np.zeros((1, 0), np.int64), past, 0)
    lost, loads = curves(task, arrivals, 2 / rate, targets=[1, -1], lost=1.0) / rate, np.array([[2], [1]])
    erlang = loads / 2 * poisson.pmf(LEVELS, loads) / poisson.cdf(LEVELS, loads)
    assert (np.abs(lost.mean(axis=0) - erlang) < 4 * sem(lost)).all()


def test_the_queue_waits_for_the_service_under_way_and_for_units_that_are_starting():
    task = one_station(exponential(1), constant(2), slots=9, resource="servers")
    present = {"serving": np.zeros(1, np.int64), "ages": np.array([0.5]), "due": np.array([[0.0, 0.25]])}
    present |= {"waiting": np.zeros(2, np.int64), "waited": np.array([0.2, 0.1]), "startup": 1.0}
    waits = curves(task, at([]), 2.0, present=present, waiting=1.0)[0, 0]
    assert waits == pytest.approx([1.5 + 3.5, 0.25 + 1.5, 0.25 + 1, 0.25 + 1])


def test_a_job_gets_a_server_that_the_next_decision_orders_if_that_costs_less_than_its_wait():
    task = one_station(exponential(1), constant(4), slots=9, resource="servers")
    costs = [curves(task, at([0.25, 0.5]), 4.0, waiting=1.0, rent=rent)[0, 0, 0] for rent in (0.5, 1.0)]
    assert costs == pytest.approx([0.5 + 4 * 0.5, 3.75])
