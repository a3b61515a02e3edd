import json
import subprocess
import sys

import pytest

import desalloc_gym as dg
from desalloc_gym.registry import TASKS
from desalloc_gym.scripts import cli
from support import ROOT


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_every_command_has_help_with_an_example(desalloc, name):
    status, printed, _ = desalloc(name, "--help")
    assert status == 0
    assert f"Example: desalloc {name}" in printed
    assert "--json" in printed


def test_a_script_is_the_same_as_its_command(desalloc):
    script = subprocess.run([sys.executable, "scripts/tasks.py", "--json"], cwd=ROOT, check=True, capture_output=True)
    report = json.loads(script.stdout)
    assert (report["format"], [row["id"] for row in report["tasks"]]) == (1, [*TASKS])
    listing = desalloc("tasks")[1]
    assert all(row["id"] in listing for row in report["tasks"] if row["suite"] != "transfer")


def test_simulate_prints_what_the_function_returns(desalloc):
    arguments = ["simulate", "BufferAlloc-v0", "--allocation", "13,1,1,1", "--time", 900, "--seed", 3]
    counts, report = (
        dg.simulate("BufferAlloc-v0", [13, 1, 1, 1], time=900, seed=3),
        json.loads(desalloc(*arguments, "--json")[1]),
    )
    assert report["objective"] == counts.objective
    assert [station["losses"] for station in report["stations"].values()] == counts.losses.tolist()
    assert f"loss {counts.objective:.6g}" in desalloc(*arguments)[1]
