"""One seed gives the same episode in every release, for each id and each stored scenario file."""

import builtins
import math
import tomllib
from typing import get_args

import gymnasium as gym
import pins
import pytest

import desalloc_gym as dg
from desalloc_gym.model import distributions
from desalloc_gym.model.reader import schema
from desalloc_gym.model.validation import TomlTable
from desalloc_gym.registry import PUBLIC_LOGS, TASKS
from support import INVENTED_TASKS, needs_real_logs

STORED = {path.stem: pins.read(path) for path in sorted(pins.TRAJECTORIES.glob("*.json"))}


def close_to(value, key):
    """Processors and libraries differ in the last bits of a sum, and an observation has only 24 of them."""
    relative, absolute = (1e-5, 1e-6) if key == "observation" else (1e-7, 1e-9)
    return pytest.approx(value, rel=relative, abs=absolute)


def test_every_id_and_every_stored_scenario_has_a_pinned_trajectory():
    ids = {name for name, spec in gym.registry.items() if str(spec.entry_point).startswith("desalloc_gym.")}
    ids -= {path.stem for path in pins.REAL.glob("*.json")}
    missing = (ids - {name.split(".")[0] for name in STORED}) | (pins.cases().keys() - STORED.keys())
    assert not missing, f"{', '.join(sorted(missing))}: {pins.ADD}"


@pytest.mark.parametrize("name", STORED)
def test_a_seed_gives_the_pinned_episode(name):
    pin = STORED[name]
    shown = pins.play(pins.make(name, pin["options"]), pin["seed"], pin["actions"])
    for moment in [key for key in pin if key not in ("options", "fingerprint", "seed", "actions")]:
        for key, value in pin[moment].items():
            assert shown[moment][key] == (value if key == "reason" else close_to(value, key)), f"{key} at {moment}"


@needs_real_logs
@pytest.mark.parametrize("task", PUBLIC_LOGS)
def test_a_real_task_keeps_its_hashes_and_totals(task):
    pin = pins.read(pins.REAL / f"{task}.json")
    assert pins.hashes_and_totals(task) == pin | {key: close_to(pin[key], key) for key in ("work", "objective")}


@pytest.mark.parametrize("name", [name for name, pin in STORED.items() if pin["fingerprint"]])
def test_a_scenario_keeps_its_fingerprint(name):
    assert pins.fingerprint(name, STORED[name]["options"]) == STORED[name]["fingerprint"]


@pytest.mark.parametrize("task", INVENTED_TASKS)
def test_a_fingerprint_does_not_depend_on_how_python_sums_floats(task, monkeypatch):
    """From 3.12 on, `sum` makes up for rounding, nearly as `fsum` does."""
    expected, plain = dg.load_scenario(task).fingerprint, sum

    def compensated(values, start=0):
        values = list(values)
        return math.fsum([start, *values]) if any(type(value) is float for value in values) else plain(values, start)

    monkeypatch.setattr(builtins, "sum", compensated)
    assert dg.load_scenario(TASKS[task]).fingerprint == expected


def test_the_stored_scenarios_use_every_key_and_every_law_of_the_format():
    words = {word for path in pins.SCENARIOS.glob("*.toml") for word in words_of(tomllib.loads(path.read_text()))}
    tables = [
        kind
        for module in (schema, distributions)
        for kind in vars(module).values()
        if isinstance(kind, type(TomlTable))
    ]
    fields = [item for table in tables for item in table.model_fields.items()]
    keys = {field.alias or name for name, field in fields}
    choices = {word for _, field in fields for word in literals(field.annotation)}
    assert {"when_full", "uptime", "dirichlet", "cv"} <= keys
    assert {"first-free", "block"} <= choices
    unused = (keys | choices | distributions.DISTRIBUTIONS.keys()) - words
    assert not unused, f"use {sorted(unused)} in a new file in tests/pinned/scenarios; then {pins.ADD}"


def words_of(value):
    """The keys and the texts of a file."""
    if isinstance(value, dict | list):
        parts = [*value, *value.values()] if isinstance(value, dict) else value
        return [word for part in parts for word in words_of(part)]
    return [value]


def literals(annotation):
    return [annotation] if isinstance(annotation, str) else [w for part in get_args(annotation) for w in literals(part)]
