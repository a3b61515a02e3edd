from dataclasses import replace

import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.agents.learned.generalist.features import PROBES, Observer
from desalloc_gym.agents.learned.generalist.policy import Generalist
from desalloc_gym.registry import FAMILIES
from desalloc_gym.training.settings import GeneralistSettings
from desalloc_gym.whatif import Estimator


def allocations(task, steps, seed=0):
    env = dg.make_env(task)
    agent, found = dg.make_agent("generalist", env), []
    (obs, info), ended = env.reset(seed=seed), False
    while len(found) < steps and not ended:
        obs, *_, ended, info = env.step(agent.act(obs, info))
        found.append(info["allocation"])
    return np.array(found)


def desks(rates, second=1.0, **control):
    service = {"law": "exponential", "mean": second}
    control = {"resource": "servers", "budget": 30, "objective": "loss"} | control
    sources = {n: {"arrivals": {"law": "exponential", "rate": rate / second}, "next": n} for n, rate in rates.items()}
    spans = {"interval": {"time": 20 * second}, "horizon": {"time": 600 * second}}
    stations = {name: {"servers": 10, "service": service} for name in rates}
    return dg.parse_scenario({"format": 1, "control": control | spans, "sources": sources, "stations": stations})


def test_it_comes_near_the_exact_optimum_of_erlang_loss_stations():
    task = desks({"a": 2.0, "b": 6.0, "c": 14.0})
    best, start = dg.best_allocation(task), dg.exact(task, [10, 10, 10])
    held = np.mean([dg.exact(task, allocation) for allocation in allocations(task, 30)[10:]])
    assert best.exact and (start - held) / (start - best.objective) > 0.95


def test_its_decisions_do_not_depend_on_the_unit_of_time():
    rates = {"a": 2.0, "b": 6.0, "c": 14.0}
    assert allocations(desks(rates), 10).tolist() == allocations(desks(rates, second=4096.0), 10).tolist()


def test_it_moves_less_where_moves_cost():
    rates = {"a": 7.0, "b": 8.0, "c": 9.0}
    free, costly = (np.abs(np.diff(allocations(desks(rates, move_cost=c), 30), axis=0)).sum() for c in (0, 200))
    assert costly < free / 2


@pytest.mark.parametrize("family", FAMILIES)
def test_it_beats_the_start_on_a_new_draw_without_being_informed(family):
    task = dg.sample_task(family, 100)
    ours, static = (
        dg.evaluate(agent, task, seeds=[0, 1], reference=None) for agent in (Generalist.runs(None)[0], "static")
    )
    assert task.layout.objective.sign * (ours.objective - static.objective) > 0 and not ours.informed


def test_estimates_take_the_same_few_replays_however_large_the_network(monkeypatch):
    replays, replay = [], Estimator._replay
    monkeypatch.setattr(Estimator, "_replay", lambda self, rows: replays.append(len(rows)) or replay(self, rows))
    env = dg.make_env("TransferLossLarge1-v0")
    env.reset(seed=0)
    Observer(dg.layout(env), estimates=True).add(env.step(dg.layout(env).start)[4]["record"])
    assert replays == [2 * PROBES + 1]


def test_it_decides_in_live_as_the_jobs_call_for():
    task = desks({"a": 2.0, "b": 6.0, "c": 14.0})
    live, rng = dg.Live("generalist", task), np.random.default_rng(0)
    for step in range(1, 4):
        times = {name: np.sort(rng.uniform(0, 19, count)) + 20 * (step - 1) for name, count in (("a", 200), ("b", 20))}
        jobs = [
            {"id": f"{name}{time}", "station": name, "arrival": time, "start": time, "end": time + 0.5}
            for name, own in times.items()
            for time in own
        ]
        decision = live.update(jobs, now=20 * step)
    assert decision["a"] > decision["b"] > 0 and sum(decision.values()) == 30


def test_the_three_shipped_runs_come_from_the_documented_command_and_no_shipped_task():
    runs = Generalist.runs(None)
    assert len({run.fingerprint for run in runs}) == 3
    for seed, run in enumerate(runs):
        assert run.about["command"] == f"desalloc train AllocationFamily-v0 --agent generalist --seed {seed}"
        assert run.about["settings"] == GeneralistSettings().model_dump() and run.whole
        assert run.about["scenario"].split() == list(FAMILIES)
    assert not replace(runs[0], arrays={}).whole
    with pytest.raises(ValueError, match="from 0 to 2"):
        dg.make_agent("generalist", dg.make_env("BufferAlloc-v0"), run=3)


def test_reordering_the_stations_reorders_the_network_outputs():
    from desalloc_gym.agents.learned.generalist.features import Features
    from desalloc_gym.agents.learned.generalist.network import forward

    env = dg.make_env(dg.sample_task("loss", 3))
    agent, (obs, info) = dg.make_agent("generalist", env), env.reset(seed=0)
    for _ in range(3):
        obs, *_, info = env.step(agent.act(obs, info))
    order = np.random.default_rng(0).permutation(len(agent.seen.context))
    links = [matrix.toarray() for matrix in agent.links]
    plain = forward(np, agent.weights, agent.seen, *agent.links)
    moved = forward(np, agent.weights, Features(*(x[order] for x in agent.seen)), *(m[order][:, order] for m in links))
    assert np.allclose(np.array(plain)[:, order], moved, atol=1e-5) and links[0].any()
