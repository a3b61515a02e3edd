import json
from types import SimpleNamespace

import dated_logs
import numpy as np
import pandas as pd
import pytest

import desalloc_gym as dg
from desalloc_gym.agents.learned.loading import PpoWhatIf
from desalloc_gym.bench.tuning import GRIDS
from desalloc_gym.research.studies import ablation, learning, ranking, tuning
from desalloc_gym.training.run import Run
from desalloc_gym.training.settings import load_settings

BUFFER = dg.load_scenario("BufferAlloc-v0")
SHORT = BUFFER.with_options(horizon=5000)


@pytest.mark.parametrize(("cost", "steps"), [(9.0, 1), (4.0, 4), (2.5, 8), (2.0, None)])
def test_a_curve_passes_a_rival_only_where_its_mean_stays_ahead(cost, steps):
    first = SimpleNamespace(curve=[(1, 3.0), (2, 6.0), (4, 2.0), (8, 1.0)])
    second = SimpleNamespace(curve=[(1, 3.0), (2, 4.0), (4, 4.0), (8, 3.0)])  # the means are 3, 5, 3 and 2
    assert learning.steps_to_pass([first, second], cost, BUFFER) == steps


def test_where_more_is_better_a_curve_passes_a_rival_from_below():
    rising = SimpleNamespace(curve=[(1, 0.5), (2, 0.7), (4, 0.9)])
    assert learning.steps_to_pass([rising], -0.6, dg.load_scenario("KanbanLine-v0")) == 2


def test_a_stronger_rival_takes_more_steps_to_pass(desalloc, monkeypatch):
    monkeypatch.setattr(learning, "PUBLISHED", ("twa-descent", "functional-form"))
    _, printed, _ = desalloc("study", "price", "--task", "KanbanLine-v0", "--json")
    row = next(row for row in json.loads(printed)["rows"] if row["agent"] == "ppo")
    assert 0 < row["best-static"] < row["best published"] <= row["trained"]


def test_the_control_differs_from_ppo_whatif_only_in_what_it_observes(tmp_path, monkeypatch):
    settings = load_settings("ppo-whatif", steps=512, copies=16, batch_size=64, learning_rate=0.02, curve_seeds=0)
    treated, control = (Run(agent, SHORT, settings, 7, tmp_path / agent).learn() for agent in ("ppo-whatif", "ppo"))
    monkeypatch.setattr(PpoWhatIf, "runs", lambda scenario: [treated])
    (row,) = learning.what_if([SHORT], 3)
    assert [row["with what-if"], row["without"]] == [
        dg.evaluate(p, SHORT, seeds=range(3)).score for p in (treated, control)
    ]
    assert row["with what-if"] != row["without"]


def test_tuning_reports_the_best_of_its_grid_and_skips_what_does_not_apply(monkeypatch):
    grids = {"twa-descent": {"moves": (1, 16)}, "functional-form": {"step": (0.5, 0.1)}}
    monkeypatch.setattr("desalloc_gym.bench.tuning.GRIDS", GRIDS | grids)
    (row,) = tuning.tuning([SHORT], 3, [*grids, "seasonal", "task-rule"])
    assert row["best options"] in ("{ moves = 16 }", "{ moves = 32 }")  # one is too slow for so short an episode


def test_an_ablation_leaves_out_an_ingredient_that_the_task_cannot_use():
    task = dg.load_scenario("KanbanLineHidden-v0")
    task = task.with_options(horizon=40 * task.interval.amount)
    (row,) = ablation.ablation([task], 2)
    static, whole, blind = (
        dg.evaluate(name, task, seeds=range(2), agent_options=options, reference=None).objective
        for name, options in (("static", {}), ("adaptive", {}), ("adaptive", {"without": "detection"}))
    )
    assert row["no seasons"] is None
    assert row["no detection"] == pytest.approx((blind - static) / (whole - static)) != 1


def results(folder, split, tasks, scores):
    """A folder in which each agent has about this score in each of 40 windows, with independent noise."""
    rng, rows = np.random.default_rng(len(split)), []
    for task in tasks:
        for agent, score in (scores | {"static": 0, "hindsight": 1}).items():
            objectives = 2 - score + rng.normal(0, 0.01, 40) * (agent in scores)
            rows += [(task, agent, 0, *each, agent == "hindsight", split) for each in enumerate(objectives)]
    (folder := folder / split).mkdir()
    columns = ["task", "agent", "run", "seed", "objective", "informed", "split"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "episodes.csv", index=False)
    return folder


def test_more_tasks_narrow_the_lead_and_a_swapped_pair_lowers_the_rank_correlation(tmp_path, desalloc):
    ends = [dated_logs.WINDOWS.replace("03-19", f"03-{day}") for day in range(12, 20)]  # so none share their windows
    tasks = [str(dated_logs.write(tmp_path / str(i), windows=windows)) for i, windows in enumerate(ends)]
    early = results(tmp_path, "validation", tasks, {"a": 0.7, "b": 0.8, "c": 0.5, "d": 0.1})
    late = results(tmp_path, "test", tasks, {"a": 0.8, "b": 0.7, "c": 0.5, "d": 0.1})
    words = ["--validation", early, "--test", late, "--task", tasks[0], "--json"]
    status, printed, error = desalloc("study", "ranking", *words)
    assert not status, error
    whole, *single = json.loads(printed)["rows"]
    assert (whole["agents"], whole["best on validation"], whole["best on test"]) == (4, "b", "a")
    assert whole["Kendall's tau"] == pytest.approx((5 - 1) / 6)
    assert whole["a less b"] == pytest.approx(0.1, abs=0.003)  # four standard errors
    assert 0.2 < whole["width"] / np.mean([row["width"] for row in single]) < 0.5  # about one over the root of 8
    with pytest.raises(ValueError, match="not of a log's validation stretch"):
        list(ranking.ranking(late, early, tasks))
    with pytest.raises(ValueError, match="lacks RealWeb-v0"):
        list(ranking.ranking(early, late))
