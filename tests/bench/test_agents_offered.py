import sys

import pytest
from bench.samples import rank, row, write_hold, write_restless

import desalloc_gym as dg
from desalloc_gym.bench.leaderboard import COSTLY, choose_agents
from desalloc_gym.bench.registry import AGENTS


def test_the_leaderboard_agrees_with_evaluate_and_always_has_its_yardsticks(shop, out):
    board, alone = rank(shop, ["twa-descent"], out), dg.evaluate("twa-descent", shop, seeds=3)
    found = row(board, "twa-descent")
    assert (found.score, found.score_interval, found.objective) == (alone.score, alone.score_interval, alone.objective)
    assert [r.agent for r in board.tasks[0].rows] == ["oracle", "twa-descent", "static"]


def test_the_default_names_what_it_leaves_out_and_all_brings_it_in():
    offers, left_out = choose_agents([])
    assert sorted([offer.label for offer in offers] + left_out) == sorted(AGENTS)
    assert set(left_out) == set(COSTLY)
    offers, left_out = choose_agents(["all", "random"])
    assert ([offer.label for offer in offers], left_out) == (list(AGENTS), [])


def test_a_file_and_a_module_give_the_same_agent_and_so_tie(shop, out, tmp_path):
    (tmp_path / "lab").mkdir()
    write_hold(tmp_path / "lab" / "mine.py")
    board = rank(shop, ["lab/mine.py:Hold", "lab.mine:Hold"], out)
    file, module = row(board, "lab/mine.py:Hold"), row(board, "lab.mine:Hold")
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
            "[6, 2] if self.seed <= 10**9 else 1 / 0",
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
    board = rank(shop, [agent, "random"], out)
    found = row(board, agent)
    assert (found.status, found.rank, found.score, found.objective) == (status, None, None, None)
    assert reason in found.reason
    assert row(board, "random").score is not None


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ("twa-decent", "twa-descent"),
        ("", "there is no agent"),
        ("absent.py:make", "there is no file"),
        ("absent.zip", "there is no file"),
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
