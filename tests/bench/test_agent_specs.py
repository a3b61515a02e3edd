import shutil
import sys

import pytest
from bench.samples import rank, row, write_hold, write_restless

import desalloc_gym as dg
from desalloc_gym.bench.leaderboard import COSTLY, ON_REQUEST, choose_agents
from desalloc_gym.bench.runner.agent_specs import parse_agent
from desalloc_gym.bench.runner.episode_requests import prepare
from desalloc_gym.registry import AGENTS, suite
from desalloc_gym.util.seeds import agent_seed
from support import ROOT


def test_the_leaderboard_agrees_with_evaluate_and_always_has_its_baselines(shop, out):
    leaderboard, alone = rank(shop, ["twa-descent"], out), dg.evaluate("twa-descent", shop, seeds=3)
    found = row(leaderboard, "twa-descent")
    assert (found.score, found.score_interval, found.objective) == (alone.score, alone.score_interval, alone.objective)
    assert [r.agent for r in leaderboard.tasks[0].rows] == ["oracle", "twa-descent", "static"]


def test_a_named_agent_takes_options_and_each_choice_is_stored_apart(shop, out):
    leaderboard = rank(shop, ["twa-descent", "twa-descent:moves=4"], out)
    hasty = row(leaderboard, "twa-descent:moves=4").objective
    assert hasty == dg.evaluate("twa-descent", shop, seeds=3, agent_options={"moves": 4}).objective
    assert hasty != row(leaderboard, "twa-descent").objective
    assert rank(shop, ["twa-descent:moves=3"], out).ran == 3
    options = parse_agent("ppo:trained_on=BufferAlloc-v0, run=1,a=False,b=.5").options
    assert repr(options) == repr({"trained_on": "BufferAlloc-v0", "run": 1, "a": False, "b": 0.5})


def test_transfer_is_ranked_over_all_the_training_runs(out):
    tasks = {"hidden": dg.load_scenario("BufferAllocHidden-v0").with_options(horizon=500)}
    found = row(rank(tasks, ["ppo:trained_on=BufferAlloc-v0"], out, seeds=2), "ppo:trained_on=BufferAlloc-v0")
    alone = dg.evaluate("ppo", tasks["hidden"], seeds=2, agent_options={"trained_on": "BufferAlloc-v0"})
    assert (found.runs, found.objective) == (3, alone.objective)


def test_the_stored_settings_are_those_that_the_agent_ran_with():
    scenario = dg.load_scenario("BufferAllocHidden-v0")
    pairing = prepare(parse_agent("twa-descent"), scenario, 1)
    assert pairing.runs == [{"moves": dg.make_agent("twa-descent", dg.make_env(scenario)).moves}] != [{"moves": 1}]


def test_the_default_names_what_it_leaves_out_and_all_brings_it_in():
    specs, left_out = choose_agents([])
    assert sorted([spec.label for spec in specs] + left_out + list(ON_REQUEST)) == sorted(AGENTS)
    assert set(left_out) == set(COSTLY)
    assert "generalist" in choose_agents([], suite("core"))[1]
    assert "generalist" not in choose_agents([], [*suite("core"), "ServerPool-v0"])[1]
    assert ["qmdp" in choose_agents([], [task])[1] for task in ("ServerPool-v0", "shop.toml")] == [False, True]
    specs, left_out = choose_agents(["all", "random"])
    assert ([spec.label for spec in specs], left_out) == ([name for name in AGENTS if name not in ON_REQUEST], [])


def test_a_file_and_a_module_give_the_same_agent_and_so_tie(shop, out, tmp_path):
    (tmp_path / "lab").mkdir()
    write_hold(tmp_path / "lab" / "mine.py")
    leaderboard = rank(shop, ["lab/mine.py:Hold", "lab.mine:Hold"], out)
    file, module = row(leaderboard, "lab/mine.py:Hold"), row(leaderboard, "lab.mine:Hold")
    assert (file.objective, file.rank, file.moves) == (module.objective, module.rank, 5)
    assert module.agent in file.tied_with
    assert not {"lab", "lab.mine"} & set(sys.modules)


def test_a_list_in_a_file_stands_for_training_runs(shop, out, tmp_path):
    write_hold(tmp_path / "mine.py")
    with (tmp_path / "mine.py").open("a") as file:
        file.write("Hold.training_steps = 500\nruns = [Hold, Hold]")
    found = row(rank(shop, ["mine.py:runs"], out), "mine.py:runs")
    assert (found.runs, found.seeds, found.training_steps) == (2, 3, 500)


def test_an_episode_does_not_depend_on_those_before_it(shop, tmp_path):
    agent = write_restless(tmp_path / "lab")
    whole = rank(shop, [agent], tmp_path / "whole", seeds=4)
    rank(shop, [agent], tmp_path / "parts", seeds=2)
    parts = rank(shop, [agent], tmp_path / "parts", seeds=4)
    assert row(whole, agent).objective == row(parts, agent).objective is not None


@pytest.mark.parametrize(
    ("action", "before", "status", "reason"),
    [
        (
            f"[6, 2] if self.seed != {agent_seed(10**9 + 1)} else 1 / 0",
            "",
            "failed",
            "division by zero (mine.py, line 10; seed 1000000001)",
        ),
        ("[6, 2, 0]", "", "failed", "ValueError"),
        ("[6, 2", "", "failed", "SyntaxError"),
        ("[6, 2]", "import sys; sys.exit('no licence')", "failed", "SystemExit: no licence (mine.py, line 1)"),
        ("[6, 2]", "import desalloc_gym as dg; raise dg.NotApplicable('too few')", "not applicable", "too few"),
    ],
)
def test_an_agent_that_fails_is_shown_with_the_reason_and_the_rest_go_on(shop, out, action, before, status, reason):
    agent = write_hold(shop.with_name("mine.py"), action, before)
    leaderboard = rank(shop, [agent, "random"], out)
    found = row(leaderboard, agent)
    assert (found.status, found.rank, found.score, found.objective) == (status, None, None, None)
    assert reason in found.reason
    assert row(leaderboard, "random").score is not None


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ("twa-decent", "twa-descent"),
        ("", "there is no agent"),
        ("twa-decent:moves=2", "did you mean 'twa-descent'"),
        ("twa-descent:move=2", "did you mean 'moves'"),
        ("twa-descent:moves=0", "whole number from 1"),
        ("twa-descent:moves", "with its value"),
        ("twa-descent:moves=1,moves=2", "each option once"),
        ("ppo:trained_on", "with its value"),
        ("absent.py:make", "there is no file"),
        ("absent.zip", "there is no file"),
        (".", "holds no policy"),
        ("absent_module:make", "there is no module"),
        ("mine.py", "mine.py:make_agent"),
        ("mine.py:Hald", "defines no 'Hald'.*Hold"),
    ],
)
def test_an_agent_that_does_not_exist_stops_the_run_before_any_episode(shop, out, agent, message):
    write_hold(shop.with_name("mine.py"))
    with pytest.raises(ValueError, match=message):
        rank(shop, ["random", agent], out)
    assert not list(out.rglob("*.json"))


def test_a_training_folder_scores_as_the_same_weights_do_by_name_and_new_weights_run_again(tmp_path, out):
    folder = shutil.copytree(ROOT / "agents/learned/weights/BufferAlloc-v0/ppo", tmp_path / "trained")
    tasks = {"buffer": dg.load_scenario("BufferAlloc-v0").with_options(horizon=2_000)}
    leaderboard = rank(tasks, ["ppo", str(folder)], out, seeds=2)
    named, own = row(leaderboard, "ppo"), row(leaderboard, str(folder))
    assert (own.objective, own.runs, own.training_steps) == (named.objective, 3, named.training_steps)
    assert leaderboard.tasks[0].finished[str(folder)].pairing.curves == []  # the horizon is not that of its training
    assert len(prepare(parse_agent(str(folder)), dg.load_scenario("BufferAlloc-v0"), 1).curves) == 3
    assert rank(tasks, [str(folder)], out, seeds=2).ran == 0
    shutil.copy(folder / "seed-0.npz", folder / "seed-1.npz")
    assert rank(tasks, [str(folder)], out, seeds=2).ran == 6


def test_an_sb3_zip_scores_as_its_model_does_and_new_weights_run_again(shop, out):
    sb3 = pytest.importorskip("stable_baselines3", reason="the extra `rl` is not installed")
    for seed in (0, 1):
        model = sb3.PPO("MlpPolicy", dg.make_env(shop), seed=seed, device="cpu")
        model.save("model.zip")
        leaderboard = rank(shop, ["model.zip"], out, seeds=2)
        assert row(leaderboard, "model.zip").objective == dg.evaluate(model, shop, seeds=2).objective
        assert leaderboard.ran == (2 if seed else 6)
    assert rank(shop, ["model.zip"], out, seeds=2).ran == 0
