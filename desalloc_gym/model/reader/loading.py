"""Reading scenario files, and making a scenario again from the JSON that a Gymnasium spec holds, as Minari does."""

import functools
import json
import logging
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, Self

from desalloc_gym.logs import Counts, Log
from desalloc_gym.model.reader.build_layout import build_layout
from desalloc_gym.model.reader.build_schedule import build_schedule, with_timetables
from desalloc_gym.model.reader.checks import check_changes, check_saturated_sources, warnings_of
from desalloc_gym.model.reader.schema import FORMAT, Document
from desalloc_gym.model.reader.toml import parse_toml
from desalloc_gym.model.reader.topology import Topology
from desalloc_gym.model.reader.traces import (
    binned_trace,
    checked_trace,
    log_keys,
    place_windows,
    read_source,
    saturated,
    trace_of,
)
from desalloc_gym.model.reader.traffic import NameIndex, Traffic
from desalloc_gym.model.regime import Trace
from desalloc_gym.model.scenario import Scenario
from desalloc_gym.model.span import Span
from desalloc_gym.model.validation import lower_keys
from desalloc_gym.registry import (
    ANY_NETWORK,
    ANY_TASK,
    FAMILIES,
    PUBLIC_LOGS,
    SHIPPED_TASKS,
    TASKS,
    TRANSFER,
    task_file,
)
from desalloc_gym.util import limits
from desalloc_gym.util.errors import FieldError, ScenarioError, suggest


class Recipe(dict[str, Any]):
    """The tables that a scenario was read from, and its options. In this process it also holds the scenario itself."""

    scenario: Scenario | None = None

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        spans = {
            name: {span.unit: span.amount} for name in ("interval", "horizon") if (span := getattr(scenario, name))
        }
        options: dict[str, Any] = spans | {"objective": str(scenario.layout.objective)}
        if windows := scenario.windows:
            options |= {"split": windows.split, "lead_in": windows.lead_in}
        recipe = cls(json.loads(scenario.source), options=options, fingerprint=scenario.fingerprint)
        recipe.scenario = scenario
        return recipe


logger = logging.getLogger(__name__)

Task = str | os.PathLike[str] | Scenario | Recipe
UNNAMED = "scenario"  # the origin of tables that came from no file


def load_scenario(task: Task) -> Scenario:
    """The scenario of a task. A fault in its file raises `ScenarioError`, which names the field.

    Args:
        task: An environment id or the path of a scenario file. A loaded scenario is returned as it is.
    """
    if isinstance(task, Scenario):
        return task
    if isinstance(task, dict) and "fingerprint" in task:
        return _made_again(task)
    if isinstance(task, dict) or (isinstance(task, str) and "\n" in task):
        raise ScenarioError("this is the content of a scenario, not its path; pass its tables to parse_scenario first")
    if not isinstance(task, str | os.PathLike):
        raise ScenarioError(f"a task is an environment id, a file's path or a loaded scenario, not {task!r:.60}")
    name = os.path.expanduser(os.fspath(task).removeprefix("desalloc_gym:"))  # noqa: PTH111 (it never raises)
    if file := task_file(name):
        return _shipped(name) if name in SHIPPED_TASKS else _load(file)
    if name == ANY_TASK:
        raise ScenarioError("Allocation-v0 stands for a scenario of your own; give the path of its file instead")
    if name == ANY_NETWORK:
        raise ScenarioError(f"{name} is many tasks; for one, use sample_task, or to be ranked, the suite transfer")
    if not Path(name).suffix and not os.path.lexists(name):
        remedy = f"did you mean {name}.toml?" if os.path.lexists(f"{name}.toml") else suggest(name, TASKS)
        raise ScenarioError(f"{name or 'an empty name'} is neither an environment id nor a file; {remedy}")
    return _load(Path(name))


def shipped_id(scenario: Scenario, among: Iterable[str]) -> str:
    """The one of these ids whose scenario is this one, under any interval, horizon and split; or empty."""
    at_hand = (task for task in among if task not in PUBLIC_LOGS or PUBLIC_LOGS[task] in scenario.public_logs)
    named = (task for task in at_hand if task not in TRANSFER or sampled_as(scenario) == TRANSFER[task])
    return next((task for task in named if _shipped(task).same_system(scenario)), "")


def task_name(scenario: Scenario) -> str:
    """The id that it was loaded by, or else the name of its file, or else its own name."""
    origin = Path(json.loads(scenario.source).get("origin", UNNAMED))
    # Only the ends of the paths, since a cluster's workers may have the package in another folder.
    ids = (task for task, file in TASKS.items() if file.parts[-3:] == origin.parts[-3:])
    return next(ids, scenario.name if str(origin) == UNNAMED else origin.name)


def sampled_as(scenario: Scenario) -> tuple[str, int, str] | None:
    """The family, seed and split of a scenario from `sample_task`, as its name gives them."""
    found = re.fullmatch(rf"({'|'.join(FAMILIES)}) (train|test|large) (\d+)", scenario.name)
    return (found[1], int(found[3]), found[2]) if found else None


def parse_scenario(tables: dict[str, Any], *, origin: str = UNNAMED, folder: str | Path = ".") -> Scenario:
    """The scenario that a file with these tables describes.

    Args:
        tables: As `tomllib` gives them. A frozen SciPy distribution may stand in place of any `law` table, a DataFrame
            in place of a log's `file`, and a `Trace` in place of a whole `log`.
        origin: What messages call it, and its name unless it states one.
        folder: Where the paths of logs start from.
    """
    if not isinstance(tables, dict):
        raise ScenarioError(f"tables must be a dict, such as tomllib.loads gives, not {tables!r:.60}")
    try:
        return _build(tables, origin, Path(folder))
    except FieldError as error:
        raise ScenarioError(f"{origin}: {error}") from None


def _made_again(recipe: dict[str, Any]) -> Scenario:
    if isinstance(recipe, Recipe) and recipe.scenario is not None:
        return recipe.scenario
    if "tables" in recipe:
        whole = parse_scenario(recipe["tables"], origin=recipe["origin"], folder=recipe["folder"])
        whole = whole.with_options(**recipe["options"])
        for scenario in (whole, whole.stretch, *map(whole.held, whole.regimes)):
            if scenario.fingerprint == recipe["fingerprint"]:
                return scenario
    raise ScenarioError("the spec's scenario has changed since, or was built from Python objects; use a scenario file")


@functools.cache
def _shipped(task: str) -> Scenario:
    return _load(TASKS[task])


def _load(path: Path) -> Scenario:
    try:
        with path.open("rb") as file:
            content = file.read(limits.SCENARIO_BYTES + 1)
    except OSError as error:
        raise ScenarioError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if len(content) > limits.SCENARIO_BYTES:
        raise ScenarioError(f"{path}: is larger than the limit of {limits.SCENARIO_BYTES // 2**20} MB")
    try:
        tables = parse_toml(content)
    except ValueError as error:
        raise ScenarioError(f"{path}: {error}") from None
    return parse_scenario(tables, origin=str(path), folder=path.parent)


def _build(tables: dict[str, Any], origin: str, folder: Path) -> Scenario:
    _check_format_and_size({str(key).lower(): value for key, value in tables.items()})
    document = with_timetables(Document.parse(tables))
    index = NameIndex(document)
    regimes = [Traffic.at_start(index)]
    for number, change in enumerate(document.changes, start=1):
        regimes.append(regimes[-1].changed(index, change, f"changes[{number}]"))
        if number > 1 and change.at is not None and change.at == document.changes[number - 2].at:
            del regimes[-2]  # entries with one moment make one change
    logged = {
        i: (table, f"sources.{name}")
        for i, (name, table) in enumerate(document.sources.items())
        if table.log is not None
    }
    read = {source: read_source(*each, folder) for source, each in logged.items() if not isinstance(each[0].log, Trace)}
    logs = {source: log for source, log in read.items() if isinstance(log, Log)}
    if document.windows and len(logs) < len(logged):
        raise FieldError("windows", "needs logs of jobs that are read from a file or a DataFrame")
    windows, offsets, calendar = place_windows(document, logs) or (None, {}, None)
    training = windows.train if windows else None
    traces = {}
    for source, (table, where) in logged.items():
        if isinstance(table.log, Trace):
            trace = checked_trace(table.log, table, where, index)
        elif isinstance(log := read[source], Counts):
            trace = binned_trace(log, where, index)
        else:
            trace = trace_of(logs[source], table, where, index, offsets.get(source), training)
        traces[source] = saturated(trace, where) if table.saturated else replace(trace, saturated=False)
    control, horizon = document.control, document.control.horizon
    if horizon is None and not traces:
        raise FieldError("control.horizon", "is missing; give one, such as { time = 10_000 }")
    if horizon is None and all(trace.saturated for trace in traces.values()):
        horizon = Span("departures", sum(len(trace.times) for trace in traces.values()))
    topology = Topology(index, regimes, traces)
    layout = build_layout(topology, regimes, calendar)
    schedule = build_schedule(index, layout, tuple(topology.regime(traffic) for traffic in regimes))
    try:
        recipe = json.dumps({"tables": tables, "origin": origin, "folder": str(folder.absolute())}, default=_iso_date)
    except TypeError:  # such as a SciPy distribution
        recipe = "{}"
    scenario = Scenario(
        document.name or Path(origin).stem,
        layout,
        schedule,
        control.interval,
        Span("time", float(document.windows.length)) if document.windows else horizon,
        recipe,
        windows,
        frozenset(log_keys(table)["data"] for table, _ in logged.values() if "data" in log_keys(table)),
        lower_keys(document.goal),
    )
    try:
        scenario.check_windows()
    except ValueError as error:
        raise FieldError("windows", str(error)) from None
    try:
        scenario.check_objective()
    except ValueError as error:
        raise FieldError("control.objective", str(error)) from None
    check_changes(scenario)
    check_saturated_sources(scenario)
    for note in (*topology.keys_without_effect(), *warnings_of(scenario)):
        logger.warning("%s: %s", origin, note)
    return scenario


def _iso_date(value: Any) -> str:
    if not isinstance(value, date):
        raise TypeError
    return value.isoformat()


def _check_format_and_size(tables: dict[str, Any]) -> None:
    """These come first, because with either fault the full validation would be misleading or slow."""
    if "format" not in tables:
        raise FieldError("format", f"is missing; begin the file with format = {FORMAT}")
    if isinstance(tables["format"], str):
        raise FieldError("format", f"is text; write numbers without quotes, as in format = {FORMAT}")
    if tables["format"] != FORMAT:
        raise FieldError("format", f"is {tables['format']!r}, but this version reads {FORMAT}; upgrade desalloc-gym")
    if isinstance(tables.get("stations"), dict) and len(tables["stations"]) > limits.STATIONS:
        raise FieldError("stations", f"there are {len(tables['stations']):,}; the limit is {limits.STATIONS:,}")
