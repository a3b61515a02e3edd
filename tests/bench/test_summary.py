"""The answer at the top of the report, and the terminal's summary."""

import numpy as np
import pytest
from bench.samples import SHOP, rank, write_hold
from scipy.stats import trim_mean

import desalloc_gym as dg
from desalloc_gym.bench.kinds import Contest, KindScore, contests
from desalloc_gym.bench.reports import documents, overview
from desalloc_gym.scripts.console import show


@pytest.fixture(scope="module")
def leaderboard(tmp_path_factory):
    folder = tmp_path_factory.mktemp("summary")
    (folder / "shop.toml").write_text(SHOP)
    shop = dg.load_scenario(folder / "shop.toml")
    own = [write_hold(folder / "worse.py", "[0, 8]"), write_hold(folder / "failing.py", "{}['gone']")]
    agents = [*own, "proportional", "square-root", "twa-descent", "random"]
    return rank({"shop": shop, "short": shop.with_options(horizon=500)}, agents, folder / "out", seeds=4)


def test_a_kind_has_the_interquartile_mean_of_its_best_agent_on_each_task(leaderboard):
    (contest,) = contests(leaderboard.tasks)
    by_kind = {score.kind: score for score in contest.kinds}
    assert by_kind.keys() == {"rule", "published", "yours"} and contest.kinds[-1].kind == "yours"
    scores = []
    for task in leaderboard.tasks:
        losses = {agent: found.objectives[0] for agent, found in task.finished.items()}
        best = min((losses[rule] for rule in ("proportional", "square-root")), key=np.mean)
        scores += list((losses["static"] - best) / (losses["static"] - losses["oracle"]).mean())
    assert by_kind["rule"].iqm == pytest.approx(trim_mean(scores, 0.25))


@pytest.mark.parametrize(
    ("figures", "sentence"),
    [
        ([(1, 0.9), (2, 0.5)], "the lead goes to our controller (0.90), ahead of short rules (0.50)."),
        ([(1, 0.9), (1, 0.89)], "our controller (0.90) and short rules (0.89) cannot be told apart."),
        ([(1, -0.1), (2, -0.5)], "no kind of agent gains on never moving."),
    ],
)
def test_the_answer_names_a_winner_only_if_there_is_one(figures, sentence):
    kinds = [KindScore(kind, *pair, None, ["x"]) for kind, pair in zip(("ours", "rule"), figures, strict=True)]
    assert overview.verdict(Contest("real", ["a", "b"], kinds)) == f"On the real suite, {sentence}"


def test_the_terminal_keeps_your_agents_and_their_failures_when_it_cuts_the_rest(leaderboard, capsys, monkeypatch):
    monkeypatch.setattr(overview, "SHOWN", 1)
    show(documents.summary(leaderboard))
    brief = capsys.readouterr().out
    assert "worse" in brief and "failing" in brief and "2 more agents" in brief and len(brief.splitlines()) < 16
    show(documents.summary(leaderboard, full=True))
    assert "twa-descent" in capsys.readouterr().out
