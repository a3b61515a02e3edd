"""Makes the site's home page from the README, and its menu from the README's table of pages."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

README = Path(__file__).parents[1] / "README.md"


def on_config(config: MkDocsConfig) -> None:
    rows = re.findall(r"^\| ([\w ]+) \| (\[.+) \|$", README.read_text("utf-8"), re.MULTILINE)
    config.nav = [{"Home": "index.md"}]
    for part, links in rows:
        config.nav.append({part: [{title: page} for title, page in re.findall(r"\[(.+?)\]\(docs/(.+?)\)", links)]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", content=re.sub(r'(?<=[("])docs/', "", README.read_text("utf-8"))))
