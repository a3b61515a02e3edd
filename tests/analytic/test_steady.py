import csv
import math
from fractions import Fraction

import numpy as np
import pytest
from networks import TANDEM_PROFITS, constant, exponential, line, one_station, scenario
from scipy.linalg import null_space

from desalloc_gym.analytic import NoExactAnswer, exact, stationary
from desalloc_gym.analytic.steady import SteadyState
from desalloc_gym.model import load_scenario
from support import shared

CONSTANT = constant(1.0)


def lone(rate, service, servers=1, **control):
    return one_station(exponential(rate), service, servers, maximum=100_000, **control)


def test_lone_stations_give_the_textbook_values():
    assert exact(lone(2, exponential(1), 5), [0]) == pytest.approx(0.0366972, abs=1e-7)
    assert exact(lone(2, CONSTANT, 5), [0]) == pytest.approx(0.0366972, abs=1e-7)
    assert exact(lone(50, exponential(10), 4), [2]) == pytest.approx(0.293543, abs=1e-6)


@pytest.mark.parametrize("load", [1, 3, 7, 1000])
@pytest.mark.parametrize(("servers", "slots"), [(1, 0), (1, 40), (3, 5), (7, 30), (40, 2)])
def test_the_formula_equals_the_birth_and_death_sum_in_fractions(load, servers, slots):
    terms = [Fraction(1)]
    for jobs in range(1, servers + slots + 1):
        terms.append(terms[-1] * load / min(jobs, servers))
    assert exact(lone(load, exponential(1), servers), [slots]) == pytest.approx(
        terms[-1] / sum(terms), rel=1e-12, abs=0
    )


def test_the_formula_holds_at_the_limit_of_units():
    assert exact(lone(2, exponential(1)), [100_000]) == pytest.approx(0.5)
    assert exact(lone(0.5, exponential(1)), [100_000]) == 0
    assert exact(lone(1, exponential(1)), [100_000]) == pytest.approx(1 / 100_002)
    critical = lone(100_000, exponential(1), resource="servers")
    assert exact(critical, [100_000]) == pytest.approx(1 / (math.sqrt(math.pi * 100_000 / 2) + 2 / 3), rel=1e-5)


@pytest.mark.parametrize(("rate", "servers", "slots"), [(3, 2, 4), (2, 1, 20_000), (5_000, 5_000, 10), (1, 0, 3)])
def test_the_chain_agrees_with_the_formula(rate, servers, slots):
    disguised = {"arrivals": {"law": "mmpp", "rates": [rate, rate], "switch_rate": 1}, "next": "a"}
    chained = scenario({"jobs": disguised}, {"a": {"servers": servers, "service": exponential(1)}})
    assert exact(chained, [slots]) == pytest.approx(exact(lone(rate, exponential(1), servers), [slots]), rel=1e-9)


def test_parallel_queues_give_both_kinds_of_loss():
    by_sum = load_scenario("BufferAlloc-v0").with_options(objective="loss-sum")
    values = [exact("BufferAlloc-v0", [4] * 4), exact(by_sum, [4] * 4), exact(by_sum, [2, 10, 2, 2], regime=1)]
    assert values == pytest.approx([0.090987, 0.130064, 0.052809], abs=1e-6)


def test_the_three_stage_line_gives_its_published_throughput():
    assert exact(line([6, 7, 7], [11, 7]), [11, 7]) == pytest.approx(5.776, abs=5e-4)


@pytest.mark.parametrize(("servers", "in_turn", "overflowing"), TANDEM_PROFITS)
def test_the_tandems_give_their_known_profits(servers, in_turn, overflowing):
    assert exact("LossTandem-v0", servers) == pytest.approx(in_turn, abs=1e-6)
    assert exact("OverflowTandem-v0", servers) == pytest.approx(overflowing, abs=1e-6)


def test_the_kanban_line_gives_its_known_throughputs():
    values = [exact("KanbanLine-v0", [1, 2, 2, 2, 1], regime=regime) for regime in range(3)]
    assert values == pytest.approx([0.723699, 0.355844, 0.498087], abs=1e-6)


def test_the_kanban_line_agrees_with_a_table_computed_elsewhere():
    for row in list(csv.reader(shared("data/kanban-exact.csv").read_text().splitlines()))[1::26]:
        values = [exact("KanbanLine-v0", [int(n) for n in row[1:6]], regime=regime) for regime in range(3)]
        assert values == pytest.approx([float(value) for value in row[6:]], abs=1e-7)


def test_classes_with_one_future_share_their_states():
    task, allocation = load_scenario("OverflowCrissCross-v0"), np.array([33] + [0] * 9)
    chains = SteadyState(task.layout, task.regimes[0]).new_chains(allocation[None])
    assert [chain.states for chain in chains.values()] == [34 * 3]

    births, deaths = np.eye(34, k=1), np.diag(1.2 * np.arange(1, 34), -1)
    rates = np.kron(np.diag([10, 20, 30]), births) + np.kron(np.eye(3), deaths) + np.kron(1 - np.eye(3), np.eye(34)) / 2
    chances = null_space((rates - np.diag(rates.sum(axis=1))).T).reshape(3, 34)
    admitted = chances[:, :33].sum(axis=1) @ [10, 20, 30] / chances.sum()
    assert exact(task, allocation) == pytest.approx(admitted * (9.8628 + 8.7339) / 2 - 33 * 0.29064, rel=1e-10)


def test_iteration_and_elimination_agree(monkeypatch):
    task, values = line([1, 1.3, 0.8, 1.1, 1], [3] * 4), []
    for narrow in (0, 10**6):
        monkeypatch.setattr(stationary, "NARROW", narrow)
        monkeypatch.setattr(stationary, "WIDEST", narrow)
        values.append(exact(task, [3] * 4))
    assert values[0] == pytest.approx(values[1], rel=1e-10)


def test_a_station_with_no_server_stops_a_blocking_line():
    assert exact(line([1, 1, 1], [2, 2], resource="servers"), [0, 1]) == 0


def test_a_source_that_is_switched_off_loses_nothing():
    assert exact(lone(0, CONSTANT), [3]) == 0


def loop(when_full):
    stations = {
        name: {"service": exponential(1), "when_full": when_full, "next": {other: 0.5}} for name, other in ("ab", "ba")
    }
    return scenario({"jobs": {"arrivals": exponential(1), "next": "a"}}, stations)


def fed_by(arrivals, **station):
    return scenario({"jobs": {"arrivals": arrivals, "next": "a"}}, {"a": {"service": exponential(1), **station}})


@pytest.mark.parametrize(
    ("task", "allocation", "reason"),
    [
        (lone(0.8, CONSTANT), [10], "service at a is deterministic"),
        (fed_by(CONSTANT), [0], "arrivals from jobs are deterministic"),
        (fed_by(exponential(1), breakdowns={"uptime": 5, "repair": 1}), [0], "a break down"),
        (loop("block"), [1, 1], "deadlock, with a, b all blocked"),
        (loop("lose"), [2000, 2000], "limit of 2,000,000 states"),
        ("LossNetwork-v0", [22, 18, 21, 20, 12, 10], "limit of 2,000,000 states"),
        (line([1] * 3000, [0] * 2999), [0] * 2999, "limit of 2,000,000 states"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_says_why(task, allocation, reason):
    with pytest.raises(NoExactAnswer, match=reason):
        exact(task, allocation)


def test_too_many_states_are_refused_before_any_is_built(monkeypatch):
    monkeypatch.setattr("desalloc_gym.analytic.chain.explore", None)
    with pytest.raises(NoExactAnswer, match="limit"):
        exact(line([1] * 8, [9] * 7), [9] * 7)


@pytest.mark.parametrize("allocation", [[4, 4], [[4] * 4], [4.5, 4, 4, 4], [-1, 4, 4, 4]])
def test_a_malformed_allocation_is_refused(allocation):
    with pytest.raises(ValueError, match=r"allocation|units"):
        exact("BufferAlloc-v0", allocation)
