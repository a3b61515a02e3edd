"""A log's parallel stations as the tables of a scenario, and such tables as the text of a file."""

import json
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from desalloc_gym.advice.fitting import distribution_of
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.model import Allocation, Scenario, parse_scenario
from desalloc_gym.model.reader.schema import FORMAT
from desalloc_gym.sim.fast.multi_server import UNLIMITED
from desalloc_gym.util import limits

Tables = dict[str, Any]


def system_tables(jobs: StationJobs, question: Question, start: Allocation, interval: float) -> Tables:
    """All but the name and the traffic. The objective is the question's, and the budget is that of `start`."""
    if "scrap" in map(str.lower, jobs.stations):
        raise ValueError("a scenario reserves the name scrap; rename that station in the log")
    if start.max() * question.jobs_per_unit > limits.UNITS:
        raise ValueError(f"a scenario is limited to {limits.UNITS:,} jobs at a station")
    objective = "service-level" if question.within is not None else "wait" if question.by_wait else "loss"
    control: Tables = {"resource": question.resource, "budget": int(start.sum()), "objective": objective}
    control["interval"] = {"time": interval}
    stated = {"startup": question.startup, "move_cost": question.move_cost, "jobs_per_unit": question.jobs_per_unit}
    control |= {key: value for key, value in stated.items() if value and (key, value) != ("jobs_per_unit", 1)}
    stations = {}
    for number, (name, rows) in enumerate(zip(jobs.stations, jobs.rows, strict=True)):
        fixed = int(question.fixed[number])
        own: Tables = {question.resource: int(start[number]), "minimum": int(question.low[number])}
        own[question.fixed_resource] = "unlimited" if fixed == UNLIMITED else fixed
        if question.within is not None:
            own["within"] = question.within
        if question.impatient and np.isfinite(patience := jobs.patience[rows]).all():
            own["patience"] = distribution_of(patience, 200)
        stations[name] = own
    return {"format": FORMAT, "control": control, "sources": {}, "stations": stations}


def write_jobs(jobs: StationJobs, path: Path) -> None:
    station = pa.DictionaryArray.from_arrays(
        np.repeat(np.arange(len(jobs.stations)), np.diff(jobs.bounds)), jobs.stations
    )
    pq.write_table(pa.table({"arrival": jobs.arrival, "station": station, "duration": jobs.duration}), path)


def with_log(tables: Tables, file: str) -> Tables:
    source = {"file": file, "time": "arrival", "station": "station", "duration": "duration"}
    return tables | {"sources": {"log": {"log": source | {"time_unit": "s", "duration_unit": "s"}}}}


def replaying(tables: Tables, jobs: StationJobs) -> Scenario:
    with tempfile.TemporaryDirectory(prefix="desalloc-") as folder:
        write_jobs(jobs, Path(folder, "jobs.parquet"))
        return parse_scenario(with_log(tables, "jobs.parquet"), folder=folder)


def as_toml(tables: Tables, comments: list[str]) -> str:
    lines = [f"# {' '.join(comment.split())}" for comment in comments]
    lines += [f"{key} = {_value(value)}" for key, value in tables.items() if not isinstance(value, dict | list)]
    for name, table in tables.items():
        if isinstance(table, dict):
            lines += ["", f"[{name}]", *(f"{_key(key)} = {_value(value)}" for key, value in table.items())]
    for change in tables.get("changes", ()):
        lines += ["", "[[changes]]", f"at = {_value(change['at'])}"]
        for part in ("sources", "stations"):
            owners = change.get(part, {}).items()
            lines += [f"{part}.{_key(name)}.{key} = {_value(own[key])}" for name, own in owners for key in own]
    return "\n".join(lines) + "\n"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(float(f"{value:.7g}"))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")  # TOML escapes one character more
