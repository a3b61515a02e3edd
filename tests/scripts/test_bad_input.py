"""A new user's mistakes, across the commands. Those that concern one command's options are with its other tests."""

import errno
import os
import shlex
import shutil
import sys
from pathlib import Path

import pyarrow.parquet
import pytest
from bench.samples import SHOP

import desalloc_gym as dg
from desalloc_gym.bench.leaderboard import run_leaderboard
from desalloc_gym.util import limits
from support import ROOT

ADVISE = "advise log.csv --resource servers --budget 12"
FILES = {
    "shop.toml": SHOP,
    "newer.toml": SHOP.replace("format = 1", "format = 2\nnovelty = 1"),
    "huge.toml": SHOP.replace("slots = 7", f"slots = {limits.UNITS + 1}"),
    "notes": "A file, and not a folder.",
    "model.zip": "",
    "slip.py": "import numpyy",
    "mine/findings.csv": "fossil,age\n",
    "later/leaderboard.json": '{"format": 2, "rows": []}',
}
MISTAKES = {
    "leaderbord": "No such command",
    "advise absent.csv --resource servers --budget 3": "absent.csv: the file cannot be read",
    "advise shop.toml --resource servers --budget 3": "Name it with --arrival",
    "advise log.csv --resource servers --budget many": "--budget",
    f"{ADVISE} --html notes/report.html": "notes/report.html: cannot be written (Not a directory)",
    f"{ADVISE} --write-scenario notes/fitted.toml": "notes/fitted.toml: cannot be written",
    f"{ADVISE} --write-scenario shop.toml --html shop-replay.toml": "also written by --html",
    "leaderboard --task newer.toml": "upgrade desalloc-gym",
    "leaderboard --task huge.toml": "the limit on units",
    "leaderboard --task log.csv": "is not valid TOML",
    "leaderboard --task BufferAlloc-v1": "did you mean 'BufferAlloc-v0'",
    "leaderboard --task shop.toml --out later": "upgrade desalloc-gym",
    "leaderboard --task shop.toml --out notes/results": "choose another --out",
    "leaderboard --agent static,random": "once for each agent",
    "optimize LossTandem-v0 --runs 10000000000": "the limit is 100,000",
    "optimize LossTandem-v0 --regime 5": "from 0 to 0",
    "optimize LossTandem-v0 --start nan,1": "units must be from 0",
    "optimize LossTandem-v0 --clock inf": "must be a positive number",
    "oracle absent.toml": "absent.toml: cannot be read",
    "oracle shop.toml --effort 5": "only with --ship",
    "reproduce tracking --out notes": "notes: cannot be written",
    "reproduce tracking --out mine": "would be replaced",
    "simulate Buffer": "neither an environment id nor a file",
    "simulate shop.toml --allocation 4": "2 numbers, for a, b",
    "simulate shop.toml --allocation a,b": "--allocation takes numbers",
    "simulate shop.toml --time soon": "--time",
    "simulate shop.toml --agent slip.py:Agent": "No module named 'numpyy' (slip.py, line 1)",
    "simulate LossRing-v0 --agent ppo": "ppo does not apply: it has no weights",
    "speed steps": "did you mean 'step'",
    "study ablation --task shop.toml --seeds 10000000000": "100000",
}


@pytest.fixture(autouse=True)
def nothing_is_lost(tmp_path, monkeypatch):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "clinic.csv", "log.csv")
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    before = contents()
    yield
    assert contents() == before


def complaint(desalloc, line):
    status, out, err = desalloc(*shlex.split(line))
    assert (status, out) == (2, "")
    return err


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gets_a_message_and_status_2(desalloc, line):
    assert MISTAKES[line] in complaint(desalloc, line)


@pytest.mark.parametrize(
    ("extra", "module", "line"),
    [
        ("rl", "stable_baselines3", "train shop.toml"),
        ("rl", "stable_baselines3", "leaderboard --task shop.toml --agent model.zip"),
        ("cluster", "distributed", "leaderboard --task shop.toml --scheduler="),
        ("dev", "simpy", "speed"),
    ],
)
def test_a_missing_extra_is_named(desalloc, monkeypatch, extra, module, line):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(
        "desalloc_gym.bench.running.run_leaderboard",
        lambda *given, guarded, **options: run_leaderboard(*given, **options),
    )
    assert f'pip install "desalloc-gym[{extra}]"' in complaint(desalloc, line)


def test_a_log_past_the_limit_is_refused(desalloc, monkeypatch):
    monkeypatch.setattr("desalloc_gym.util.limits.LOG_ROWS", 1_000)
    assert "more than 1,000 rows, which is the limit" in complaint(desalloc, ADVISE)


def test_a_full_disk_leaves_the_earlier_scenario_whole(desalloc, monkeypatch):
    def write_table(table, path, write=pyarrow.parquet.write_table):
        if path.resolve().parent != Path.cwd():  # a temporary folder, on a disk with room
            return write(table, path)
        path.write_bytes(b"PAR")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("pyarrow.parquet.write_table", write_table)
    assert "shop-jobs.parquet: cannot be written (No space" in complaint(desalloc, f"{ADVISE} --write-scenario shop")


def test_running_out_of_memory_is_explained(desalloc, monkeypatch):
    monkeypatch.setattr(dg, "advise", lambda *words, **options: bytes(2**62))
    assert "not enough memory" in complaint(desalloc, ADVISE)


def test_a_fault_in_the_code_is_not_shown_as_the_users_mistake(desalloc, monkeypatch):
    monkeypatch.setattr("desalloc_gym.sim.simulator.Simulator.reset", lambda *_: int("one"))
    status, _, err = desalloc("simulate", "BufferAlloc-v0")
    assert status == 1 and "a fault in the code" in err and "DESALLOC_TRACEBACK" in err
    monkeypatch.setenv("DESALLOC_TRACEBACK", "1")
    with pytest.raises(ValueError, match="invalid literal"):
        desalloc("simulate", "BufferAlloc-v0")
