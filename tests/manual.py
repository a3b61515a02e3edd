"""Runs the examples on pages of the manual: `python tests/manual.py docs/model.md`.

docs/contributing.md says how examples are written.
"""

import contextlib
import functools
import io
import json
import re
import shlex
import sys
import tempfile
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import typer

import desalloc_gym
from desalloc_gym.scripts import cli

FENCE = re.compile(r"^(?:<!-- not run: (.+) -->\n+)?```(\w*).*\n((?s:.*?))^```$", re.MULTILINE)
FILE = re.compile(r"# ([\w-]+\.(?:py|toml))\n")
SMALL = {"train": ["--steps", "512"], "leaderboard": ["--seeds", "2", "--jobs", "1"]}
LONG = {"reproduce", "speed", "study", "--ship", "--suite", "--scheduler", "all"}


class Example(NamedTuple):
    language: str
    text: str
    excuse: str  # why it is not run
    line: int


def examples(text):
    for found in FENCE.finditer(text):
        yield Example(found[2], found[3], found[1] or "", text.count("\n", 0, found.start(3)))


def run(text, page):
    """The examples share the working folder and a namespace, as they do for a reader who types them in turn."""
    for mention in re.findall(r"`desalloc ([^`]+)`", FENCE.sub("", text)):
        _check_mention(mention, page)
    names, printed = {"__name__": "__main__"}, ""
    with mock.patch.object(sys, "path", [str(Path.cwd()), *sys.path]):
        for example in examples(text):
            where = f"{page}:{example.line}"
            _parse(example, page)
            if example.excuse:
                continue
            if file := FILE.match(example.text):
                Path(file[1]).write_text(example.text, "utf-8")
            elif example.language == "python":
                printed = _python(example, names, page)
            elif example.language == "sh":
                printed = "".join(_shell(words, where) for words in _lines(example.text))
            else:
                assert example.language == "text", f"{where}: make it python, sh, text or a named file"
                for paragraph in example.text.split("\n\n"):
                    assert _words(paragraph) in _words(printed), f"{where}: the output is now\n{printed}"
    return names


def _words(text):
    return " ".join(text.split())


def _lines(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines())
    return [words for words in lines if words]


@functools.cache
def _command(name):
    assert name in cli.COMMANDS, f"there is no command {name!r}"
    return typer.main.get_command(cli.app_with([name])).commands[name]


def _check_mention(mention, page):
    """A command in running text may have placeholders, so only its name and its flags are checked."""
    name, *words = mention.split()
    if name.isalpha() and name.islower():
        known = {"--help", *(flag for option in _command(name).params for flag in option.opts + option.secondary_opts)}
        assert {word for word in words if word.startswith("--")} <= known, f"{page}: desalloc {mention}"


def _parse(example, page):
    if example.language == "python":
        compile("\n" * example.line + example.text, page, "exec")
    elif example.language == "toml":
        tomllib.loads(example.text)
    elif example.language == "sh":
        for program, *words in _lines(re.sub(r"\s[>&|].*", "", example.text)):
            if Path(program).name == "desalloc":
                _command(words[0]).make_context(f"{page}:{example.line}", words[1:])


def _python(example, names, page):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(compile("\n" * example.line + example.text, page, "exec"), names)
    lines = iter(output.getvalue().splitlines())
    for promised in re.findall(r"# prints (.*)", example.text):
        assert promised in lines, f"{page}:{example.line}: in place of {promised}, it prints\n{output.getvalue()}"
    return output.getvalue()


def _shell(words, where):
    assert words[0] == "desalloc", f"{where}: only desalloc is run; say why this block is not"
    ranks = words[1] == "leaderboard"
    if LONG & set(words) or (ranks and not ({"--task", "--agent"} <= set(words) or "--submission" in words)):
        return ""
    with (
        mock.patch.object(sys, "argv", words + SMALL.get(words[1], [])),
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        try:
            cli.main()
        except SystemExit as stop:
            assert not stop.code, f"{where}: {shlex.join(words)} ended with status {stop.code}"
    if ranks:  # the command succeeds even if an agent does not
        report = Path(dict(pairwise(words)).get("--out", "results"), "leaderboard.json")
        rows = json.loads(report.read_text("utf-8"))["rows"]
        ranked = {row["agent"] for row in rows if row["status"] == "ok"}
        wrong = [row for row in rows if row["status"] == "failed" or row["agent"] not in ranked]
        assert not wrong, f"{where}: {wrong}"
    return output.getvalue()


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(path.read_text("utf-8"), path.name)
        print(f"{path.name} runs with {desalloc_gym.__path__[0]}")
