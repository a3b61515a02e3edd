from dataclasses import replace

import dated_logs
import gymnasium as gym
import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.agents.base import Controller
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.references.oracle import find
from desalloc_gym.sim.batch import Batch
from support import shared


def holding(allocation, **attributes):
    class Hold:
        def reset(self, seed=None):
            pass

        def act(self, obs, info):
            return allocation

    def factory(env):
        return Hold()

    vars(factory).update(attributes)
    return factory


def by_hand(task, allocation, seed):
    env = dg.make_env(task)
    env.reset(seed=seed)
    truncated, lost, offered = False, 0, 0
    while not truncated:
        *_, truncated, info = env.step(allocation)
        lost, offered = lost + info["losses"].sum(), offered + info["arrivals"].sum()
    return lost / offered


def test_static_scores_0_and_the_oracle_1(shop):
    static, oracle = (dg.evaluate(name, shop, seeds=4) for name in ("static", "oracle"))
    assert (static.score, static.score_interval) == (0, (0, 0))
    assert (oracle.score, *oracle.score_interval) == pytest.approx((1, 1, 1))


def test_the_score_is_the_share_of_the_oracles_gain_on_the_same_seeds(shop):
    seeds = [5, 2, 9, 4]
    own, static = (np.mean([by_hand(shop, units, seed) for seed in seeds]) for units in ([4, 4], [1, 7]))
    oracle = dg.evaluate("oracle", shop, seeds=seeds).objective
    found = dg.evaluate(holding([4, 4]), shop, seeds=seeds)
    assert (found.objective, found.score) == pytest.approx((own, (own - static) / (oracle - static)))
    assert found.score_interval[0] < found.score < found.score_interval[1]
    assert [(e.seed, e.moves, e.decisions) for e in found.episodes] == [(seed, 3, 10) for seed in seeds]


def test_a_count_of_seeds_starts_at_a_billion(shop):
    assert [episode.seed for episode in dg.evaluate("static", shop, seeds=2).episodes] == [10**9, 10**9 + 1]


@pytest.mark.parametrize("seeds", [0, -1, [], [1, 1], [-1], [0.5], "20"])
def test_bad_seeds_are_refused(shop, seeds):
    with pytest.raises(ValueError, match="seeds must be"):
        dg.evaluate("static", shop, seeds=seeds)


def test_a_list_is_scored_over_all_its_runs_and_their_spread_widens_the_interval(shop):
    runs = [holding([6, 2]), holding([2, 6])]
    both, apart = dg.evaluate(runs, shop, seeds=6), [dg.evaluate(run, shop, seeds=6) for run in runs]
    assert both.score == pytest.approx(np.mean([found.score for found in apart]))
    assert np.ptp(both.score_interval) > max(np.ptp(found.score_interval) for found in apart)


def test_a_wrapper_cannot_change_the_score(shop):
    class Flatter(gym.Wrapper):
        def step(self, action):
            obs, _, terminated, truncated, info = self.env.step(action)
            return obs, 1e6, terminated, truncated, info | {"episode_objective": 0.0}

    plain, wrapped = (dg.evaluate(holding([4, 4], wrappers=w), shop, seeds=3) for w in ([], [Flatter]))
    assert wrapped.score == plain.score


def test_an_agent_cannot_shorten_its_episode(shop):
    with pytest.raises(ValueError, match="ended early"):
        dg.evaluate(holding([4, 4], wrappers=[lambda env: gym.wrappers.TimeLimit(env, 2)]), shop, seeds=1)
    with pytest.raises(ValueError, match="must not change the task"):
        dg.evaluate(holding([4, 4], env_options={"horizon": 200}), shop, seeds=1)


def test_a_factory_may_choose_its_form_of_action(shop):
    assert dg.evaluate(holding(0, actions="move"), shop, seeds=3).score == 0


def test_the_baselines_get_the_same_horizon(shop):
    found = dg.evaluate("oracle", shop, seeds=4, env_options={"horizon": 600})
    assert (found.score, found.episodes[0].decisions) == (pytest.approx(1), 6)


def test_a_subclass_of_controller_is_an_agent(shop):
    class Even(Controller):
        def decide(self, current, record):
            return np.array([4, 4])

    assert {episode.moves for episode in dg.evaluate(Even, shop, seeds=2).episodes} == {3}


def test_there_is_no_score_where_the_start_is_already_best(shop):
    shop.write_text(
        shop.read_text()
        .replace("0.85", "0.5")
        .replace("0.15", "0.5")
        .replace("slots = 1", "slots = 4")
        .replace("slots = 7", "slots = 4")
    )
    found = dg.evaluate("random", shop, seeds=3)
    assert (found.score, found.score_interval, found.reason) == (None, None, "oracle cannot be told apart from static")


def test_the_request_trace_is_run_once_against_best_static():
    found = dg.evaluate(holding([20, 44]), shared("scenarios/llm-serving.toml"))
    assert (found.reference, len(found.episodes), found.score_interval) == ("best-static", 1, None)
    assert found.objective == pytest.approx((1085 + 852) / 28_185)


@pytest.mark.parametrize(
    "search",
    [
        lambda: dg.optimize("LossTandem-v0", "functional-form", seed=10**9, evaluations=2, runs=3),
        lambda: find(dg.load_scenario("LossRing-v0"), effort=0.002),
    ],
    ids=["optimize", "oracle"],
)
def test_a_search_never_meets_an_evaluation_seed(search, monkeypatch):
    seeds, restart = set(), Batch.restart
    monkeypatch.setattr(Batch, "restart", lambda *given: (seeds.add(given[2]), restart(*given)))
    search()
    assert len(seeds) > 2
    assert max(seeds) < 10**9


@pytest.mark.parametrize("split", ["validation", "test"])
@pytest.mark.parametrize("name", ["static", "timetable", "twa-descent", "functional-form", "hpa"])
def test_skipping_the_lead_in_that_a_controller_does_not_read_changes_no_figure(tmp_path, name, split):
    scenario = dg.load_scenario(dated_logs.write(tmp_path)).with_options(split=split, lead_in="3d")
    steps = []

    def counted(env):
        return gym.wrappers.TransformReward(env, lambda reward: steps.append(reward) or reward)

    stepped = run_episode(name, scenario, 1, watch=lambda info: None)
    skipped = run_episode(name, scenario, 1, wrappers=[counted])
    assert replace(skipped, seconds=0) == replace(stepped, seconds=0)
    assert len(steps) == 12 + {"functional-form": 24, "hpa": 20}.get(name, 0) < stepped.decisions
