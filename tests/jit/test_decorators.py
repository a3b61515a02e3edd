import importlib
import os
import re
import subprocess
import sys

import llvmlite.binding
import numba
import numpy as np
import pytest
from numba.core import caching, codegen
from numba.core.compiler import Compiler

from desalloc_gym import jit
from desalloc_gym.jit import decorators
from support import ROOT

# Every decorator, a reference and an intrinsic: the waits at a single server, by Lindley's recursion.
LINDLEY = """
    from typing import NamedTuple

    import numpy as np

    from desalloc_gym.jit.by_reference import by_reference
    from desalloc_gym.jit.decorators import allocating, entry, inlined, macro, routine
    from desalloc_gym.jit.intrinsics import select

    class Jobs(NamedTuple):
        gaps: object
        durations: object

    @macro
    def refer(jobs):
        return by_reference(jobs)

    @inlined
    def next_wait(jobs, job, wait):
        left = wait + jobs.durations[job] - jobs.gaps[job]
        return select(left > 0.0, left, 0.0)

    @routine
    def recurse(jobs, waits):
        for job in range(len(waits) - 1):
            waits[job + 1] = next_wait(jobs, job, waits[job])

    @entry
    def fill(jobs, waits):
        recurse(refer(jobs), waits)

    @allocating
    def run(jobs):
        waits = np.zeros(len(jobs.gaps) + 1)
        fill(jobs, waits)
        return waits
"""


def test_only_the_jit_folder_imports_numba():
    sources = [path for top in ("desalloc_gym", "agents", "envs", "scripts") for path in (ROOT / top).rglob("*.py")]
    imports = re.compile(r"^\s*(import|from) (numba|llvmlite)\b", re.MULTILINE)
    assert {path.parent.name for path in sources if imports.search(path.read_text(encoding="utf-8"))} == {"jit"}


def test_with_compilation_turned_off_the_command_says_why_it_cannot_run():
    command = [sys.executable, "-m", "desalloc_gym.scripts.cli", "simulate", "BufferAlloc-v0"]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 2 and done.stderr.startswith("Error: desalloc-gym cannot run with NUMBA_DISABLE_JIT")


@pytest.mark.parametrize(
    ("change", "plain", "cached"),
    [
        (lambda patch: patch.setattr(numba, "version_info", numba.version_info._replace(short=(0, 68))), False, True),
        (lambda patch: patch.setattr(numba, "version_info", numba.version_info._replace(short=(9, 0))), True, True),
        (lambda patch: patch.delattr(codegen, "JITCodeLibrary"), True, True),
        (lambda patch: patch.delattr(llvmlite.binding, "create_pass_builder"), True, True),
        (lambda patch: patch.delattr(caching, "NullCache"), False, False),
    ],
    ids=["tried", "newer", "no library class", "no pass builder", "no cache class"],
)
def test_compiled_code_runs_whatever_numba_lacks(load, monkeypatch, change, plain, cached):
    if decorators.Outer is Compiler and not plain:
        pytest.skip("the installed Numba is newer than those tried")
    for name in ("decorators", "pipeline", "cache"):
        monkeypatch.setattr(jit, name, None, raising=False)
        monkeypatch.setitem(sys.modules, f"desalloc_gym.jit.{name}", None)
        del sys.modules[f"desalloc_gym.jit.{name}"]
    with monkeypatch.context() as patch:
        change(patch)
        fresh = importlib.import_module("desalloc_gym.jit.decorators")
        first, second = load(main=LINDLEY), load()
    assert (fresh.Inner is Compiler, fresh.Outer is Compiler) == (plain, plain)
    for module in (second, first):
        monkeypatch.setitem(sys.modules, "sample.main", module)
        assert module.run(module.Jobs(np.array([1.0, 1, 9]), np.array([3.0, 2, 1]))).tolist() == [0, 2, 3, 0]
    assert bool(first.run.stats.cache_hits) == cached
