"""Agents and tasks from outside: registered in this process, or by a package that is installed beside ours."""

import json
import sys
import threading

import gymnasium as gym
import pytest
from bench.samples import HOLD, SHOP, in_a_script, rank, row

import desalloc_gym as dg
from desalloc_gym import registry
from support import ROOT

PLUGIN = """
from pathlib import Path

import desalloc_gym as dg
from corner_lab.agents import Hold

print("noise")
dg.register_agent("corner", Hold)
dg.register_agent("corner-lambda", lambda env: Hold(env))


def register():
    dg.register_task("Corner-v0", Path(__file__).with_name("corner.toml"), suite="corner")
"""


@pytest.fixture
def shop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop.toml").write_text(SHOP)
    return tmp_path / "shop.toml"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays out a distribution as pip does, in a folder on the import path."""
    site = tmp_path / "site"
    site.mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setattr(registry, "_plugins_loaded", False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def install(name, entry_point, files):
        about = {
            "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n",
            "entry_points.txt": f"[desalloc_gym]\n{name} = {entry_point}\n",
            "RECORD": "".join(f"{path},,\n" for path in files),
        }
        for path, text in (files | {f"{name}-1.dist-info/{file}": text for file, text in about.items()}).items():
            (site / path).parent.mkdir(exist_ok=True)
            (site / path).write_text(text)
        return site / name

    yield install
    for name in [name for name in sys.modules if name.startswith(("corner_lab", "a_broken_lab"))]:
        del sys.modules[name]


@pytest.fixture
def plugin(install):
    agents = "from corner_lab.plan import PLAN\n" + HOLD.replace("ACTION", "PLAN")
    files = {"__init__.py": PLUGIN, "agents.py": agents, "plan.py": "PLAN = [6, 2]", "corner.toml": SHOP}
    return install("corner_lab", "corner_lab:register", {f"corner_lab/{name}": text for name, text in files.items()})


def test_the_registry_names_every_shipped_file_and_each_agent_can_be_imported():
    assert {file.resolve() for file in registry.TASKS.values()} == set(ROOT.glob("envs/scenarios/*/*.toml"))
    assert len({registry.find_agent(name) for name in registry.AGENTS}) == len(registry.AGENTS)


def test_a_plugins_names_are_found_from_python_and_all_keeps_to_the_shipped_suites(plugin):
    assert "Corner-v0" not in registry.TASKS
    assert [episode.moves for episode in dg.evaluate("corner", "Corner-v0", seeds=2).episodes] == [5, 5]
    assert gym.make("Corner-v0").unwrapped.scenario.name == "Two desks"
    assert (registry.suite("corner"), set(registry.suite("all"))) == (["Corner-v0"], set(registry.SHIPPED_TASKS))


def test_the_workers_run_a_plugins_agents_and_an_edit_to_its_code_or_task_runs_them_again(plugin, desalloc):
    def run(jobs):
        words = ["--suite", "corner", "--agent", "corner", "--agent", "corner-lambda", "--seeds", 2, "--jobs", jobs]
        _, out, err = desalloc("leaderboard", *words, "--json")
        moves = {found["moves"] for found in json.loads(out)["rows"] if "corner" in found["agent"]}
        return moves, int(err.split("Ran ")[1].split()[0])

    assert [run(2), run(1)] == [({5}, 8), ({5}, 0)]
    (plugin / "plan.py").write_text("PLAN = [3, 5]")
    assert run(1) == ({2}, 4)
    (plugin / "corner.toml").write_text(SHOP.replace("1.1", "1.2"))
    assert run(1) == ({2}, 8)


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("import absent_library", "No module named 'absent_library'"),
        ("import desalloc_gym as dg; dg.register_agent('static', print)", "there is already an agent 'static'"),
    ],
)
def test_a_broken_plugin_is_named_with_the_reason_and_the_others_load(install, plugin, desalloc, code, reason):
    install("a_broken_lab", "a_broken_lab", {"a_broken_lab.py": code})
    status, out, err = desalloc("tasks", "--json")
    assert (status, json.loads(out)["tasks"][-1]["suite"]) == (0, "corner")
    assert all(text in " ".join(err.split()) for text in ("The plug-in a_broken_lab", reason))


def test_an_agent_from_a_script_is_stored_by_its_code(shop, tmp_path):
    found = []
    for units in (5, 5, 4):
        dg.register_agent("mine", in_a_script(units))
        leaderboard = rank(shop, ["mine"], tmp_path / "out", seeds=2)
        found.append((leaderboard.ran, row(leaderboard, "mine").moves))
    assert found == [(6, 4), (0, 4), (2, 3)]


def test_a_registered_function_takes_options_and_a_list_stands_for_training_runs(shop, tmp_path):
    dg.register_agent("hold", lambda env, units=1: in_a_script(units)(env))
    dg.register_agent("runs", [in_a_script(2), in_a_script(4)])
    assert dg.make_agent("hold", dg.make_env(shop), units=3).act(None, {}) == [3, 5]
    leaderboard = rank(shop, ["hold:units=7", "runs"], tmp_path / "out", seeds=2)
    assert [(row(leaderboard, name).moves, row(leaderboard, name).runs) for name in ("hold:units=7", "runs")] == [
        (6, 1),
        (2, 2),
    ]
    with pytest.raises(ValueError, match="did you mean 'units'"):
        dg.evaluate("hold", shop, agent_options={"unit": 3})


def test_an_agent_that_cannot_travel_or_be_imported_says_so(shop, tmp_path):
    lock = threading.Lock()
    dg.register_agent("locked", lambda env: lock)
    dg.register_agent("absent", "absent_library:Agent")
    with pytest.raises(ValueError, match="cannot be sent to the workers"):
        rank(shop, ["locked"], tmp_path / "out")
    with pytest.raises(ValueError, match="cannot be imported from absent_library:Agent"):
        dg.evaluate("absent", shop)


REFUSED = {
    "already an agent 'ppo'": lambda: dg.register_agent("ppo", print),
    "already an agent 'twin'": lambda: [dg.register_agent("twin", lambda env: None) for _ in range(2)],
    "an agent's name is letters": lambda: dg.register_agent("my:agent", print),
    "needs a factory of agents": lambda: dg.register_agent("mine", "static"),
    "already an environment 'CartPole-v1'": lambda: dg.register_task("CartPole-v1", "shop.toml"),
    "already an environment 'BufferAlloc-v0'": lambda: dg.register_task("BufferAlloc-v0", "shop.toml"),
    "a task's id is letters": lambda: dg.register_task("shop.toml", "Shop-v0"),
    "there is no file absent.toml": lambda: dg.register_task("Shop-v0", "absent.toml"),
    "cannot join the suite 'headline'": lambda: dg.register_task("Shop-v0", "shop.toml", "headline"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_clash_or_a_slip_is_refused(shop, message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_registering_the_same_task_again_is_no_clash(shop):
    for path in (shop, "shop.toml"):
        dg.register_task("Shop-v0", path, suite="mine")
    assert registry.suite("mine") == ["Shop-v0"]
