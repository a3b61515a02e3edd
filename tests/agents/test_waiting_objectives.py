"""The searches, the controllers and the rest of the product on the objectives of waiting."""

import json

import gymnasium as gym
import numpy as np
import pytest
from networks import exponential, scenario

import desalloc_gym as dg
from desalloc_gym.bench.episode import run_episode
from support import ROOT

PINNED = ROOT / "tests/pinned/scenarios/call-centre.toml"


def desks(objective, impatient=True):
    """Loads of 6 and 2, which start with the servers split the wrong way."""
    common = {"slots": "unlimited", "service": exponential(1), "within": 0.2, "cost": 1}
    common |= {"prices": {"lost": 5, "late": 1, "waiting": 2}} | ({"patience": exponential(0.5)} if impatient else {})
    stations = {"a": common | {"servers": 5}, "b": common | {"servers": 8}}
    control = {"maximum": 15} if objective == "cost" else {"budget": 13}
    spans = {"interval": {"time": 100}, "horizon": {"time": 3000}, "minimum": 1}
    source = {"jobs": {"arrivals": exponential(8), "next": {"a": 0.75, "b": 0.25}}}
    return scenario(source, stations, resource="servers", objective=objective, **control, **spans)


@pytest.mark.parametrize("impatient", [True, False])
@pytest.mark.parametrize("objective", ["wait", "service-level", "cost"])
def test_the_oracle_and_optimize_find_the_best_exact_value(objective, impatient):
    task = desks(objective, impatient)
    rows = task.layout.space.all()
    best = rows[task.layout.objective.argbest([dg.exact(task, row) for row in rows])]
    found = dg.optimize(task)
    assert dg.best_allocation(task).allocation.tolist() == found.allocation.tolist() == best.tolist()
    assert found.exact and found.told_apart and found.gain > 0
    assert np.isinf(found.gain) == (not impatient and objective != "service-level")  # the start's queue runs away


@pytest.mark.parametrize("objective", ["wait", "service-level", "cost"])
@pytest.mark.parametrize(
    "agent",
    [
        "adaptive",
        "twa-descent",
        "twa-exhaustive",
        "ordinal-descent",
        "marking-local",
        "marking-global",
        "marking-basic",
    ],
)
def test_a_controller_gains_most_of_what_the_oracle_does(agent, objective):
    options = {"step": 500} if agent == "ordinal-descent" else {}
    assert dg.evaluate(agent, desks(objective), seeds=range(2), agent_options=options).score > 0.6


def test_adaptive_recovers_from_an_unstable_start():
    assert dg.evaluate("adaptive", desks("service-level", impatient=False), seeds=range(3)).score > 0.8


def test_a_night_with_no_staff_downstream_closes_no_desk(monkeypatch):
    monkeypatch.setattr("desalloc_gym.search.best.EVENTS_PER_ENTRY", 1e6)
    found = dg.evaluate("adaptive", PINNED, seeds=range(4))
    assert found.score > 0.3


def test_a_vector_environment_gives_each_copys_late_and_abandoned_jobs():
    envs, env = gym.make_vec("Allocation-v0", 3, scenario=PINNED), dg.make_env(PINNED)
    envs.reset(seed=0)
    env.reset(seed=2)
    for _ in range(20):
        many, one = envs.step(np.full((3, 1), 3))[4], env.step([3])[4]
        assert [many[key][2].tolist() for key in ("late", "abandoned")] == [
            one["late"].tolist(),
            one["abandoned"].tolist(),
        ]
    assert one["late"].any() and one["abandoned"].any()


def test_a_task_with_every_new_key_is_trained_on_ranked_and_drawn(desalloc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert desalloc("train", PINNED, "--steps", 512, "--out", "run")[0] == 0
    assert run_episode(dg.load_policy("run"), dg.load_scenario(PINNED), 0).objective > 0
    status, out, _ = desalloc(
        "simulate", PINNED, "--agent", "adaptive", "--animation", "day.gif", "--frames", 3, "--json"
    )
    assert status == 0 and 0.3 < json.loads(out)["stations"]["desk"]["utilisation"] < 1
    env = dg.make_env(PINNED, render_mode="ansi")
    env.reset(seed=0)
    env.step([2])
    assert "desk" in env.render() and "1,073" not in env.render()
