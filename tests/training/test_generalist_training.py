import json

import dated_logs
import numpy as np
import pytest
from bench.samples import SHOP

import desalloc_gym as dg
from desalloc_gym.agents.learned.generalist.policy import Generalist
from desalloc_gym.training.generalist.labels import label, regime_trial
from desalloc_gym.training.generalist.run import GeneralistRun
from desalloc_gym.training.settings import GeneralistSettings

SMALL = ("--set", "width=8", "--set", "rounds=1", "--set", "jobs=50", "--set", "updates=2")


@pytest.fixture
def shop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop.toml").write_text(SHOP)
    return "shop.toml"


def test_labels_are_the_exact_marginal_values_within_their_noise():
    task = dg.load_scenario("LossTandem-v0")
    held, trial = np.array([[20, 25]]), regime_trial(task, 20_000, task.job_rate)
    runs = [label(trial, held, seed) for seed in range(8)]
    levels, benefits = runs[0].levels, np.array([run.benefits for run in runs])
    for entry, cost in enumerate(task.layout.costs):
        low, high = (np.where(np.arange(2) == entry, levels[entry, column], held[0]) for column in (3, 4))
        exact = (dg.exact(task, high) - dg.exact(task, low)) / (high - low).sum() + cost
        sample = benefits[:, entry, 3]
        assert abs(sample.mean() - exact) < 4 * sample.std(ddof=1) / np.sqrt(8) < exact / 4


def test_a_run_that_was_interrupted_ends_with_the_weights_of_an_unbroken_one(tmp_path):
    settings = GeneralistSettings(steps=480, width=8, rounds=1, jobs=50, updates=3)
    whole = GeneralistRun(["buffer", "service"], settings, 5, tmp_path / "whole").learn()

    def interrupt(run):
        if run.episodes == 2:
            run.save()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        GeneralistRun(["buffer", "service"], settings, 5, tmp_path / "parts").learn(interrupt)
    resumed = GeneralistRun(["buffer", "service"], settings, 5, tmp_path / "parts")
    assert resumed.steps == 240 and resumed.learn().fingerprint == whole.fingerprint


def test_training_afresh_learns_a_task(shop, desalloc):
    options = ("--agent", "generalist", "--steps", 300, "--set", "width=16", "--set", "jobs=200", "--json")
    curve = json.loads(desalloc("train", shop, *options)[1])["runs"][0]["curve"]
    (policy,) = dg.load_policy("runs/shop/generalist")
    assert curve[0][0] == 0 and curve[-1][1] < curve[0][1]
    assert dg.evaluate(policy, shop, seeds=4).score > 0.6


def test_fine_tuning_starts_from_the_shipped_run_of_its_seed(shop, desalloc):
    status, text, _ = desalloc("train", shop, "--from", "generalist", "--seed", 1, "--steps", 20, "--json")
    (policy,), first = dg.load_policy("runs/shop/fine-tuned"), Generalist.runs(None)[1]
    before = dg.evaluate(first, shop, seeds=range(4), reference=None).objective
    assert status == 0 and json.loads(text)["runs"][0]["curve"][0] == [0, pytest.approx(before)]
    assert 0 < np.abs(policy.arrays["curve.weight"] - first.arrays["curve.weight"]).max() < 0.01


def test_on_a_log_it_reads_only_the_training_stretch(tmp_path):
    def trained(folder, rows):
        folder.mkdir()
        settings = GeneralistSettings(steps=20, width=8, rounds=1, updates=2, curve_seeds=0)
        return GeneralistRun([dg.load_scenario(dated_logs.write(folder, rows=rows))], settings, 0, folder).learn()

    jobs = dated_logs.jobs()
    later = jobs.assign(duration=jobs["duration"].where(jobs.index < 0.9 * len(jobs), 1))
    doubled = jobs.assign(duration=2 * jobs["duration"])
    first, same, other = (
        trained(tmp_path / name, rows) for name, rows in zip("abc", (jobs, later, doubled), strict=True)
    )
    assert first.fingerprint == same.fingerprint != other.fingerprint


def test_a_family_or_a_list_of_tasks_trains_the_generalist(shop, desalloc):
    status, text, _ = desalloc("train", "line", shop, "--steps", 130, *SMALL, "--set", "estimates=true")
    (policy,) = dg.load_policy("runs/line+shop/generalist")
    assert status == 0 and "--suite transfer" in text
    assert policy.about["scenario"] == f"line {dg.load_scenario(shop).fingerprint}" and policy.training_steps == 130


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("loss", "--agent", "ppo"), "learns one network"),
        (("BufferAlloc-v0", "--agent", "sac", "--from", "generalist"), "only the generalist"),
        (("BufferAlloc-v0", "--from", "nowhere"), "holds no policy"),
        (("BufferAlloc-v0", "--from", "generalist", "--set", "width=8"), "leave out --from"),
        (("loss", "--set", "gamma=0.5"), "no setting 'gamma'"),
        (("loss", "--steps", "0"), "steps"),
        (("losses",), "neither"),
    ],
)
def test_a_wrong_request_is_refused_before_anything_is_written(arguments, complaint, shop, desalloc, tmp_path):
    status, _, error = desalloc("train", *arguments)
    assert status == 2 and complaint in " ".join(error.split()) and not (tmp_path / "runs").exists()
