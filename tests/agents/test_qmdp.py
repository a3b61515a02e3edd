"""The controller that has the true model and sees only the past, with its filter and its action values."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from networks import exponential
from scipy.linalg import expm

import desalloc_gym as dg
from desalloc_gym.agents.qmdp import RegimeFilter, steady_values
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.model.schedule import Shifts
from desalloc_gym.references.dynamic_programme import RegimeChain, optimal_policy, programme_of

MIXES = [(1.5, 0.3, 0.3), (0.3, 1.5, 0.3), (0.3, 0.3, 1.5)]


def queues(mixes=MIXES, stations=None, every=10, **control):
    """Parallel queues, each with a source whose rate is its number in the mix."""
    names = "abc"[: len(mixes[0])]
    usual = {"resource": "slots", "objective": "cost", "interval": {"time": 1}, "horizon": {"time": 200}}
    rates = [{f"to-{n}": {"arrivals": exponential(r)} for n, r in zip(names, mix, strict=True)} for mix in mixes]
    return dg.parse_scenario(
        {
            "format": 1,
            "control": usual | control,
            "sources": {source: table | {"next": source[-1]} for source, table in rates[0].items()},
            "defaults": {"slots": 1, "service": exponential(1), "cost": 0.1, "prices": {"waiting": 0.2, "lost": 3.0}},
            "stations": {name: {} for name in names} | (stations or {}),
            "shifts": {"every": {"time": every}},
            "changes": [{"sources": sources} for sources in rates[1:]],
        }
    )


def played(task, seed, steps, agent=None):
    """Each step's info, and the allocation that the agent then wants."""
    env = dg.make_env(task)
    agent, (obs, info) = agent or dg.make_agent("qmdp", env), env.reset(seed=seed)
    action = agent.act(obs, info)
    for _ in range(steps):
        obs, *_, info = env.step(action)
        yield info, (action := agent.act(obs, info))


@pytest.mark.parametrize("mixes", [[(1.5, 0.3), (0.2, 0.6), (3.0, 3.0)], [(2.0, 1e-9), (1e-9, 0.1)]])
def test_the_filter_agrees_with_bayes_rule_on_a_fine_grid_of_time(mixes):
    task, step = queues(mixes, every=4, budget=2), 1e-5
    env, found = dg.make_env(task), RegimeFilter(RegimeChain.of(task))
    rates, count = np.array(mixes), len(mixes)
    shift = np.where(np.eye(count), 1 - step / 4, step / 4 / (count - 1))
    quiet, belief, now = shift * (1 - step * rates.sum(axis=1)), np.ones(count), 0
    env.reset(seed=1)
    for _ in range(30):
        found.observe(record := env.step([1, 1])[4]["record"])
        for time, _, stop in [*record.arrivals.tolist(), (record.end, 0, None)]:
            belief = belief @ np.linalg.matrix_power(quiet, round(time / step) - now)
            belief, now = belief * (1 if stop is None else rates[:, stop]), round(time / step)
        assert found.belief == pytest.approx(belief / belief.sum(), abs=1e-3)


def test_the_belief_is_calibrated_against_the_regime_of_the_simulator():
    task, surprises = queues(budget=3, horizon={"time": 12}, every=5), []
    env = dg.make_env(task)
    for seed in range(150):
        env.reset(seed=seed)
        found = RegimeFilter(RegimeChain.of(task))
        for _ in range(6):
            found.observe(env.step([1, 1, 1])[4]["record"])
        truth = task.regimes.index(env.unwrapped.true_state().regime)
        surprises.append((found.belief[truth], found.belief @ found.belief))
    given, expected = np.array(surprises).T
    assert abs(np.mean(given - expected)) < 3 * np.std(given - expected) / np.sqrt(150)
    assert given.mean() > 0.5


def by_brute_force(task, mixes, steps):
    """By (regime, slots, jobs), the cost to go once the decision is made. It uses dense matrices, and lumps nothing."""
    layout, states = task.layout, []
    actions, servers = [tuple(row) for row in layout.space.all().tolist()], [s.servers for s in layout.stations]
    for regime, slots in itertools.product(range(len(mixes)), actions):
        room = np.add(slots if layout.shrink == "wait" else layout.space.high, servers)
        states += [(regime, slots, jobs) for jobs in np.ndindex(*(room + 1))]
    place = {state: number for number, state in enumerate(states)}
    chain = np.zeros((len(states) + 1,) * 2)  # its last column gathers the cost
    moves = np.full((len(states),) * 2, np.inf)
    for (regime, slots, jobs), row in place.items():
        for i, (rate, one) in enumerate(zip(mixes[regime], np.eye(len(jobs), dtype=int), strict=True)):
            full = jobs[i] >= slots[i] + servers[i]
            chain[row, -1] += 3.0 * rate * full + 0.2 * max(jobs[i] - servers[i], 0) + 0.1 * slots[i]
            chain[row, place[regime, slots, tuple(jobs + one * (not full))]] += rate
            chain[row, place[regime, slots, tuple(jobs - one * (jobs[i] > 0))]] += min(jobs[i], servers[i])
        for other in set(range(len(mixes))) - {regime}:
            chain[row, place[other, slots, jobs]] += 1 / 10 / (len(mixes) - 1)
        chain[row, row] -= chain[row, :-1].sum()
        for action in (action for action in actions if (regime, action, jobs) in place):
            moves[row, place[regime, action, jobs]] = layout.move_cost * layout.space.moved(slots, action)
    interval, values = expm(chain)[:-1], np.zeros(len(states))
    for _ in range(steps):
        ahead = interval @ np.append(values, 1)
        values = (moves + ahead).min(axis=1)
    return dict(zip(states, ahead, strict=True))


@pytest.mark.parametrize(
    ("mixes", "stations", "control", "lumped"),
    [
        (MIXES, {"c": {"slots": 0}}, {"budget": 2, "shrink": "wait", "move_cost": 0.3}, True),
        (MIXES[:2], {"c": {"slots": 0}}, {"budget": 2, "shrink": "wait", "move_cost": 0.1}, True),
        (MIXES, {"c": {"servers": 2, "slots": 0}}, {"budget": 2, "shrink": "wait"}, True),
        ([(1.5, 0.3), (0.4, 0.9)], {}, {"budget": 2, "move_cost": 0.2}, False),
        ([(1.5, 0.3), (0.3, 1.5)], {}, {"maximum": 2, "move_cost": 0.2}, True),
    ],
)
def test_the_action_values_of_slots_are_those_of_a_chain_that_is_written_out(mixes, stations, control, lumped):
    task = queues(mixes, stations, horizon={"time": 12}, **control)
    policy, truth = optimal_policy(task), by_brute_force(task, mixes, 12)
    least = min(truth.values())
    for (regime, slots, jobs), value in truth.items():
        actions, values = policy.action_values(tuple((units,) for units in slots), np.array(jobs), None)
        assert values[regime, actions.tolist().index(list(slots))] == pytest.approx(value - least, rel=3e-4, abs=1e-6)
    assert (len(programme_of(task).regimes) < len(truth)) == lumped


@pytest.mark.parametrize(
    "control",
    [{"budget": 2, "shrink": "wait", "move_cost": 0.1}, {"resource": "servers", "budget": 2, "startup": 1}],
    ids=["slots", "servers"],
)
def test_it_lies_between_an_even_split_and_the_policy_that_is_told_the_regime(control):
    task = queues([(1.5, 0.05), (0.05, 1.5)], every=20, **control)
    told, own, even = (
        np.array([run_episode(agent, task, seed).objective for seed in range(6)])
        for agent in ("optimal", "qmdp", "static")
    )
    assert told.mean() < own.mean() < even.mean()
    assert abs(told.mean() - optimal_policy(task).objective) < 3.5 * told.std(ddof=1) / np.sqrt(6)


def test_where_the_regime_is_plain_it_decides_as_optimal_does():
    task = queues([(2.0, 0.2), (2.0, 0.2)], {"b": {"servers": 2}}, resource="servers", budget=3, startup=2)
    own, told = (run_episode(agent, task, 0) for agent in ("qmdp", "optimal"))
    assert (own.objective, own.moves) == (told.objective, told.moves) and own.moves > 5


@dataclass(frozen=True)
class OtherFuture(Shifts):
    """The same shifts up to a moment, and then one to another regime, for good."""

    moment: float = 0.0

    def phase(self, seed, previous=None):
        if previous and previous.end == self.moment:
            return previous._replace(number=previous.number + 1, regime=self.regimes[previous.position - 1], end=np.inf)
        phase = super().phase(seed, previous)
        return phase._replace(end=min(phase.end, self.moment))


@pytest.mark.parametrize("name", ["ServerPool-v0", "BufferAllocReactive-v0", "LossNetworkHidden-v0"])
def test_another_future_changes_nothing_before_it_and_the_true_regime_is_never_read(name, caplog):
    task = dg.load_scenario(name)
    shifts = OtherFuture(task.regimes, every=task.schedule.every, moment=60 * task.interval.amount)
    elsewhere = dg.make_env(task)  # it is never reset, so it has no episode to give away
    usual = [action.tolist() for _, action in played(task, 2, 100)]
    apart = dg.make_agent("qmdp", elsewhere)
    other = [action.tolist() for _, action in played(replace(task, schedule=shifts), 2, 100, apart)]
    assert usual[:60] == other[:60] and usual[60:] != other[60:]
    assert len({tuple(action) for action in usual[:60]}) > 1
    assert not caplog.records  # nothing was solved


def test_the_steady_values_of_separate_loss_stations_are_erlangs():
    stations = {name: {"slots": 0, "servers": 10} for name in "ab"}
    mixes = np.array([(15.0, 3.0), (4.0, 12.0)])
    task = queues(mixes.tolist(), stations, every=100, resource="servers", maximum=40, interval={"time": 10})
    actions, values = steady_values(task)

    def cost(load, servers):
        blocked = 1.0
        for n in range(1, servers + 1):
            blocked = load * blocked / (n + load * blocked)
        return 3.0 * load * blocked + 0.1 * servers

    costs = np.array([[sum(map(cost, mix, action)) for action in actions] for mix in mixes])
    stays = (1 + np.exp(-2 * 5 / 100)) / 2
    assert values == pytest.approx(stays * costs + (1 - stays) * costs[::-1], rel=0.05)
    assert values.argmin(axis=1).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("task", "reason"),
    [
        ("ServiceChain-v0", "no model of deadlines"),
        ("BufferAllocHidden-v0", "among listed regimes"),
        ("LossNetwork-v0", "among listed regimes"),
        ("LossTandem-v0", "no regime to infer"),
        ("TransferLoss1-v0", "at least 5 mean service times"),
        (queues(maximum=9, stations={"a": {"servers": 30}, "b": {"servers": 20}}), "pairs of a state and an action"),
    ],
)
def test_it_says_why_it_cannot_be_computed(task, reason):
    with pytest.raises(dg.NotApplicable, match=reason):
        dg.make_agent("qmdp", dg.make_env(task))
