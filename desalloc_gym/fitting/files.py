"""Writing a log's scenario as files."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tomlkit

from desalloc_gym.fitting.fit import Fitted
from desalloc_gym.fitting.system import Tables
from desalloc_gym.fitting.training import drawing
from desalloc_gym.model import Allocation
from desalloc_gym.util.files import atomic_write


def scenario_files(path: Path) -> tuple[Path, Path, Path, Path]:
    """`NAME.toml`, `NAME-replay.toml`, the jobs of both in `NAME-jobs.parquet`, and `NAME-fitted.toml`."""
    path = path if path.suffix else path.with_suffix(".toml")
    jobs = path.with_name(f"{path.stem}-jobs.parquet")
    return path, path.with_stem(f"{path.stem}-replay"), jobs, path.with_stem(f"{path.stem}-fitted")


def write_scenarios(fitted: Fitted, goal: Tables, advised: Allocation, path: Path) -> tuple[Path, ...]:
    """Write the scenario that was answered, and two tasks for agents. None replaces a file until all are whole.

    Args:
        fitted: The log's system.
        goal: The question, as a `[goal]` table.
        advised: The answer, or a timetable's most at once.
        path: That of the scenario that was answered.
    """
    if not fitted.span:
        raise ValueError("all jobs arrive at one instant, so no rate can be fitted; use a longer log")
    paths, current, given = scenario_files(path), fitted.current, fitted.given
    total, start = int(advised.sum()), advised if current is None else current
    answered = fitted.tables(start, np.maximum(4 * np.maximum(advised, start) + 8, goal.get("budget", 0)))
    if start.sum() == goal.get("budget"):
        answered["control"]["budget"] = goal["budget"]

    # Agents move the advised units, from today's shares or equal ones. With a cold start or cards they scale instead.
    low = np.maximum(fitted.scenario.layout.space.low, (advised > 0) & (given.resource == "servers"))  # or none reopens
    if given.resource == "population" or (given.startup is not None and "budget" not in goal):
        start, task = advised, fitted.tables(advised, 4 * advised + 8, low)
    else:
        weights = np.ones(len(low)) if current is None else np.maximum(current - low, 0) + 1e-9
        marks = np.rint(np.append(0, weights.cumsum()) / weights.sum() * (total - low.sum()))
        task = fitted.tables(start := low + np.diff(marks).astype(np.int64), np.full(len(low), total), low)
        task["control"]["budget"] = total
    drawn, comments = drawing(fitted, task, [start, advised])

    jobs, log = _jobs(fitted, paths[2].name)
    for source in (*answered["sources"].values(), *task["sources"].values()):
        source["log"] = log
    documents = {
        paths[0]: (answered | {"goal": goal}, []),
        paths[1]: (task | {"name": f"Replay of {fitted.name}"}, []),
        paths[3]: (drawn | {"name": f"Fitted to {fitted.name}"}, comments),
    }
    with ExitStack() as drafts:
        pq.write_table(jobs, drafts.enter_context(atomic_write(paths[2])))
        for file, (tables, lines) in documents.items():
            text = "".join(f"# {line}\n" for line in lines) + tomlkit.dumps(_inline(tables))
            drafts.enter_context(atomic_write(file)).write_text(text, encoding="utf-8")
    return paths


def _jobs(fitted: Fitted, file: str) -> tuple[pa.Table, Tables]:
    """The trace as a table, and the `log` of a source that reads it."""
    trace = fitted.system.trace
    columns = {"station": pa.DictionaryArray.from_arrays(trace.stops, fitted.system.names), "duration": trace.durations}
    columns["time"] = np.arange(len(trace.times)) * fitted.span / len(trace.times) if trace.saturated else trace.times
    if trace.firsts is not None:
        columns["job"] = np.repeat(np.arange(len(trace.times)), np.diff(trace.firsts))
        columns["time"] = columns["time"][columns["job"]]
    columns |= {"count": trace.counts} if trace.width else {}
    log: Tables = {"file": file} | {name: name for name in columns} | {"time_unit": "s", "duration_unit": "s"}
    log |= {"bin": trace.width, "rate_unit": "bin"} if trace.width else {}
    return pa.table(columns), log


def _inline(value: Any, depth: int = 0, deepest: int = 2) -> Any:
    """Tables as the manual writes them: a heading for each station and source, and all that is deeper on one line."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [{key: _inline(item, deepest + 1) for key, item in change.items()} for change in value]
    if not isinstance(value, dict):
        return value
    if depth <= deepest:
        return {
            key: _inline(item, depth + 1, 1 if key in ("control", "shifts") and not depth else deepest)
            for key, item in value.items()
        }
    table = tomlkit.inline_table()
    table.update({key: _inline(item, depth + 1) for key, item in value.items()})
    return table
