import functools
import runpy

import dated_logs
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from networks import exponential, line, scenario

import desalloc_gym as dg
from desalloc_gym.wrappers import Constrained
from support import ROOT

DESK = {"service": exponential(1), "servers": 3, "slots": 4, "within": 0.3, "cost": 2.0}
DESKS = scenario(
    {"calls": {"arrivals": exponential(4), "next": {"a": 0.6, "b": 0.4}}},
    {"a": DESK, "b": DESK | {"cost": 0.5}},
    resource="servers",
    stations=["a"],
    horizon={"time": 40},
)


def episode(env, action):
    env.reset(seed=0)
    steps = [env.step(action)]
    while not steps[-1][3]:
        steps.append(env.step(action))
    return np.array([step[1] for step in steps]), np.array([step[4]["cost"] for step in steps])


@pytest.mark.parametrize("figure", ["service-level", "loss", "wait", "throughput", "wip"])
def test_the_costs_add_up_to_nothing_where_the_episode_just_meets_its_target(figure):
    value = dg.simulate(DESKS, seed=0).report(percentiles=False)["network"][figure.replace("-", "_")]
    targets = f"{figure}>={value!r}", f"{figure}>={value * 1.01!r}", f"{figure}<={value * 1.01!r}"
    met, missed, spare = (episode(Constrained(dg.make_env(DESKS), target), [3])[1].sum() for target in targets)
    assert met == pytest.approx(0, abs=1e-9) and missed > 0 and spare == pytest.approx(-missed)


def test_the_reward_is_the_cost_of_all_units_or_their_number_where_they_have_no_price():
    assert episode(Constrained(dg.make_env(DESKS), "loss<=1%"), [4])[0] == pytest.approx([-(8 + 1.5) * 10] * 4)
    assert episode(Constrained(dg.make_env(line([1, 1], [1])), "wip<=3"), [2])[0] == pytest.approx([-20] * 10)


def test_a_target_on_utilisation_holds_for_the_busiest_station():
    busy = dg.simulate(DESKS, seed=0).totals.column("serving_time")
    costs = episode(Constrained(dg.make_env(DESKS, interval=40), "utilisation<=0.5"), [3])[1]
    assert costs == pytest.approx([busy.max() - 0.5 * 3 * 40])


def test_a_target_on_lead_time_agrees_with_the_measured_one_and_is_refused_where_jobs_are_lost():
    task = line([1, 1.5], [2], horizon={"time": 4000}, interval={"time": 2000})
    measured = dg.simulate(task, seed=0).lead_time
    below, above = (episode(Constrained(dg.make_env(task), f"lead-time<={measured * f}"), [2])[1] for f in (0.99, 1.01))
    assert below.sum() > 0 > above.sum()
    with pytest.raises(ValueError, match="wait or wip"):
        Constrained(dg.make_env("ServiceChain-v0"), "lead-time<=9")


def test_a_standstill_does_not_pay():
    stuck = scenario(
        {"calls": {"arrivals": "saturated", "next": "a"}}, {"a": {"service": exponential(1)}},
        resource="servers", interval={"departures": 5}, horizon={"departures": 20},
    )  # fmt: skip
    env = Constrained(dg.make_env(stuck), "throughput>=1")
    assert episode(env, [0])[0].sum() < episode(env, [100])[0].sum()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("task", ["Allocation-v0", "AllocationFamily-v0"])
def test_a_vector_environment_gives_what_its_wrapped_copies_would(task, mode):
    wrap = functools.partial(Constrained, target="loss<=5%")
    options = {"max_episode_steps": 2, "record": False} | ({"scenario": DESKS} if task == "Allocation-v0" else {})
    native = wrap(gym.make_vec(task, 2, autoreset_mode=mode, **options))
    copies = gym.make_vec(task, 2, "sync", {"autoreset_mode": mode}, [wrap], **options)
    assert native.reset(seed=0)[1]["cost"].tolist() == copies.reset(seed=0)[1]["cost"].tolist() == [0, 0]
    native.action_space.seed(0)
    for _ in range(4):
        actions = native.action_space.sample()
        (_, ours, *_, info), (_, theirs, *_, other) = native.step(actions), copies.step(actions)
        info, other = info.get("final_info", info), other.get("final_info", other)
        assert ours == pytest.approx(theirs) and ours == pytest.approx(info["station_rewards"].sum(axis=1))
        assert info["cost"] == pytest.approx(other["cost"])
    assert "cost" not in native.env.step(actions)[4]


def test_a_lead_in_has_no_reward_and_no_cost(tmp_path):
    rewards, costs = episode(Constrained(dg.make_env(dated_logs.write(tmp_path), split="test"), "loss<=1%"), [4, 4])
    assert not rewards[:24].any() and not costs[:24].any() and rewards[24:].all() and costs[24:].any()


@pytest.mark.filterwarnings("ignore:.*unwrapped")
def test_it_passes_gymnasium_s_checker_and_explains_a_wrong_use():
    check_env(Constrained(dg.make_env(DESKS), "service-level>=90%"), skip_render_check=True)
    with pytest.raises(ValueError, match="80%"):
        Constrained(dg.make_env(DESKS), "service-level>=90")
    with pytest.raises(ValueError, match="wrappers="):
        Constrained(gym.make_vec("ServerPool-v0", 2, "sync"), "loss<=1%")


def test_a_wrapper_that_repeats_actions_inside_it_is_refused_and_loses_no_cost():
    with pytest.raises(ValueError, match="several steps as one"):
        episode(Constrained(gym.wrappers.MaxAndSkipObservation(dg.make_env(DESKS), 2), "loss<=1%"), [3])


def test_the_lagrangian_example_raises_its_multiplier_while_the_target_is_missed():
    pytest.importorskip("stable_baselines3")
    example = runpy.run_path(str(ROOT / "examples/lagrangian_ppo.py"))
    assert example["train"](steps=2048, seed=0).get_env().get_attr("multiplier")[0] > 1
    fixed = (example["held_out"](lambda obs, n=n: np.full((4, 1), n), 4, actions="allocation") for n in (8, 20))
    assert [met for met, _ in fixed] == [False, True]
