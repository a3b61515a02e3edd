import base64
import io
import json
import shlex
import shutil
from dataclasses import fields
from html.parser import HTMLParser

import pandas as pd
import pytest
import typer
from rich.console import Console

import desalloc_gym as dg
from desalloc_gym.logs import LogOptions
from desalloc_gym.report import printable
from desalloc_gym.scripts.advise import command
from support import ROOT, shared


@pytest.fixture
def advise(desalloc, monkeypatch, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return lambda line, log="examples/clinic.csv": desalloc("advise", log, *shlex.split(line))


def test_the_json_is_what_the_function_gives_for_a_dataframe(advise):
    status, out, _ = advise("--resource servers --budget 13 --current 4,3,5 --slots tests=2 --json --html a.html")
    frame = pd.read_csv("examples/clinic.csv")
    advice = dg.advise(frame, "servers", 13, current=[4, 3, 5], slots={"tests": 2})
    printed, expected = json.loads(out), json.loads(json.dumps(advice.to_dict()))
    spelled = {"notes": [], "reallocation": None}
    assert status == 0 and printed | spelled == expected | spelled
    assert (printed["jobs"], printed["slots"]) == (len(frame), {"advice": 0, "tests": 2, "vaccines": 0})


def test_curves_lists_each_capacity(advise):
    _, out, _ = advise("--resource servers --budget 12 --curves")
    assert ["tests", "0", "1,264", "100%"] in [line.split()[:4] for line in out.splitlines()]


def test_every_option_of_the_reader_is_a_flag():
    app = typer.Typer()
    app.command()(command)
    flags = {flag for parameter in typer.main.get_command(app).params for flag in parameter.opts}
    options = {"--" + field.name.replace("_", "-") for field in fields(LogOptions)}
    assert options <= flags


def test_the_workbook_works_as_it_is_and_shows_its_two_plugs(advise):
    status, out, _ = advise("--resource servers --max-loss 0.01 --json", shared("data/ev-charging.xlsx"))
    printed = json.loads(out)
    assert (status, printed["current"]["allocation"], printed["jobs"]) == (0, {"all": 2}, 1878)
    assert "found no room" in printed["assumptions"][0] and printed["allocation"]["all"] > 2


def test_a_log_without_durations_works_once_a_column_and_a_scale_are_named(advise):
    log = shared("data/llm-code-raw.csv")
    status, _, err = advise("--resource servers --budget 20", log)
    assert status == 2 and "durations are missing" in err and "--duration-scale" in err
    status, out, _ = advise(
        "--resource servers --budget 20 --duration GeneratedTokens --duration-scale 0.03 --json", log
    )
    assert (status, json.loads(out)["jobs"], json.loads(out)["warnings"]) == (0, 8819, [])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href") and value != "data:,"]

    def handle_data(self, data):
        self.text.append(data)


def test_the_report_needs_no_other_file_and_names_stay_text(advise, tmp_path):
    names = {"tests": "<script>alert(1)</script>", "advice": r"$\nope$ [bold] 検査", "vaccines": "a\x1b[2Jb"}
    pd.read_csv("examples/clinic.csv").replace(names).to_csv("<b>.csv", index=False)
    status, out, _ = advise("--resource servers --current 4 --html out/report.html", "<b>.csv")
    page = Page(tmp_path / "out" / "report.html")
    assert status == 0 and names["advice"] in out and "\x1b" not in out
    assert not page.tags & {"script", "b"} and set(map(printable, names.values())) <= set(page.text)
    assert len(page.links) == 3
    assert all(b"<svg" in base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in page.links)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--resource staff --budget 3", "--resource must be slots or servers"),
        ("--resource servers --budget -1", "budget must be"),
        ("--resource servers --budget 999999999999999999999", "budget must be at most"),
        ("--resource servers --budget 2 --minimum 1", "at least 3"),
        ("--resource servers --budget 9 --each-station", "goes with a target"),
        ("--resource servers --max-loss 5", "must be a share"),
        ("--resource servers --max-wait nan", "--max-wait must be"),
        ("--resource servers --current 4,4", "3 stations: advice, tests, vaccines"),
        ("--resource servers --current test=4", "did you mean 'tests'"),
        ("--resource servers --current tests=4", "no number for station 'advice'"),
        ("--resource servers --current tests=4,tests=5", "each name once"),
        ("--resource servers --current 1.5", "whole numbers"),
        ("--resource servers --current unlimited", "whole numbers"),
        ("--resource servers --budget 9 --servers 2", "--current"),
        ("--resource servers --budget 9 --jobs-per-unit 0", "--jobs-per-unit must be"),
        ("--resource slots --budget 9 --servers 0", "at least 1"),
        ("--resource slots --budget 9 --time-zone Mars", "--time-zone must be"),
        ("--resource slots --budget 9 --html examples", "is a folder"),
        ("--resource slots --budget 9 --write-scenario examples/clinic.csv", "is the log"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(advise, line, message):
    status, out, err = advise(line)
    assert (status, out) == (2, "")
    assert message in err and err.count("\n") == 1


def test_a_question_with_no_answer_gets_its_cause_and_status_3(advise):
    status, out, err = advise("--resource servers --current 7 --json")
    assert status == 3 and json.loads(out)["nearest"]["off"] == ["loss"] and "Correct --current" in err


def test_a_name_that_the_locale_cannot_spell_is_escaped(advise, monkeypatch):
    pd.read_csv("examples/clinic.csv").replace({"tests": "Zoë"}).to_csv("log.csv", index=False)
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", stdout := io.TextIOWrapper(io.BytesIO(), "ascii"))
        assert advise("--resource servers --budget 12", "log.csv")[0] == 0
    assert rb"Zo\xeb" in stdout.detach().getvalue()


def test_a_narrow_terminal_breaks_no_figure(advise, monkeypatch):
    line = "--resource slots --servers 5 --current 2"
    wide = advise(line)[1]
    monkeypatch.setattr("desalloc_gym.scripts.console.out", Console(width=60, markup=False))
    narrow = advise(line)[1]
    assert narrow != wide and set(narrow.split()) == set(wide.split())
