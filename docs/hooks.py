"""The generated parts of the site: its home page and menu from the README, the changelog, and the commands' options."""

import html
import re
from collections.abc import Iterator
from pathlib import Path

import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from typer.core import TyperCommand

from desalloc_gym.scripts.cli import COMMANDS, app_with

ROOT = Path(__file__).parents[1]
PAGES = {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}
REFERENCE = "<!-- each command's --help -->"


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


def on_page_markdown(markdown: str, **_: object) -> str:
    if REFERENCE not in markdown:
        return markdown
    commands = typer.main.get_command(app_with(COMMANDS)).commands
    return markdown.replace(REFERENCE, "\n\n".join(block for name in COMMANDS for block in section(commands[name])))


def section(command: TyperCommand) -> Iterator[str]:
    """The blocks of Markdown that say what the command's --help does, with a table for each panel of options."""
    context = typer.Context(command)
    description, _, example = command.help.partition("Example: ")
    yield from (f"## {command.name}", as_markdown(description.strip()), f"```sh\n{example}\n```")
    panels: dict[str, list[str]] = {}
    for parameter in command.params:
        spelling = ", ".join(f"`{flag}`" for flag in parameter.opts + parameter.secondary_opts)
        if parameter.param_type_name == "argument":
            spelling = spelling.upper()
        _, meaning = parameter.get_help_record(context)
        panels.setdefault(parameter.rich_help_panel or "Option", []).append(f"| {spelling} | {as_markdown(meaning)} |")
    for title, rows in panels.items():
        yield "\n".join([f"| {title} | Meaning |", "|---|---|", *rows])


def as_markdown(text: str) -> str:
    """Plain text, with its flags set as code."""
    text = re.sub(r"[*_|]|(?<!\\)\[", r"\\\g<0>", html.escape(text, quote=False))
    return re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", text)
