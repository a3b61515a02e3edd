import dataclasses
import re
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import desalloc_gym as dg
from desalloc_gym.registry import TASKS
from support import INVENTED_TASKS, ROOT, shared

BUFFER, KANBAN, TANDEM = (TASKS[f"{name}-v0"].read_text() for name in ("BufferAlloc", "KanbanLine", "LossTandem"))


def load(tmp_path, content):
    path = tmp_path / "mine.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return dg.load_scenario(path)


def test_every_shared_scenario_loads_as_it_is():
    shipped = [dg.load_scenario(task) for task in INVENTED_TASKS]
    for path in shared("scenarios").glob("*.toml"):
        scenario = dg.load_scenario(path)
        assert scenario.traces or scenario in shipped


def test_a_scenario_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        dg.load_scenario("BufferAlloc-v0").interval = 1


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (BUFFER, "budget", "budgit", "control.budgit: unknown key; did you mean 'budget'?"),
        (BUFFER, "q1 = { slots", "q1 = { slot", "stations.q1.slot: unknown key; did you mean 'slots'?"),
        (BUFFER, "rate = 1.3", "rte = 1.3", "sources.jobs.arrivals.rte: unknown key"),
        (BUFFER, "q1 = 0.7", "q1 = 0.6", "sources.jobs.next: the probabilities sum to 0.9"),
        (BUFFER, "q3 = 0.7", "q3 = 0.8", "changes[2].sources.jobs.next: the probabilities sum to 1.1"),
        (
            BUFFER,
            "rate = 1.3",
            "rate = -1.3",
            "sources.jobs.arrivals.rate: must be greater than or equal to 0, not -1.3",
        ),
        (BUFFER, "rate = 1.0", "rate = 0", "stations.q1.service.rate: must be greater than 0"),
        (BUFFER, "rate = 1.3", "rate = nan", "sources.jobs.arrivals.rate: must be a finite number"),
        (BUFFER, "rate = 1.3", "rate = 1.3, mean = 2", "sources.jobs.arrivals: give either rate or mean"),
        (BUFFER, '"exponential"', '"exponental"', "sources.jobs.arrivals.law: there is no law 'exponental'; did you"),
        (BUFFER, "q4 = 0.1", "q5 = 0.1", "sources.jobs.next: there is no station 'q5'"),
        (BUFFER, "slots = 4", "slots = 5", "control.budget: is 16, but the controlled stations start with 17 slots"),
        (BUFFER, "slots = 4", "slots = 4.5", "stations.q1.slots: must be a"),
        (BUFFER, "slots = 4", "slots = true", "stations.q1.slots: must be a"),
        (BUFFER, "slots = 4", "slots = 100_001", "100000 (the limit on units at a station)"),
        (BUFFER, "minimum = 1", "minimum = 5", "stations.q1.slots: starts at 4, outside its minimum of 5"),
        (BUFFER, "budget = 16", "", "control: give a budget or a maximum"),
        (BUFFER, "time = 250", "hours = 250", "control.interval: unknown key 'hours'"),
        (BUFFER, "horizon = { time = 200_000 }", "", "control.horizon: is missing"),
        (BUFFER, "time = 100_000", "time = 10", "changes[2].at: must be in time, and no earlier"),
        (BUFFER, "format = 1", "format = 2", "format: is 2, but this version reads 1"),
        (BUFFER, "format = 1", 'format = "1"', "format: is text"),
        (BUFFER, "format = 1", "", "format: is missing"),
        (BUFFER, "[control]", "[control", "is not valid TOML"),
        (BUFFER, ', service = { law = "exponential", rate = 1.0 }', "", "stations.q1.service: is missing"),
        (BUFFER, '"loss"', '"profit"', "control.objective: profit needs a class with a reward"),
        (KANBAN, 'when_full = "block"', "", "stations.m1.when_full: is missing"),
        (KANBAN, '["m2"', '["m9"', "control.stations: there is no station 'm9'"),
        (KANBAN, "stations.m2.next =", "stations.m2.slots =", "changes[1].stations.m2.slots: unknown key"),
        (KANBAN, "stations.m2.next", "sources.parts.arrivals", "the source has no distribution of arrivals to change"),
        (TANDEM, "reward = 1.9", "reward = [1, 2]", "classes.call.reward: must be one number"),
        (TANDEM, "call = 1", "cal = 1", "sources.calls.mix: there is no class 'cal'"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_fault_gets_a_message_that_names_the_file_and_the_field(tmp_path, text, old, new, message):
    with pytest.raises(dg.ScenarioError, match=r"mine\.toml: .*" + re.escape(message)):
        load(tmp_path, text.replace(old, new, 1))


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ("BufferAlloc", "did you mean 'BufferAlloc-v0'"),
        ("absent.toml", "absent.toml: cannot be read"),
        (5, "a task is"),
        ("", "an empty name is neither"),
        (str(TASKS["BufferAlloc-v0"].with_suffix("")), r"did you mean .*BufferAlloc-v0\.toml"),
        pytest.param(BUFFER, "pass its tables to parse_scenario", id="text"),
        ({"format": 1}, "pass its tables to parse_scenario"),
    ],
)
def test_a_task_that_does_not_exist_is_explained(task, message):
    with pytest.raises(dg.ScenarioError, match=message):
        dg.load_scenario(task)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BUFFER.replace("format = 1", "format =\xa01"), "retype the no-break space"),
        (BUFFER.replace('"slots"', "“slots”"), "retype the left double quotation mark"),
        (f"```toml\n{BUFFER}```", "in '```toml'"),
    ],
    ids=["space", "quotes", "fence"],
)
def test_what_pasting_brought_in_is_named(tmp_path, content, message):
    with pytest.raises(dg.ScenarioError, match=message):
        load(tmp_path, content)


def test_a_path_may_begin_at_home(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert load(tmp_path, BUFFER) == dg.load_scenario("~/mine.toml")


def test_tables_made_in_python_may_hold_numpy_integers_and_name_their_folder_in_text():
    file = ROOT / "tests" / "pinned" / "scenarios" / "replayed.toml"
    tables = tomllib.loads(file.read_text())
    tables["control"]["budget"] = np.int64(3)
    assert dg.parse_scenario(tables, folder=str(file.parent)) == dg.load_scenario(file)


def test_files_past_the_limits_are_refused(tmp_path):
    with pytest.raises(dg.ScenarioError, match="limit of 16 MB"):
        load(tmp_path, BUFFER + "#" * 2**24)
    with pytest.raises(dg.ScenarioError, match="the limit is 10,000"):
        dg.parse_scenario({"format": 1, "stations": dict.fromkeys(map(str, range(10_001)), 0)})


@pytest.mark.parametrize(
    "content",
    [
        BUFFER.encode("utf-8-sig"),
        BUFFER.encode("utf-16"),
        (BUFFER + "# café").encode("cp1252"),
        BUFFER.replace("\n", "\r\n"),
        BUFFER.replace("\n", "\r"),
        re.sub(r"control|slots|law|exponential|time|loss|rate", lambda word: word[0].upper(), BUFFER),
        BUFFER.replace("q1 = 0.", "Q1 = 0."),
        BUFFER.replace("slots = 4", "slots = 4.0"),
        re.sub(r"\{ slots.*", "{}", BUFFER) + '[defaults]\nslots = 4\nservice = { law = "exponential", rate = 1 }',
    ],
    ids=range(9),
)
def test_another_spelling_gives_the_same_scenario(tmp_path, content):
    assert load(tmp_path, content) == dg.load_scenario("BufferAlloc-v0")


def test_changes_build_on_each_other(tmp_path):
    text = BUFFER.replace("at = { time = 50_000 }", "at = { time = 50_000 }\nstations.q2.service.mean = 4")
    assert [regime.service[1].mean for regime in load(tmp_path, text).regimes] == [1, 4, 4, 4]


@pytest.mark.parametrize(
    ("key", "field"), [('next = "s2"', "next"), ("classes.call.priority = 1", "classes.call.priority")]
)
def test_a_key_with_no_effect_gets_a_warning(tmp_path, caplog, key, field):
    load(tmp_path, TANDEM.replace("cost = 0.2", key))
    assert f"mine.toml: stations.s1.{field} has no effect" in caplog.text


def test_entries_with_one_moment_make_one_change(tmp_path):
    scenario = load(tmp_path, BUFFER + "[[changes]]\nat = { time = 150_000 }\nsources.jobs.arrivals.rate = 2")
    assert len(scenario.regimes) == 4
    assert (scenario.regimes[3].arrivals[0].mean, max(scenario.regimes[3].entry[0])) == pytest.approx((0.5, 0.7))


def test_a_log_is_found_beside_its_scenario_and_each_job_keeps_its_duration(tmp_path):
    (tmp_path / "jobs.csv").write_text("at,desk,takes\n1,a,5\n2,a,100\n7,a,1\n7.5,b,1\n21,a,1\n")
    text = (
        'format = 1\n[control]\nresource = "servers"\nbudget = 2\nobjective = "loss"\ninterval = { time = 10 }\n'
        '[sources.jobs]\nlog = { file = "jobs.csv", time = "at", station = "desk", duration = "takes" }\n'
        "[stations]\na = {}\nb = {}\n"
    )
    scenario = load(tmp_path, text)
    assert (scenario.horizon.amount, scenario.deterministic) == (30, True)
    env = dg.make_env(scenario)
    env.reset(seed=0)
    assert env.step([1, 1])[4]["record"].services["duration"].tolist() == [5, 1, 1]
    with pytest.raises(dg.ScenarioError, match=r"sources\.jobs\.log\.station: there is no station 'b'"):
        load(tmp_path, text.replace("b = {}", "c = {}"))


def test_what_was_assumed_or_skipped_in_a_scenarios_log_is_reported(tmp_path, caplog):
    (tmp_path / "jobs.csv").write_text("time,duration\n2025-01-01 09:00,5\n2025-01-01 09:10,soon\n")
    text = (
        'format = 1\n[control]\nresource = "servers"\nobjective = "loss"\ninterval = { time = 10 }\n'
        '[sources.jobs]\nlog = { file = "jobs.csv", skip_bad_rows = true }\n[stations]\na = { maximum = 2 }\n'
    )
    with caplog.at_level("INFO", "desalloc_gym"):
        load(tmp_path, text)
    assert "jobs.csv: Column 'duration' is taken to be in seconds" in caplog.text and "Skipped row 3" in caplog.text


VALUES = [
    "0",
    "-1",
    "1e308",
    "1e-320",
    "inf",
    "true",
    '""',
    '"scrap"',
    "[]",
    "[1]",
    "{}",
    "{ a = 1 }",
    "1979-05-27",
    "9" * 30,
]


@settings(max_examples=400)
@given(st.sampled_from([BUFFER, KANBAN, TANDEM]), st.integers(0, 500), st.sampled_from(VALUES))
def test_any_value_anywhere_gives_a_scenario_that_runs_or_a_clear_error(tmp_path_factory, text, place, value):
    spots = list(re.finditer(r'(?<== )(\{[^{}]*\}|\[.*?\]|"[^"]*"|[\d._]+)|(?<== )[\d._]+', text))
    spots += re.finditer(r"(?<== )[\d._]+", text)
    spot = spots[place % len(spots)]
    try:
        scenario = load(tmp_path_factory.getbasetemp(), text[: spot.start()] + value + text[spot.end() :])
    except dg.ScenarioError as error:
        assert "mine.toml: " in str(error)
    else:
        assert dg.simulate(scenario, time=5).time == 5
