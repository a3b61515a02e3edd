import json
import math
from types import SimpleNamespace

import dated_logs
import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.agents.factories import Named
from desalloc_gym.bench import tuning
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.bench.lockstep import Lockstep
from desalloc_gym.registry import TASKS


@pytest.fixture
def shop(tmp_path):
    path = tmp_path / "shop.toml"
    path.write_text(TASKS["BufferAlloc-v0"].read_text().replace("200_000", "2_500").replace("1.3", "1.35"))
    return path


def test_tuning_sees_only_training_seeds_and_its_answer_holds_on_others(shop, monkeypatch):
    seen = set()
    monkeypatch.setattr(tuning, "Lockstep", lambda episodes: seen.update(episodes[0][1]) or Lockstep(episodes))
    options = dg.tune("kpa", shop, fixed={"panic": 3.0})
    assert (seen, options["panic"]) == ({0, 1, 2, 3}, 3.0)
    assert dg.evaluate("kpa", shop, agent_options=options).score > dg.evaluate("kpa", shop).score + 0.1
    seen.clear()
    assert (dg.tune("kpa", shop, fixed={"panic": 3.0}), seen) == (options, set())


@pytest.mark.parametrize(
    ("agent", "seeds", "message"), [("ppo", 2, "no options to tune"), ("hpa", [10**9], "training seeds")]
)
def test_what_cannot_be_tuned_is_refused(shop, agent, seeds, message):
    with pytest.raises(ValueError, match=message):
        dg.tune(agent, shop, seeds=seeds)


def test_more_seeds_than_are_played_at_once_give_the_same_answer(shop, monkeypatch):
    task, fixed = dg.load_scenario(shop), {"panic": 3.0, "window": 2}
    whole = tuning.search_options("kpa", task, range(5), fixed)
    monkeypatch.setattr(tuning, "AT_ONCE", 2)
    assert (
        tuning.search_options("kpa", task, range(5), fixed) == whole != tuning.search_options("kpa", task, [0], fixed)
    )


def test_a_misspelt_fixed_option_is_named(shop):
    with pytest.raises(ValueError, match="panik"):
        dg.tune("kpa", shop, fixed={"panik": 3.0})


def test_the_leaderboard_tunes_on_request(shop, desalloc, tmp_path):
    def score(*flags):
        words = ["--task", shop, "--agent", "hpa", "--seeds", 3, "--jobs", 1, "--out", tmp_path / "out", "--json"]
        rows = json.loads(desalloc("leaderboard", *words, *flags)[1])["rows"]
        return next(row["score"] for row in rows if row["agent"] == "hpa")

    tuned = dg.evaluate("hpa", shop, seeds=3, agent_options=dg.tune("hpa", shop)).score
    assert score("--tune") == pytest.approx(tuned) != score()


@pytest.mark.parametrize(("target", "window"), [(24.0, 1280), (0.0125, 1), (0.6, 5)])
def test_a_range_widens_until_its_best_value_lies_inside_it_or_the_agent_takes_no_other(target, window):
    def gain(options):
        if options["window"] < 1:
            raise ValueError("window must be a whole number from 1")
        return -abs(math.log(options["target"] / target)) - abs(math.log(options["window"] / window))

    grid = {name: tuning.GRIDS["hpa"][name] for name in ("target", "window")}
    assert tuning.coordinate_search(grid, gain, {}) == {"target": target, "window": window}


def test_the_evolution_strategy_finds_the_bottom_of_a_slanted_valley_through_noise():
    rng, best = np.random.default_rng(1), np.array([3.0, 1.0, -2.0])

    def gains(population):
        off = population - best
        return -(off**2).sum(axis=1) - 10 * (off[:, 0] - off[:, 1]) ** 2 + rng.normal(0, 0.05, len(off))

    assert tuning.evolution_strategy(np.array([2.0, 2.0, -1.0]), gains) == pytest.approx(best, abs=0.1)


def test_tuning_a_task_rule_makes_up_for_a_number_that_is_fixed_badly(monkeypatch):
    monkeypatch.setattr(tuning, "GENERATIONS", 8)
    task, fixed = dg.load_scenario("ServerPool-v0").with_options(horizon=60), {"burst": -2.0}
    tuned = dg.tune("task-rule", task, fixed=fixed)
    after, before = (
        dg.evaluate("task-rule", task, seeds=range(10, 16), reference=None, agent_options=options).objective
        for options in (tuned, fixed)
    )
    assert tuned["burst"] == -2.0 and after < 0.9 * before


def test_an_autoscaler_is_not_left_at_a_long_window_where_a_short_one_with_another_target_is_better():
    def gain(options):
        target, window = options["target"], options["window"]
        return 2 - 20 * abs(target - 1.0) if window <= 1 else -abs(target - 0.5) - abs(window - 40) / 100

    grid = {name: tuning.GRIDS["hpa"][name] for name in ("target", "window")}
    assert tuning.coordinate_search(grid, gain, {"target": 0.5, "window": 40}) == {"target": 1.0, "window": 1}


def test_a_walk_crosses_values_that_change_nothing():
    assert tuning.coordinate_search({"n": (1, 2, 3, 4, 5, 6)}, lambda options: options["n"] == 5, {"n": 1}) == {"n": 5}


@pytest.mark.parametrize("odd", [("train", 0), ("train", 3), ("validation", 0), ("validation", 1)])
def test_one_bad_window_does_not_cost_the_best_setting_its_place(odd, tmp_path, monkeypatch):
    def episode(agent, scenario, seed):
        loss = 14.0 if (scenario.windows.split, seed) == odd else 9.0
        return SimpleNamespace(objective=loss if agent.options["moves"] == 4 else 10.0)

    monkeypatch.setattr(tuning, "run_episode", episode)
    assert dg.tune("twa-descent", dated_logs.write(tmp_path))["moves"] == 4


@pytest.mark.parametrize("agent", ["proportional", "square-root", "seasonal", "hpa", "kpa"])
@pytest.mark.parametrize("shape", ["bikes", "counts"])
def test_a_rule_does_in_lockstep_what_it_does_alone_on_windows_with_uneven_lead_ins(agent, shape, tmp_path):
    log = dg.load_scenario(dated_logs.write(tmp_path, shape))
    episodes = [(log.with_options(split="train"), range(3)), (log.with_options(split="validation"), range(2))]
    assert len({task.window(seed).lead_in for task, seeds in episodes for seed in seeds}) > 1
    alone = [run_episode(agent, task, seed).objective for task, seeds in episodes for seed in seeds]
    lockstep, rule = Lockstep(episodes), dg.make_agent(agent, dg.make_env(log))
    for _ in range(2):
        assert (lockstep.gains(rule) * log.layout.objective.sign).tolist() == alone


@pytest.mark.parametrize(("agent", "options"), [("square-root", {"queue": 1}), ("kpa", {"window": 2, "target": 0.3})])
@pytest.mark.parametrize("task", ["KanbanLine-v0", "ServiceChain-v0"])
def test_a_rule_does_in_lockstep_what_it_does_alone_with_blocking_and_cold_starts(agent, options, task):
    scenario = dg.load_scenario(task).with_options(horizon=600 if task == "KanbanLine-v0" else 60)
    alone = [run_episode(Named(agent, options), scenario, seed).objective for seed in range(3)]
    gains = Lockstep([(scenario, range(3))]).gains(dg.make_agent(agent, dg.make_env(scenario), **options))
    assert (gains * scenario.layout.objective.sign).tolist() == alone


def test_a_leaderboard_that_cannot_tune_on_a_log_is_refused(desalloc, tmp_path):
    whole = dated_logs.write(tmp_path, windows="")
    status, _, err = desalloc("leaderboard", "--task", whole, "--agent", "hpa", "--tune", "--out", tmp_path / "out")
    assert status == 2 and "give it [windows]" in err
