from dataclasses import replace

import dated_logs
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings, strategies as st
from networks import constant, exponential, one_station, random_network, scenario
from scipy.stats import sem

import desalloc_gym as dg
from desalloc_gym.agents.adaptive.forecasts import Bursts, ForecastWeights
from desalloc_gym.agents.adaptive.formulas import loss
from desalloc_gym.agents.adaptive.paths import first_step, levels_around
from desalloc_gym.agents.adaptive.rollouts import LongRollouts
from desalloc_gym.agents.adaptive.traffic import Traffic
from desalloc_gym.agents.factories import Named
from desalloc_gym.agents.tuned import best_settings
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.model import Span
from desalloc_gym.registry import FAMILIES, suite
from support import run_adaptive


def desk(**control):
    station = {"servers": 4, "service": exponential(1), "cost": 1, "prices": {"lost": 8}}
    sources = {"jobs": {"arrivals": exponential(10), "next": "a"}}
    return scenario(sources, {"a": station}, resource="servers", objective="cost", **control)


def test_only_an_ingredient_that_it_has_can_be_left_out():
    with pytest.raises(ValueError, match="without must be one of detection"):
        dg.make_agent("adaptive", dg.make_env("BufferAlloc-v0"), without="recognition")


def test_it_holds_the_optimum_and_follows_a_change_one_interval_late():
    agent, allocations = run_adaptive("BufferAlloc-v0", steps=240)
    assert [np.argmax(allocations[step]) for step in (200, 201)] == [0, 1]
    assert sum(max(allocation) == 13 for allocation in allocations) > 200
    assert (agent.traffic.regimes.changes, agent.traffic.regimes.age) == pytest.approx((1, 39), abs=0.2)


def test_it_finds_the_length_of_the_day():
    assert run_adaptive("LossNetworkDaily-v0", steps=100)[0].traffic.forecasts.day == 48


def test_weight_goes_to_the_forecasts_that_explain_the_outcomes():
    rng, combiner = np.random.default_rng(0), ForecastWeights(3)
    for forecasts in rng.normal(size=(400, 3, 5)):
        combiner.learn(forecasts, 0.75 * forecasts[0] + 0.25 * forecasts[2], 1.0)
    assert combiner.weights(np.ones(3), 3.0) == pytest.approx([0.75, 0, 0.25], abs=0.01)


def test_the_filter_notices_a_burst_within_a_few_intervals_and_expects_it_to_end():
    rng, bursts = np.random.default_rng(0), Bursts(1)
    for rate in [1.0] * 40 + ([6.0] * 10 + [1.0] * 40) * 6:
        calm = bursts.forecast(rng.poisson([rate]), 1)
    means = [bursts.forecast(np.array([6]), 60) for _ in range(3)][-1][:, 0]
    assert calm == pytest.approx(1, abs=0.5) and means[0] > 4.5 > 3.5 > means[-1]
    drawn = bursts.draw(4000, 60, rng)[[0, -1], :, 0]
    assert drawn.mean(axis=1) == pytest.approx(means[[0, -1]], rel=0.1)  # the draws have one hazard, the mean


def test_its_futures_have_the_true_rate_regularity_durations_and_patience():
    station = {"servers": 4, "slots": "unlimited", "service": constant(0.5), "patience": exponential(2)}
    sources = {"jobs": {"arrivals": {"law": "erlang", "rate": 10, "shape": 4}, "next": "a"}}
    env = dg.make_env(scenario(sources, {"a": station}, resource="servers", horizon={"time": 1000}), interval=5.0)
    env.reset(seed=0)
    traffic = Traffic(env.unwrapped.scenario.layout, 5.0)
    for _ in range(100):
        traffic.observe(record := env.step([4])[4]["record"])
    futures = traffic.futures(record, traffic.forecast(np.array([2000] + [0] * 9), 1))
    counts = futures.arrivals.counts
    assert (counts.mean(), counts.var()) == (pytest.approx(50, rel=0.03), pytest.approx(50 / 4, rel=0.2))
    assert 5 * futures.durations == pytest.approx(0.5, rel=0.02)
    assert 5 * np.quantile(futures.patience, 0.25) == pytest.approx(-np.log(0.75) / 2, rel=0.15)


def test_its_formula_for_queues_is_mmck():
    assert loss(np.array(5.0), np.array(4), 2.0) == pytest.approx(0.293543, abs=1e-6)


@pytest.mark.parametrize(
    ("needs", "first"),
    [
        ([4, 4, 7, 7, 7], 7),  # they take two intervals to start
        ([4, 4, 4, 7, 7], 4),  # so this order can wait
        ([2, 2, 2, 2, 2], 2),
        ([2, 4, 4, 4, 4], 4),  # units that went now would be missed
        ([2, 2, 2, 4, 4], 2),  # but these can be ordered again in time
    ],
)
def test_a_path_orders_units_just_in_time_and_keeps_those_that_it_would_miss(needs, first):
    traffic, current = Traffic(desk(startup=2.0, interval={"time": 1}).layout, 1.0), np.array([4])
    levels = levels_around(traffic.layout.space, current)
    usable = np.array([np.minimum(levels, 4)] * 2 + [levels] * 3)
    curves = 10.0 * np.maximum(np.reshape(needs, (-1, 1, 1)) - usable, 0)
    assert first_step(traffic, levels, curves, np.ones(5)).tolist() == [first]


@pytest.mark.parametrize("move_cost", [0, 200])
def test_under_steady_traffic_it_holds_about_the_best_number_of_servers(move_cost):
    task = desk(horizon={"time": 800}, move_cost=move_cost)
    best, allocations = min(range(30), key=lambda servers: dg.exact(task, [servers])), run_adaptive(task)[1]
    assert np.mean(allocations[50:]) == pytest.approx(best, abs=1.2)
    assert not move_cost or np.abs(np.diff(allocations[50:], axis=0)).sum() <= 2


def test_it_learns_the_day_in_the_lead_in_and_moves_before_the_rush(tmp_path):
    task = dg.load_scenario(dated_logs.write(tmp_path)).with_options(lead_in="8d")
    at_a = np.array(run_adaptive(task, split="test")[1])[-12:, 0]
    assert at_a[:6].min() > 4 > at_a[6:].max()


def test_it_staffs_for_batches_that_a_poisson_model_would_miss(tmp_path):
    """Both stations have 12 jobs in an interval, but at `a` they come six at a time."""
    rng = np.random.default_rng(0)
    times = np.append(np.repeat(rng.uniform(0, 20_000, 400), 6), rng.uniform(0, 20_000, 2400))
    rows = pd.DataFrame({"time": times, "station": np.repeat(["a", "b"], 2400), "duration": 2.0})
    rows.to_csv(tmp_path / "log.csv", index=False)
    sources, stations = {"jobs": {"log": {"file": str(tmp_path / "log.csv")}}}, {n: {"servers": 4} for n in "ab"}
    task = scenario(sources, stations, resource="servers", budget=8, interval={"time": 100}, horizon={"time": 20_000})
    assert dg.best_static(task).allocation.tolist() == np.median(run_adaptive(task)[1][50:], axis=0).tolist() == [6, 2]


def test_it_staffs_every_service_of_a_chain_in_which_a_server_alone_only_passes_the_loss_on():
    stations = {name: {"servers": 1, "next": after} for name, after in ("ab", "bc")} | {"c": {"servers": 1}}
    terms = {"slots": "unlimited", "service": constant(1), "patience": constant(1), "cost": 1, "prices": {"lost": 20}}
    stations = {name: own | terms for name, own in stations.items()}
    control = {"resource": "servers", "objective": "cost", "startup": 2.0, "horizon": {"time": 80}}
    task = scenario({"jobs": {"arrivals": exponential(6), "next": "a"}}, stations, interval={"time": 1}, **control)
    assert np.mean(run_adaptive(task)[1][30:], axis=0) == pytest.approx(7.5, abs=1.5)  # the load is 6


def test_the_feedback_rule_pays_where_slots_must_follow_the_queues():
    task = dg.load_scenario("BufferAllocReactive-v0").with_options(horizon=120)
    task = replace(task, layout=replace(task.layout, move_cost=0.0))
    gains = [dg.simulate(task, seed=s).objective - run_episode("adaptive", task, s).objective for s in range(4)]
    assert np.mean(gains) > 2 * sem(gains)


def test_intervals_of_uneven_length_are_not_repeated():
    task = one_station(exponential(3), exponential(1), slots=2, resource="servers", interval={"events": 3})
    agent = run_adaptive(task, steps=40)[0]
    assert isinstance(agent.costing(agent.traffic), LongRollouts)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=15)
@given(st.integers(0, 10**6))
@example(65537)  # services that take no time
def test_it_plans_on_any_network_with_short_intervals(seed):
    env = dg.make_env(replace(random_network(seed, everything=True), interval=Span("time", 0.7)))
    agent, info, ended = dg.make_agent("adaptive", env), env.reset(seed=seed)[1], False
    for _ in range(6):
        allocation = agent.choose(info["allocation"], info)
        assert allocation in dg.layout(env).space
        if not ended:
            *_, ended, info = env.step(allocation)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_beats_the_start_on_a_generated_task(family):
    task = dg.sample_task(family, 100)
    task = task.with_options(horizon=30 * task.interval.amount)
    gains = [
        run_episode(Named("adaptive"), task, seed).objective - dg.simulate(task, seed=seed).objective
        for seed in range(4)
    ]
    assert task.layout.objective.sign * np.mean(gains) > 0


def test_tuned_settings_apply_to_their_task_alone_and_yield_to_the_users():
    assert not any(best_settings("adaptive", dg.load_scenario(task)) for task in suite("challenge"))
    tuned = best_settings("twa-descent", dg.load_scenario("BufferAllocLarge-v0"))["moves"]
    assert dg.make_agent("twa-descent", dg.make_env("BufferAllocLarge-v0")).moves == tuned > 1
    assert dg.make_agent("twa-descent", dg.make_env("BufferAllocLarge-v0"), moves=3).moves == 3
    assert dg.make_agent("twa-descent", dg.make_env("BufferAllocLarge-v0", objective="loss-sum")).moves == 1


def test_it_pours_no_slots_into_overloaded_queues_whose_service_is_regular():
    """Their excess is lost whatever they hold, so the slots belong to the others."""
    shares = {f"q{number}": 0.125 if number < 4 else 0.025 for number in range(24)}
    sources = {"jobs": {"arrivals": {"law": "exponential", "rate": 12}, "next": shares}}
    stations = {name: {"slots": 7, "service": {"law": "erlang", "shape": 8, "mean": 1}} for name in shares}
    times = {"interval": {"time": 50}, "horizon": {"time": 3000}}
    task = scenario(sources, stations, resource="slots", budget=168, objective="loss", **times)
    ours, fixed = (run_episode(agent, task, 0).objective for agent in ("adaptive", "static"))
    assert ours < fixed + 0.002
