"""The distributions, against SciPy's, and the independence of the streams."""

import math

import numba
import numpy as np
import pytest
from networks import constant, exponential, one_station, scenario
from scipy import stats

import desalloc_gym as dg
from desalloc_gym.sim.batch import Batch
from desalloc_gym.sim.kernel import streams as generator
from support import ROOT


def first_record(task, seed=0, time=20_000, action=None):
    env = dg.make_env(task, interval={"time": time}, horizon={"time": time})
    env.reset(seed=seed)
    return env.step(dg.layout(env).start if action is None else action)[4]["record"]


def durations(distribution, **station):
    tables = {"a": {"servers": 500, "service": distribution, **station}}
    drawn = first_record(scenario({"jobs": {"arrivals": constant(1), "next": "a"}}, tables)).services["duration"]
    return drawn[:15_000]


def test_the_generator_is_splitmix64_and_its_logarithm_is_accurate():
    draws = numba.njit(
        lambda key, k: (generator.random_bits(key, k), generator.uniform(key, k), generator.exponential(key, k))
    )
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [draws(np.uint64(1234567), k)[0] for k in range(3)] == published
    for k in range(2_000):
        _, u, gap = draws(np.uint64(5), k)
        assert gap == pytest.approx(-math.log(u), rel=1e-13)


def coxian_cdf(x, q=1 / 8):
    """Mean 2 and cv 2: a stage with rate 1, then with chance q one with rate q."""
    both = 1 - (np.exp(-q * x) - q * np.exp(-x)) / (1 - q)
    return (1 - q) * (1 - np.exp(-x)) + q * both


@pytest.mark.parametrize(
    ("distribution", "cdf"),
    [
        ({"law": "exponential", "mean": 2}, stats.expon(scale=2).cdf),
        ({"law": "uniform", "low": 1, "high": 4}, stats.uniform(1, 3).cdf),
        ({"law": "erlang", "shape": 3, "rate": 0.5}, stats.gamma(3, scale=2 / 3).cdf),
        ({"law": "gamma", "shape": 0.4, "mean": 2}, stats.gamma(0.4, scale=5).cdf),
        ({"law": "lognormal", "mean": 2, "cv": 1}, stats.lognorm(math.sqrt(math.log(2)), scale=math.sqrt(2)).cdf),
        ({"law": "weibull", "shape": 0.5, "mean": 2}, stats.weibull_min(0.5, scale=1).cdf),
        ({"law": "pareto", "shape": 2.5, "mean": 2}, stats.pareto(2.5, scale=1.2).cdf),
        ({"law": "coxian", "mean": 2, "cv": 2}, coxian_cdf),
    ],
)
def test_a_law_has_its_distribution(distribution, cdf):
    assert stats.kstest(durations(distribution), cdf).pvalue > 0.001


def test_an_empirical_law_takes_its_values_equally_often():
    values, counts = np.unique(durations({"law": "empirical", "values": [1, 2.5, 2.5, 7]}), return_counts=True)
    assert values.tolist() == [1, 2.5, 7]
    assert stats.chisquare(counts, counts.sum() * np.array([0.25, 0.5, 0.25])).pvalue > 0.001


def test_breakdowns_add_a_poisson_number_of_repairs():
    repairs = durations(constant(2), breakdowns={"uptime": 4, "repair": 3}) - 2
    assert abs(repairs.mean() - 1.5) < 4 * stats.sem(repairs)
    assert stats.binomtest(int((repairs == 0).sum()), len(repairs), math.exp(-0.5)).pvalue > 0.001


def test_modulated_arrivals_have_the_mean_and_variance_of_their_chain():
    distribution = {"law": "mmpp", "rates": [1, 9], "switching": [[0, 0.5], [1.5, 0]]}
    times = first_record(one_station(distribution, constant(1)), time=100_000).arrivals["time"]
    counts = np.histogram(times, np.arange(0, 100_001, 20))[0]
    variance = 60 + 2 * (64 * 0.75 * 0.25) * (20 / 2 - (1 - math.exp(-40)) / 4)
    assert abs(counts.mean() - 60) < 4 * stats.sem(counts)
    assert abs(counts.var() - variance) < 4 * stats.sem((counts - 60) ** 2)


def test_a_choice_among_many_follows_its_probabilities():
    chances = np.array([3, 0, 1, 5, 2, 8, 1, 0]) / 20
    stations = {f"s{i}": {"service": constant(1)} for i in range(8)}
    sources = {"jobs": {"arrivals": constant(1), "next": dict(zip(stations, chances.tolist(), strict=True))}}
    counts = dg.simulate(scenario(sources, stations), time=50_000).arrivals
    assert not counts[chances == 0].any()
    assert stats.chisquare(counts[chances > 0], 50_000 * chances[chances > 0]).pvalue > 0.001


def test_no_two_purposes_share_a_stream():
    stations = {name: {"servers": 50, "service": exponential(1), "next": {"scrap": 0.5}} for name in "ab"}
    sources = {name: {"arrivals": exponential(1), "next": name} for name in "ab"}
    streams = []
    for seed in (0, 1):
        record = first_record(scenario(sources, stations), seed)
        for i in (0, 1):
            streams.append(np.diff(record.arrivals["time"][record.arrivals["source"] == i], prepend=0)[:15_000])
            streams.append(record.services["duration"][record.services["stop"] == i][:15_000])
            streams.append(record.routes["target"][record.routes["stop"] == i][:15_000])
    assert np.abs(np.corrcoef(streams) - np.eye(12)).max() < 4.5 / math.sqrt(15_000)


def test_every_stream_of_every_kind_has_its_own_key_under_each_seed():
    """The workshop also has streams that no record shows, such as those for scheduling and for fractional units."""
    batch = Batch(dg.load_scenario(ROOT / "tests" / "pinned" / "scenarios" / "workshop.toml"), 50)
    for seed in range(50):
        batch.restart(seed, seed, batch.scenario.layout.start.astype(float))
    keys = batch.state.streams["key"]
    assert len(np.unique(keys)) == keys.size > 50 * 20


def test_one_seed_gives_every_allocation_the_same_arrivals_and_draws():
    first, second = (first_record("BufferAlloc-v0", 7, 60_000, action) for action in ([13, 1, 1, 1], [1, 1, 1, 13]))
    assert (first.arrivals == second.arrivals).all()
    draws = [record.services["duration"][record.services["stop"] == 0][:20_000] for record in (first, second)]
    assert (draws[0] == draws[1]).all()
    assert len(first.services) != len(second.services)
