"""The answer at the top of the report, and the terminal's summary."""

import io
from dataclasses import replace

import numpy as np
import pytest
from bench.samples import SHOP, rank, write_hold
from rich.console import Console
from scipy.stats import trim_mean

import desalloc_gym as dg
from desalloc_gym import report
from desalloc_gym.bench.ranking import rank_task
from desalloc_gym.bench.reports import documents, overview, verdict
from desalloc_gym.bench.suite import rank_suite
from desalloc_gym.scripts.console import show


@pytest.fixture(scope="module")
def leaderboard(tmp_path_factory):
    folder = tmp_path_factory.mktemp("summary")
    (folder / "shop.toml").write_text(SHOP)
    shop = dg.load_scenario(folder / "shop.toml")
    own = [write_hold(folder / "worse.py", "[0, 8]"), write_hold(folder / "failing.py", "{}['gone']")]
    agents = [*own, "proportional", "square-root", "twa-descent", "random"]
    return rank({"shop": shop, "short": shop.with_options(horizon=500)}, agents, folder / "out", seeds=4)


def made_up(leaderboard, *tasks):
    """Each task gives its agents' scores, the same on each seed or one for each. "Ours" was submitted."""
    first, rankings = leaderboard.tasks[0], []
    static = first.finished["static"]
    for number, scores in enumerate(tasks):
        agents = {}
        for agent, score in ({"static": 0, "oracle": 1} | scores).items():
            losses, informed = 0.5 - 0.25 * np.broadcast_to(score, 4), agent in ("qmdp", "peek")
            results = [
                replace(result, episode=replace(result.episode, objective=loss, informed=informed), timeline=[])
                for result, loss in zip(static.results, losses, strict=True)
            ]
            agents[agent] = replace(static, results=results)
        if "Ours" in agents:
            agents["Ours"] = replace(agents["Ours"], origin="submitted", declared={"told": "", "link": ""})
        rankings.append(rank_task("ABC"[number], first.scenario, agents))
    return replace(leaderboard, tasks=rankings, suite=rank_suite(rankings))


def test_a_kind_has_the_interquartile_mean_of_its_best_agent_on_each_task(leaderboard):
    (contest,) = leaderboard.contests
    by_kind = {each.kind: each for each in contest.contenders}
    assert by_kind.keys() == {"rule", "published", "yours"} and contest.contenders[-1].kind == "yours"
    scores = []
    for task in leaderboard.tasks:
        losses = {agent: found.objectives[0] for agent, found in task.finished.items()}
        best = min((losses[rule] for rule in ("proportional", "square-root")), key=np.mean)
        scores += list((losses["static"] - best) / (losses["static"] - losses["oracle"]).mean())
    assert by_kind["rule"].score == pytest.approx(trim_mean(scores, 0.25))


NOISY = np.array([-0.1, 0.1, -0.1, 0.1])
STEADY = NOISY / 100


@pytest.mark.parametrize("tasks", [1, 2])
@pytest.mark.parametrize(
    ("scores", "words"),
    [
        ({"adaptive": 0.9 + STEADY, "hpa": 0.5}, "adaptive leads with 0.90, and is 0.40 ahead of hpa. Best rule: hpa"),
        ({"kpa": 0.9 + STEADY, "hpa": 0.5}, "kpa leads with 0.90, and is 0.40 ahead of hpa."),
        ({"ppo": 0.8 + NOISY, "hpa": 0.79}, "ppo (0.80) and hpa (0.79) share the lead"),
        ({"kpa": 0.8 + NOISY, "hpa": 0.79, "ppo": 0.1}, "told apart. Next, 0.70 behind, is ppo."),
        ({"ppo": -0.1, "hpa": -0.5}, "no controller gains on never moving. The closest is ppo (-0.10)."),
        ({"hpa": 0.02 + NOISY}, "hpa scores 0.02. That gain on never moving is within the noise."),
        ({"hpa": 0.5 + STEADY, "peek": 0.9, "best-static": 0.8}, "hpa scores 0.50."),
        ({"hpa": 0.5 + STEADY, "qmdp": 0.8}, "The informed ceiling, qmdp, scores 0.80, so 0.30 is left to win."),
        ({"hpa": 0.78 + NOISY, "qmdp": 0.8}, "0.02 is left to win, which is within the noise."),
        ({"hpa": 0.9 + STEADY, "qmdp": 0.8}, "It is beaten, so nothing is left"),
        ({"ppo": 0.9 + STEADY, "hpa": 0.8, "mine": 0.3, "more": 0.2}, "mine (0.30) is 0.60 behind the lead."),
    ],
)
def test_the_answer_says_who_leads_by_how_much_and_what_is_left(leaderboard, tasks, scores, words):
    (contest,) = made_up(leaderboard, *[scores] * tasks).contests
    assert words in " ".join(verdict.sentences(contest))


def test_the_answer_says_who_and_what_ran_on_only_some_tasks(leaderboard):
    first = {"hpa": 0.6 + STEADY, "kpa": 0.1, "mine": 0.7 + STEADY, "qmdp": 0.9}
    lead, rest = verdict.sentences(made_up(leaderboard, first, {"hpa": 0.1, "kpa": 0.6 + STEADY}).contests[0])
    assert lead == "On these 2 tasks, the best rule of each task scores 0.60."
    assert "Best rule: hpa and kpa, by task (0.60)." in rest and "every task: mine (on 1 of 2)." in rest
    assert "qmdp, scores 0.90 on A, where mine scores 0.70, so 0.20 is left to win." in rest
    (contest,) = made_up(leaderboard, {"hpa": 0.5}, {"ppo": 0.5}).contests
    assert "none leads" in verdict.sentences(contest)[0] and not verdict.bars(contest)


def test_every_table_marks_informed_and_submitted_agents(leaderboard):
    scores = {"Ours": 0.9 + STEADY, "qmdp": 0.7, "hpa": 0.5}
    board = made_up(leaderboard, scores, scores)
    forms = [documents.summary(board), documents.summary(board, full=True), documents.paper(board)]
    for whole in (*forms, documents.page(board)):
        tables = [part for section in whole.sections for part in section.only(report.Table) if part.title]
        texts = [cell.text for table in tables for row in table.cells for cell in row]
        assert {text for text in texts if text.startswith(("Ours", "qmdp"))} == {"Ours †‡", "qmdp (informed)"}
        assert "without knowing the future" in (text := report.as_text(whole)) and "Ours beats agents that" in text
    assert r"Ours \dag{}\ddag{}" in report.as_latex(forms[-1])


def test_with_the_shipped_submissions_the_terminal_has_every_score(leaderboard):
    board = made_up(leaderboard, {"hpa": 0.512, "random": -0.25}, {"hpa": 0.634})
    assert "0.512" not in report.as_text(documents.summary(board))
    text = report.as_text(documents.summary(replace(board, with_shipped=True)))
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert {"agent A B", "hpa 0.512 (2) 0.634 (2)", "random -0.250 (4) n/a"} <= set(lines)


def test_the_bars_are_as_long_as_the_scores_in_any_encoding(leaderboard):
    board = made_up(leaderboard, {"ppo": 0.8 + STEADY, "hpa": 0.2, "kpa": -3, "twa-descent": -1})
    assert [len(row[2]) / verdict.BAR for row in verdict.bars(board.contests[0]).rows] == [0.8, 0.2, 0]
    file = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    report.show(documents.summary(board), Console(file=file, width=80))
    assert b" " + b"#" * 20 + b" " in file.buffer.getvalue()


def test_the_terminal_keeps_your_agents_and_their_failures_when_it_cuts_the_rest(leaderboard, capsys, monkeypatch):
    monkeypatch.setattr(overview, "SHOWN", 1)
    show(documents.summary(leaderboard))
    brief = capsys.readouterr().out
    assert "worse" in brief and "failing" in brief and "2 more agents" in brief and len(brief.splitlines()) < 26
    show(documents.summary(leaderboard, full=True))
    assert "random" not in brief and "random" in capsys.readouterr().out
