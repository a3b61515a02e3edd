"""Adds the README and the changelog to the site, and makes its menu from the README's table of pages."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PAGES = {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}


def text_of(page: str) -> str:
    """With its links as they are from within docs/."""
    text = (ROOT / PAGES[page]).read_text("utf-8")
    return re.sub(r'(?<=[("])docs/', "", text).replace("(CHANGELOG.md)", "(changelog.md)")


def on_config(config: MkDocsConfig) -> None:
    rows = re.findall(r"^\| ([\w ]+) \| (\[.+) \|$", text_of("index.md"), re.MULTILINE)
    config.nav = [{"Home": "index.md"}]
    for part, links in rows:
        config.nav.append({part: [{title: page} for title, page in re.findall(r"\[(.+?)\]\((.+?)\)", links)]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    for page in PAGES:
        files.append(File.generated(config, page, content=text_of(page)))
