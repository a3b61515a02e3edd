"""Writing a log's system as two scenario files: one fitted, to train on, and one replayed, to be ranked on."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from desalloc_gym.advice.allocations import evenly
from desalloc_gym.advice.calibration import calibrated
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.reallocation import round_lengths
from desalloc_gym.advice.scenario_tables import as_toml, replaying, system_tables, with_log, write_jobs
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.model import Allocation, Span
from desalloc_gym.util.files import atomic_write


def scenario_files(path: Path) -> tuple[Path, Path, Path]:
    """`NAME.toml`, `NAME-replay.toml` and the jobs that it replays, `NAME-jobs.parquet`."""
    path = path if path.suffix else path.with_suffix(".toml")
    return path, path.with_stem(f"{path.stem}-replay"), path.with_name(f"{path.stem}-jobs.parquet")


def write_scenarios(
    log: str, jobs: StationJobs, question: Question, advised: Allocation, path: Path, interval: float | None
) -> tuple[Path, Path, Path]:
    """None of the three files is replaced until all are whole. The fitted one opens with how well it fits."""
    path, replay, table = scenario_files(path)
    if Path(log).resolve() in [file.resolve() for file in (path, replay, table)]:
        raise ValueError(f"{path}: writing it would replace the log; choose another name")
    if not jobs.span:
        raise ValueError("all jobs arrive at one instant, so no rate can be fitted; use a longer log")
    # A controller learns nothing of a station with no server, and so would never reopen it.
    question = replace(question, low=np.maximum(question.low, (advised > 0) & (question.resource == "servers")))
    start = evenly(question.low, int(advised.sum()), question.current)
    longest = jobs.span / np.clip(len(jobs) / (20 * len(start)), 4, 200)
    usual = (round_lengths(jobs.span / 1000, longest, jobs.dated) or [1.0])[-1]
    interval = usual if interval is None else Span.of_option("interval", interval).amount
    system = system_tables(jobs, question, start, interval)
    horizon = {"horizon": {"time": math.ceil(jobs.span / interval) * interval}}
    fitted, checks, close = calibrated(
        system | {"control": system["control"] | horizon}, jobs, replaying(system, jobs), start, advised
    )
    if not close:
        logging.getLogger(__name__).warning(f"{path} is over 20% from the log's replay; judge agents on {replay.name}")
    with atomic_write(path) as fitted_draft:
        fitted_draft.write_text(as_toml(fitted | {"name": f"Fitted to {Path(log).name}"}, checks), encoding="utf-8")
        with atomic_write(replay) as replay_draft:
            tables = with_log(system, table.name) | {"name": f"Replay of {Path(log).name}"}
            replay_draft.write_text(as_toml(tables, []), encoding="utf-8")
            with atomic_write(table) as draft:
                write_jobs(jobs, draft)
    return path, replay, table
