"""The manual's examples run, and its links lead somewhere."""

import re
import tomllib

import pytest

import desalloc_gym as dg
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_HERE = (
    "README",
    "adaptive",
    "environments",
    "exact",
    "model",
    "what-if",
)  # others have tests of their own, or train


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if page.stem in RUN_HERE], ids=lambda page: page.stem)
def test_a_pages_examples_run(page):
    assert blocks(page, "python")
    for example in blocks(page, "python"):
        exec(example, {})


def test_the_example_scenario_loads_with_its_changes_and_with_its_shifts():
    whole, shifts = map(tomllib.loads, blocks(ROOT / "docs" / "scenarios.md", "toml"))
    assert len(dg.parse_scenario(whole).regimes) == 2
    assert dg.parse_scenario(whole | shifts | {"changes": []}).schedule.seeded


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_is_listed_in_the_readme_and_its_links_exist(page):
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
