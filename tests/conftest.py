import copy
import logging
import os
import sys

import gymnasium as gym
import pytest
from hypothesis import settings

from support import REAL_LOGS

os.environ["MPLBACKEND"] = "agg"  # no test opens a window
logging.getLogger("desalloc_gym.compiling").disabled = True  # which test would see it depends on the cache

# No deadline: the first example pays for compilation.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """Only the prepared logs are shared between the processes of a run. None is ever downloaded."""
    cache = tmp_path_factory.mktemp("cache")
    if "PYTEST_XDIST_WORKER" in os.environ:
        (logs := tmp_path_factory.getbasetemp().parent / "data").mkdir(exist_ok=True)
        (cache / "data").symlink_to(logs)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DESALLOC_CACHE", str(cache))
        patch.setenv("DESALLOC_DATA", str(REAL_LOGS))
        patch.setenv("DESALLOC_MIRROR", "nowhere:")
        yield


@pytest.fixture(autouse=True)
def own_registry():
    """What a test registers is gone afterwards."""
    from desalloc_gym import registry

    tables = (registry.AGENTS, registry.TASKS, registry.SUITES)
    before = copy.deepcopy(tables)
    yield
    for task in registry.TASKS.keys() - before[1].keys():
        gym.registry.pop(task, None)
    for table, content in zip(tables, before, strict=True):
        table.clear()
        table.update(content)


@pytest.fixture
def desalloc(monkeypatch, capsys):
    """Runs the command, and gives its exit status, its output and its standard error."""
    from desalloc_gym.scripts import cli

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["desalloc", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, *capsys.readouterr()

    return run
