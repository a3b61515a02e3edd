"""The manual's examples run, and it covers what the package offers. test_package.py runs the tutorials."""

import re
import runpy

import interface
import pins
import pytest

import desalloc_gym as dg
import manual
from desalloc_gym.bench.submission import SUBMITTED_SUITES
from desalloc_gym.model.distributions import DISTRIBUTIONS
from desalloc_gym.registry import AGENTS, ANY_NETWORK, ANY_TASK, TASKS, TRANSFER
from desalloc_gym.scripts.cli import COMMANDS
from support import ROOT, needs_real_logs

PAGES = {page.name: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


@pytest.mark.parametrize("page", [page for page in PAGES if not page.startswith("tutorial-")])
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.run(PAGES[page], page)


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        ("```python\nprint(1)  # prints 2\n```", "in place of 2"),
        ("```python\nprint(1)\n```\n```text\n2\n```", "the output is now"),
        ("```\ndesalloc tasks\n```", "make it python"),
        ("```sh\nrm -r results\n```", "only desalloc is run"),
        ("```sh\ndesalloc simulate absent.toml\n```", "status 2"),
        ("```sh\ndesalloc leaderboard --suite all --seeds many\n```", "valid integer"),
        ("<!-- not run: slow -->\n```sh\ndesalloc tasks --all\n```", "--all"),
        ("<!-- not run: slow -->\n```python\nprint(\n```", "never closed"),
        ("Run `desalloc train TASK --epochs N`.", "--epochs"),
        ("```sh\ndesalloc leaderboard --task LossTandem-v0 --agent dqn\n```", "dqn"),
    ],
)
def test_a_wrong_example_is_caught(page, complaint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(Exception, match=complaint):
        manual.run(page, "page.md")


def test_the_manual_names_every_id_and_no_other():
    named, ids = set(re.findall(r"\b[A-Z]\w+-v0", " ".join(PAGES.values()))), {*TASKS, ANY_TASK, ANY_NETWORK}
    assert ids - TRANSFER.keys() <= named <= ids  # it gives the transfer ids by their pattern


@pytest.mark.parametrize(
    ("page", "form", "names"),
    [
        ("agents.md", "**`{}`**", AGENTS),
        ("api.md", "::: desalloc_gym.{}\n", dg.__all__),
        ("commands.md", "`{}`", COMMANDS),
        ("scenarios.md", "`{}`", DISTRIBUTIONS),
    ],
)
def test_a_reference_page_is_complete(page, form, names):
    assert not [name for name in names if form.format(name) not in PAGES[page]]


def test_the_built_page_of_commands_has_every_pinned_flag_under_its_command():
    page = runpy.run_path(str(ROOT / "docs" / "hooks.py"))["on_page_markdown"](PAGES["commands.md"])
    sections = dict(section.split("\n", 1) for section in page.split("\n## "))
    flags = re.findall(r"(?m)^desalloc (\w+): (--[\w-]+)$", pins.INTERFACE.read_text("utf-8"))
    assert flags and not [(command, flag) for command, flag in flags if f"`{flag}`" not in sections[command]]


def test_the_manual_names_every_pinned_member():
    members = [fact for fact in pins.INTERFACE.read_text("utf-8").splitlines() if ":" not in fact]
    assert not [member for member in members if not interface.documented(member)]


TABLES = runpy.run_path(str(ROOT / "docs" / "tables.py"))
ASKED = [found for text in PAGES.values() for found in TABLES["TABLE"].finditer(text)]


@pytest.mark.parametrize(
    "asked",
    [
        pytest.param(found, id=words, marks=[needs_real_logs] * bool({"real", "savings"} & set(words.split())))
        for found in ASKED
        if (words := found[2] + found[3])
    ],
)
def test_a_table_of_results_is_the_one_that_its_data_give(asked):
    assert TABLES["table"](asked) == asked[0], "run docs/tables.py"
    assert asked[0].count("\n|") > 2, "it has no rows; ship its submissions"


def test_the_manual_has_a_generated_table_for_each_suite_with_submissions():
    assert {word for found in ASKED for word in (found[2], *found[3].split())} >= set(SUBMITTED_SUITES)


def test_a_leaderboard_of_the_shipped_submissions_gives_the_manuals_table(tmp_path, desalloc):
    words = "leaderboard --suite sequential --submission shipped --agent static --jobs 1 --out"
    printed = desalloc(*words.split(), tmp_path)[1]
    rows = dg.load_results(tmp_path).report["rows"]
    scores = {(f"`{row['agent']}`", f"`{row['task']}`"): row["score"] for row in rows}
    text = next(found[0] for found in ASKED if found[2] + found[3] == "scores sequential")
    (_, *tasks), _, *lines = ([cell.split()[:1] for cell in line.split("|")[1:-1]] for line in text.splitlines()[2:])
    shown = {(*agent, *task): float(*c) for agent, *cells in lines for task, c in zip(tasks, cells, strict=True) if c}
    assert shown and shown == pytest.approx({key: scores[key] for key in shown}, abs=5.1e-4)
    assert all(f"{scores[key]:z.3f} " in printed for key in shown)
