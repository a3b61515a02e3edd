"""How firmly a suite of logs ranks its agents: whether validation foretells the test, and how narrow the lead is."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import kendalltau

from desalloc_gym.bench.evaluation import reference_of
from desalloc_gym.bench.suite import Gains, Resampled, Seeds, resampled_iqm
from desalloc_gym.model import load_scenario
from desalloc_gym.research.studies import Row

FIRST_FOUR = ("RealWeb-v0", "RealCalls-v0", "RealBikes-v0", "RealCluster-v0")  # of the real suite

ByTask = dict[str, dict[str, Gains]]  # and then by agent


def ranking(validation: Path, test: Path, part: Sequence[str] = FIRST_FOUR) -> Iterator[Row]:
    """A row for all the tasks, one for a `part` of them, and one for each, from two leaderboards' folders.

    Agents are ranked by their interquartile means, if they are causal and finished every task of the row on both
    stretches. Each row also compares, on test, the two that lead on all the tasks.
    """
    early, late = read_gains(validation, "validation"), read_gains(test, "test")
    if missing := [task for task in (*part, *early, *late) if task not in early.keys() & late.keys()]:
        raise ValueError(f"both folders must have every task, and one of them lacks {missing[0]}")
    leaders: list[str] = []
    for name, tasks in {"all": list(late), " + ".join(part): part, **{task: [task] for task in late}}.items():
        agents = sorted(set.intersection(*(set(gains[task]) for gains in (early, late) for task in tasks)))
        if len(agents) < 2:
            raise ValueError(f"fewer than two agents finished {', '.join(tasks)} in both folders")
        before, after = ({a: resampled_iqm([gains[t][a] for t in tasks], a) for a in agents} for gains in (early, late))
        foretold, found = ({agent: iqm.values[0] for agent, iqm in iqms.items()} for iqms in (before, after))
        first, second = sorted(agents, key=lambda agent: -found[agent])[:2]
        leaders = leaders or [first, second]
        lead = after[leaders[0]].minus(after[leaders[1]])
        yield {
            "tasks": name,
            "agents": len(agents),
            "best on validation": max(agents, key=lambda agent: foretold[agent]),
            "best on test": first,
            "Kendall's tau": float(kendalltau([*foretold.values()], [*found.values()]).statistic),
            "width, own best two": _width(after[first].minus(after[second])),
            " less ".join(leaders): float(lead.values[0]),
            "width": _width(lead),
        }


def read_gains(folder: Path, split: str) -> ByTask:
    """What each causal agent gained over `static`. The episodes of `episodes.csv` must be of this stretch."""
    if not (path := folder / "episodes.csv").is_file():
        raise ValueError(f"{folder} holds no results; give the folder that was the --out of desalloc leaderboard")
    episodes, gains = pd.read_csv(path, dtype={"task": str, "agent": str}), {}
    if (episodes["split"] != split).any():
        raise ValueError(f"{folder} has episodes that are not of a log's {split} stretch")
    for task, rows in episodes.groupby("task", sort=False):
        scenario = load_scenario(task).with_options(split=split)
        table = rows.pivot_table("objective", ["agent", "run"], "seed")
        static, best = (table.loc[agent].to_numpy()[0] for agent in ("static", reference_of(scenario)))
        seeds = Seeds(len(static), scenario.windows.stretch if scenario.windows else None)
        causal = set(rows["agent"]) - {*rows["agent"][rows["informed"]], "static"}
        gains[task] = {a: Gains(task, seeds, table.loc[a].to_numpy() - static, best - static) for a in causal}
    return gains


def _width(difference: Resampled) -> float | None:
    return None if difference.interval is None else float(np.ptp(difference.interval))
