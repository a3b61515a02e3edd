"""No agent can spoil another's result, or learn what a real controller could not without its row saying so."""

import copy
import json
import logging
import pickle
import shutil

import numpy as np
import pytest
from bench.samples import SHOP, write_hold
from networks import exponential, random_network, scenario

import desalloc_gym as dg
from desalloc_gym.agents.factories import factories
from desalloc_gym.bench import suite
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.bench.runner.store import Store


class Hold:
    def __init__(self, env):
        self.env = env

    def reset(self, seed=None):
        pass

    def act(self, obs, info):
        return info["allocation"]


def arrays_in(value, seen):
    if id(value) not in seen and not isinstance(value, type):
        seen[id(value)] = value
        if isinstance(value, np.ndarray):
            yield value
        inner = value if isinstance(value, tuple | list) else getattr(value, "__dict__", {}).values()
        for part in list(inner):
            yield from arrays_in(part, seen)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("carry", [lambda value: value, lambda value: pickle.loads(pickle.dumps(value))])
def test_every_shared_array_is_read_only(seed, carry):
    env = dg.make_env(random_network(seed))
    env.reset(seed=0)
    shared = [dg.layout(env), env.step(env.action_space.sample())[4]["record"], env.unwrapped.scenario]
    for holder in (shared[0], shared[0].space, shared[1]):
        for name in filter(lambda name: name[0] != "_", dir(holder)):
            getattr(holder, name)
    found = list(arrays_in(carry(shared), {}))
    assert len(found) > 15
    assert not [array for array in found if array.flags.writeable]


def test_an_agent_that_crashes_quits_or_closes_the_output_fails_alone(shop, desalloc):
    actions = {
        "crashes": "__import__('ctypes').string_at(0)",
        "quits": "__import__('os')._exit(0)",
        "closes": "__import__('sys').stdout.close()",
        "late": "__import__('os')._exit(0) if info['time'] > 500 else [4, 4]",
        "writes": "info['record'].layout.space.low.__iadd__(4)",
        "holds": "[4, 4]",
    }
    agents = [word for name in actions for word in ("--agent", write_hold(shop.with_name(f"{name}.py"), actions[name]))]
    status, out, _ = desalloc("leaderboard", "--task", shop, *agents, "--seeds", 2, "--jobs", 1, "--json")
    statuses = {row["agent"].rpartition("/")[2].partition(".")[0]: row["status"] for row in json.loads(out)["rows"]}
    assert status == 0
    assert statuses == dict.fromkeys(actions, "failed") | dict.fromkeys(["holds", "static", "oracle"], "ok")


@pytest.mark.parametrize("meddle", [lambda env: env.reset(seed=3), lambda env: env.unwrapped.step([4, 4])])
def test_an_agent_that_resets_or_steps_its_environment_fails(shop, meddle):
    class Meddles(Hold):
        def reset(self, seed=None):
            meddle(self.env)

    with pytest.raises(RuntimeError, match=r"(reset|stepped) the environment on which it is scored"):
        dg.evaluate(Meddles, shop, seeds=1)


def test_no_seed_that_an_agent_is_given_shows_the_future(shop):
    seeds = []

    class Notes(Hold):
        def reset(self, seed=None):
            seeds.extend([seed, self.env.np_random_seed, self.env.unwrapped.np_random_seed])

    episodes = dg.evaluate(Notes, shop, seeds=3, reference=None).episodes
    assert len(set(seeds)) == 3 and set(seeds).isdisjoint(episode.seed for episode in episodes)
    assert not any(episode.informed for episode in episodes)
    assert episodes[0].objective == dg.simulate(shop, seed=episodes[0].seed).objective


@pytest.mark.parametrize(
    ("look", "informed"),
    [
        (lambda env: env.unwrapped.scenario, True),
        (lambda env: env.get_wrapper_attr("coming_regime")(), True),
        (lambda env: env.unwrapped.fork, True),
        (lambda env: dg.wrappers.Constrained(env, "loss<=1%"), False),
        (lambda env: copy.deepcopy(env).reset(), True),
        (lambda env: (dg.layout(env), env.unwrapped.allocation, env.spec, env.has_wrapper_attr("nothing")), False),
        (lambda env: dg.make_agent("twa-descent", env), False),
    ],
)
def test_reading_the_scenario_or_the_regime_makes_an_agent_informed(shop, look, informed):
    assert run_episode(lambda env: look(env) and Hold(env), dg.load_scenario(shop), 0).informed == informed


def test_a_factory_may_ask_for_the_id_or_the_file_name_of_its_task(shop):
    def make(env):
        asked.append(env.unwrapped.task)
        return Hold(env)

    asked, short = [], {"env_options": {"horizon": 5}, "seeds": [0], "reference": None}
    dg.register_task("Mine-v0", shutil.copy(shop, shop.with_name("mine.toml")))
    tasks = ["ServerPool-v0", "Mine-v0", shop, dg.sample_task("loss", 3)]
    assert not any(dg.evaluate(make, task, **short).informed for task in tasks)
    assert asked == ["ServerPool-v0", "Mine-v0", shop.name, "loss train 3"]


def test_an_informed_agent_has_a_score_and_no_rank(shop, desalloc):
    path = shop.with_name("peek.py")
    agent = write_hold(
        path,
        "dg.best_allocation(self.env.scenario, self.env.coming_regime()).allocation",
        "import desalloc_gym as dg\n",
    )
    path.write_text(path.read_text().replace("pass", "self.env = env.unwrapped"))
    _, out, _ = desalloc("leaderboard", "--task", shop, "--agent", agent, "--seeds", 4, "--jobs", 1)
    rows = {row["agent"]: row for row in dg.load_results("results").report["rows"]}
    agent = next(name for name in rows if "peek" in name)
    assert [rows[agent][key] for key in ("informed", "rank", "score")] == [True, None, 1.0]
    assert (rows["oracle"]["tied_with"], rows["static"]["rank"], rows["static"]["informed"]) == ([], 2, False)
    assert "informed, and so not ranked" in out


def test_tuned_settings_and_weights_both_outlast_another_horizon():
    shorter = dg.load_scenario("BufferAllocLarge-v0").with_options(horizon=500)
    assert factories("twa-descent", shorter)[0].options["moves"] == 64 and factories("ppo", shorter)


def test_copies_of_a_task_do_not_narrow_the_interval_across_tasks():
    own = np.random.default_rng(0).normal(0.5, 0.2, (1, 20))
    tasks = [suite.Gains(f"t{n}", suite.Seeds(20), own, np.ones(20)) for n in range(4)]
    assert suite.resampled_iqm(tasks, "a").interval == pytest.approx(suite.resampled_iqm(tasks[:1], "a").interval)


def test_three_seeds_give_a_score_on_a_task_with_known_headroom():
    found = dg.evaluate("ppo", "BufferAllocHidden-v0", seeds=3)
    assert found.score_interval[0] < found.score < found.score_interval[1]


def test_a_formula_is_not_called_exact_on_thin_intervals_and_a_worse_oracle_is_called_worse():
    sources = {name: {"arrivals": exponential(rate), "next": name} for name, rate in (("a", 5), ("b", 0.1))}
    stations = {"a": {"slots": 4, "service": exponential(5)}, "b": {"service": exponential(0.1)}}
    thin = scenario(sources, stations, budget=4, objective="loss-sum", interval={"time": 1}, horizon={"time": 2000})
    assert not dg.best_allocation(thin).exact and dg.best_allocation(thin.with_options(interval=1000)).exact
    assert dg.evaluate("static", thin, seeds=5).reason == "oracle is worse than static"


def test_evaluate_says_that_it_is_searching_and_can_skip_that(caplog):
    stations = {"a": {"service": exponential(1.1), "next": "b"}, "b": {"service": exponential(1)}}
    new = scenario({"jobs": {"arrivals": exponential(1), "next": "a"}}, stations, resource="servers", maximum=3)
    with caplog.at_level(logging.WARNING):
        assert dg.evaluate("static", new, seeds=2, reference=None).score is None and not caplog.text
        dg.evaluate("static", new, seeds=2)
    assert "Searching" in caplog.text and "reference=None" in caplog.text


def test_reports_are_published_where_there_is_no_flock(out, monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda *_: (_ for _ in ()).throw(OSError(37, "No locks available")))
    Store(out).publish({"index.html": "whole"})
    assert (out / "index.html").read_text() == "whole"


def test_a_policy_keeps_the_scale_of_its_training(shop, desalloc):
    desalloc("train", shop, "--steps", 512, "--out", "run", "--set", "tensorboard_log=board")
    assert next(shop.with_name("board").rglob("events.out.*")).stat().st_size > 200
    policy, seen = dg.load_policy("run")[0], []
    # The same first intervals, but a later regime that changes the task's usual rate.
    shop.with_name("busier.toml").write_text(SHOP + "sources.jobs.arrivals.rate = 9\n")
    for task in (shop, "busier.toml"):
        env = dg.make_env(task, actions="shares")
        agent = policy(env)
        env.reset(seed=0)
        obs, *_, info = env.step(np.zeros(2, np.float32))
        agent.act(obs, info)
        seen.append((obs, agent._memory.values()))
    assert seen[0][0] != pytest.approx(seen[1][0], abs=0.1) and seen[0][1] == pytest.approx(seen[1][1], abs=1e-6)
