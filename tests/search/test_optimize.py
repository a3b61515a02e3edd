import math

import numpy as np
import pytest
from scipy.stats import binomtest

import desalloc_gym as dg
from desalloc_gym import NotApplicable
from desalloc_gym.envs.generators.topologies import large_scenario, random_scenario
from desalloc_gym.model import Span, parse_scenario
from desalloc_gym.search.sizing.estimates import SimulationEstimator, default_clock, score_width
from desalloc_gym.search.sizing.methods import METHODS, RIVALS

pytestmark = pytest.mark.usefixtures("brief")

OPTIMA = {"LossTandem-v0": 13.497504, "OverflowTandem-v0": 10.204877}


def erlang_b(load, servers):
    terms = [load**n / math.factorial(n) for n in range(servers + 1)]
    return terms[-1] / sum(terms)


def two_stations(objective="loss", rate=20.0, mean=1.0):
    """Independent stations with loads of 15 and 5, under a budget of 26."""
    control = {"resource": "servers", "budget": 26, "objective": objective}
    return parse_scenario(
        {
            "format": 1,
            "control": control | {"interval": {"time": 10 * mean}, "horizon": {"time": 100 * mean}},
            "defaults": {"servers": 13, "service": {"law": "exponential", "mean": mean}},
            "sources": {"calls": {"arrivals": {"law": "exponential", "rate": rate}, "next": {"a": 0.75, "b": 0.25}}},
            "stations": {"a": {}, "b": {}},
        }
    )


def true_loss(allocation):
    return 0.75 * erlang_b(15, int(allocation[0])) + 0.25 * erlang_b(5, int(allocation[1]))


@pytest.mark.parametrize("task", OPTIMA)
@pytest.mark.parametrize(("method", "starts", "gap"), [("functional-form", 20, 0.02), ("two-phase", 6, 0.005)])
def test_random_starts_on_a_tandem_end_near_the_exact_optimum(task, method, starts, gap):
    points = np.random.default_rng(0).integers(1, 101, (starts, 2))
    values = [dg.exact(task, dg.optimize(task, method, start=p, seed=i).allocation) for i, p in enumerate(points)]
    assert np.mean(values) > (1 - gap) * OPTIMA[task]
    assert min(values) > 0.9 * OPTIMA[task]


def test_the_functional_form_opens_a_closed_network():
    found = dg.optimize("LossTandem-v0", "functional-form", start=[0, 0])
    assert dg.exact("LossTandem-v0", found.allocation) > 0.95 * OPTIMA["LossTandem-v0"]


def test_the_functional_form_sends_all_of_the_criss_cross_overflow_to_one_station():
    found = dg.optimize("OverflowCrissCross-v0", "functional-form", start=np.full(10, 50))
    assert found.allocation[0] > 25
    assert found.allocation[1:].sum() <= 2


@pytest.mark.parametrize("objective", ["loss", "throughput"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_splits_a_budget_as_erlangs_formula_says(method, objective):
    found = dg.optimize(two_stations(objective), method, start=[3, 23], evaluations=60)
    assert all(step.allocation.sum() == 26 for step in found.history)
    best = min(true_loss([a, 26 - a]) for a in range(27))
    assert true_loss(found.allocation) < best + 0.012  # the best and its two neighbours
    expected = true_loss(found.allocation) if objective == "loss" else 20 * (1 - true_loss(found.allocation))
    assert found.objective == pytest.approx(expected, abs=4 * found.standard_error)
    assert found.history[-1].estimate == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize(("task", "budget"), [("LossTandem-v0", 40), (two_stations(), 60), ("BufferAlloc-v0", 30)])
def test_a_budget_replaces_the_tasks_own(task, budget):
    found = dg.optimize(task, "surrogate", budget=budget, evaluations=15, runs=1)
    assert {int(step.allocation.sum()) for step in found.history} == {budget}


def test_each_regime_gets_its_own_allocation():
    first, third = (dg.optimize("LossNetwork-v0", "functional-form", regime=n, runs=2).allocation for n in (0, 2))
    assert first[0] > 2 * first[1]
    assert third[1] > 2 * third[0]


@pytest.mark.parametrize("method", RIVALS)
def test_a_rival_also_allocates_slots(method):
    found = dg.optimize("BufferAlloc-v0", method, evaluations=60)
    assert dg.exact("BufferAlloc-v0", found.allocation) < 0.06  # the start loses 0.091


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_fixes_the_result_and_the_history_counts_up(method):
    first, again, other = (dg.optimize("LossTandem-v0", method, seed=s, evaluations=12, runs=1) for s in (1, 1, 2))
    assert [step.estimate for step in first.history] == [step.estimate for step in again.history]
    assert first.objective == again.objective != other.objective
    assert [step.evaluations for step in first.history] == list(range(1, len(first.history) + 1))
    assert np.all(np.diff([step.cpu_time for step in first.history]) >= 0)
    assert np.array_equal(first.allocation, first.history[-1].allocation)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "bayes"}, "no method 'bayes'"),
        ({"start": [1, 2, 3]}, "2 numbers"),
        ({"start": [5, 5], "budget": 20}, "sums to 10"),
        ({"budget": 201}, "at most 200"),
        ({"budget": 2.5}, "budget must be a whole number"),
        ({"regime": 1}, "from 0 to 0"),
        ({"evaluations": 0}, "evaluations must be"),
        ({"seed": -1}, "seed must be"),
        ({"clock": -1}, "clock: "),
        ({"safeguard": False}, "did you mean 'safeguards'"),
        ({"method": "two-phase", "refine": "two-phase"}, "no second phase"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        dg.optimize("LossTandem-v0", **{"method": "functional-form"} | arguments)


def test_a_modelled_search_refuses_a_network_that_the_functional_form_sizes():
    scenario = large_scenario(60)
    with pytest.raises(NotApplicable, match="limited to 50 stations"):
        dg.optimize(scenario, "bayesian")
    found = dg.optimize(scenario, "functional-form", runs=1, clock=30)
    assert found.objective > 1.1 * dg.simulate(scenario, time=200, warmup=30).objective


@pytest.mark.parametrize(("arrivals", "losses"), [(100, 0), (500, 37), (20, 20)])
def test_the_score_width_is_that_of_wilsons_interval(arrivals, losses):
    interval = binomtest(losses, arrivals).proportion_ci(method="wilson")
    assert score_width(np.array(arrivals), np.array(losses)) == pytest.approx(interval.high - interval.low, rel=1e-4)


def test_an_estimate_stops_early_only_once_it_is_precise():
    estimator = SimulationEstimator(
        dg.load_scenario("LossTandem-v0"), np.random.default_rng(0), 10, Span("time", 100.0)
    )
    assert estimator(np.array([20.0, 20.0])).time == 1000
    assert estimator(np.array([90.0, 90.0])).time < 500


def test_the_clock_follows_a_networks_time_scale():
    assert default_clock(dg.load_scenario("LossRing-v0")).amount == 100
    assert default_clock(two_stations(rate=0.02, mean=1000.0)).amount == 25_000
    assert default_clock(two_stations(rate=1e6, mean=2e-5)).amount == 1


def test_a_network_that_cannot_pay_is_closed():
    scenario = random_scenario("ring", "loss", 0)  # one station takes 150 time units over a job
    assert not dg.optimize(scenario, "functional-form", runs=2, clock=100).allocation.any()
