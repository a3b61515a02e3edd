import json
from types import SimpleNamespace

import pytest

import desalloc_gym as dg
from desalloc_gym.agents.learned.loading import PpoWhatIf
from desalloc_gym.research.studies import ablation, learning, tuning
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
    for module in ("desalloc_gym.bench.tuning", tuning.__name__):
        monkeypatch.setattr(f"{module}.GRIDS", grids)
    (row,) = tuning.tuning([SHORT], 3)
    assert row["best options"] in ("{ moves = 16 }", "{ moves = 32 }")  # one is too slow for so short an episode


def test_an_ablation_leaves_out_an_ingredient_that_the_task_cannot_use():
    (row,) = ablation.ablation([SHORT], 3)
    assert row["no anticipation"] is None
    assert row["no pooling"] != row["whole"] == pytest.approx(dg.evaluate("adaptive", SHORT, seeds=range(3)).score)
