"""Helpers that several test files share."""

from pathlib import Path

import pytest

import desalloc_gym as dg
from desalloc_gym.registry import PUBLIC_LOGS, TASKS, TRANSFER

ROOT = Path(__file__).parent.parent
REAL_LOGS = ROOT.parent / "shared" / "data" / "real"

needs_real_logs = pytest.mark.skipif(
    not REAL_LOGS.is_dir(), reason="the public logs are not part of the project, and were not found in ../shared"
)
INVENTED_TASKS = [task for task in TASKS if task not in PUBLIC_LOGS]


def marked(task, *others):
    """A test's parameters, which are skipped if the task's log is absent."""
    return pytest.param(task, *others, marks=[needs_real_logs] * (task in PUBLIC_LOGS))


# The transfer tasks all come from one sampler, so one of each family stands for them.
EVERY_TASK = [marked(task) for task in TASKS if TRANSFER.get(task, (0, 1, "test"))[1:] == (1, "test")]


def shared(name):
    """A file of other people's data, kept beside the checkout. The test is skipped where it is absent."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is not part of the project, and was not found in ../shared")
    return path


def run_adaptive(task, seed=0, steps=10**9, **options):
    env = dg.make_env(task, **options)
    agent, allocations = dg.make_agent("adaptive", env), []
    obs, info = env.reset(seed=seed)
    agent.reset(seed=seed)
    truncated = False
    while not truncated and len(allocations) < steps:
        obs, _, _, truncated, info = env.step(agent.act(obs, info))
        allocations.append(info["allocation"].tolist())
    return agent, allocations
