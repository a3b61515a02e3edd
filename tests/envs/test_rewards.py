"""The number that is optimised is the number that is reported."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import exponential, line, random_network, scenario

import desalloc_gym as dg
from desalloc_gym.model.layout import altered

HORIZONS = [{"time": 60}, {"events": 200}, {"departures": 25}]
COUNTS = ("losses", "arrivals", "departures")


def episode(task, seed, policy):
    """The return and the objective, or None if the episode was cut short."""
    env, rng = dg.make_env(task, record=False), np.random.default_rng(policy)
    env.reset(seed=seed)
    total, ended = 0.0, False
    while not ended:
        _, reward, _, ended, info = env.step(task.layout.space.sample(rng))
        total += reward
    return (total, task.layout.objective.sign * info["episode_objective"]) if env.unwrapped.reached_horizon else None


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from(HORIZONS), st.sampled_from([0.0, 0.7]), st.booleans())
def test_returns_rank_policies_as_the_objective_does(seed, horizon, move_cost, a_line):
    task = line([1, 2, 1], [1, 1], maximum=3) if a_line else random_network(seed, everything=True)
    task = replace(task, layout=altered(task.layout, move_cost=move_cost)).with_options(horizon=horizon)
    table = np.array([found for policy in range(4) if (found := episode(task, seed, policy))]).reshape(-1, 2)
    returns, objectives = np.sign(np.round(table[:, None] - table, 9)).T
    assert (returns == objectives).all()


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(HORIZONS), st.sampled_from([0.0, 0.7]))
def test_the_entries_shares_add_up_to_the_reward(seed, horizon, move_cost):
    task = random_network(seed, everything=True)
    task = replace(task, layout=altered(task.layout, move_cost=move_cost)).with_options(horizon=horizon)
    envs = gym.make_vec("Allocation-v0", 2, scenario=task, threads=1)
    envs.action_space.seed(seed)
    assert envs.reset(seed=seed)[1]["station_rewards"].tolist() == [[0.0] * len(task.layout.space)] * 2
    for _ in range(6):
        _, rewards, _, _, info = envs.step(envs.action_space.sample())
        assert info["station_rewards"].sum(axis=1) == pytest.approx(rewards, abs=1e-9)


@pytest.mark.parametrize("objective", ["loss", "loss-sum", "throughput", "cost"])
@pytest.mark.parametrize("horizon", HORIZONS[:2])
def test_an_entry_s_share_is_what_happened_at_its_own_station_less_its_own_costs(objective, horizon):
    each = {"service": exponential(1), "cost": 0.25, "prices": {"lost": 3.0}}
    sources = {"jobs": {"arrivals": exponential(4), "next": {"a": 0.7, "b": 0.3}}}
    task = scenario(sources, {"a": each, "b": each}, objective=objective, horizon=horizon, move_cost=0.5)
    env, steps, ended = dg.make_env(task), [], False
    env.reset(seed=0)
    while not ended:
        *_, ended, info = env.step([3, 1])
        steps.append(info)
    shares, lost, came, left = (np.array([i[key] for i in steps]) for key in ("station_rewards", *COUNTS))
    lengths = np.diff([0.0] + [info["time"] for info in steps])[:, None]
    own = {
        "loss": -lost,
        "loss-sum": -lost / np.maximum(came, 1) * lengths,
        "throughput": left,
        "cost": -3 * lost - 0.25 * lengths * [3, 1],
    }[objective].sum(axis=0) - 0.5 * np.array([3, 1])
    assert shares.sum(axis=0) / shares.sum() == pytest.approx(own / own.sum())


def test_the_stations_of_a_line_share_its_departures():
    env = dg.make_env(line([1, 2, 1], [1, 1]))
    env.reset(seed=0)
    _, reward, *_, info = env.step([1, 1])
    assert reward > 0 and info["station_rewards"] == pytest.approx([reward / 2] * 2)


def test_a_saturated_source_does_not_pay_for_starving_it():
    stations = {"a": {"service": exponential(1), "next": "b"}, "b": {"service": exponential(1)}}
    task = scenario({"parts": {"arrivals": "saturated", "next": "a"}}, stations, resource="servers", maximum=6)
    returns = []
    for units in (1, 6):
        env = dg.make_env(task)
        env.reset(seed=0)
        returns.append(sum(env.step([units, units])[1] for _ in range(10)))
    assert returns[1] > returns[0]


def logged(folder, rows, **tables):
    (folder / "jobs.csv").write_text("time,station,duration\n" + rows)
    control = {"resource": "slots", "maximum": 1, "interval": {"events": 3}} | tables.pop("control")
    common = {"format": 1, "sources": {"log": {"log": {"file": "jobs.csv"}}}, "stations": {"a": {}}}
    return dg.parse_scenario(common | {"control": control} | tables, folder=folder)


def test_simulate_and_the_environment_agree_on_an_interval_of_no_length(tmp_path):
    task = logged(tmp_path, "0,a,9\n" * 3 + "2,a,1\n3,a,1\n5,a,1\n", control={"objective": "loss-sum"})
    assert dg.simulate(task).objective == dg.evaluate("static", task, reference=None).objective == 1.0


def test_rewards_that_no_job_can_earn_are_refused(tmp_path):
    with pytest.raises(dg.ScenarioError, match="no source sends one"):
        logged(tmp_path, "0,a,1\n", control={"objective": "profit"}, classes={"c": {"path": ["a"], "reward": 1}})


@pytest.mark.parametrize(("slots", "warned"), [(3, False), (500, True)])
def test_paying_on_entering_a_long_queue_is_warned_of(caplog, slots, warned):
    stations, classes = {"a": {"slots": slots, "service": exponential(1)}}, {"c": {"path": ["a"], "reward": 1}}
    sources = {"jobs": {"arrivals": exponential(5), "mix": {"c": 1}}}
    scenario(sources, stations, classes=classes, resource="servers", objective="profit")
    assert ("even if they are never served" in caplog.text) == warned


def test_overflows_are_the_losses_that_went_on(desalloc):
    counts = dg.simulate("OverflowTandem-v0", [5, 5], time=50, warmup=10)
    assert counts.overflows.tolist() == [counts.arrivals[1], 0] and counts.time == 40
    assert (counts.losses - counts.overflows).sum() == counts.lost
    assert "overflows" in desalloc("simulate", "OverflowTandem-v0")[1]
