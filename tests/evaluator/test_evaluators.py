"""The chain and the simulator state the dynamics apart, so each checks the other."""

import numpy as np
import pytest
from networks import constant, exponential, line, markovian_network, scenario

import desalloc_gym as dg
from desalloc_gym.evaluator.exact import Exact
from desalloc_gym.evaluator.simulation import Simulation
from desalloc_gym.model import Objective
from desalloc_gym.model.figures import FIGURES


def solvable_network(seed):
    rng = np.random.default_rng(seed)
    while True:
        task = markovian_network(rng, waiting=seed % 3 == 0).with_options(objective=list(Objective)[seed % 4])
        try:
            if Exact(task, whole=True).cost(task.layout.start) < 2e6:
                return task, Exact(task, whole=True).estimate([task.layout.start])[0]
        except dg.NoExactAnswer:
            pass


def distances(simulated, exact, figure, scope="network"):
    """In standard errors, with a few jobs' worth added for events that are too rare to have been seen."""
    values, truth = simulated.values(figure, scope), exact.mean(figure, scope)
    jobs = np.maximum(simulated.tallies.table["offered"].sum(), 1)
    known = np.isfinite(truth) & np.isfinite(values).all(axis=-1)
    return (values.mean(axis=-1)[known] - truth[known]) / (simulated.error(values)[known] + 10 / jobs)


@pytest.mark.parametrize("seed", range(80))
def test_the_simulator_agrees_with_the_chain_on_every_figure_of_a_random_network(seed):
    # Under 2,000 comparisons, of which a t-distribution puts each past 5.5 with probability 5e-6.
    task, exact = solvable_network(seed)
    simulated = Simulation(task, lead_times=True).estimate([task.layout.start], 4e5, seed)[0]
    scopes = [(figure, "network") for figure in FIGURES]
    scopes += [("wip", "station"), ("utilisation", "station"), ("loss", "class")]
    assert {pair: z for pair in scopes if (abs(z := distances(simulated, exact, *pair)) > 5.5).any()} == {}
    assert dg.exact(task, task.layout.start) == pytest.approx(exact.mean(task.layout.objective)[0], abs=1e-7)


@pytest.mark.parametrize("patience", [exponential(0.7), constant(0.6)])
def test_the_formulas_give_the_lead_time_of_those_who_stay(patience):
    desk = {"servers": 3, "slots": "unlimited", "service": exponential(1), "patience": patience, "within": 0.3}
    task = scenario({"jobs": {"arrivals": exponential(3.2), "next": "a"}}, {"a": desk}, resource="servers")
    exact, simulation = Exact(task, whole=True).estimate([task.layout.start])[0], Simulation(task, lead_times=True)
    simulated = simulation.estimate([task.layout.start], 1e6)[0]
    assert max(abs(distances(simulated, exact, figure))[0] for figure in FIGURES) < 4


def test_intervals_cover_a_line_whose_buffers_take_long_to_fill():
    task = line([1.05, 1.0], [30])
    simulation, truth = Simulation(task), Exact(task, whole=True).estimate([task.layout.start]).mean("wip").item()
    work = 4 * simulation.shortest  # the least that an answer is confirmed with
    estimates = [simulation.estimate([task.layout.start], work, seed)[0] for seed in range(100)]
    off = [abs(each.mean("wip") - truth) / each.error(each.values("wip")) / each.quantile for each in estimates]
    assert np.mean(np.array(off) < 1) >= 0.88  # three standard errors under 0.95


def test_an_episode_repeats_with_its_backlog():
    """A burst leaves 50 jobs as the episode ends. The next clears them in 50 time units, and then builds them again."""
    changes = [{"at": {"time": 950}, "sources": {"jobs": {"arrivals": constant(1 / 3)}}}]
    desk = {"servers": 1, "slots": "unlimited", "service": constant(0.5)}
    source, control = {"jobs": {"arrivals": constant(1), "next": "a"}}, {"resource": "servers", "objective": "wait"}
    task = scenario(source, {"a": desk}, changes=changes, horizon={"time": 1000}, **control)
    triangle = 50 * 100 / 2
    assert Simulation(task).estimate([task.layout.start]).mean("wait").item() == pytest.approx(
        triangle / 1100, rel=0.03
    )
    assert dg.simulate(task).objective == pytest.approx(triangle / 2 / 1100, rel=0.03)


def test_simulate_and_optimize_mean_the_same_by_each_figure():
    desk = {"servers": 2, "slots": 3, "service": exponential(1), "patience": exponential(0.5), "within": 0.5}
    task = scenario({"jobs": {"arrivals": exponential(2.5), "next": "a"}}, {"a": desk}, budget=3)
    run, answer = dg.simulate(task, time=20_000, replications=10), dg.optimize(task)
    for name in ("throughput", "loss", "wait", "service_level", "wip", "lead_time", "utilisation"):
        low, high = run.intervals()["network"][name]
        assert getattr(answer, name) == pytest.approx((low + high) / 2, abs=high - low), name


def test_overtime_counts_as_time_available():
    bay = {"slots": 9, "service": constant(3), "timetable": {"every": 2, "servers": [1, 0, 0]}}
    task = scenario({"jobs": {"arrivals": constant(0.5), "next": "a"}}, {"a": bay})
    assert dg.simulate(task, time=606, warmup=6).utilisation[0] == pytest.approx(1)


def test_a_class_counts_its_jobs_and_not_their_visits():
    stations = {name: {"service": constant(1)} for name in "abc"}
    source, classes = {"jobs": {"arrivals": constant(10), "mix": {"c": 1}}}, {"c": {"path": list("abc")}}
    row = dg.simulate(scenario(source, stations, classes=classes), time=205).report()["classes"]["c"]
    assert (row["offered"], row["arrivals"], row["departures"]) == (20, 20, 20)
