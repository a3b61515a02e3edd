"""The methods on functions whose maximum is known, with no simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from desalloc_gym.model import load_scenario
from desalloc_gym.search.sizing.functional_form import FunctionalForm
from desalloc_gym.search.sizing.methods import RIVALS, Estimate, search_class
from desalloc_gym.search.sizing.stochastic_approximation import StochasticApproximation
from desalloc_gym.search.sizing.surrogate import _Basis

TANDEM = load_scenario("LossTandem-v0").layout


def measured(value):
    return Estimate(float(value), 1.0, np.zeros(2), np.zeros(2))


def solve(method, layout, start, function):
    search = search_class(method)(layout, np.array(start, dtype=float), np.random.default_rng(0))
    asked = []
    while not search.done and len(asked) < search.evaluations:
        asked.append(search.ask())
        search.tell(asked[-1], measured(function(asked[-1])))
    return search.answer, np.array(asked)


def bowl(point):
    return -((point - [30, 60]) ** 2) @ [0.01, 0.02]


@pytest.mark.parametrize("method", RIVALS)
def test_a_rival_finds_the_top_of_a_quadratic(method):
    answer, asked = solve(method, TANDEM, [90, 5], bowl)
    assert asked[0].tolist() == [90, 5]
    assert answer == pytest.approx([30, 60], abs=1)


@pytest.mark.parametrize("method", RIVALS)
def test_a_rival_finds_the_top_on_a_budget_and_never_leaves_it(method):
    layout = replace(TANDEM, space=replace(TANDEM.space, budget=60))
    answer, asked = solve(method, layout, [55, 5], bowl)
    assert asked.sum(axis=1) == pytest.approx(60)
    assert asked.min() >= 0
    assert answer == pytest.approx([10, 50], abs=1)  # where both slopes are 0.4


@pytest.mark.parametrize("method", ["surrogate", "bayesian"])
def test_a_modelled_search_averages_out_noise(method):
    rng = np.random.default_rng(1)
    answer, _ = solve(method, TANDEM, [90, 5], lambda point: bowl(point) + rng.normal(0, 0.5))
    assert bowl(answer) > -0.5


@pytest.mark.parametrize("method", ["surrogate", "bayesian"])
@pytest.mark.parametrize("budget", [0, 3])
def test_a_modelled_search_stops_once_it_has_tried_everything(method, budget):
    layout = replace(TANDEM, space=replace(TANDEM.space, budget=budget))
    answer, asked = solve(method, layout, [budget, 0], bowl)
    assert len(asked) < 12
    assert answer.tolist() == [0, budget]


def test_stochastic_approximation_follows_appendix_b():
    search = StochasticApproximation(TANDEM, np.array([50.0, 50.0]), np.random.default_rng(0))
    asked = []
    for _ in range(9):
        asked.append(search.ask())
        search.tell(asked[-1], measured(-0.005 * (asked[-1][0] - 40) ** 2))
    # The slope is −0.1. A step of α gains half of its prediction once α ≤ 100, which 150 × 0.8² is.
    probes = [[55, 50], [45, 50], [50, 55], [50, 45]]
    trials = [[35, 50], [38, 50], [40.4, 50]]
    assert np.array(asked) == pytest.approx(np.array([[50, 50], *probes, *trials, [40.4 + 5 * 2 ** (-1 / 6), 50]]))


def counted(arrivals, losses):
    return Estimate(0.0, 10.0, np.array(arrivals, dtype=float), np.array(losses, dtype=float))


def test_the_fit_reproduces_each_loss_fraction_with_a_floor():
    point = np.array([12.5, 40.0])
    form = FunctionalForm(TANDEM, point, np.random.default_rng(0)).fit(point, counted([160, 120], [40, 0]))
    assert np.exp(-((point * form.tau) ** 2)) == pytest.approx([0.25, 1e-6])
    assert form.rates.tolist() == [16, 0]


@pytest.mark.parametrize(("servers", "arrivals", "losses"), [(20, 19, 3), (20, 120, 120), (0.5, 120, 100)])
def test_a_station_with_poor_data_keeps_its_last_good_fit(servers, arrivals, losses):
    search = FunctionalForm(TANDEM, np.array([20.0, 20.0]), np.random.default_rng(0))
    good = search.fit(np.array([20.0, 20.0]), counted([160, 120], [40, 10]))
    assert search.fit(np.array([20.0, servers]), counted([160, arrivals], [40, losses])).tau[1] == good.tau[1]


def test_the_safeguarded_step_is_half_the_printed_one():
    start, following = np.array([20.0, 20.0]), {}
    for safeguards in (False, True):
        search = FunctionalForm(TANDEM, start, np.random.default_rng(0), safeguards=safeguards)
        search.tell(start, counted([160, 130], [25, 30]))
        following[safeguards] = search.ask()
    assert np.abs(following[False] - start).min() > 1
    assert following[True] == pytest.approx((start + following[False]) / 2, abs=0.01)


@pytest.mark.parametrize("smoothing", [1e-7, 0.1])
def test_the_surrogate_is_scipys_cubic_spline(smoothing):
    rng = np.random.default_rng(0)
    points, values, asked = rng.random((20, 3)), rng.normal(size=20), rng.random((50, 3))
    basis, spline = _Basis(points), RBFInterpolator(points, values, kernel="cubic", smoothing=smoothing)
    assert basis.at(asked) @ basis.weights(values, smoothing) == pytest.approx(spline(asked), abs=1e-8)
