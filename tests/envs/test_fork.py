"""A fork has the state of its original, and a future that is drawn as the original's was."""

import copy
import functools
import itertools
import pickle
import runpy

import dated_logs
import gymnasium as gym
import numpy as np
import pytest
from networks import constant, exponential, one_station, random_network, scenario
from scipy import stats

import desalloc_gym as dg
from desalloc_gym.model.distributions import DISTRIBUTIONS
from desalloc_gym.sim.kernel import state as k
from support import ROOT

STEADY = {"law": "erlang", "mean": 1.0, "shape": 12}
WILD = {"law": "lognormal", "mean": 1.0, "cv": 2.0}
SIGMA = np.log(5) ** 0.5
LAWS = [  # with an age, and an independent sampler
    (exponential(1), 2.0, stats.expon().rvs),
    (constant(1.5), 1.0, lambda size, rng: np.full(size, 1.5)),
    ({"law": "uniform", "low": 0.5, "high": 1.5}, 0.9, stats.uniform(0.5, 1).rvs),
    ({"law": "gamma", "mean": 1.0, "shape": 0.3}, 1.5, stats.gamma(0.3, scale=1 / 0.3).rvs),
    (STEADY, 1.0, stats.gamma(12, scale=1 / 12).rvs),
    (WILD, 4.0, stats.lognorm(SIGMA, scale=5**-0.5).rvs),
    ({"law": "weibull", "mean": 2.0, "shape": 0.5}, 6.0, stats.weibull_min(0.5).rvs),
    ({"law": "pareto", "mean": 3.0, "shape": 1.5}, 6.0, stats.pareto(1.5).rvs),
    (
        {"law": "coxian", "mean": 1.0, "cv": 2.0},
        1.5,
        lambda size, rng: rng.exponential(0.5, size) + (rng.random(size) < 1 / 8) * rng.exponential(4, size),
    ),
    ({"law": "triangular", "low": 0.0, "mode": 0.5, "high": 2.0}, 0.4, stats.triang(0.25, scale=2).rvs),
    ({"law": "normal", "mean": 1.0, "sd": 0.5}, 1.2, stats.truncnorm(-2, np.inf, 1, 0.5).rvs),
    ({"law": "empirical", "values": [0.1, 0.3, 0.4, 2.0]}, 0.3, lambda size, rng: rng.choice([0.1, 0.3, 0.4, 2], size)),
    (stats.fisk(3), 1.5, stats.fisk(3).rvs),
]


def sample(sampler, size, rng):
    return sampler(size=size, random_state=rng) if hasattr(sampler, "__self__") else sampler(size, rng)


def state_of(env):
    return env.unwrapped._episodes.batch.state


def timers(env):
    """When each job or source is next due, for those that are."""
    due = state_of(env).keys[0, state_of(env).jobs.shape[1] :].view(np.float64)
    return np.where(np.isfinite(due), due, np.inf)


def run(env, steps, action=None):
    """All that these steps show, as numbers."""
    shown = []
    for _ in range(steps):
        obs, reward, _, truncated, info = env.step(env.unwrapped.allocation if action is None else action)
        shown += [*obs, reward, info["time"], *info["departures"], *info["wait"], *info["station_rewards"]]
        if truncated:
            break
    return shown


def first_still_under_way(task, steps=1):
    """An environment in which nothing has arrived, ended or been lost since the start."""
    env = dg.make_env(task, record=False).unwrapped
    for seed in itertools.count():
        env.reset(seed=seed)
        infos = [env.step(env.allocation)[4] for _ in range(steps)]
        if (
            not any(info["departures"].any() or info["losses"].any() for info in infos)
            and np.isfinite(timers(env)).any()
        ):
            return env


def assert_alike(drawn, expected):
    assert stats.ks_2samp(np.round(drawn, 9), np.round(expected, 9), method="asymp").pvalue > 1e-3


def test_every_distribution_is_tried():
    assert {law["law"] for law, *_ in LAWS[:-1]} | {"mmpp"} == DISTRIBUTIONS.keys()


@pytest.mark.parametrize(("law", "age", "sampler"), LAWS)
def test_a_service_under_way_is_drawn_given_its_age_from_the_regime_in_which_it_began(law, age, sampler):
    change = {"at": {"time": age / 2}, "stations": {"a": {"service": exponential(50)}}}
    task = one_station("saturated", law, changes=[change], interval={"time": age}, objective="throughput")
    env, fresh = first_still_under_way(task), sample(sampler, 100_000, np.random.default_rng(0))
    assert_alike([timers(env.fork(seed)).min() for seed in range(500)], fresh[fresh > age])


def test_repairs_are_drawn_again_with_the_work():
    station = {"service": STEADY, "breakdowns": {"uptime": 2.0, "repair": 1.0}}
    task = scenario({"jobs": {"arrivals": "saturated", "next": "a"}}, {"a": station}, interval={"time": 1.5})
    env, rng = first_still_under_way(task), np.random.default_rng(0)
    work = rng.gamma(12, 1 / 12, 50_000)
    fresh = work + rng.gamma(rng.poisson(work / 2))
    assert_alike([timers(env.fork(seed)).min() for seed in range(500)], fresh[fresh > 1.5])


def test_patience_is_drawn_given_the_wait_so_far():
    station = {"servers": 0, "slots": 1, "service": STEADY, "patience": WILD, "within": 1.0}
    task = scenario({"jobs": {"arrivals": constant(50), "next": "a"}}, {"a": station}, interval={"time": 52})
    env, fresh = first_still_under_way(task), stats.lognorm(SIGMA, scale=5**-0.5).rvs(50_000, random_state=0)
    assert_alike([timers(env.fork(seed))[1:].min() - 50 for seed in range(500)], fresh[fresh > 2])


def test_a_gap_between_arrivals_is_drawn_given_its_age_and_stays_stretched_also_in_a_fork_of_a_fork():
    gaps = [{"law": "uniform", "low": 0.0, "high": high} for high in (2.0, 6.0)]
    change = {"at": {"time": 0.5}, "sources": {"jobs": {"arrivals": gaps[1]}}}
    env = first_still_under_way(one_station(gaps[0], STEADY, servers=0, changes=[change], interval={"time": 2}))
    fresh = 0.5 + 3 * (np.random.default_rng(0).uniform(0, 2, 50_000) - 0.5)
    assert_alike([timers(env.fork(0).fork(seed))[0] for seed in range(500)], fresh[fresh > 2])


def changing(spans, **shifts):
    tables = {"format": 1, "control": {"resource": "slots", "maximum": 9, "objective": "loss"} | spans}
    tables |= {"sources": {"jobs": {"arrivals": exponential(1), "next": "a"}}, "stations": {"a": {"service": STEADY}}}
    moments = [{"at": {"time": at}, "chance": 0.5} for at in (1, 3)] if "repeat" in shifts else [{}]
    changes = [when | {"sources": {"jobs": {"arrivals": {"rate": 2.0 + i}}}} for i, when in enumerate(moments)]
    return dg.parse_scenario(tables | {"shifts": shifts, "changes": changes})


def test_the_regime_stays_and_its_end_is_drawn_again():
    env = dg.make_env(changing({"interval": {"time": 7}, "horizon": {"time": 99}}, every={"time": 3})).unwrapped
    env.reset(seed=0)
    run(env, 1)
    forks = [env.fork(seed) for seed in range(500)]
    assert all(fork.true_state().regime is env.true_state().regime for fork in forks)
    assert stats.kstest([state_of(fork).run["change_time"][0] - 7 for fork in forks], "expon", (0, 3)).pvalue > 1e-3


def test_in_a_cycle_a_skipped_change_stays_skipped_and_the_coming_ones_have_their_chances():
    task = changing({"interval": {"time": 2}, "horizon": {"time": 99}}, repeat={"time": 6}, start=0)
    env = dg.make_env(task, record=False).unwrapped
    next(
        s for s in itertools.count() if env.reset(seed=s) and run(env, 1) and env.true_state().regime is task.regimes[0]
    )
    later = []
    for fork in (env.fork(seed) for seed in range(400)):
        run(fork, 1)
        later.append(task.regimes.index(fork.true_state().regime))
    assert set(later) == {0, 2} and stats.binomtest(later.count(2), 400).pvalue > 1e-3


def tandem(sources, resource, **each):
    stations = {"a": {"service": STEADY, "next": "b"} | each, "b": {"service": WILD} | each}
    return scenario({"jobs": {"arrivals": sources, "next": "a"}}, stations, resource=resource, objective="throughput")


BURSTS = {"law": "mmpp", "rates": [0.0, 6.0], "switch_rate": 0.15}
SHAPES = {
    k.PARALLEL: one_station(STEADY, STEADY, slots=1),
    k.FLOW_LINE: tandem("saturated", "slots", when_full="block"),
    k.SERVER_POOLS: one_station(WILD, STEADY, servers=2, resource="servers"),
    k.FEED_FORWARD: tandem(STEADY, "servers", servers=2),
    k.GENERAL: tandem(BURSTS, "servers", slots=3, patience=STEADY),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_an_episode_that_goes_on_in_a_fork_at_every_step_is_distributed_as_a_plain_one(shape):
    def episode(seed, forking):
        env, counts = original, []
        env.reset(seed=seed)
        for _ in range(12):
            env = env.fork(seed) if forking else env
            info = env.step(env.allocation)[4]
            counts.append([info[name].sum() for name in ("arrivals", "losses", "departures")])
        return [*np.sum(counts, axis=0), *np.square(np.sum(counts, axis=0)), *np.square(np.diff(counts, axis=0)).sum(0)]

    original = dg.make_env(SHAPES[shape], interval=0.7, record=False).unwrapped
    plain, forked = (np.array([episode(seed + 1000 * on, on) for seed in range(150)]) for on in (0, 1))
    assert state_of(original).run["shape"][0] == shape
    errors = np.sqrt((plain.var(axis=0) + forked.var(axis=0)) / 150)
    assert (abs(plain.mean(axis=0) - forked.mean(axis=0)) <= 3.5 * errors).all()


@pytest.mark.parametrize("task", [*SHAPES.values(), *(random_network(seed, everything=True) for seed in range(8))])
def test_a_fork_depends_on_its_seed_and_the_state_alone_and_leaves_the_original_as_it_was(task):
    plain, env, recording = (dg.make_env(task, interval={"time": 3}, observe="state").unwrapped for _ in range(3))
    for each in (plain, env, recording):
        each.reset(seed=4)
        run(each, 4)
    assert recording.step(env.allocation)[4]["record"].end > 0 and run(plain, 1) == run(env, 1)
    one, other = env.fork(1), env.fork(2)
    assert run(one.fork(7), 3) == pytest.approx(run(other.fork(7), 3))  # whose futures were different
    stored = pickle.loads(pickle.dumps(one))
    assert run(one, 3) == run(stored, 3) == pytest.approx(run(recording.fork(1), 3))
    assert run(env, 3) == run(plain, 3)


@pytest.mark.parametrize("task", SHAPES.values())
def test_nothing_that_was_drawn_ahead_is_kept_even_with_the_episode_s_own_seed(task):
    env = dg.make_env(task, interval=5.5).unwrapped
    env.reset(seed=3)
    run(env, 3)
    due, fork = timers(env), env.fork(3)
    assert np.isfinite(due).any() and (timers(fork) != due)[np.isfinite(due)].all()
    assert not np.isin(state_of(fork).streams["key"], state_of(env).streams["key"]).any()


@pytest.mark.parametrize("moment", [{"time": 2.1}, {"departures": 3}, {"events": 7}])
def test_where_nothing_is_random_a_fork_goes_on_as_the_original(moment):
    change = {
        "at": moment,
        "stations": {"a": {"service": constant(0.2)}},
        "sources": {"jobs": {"arrivals": constant(0.4)}},
    }
    task = one_station(constant(0.3), constant(0.7), slots=3, changes=[change], interval={"time": 0.1})
    env, fork = dg.make_env(task).unwrapped, dg.make_env(task).unwrapped
    env.reset(seed=0)
    fork.reset(seed=0)
    for step in range(50):
        fork = fork.fork(step)
        assert run(fork, 1) == run(env, 1)


def test_the_records_of_a_fork_are_those_of_its_own_future():
    env = dg.make_env("BufferAllocBursty-v0").unwrapped
    env.reset(seed=0)
    run(env, 2)
    middle = env.fork(1)
    run(middle, 1)
    fork = middle.fork(2)
    for info in [fork.step(fork.allocation)[4] for _ in range(2)] + [fork.step(fork.allocation)[4]]:
        assert (info["record"].counts.departures == info["departures"]).all() and info["record"].end == info["time"]
    assert run(copy.deepcopy(fork), 2) == run(fork, 2)


def test_a_fork_has_its_own_masks_and_random_actions():
    env, plain = (dg.make_env("KanbanLineReactive-v0", actions="move").unwrapped for _ in range(2))
    for each in (env, plain):
        each.reset(seed=0)
        each.action_space.seed(0)
    fork = env.fork(0)
    fork.action_space.sample()
    *_, info = [fork.step(1) for _ in range(9)][-1]
    assert (fork.action_masks() == info["action_mask"]).all() and (env.action_masks() != info["action_mask"]).any()
    fork.reset()
    assert (
        env.action_space.sample() == plain.action_space.sample() and env.np_random.random() == plain.np_random.random()
    )


def test_the_example_s_planner_beats_static_and_is_informed():
    planner = functools.partial(runpy.run_path(str(ROOT / "examples/fork_planner.py"))["Planner"], futures=3)
    short = {"seeds": [0, 1], "env_options": {"horizon": 100}, "reference": None}
    planned, static = (dg.evaluate(agent, "ServerPool-v0", **short) for agent in (planner, "static"))
    assert planned.informed and planned.objective < static.objective


def test_a_family_s_episode_can_be_forked():
    env = gym.make("AllocationFamily-v0").unwrapped
    env.reset(seed=0)
    first, again, other = (env.fork(seed).step(np.zeros(10))[4]["wait"].tolist() for seed in (1, 1, 2))
    assert first == again != other


def test_a_log_a_bad_seed_and_an_episode_that_is_not_under_way_are_refused(tmp_path):
    logged, env = dg.make_env(dated_logs.write(tmp_path)).unwrapped, dg.make_env("ServerPool-v0").unwrapped
    with pytest.raises(gym.error.ResetNeeded):
        env.fork(0)
    for each, seed, message in ((logged, 0, "replays a log"), (env, -1, "seed"), (env, 0.5, "seed")):
        each.reset(seed=0)
        with pytest.raises(ValueError, match=message):
            each.fork(seed)
